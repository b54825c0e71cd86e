//! Clusters that move between two sites, each of which has an applet called `restart`.

use super::{await_own, await_version, reload};
use crate::harness::{Daemon, Site, is_alive, node_in, wait_until, worker};

const PLANT: &str = "environment = \"plant\"";
const LAB: &str = "environment = \"lab\"";

/// Three nodes on `restart@3`, with a task each.
fn cluster() -> (Site, [u32; 3]) {
    let site = Site::running(3, &(worker(1, 0) + &worker(2, 1) + &worker(3, 2)));
    (0..2).for_each(|_| drop(site.publish("applets/restart.ariel").ok()));
    site.await_applet("restart", 3);
    let pids = [1, 2, 3].map(|task| site.await_run(task, 1));
    (site, pids)
}

/// The same broker gives environment `lab` version 1.
fn open_lab(site: &Site) {
    site.write(
        "policies/lab.toml",
        format!("{LAB}\ndefault = \"p\"\n[[profile]]\nname = \"p\"\napplets = {{ app = [\"restart@1\"] }}\n"),
    );
    wait_until("the policy is loaded", || site.status(None)["environments"].to_string().contains("\"lab\""));
}

/// Another broker for `plant`, whose `restart@1` is another script. The cluster file is made to name it.
fn other_broker(site: &Site) -> Daemon {
    let address = site.addresses[6].to_string();
    let serve = ["broker", "--data", "other", "--policies", "policies", "--trust", "release.pub", "--listen", &address];
    let broker = site.spawn("other", &mut site.command(&serve));
    site.await_log("other", "listening on");
    site.write("restart.ariel", "DA = RESTART");
    let mut publish = site.command(&["publish", "restart.ariel", "--key", "release.key"]);
    publish.env("RCODE_BROKER", format!("http://{address}")).env("RCODE_TOKEN_FILE", "other/admin.token");
    assert!(publish.output().unwrap().status.success());
    site.edit("cluster.toml", &site.broker_address.to_string(), &address);
    site.edit("cluster.toml", "broker/node.token", "other/node.token");
    broker
}

/// Reloads the nodes in this order. Until the last, the one that was first is refused, and all stay on `from`.
#[track_caller]
fn move_cluster(site: &Site, order: [u32; 3], from: u32, to: u32) {
    let log = |id: u32| site.read(&format!("node{id}.log"));
    let swaps = order.map(|id| log(id).matches("is in force").count());
    for (at, id) in order.into_iter().enumerate().take(2) {
        let before = log(id).len();
        reload(site, id).unwrap();
        let names =
            |other: &u32| log(id)[before..].contains(&format!("for now: node {other} refuses it: its cluster file"));
        wait_until("a node whose file differs is named", || order[at + 1..].iter().any(names));
        assert!(order.iter().all(|id| node_in(&site.status(Some(*id)), *id)["version"] == from));
    }
    reload(site, order[2]).unwrap();
    for (id, before) in order.into_iter().zip(swaps) {
        await_version(site, id, to);
        wait_until("one swap is logged", || log(id).matches("is in force").count() == before + 1);
    }
}

#[track_caller]
fn assert_undisturbed(site: &Site, pids: [u32; 3]) {
    assert_eq!([1, 2, 3].map(|task| site.runs(task)), pids.map(|pid| vec![pid]));
    assert!(pids.into_iter().all(is_alive));
}

#[test]
fn a_cluster_moved_to_another_environment_takes_its_lower_version_and_finds_its_floor_on_return() {
    let (site, pids) = cluster();
    open_lab(&site);
    site.edit("cluster.toml", PLANT, LAB);
    move_cluster(&site, [0, 2, 1], 3, 1);
    assert_eq!(await_own(&site, 0, "it answers", |_| true)["environment"], "lab");

    site.edit("cluster.toml", LAB, PLANT);
    move_cluster(&site, [2, 1, 0], 1, 3);
    site.edit("policies/plant.toml", "= [\"restart\"]", "= [\"restart@1\"]");
    site.await_status(None, "the floor holds", |status| {
        status.to_string().contains("version 3 of restart was accepted before")
    });
    assert_undisturbed(&site, pids);
}

#[test]
fn a_cluster_moved_to_another_broker_takes_its_applet_with_no_task_restarted() {
    let (site, pids) = cluster();
    let _other = other_broker(&site);
    move_cluster(&site, [2, 0, 1], 3, 1);
    assert_undisturbed(&site, pids);
    site.kill_and_await_restart(1);
    site.await_log("node2", "RESTART T1 (default action)");
}

#[test]
fn a_node_that_was_down_during_the_move_follows_with_the_new_file() {
    let (mut site, _) = cluster();
    site.stop_node(0);
    let _other = other_broker(&site);
    [1, 2].into_iter().for_each(|id| reload(&site, id).unwrap());
    [1, 2].into_iter().for_each(|id| await_version(&site, id, 1));
    site.start_node(0);
    await_version(&site, 0, 1);
    site.await_run(1, 2);
    assert_eq!(site.read("node2.log").matches("restart@3 is in force").count(), 1);
    assert_eq!([2, 3].map(|task| site.runs(task).len()), [1, 1]);
}

#[test]
fn a_cluster_restarted_with_an_edited_file_keeps_its_applet_until_the_new_site_assigns_one() {
    let (mut site, _) = cluster();
    open_lab(&site);
    (site.broker, site.nodes) = Default::default();
    site.edit("cluster.toml", PLANT, LAB);
    (0..3).for_each(|id| site.start_node(id));
    site.await_run(1, 2);
    site.kill_and_await_restart(1);
    (0..3).for_each(|id| await_version(&site, id, 3));
    site.start_broker();
    (0..3).for_each(|id| await_version(&site, id, 1));

    // Version 3 is still on the disk, and damage must not make it a floor of this site.
    wait_until("the swap is saved", || {
        site.read("node0/state.json.copy").contains("\"origin\":{\"environment\":\"lab\"")
    });
    site.stop_node(0);
    site.write("node0/state.json", "{");
    site.start_node(0);
    site.await_log("node0", "the saved state is damaged");
    await_version(&site, 0, 1);
}

//! Real partitions: each node in a network namespace of its own, with nftables to drop packets.

use crate::harness::{Outcome, RCODE, Site, is_alive, node_in, puppet, spare, task, task_in, wait_until, worker};

const NODES: u32 = 3;

/// Namespaces on a bridge, which is in a further one. Nothing in them has a route to anywhere else.
struct Lab {
    site: Site,
    prefix: String,
}

impl Lab {
    /// A cluster that has got the failover applet on loopback, and then moved here, out of its broker's reach.
    fn new(rest: &str) -> Self {
        let mut site = Site::running(NODES, &[worker(1, 0), spare(2, 1)].concat());
        site.switch("storm").ok();
        (site.broker, site.nodes) = Default::default();
        wait_until("all have ended", || site.processes().is_empty());
        ["runs-1", "runs-2", "node0.log", "node1.log", "node2.log"].into_iter().for_each(|name| site.write(name, ""));
        site.addresses = (1..=NODES).map(|host| format!("192.0.2.{host}:7500").parse().unwrap()).collect();
        site.configure(NODES, rest);
        let mut lab = Self { prefix: format!("rcode-{}-", site.ip()), site };
        let hub = format!("{}hub", lab.prefix);
        lab.shell(&format!("ip netns add {hub}; ip -n {hub} link add hub up type bridge"));
        for id in 0..NODES {
            let space = format!("{}{id}", lab.prefix);
            lab.shell(&format!(
                "ip netns add {space}; ip -n {space} link set lo up
                ip -n {hub} link add port{id} up master hub type veth peer name wire netns {space}
                ip -n {space} address add 192.0.2.{}/24 dev wire; ip -n {space} link set wire up
                ip netns exec {space} nft 'add table inet lab; add chain inet lab input {{ type filter hook input priority 0; }}'",
                id + 1
            ));
        }
        for id in 0..NODES {
            let (space, name) = (format!("{}{id}", lab.prefix), format!("node{id}"));
            let arguments = [
                "netns",
                "exec",
                &space,
                RCODE,
                "node",
                "--config",
                "cluster.toml",
                "--id",
                &id.to_string(),
                "--data",
                &name,
            ];
            let node = lab.site.spawn(&name, &mut lab.site.program("ip", &arguments));
            lab.site.nodes.insert(id, node);
        }
        lab.site.await_manager(NODES - 1);
        lab
    }

    fn shell(&self, script: &str) {
        Outcome::of(&mut self.site.program("sh", &["-ec", script])).ok();
    }

    /// Node `id` no longer hears node `from`.
    fn deafen(&self, id: u32, from: u32) {
        self.shell(&format!(
            "ip netns exec {}{id} nft add rule inet lab input ip saddr 192.0.2.{} drop",
            self.prefix,
            from + 1
        ));
    }

    fn cut_off(&self, id: u32) {
        (0..NODES).filter(|other| *other != id).for_each(|other| (self.deafen(id, other), self.deafen(other, id)).1);
    }

    fn heal(&self) {
        (0..NODES)
            .for_each(|id| self.shell(&format!("ip netns exec {}{id} nft flush chain inet lab input", self.prefix)));
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.site.nodes.clear();
        for name in ["0", "1", "2", "hub"] {
            let _ = self.site.program("ip", &["netns", "delete", &format!("{}{name}", self.prefix)]).output();
        }
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn each_side_goes_on_and_after_healing_there_is_one_manager_one_database_and_one_applet() {
    let lab = Lab::new(&[worker(1, 0), spare(2, 1), worker(3, 0)].concat());
    let (site, replaced) = (&lab.site, lab.site.await_run(1, 1));
    lab.cut_off(0);
    let spare = site.await_run(2, 1);
    site.await_status(Some(0), "the lone side has a manager", |status| node_in(status, 0)["role"] == "manager");
    site.kill_and_await_restart(3);
    assert!(is_alive(replaced));
    lab.heal();
    site.await_log("node2", "the partition has healed");
    site.await_manager(2);
    wait_until("the replaced task is stopped", || !is_alive(replaced));
    wait_until("all have one view", || {
        let views = [0, 1, 2].map(|id| site.status(Some(id)));
        let view = |status| {
            [0, 1, 2].map(|id| ["role", "epoch", "applet", "version", "tasks"].map(|field| &node_in(status, id)[field]))
        };
        // One error is from the loss of its node, and one from the other side.
        views.iter().all(|status| view(status) == view(&views[0]) && task_in(status, 3)["errors"] == 2)
    });
    assert!(is_alive(spare) && site.runs(1).len() == 1);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn in_majority_mode_a_singleton_stops_before_its_spare_starts() {
    // The two hold a lock, and note if they cannot have it.
    let singleton = "exec 9> lock; flock -n 9 || touch overlap; trap '' TERM; echo locked; exec sleep 1000";
    for (host, other) in [(0, 1), (2, 0)] {
        let lab = Lab::new(
            &[
                "partition = \"majority\"\n".to_owned(),
                task(1, host, singleton, ""),
                task(2, other, singleton, "autostart = false"),
            ]
            .concat(),
        );
        let site = &lab.site;
        site.await_log(&format!("node{host}"), "[task 1] locked");
        lab.cut_off(host);
        site.await_log(&format!("node{other}"), "[task 2] locked");
        assert!(site.status(Some(host))["nodes"][0]["problems"].to_string().contains("no lease from a majority"));
        lab.heal();
        site.await_manager(2);
        assert!(!site.path("overlap").exists() && site.runs(1).len() == 1 && is_alive(site.runs(2)[0]));
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_link_that_fails_one_way_or_both_kills_no_node_and_starts_no_election() {
    let lab = Lab::new(&[worker(1, 1), spare(2, 1), worker(3, 0)].concat());
    let site = &lab.site;
    let epoch = site.status(Some(2))["nodes"][0]["epoch"].clone();
    for deaf in [&[(0, 2)][..], &[(2, 0)], &[(0, 2), (2, 0)]] {
        deaf.iter().for_each(|(id, from)| lab.deafen(*id, *from));
        let misses_a_peer =
            |status: &serde_json::Value| status["nodes"][0]["problems"].to_string().contains("cannot reach node");
        site.await_status(Some(2), "the link is given up", misses_a_peer);
        site.kill_and_await_restart(3);
        lab.heal();
        [0, 2]
            .into_iter()
            .for_each(|id| drop(site.await_status(Some(id), "the link is back", |status| !misses_a_peer(status))));
    }
    site.await_manager(2);
    assert!(site.status(Some(0))["nodes"][0]["epoch"] == epoch && !site.read("node2.log").contains("is down"));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn messages_go_through_a_third_node_when_their_link_is_cut() {
    let lab = Lab::new(&[puppet(1, 0, ""), spare(2, 1), puppet(3, 1, "")].concat());
    lab.site.as_task(1, "send 3 direct").ok();
    lab.deafen(0, 1);
    lab.deafen(1, 0);
    lab.site.begin(1, "for i in 1 2 3; do rcode task send 3 $i || exit; done").outcome().ok();
    lab.site.as_task(3, "send 1 back").ok();
    assert_eq!([(); 4].map(|()| lab.site.next_message(3)), ["data 1 direct", "data 1 1", "data 1 2", "data 1 3"]);
    assert_eq!(lab.site.next_message(1), "data 3 back");
}

//! Applets that call a task something else than the cluster file does.

use super::{
    await_own,
    mock::{self, Mock, signed},
    reload,
};
use crate::{
    applets::RESTART,
    harness::{Site, node_in, task},
};

const DISAGREES: &str = "it calls T1 \"cache\", and the cluster file calls it \"database\"";

fn named(name: &str) -> String {
    task(1, 0, "exec sleep 1000", &format!("name = \"{name}\""))
}

fn for_cache() -> String {
    format!("TASK 1 = \"cache\" IS NODE 0\n{RESTART}")
}

fn says(value: &serde_json::Value, text: &str) -> bool {
    value.to_string().replace("\\\"", "\"").contains(text)
}

#[test]
fn the_broker_passes_over_an_applet_with_other_names_until_they_agree() {
    let mut site = Site::new();
    site.configure(1, &named("database"));
    site.edit("policies/plant.toml", "[\"restart\"]", "[\"cache\", \"restart\"]");
    site.write("cache.ariel", for_cache());
    site.start_broker();
    site.publish("cache.ariel").ok();
    site.publish("applets/restart.ariel").ok();
    site.start_node(0);
    let status = site.await_applet("restart", 1);
    assert!(says(node_in(&status, 0), DISAGREES) && !site.read("node0.log").contains("cache@1"), "{status}");
    let verified = site.run(&["verify", "cache.ariel", "--cluster", "cluster.toml"]);
    assert!(verified.stderr.contains(DISAGREES), "{verified:?}");
    site.configure(1, &named("cache"));
    reload(&site, 0).unwrap();
    site.await_applet("cache", 1);
}

#[test]
fn an_applet_in_force_stays_through_a_renaming_a_restart_and_a_new_node() {
    let mut site = Site::scripted(2, &named("cache"), &for_cache());
    site.configure(2, &named("database"));
    (0..2).for_each(|id| reload(&site, id).unwrap());
    site.stop_node(1);
    site.start_node(1);
    site.await_manager(0);
    site.stop_node(1);
    std::fs::remove_dir_all(site.path("node1")).unwrap();
    site.start_node(1);
    for id in 0..2 {
        await_own(&site, id, "it has the applet, and a problem", |own| {
            own["applet"] == "restart" && says(&own["problems"], DISAGREES)
        });
    }
    site.await_applet("restart", 1);
    site.switch("calm").ok();
    site.kill_and_await_restart(1);
    site.deploy(RESTART);
    await_own(&site, 0, "the problem is gone", |own| own["version"] == 2 && !says(&own["problems"], DISAGREES));
}

#[test]
fn a_node_refuses_other_names_from_a_broker_that_does_not_compare_them() {
    mock::run(async {
        let mut site = Site::new();
        site.configure(2, &named("database"));
        // Node 0 has no name to compare, and only it has a broker, so the refusal is node 1's vote.
        site.write("named.toml", site.read("cluster.toml").replace(&format!("\"http://{}\"", site.broker_address), ""));
        site.edit("cluster.toml", "name = \"database\"", "");
        let mut broker = Mock::at(site.broker_address, None);
        let arguments = ["node", "--config", "named.toml", "--id", "1", "--data", "node1"];
        site.nodes.insert(1, site.spawn("node1", &mut site.command(&arguments)));
        site.start_node(0);
        site.await_manager(1);
        let misnamed = signed(&site, 1, &for_cache(), &["release"]);
        let refusal = broker.caller().await.assign(&misnamed, true).await.unwrap_err();
        assert!(refusal.reason.contains(DISAGREES) && refusal.reason.contains("node 1"), "{refusal:?}");

        site.configure(2, &named("database"));
        reload(&site, 0).unwrap();
        let mut node = broker.caller().await;
        assert_eq!(node.assign(&misnamed, true).await.unwrap_err().reason, DISAGREES);
        assert_eq!(node.assign(&signed(&site, 2, RESTART, &["release"]), true).await, Ok(()));
    });
}

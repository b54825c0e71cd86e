//! Hundreds of nodes on one broker. It is a program of its own, so that their load starves no other test's cluster.

#[allow(dead_code, unused_imports, reason = "the other tests use the rest")]
#[path = "system/harness/mod.rs"]
mod harness;

use std::{collections::BTreeSet, net::TcpListener};

use harness::{Site, each};

#[test]
fn hundreds_of_nodes_return_to_a_restarted_broker_spread_out_and_converge() {
    const NODES: usize = 200;
    let mut site = Site::new();
    // At the default beat, this many unoptimised nodes fill two cores by idling.
    site.edit("applets/restart.ariel", "IF [", "MIA_SEND_TIMEOUT = 2 S\nTAIA_SEND_TIMEOUT = 2 S\nIF [");
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    let ports: Vec<_> = (0..NODES).map(|_| TcpListener::bind((site.ip(), 0)).unwrap()).collect();
    let ports: Vec<_> = ports.into_iter().map(|port| port.local_addr().unwrap()).collect();
    let mut nodes = Vec::new();
    for (number, address) in ports.into_iter().enumerate() {
        site.addresses[0] = address;
        site.configure(1, &format!("cluster = \"site{number}\""));
        let config = format!("cluster{number}.toml");
        site.write(&config, site.read("cluster.toml"));
        nodes.push(site.spawn(
            "fleet",
            &mut site.command(&["node", "--config", &config, "--id", "0", "--data", &format!("fleet/{number}")]),
        ));
    }
    let converged = |site: &Site, version: u32| {
        site.await_status(None, "all converge", |status| {
            each(&status["nodes"]).filter(|node| node["version"] == version).count() == NODES
        })
    };
    converged(&site, 1);
    let before = site.read("broker.log").len();
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    converged(&site, 2);
    // To the tenth of a second.
    let log = site.read("broker.log");
    let moments: BTreeSet<_> =
        log[before..].lines().filter(|line| line.ends_with(" connected")).map(|line| &line[..21]).collect();
    assert!(moments.len() >= 4, "{moments:?}");
}

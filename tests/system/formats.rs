//! What a release has stored opens whole in every later one.
//!
//! `formats/N` was written by a release of format version N. Never change it: add a folder for the next.

use std::path::Path;

use crate::{
    harness::{Outcome, Site, puppet, spare, worker},
    reloading::mock::{self, Caller, Mock},
};

#[test]
fn data_of_format_1_opens_whole() {
    let mut site = Site::new();
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/formats/1/.");
    Outcome::of(&mut site.program("cp", &["-R", stored.to_str().unwrap(), "."])).ok();
    site.configure(1, &(worker(1, 0) + &spare(2, 0)));
    site.start_node(0);
    site.await_status(Some(0), "the saved applet runs", |status| {
        status["nodes"][0]["applet"] == "failover" && status["nodes"][0]["version"] == 2
    });

    // With the file broken, the policy can only come from the store.
    site.write("policies/plant.toml", "broken");
    site.start_broker();
    let status = site.await_applet("failover", 2);
    assert!(status["environments"][0]["profile"] == "storm" && status["environments"][0]["pinned"] == true, "{status}");
    assert!(site.switch("calm").ok().contains("restart@1 runs on 1 node"));
    assert!(site.run(&["inspect", "failover@1"]).ok().contains("STOP T1"));
    assert!(site.run(&["inspect", "compiled.applet"]).ok().contains("RESTART s0"));
}

/// Starts a node on a stored data `folder`, in which `failover@2` is in force and `restart@1` was before it.
async fn offer_from(site: &mut Site, folder: &str) -> Caller {
    let formats = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/formats");
    for (from, to) in [(folder, "node0"), ("1/release.pub", ".")] {
        Outcome::of(&mut site.program("cp", &["-R", formats.join(from).to_str().unwrap(), to])).ok();
    }
    site.configure(1, &(worker(1, 0) + &spare(2, 0)));
    let mut broker = Mock::at(site.broker_address, None);
    site.start_node(0);
    let node = broker.caller().await;
    let in_force = node.status.applet.clone().unwrap();
    // The file of `restart@1` is gone, so its digest is unknown.
    let earlier = rcode_proto::v1::AppletRef { name: "restart".into(), version: 1, ..Default::default() };
    assert_eq!(in_force.to_string(), "failover@2");
    assert_eq!((&node.holdings.held, &node.holdings.floors), (&vec![in_force.clone()], &vec![in_force, earlier]));
    node
}

#[test]
fn the_floors_of_format_1_become_those_of_the_present_site() {
    mock::run(async {
        let mut site = Site::new();
        offer_from(&mut site, "1/node0").await;
        let state: serde_json::Value = serde_json::from_str(&site.read("node0/state.json")).unwrap();
        let here = &state["state"]["floors"]["here"]["site"];
        assert!(state["format"] == 2 && here["brokers"][0] == site.broker_address.to_string(), "{state}");
    });
}

/// That node had moved from `plant` to `lab`, and here returns.
#[test]
fn a_nodes_state_of_format_2_and_its_reports_open_whole() {
    mock::run(async {
        let reports = offer_from(&mut Site::new(), "node-2").await.reports;
        let tallies =
            reports.applets[0].tallies.iter().map(|tally| (tally.errors, tally.recovered, tally.age_ms > 1000));
        assert_eq!(tallies.collect::<Vec<_>>(), [(1, 0, true), (0, 1, true)]);
    });
}

#[test]
fn cells_and_checkpoints_of_format_1_open_whole() {
    let mut site = Site::new();
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/formats/cells-1");
    site.write("node0/checkpoints/1/1/files/total", "saved");
    site.write("node0/checkpoints/1/1/origin", site.path("state").to_str().unwrap());
    site.write("state/total", "half done");
    Outcome::of(&mut site.program("cp", &["-R", stored.to_str().unwrap(), "node0/cells"])).ok();
    site.configure(1, &puppet(1, 0, "state = \"state\""));
    site.start_broker();
    site.start_node(0);
    site.deploy("STABLE MEMORY 1 CONFIRMATIONS 1 END; DISTRIBUTED MEMORY 2 END");
    assert_eq!([1, 2].map(|memory| site.as_task(1, &format!("read {memory} k")).ok()), ["stable\n", "shared\n"]);
    assert_eq!(site.read("state/total"), "saved");
}

#[test]
fn a_broker_s_store_of_format_2_and_its_backup_of_format_1_open_whole() {
    for is_imported in [false, true] {
        let mut site = Site::new();
        let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/formats/broker-2/.");
        Outcome::of(&mut site.program("cp", &["-R", stored.to_str().unwrap(), "."])).ok();
        if is_imported {
            std::fs::remove_dir_all(site.path("broker/store")).unwrap();
            std::fs::remove_file(site.path("policies/plant.toml")).unwrap();
        } else {
            // With the file broken, the policy can only come from the store.
            site.write("policies/plant.toml", "broken");
        }
        site.start_broker();
        let first = if is_imported { ("import all.backup", "imported 2 applets") } else { ("events", "RESTART T1") };
        for (command, expected) in [
            first,
            ("profile explain plant", ": drill.\nAfter `rcode profile auto plant` it would be on storm."),
            ("profile explain plant --json", "\"value\": 0.9"),
            ("applet show restart@1", ": first"),
            ("token list", "roof"),
            ("log --all", "plant is switched to profile storm by its readings"),
            ("trial promote restart", "all get restart@3, which is restart@2 again"),
        ] {
            let said = site.run(&Vec::from_iter(command.split(' '))).ok();
            assert!(said.contains(expected), "{command}: {said}");
        }
    }
}

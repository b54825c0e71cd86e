//! What a release has stored opens whole in every later one.
//!
//! `formats/N` was written by a release of format version N. Never change it: add a folder for the next.

use std::path::Path;

use crate::harness::{Outcome, Site, puppet, spare, worker};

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

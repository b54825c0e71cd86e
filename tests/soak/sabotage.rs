//! Each check of the soak fails when what it looks for is there.

use std::{fs::File, sync::mpsc, time::Duration};

use crate::{
    PATIENCE,
    calls::Calls,
    cluster::{Cluster, Strategy},
    gauges::{Gauge, Gauges},
    harness::{Signal, wait_for, wait_until},
    settling::{look, settle},
};

#[test]
fn a_doubled_task_a_stale_applet_a_wrong_answer_and_a_lost_task_are_found() {
    let mut cluster = Cluster::start("continue");
    let calls = Calls::start(&cluster.site);
    let is_found =
        |cluster: &Cluster, what: &str| wait_until(what, || look(cluster).is_err_and(|it| it.contains(what)));
    settle(&cluster, &calls, PATIENCE).unwrap();

    // rcode knows nothing of this one.
    let double = cluster.site.spawn("double", cluster.site.program("sleep", &["1000"]).env("RCODE_TASK_ID", "33"));
    is_found(&cluster, "task 31 runs 2 times");
    assert!(settle(&cluster, &calls, Duration::ZERO).is_err());
    drop(double);

    cluster.site.nodes[&2].signal(Signal::STOP);
    is_found(&cluster, "a process is frozen");
    cluster.site.nodes[&2].signal(Signal::CONT);

    cluster.site.switch("storm").ok();
    is_found(&cluster, "node 0 does not run calm@1");
    cluster.switch("calm");
    settle(&cluster, &calls, PATIENCE).unwrap();

    cluster.set_lying(&[2, 3], 1);
    assert!(wait_for("a wrong answer", || calls.tally().err()).contains("gave 7 for twice"));
    cluster.set_lying(&[2, 3], 0);

    cluster.publish("calm", &(Strategy::managed_by(4).script() + "IF [ RUNNING T12 ] THEN STOP T12 FI"));
    is_found(&cluster, "task 12 runs 0 times");
}

#[test]
fn a_leak_of_each_kind_is_found() {
    const ALL: [Gauge; 4] = [Gauge::Memory, Gauge::Descriptors, Gauge::Threads, Gauge::Disk];
    let (folder, mut gauges, mut leaked) = (tempfile::tempdir().unwrap(), Gauges::default(), Vec::new());
    for round in 0..8 {
        // So much that the other test, which shares this process, cannot hide it.
        for each in 0..10 {
            let (hold, held) = mpsc::channel::<()>();
            let path = folder.path().join(format!("{round}-{each}"));
            std::fs::write(&path, "leak").unwrap();
            leaked.push((
                vec![1u8; 200 << 10],
                File::open(path).unwrap(),
                hold,
                std::thread::spawn(move || held.recv()),
            ));
        }
        gauges.read_processes("this", &[std::process::id()]);
        gauges.read_folder("this", folder.path());
    }
    let rising = gauges.rising(&ALL);
    assert!(rising.len() == ALL.len() && rising.iter().all(|it| it.contains("rose from")), "{rising:?}");
}

//! Nodes of the release and of this build in one cluster.

use super::{
    Version::{self, New, Old},
    old_site,
};
use crate::{
    harness::{Signal, Site, each, is_alive, puppet, signal, spare, task, task_in, wait_for, wait_until, worker},
    library::SLOW_BEAT,
};

/// Each node has a worker (1 to 3), a version of task 20 (11 to 13) and a puppet (31 to 33).
const SCRIPT: &str = "N-VERSION TASK 20; VERSION 1 IS TASK 11; VERSION 2 IS TASK 12; VERSION 3 IS TASK 13
                          TIMEOUT 20 S; VOTING ALGORITHM IS CONSENSUS; END
                      DISTRIBUTED MEMORY 2 TIMEOUT 20 S END; BARRIER 1 IS T31, T32, T33 TIMEOUT 20 S END
                      TASK 40 IS NODE 1; WATCHDOG 40 HEARTBEATS EVERY 600 S END
                      IF [ FAULTY T* ] THEN RESTART @1 FI\n";

/// The shortest lease that goes with `SLOW_BEAT`.
const MAJORITY: &str = "partition = \"majority\"\nlease = \"12s\"";

fn start(site: &mut Site, node: u32, version: Version) {
    version.on(site).start_node(node);
}

/// Waits until all nodes follow one manager, and returns it.
fn await_agreement(site: &Site) -> u32 {
    wait_for("all nodes have the same manager and the same running tasks", || {
        let view = |node: u32| {
            let status = site.status(Some(node));
            let with_role = |role: &'static str| each(&status["nodes"]).filter(move |it| it["role"] == role);
            let runs = |id: u32| task_in(&status, id)["pid"].as_u64().is_some_and(|pid| is_alive(pid as u32));
            let all_run = site.nodes.keys().all(|node| [1, 11, 31].into_iter().all(|first| runs(first + node)));
            let is_settled = all_run && with_role("assistant").count() + 1 == site.nodes.len();
            with_role("manager").next().filter(|_| is_settled)?["id"].as_u64()
        };
        let managers: Vec<_> = site.nodes.keys().map(|node| view(*node)).collect::<Option<_>>()?;
        managers.iter().all(|it| *it == managers[0]).then_some(managers[0] as u32)
    })
}

/// Makes every node speak to every other: for a swap, a recovery, a vote, messages, a memory and a barrier.
fn exercise(site: &Site, round: &str) {
    await_agreement(site);
    site.deploy(&format!("# {round}\n{SCRIPT}{SLOW_BEAT}"));
    for node in 0..3 {
        let (own, next) = (31 + node, 31 + (node + 1) % 3);
        site.kill_and_await_restart(1 + node);
        assert_eq!(site.as_task(own, "call 20 21").ok(), "42\n");
        site.as_task(own, "heartbeat 40").ok();
        site.as_task(own, &format!("send {next} {round}")).ok();
        assert_eq!(site.next_message(next), format!("data {own} {round}"));
        site.as_task(own, &format!("write 2 key {round}{node}")).ok();
        assert_eq!(site.as_task(next, "read 2 key").ok(), format!("{round}{node}\n"));
    }
    for job in [31, 32, 33].map(|task| site.begin(task, "rcode task barrier 1")) {
        job.outcome().ok();
    }
    for task in [1, 2, 3, 11, 12, 13] {
        assert_eq!(site.runs(task).into_iter().filter(|pid| is_alive(*pid)).count(), 1, "task {task}, {round}");
    }
}

fn cluster(keys: &str, script: &str, versions: [Version; 3]) -> Site {
    let mut site = old_site();
    let doubler = "while read -r x; do echo $((x * 2)); done";
    let tasks = |node| worker(1 + node, node) + &task(11 + node, node, doubler, "") + &puppet(31 + node, node, "");
    site.configure(3, &format!("{keys}\n{}{}", (0..3).map(tasks).collect::<String>(), spare(4, 0)));
    New.on(&mut site).start_broker();
    site.write("restart.ariel", format!("{script}{SLOW_BEAT}"));
    site.publish("restart.ariel").ok();
    for (node, version) in (0..).zip(versions) {
        start(&mut site, node, version);
    }
    site.await_applet("restart", 1);
    site.await_manager(2);
    site
}

#[test]
#[ignore = "builds the last release"]
fn a_cluster_is_upgraded_one_node_at_a_time() {
    // The manager is the last to be upgraded, and then the first.
    for (keys, order) in [("", [0, 1, 2]), (MAJORITY, [2, 1, 0])] {
        let mut site = cluster(keys, SCRIPT, [Old; 3]);
        for node in order {
            let others = |site: &Site| Vec::from_iter((0..3).filter(|it| *it != node).map(|it| site.runs(11 + it)));
            await_agreement(&site);
            let before = others(&site);
            site.stop_node(node);
            await_agreement(&site);
            start(&mut site, node, New);
            exercise(&site, &format!("upgraded{node}"));
            assert_eq!(others(&site), before, "the tasks of the other nodes run on");
        }
    }
}

#[test]
#[ignore = "builds the last release"]
fn a_manager_of_either_version_takes_over_from_the_other_and_keeps_its_decisions() {
    let script = "IF [ FAULTY T2 ] THEN STOP T2 FI; IF [ FAULTY T3 ] THEN STOP T3; START T4 FI\n";
    for (keys, versions) in [("", [Old, Old, New]), (MAJORITY, [New, New, Old])] {
        let mut site = cluster(keys, script, versions);
        await_agreement(&site);
        signal(site.await_run(2, 1), Signal::KILL);
        for node in 0..3 {
            site.await_status(Some(node), "task 2 is stopped", |status| task_in(status, 2)["state"] == "stopped");
        }
        site.nodes.remove(&2);
        site.await_manager(1);
        let spare = site.await_run(4, 1);
        start(&mut site, 2, versions[2]);
        wait_until("the node that returns knows all that was decided", || {
            let status = site.status(Some(2));
            [2, 3, 4].map(|id| task_in(&status, id)["state"].clone()) == ["stopped", "stopped", "running"]
                && task_in(&status, 2)["errors"] == 1
        });
        assert_eq!([2, 3].map(|task| site.runs(task).len()), [1, 1], "{versions:?}");
        assert!(is_alive(spare));
    }
}

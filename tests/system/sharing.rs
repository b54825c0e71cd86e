//! Stable memory, distributed memory and barriers.

use crate::harness::{Site, puppet, task_in};

fn puppets(script: &str) -> Site {
    let site = Site::running(3, &(1..=4).map(|id| puppet(id, (id - 1) % 3, "")).collect::<String>());
    site.deploy(script);
    site
}

fn damage_cells(site: &Site, node: u32) {
    for file in site.path(&format!("node{node}/cells")).read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let mut bytes = std::fs::read(&file).unwrap();
        bytes[25] ^= 1;
        std::fs::write(file, bytes).unwrap();
    }
}

#[test]
fn a_stable_value_is_committed_only_once_confirmed_and_survives_a_crash() {
    let mut site = puppets("STABLE MEMORY 1 CONFIRMATIONS 3 END; DA = RESTART");
    let write = |site: &Site, values: &str| {
        site.begin(1, &format!("for v in {values}; do rcode task write 1 ../k $v; done")).outcome().ok()
    };
    assert_eq!(write(&site, "a a b a"), "2\n1\n2\n2\n");
    site.as_task(1, "read 1 ../k").fails(1, "nothing is committed to `../k`");
    site.kill_and_await_restart(1);
    assert_eq!(write(&site, "a a a c c"), "1\n0\n0\n2\n1\n");
    site.as_task(4, "read 1 ../k").fails(1, "nothing is committed");
    site.start_node(0);
    site.await_run(1, 3);
    assert_eq!((site.as_task(1, "read 1 ../k").ok().as_str(), write(&site, "c").as_str()), ("a\n", "2\n"));
    damage_cells(&site, 0);
    site.as_task(1, "read 1 ../k").fails(1, "this cell is damaged");
    write(&site, "c c");
    assert_eq!(site.as_task(1, "read 1 ../k").ok(), "c\n");
    site.as_task(1, "read 2 k").fails(1, "the applet in force has no memory 2");
    site.as_task(1, &format!("read 1 {}", "k".repeat(101))).fails(1, "this key has 101 bytes");
    site.begin(1, "head -c 65537 /dev/zero | rcode task write 1 k -").outcome().fails(1, "this value has 65537 bytes");
}

#[test]
fn a_distributed_cell_outvotes_a_stale_or_damaged_copy_and_needs_most_nodes() {
    let mut site = puppets("DISTRIBUTED MEMORY 2 END; DA = RESTART");
    site.as_task(1, "write 2 k old").ok();
    assert_eq!(site.as_task(2, "read 2 k").ok(), "old\n");
    site.stop_node(0);
    site.as_task(2, "write 2 k new").ok();
    site.stop_node(1);
    site.as_task(3, "read 2 k").fails(1, "memory 2 needs 2 of its 3 copies");
    site.as_task(3, "write 2 k lost").fails(1, "memory 2 needs 2 of its 3 copies");
    site.start_node(0);
    site.await_run(1, 2);
    assert_eq!(site.as_task(1, "read 2 k").ok(), "new\n");
    site.nodes.clear();
    damage_cells(&site, 2);
    (0..3).for_each(|node| site.start_node(node));
    site.await_run(3, 2);
    site.await_manager(2);
    assert_eq!(site.as_task(3, "read 2 k").ok(), "new\n");
    site.as_task(3, "read 2 other").fails(1, "nothing is committed");
    assert_eq!(site.as_task(3, "read 2 other --default -1").ok(), "-1\n");
}

#[test]
fn a_barrier_opens_for_all_at_once_or_names_who_is_missing() {
    let barrier = |timeout: &str| format!("BARRIER 7 IS T1, T2, T3; TIMEOUT {timeout}; ON ERROR WARN BACKBONE; END\n");
    let mut site = puppets(&barrier("600 S"));
    let rounds = [1, 2, 3]
        .map(|task| site.begin(task, "for i in 1 2 3 4 5; do echo $i >> rounds; rcode task barrier 7 || exit; done"));
    rounds.into_iter().for_each(|job| assert_eq!(job.outcome().ok(), ""));
    assert!(site.pids("rounds").is_sorted() && site.pids("rounds").len() == 15);
    site.as_task(4, "barrier 7").fails(1, "T4 is no member of barrier 7");

    let waiting = site.begin(2, "rcode task barrier 7");
    site.deploy("");
    waiting.outcome().fails(1, "barrier 7");

    site.deploy(&barrier("200 MS"));
    let alone = site.as_task(2, "barrier 7");
    assert_eq!(alone.stdout, "1\n3\n");
    alone.fails(1, "the time of barrier 7 is up; missing: T1, T3");
    [1, 3].into_iter().for_each(|task| site.await_pending(task, 263));
    assert_eq!(task_in(&site.status(Some(0)), 2)["errors"], 0);

    // The node that keeps it is lost, and the script gives up its member.
    site.deploy(&(barrier("600 S") + "IF [ ERRT(T1) == 257 ] THEN STOP T1 FI"));
    let node = site.nodes.remove(&0);
    let waiting = [2, 3].map(|task| site.begin(task, "touch waits-$RCODE_TASK_ID; rcode task barrier 7"));
    crate::harness::wait_until("both wait", || site.path("waits-2").exists() && site.path("waits-3").exists());
    assert!(!waiting.iter().any(|job| job.is_done()));
    drop(node);
    waiting.into_iter().for_each(|job| assert_eq!(job.outcome().ok(), ""));
}

//! Nodes that recover each other's tasks, and survive each other.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::{Signal, Site, is_alive, node_in, signal, spare, task, task_in, wait_for, wait_until, worker};

#[track_caller]
fn assert_no_suspicion(site: &Site) {
    for log in site.nodes.keys().map(|id| site.read(&format!("node{id}.log"))) {
        assert!(!["is down", "is silent", "hangs"].iter().any(|words| log.contains(words)), "{log}");
    }
}

#[test]
fn a_swap_changes_recovery_and_keeps_tasks_counts_and_pending_errors() {
    let site = Site::running(3, &[worker(1, 0), spare(2, 1), worker(3, 2), worker(4, 1)].concat());
    site.deploy("IF [ FAULTY T1 ] THEN RESTART T1 FI");
    let (bystander, second) = (site.await_run(3, 1), site.kill_and_await_restart(1));
    signal(site.await_run(4, 1), Signal::KILL);
    site.await_status(None, "an error is unhandled", |status| task_in(status, 4)["pending"][0] == 137);
    assert!(site.run(&["status"]).ok().contains("task 4 has error 137 pending, which no section has handled"));
    site.await_log("node2", "restart@2, on error 137 of T1 (killed by SIGKILL): RESTART T1 (line 1)");

    // This one also moves the management, and its guard needs the count from before.
    site.deploy("DEFINE 0 = MANAGER\nIF [ FAULTY T1 AND ERRN(T1) == 2 ] THEN STOP T1; START T2 FI\nDA = RESTART");
    site.await_run(4, 2);
    site.await_manager(0);
    signal(second, Signal::KILL);
    let spare = site.await_run(2, 1);
    let status = site.await_status(Some(1), "the spare shows", |status| task_in(status, 2)["pid"] == spare);
    assert!(
        status["nodes"][0]["id"] == 1
            && task_in(&status, 1)["state"] == "stopped"
            && task_in(&status, 3)["pid"] == bystander,
        "{status}"
    );
    assert_no_suspicion(&site);
}

#[test]
fn alpha_count_variables_isolation_and_pauses_work_live() {
    let site = Site::running(
        2,
        &[task(1, 0, "while ! test -e doomed; do sleep 0.02; done; exit 9", ""), spare(2, 1)].concat(),
    );
    site.deploy(
        "ALPHACOUNT 1 IS threshold = 2.5, factor = 1 END
        IF [ TRANSIENT T1 ] THEN LET n = n + 1; RESTART T1
        ELIF [ ERRT(T1) == 9 ] THEN LOG n; ISOLATE T1; PAUSE 1; IF [ ISOLATED T1 ] THEN ENABLE T2 FI FI",
    );
    site.write("doomed", "");
    site.await_run(2, 1);
    site.await_log("node1", "LOG 2 (line 3), ISOLATE T1 (line 3), PAUSE 1 (line 3)");
    assert!(site.runs(1).len() == 3 && task_in(&site.status(Some(1)), 1)["isolated"] == true);
}

#[test]
fn with_the_broker_dead_the_manager_is_killed_again_and_again_and_the_last_node_recovers_its_task() {
    let mut site = Site::running(5, &worker(1, 0));
    site.broker = None;
    for manager in (1..5).rev() {
        site.nodes.remove(&manager);
        // The error comes while there is no manager to hear of it.
        site.kill_and_await_restart(1);
        site.await_manager(manager - 1);
    }
    let status = site.await_status(Some(0), "each error is counted once", |status| task_in(status, 1)["errors"] == 4);
    assert!(site.runs(1).len() == 5 && node_in(&status, 4)["role"] == "down");
}

#[test]
fn a_node_fault_is_handled_live_as_in_simulate_and_a_replaced_task_stays_stopped() {
    let mut site = Site::running(3, &[worker(1, 0), spare(2, 1), worker(3, 0)].concat());
    site.deploy(
        "TASK 1 IS NODE 0; TASK 2 IS NODE 1; TASK 3 IS NODE 0
        IF [ FAULTY N0 AND FAULTY T1 ] THEN STOP T1; START T2 FI
        IF [ REINTEGRATED N0 AND ERRT(T3) == 257 ] THEN LOG \"back\"; REMOVE ANY T3 FI",
    );
    let first = [site.await_run(1, 1), site.await_run(3, 1)];
    site.nodes.remove(&0);
    site.await_run(2, 1);
    wait_until("its tasks die with the node", || !first.into_iter().any(is_alive));
    site.start_node(0);
    site.await_run(3, 2);
    site.await_log("node2", "on the return of N0");
    assert_eq!((site.runs(1).len(), &task_in(&site.status(Some(0)), 1)["state"]), (1, &"stopped".into()));

    site.write("events", "down N0\nup N0\n");
    let simulated = site.run(&["simulate", "restart.ariel", "--events", "events", "--cluster", "cluster.toml"]).ok();
    let log = site.read("node2.log");
    let runs = log.lines().filter_map(|line| line.split_once(" of N0: ")).flat_map(|(_, actions)| actions.split(", "));
    let live: Vec<_> = runs.filter_map(|action| Some(action.split_once(" (line")?.0)).collect();
    assert_eq!(live, simulated.lines().filter(|line| !line.starts_with('>')).collect::<Vec<_>>());
}

#[test]
fn a_manager_that_froze_past_a_takeover_steps_down_and_its_stale_orders_come_to_nothing() {
    let site = Site::running(3, &[worker(1, 2), spare(2, 0), worker(3, 2), worker(4, 1)].concat());
    site.deploy("IF [ FAULTY N2 AND FAULTY T1 ] THEN STOP T1; START T2; STOP T3 ELIF [ FAULTY T3 ] THEN RESTART T3; RESTART T4 FI");
    let (replaced, doomed, bystander) = (site.await_run(1, 1), site.await_run(3, 1), site.await_run(4, 1));
    site.nodes[&2].signal(Signal::STOP);
    site.await_run(2, 1);
    // On waking, it finds this error and still takes itself for the manager.
    signal(doomed, Signal::KILL);
    site.nodes[&2].signal(Signal::CONT);
    site.await_log("node2", "stepping down");
    wait_until("the replaced task is stopped", || !is_alive(replaced));
    site.await_manager(2);
    assert!(is_alive(bystander) && [1, 2, 3, 4].map(|task| site.runs(task).len()) == [1; 4]);
    assert!(!site.read("node2.log").contains("is down"));
}

#[test]
fn a_node_that_cannot_reach_the_broker_gets_the_applet_from_a_peer_and_verifies_it() {
    let mut site = Site::running(2, &worker(1, 0));
    site.run(&["keygen", "other"]).ok();
    site.write("cut.toml", site.read("cluster.toml").replace(&format!("\"http://{}\"", site.broker_address), ""));
    site.edit("cluster.toml", "\"release.pub\"", "\"release.pub\", \"other.pub\"");
    site.nodes.clear();
    site.start_broker();
    site.start_node(1);
    site.nodes.insert(
        0,
        site.spawn("node0", &mut site.command(&["node", "--config", "cut.toml", "--id", "0", "--data", "node0"])),
    );
    site.await_manager(1);
    site.await_status(None, "node 1 is connected", |status| node_in(status, 1)["connected"] == true);
    site.deploy(&format!("DA = RESTART\n{}", "# several chunks\n".repeat(10_000)));
    site.await_status(Some(0), "node 0 has it", |status| node_in(status, 0)["version"] == 2);

    site.run(&["publish", "applets/restart.ariel", "--key", "other.key"]).ok();
    site.switch("calm").fails(1, "node 0 refuses it: it is signed by key");
    let status = site.status(Some(1));
    assert!(node_in(&status, 0)["version"] == 2 && node_in(&status, 1)["version"] == 2, "{status}");
}

#[test]
fn a_node_that_is_stopped_hands_its_tasks_over_and_one_that_has_not_started_yet_does_not() {
    let mut site = Site::new();
    site.configure(2, &(worker(1, 0) + &spare(2, 1)));
    site.start_broker();
    site.publish("applets/failover.ariel").ok();
    site.switch("storm").ok();
    site.start_node(1);
    site.await_applet("failover", 1);
    assert_eq!(node_in(&site.status(Some(1)), 0)["role"], "absent");
    site.start_node(0);
    site.await_run(1, 1);
    assert!(site.runs(2).is_empty());
    site.stop_node(0);
    site.await_run(2, 1);
    site.await_log("node1", "node 0 is down: it was shut down");

    site.edit("cluster.toml", "secret_file", "join_timeout = \"200ms\"\nsecret_file");
    site.start_node(1);
    site.await_run(2, 2);
    site.await_log("node1", "did not join within `join_timeout`");
}

#[test]
fn a_task_is_added_and_removed_by_restarting_its_node_alone() {
    let mut site = Site::running(2, &(worker(1, 0) + &worker(2, 1)));
    let untouched = site.await_run(2, 1);
    site.configure(2, &(worker(3, 0) + &worker(2, 1)));
    site.start_node(0);
    site.await_run(3, 1);
    site.kill_and_await_restart(3);
    assert!(is_alive(untouched) && task_in(&site.status(Some(1)), 1).is_null());
}

#[test]
fn a_node_that_is_added_waits_until_it_is_known_and_the_database_stays() {
    let mut site = Site::running(2, &(worker(1, 0) + &spare(2, 1)));
    site.switch("storm").ok();
    signal(site.await_run(1, 1), Signal::KILL);
    site.await_run(2, 1);
    site.configure(3, &(worker(1, 0) + &spare(2, 1)));
    site.start_node(2);
    site.await_log("node2", "its cluster file lacks this node");
    let began = std::time::Instant::now();
    wait_until("it would have begun alone by now", || began.elapsed().as_secs() >= 2);
    site.stop_node(0);
    site.start_node(0);
    site.await_status(Some(1), "node 0 is back", |status| node_in(status, 0)["role"] == "assistant");
    assert_eq!(site.status(Some(2))["nodes"][0]["role"], "electing");
    site.stop_node(1);
    site.start_node(1);
    site.await_manager(2);
    site.await_run(2, 2);
    assert_eq!(site.runs(1).len(), 1);
}

#[test]
fn status_says_what_recovery_waits_for() {
    let mut site = Site::running(2, &(worker(1, 0) + &worker(2, 1)));
    site.deploy("IF [ FAULTY T2 ] THEN STOP T2; PAUSE 1000 FI\nDA = RESTART");
    site.nodes.remove(&0);
    site.await_log("node1", "T1 will not run until node 0 is up");
    signal(site.await_run(2, 1), Signal::KILL);
    let expected = ["a recovery run is in a PAUSE of 1000 s", "node 0 is not up, and these tasks wait for it: 1"];
    site.await_status(None, "both show", |status| {
        expected.iter().all(|text| node_in(status, 1)["problems"].to_string().contains(text))
    });
}

#[test]
fn time_outs_come_from_the_applet() {
    let site = Site::running(2, &worker(1, 0));
    site.deploy("MIA_SEND_TIMEOUT = 100 MS\nMIA_RECV_TIMEOUT = 2 S\nDA = RESTART");
    let began = std::time::Instant::now();
    site.nodes[&1].signal(Signal::STOP);
    site.await_log("node0", "the manager, node 1, is silent");
    assert!(began.elapsed().as_millis() > 1500);
}

#[test]
fn a_cluster_that_is_suspended_as_a_whole_blames_nobody() {
    let site = Site::running(3, &(worker(1, 0) + &worker(2, 2)));
    let (pids, clock) = ([site.await_run(1, 1), site.await_run(2, 1)], std::time::Instant::now());
    site.nodes.values().for_each(|node| node.signal(Signal::STOP));
    wait_until("several time-outs have passed", || clock.elapsed().as_secs() >= 2);
    site.nodes.values().for_each(|node| node.signal(Signal::CONT));
    site.kill_and_await_restart(1);
    site.await_manager(2);
    assert!(is_alive(pids[1]));
    assert_no_suspicion(&site);
}

#[test]
fn saturated_cores_bring_no_suspicion() {
    let (site, done) = (Site::running(3, &worker(1, 0)), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    std::hint::black_box(());
                }
            });
        }
        // With the back-off, these take three seconds.
        let restarts = scope.spawn(|| [(); 6].map(|()| site.kill_and_await_restart(1))).join();
        done.store(true, Ordering::Relaxed);
        assert_eq!(restarts.unwrap(), site.runs(1)[1..]);
    });
    assert_no_suspicion(&site);
}

fn backbone_thread(site: &Site, node: u32) -> libc::pid_t {
    let mut threads = std::fs::read_dir(format!("/proc/{}/task", site.nodes[&node].pid())).unwrap().flatten();
    let is_backbone = |thread: &std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name == "backbone\n")
    };
    threads.find(is_backbone).unwrap().file_name().to_str().unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs chrt and taskset"]
fn a_backbone_that_gets_no_processor_is_not_taken_for_hung() {
    let site = Site::running(1, &worker(1, 0));
    let thread = backbone_thread(&site, 0);
    let starve = format!(
        "cpu=$(taskset -cp $$ | grep -o '[0-9]*$') && taskset -cp $cpu {thread} && chrt --idle -p 0 {thread} || exit
        for hog in 1 2 3; do taskset -c $cpu timeout 4 sh -c 'while :; do :; done' & done; wait"
    );
    crate::harness::Outcome::of(&mut site.program("sh", &["-c", &starve])).ok();
    site.kill_and_await_restart(1);
    assert!(!site.read("node0.log").contains("backbone hangs"));
}

#[test]
#[ignore = "needs ptrace"]
#[allow(unsafe_code, reason = "only ptrace stops one thread of a process")]
fn a_hung_backbone_is_revived_in_place_and_no_task_notices() {
    let site = Site::running(3, &[worker(1, 0), worker(2, 2)].concat());
    let bystander = site.await_run(2, 1);
    for (id, witness) in [(0, "node2"), (2, "node0")] {
        let thread = backbone_thread(&site, id);
        // SAFETY: these requests take no memory of ours, and the thread is of a child of this process.
        let trace = |request| unsafe { libc::ptrace(request, thread, 0_usize, 0_usize) };
        assert_eq!([libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT].map(trace), [0, 0]);
        site.await_log(witness, "hung and is being revived");
        site.await_manager(2);
        site.kill_and_await_restart(1);
        wait_for("the thread is let go", || (trace(libc::PTRACE_DETACH) == 0).then_some(()));
    }
    site.await_status(Some(0), "the counts went on", |status| task_in(status, 1)["errors"] == 2);
    assert!(is_alive(bystander) && !site.read("node2.log").contains("is down"));
}

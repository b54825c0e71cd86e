//! Hangs are found, however the heartbeats come, and a healthy task is left alone.

mod daemons;

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use serde_json::Value;

use crate::harness::{
    Outcome, Signal, Site, each, node_in, puppet, signal, task, task_in, wait_for, wait_until, worker,
};

const RESTART: &str = "IF [ FAULTY T* ] THEN RESTART @1 FI\n";
/// Enough for a start on a loaded machine.
const PATIENT: &str = "start_grace = \"20s\"";

/// A task that runs `beat` ten times a second, and notes each, until the file `hang-ID` appears.
fn beating(id: u32, node: u32, beat: &str) -> String {
    let script = format!(
        "rm -f hang-{id}; while [ ! -e hang-{id} ]; do {beat}; echo $$ >> beats-{id}; sleep 0.1; done; exec sleep 1000"
    );
    task(id, node, &script, PATIENT)
}

fn watchdog(id: u32, task: u32, period: &str, alarm: &str) -> String {
    format!("WATCHDOG {id} WATCHES T{task} HEARTBEATS EVERY {period} {alarm} END\n")
}

/// Waits for `count` more heartbeats, which take a tenth of a second each at least.
#[track_caller]
fn await_beats(site: &Site, task: u32, count: usize) {
    let before = site.pids(&format!("beats-{task}")).len();
    wait_until("the task beats on", || site.pids(&format!("beats-{task}")).len() >= before + count);
}

fn watchdog_in(status: &Value, id: u32) -> &Value {
    each(&status["nodes"][0]["watchdogs"]).find(|watchdog| watchdog["id"] == id).unwrap_or(&Value::Null)
}

#[test]
fn a_hang_is_an_error_that_fired_finds_and_met_periods_lower_the_score_again() {
    let site = Site::running(2, &beating(1, 0, "rcode task heartbeat"));
    site.deploy(&(watchdog(10, 1, "1 S", "") + "IF [ FIRED T1 AND PHASE(T10) == 1 ] THEN RESTART T1 FI"));
    await_beats(&site, 1, 25);
    assert_eq!(site.runs(1).len(), 1);
    assert_eq!(watchdog_in(&site.status(Some(0)), 10)["state"], "armed");
    site.write("hang-1", "");
    site.await_run(1, 2);
    site.await_log("node1", "on error 258 of T1 (no heartbeat for watchdog 10 within 1s): RESTART T1");
    site.await_status(Some(1), "the score falls", |status| {
        let task = task_in(status, 1);
        task["errors"] == 1 && task["score"].as_f64() < Some(0.5)
    });
}

#[test]
fn each_alarm_does_what_it_says() {
    let tasks = [1, 2].map(|id| beating(id, 0, "rcode task heartbeat")).concat();
    let site = Site::running(2, &(tasks + &beating(3, 1, "rcode task heartbeat") + &puppet(4, 0, "") + &worker(5, 1)));
    let alarms = [(1, "WARN TASK 4"), (2, "RESTART"), (3, "REBOOT")];
    site.deploy(
        &alarms.map(|(task, alarm)| watchdog(10 + task, task, "1500 MS", &format!("ON ERROR {alarm}"))).concat(),
    );
    (1..=3).for_each(|task| await_beats(&site, task, 1));
    site.write("hang-1", "");
    assert_eq!(site.next_message(4), "warning 11 WARN 258 T1");
    site.write("hang-2", "");
    site.await_run(2, 2);
    // The node to be rebooted is the manager.
    let pid = site.nodes[&1].pid();
    site.write("hang-3", "");
    site.await_run(3, 2);
    site.await_run(5, 2);
    let status = site.await_status(Some(0), "node 1 is back", |status| task_in(status, 5)["state"] == "running");
    assert_eq!([1, 2, 3, 5].map(|task| task_in(&status, task)["errors"].as_u64().unwrap()), [0, 1, 1, 0], "{status}");
    assert!(crate::harness::is_alive(pid) && site.runs(1).len() == 1);
}

#[test]
fn a_swap_adds_or_tightens_a_watchdog_without_a_false_error_or_a_restart() {
    // Its last heartbeat is several periods old when the swap comes, and the next comes only after that.
    let script = "rcode task heartbeat; for i in $(seq 25); do sleep 0.1; done; touch old; \
                  while [ ! -e swapped ]; do sleep 0.02; done; \
                  while [ ! -e hang ]; do rcode task heartbeat; echo $$ >> beats-$RCODE_TASK_ID; sleep 0.1; done; exec sleep 1000";
    let site = Site::running(1, &(task(1, 0, script, "") + &task(2, 0, script, "")));
    site.deploy(&(watchdog(12, 2, "60 S", "") + RESTART));
    wait_until("both are old", || site.path("old").exists());
    site.deploy(&(watchdog(11, 1, "2 S", "") + &watchdog(12, 2, "2 S", "") + RESTART));
    site.write("swapped", "");
    await_beats(&site, 1, 30);
    assert_eq!((site.runs(1).len(), site.runs(2).len()), (1, 1));
    site.write("hang", "");
    site.await_run(1, 2);
    site.await_run(2, 2);
}

#[test]
fn no_healthy_task_is_killed_when_a_suspended_machine_resumes() {
    let version = task(2, 0, "while read -r line; do touch asked; sleep 0.3; echo \"$line\"; done", "");
    let site = Site::running(1, &(beating(1, 0, "rcode task heartbeat") + &version));
    site.deploy(&(watchdog(10, 1, "1 S", "") + "REPLICATED T20 IS T2 TIMEOUT 1 S END\n" + RESTART));
    site.run(&["call", "--node", "node0", "20", "warm"]).ok();
    for tasks_wake_last in [true, false] {
        await_beats(&site, 1, 3);
        std::fs::remove_file(site.path("asked")).unwrap();
        let mut call = site.spawn("call", &mut site.command(&["call", "--node", "node0", "20", "x"]));
        wait_until("it is asked", || site.path("asked").exists());
        let node = site.nodes[&0].pid();
        signal(node, Signal::STOP);
        let tasks = || [1, 2].map(|task| rustix::process::Pid::from_raw(site.runs(task)[0] as i32).unwrap());
        tasks().into_iter().for_each(|group| rustix::process::kill_process_group(group, Signal::STOP).unwrap());
        // The length of the suspension is the fault itself.
        std::thread::sleep(std::time::Duration::from_secs(3));
        if tasks_wake_last {
            signal(node, Signal::CONT);
            site.await_status(Some(0), "the node answers", Value::is_object);
        }
        tasks().into_iter().for_each(|group| rustix::process::kill_process_group(group, Signal::CONT).unwrap());
        signal(node, Signal::CONT);
        assert_eq!(call.wait(), Some(0));
        await_beats(&site, 1, 15);
    }
    let status = site.status(Some(0));
    assert!(
        [1, 2].iter().all(|task| site.runs(*task).len() == 1 && task_in(&status, *task)["errors"] == 0),
        "{status}"
    );
}

#[test]
fn a_watchdog_on_another_node_gets_the_heartbeats_and_outlasts_that_node() {
    let mut site = Site::running(3, &(beating(1, 0, "rcode task heartbeat") + &puppet(2, 0, "")));
    site.deploy(&format!("TASK 11 IS NODE 1\n{}IF [ FIRED T1 ] THEN RESTART T1 FI", watchdog(11, 1, "1500 MS", "")));
    site.as_task(2, "heartbeat 11").fails(1, "watchdog 11 watches T1, and no other task may feed it");
    site.as_task(2, "heartbeat 12").fails(1, "has no watchdog, or group of watchdogs, 12");
    await_beats(&site, 1, 30);
    site.start_node(1);
    site.await_status(Some(1), "it is armed again", |status| watchdog_in(status, 11)["state"] == "armed");
    assert!(site.runs(1).len() == 1 && watchdog_in(&site.status(Some(0)), 11).is_null());
    site.write("hang-1", "");
    site.await_run(1, 2);
    site.await_status(Some(1), "its node's error is retired", |status| {
        watchdog_in(status, 11)["pending"] == serde_json::json!([])
    });
}

#[test]
fn a_watchdog_that_was_fed_expects_heartbeats_again_when_its_node_returns() {
    let mut site = Site::running(2, &puppet(1, 1, ""));
    let watchdogs = "WATCHDOG 11 HEARTBEATS EVERY 1 S END; WATCHDOG 12 HEARTBEATS EVERY 1 S END";
    site.deploy(&format!("{watchdogs}; IF [ FIRED T11 ] THEN SEND 11 T1; REMOVE ANY T11 FI"));
    site.as_task(1, "heartbeat 11").ok();
    assert_eq!(site.next_message(1), "signal null 11");
    site.start_node(0);
    assert_eq!(site.next_message(1), "signal null 11");
    assert_eq!(watchdog_in(&site.status(Some(0)), 12)["state"], "idle");
}

#[test]
fn a_probe_is_a_heartbeat_for_as_long_as_it_succeeds() {
    let site_ip = Site::empty().ip();
    let (web, port) = (TcpListener::bind((site_ip, 0)).unwrap(), TcpListener::bind((site_ip, 0)).unwrap());
    let (web_address, port_address) = (web.local_addr().unwrap(), port.local_addr().unwrap());
    let (status, served) = (Arc::new(AtomicU32::new(204)), Arc::new(AtomicU32::new(0)));
    let (given, counted) = (Arc::clone(&status), Arc::clone(&served));
    std::thread::spawn(move || {
        for mut client in web.incoming().flatten() {
            let head: Vec<_> =
                BufReader::new(&client).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let status = if head.first().is_some_and(|line| line == "GET /health?deep HTTP/1.1") {
                given.load(Ordering::Relaxed)
            } else {
                400
            };
            let _ = write!(client, "HTTP/1.1 {status} Whatever\r\nContent-Length: 0\r\n\r\n");
            counted.fetch_add(1, Ordering::Relaxed);
        }
    });
    let probes = [
        format!("http = \"http://{web_address}/health?deep\""),
        format!("tcp = \"{port_address}\""),
        "command = [\"sh\", \"-c\", \"[ ! -e sick-$RCODE_TASK_ID ] || { echo so sick >&2; exit 3; }\"]".to_owned(),
        "command = [\"sh\", \"-c\", \"[ ! -e sick-$RCODE_TASK_ID ] || sleep 1000\"]".to_owned(),
    ];
    let tasks = (1..).zip(probes).map(|(id, probe)| task(id, 0, "exec sleep 1000", &format!("probe = {{ {probe} }}")));
    let site = Site::running(1, &tasks.collect::<String>());
    site.deploy(
        &((1..=4).map(|task| watchdog(10 + task, task, "1500 MS", "")).collect::<String>()
            + "IF [ FAULTY T* ] THEN STOP @1 FI"),
    );
    wait_until("two periods have passed", || served.load(Ordering::Relaxed) > 7);
    assert!(each(&node_in(&site.status(Some(0)), 0)["tasks"]).all(|task| task["errors"] == 0));
    status.store(503, Ordering::Relaxed);
    drop(port);
    ["sick-3", "sick-4"].into_iter().for_each(|name| site.write(name, ""));
    let status = site.await_status(Some(0), "all are stopped", |status| {
        (1..=4).all(|task| task_in(status, task)["state"] == "stopped")
    });
    for (task, reason) in
        [(1, "its probe got 503"), (2, "connection refused"), (3, "exited with status 3: so sick"), (4, "no heartbeat")]
    {
        assert!(task_in(&status, task)["last_error"].as_str().unwrap().contains(reason), "{status}");
    }
    // Besides the broker: the node, its nursery, and a keeper for each task.
    wait_until("no probe is left", || site.processes().len() == 1 + 2 + 4);
}

/// A daemon as they are written for systemd: it reads its period once, and pings at half of it.
fn daemon(site: &Site) {
    site.write("daemon.c", include_str!("daemon.c"));
    Outcome::of(&mut site.program("cc", &["-Wall", "-Werror", "-o", "daemon", "daemon.c"])).ok();
}

#[test]
fn a_daemon_is_held_to_the_period_that_it_was_told_until_it_restarts() {
    let mut site = Site::running(1, "");
    daemon(&site);
    site.configure(1, &task(1, 0, "exec ./daemon >> beats-1", "stop_grace = \"0s\""));
    site.deploy("");
    site.start_node(0);
    site.deploy(&(watchdog(10, 1, "4 S", "") + RESTART));
    site.kill_and_await_restart(1);
    wait_until("it pings", || site.pids("beats-1").iter().filter(|told| **told == 4_000_000).count() >= 2);
    site.deploy(&(watchdog(10, 1, "1 S", "") + RESTART));
    await_beats(&site, 1, 2);
    let status = site.status(Some(0));
    assert!(site.runs(1).len() == 2 && watchdog_in(&status, 10)["period_us"] == 4_000_000, "{status}");
    assert!(status.to_string().contains("watchdog 10 allows 4s until its task restarts"), "{status}");
    signal(site.runs(1)[1], Signal::STOP);
    wait_until("its next run is told the new period", || site.pids("beats-1").last() == Some(&1_000_000));
    assert_eq!(watchdog_in(&site.status(Some(0)), 10)["period_us"], 1_000_000);
}

#[test]
fn a_flood_of_heartbeats_holds_up_neither_a_restart_nor_status() {
    let chatty = |id| task(id, 0, "echo $NOTIFY_SOCKET > socket-$RCODE_TASK_ID; exec sleep 1000", "");
    let site = Site::running(1, &(worker(1, 0) + &chatty(2) + &chatty(3)));
    let floods = [2, 3].map(|task| {
        let name = wait_for("it names its socket", || site.lines(&format!("socket-{task}")).pop());
        let (socket, pings) = (UnixDatagram::unbound().unwrap(), "WATCHDOG=1\n".repeat(300));
        socket.connect_addr(&SocketAddr::from_abstract_name(&name[1..]).unwrap()).unwrap();
        socket.send(pings.as_bytes()).unwrap();
        std::thread::spawn(move || while socket.send(pings.as_bytes()).is_ok() {})
    });
    site.kill_and_await_restart(1);
    site.await_status(Some(0), "the node answers", |status| task_in(status, 1)["restarts"] == 1);
    assert!(floods.iter().all(|flood| !flood.is_finished()));
}

#[test]
#[ignore = "needs systemd-notify"]
fn the_real_systemd_notify_feeds_and_triggers_a_watchdog_and_only_its_own() {
    let tasks = beating(1, 0, "systemd-notify --status=fine WATCHDOG=1 || exit 9")
        + &puppet(2, 0, PATIENT)
        + &puppet(3, 0, PATIENT);
    let site = Site::running(1, &tasks);
    site.deploy(&(watchdog(11, 1, "1500 MS", "") + &watchdog(12, 2, "600 S", "") + RESTART));
    await_beats(&site, 1, 30);
    let socket = site.begin(2, "systemd-notify --ready && printf %s $NOTIFY_SOCKET").outcome().ok();
    site.begin(3, &format!("NOTIFY_SOCKET={socket} systemd-notify WATCHDOG=trigger")).outcome().ok();
    site.write("hang-1", "");
    site.await_run(1, 2);
    assert_eq!((site.runs(1).len(), site.runs(2).len()), (2, 1));
    let _killed = site.begin(2, "systemd-notify WATCHDOG=trigger");
    site.await_run(2, 2);
    site.await_log("node0", "it has triggered watchdog 12 itself");
    assert_eq!(site.begin(2, "echo $WATCHDOG_USEC").outcome().ok(), "600000000\n");
}

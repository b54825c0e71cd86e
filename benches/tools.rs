//! What the tools cost, on real processes: a vote, a heartbeat, and the time from a missed deadline to the action.
//!
//! The parts `calls`, `heartbeats` and `hangs` take two minutes. This program is also its own tasks.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/system/harness/mod.rs"]
mod harness;
mod report;

use std::{
    io::{BufRead, Write},
    thread::sleep,
    time::{Duration, Instant},
};

use harness::{Site, task, wait_until};
use rcode_sdk::{Task, wire::monotonic};
use report::{Times, heading, is_chosen, verdict};
use tokio::signal::unix::{SignalKind, signal};

const PERIOD: Duration = Duration::from_millis(100);
const HANGS: usize = 50;

fn playing(role: &str, id: u32, node: u32, keys: &str) -> String {
    task(id, node, &format!("exec '{}' {role} >> report", std::env::current_exe().unwrap().display()), keys)
}

fn version(id: u32, node: u32) -> String {
    playing("echo", id, node, "").replace(" >> report", "")
}

fn timed(work: impl FnOnce()) -> Duration {
    let began = Instant::now();
    work();
    began.elapsed()
}

fn echo() {
    for line in std::io::stdin().lock().lines() {
        std::io::stdout().write_all((line.unwrap() + "\n").as_bytes()).unwrap();
    }
}

/// The two kinds take turns, so that whatever else the machine does falls on both.
fn call(task: &Task) {
    let request = [b'x'; 64];
    for (pace, gap, batch) in [("back to back", Duration::ZERO, 500), ("1 ms apart", Duration::from_millis(1), 100)] {
        let mut times = [Vec::new(), Vec::new()];
        for round in 0..21 {
            for (id, times) in [30, 20].into_iter().zip(&mut times) {
                let batch =
                    (0..batch).map(|_| (sleep(gap), timed(|| assert_eq!(task.call(id, request).unwrap(), request))).1);
                times.extend(batch.filter(|_| round > 0));
                sleep(Duration::from_millis(20));
            }
        }
        let [unvoted, voted] = times.map(Times);
        unvoted.print(&format!("{pace}, unvoted"));
        voted.print(&format!("{pace}, voted"));
        verdict("voted, over unvoted", voted.over(&unvoted), 3.0);
    }
}

fn beat(task: &Task) {
    Times::from_iter((0..10_000).map(|_| timed(|| task.heartbeat_to(10).unwrap()))).print("by the watchdog's number");
    let once = || timed(|| task.heartbeat().unwrap());
    Times::from_iter((0..200_000).map(|_| once())).print("in a loop");
    Times::from_iter((0..3000).map(|_| (sleep(Duration::from_millis(1)), once()).1)).print("1 ms apart");
}

/// Beats for long enough to be restarted without back-off, and then notes its deadline and when SIGTERM came.
fn hang(task: &Task, started: u64) {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (mut terminate, mut last) = (signal(SignalKind::terminate()).unwrap(), 0);
        for _ in 0..50 {
            sleep(Duration::from_micros(20_000 + fastrand::u64(..1000)));
            last = monotonic();
            task.heartbeat().unwrap();
        }
        terminate.recv().await;
        println!("{started} {} {}", last + PERIOD.as_micros() as u64, monotonic());
    });
}

/// Starts task 9 by the applet, and prints what it reports.
fn measure(what: &str, nodes: u32, tasks: &str, script: &str) {
    let site = Site::running(nodes, tasks);
    site.deploy(&format!("{script}\nIF [ NOT STARTED T9 ] THEN START T9 FI"));
    while !site.read("report").ends_with("done\n") {
        assert!(!site.read("node0.log").contains("T9 failed") && !site.read("node3.log").contains("T9 failed"));
        sleep(Duration::from_millis(500));
    }
    heading(what);
    print!("{}", site.read("report").trim_end_matches("done\n"));
}

fn hangs() {
    let site = Site::running(3, &playing("hang", 1, 0, ""));
    site.deploy(&format!(
        "WATCHDOG 10 WATCHES T1 HEARTBEATS EVERY {} US END; IF [ FIRED T1 ] THEN RESTART T1 FI",
        PERIOD.as_micros()
    ));
    for count in 1..=HANGS + 1 {
        sleep(Duration::from_secs(1));
        wait_until("it hangs again", || site.read("report").lines().count() >= count);
    }
    let runs: Vec<Vec<u64>> =
        site.read("report").lines().map(|line| line.split(' ').map(|it| it.parse().unwrap()).collect()).collect();
    heading("A hang on an assistant of three nodes, from its deadline, through RINT");
    Times::from_iter(runs[..HANGS].iter().map(|run| Duration::from_micros(run[2] - run[1]))).print("until SIGTERM");
    Times::from_iter(runs[..=HANGS].windows(2).map(|pair| Duration::from_micros(pair[1][0] - pair[0][1])))
        .print("until the next run is in main");
}

fn main() {
    let (started, arguments) = (monotonic(), Vec::from_iter(std::env::args().skip(1)));
    let work = match arguments.first().map(String::as_str) {
        Some("echo") => return echo(),
        Some("hang") => return hang(&Task::connect().unwrap(), started),
        Some("call") => Some(call as fn(&Task)),
        Some("beat") => Some(beat as fn(&Task)),
        _ => None,
    };
    if let Some(work) = work {
        work(&Task::connect().unwrap());
        return println!("done");
    }
    let once = "autostart = false\noneshot = true";
    let versions = [version(1, 0), version(2, 1), version(3, 2), version(4, 1)].concat();
    let voted = "N-VERSION T20 IS T1, T2, T3 END; REPLICATED T30 IS T4; METHOD IS PRIMARY-BACKUP; END";
    if is_chosen("calls") {
        measure("Calls from one of the versions' three nodes", 3, &(playing("call", 9, 0, once) + &versions), voted);
        measure("Calls from a fourth node", 4, &(playing("call", 9, 3, once) + &versions), voted);
    }
    if is_chosen("heartbeats") {
        let watchdog = "WATCHDOG 10 WATCHES T9 HEARTBEATS EVERY 100 MS END";
        measure("A heartbeat", 1, &playing("beat", 9, 0, once), watchdog);
        measure(
            "A heartbeat for a watchdog on another node",
            2,
            &playing("beat", 9, 0, once),
            &format!("TASK 10 IS NODE 1; {watchdog}"),
        );
    }
    if is_chosen("hangs") {
        hangs();
    }
}

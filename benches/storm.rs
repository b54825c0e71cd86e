//! Whether a storm of errors slows a restart, and what it leaves in the node's memory and on its disk; and how the work
//! grows with the number of tasks that die at once.
//!
//! It takes a minute. This program is also its own tasks.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/system/harness/mod.rs"]
mod harness;
mod report;

use std::{
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use harness::{Signal, Site, signal, task, wait_for, wait_until};
use rcode_sdk::{Task, wire::monotonic};
use report::{Times, figure, heading, is_chosen};

const ERRORS: usize = 10_000;
const STORMS: usize = 4;
/// Each is killed once in each phase, so none backs off.
const VICTIMS: std::ops::Range<u32> = 10..50;

/// For each file `go-N`, reports its errors, each as soon as the script has answered the last.
fn storm() {
    let task = Task::connect().unwrap();
    for number in 0..STORMS {
        while !Path::new(&format!("go-{number}")).exists() {
            sleep(Duration::from_millis(5));
        }
        let began = Instant::now();
        for _ in 0..ERRORS {
            task.error(5).unwrap();
            task.receive(None, None).unwrap();
        }
        std::fs::write(format!("calm-{number}"), format!("{:.2?}", began.elapsed())).unwrap();
    }
}

fn playing(role: &str, id: u32) -> String {
    task(id, 0, &format!("exec '{}' {role} >> began-{id}", std::env::current_exe().unwrap().display()), "")
}

/// From SIGKILL until the task's next run is in its `main`.
fn restart(site: &Site, id: u32) -> Duration {
    let starts = || Vec::from_iter(site.read(&format!("began-{id}")).lines().filter_map(|it| it.parse::<u64>().ok()));
    let (before, pid) = (starts().len(), *site.runs(id).last().unwrap());
    let killed = monotonic();
    signal(pid, Signal::KILL);
    sleep(Duration::from_millis(15));
    Duration::from_micros(wait_for("the restart", || starts().get(before).copied()) - killed)
}

fn measure(site: &Site, when: &str) {
    let status = std::fs::read_to_string(format!("/proc/{}/status", site.nodes[&0].pid())).unwrap();
    let kilobytes = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().to_owned();
    let disk = site.path("node0/incidents.log").metadata().map_or(0, |file| file.len() / 1024);
    let events: serde_json::Value =
        serde_json::from_str(&site.run(&["events", "-n", "1", "--json", "--node", "node0"]).ok()).unwrap();
    let (memory, peak, dropped) = (kilobytes("VmRSS:"), kilobytes("VmHWM:"), &events["dropped"]);
    figure(when, format!("resident {memory} (peak {peak}), history {disk} kB, {dropped} incidents dropped"));
}

fn kill_all(count: u32) {
    let site = Site::running(1, &String::from_iter((1..=count).map(|id| task(id, 0, "exec sleep 1000", ""))));
    site.deploy("IF [ FAULTY T* ] THEN RESTART @1 FI");
    let pids = Vec::from_iter((1..=count).map(|id| site.await_run(id, 1)));
    sleep(Duration::from_secs(2));
    let node = site.nodes[&0].pid();
    let (began, before) = (Instant::now(), report::processor_time(&[node]));
    pids.into_iter().for_each(|pid| signal(pid, Signal::KILL));
    (1..=count).for_each(|id| _ = site.await_run(id, 2));
    let (took, work) = (began.elapsed(), report::processor_time(&[node]) - before);
    assert!(!site.read("node0.log").contains("backbone hangs"));
    figure(
        &format!("{count} tasks"),
        format!("all run again after {took:.2?}; the node works {} ms", work.as_millis()),
    );
}

fn main() {
    match std::env::args().nth(1).as_deref() {
        Some("storm") => return (storm(), sleep(Duration::MAX)).0,
        Some("victim") => return (println!("{}", monotonic()), sleep(Duration::MAX)).0,
        _ => {}
    }
    if is_chosen("deaths") {
        heading("All tasks of a node killed at once");
        [600, 1200, 2400].into_iter().for_each(kill_all);
    }
    if is_chosen("storm") {
        measure_storms();
    }
}

fn measure_storms() {
    heading("Storms of errors, and the restarts of other tasks");
    let site = Site::running(1, &(playing("storm", 1) + &String::from_iter(VICTIMS.map(|id| playing("victim", id)))));
    site.deploy("IF [ FAULTY T1 ] THEN SEND 1 T1; REMOVE ANY T1 FI\nIF [ FAULTY T* ] THEN RESTART @1 FI");
    VICTIMS.for_each(|id| _ = site.await_run(id, 1));
    let rest = || sleep(Duration::from_secs(2));
    rest();
    Times::from_iter(VICTIMS.map(|id| restart(&site, id))).print("kill to restart, before");
    measure(&site, "before");
    let mut during = Vec::new();
    for number in 0..STORMS {
        rest();
        site.write(&format!("go-{number}"), "");
        let took = || site.read(&format!("calm-{number}"));
        sleep(Duration::from_millis(100));
        during.extend(VICTIMS.map(|id| restart(&site, id)).take_while(|_| took().is_empty()));
        wait_until("the storm is over", || !took().is_empty());
        rest();
        measure(&site, &format!("after storm {}, of {ERRORS} errors in {}", number + 1, took()));
    }
    Times(during).print("kill to restart, during the storms");
    Times::from_iter(VICTIMS.map(|id| restart(&site, id))).print("kill to restart, after");
}

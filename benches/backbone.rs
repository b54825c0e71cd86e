//! How quickly a cluster of real processes replaces its manager, and whether load makes it suspect a healthy node.
//!
//! The part `takeover` takes two minutes, and `saturation` ten, or `RCODE_SATURATE_SECONDS`.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/system/harness/mod.rs"]
mod harness;
mod report;

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread::sleep,
    time::{Duration, Instant},
};

use harness::{Signal, Site, worker};
use report::{Times, figure, heading, is_chosen};

const ROUNDS: usize = 30;
const NODES: u32 = 5;

/// From the signal to the manager, with a task on another node killed at the same moment, until that task runs again.
fn takeover(signal: Signal) -> Duration {
    let site = Site::running(NODES, &worker(1, 0));
    site.await_run(1, 1);
    // Long enough for a restart without back-off, and at any point of the manager's beat.
    sleep(Duration::from_millis(1000 + fastrand::u64(..120)));
    let began = Instant::now();
    site.nodes[&(NODES - 1)].signal(signal);
    // The signal must have taken effect before the error can reach the manager.
    sleep(Duration::from_millis(5));
    site.kill_and_await_restart(1);
    began.elapsed()
}

fn false_suspicions(duration: Duration, burners: usize) -> usize {
    let (site, done) = (Site::running(NODES, &worker(1, 0)), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for _ in 0..burners {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    std::hint::black_box(());
                }
            });
        }
        sleep(duration);
        done.store(true, Ordering::Relaxed);
    });
    site.kill_and_await_restart(1);
    let logs: String = (0..NODES).map(|id| site.read(&format!("node{id}.log"))).collect();
    ["is down", "is silent", "hangs"].iter().map(|words| logs.matches(words).count()).sum()
}

fn main() {
    if is_chosen("takeover") {
        heading("From a signal to the manager until its successor has had a task restarted");
        for (what, signal) in [("frozen", Signal::STOP), ("killed", Signal::KILL)] {
            Times::from_iter((0..ROUNDS).map(|_| takeover(signal))).print(what);
        }
    }
    if is_chosen("saturation") {
        let seconds = std::env::var("RCODE_SATURATE_SECONDS").ok().and_then(|text| text.parse().ok()).unwrap_or(600);
        let burners = 4 * std::thread::available_parallelism().map_or(1, usize::from);
        heading(&format!("Five nodes for {seconds} s beside {burners} busy threads"));
        figure("false suspicions", false_suspicions(Duration::from_secs(seconds), burners));
    }
}

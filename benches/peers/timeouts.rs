//! How late the time-out manager serves many cyclic time-outs, driven as a node's main loop drives it.

use std::time::Duration;

use rcode_node::tom::{Time, Tom};
use tokio::time::{Instant, sleep_until};

use crate::report::{Times, figure, heading, verdict};

const TIMEOUTS: usize = 10_000;
/// The shortest and the longest period, in microseconds.
const PERIODS: (u64, u64) = (50_000, 150_000);
const TURNS: usize = 5;
const TURN: Duration = Duration::from_secs(1);

/// Lateness counts from each time-out's own grid, so any drift would show.
async fn managed(lateness: &mut Times) {
    let (mut tom, mut dues) = (Tom::default(), Vec::new());
    for key in 0..TIMEOUTS {
        let (start, period) =
            (Time(fastrand::u64(..PERIODS.0)), Duration::from_micros(fastrand::u64(PERIODS.0..PERIODS.1)));
        tom.cyclic(key, start, period);
        dues.push((start + period, period));
    }
    // So that no time-out waits for this list to grow.
    let taken = lateness.0.len();
    lateness.0.resize(taken + 20 * TIMEOUTS, Duration::MAX);
    lateness.0.truncate(taken);
    let began = Instant::now();
    let now = || Time(0) + began.elapsed();
    while began.elapsed() < TURN {
        sleep_until(began + (tom.next_deadline().unwrap() - Time(0))).await;
        while let Some(key) = tom.pop_due(now()) {
            let (due, period) = &mut dues[key];
            lateness.0.push(now() - *due);
            *due = *due + *period;
        }
    }
}

/// One sleep at a time, with nothing else to do.
async fn bare(lateness: &mut Times) {
    let began = Instant::now();
    while began.elapsed() < TURN {
        let due = Instant::now() + Duration::from_micros(fastrand::u64(500..2500));
        sleep_until(due).await;
        lateness.0.push(due.elapsed());
    }
}

pub(crate) fn run() {
    let (mut ours, mut theirs) = (Times::default(), Times::default());
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        for _ in 0..TURNS {
            managed(&mut ours).await;
            bare(&mut theirs).await;
        }
    });
    heading("Lateness of time-outs");
    theirs.print("one bare tokio sleep at a time");
    ours.print("10,000 cyclic time-outs, of 50 to 150 ms");
    figure("ratio of medians", format!("{:.3}", ours.over(&theirs)));
    let [ours, theirs] = [ours, theirs].map(|times| times.percentile(99).as_secs_f64() * 1e3);
    verdict("difference of 99th percentiles, in ms", ours - theirs, 1.0);
}

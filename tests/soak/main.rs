//! Five nodes and a broker under random faults, with voted calls flowing. docs/development.md says how to run it.
//!
//! A round is `faults` on the `cluster`, then its `settling`, then a reading of the `gauges`. The `calls` never pause.
//! `sabotage` shows that the checks can fail.

mod calls;
mod cluster;
mod faults;
mod gauges;
#[allow(dead_code, unused_imports, reason = "the other tests use the rest")]
#[path = "../system/harness/mod.rs"]
mod harness;
mod processes;
mod sabotage;
mod settling;

use std::time::{Duration, Instant};

use calls::{Calls, Tally};
use cluster::{Cluster, LIARS};
use faults::Faults;
use gauges::{Gauge, Gauges};
use settling::settle;

/// The longest that a round's faults go on.
const ROUND: Duration = Duration::from_secs(20);
const FEWEST_ROUNDS: u32 = 6;
/// Rounds between two lines of progress.
const REPORT: u32 = 15;
/// The longest that settling may take.
const PATIENCE: Duration = Duration::from_secs(30);
/// A shorter run is over before memory and disk have found their levels, so it only prints those.
const LONG: Duration = Duration::from_secs(20 * 60);
/// An incident holds the state of each task that has ever failed. Before this round it is half the size of later ones,
/// and a history that was filled with such would go on growing as they are replaced.
const AGED: u32 = 4;
/// The liars lie about one request in this many.
const HONESTY: u32 = 53;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

#[test]
#[ignore = "it takes half an hour"]
fn no_answer_is_wrong_no_task_lost_or_doubled_and_nothing_grows() {
    let length = Duration::from_secs(setting("RCODE_SOAK_SECONDS").unwrap_or(30 * 60));
    let seed = setting("RCODE_SOAK_SEED").unwrap_or_else(|| fastrand::u64(..1_000_000));
    let partition = if seed.is_multiple_of(2) { "continue" } else { "majority" };
    println!("RCODE_SOAK_SEED={seed}: {length:?} of faults in `{partition}` mode");
    let mut cluster = Cluster::start(partition);
    let (calls, mut gauges) = (Calls::start(&cluster.site), Gauges::default());
    let mut faults = Faults::new(fastrand::Rng::with_seed(seed));
    let (began, mut slowest) = (Instant::now(), Duration::ZERO);
    let rounds = FEWEST_ROUNDS.max(length.div_duration_f64(ROUND) as u32);
    settle(&cluster, &calls, PATIENCE).unwrap();
    for round in 0..rounds {
        if length >= LONG && round == AGED {
            cluster.fill_histories();
        }
        // The broker is restarted in the first sixth and the last. Between them it has one life, in which to leak.
        let spares_broker = (rounds / 6..rounds - rounds / 6).contains(&round);
        cluster.set_lying(&LIARS, HONESTY);
        faults.round(&mut cluster, length / rounds, spares_broker);
        cluster.set_lying(&LIARS, 0);
        let taken = settle(&cluster, &calls, PATIENCE).unwrap_or_else(|why| {
            gauges.print();
            panic!("seed {seed}, round {round}: {why}\nafter these faults:\n{}", faults.latest.join("\n"))
        });
        slowest = slowest.max(taken);
        gauges.read(&cluster, spares_broker);
        if (round + 1).is_multiple_of(REPORT) && round + 1 < rounds {
            println!("{} of {rounds} rounds are over", round + 1);
        }
    }

    let Tally { right, refused, unheard, .. } = calls.tally().unwrap();
    gauges.print();
    println!("{} faults in {:.0?}: {:?}", faults.counts.values().sum::<u32>(), began.elapsed(), faults.counts);
    println!(
        "{right} right answers, despite {} lies; {refused} refusals; {unheard} calls to a node that was out",
        cluster.lies()
    );
    println!("the slowest of {rounds} settlings took {slowest:.1?}");
    assert!(cluster.lies() > 0 && right > 2 * refused, "seed {seed}: too few calls were put to the vote and answered");
    let all = [Gauge::Descriptors, Gauge::Threads, Gauge::Memory, Gauge::Disk];
    assert_eq!(gauges.rising(if length >= LONG { &all } else { &all[..2] }), [""; 0], "seed {seed}");
    for log in cluster::logs() {
        assert!(!cluster.site.read(&log).contains("panicked"), "seed {seed}: {log} tells of a panic");
    }
}

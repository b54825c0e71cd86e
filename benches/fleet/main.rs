//! How quickly a broker changes a fleet's applet, and what a fleet costs it.
//!
//! `cargo bench --bench fleet` takes about two minutes. Its parts are `etcd`, which needs Debian's `etcd-server`, and
//! `growth`. The servers are processes of their own; `nodes` and `etcd`'s watchers are all in this one.

mod arrivals;
mod etcd;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/system/harness/mod.rs"]
mod harness;
mod nodes;
#[path = "../report/mod.rs"]
mod report;

use std::{fs, thread::sleep, time::Duration};

use etcd::Etcd;
use nodes::Fleet;
use report::{Memory, Times, figure, heading, verdict};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const SMALL: usize = 1000;
const LARGE: usize = 10_000;
/// Rounds that are not counted. After them, a node holds as many applets and floors as it will.
const WARM_UP: usize = 5;
/// Rounds that are: beside etcd, and until the small and the large fleet have acknowledged.
const ROUNDS: (usize, usize, usize) = (50, 15, 7);
/// After a round, both servers write to their disks: the broker its audit log, and etcd its database.
const REST: (Duration, Duration) = (Duration::from_millis(250), Duration::from_millis(150));
/// In this time the broker measures each node's round trip once.
const IDLE: Duration = Duration::from_secs(15);

fn beside_etcd() {
    heading("A switch until 1,000 nodes have a 2 KiB applet, beside a put until 1,000 watchers have a 2 KiB value");
    let mut fleet = Fleet::prepare(SMALL);
    let mut etcd = Etcd::start(&fleet.site, &fleet.runtime, SMALL);
    fleet.connect();
    let mut round = || {
        sleep(REST.1);
        let own = fleet.deliver();
        sleep(REST.0);
        (own, etcd.deliver(&fleet.runtime))
    };
    let (own, peer): (Vec<_>, Vec<_>) = (0..WARM_UP + ROUNDS.0).map(|_| round()).skip(WARM_UP).unzip();
    let (own, peer) = (Times(own), Times(peer));
    own.print("rcode");
    peer.print("etcd");
    verdict("time, over etcd's", own.over(&peer), 0.5);
    let [own, peer] = [fleet.broker(), etcd.server.pid()].map(|pid| Memory::of(&[pid]));
    own.print("the broker's memory");
    peer.print("etcd's memory");
    verdict("memory, over etcd's", own.proportional as f64 / peer.proportional as f64, 0.5);
}

/// All that has crossed loopback, either way, with its TCP and IP headers.
fn traffic() -> usize {
    fs::read_to_string("/sys/class/net/lo/statistics/tx_bytes").unwrap().trim().parse().unwrap()
}

fn descriptors(pid: u32) -> usize {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count()
}

/// What `work` gives, and for each of the `nodes`, the broker's microseconds of processor and the bytes that it took.
fn cost<T>(broker: u32, nodes: usize, work: impl FnOnce() -> T) -> (T, f64, f64) {
    let before = (report::processor_time(&[broker]), traffic());
    let outcome = work();
    let (time, bytes) = (report::processor_time(&[broker]).saturating_sub(before.0), traffic() - before.1);
    (outcome, time.as_secs_f64() * 1e6 / nodes as f64, bytes as f64 / nodes as f64)
}

/// The times until all have acknowledged, and the broker's memory.
fn fleet_of(nodes: usize, rounds: usize) -> (Times, Memory) {
    heading(&format!("A broker with {nodes} nodes"));
    let mut fleet = Fleet::prepare(nodes);
    let broker = fleet.broker();
    let (empty, open) = (Memory::of(&[broker]), descriptors(broker));
    let (took, micros, _) = cost(broker, nodes, || fleet.connect());
    figure("all connect at once, and acknowledge an applet", format!("{took:.2?}; {micros:.0} µs of broker a node"));
    let mut rounds_of = |round: fn(&mut Fleet) -> Duration, count| {
        Times::from_iter((0..count).map(|_| (round(&mut fleet), sleep(REST.0)).0))
    };
    rounds_of(Fleet::deliver, WARM_UP).print("a switch, until all have received");
    let (swaps, micros, bytes) = cost(broker, nodes * rounds, || rounds_of(Fleet::swap, rounds));
    swaps.print("a switch, until all have verified and acknowledged");
    figure("such a switch, for each node", format!("{micros:.0} µs of broker, {bytes:.0} bytes"));
    if nodes == LARGE {
        let ((), micros, bytes) = cost(broker, nodes, || sleep(IDLE));
        let [micros, bytes] = [micros, bytes].map(|total| total / IDLE.as_secs_f64());
        figure("an idle second, for each node", format!("{micros:.0} µs of broker, {bytes:.0} bytes"));
    }
    let memory = Memory::of(&[broker]);
    memory.print("the broker's memory");
    let added = [(memory.proportional - empty.proportional) as usize, descriptors(broker) - open];
    let [kilobytes, open] = added.map(|total| total as f64 / nodes as f64);
    figure("of that, for each node", format!("{kilobytes:.1} KiB; and {open:.2} descriptors"));
    (swaps, memory)
}

fn growth() {
    let (small, large) = (fleet_of(SMALL, ROUNDS.1), fleet_of(LARGE, ROUNDS.2));
    heading("Ten times the nodes");
    verdict("time until all have acknowledged, over that of 1,000", large.0.over(&small.0), 10.0);
    verdict("memory, over that of 1,000", large.1.proportional as f64 / small.1.proportional as f64, 10.0);
}

fn main() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    for (part, run, connections) in [("etcd", beside_etcd as fn(), 2 * SMALL), ("growth", growth, LARGE)] {
        if !report::is_chosen(part) {
            continue;
        }
        let needed = connections as u64 + 200;
        if limit.maximum.is_some_and(|most| most < needed) {
            eprintln!("error: `{part}` opens {needed} descriptors; raise the hard limit, as with `ulimit -Hn`");
            std::process::exit(1);
        }
        run();
    }
}

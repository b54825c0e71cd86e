//! The mail sorter's throughput: its source is built twice, on the SDK and on plain sockets.
#![allow(clippy::duplicate_mod, reason = "both sides must run the same code")]

mod supervised;
mod unsupervised;

use std::{
    net::UdpSocket,
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    harness::{Daemon, Site, wait_until},
    report::{Times, figure, heading, verdict},
};

const WORKERS: usize = 3;
const TURNS: usize = 5;
const TURN: Duration = Duration::from_secs(2);

pub(crate) fn play(role: &[&str]) -> anyhow::Result<()> {
    let work = |millis: &str| millis.parse().map(Duration::from_millis);
    match role {
        [role, millis] => supervised::play(role, work(millis)?),
        [id, millis, addresses @ ..] => unsupervised::play(id.parse()?, work(millis)?, addresses),
        _ => anyhow::bail!("no such role"),
    }
}

/// The example's own cluster and applet.
fn with_rcode(millis: u64) -> (Site, Vec<Daemon>) {
    let (mut site, file) = (Site::new(), include_str!("../../../examples/mail-sorter/cluster.toml"));
    let program = format!("{:?}, \"as\"", std::env::current_exe().unwrap());
    let tasks = file[file.find("[[task]]").unwrap()..].replace("\"./mail-sorter\"", &program);
    site.configure(3, &tasks.replace("\"]\n", &format!("\", \"{millis}\"]\n")));
    site.write("restart.ariel", include_str!("../../../applets/mail-sorter.ariel"));
    site.start_broker();
    site.publish("restart.ariel").ok();
    (0..3).for_each(|id| site.start_node(id));
    site.await_applet("restart", 1);
    (site, Vec::new())
}

/// Four processes, and nothing else.
fn without_rcode(millis: u64) -> (Site, Vec<Daemon>) {
    let (site, program) = (Site::empty(), std::env::current_exe().unwrap());
    let ports = [(); WORKERS + 1].map(|()| UdpSocket::bind((site.ip(), 0)).unwrap());
    let addresses = ports.map(|port| port.local_addr().unwrap().to_string());
    let start = |id: usize| {
        let mut command = site.program(program.to_str().unwrap(), &["as", &id.to_string(), &millis.to_string()]);
        let daemon = site.spawn("sorter", command.args(&addresses));
        site.await_log("sorter", &format!("{id} is ready"));
        daemon
    };
    let daemons = (0..=WORKERS).rev().map(start).collect();
    (site, daemons)
}

/// When the record next reaches a whole number of rounds, and how many pieces it then has.
fn next_round(site: &Site) -> (Instant, usize) {
    let pieces = || site.read("sorted.txt").lines().count();
    let wanted = (pieces() + 1).next_multiple_of(WORKERS);
    while pieces() < wanted {
        sleep(Duration::from_micros(100));
    }
    (Instant::now(), wanted)
}

/// The time in which the three workers together sort a piece.
fn measure((site, daemons): (Site, Vec<Daemon>)) -> Duration {
    wait_until("all are at work", || site.read("sorted.txt").lines().count() > 5 * WORKERS);
    let (began, before) = next_round(&site);
    sleep(TURN);
    let (ended, after) = next_round(&site);
    drop(daemons);
    (ended - began) / (after - before) as u32
}

pub(crate) fn run() {
    for millis in [50, 5] {
        let (ours, theirs): (Vec<_>, Vec<_>) =
            (0..TURNS).map(|_| (measure(with_rcode(millis)), measure(without_rcode(millis)))).unzip();
        let (ours, theirs) = (Times(ours), Times(theirs));
        heading(&format!("The mail sorter, at {millis} ms of work a piece: from one piece to the next"));
        theirs.print("unsupervised, on UDP sockets");
        ours.print("on three nodes, under watchdogs");
        let (what, loss) = ("percent of throughput lost", 100.0 * (1.0 - theirs.over(&ours)));
        // The target is for the example as it comes.
        if millis == 50 { verdict(what, loss, 1.0) } else { figure(what, format!("{loss:.3}")) }
    }
}

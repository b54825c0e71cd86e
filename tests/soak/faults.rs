//! The faults. A seed gives the same ones at the same times, but not the same scheduling by the kernel.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::{
    cluster::{self, Cluster, ELDERS, NODES, PROFILES, Strategy},
    harness::{Daemon, Signal, node_in, signal},
    processes::{self, Kind},
};

/// The longest pause between two faults. They last longer, so they overlap.
const GAP_MS: u64 = 1500;

#[derive(Debug, Clone, Copy)]
enum Fault {
    KillTask(u32),
    FreezeTask(u32),
    /// One of a node's keepers, or the process that they are forked from.
    KillKeeper(u32, usize),
    KillNode(u32),
    StopNode(u32),
    FreezeNode(u32),
    KillManager,
    FreezeManager,
    Switch(&'static str),
    Publish(&'static str, Strategy),
    KillBroker,
    StopBroker,
    FreezeBroker,
}

impl Fault {
    /// They are dealt from a deck of this many cards, so that a short run has every kind too.
    const CARDS: u32 = 24;

    fn on(card: u32, random: &mut Rng) -> Self {
        let task = random.choice(Vec::from_iter(cluster::tasks().map(|(task, ..)| task))).unwrap();
        let mortal = random.choice(Vec::from_iter(NODES.filter(|node| !ELDERS.contains(node)))).unwrap();
        let (node, profile) = (random.u32(NODES), random.choice(PROFILES).unwrap());
        let (versions, heartbeat_ms) = (random.choice([3, 5]).unwrap(), random.u32(1000..2000));
        match card {
            0..5 => Self::KillTask(task),
            5..8 => Self::FreezeTask(task),
            8 => Self::KillKeeper(mortal, random.usize(..3)),
            9..11 => Self::KillNode(mortal),
            11 => Self::StopNode(mortal),
            12..14 => Self::FreezeNode(node),
            14 => Self::KillManager,
            15 => Self::FreezeManager,
            16..19 => Self::Switch(profile),
            19..21 => Self::Publish(profile, Strategy { manager: node, versions, heartbeat_ms }),
            21 => Self::KillBroker,
            22 => Self::StopBroker,
            _ => Self::FreezeBroker,
        }
    }
}

/// What is dead or frozen for a while.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Victim {
    Run(u32),
    Node(u32),
    Broker,
}

pub(crate) struct Faults {
    random: Rng,
    deck: Vec<u32>,
    /// Until when.
    out: BTreeMap<Victim, Instant>,
    /// Nodes that are stopping their tasks.
    leaving: BTreeMap<u32, Daemon>,
    /// Those that were carried out, by kind.
    pub(crate) counts: BTreeMap<String, u32>,
    /// Those of the last round, with their times of day, to read the logs by.
    pub(crate) latest: Vec<String>,
}

impl Faults {
    pub(crate) fn new(random: Rng) -> Self {
        Self {
            random,
            deck: Vec::new(),
            out: BTreeMap::new(),
            leaving: BTreeMap::new(),
            counts: BTreeMap::new(),
            latest: Vec::new(),
        }
    }

    /// Inflicts faults for so long, and then brings back all that is dead or frozen, but for tasks that were killed.
    pub(crate) fn round(&mut self, cluster: &mut Cluster, length: Duration, spares_broker: bool) {
        let (began, mut due) = (Instant::now(), Duration::ZERO);
        self.latest.clear();
        while due < length {
            // From 30 ms to 8 s, and so on both sides of every time-out.
            let lasts = Duration::from_secs_f64(0.03 * 2f64.powf(8.0 * self.random.f64()));
            let fault = if due.is_zero() && !spares_broker { Fault::KillBroker } else { self.deal() };
            let is_spared = spares_broker && matches!(fault, Fault::KillBroker | Fault::StopBroker);
            let now = humantime::format_rfc3339_millis(std::time::SystemTime::now());
            if !is_spared && self.inflict(cluster, fault, lasts).is_some() {
                let name = format!("{fault:?}");
                self.latest.push(format!("{now} {name}, {lasts:.2?}"));
                *self.counts.entry(name.split('(').next().unwrap().to_owned()).or_default() += 1;
            }
            due += Duration::from_millis(self.random.u64(1..GAP_MS));
            while began.elapsed() < due {
                std::thread::sleep(Duration::from_millis(10));
                self.mend(cluster, |until| until <= Instant::now());
            }
        }
        self.mend(cluster, |_| true);
    }

    fn deal(&mut self) -> Fault {
        if self.deck.is_empty() {
            self.deck.extend(0..Fault::CARDS);
            self.random.shuffle(&mut self.deck);
        }
        Fault::on(self.deck.pop().unwrap(), &mut self.random)
    }

    /// Gives nothing if its target is out already, or is to be spared.
    fn inflict(&mut self, cluster: &mut Cluster, fault: Fault, lasts: Duration) -> Option<()> {
        let site = &mut cluster.site;
        let run = |task| processes::of(site).into_iter().find(|it| it.kind == Kind::Task(task) && it.pid == it.session);
        let out = Vec::from_iter(self.out.keys().copied());
        let mut take = |victim| (!out.contains(&victim)).then(|| self.out.insert(victim, Instant::now() + lasts));
        match fault {
            Fault::KillTask(task) => signal(run(task)?.pid, Signal::KILL),
            Fault::FreezeTask(task) => {
                let pid = run(task)?.pid;
                take(Victim::Run(pid))?;
                signal(pid, Signal::STOP);
            }
            Fault::KillKeeper(node, which) => {
                signal(
                    *processes::keepers(&processes::of(site), site.nodes.get(&node)?.pid()).get(which)?,
                    Signal::KILL,
                );
            }
            Fault::KillNode(node) => take(Victim::Node(node)).map(|_| drop(site.nodes.remove(&node)))?,
            Fault::StopNode(node) => {
                // One that has only just been started has no handler for the signal yet.
                (!out.contains(&Victim::Node(node)) && !site.status(Some(node)).is_null()).then_some(())?;
                take(Victim::Node(node))?;
                self.leaving.entry(node).or_insert(site.nodes.remove(&node)?).signal(Signal::TERM);
            }
            Fault::FreezeNode(node) => take(Victim::Node(node)).map(|_| site.nodes[&node].signal(Signal::STOP))?,
            Fault::KillManager | Fault::FreezeManager => {
                let status = site.status(Some(NODES.into_iter().find(|node| !out.contains(&Victim::Node(*node)))?));
                let manager = NODES.into_iter().find(|node| node_in(&status, *node)["role"] == "manager")?;
                let fault = match fault {
                    Fault::KillManager if ELDERS.contains(&manager) => return None,
                    Fault::KillManager => Fault::KillNode(manager),
                    _ => Fault::FreezeNode(manager),
                };
                self.inflict(cluster, fault, lasts)?;
            }
            Fault::Switch(_) | Fault::Publish(..) if out.contains(&Victim::Broker) => return None,
            Fault::Switch(profile) => cluster.switch(profile),
            Fault::Publish(profile, strategy) => cluster.publish(profile, &strategy.script()),
            Fault::KillBroker => take(Victim::Broker).map(|_| site.broker = None)?,
            Fault::StopBroker => {
                take(Victim::Broker).map(|_| assert_eq!(site.broker.take().unwrap().stop(), Some(0)))?
            }
            Fault::FreezeBroker => take(Victim::Broker).and(site.broker.as_ref())?.signal(Signal::STOP),
        }
        Some(())
    }

    fn mend(&mut self, cluster: &mut Cluster, is_due: impl Fn(Instant) -> bool) {
        for (victim, _) in self.out.extract_if(.., |_, until| is_due(*until)) {
            match victim {
                // Recovery may have ended it, and a stranger have its number.
                Victim::Run(pid) if !cluster.site.processes().contains(&pid) => {}
                Victim::Run(pid) => signal(pid, Signal::CONT),
                Victim::Node(node) => {
                    if let Some(mut leaving) = self.leaving.remove(&node) {
                        assert_eq!(leaving.wait(), Some(0), "node {node} did not stop cleanly");
                    }
                    match cluster.site.nodes.get(&node) {
                        Some(frozen) => frozen.signal(Signal::CONT),
                        None => cluster.site.start_node(node),
                    }
                }
                Victim::Broker => match &cluster.site.broker {
                    Some(frozen) => frozen.signal(Signal::CONT),
                    None => cluster.start_broker(),
                },
            }
        }
    }
}

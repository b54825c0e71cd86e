//! An acting manager's work: watching the nodes, driving recovery and swaps, and saying what is safe to carry out.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rcode_ariel::NodeId;

use super::{
    chores,
    followers::Followers,
    ledger::{Epoch, Presence},
    message::{Body, Lead, Report},
    recovery::{Cause, Loss, Recovery},
    station::Station,
    succession::Vacancy,
    swap,
    timer::Timer,
};
use crate::{task::Incarnation, tom::Time};

/// How long a node that came back serves as an assistant at least, so that one that keeps failing never manages.
pub(super) const PROBATION: Duration = Duration::from_secs(5);

pub(super) struct Reign {
    recovery: Recovery,
    applets: swap::Reports,
    committed: u64,
    /// In majority mode: nodes that may still run tasks on an earlier manager's word.
    unsettled: BTreeSet<NodeId>,
    /// In majority mode: since when it has held its lease without a break; none while it does not hold it.
    leased_since: Option<Time>,
    /// The revision at which the ledger took this node on.
    admitted: u64,
}

impl Reign {
    pub(super) fn begin(station: &mut Station, followers: &Followers, epoch: Epoch, vacancy: Vacancy) -> Self {
        let founding = !station.ledger.exists();
        station.ledger.enter(epoch);
        if founding {
            swap::impose_own(station);
        }
        station.review_tasks();
        station.once(Timer::Join, station.layout.join_timeout);
        let unsettled = station.layout.nodes.iter().copied().filter(|_| station.layout.quorum() > 1).collect();
        let mut reign = Self {
            recovery: Recovery::resume(station),
            applets: swap::Reports::new(),
            committed: 0,
            unsettled,
            leased_since: Some(station.now),
            admitted: 0,
        };
        let me = station.me;
        for node in station.ledger.nodes().keys().copied().filter(|node| *node != me).collect::<Vec<_>>() {
            let follows = followers.0.contains_key(&node);
            if !follows && vacancy == Vacancy::Departed(node) {
                reign.bury(station, node, Loss::ShutDown);
            } else if !follows && (vacancy == Vacancy::Lost(node) || station.layout.lease.is_some()) {
                reign.give_up_on(station, node, station.now);
            } else if follows || station.ledger.is_up(node) {
                station.once(Timer::TaiaRecv(node), station.timeouts.taia_recv);
                if station.contacts.refuses(node) {
                    suspect(station, node);
                }
            }
        }
        reign
    }

    /// Goes on under a higher epoch.
    pub(super) fn enter(&mut self, station: &mut Station, epoch: Epoch) {
        station.ledger.enter(epoch);
        self.committed = 0;
    }

    pub(super) fn reload(&mut self, station: &mut Station) {
        self.recovery.follow_layout(station);
    }

    /// Whether no other manager can have a majority now. Without majority mode, nothing is promised or needed.
    pub(super) fn holds_lease(station: &Station, followers: &Followers) -> bool {
        // A tenth is left for clocks that run at different speeds.
        followers.backing(station.now, station.layout.promise() * 9 / 10) >= station.layout.quorum()
    }

    /// What an MIA to `to` says.
    pub(super) fn lead(&self, station: &Station, followers: &mut Followers, to: NodeId) -> Lead {
        let leased = station.layout.lease.is_some() && Self::holds_lease(station, followers);
        let Some(follower) = followers.0.get_mut(&to) else { return Lead::Inviting };
        // All that was ordered in its absence must reach it before it may run anything.
        let in_line = station.ledger.admits(to, follower.stamp.incarnation) && follower.admitted <= self.committed;
        follower.told = (self.committed, self.unsettled.is_empty());
        Lead::Leading {
            delta: Box::new(follower.next_delta(&station.ledger)),
            committed: self.committed,
            lease: (leased && in_line).then_some(follower.stamp.time),
            settled: self.unsettled.is_empty(),
        }
    }

    /// A follower's TAIA.
    pub(super) fn hear(
        &mut self,
        station: &mut Station,
        followers: &mut Followers,
        node: NodeId,
        incarnation: Incarnation,
        report: Report,
    ) {
        station.tom.delete(Timer::Teif(node));
        station.tom.delete(Timer::Fenced(node));
        station.once(Timer::TaiaRecv(node), station.timeouts.taia_recv);
        if let Some((admitted, follower)) =
            self.absorb(station, node, incarnation, report).zip(followers.0.get_mut(&node))
        {
            follower.admitted = admitted;
        }
    }

    /// Puts a node's report in the ledger. If that takes the node on, returns the revision at which it did.
    fn absorb(&mut self, station: &mut Station, node: NodeId, incarnation: Incarnation, report: Report) -> Option<u64> {
        let joins = !station.ledger.admits(node, incarnation);
        let before = station.ledger.nodes().get(&node).and_then(|entry| entry.incarnation);
        let is_down = station.ledger.nodes().get(&node).is_some_and(|entry| entry.presence == Presence::Down);
        let returns = joins && (is_down || before.is_some());
        if joins {
            self.applets.remove(&node);
            self.recovery.node_up(station, node, incarnation, &report.roster?);
            if node != station.me {
                station.tell(match before {
                    None => format!("node {} has joined", node.0),
                    Some(before) if before != incarnation => format!("node {} has rejoined after a restart", node.0),
                    Some(_) => format!(
                        "node {} is in reach again: the partition has healed, and it follows this database",
                        node.0
                    ),
                });
            }
        } else if let Some(roster) = &report.roster {
            self.recovery.take_roster(station, node, roster);
        }
        for (task, observation) in report.observations {
            self.recovery.observe(station, node, task, observation, joins);
        }
        let mut failures = BTreeMap::from_iter(report.failures);
        for chore in report.done {
            self.recovery.chronicle.chore_ended(chore, failures.remove(&chore));
            chores::finish(station, chore);
        }
        if returns {
            station.once(Timer::Probation(node), PROBATION);
            let injected = before.is_some_and(|before| station.doomed.get(&node) == Some(&before));
            self.recovery.wake(station, format!("the return of {node}"), Cause::Return { injected });
        }
        if station.ledger.nodes()[&node].holds != report.applets.holds {
            station.ledger.node_mut(node).holds.clone_from(&report.applets.holds);
        }
        self.applets.insert(node, report.applets);
        if report.aligned && !joins {
            self.unsettled.remove(&node);
        }
        joins.then(|| station.ledger.version().revision)
    }

    pub(super) fn distress(
        &mut self,
        station: &mut Station,
        followers: &mut Followers,
        node: NodeId,
        body: Option<Body>,
    ) {
        match body {
            _ if !station.ledger.is_up(node) => {}
            Some(Body::Bye) => {
                followers.0.remove(&node);
                self.bury(station, node, Loss::ShutDown);
            }
            Some(_) => {
                station.warn(format!("the backbone of node {} hung and is being revived; its tasks run on", node.0));
                if !station.tom.is_pending(Timer::Fenced(node)) {
                    station.tom.delete(Timer::Teif(node));
                    station.once(Timer::TaiaRecv(node), station.timeouts.taia_recv + station.layout.promise());
                }
            }
            None => suspect(station, node),
        }
    }

    pub(super) fn timer(&mut self, station: &mut Station, followers: &mut Followers, timer: Timer) {
        match timer {
            Timer::TaiaRecv(node) => station.once(Timer::Teif(node), station.timeouts.teif),
            Timer::Teif(node) => {
                let heard = followers.0.remove(&node).map_or(station.now, |follower| follower.heard);
                self.give_up_on(station, node, heard);
            }
            // It is set again once the lease is back.
            Timer::Fenced(_) if self.leased_since.is_none() || !Self::holds_lease(station, followers) => {
                self.leased_since = None
            }
            Timer::Fenced(node) if station.ledger.is_up(node) => {
                self.bury(station, node, Loss::Silence("it is silent, and its lease has run out"))
            }
            Timer::Fenced(node) => drop(self.unsettled.remove(&node)),
            Timer::Join => {
                let absent = station.ledger.nodes().iter().filter(|(_, entry)| entry.presence == Presence::Absent);
                for node in
                    absent.map(|(node, _)| *node).filter(|node| !followers.0.contains_key(node)).collect::<Vec<_>>()
                {
                    self.recovery.node_down(station, node, Loss::Silence("it did not join within `join_timeout`"));
                }
            }
            Timer::Rebooting(node) if station.ledger.nodes()[&node].rebooting => {
                station.ledger.node_mut(node).rebooting = false;
                station.warn(format!("node {} was told to reboot, and has not done so within `join_timeout`", node.0));
            }
            Timer::Pause => self.recovery.run(station, "the end of a pause", true),
            Timer::Outcomes => self.recovery.outcomes.review(station),
            Timer::Stranded => swap::give_up(station, &self.applets),
            _ => {}
        }
    }

    /// A node is silent. In majority mode its tasks may run on for a lease after it was last `heard`.
    fn give_up_on(&mut self, station: &mut Station, node: NodeId, heard: Time) {
        let heard = heard.max(self.leased_since.unwrap_or(station.now));
        match station.layout.lease {
            // A quarter more is for the kill to take effect, and for clocks that run at different speeds.
            Some(lease) => station.once(Timer::Fenced(node), (heard + lease * 5 / 4) - station.now),
            None if station.ledger.is_up(node) => self.bury(station, node, Loss::Silence("it is silent")),
            None => {}
        }
    }

    /// While its own lease has lapsed, another manager may grant leases that this one never hears of: a node that
    /// restarts forgets having followed it. So when the lease is back, all is as after an election.
    fn check_lease(&mut self, station: &mut Station, followers: &Followers) {
        let holds = Self::holds_lease(station, followers);
        if holds && self.leased_since.is_some() {
            return;
        }
        self.leased_since = holds.then_some(station.now);
        self.unsettled.clone_from(&station.layout.nodes);
        for node in station.contacts.peers().into_iter().filter(|node| holds && !followers.0.contains_key(node)) {
            self.give_up_on(station, node, station.now);
        }
    }

    /// A node's tasks are known, or taken, to be dead.
    fn bury(&mut self, station: &mut Station, node: NodeId, loss: Loss) {
        station
            .tom
            .delete_all(|timer| [Timer::TaiaRecv(node), Timer::Teif(node), Timer::Fenced(node)].contains(&timer));
        self.unsettled.remove(&node);
        self.applets.remove(&node);
        self.recovery.node_down(station, node, loss);
    }

    /// Does all that has become possible. Returns the followers that should hear of it now.
    pub(super) fn advance(&mut self, station: &mut Station, followers: &mut Followers) -> Vec<NodeId> {
        self.check_lease(station, followers);
        // The manager is also a member, and what it does as one can give it more to do as manager.
        loop {
            let before = (station.ledger.version(), station.holdings.report());
            station.repeat_observations();
            let report = station.report(self.unsettled.contains(&station.me));
            self.admitted = self.absorb(station, station.me, station.incarnation, report).unwrap_or(self.admitted);
            swap::advance(station, &self.applets);
            station.follow_applets();
            self.recovery.advance(station);
            if before == (station.ledger.version(), station.holdings.report()) {
                break;
            }
        }
        if station.retime() {
            let (now, timeouts) = (station.now, station.timeouts);
            station.tom.set_deadline(Timer::MiaSend, now, timeouts.mia_send);
            followers
                .0
                .keys()
                .for_each(|node| station.tom.set_deadline(Timer::TaiaRecv(*node), now, timeouts.taia_recv));
        }
        station.mirror();
        let copies =
            if station.layout.lease.is_some() { station.layout.quorum() } else { 1 + followers.0.len().min(1) };
        self.committed = self.committed.max(followers.replicated(&station.ledger, copies));
        let leased = Self::holds_lease(station, followers) && self.admitted <= self.committed;
        let settled = self.unsettled.is_empty();
        station.grant(leased.then_some(station.now), settled);
        station.deliver(self.committed);
        self.recovery.record(station);
        let needs_commit = station.layout.quorum() > 2;
        let behind = followers.0.iter().filter(|(_, follower)| {
            follower.lacks(&station.ledger)
                || follower.told.1 != settled
                || (needs_commit && follower.told.0 != self.committed)
        });
        behind.map(|(node, _)| *node).collect()
    }
}

/// Skips the wait for a TAIA from a node whose port refuses connections.
fn suspect(station: &mut Station, node: NodeId) {
    if station.tom.is_pending(Timer::TaiaRecv(node)) {
        station.tom.delete(Timer::TaiaRecv(node));
        station.once(Timer::Teif(node), station.benefit_of_doubt());
    }
}

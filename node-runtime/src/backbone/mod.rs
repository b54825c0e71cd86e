//! The backbone, as a state machine: messages and the time go in; messages, orders and notes come out.
//! `docs/backbone.md` describes the protocol.
//!
//! - `station` is what every role has, with `contacts` (who hears whom), `ledger` and `holdings` (its applets).
//! - `election`, `assistant` and `manager` are the roles, linked by `succession`. An acting manager has a `reign`, with
//!   `followers`, `recovery` (the database and RINT), `plans` with their `chores`, and `swap`.
//! - `message` and `timer` list all that it sends and waits for.

mod assistant;
mod chores;
mod contacts;
mod election;
mod followers;
mod holdings;
pub(crate) mod ledger;
mod manager;
pub(crate) mod message;
mod plans;
mod recovery;
mod reign;
mod station;
mod succession;
mod swap;
mod timer;

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use rcode_ariel::{NodeId, TaskId};
use rcode_proto::Digest;
pub(crate) use station::timeouts_of;

use self::{
    assistant::Assistant,
    contacts::Heard,
    election::Election,
    ledger::{Delta, Ledger},
    manager::Manager,
    message::{Body, Envelope},
    station::Station,
    succession::{Change, Vacancy},
    timer::Timer,
};
use crate::{
    applet::{AppletId, Refusal, Terms, Verified},
    deed::Deed,
    site::Site,
    standing::Standing,
    tallies::Counts,
    task::{Incarnation, Observation, Order, OrderId, Roster},
    tom::Time,
    trace::News,
};

/// All that a backbone starts from, at the node's start or in place of one that hung.
pub(crate) struct Seed {
    pub(crate) me: NodeId,
    pub(crate) incarnation: Incarnation,
    pub(crate) terms: Arc<Terms>,
    pub(crate) ledger: Ledger,
    pub(crate) standing: Standing,
    pub(crate) roster: Roster,
    /// One for each task of the node, and for each watchdog that has had something to say.
    pub(crate) observations: Vec<(TaskId, Observation)>,
    /// What [`Input::Doomed`] has said.
    pub(crate) doomed: BTreeMap<NodeId, Incarnation>,
    /// The last process of each peer that has said that it is leaving.
    pub(crate) departed: BTreeMap<NodeId, Incarnation>,
}

#[derive(Debug)]
pub(crate) enum Input {
    Message(Envelope),
    /// The node's port refuses connections: a hint that it is dead.
    Refused(NodeId),
    /// A running peer's cluster file lacks this node.
    NotListed,
    Observed(TaskId, Observation),
    /// The tasks that the node hosts have changed.
    Roster(Roster),
    /// The cluster file has changed.
    Reload(Arc<Terms>),
    /// An [`Output::Chore`] is done.
    Done(OrderId),
    /// Why one has come to nothing. It is done all the same.
    Failed(OrderId, String),
    /// An injection is about to end this process of that node.
    Doomed(NodeId, Incarnation),
    /// The host has forgotten its orders.
    Reorder,
    /// The broker of this site has assigned this applet. An [`Output::Answer`] follows, unless another is assigned first.
    Assigned(Arc<Verified>, Site),
    /// The outcome of an [`Output::Examine`].
    Examined(Digest, Result<Arc<Verified>, Refusal>),
    /// The tasks are stopped, and the node is exiting.
    Leave,
}

#[derive(Debug)]
pub(crate) enum Output {
    /// Hand the message to this neighbour.
    Send(NodeId, Envelope),
    Orders(Vec<(TaskId, Order)>),
    /// Do this, unless it is done or under way.
    Chore(OrderId, Deed),
    /// In majority mode: until when tasks may run, and whether any may be started.
    Lease {
        until: Time,
        may_launch: bool,
    },
    /// Keeps a copy of the ledger outside the backbone, for status and for a revival.
    Mirror(Box<Delta>),
    Role(RoleName),
    /// For the guard.
    Alive,
    /// Verify and store this file from a peer.
    Examine(Digest, Bytes),
    /// Save this: its applet, or none, is in force.
    Activate(Box<Standing>),
    Answer(Digest, Result<(), Refusal>),
    /// For the broker: this has happened under that applet, or under none.
    Count(Option<AppletId>, Counts),
    History(News),
    Note {
        text: String,
        warning: bool,
    },
    /// The others have been told; nothing follows.
    Left,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RoleName {
    Electing,
    Assistant,
    Manager,
}

enum Role {
    Election(Election),
    Assistant(Box<Assistant>),
    Manager(Box<Manager>),
    Left,
}

impl Role {
    fn after(change: Change, station: &mut Station) -> Self {
        match change {
            Change::Seek(vacancy) => Self::Election(Election::begin(station, vacancy)),
            Change::Follow(manager, stamp, mia) => {
                Self::Assistant(Assistant::begin(station, manager, stamp, mia).into())
            }
            Change::Lead { highest, voters, vacancy } => {
                Self::Manager(Manager::begin(station, highest, voters, vacancy).into())
            }
        }
    }
}

pub(crate) struct Backbone {
    station: Station,
    role: Role,
    announced: Option<RoleName>,
    /// When it should have run again at the latest.
    due: Time,
}

impl Backbone {
    pub(crate) fn new(seed: Seed, now: Time) -> Self {
        let mut station = Station::new(seed, now);
        Self { role: Role::Election(Election::begin(&mut station, Vacancy::Open)), station, announced: None, due: now }
    }

    /// When [`Self::advance`] is next due.
    pub(crate) fn due(&self) -> Time {
        self.due
    }

    /// Takes one input. Several may come before the next [`Self::advance`].
    pub(crate) fn handle(&mut self, now: Time, input: Input) {
        self.wake(now);
        let station = &mut self.station;
        if let (Input::Observed(..) | Input::Done(_) | Input::Roster(_), Role::Assistant(assistant)) =
            (&input, &mut self.role)
        {
            assistant.has_news = true;
        }
        match (input, &mut self.role) {
            (_, Role::Left) => {}
            (Input::Message(envelope), _) => self.receive(envelope),
            (Input::Refused(node), role) => {
                station.contacts.note_refusal(node);
                match role {
                    Role::Assistant(assistant) if assistant.manager == node => {
                        assistant.suspect(station, station.benefit_of_doubt())
                    }
                    Role::Manager(manager) => manager.distress(station, node, None),
                    _ => {}
                }
            }
            (Input::Observed(task, observation), _) => station.observe(task, observation),
            (Input::Done(chore), _) => drop(station.chores.insert(chore, true)),
            (Input::Roster(roster), _) => station.take_roster(roster),
            (Input::Reload(terms), role) => {
                station.reload(terms);
                if let Role::Manager(manager) = role {
                    manager.reload(station);
                }
            }
            (Input::Failed(chore, why), _) => drop(station.failures.insert(chore, why)),
            (Input::Doomed(node, incarnation), _) => drop(station.doomed.insert(node, incarnation)),
            (Input::NotListed, _) => Election::hold_back(station),
            (Input::Reorder, _) => station.review_tasks(),
            (Input::Assigned(applet, site), _) => station.assigned(applet, &site),
            (Input::Examined(digest, outcome), _) => station.examined(digest, outcome),
            (Input::Leave, _) => {
                station.contacts.peers().into_iter().for_each(|peer| station.send(peer, Body::Bye));
                station.tom.delete_all(|timer| timer != Timer::AliveClear);
                station.outputs.push(Output::Left);
                self.role = Role::Left;
            }
        }
    }

    /// Serves the time-outs that are due, does all that has become possible, and returns what came of it.
    pub(crate) fn advance(&mut self, now: Time) -> Vec<Output> {
        self.wake(now);
        let station = &mut self.station;
        while let Some(timer) = station.tom.pop_due(now) {
            station.holdings_timer(timer);
            station.outputs.extend((timer == Timer::AliveClear).then_some(Output::Alive));
            let next = match &mut self.role {
                Role::Election(election) => (election.timer(station, timer), None).1,
                Role::Assistant(assistant) => assistant.timer(station, timer),
                Role::Manager(manager) => manager.timer(station, timer),
                Role::Left => None,
            };
            next.into_iter().for_each(|change| self.role = Role::after(change, station));
        }
        let name = loop {
            let (next, name) = match &mut self.role {
                Role::Election(election) => (election.advance(station), RoleName::Electing),
                Role::Assistant(assistant) => ((assistant.advance(station), None).1, RoleName::Assistant),
                Role::Manager(manager) => {
                    (manager.advance(station), if manager.is_acting() { RoleName::Manager } else { RoleName::Electing })
                }
                Role::Left => (None, RoleName::Electing),
            };
            match next {
                Some(change) => self.role = Role::after(change, station),
                None => break name,
            }
        };
        station.outputs.extend((self.announced.replace(name) != Some(name)).then_some(Output::Role(name)));
        self.due = station.tom.next_deadline().unwrap_or(now);
        std::mem::take(&mut station.outputs)
    }

    /// A node that was itself paused or starved could not listen, and does not blame its peers for that time.
    fn wake(&mut self, now: Time) {
        let lateness = now - self.due;
        if lateness > self.station.timeouts.beat() / 4 {
            self.station.tom.postpone(lateness, Timer::waits_for_peer);
            self.due = now;
        }
        self.station.now = now;
    }

    /// Begins anew the wait for the next beat of `node`, if there is one under way.
    fn wait_for_busy(&mut self, node: NodeId) {
        let station = &mut self.station;
        let (timer, wait) = match &self.role {
            Role::Assistant(assistant) if assistant.manager == node => (Timer::MiaRecv, station.timeouts.mia_recv),
            Role::Manager(_) => (Timer::TaiaRecv(node), station.timeouts.taia_recv),
            _ => return,
        };
        if station.tom.is_pending(timer) || station.tom.is_pending(Timer::Teif(node)) {
            station.tom.delete(Timer::Teif(node));
            station.once(timer, wait);
        }
    }

    fn receive(&mut self, envelope: Envelope) {
        let station = &mut self.station;
        if envelope.to != station.me {
            if envelope.via.is_none() && station.layout.nodes.contains(&envelope.to) {
                station.outputs.push(Output::Send(envelope.to, Envelope { via: Some(station.me), ..envelope }));
            }
            return;
        }
        // Its stamp is not kept, since what the backbone is working on has an earlier one.
        if matches!(envelope.body, Body::Busy) {
            if station.contacts.knows(envelope.from, envelope.stamp.incarnation) {
                self.wait_for_busy(envelope.from);
            }
            return;
        }
        let heard = station.contacts.receive(&envelope, station.now, &station.timeouts);
        let Envelope { from, stamp, body, .. } = envelope;
        match (heard, &body) {
            (Heard::Stale, _) | (_, Body::Hello { asks: false } | Body::Teif | Body::Bye) => {}
            (_, Body::Hello { asks: true }) => station.greet(from, stamp, false),
            (Heard::Stranger | Heard::OneWay, _)
                if station.contacts.may_greet(from, station.now, &station.timeouts) =>
            {
                station.greet(from, stamp, true);
            }
            _ => {}
        }
        if matches!(heard, Heard::Stale | Heard::Stranger) {
            return;
        }
        // A manager that says anything else than that it is one has given up, and frees its assistants of their promise.
        if matches!(body, Body::Seek(_) | Body::Taia(_) | Body::Teif | Body::Bye) {
            if station.promised == Some(from) {
                station.tom.delete(Timer::Promise);
            }
            if matches!(&self.role, Role::Assistant(assistant) if assistant.manager == from) {
                if matches!(body, Body::Teif) {
                    station.warn(format!(
                        "the backbone of the manager, node {}, hung and is being revived; its tasks run on",
                        from.0
                    ));
                }
                let vacancy = if matches!(body, Body::Bye) { Vacancy::Departed(from) } else { Vacancy::Open };
                self.role = Role::Election(Election::begin(station, vacancy));
            }
        }
        let mut next = None;
        match (body, &mut self.role) {
            (Body::Want { digest, offset }, _) => station.serve_chunk(from, digest, offset),
            (Body::Chunk(chunk), _) => station.take_chunk(from, *chunk),
            (body @ (Body::Teif | Body::Bye), Role::Manager(manager)) => manager.distress(station, from, Some(body)),
            (Body::Bye, Role::Election(election)) => election.bye(from),
            _ if heard != Heard::Mutual => {}
            (Body::Hello { .. }, Role::Election(election)) => election.beacon(station, from),
            (Body::Hello { .. }, Role::Manager(manager)) => manager.beacon(station, from),
            (Body::Hello { .. }, Role::Assistant(assistant)) => assistant.has_news |= assistant.manager == from,
            (Body::Seek(seek), Role::Election(election)) => election.seek(station, from, seek),
            (Body::Seek(seek), Role::Manager(manager)) => next = manager.seek(station, from, seek),
            (Body::Mia(mia), Role::Election(election)) => next = election.mia(station, from, stamp, *mia),
            (Body::Mia(mia), Role::Manager(manager)) => next = manager.mia(station, from, stamp, *mia),
            (Body::Mia(mia), Role::Assistant(assistant)) if assistant.manager == from => {
                assistant.mia(station, stamp, *mia)
            }
            (Body::Taia(taia), Role::Manager(manager)) => manager.taia(station, from, stamp, *taia),
            _ => {}
        }
        next.into_iter().for_each(|change| self.role = Role::after(change, station));
    }
}

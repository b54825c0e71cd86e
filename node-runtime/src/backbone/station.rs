//! What a backbone has in every role: its copy of the ledger, its contacts, its applets, and its own tasks' news.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rcode_ariel::{NodeId, TaskId, Timeouts};

use super::{
    Output, Seed,
    contacts::Contacts,
    holdings::Holdings,
    ledger::{Delta, Epoch, Kind, Ledger, Version},
    message::{Body, Envelope, Rank, Report, Stamp},
    timer::Timer,
};
use crate::{
    applet::Verified,
    layout::Layout,
    standing::Standing,
    task::{Goal, Incarnation, Observation, Order, OrderId, Roster},
    tom::{Time, Tom},
};

pub(super) struct Station {
    pub(super) me: NodeId,
    pub(super) incarnation: Incarnation,
    pub(super) layout: Arc<Layout>,
    pub(super) now: Time,
    pub(super) tom: Tom<Timer>,
    pub(super) timeouts: Timeouts,
    pub(super) contacts: Contacts,
    pub(super) ledger: Ledger,
    pub(super) holdings: Holdings,
    /// The highest epoch that it has followed or led. Orders from a lower one are refused.
    pub(super) accepted: Epoch,
    /// The manager to which [`Timer::Promise`] binds it; none if it has forgotten whom it may have promised.
    pub(super) promised: Option<NodeId>,
    pub(super) outputs: Vec<Output>,
    /// Its own tasks, under a number that changes with them; and whether the ledger may lack one of them here.
    roster: (u64, Roster),
    may_have_claims: bool,
    observations: BTreeMap<TaskId, Observation>,
    /// Own tasks whose observation the ledger may lack.
    unreported: BTreeSet<TaskId>,
    /// Those of them whose observation has not been in a report yet.
    unsent: BTreeSet<TaskId>,
    /// Own tasks whose order the host may lack.
    undelivered: BTreeSet<TaskId>,
    /// The chores that it has handed on, and whether each is done.
    pub(super) chores: BTreeMap<OrderId, bool>,
    pub(super) failures: BTreeMap<OrderId, String>,
    /// The last process of each node that has said that an injection is about to end it.
    pub(super) doomed: BTreeMap<NodeId, Incarnation>,
    /// How far the copy of the ledger outside the backbone has been brought.
    mirrored: Version,
    lease: Option<(Time, bool)>,
}

/// The time-outs in force: the cluster's, or before there is a ledger those of the node's saved applet.
pub(crate) fn timeouts_of(ledger: &Ledger, standing: &Standing) -> Timeouts {
    let saved = standing.applet.as_ref().filter(|_| !ledger.exists()).map(|applet| applet.program.timeouts());
    ledger.head().applet.as_ref().map(|applet| applet.timeouts).or(saved).unwrap_or_default()
}

/// A roster is in the order of its tasks.
fn has(roster: &Roster, task: TaskId) -> bool {
    roster.binary_search_by_key(&task, |(task, _)| *task).is_ok()
}

impl Station {
    pub(super) fn new(seed: Seed, now: Time) -> Self {
        let Seed { me, incarnation, terms, ledger, standing, roster, observations, doomed, departed } = seed;
        let layout = Arc::clone(&terms.layout);
        let mut station = Self {
            me,
            incarnation,
            now,
            tom: Tom::default(),
            timeouts: timeouts_of(&ledger, &standing),
            contacts: Contacts::new(me, incarnation, &layout.nodes, &departed),
            holdings: Holdings::new(terms, standing),
            accepted: ledger.version().epoch,
            promised: None,
            outputs: Vec::new(),
            // The clock keeps the numbers apart through a revival.
            roster: (now.0, roster),
            may_have_claims: true,
            observations: observations.into_iter().collect(),
            unreported: BTreeSet::new(),
            unsent: BTreeSet::new(),
            undelivered: BTreeSet::new(),
            chores: BTreeMap::new(),
            failures: BTreeMap::new(),
            doomed,
            mirrored: ledger.version(),
            lease: None,
            ledger,
            layout,
        };
        station.tom.cyclic(Timer::AliveClear, now, station.timeouts.alive_clear);
        if station.layout.quorum() > 1 {
            station.once(Timer::Promise, station.layout.promise());
        }
        station
    }

    pub(super) fn once(&mut self, timer: Timer, after: Duration) {
        self.tom.once(timer, self.now, after);
    }

    /// The wait for a node whose port refuses connections. Others may still reach it, and pass its next beat on.
    pub(super) fn benefit_of_doubt(&self) -> Duration {
        self.timeouts.teif.max(self.timeouts.beat() * 5 / 3)
    }

    pub(super) fn tell(&mut self, text: String) {
        self.outputs.push(Output::Note { text, warning: false });
    }

    pub(super) fn warn(&mut self, text: String) {
        self.outputs.push(Output::Note { text, warning: true });
    }

    pub(super) fn send(&mut self, to: NodeId, body: Body) {
        let (envelope, ways) = self.contacts.wrap(to, body, self.now, &self.timeouts);
        self.hand_over(envelope, ways);
    }

    /// Answers a message whose sender has not shown that it hears us, echoing that very message.
    pub(super) fn greet(&mut self, to: NodeId, echo: Stamp, asks: bool) {
        let (envelope, ways) = self.contacts.wrap(to, Body::Hello { asks }, self.now, &self.timeouts);
        self.hand_over(Envelope { echo: Some(echo), ..envelope }, ways);
    }

    fn hand_over(&mut self, envelope: Envelope, ways: Vec<NodeId>) {
        let copies = std::iter::repeat_n(envelope, ways.len());
        self.outputs.extend(ways.into_iter().zip(copies).map(|(way, envelope)| Output::Send(way, envelope)));
    }

    /// Takes up the time-outs that the ledger gives. Returns whether they changed.
    pub(super) fn retime(&mut self) -> bool {
        let timeouts = timeouts_of(&self.ledger, self.holdings.standing());
        let changed = std::mem::replace(&mut self.timeouts, timeouts) != timeouts;
        if changed {
            self.tom.set_deadline(Timer::AliveClear, self.now, timeouts.alive_clear);
        }
        changed
    }

    /// The applet in force, if this node runs it.
    pub(super) fn applet(&self) -> Option<&Arc<Verified>> {
        let in_force = self.ledger.head().applet.as_ref()?;
        self.holdings.standing().applet.as_ref().filter(|applet| applet.id == in_force.id)
    }

    pub(super) fn rank(&self) -> Rank {
        let in_force = self.ledger.head().applet.as_ref();
        let standing = self.holdings.standing();
        let defined = match (in_force, &standing.applet) {
            (Some(in_force), _) => in_force.manager,
            (None, saved) => saved.as_ref().and_then(|applet| applet.program.manager()),
        };
        let ready = self.ledger.exists() && in_force.is_none_or(|in_force| standing.id() == Some(&in_force.id));
        Rank { ready, defined: defined == Some(self.me), id: self.me }
    }

    pub(super) fn observe(&mut self, task: TaskId, observation: Observation) {
        self.observations.insert(task, observation);
        self.unreported.insert(task);
        self.unsent.insert(task);
    }

    pub(super) fn take_roster(&mut self, roster: Roster) {
        let (number, before) = std::mem::replace(&mut self.roster, (0, roster));
        self.roster.0 = (number + 1).max(self.now.0);
        for (task, _) in before.iter().filter(|(task, _)| !has(&self.roster.1, *task)) {
            self.observations.remove(task);
            self.unreported.remove(task);
            self.unsent.remove(task);
            self.undelivered.remove(task);
        }
        self.review_tasks();
    }

    /// Has every own task reported and ordered anew, as when the ledger is another's.
    pub(super) fn review_tasks(&mut self) {
        self.may_have_claims = true;
        self.unreported.extend(self.observations.keys());
        self.repeat_observations();
        self.undelivered.extend(self.observations.keys());
    }

    /// Has the next report say again all that the ledger does not show yet.
    pub(super) fn repeat_observations(&mut self) {
        self.unsent.clone_from(&self.unreported);
    }

    /// Takes a delta that joins on to the copy.
    pub(super) fn apply(&mut self, delta: Delta) {
        self.mirrored = delta.version;
        self.note_changes(&delta);
        self.outputs.push(Output::Mirror(delta.clone().into()));
        self.ledger.apply(delta, self.now);
    }

    /// On the manager: passes its own changes on as [`Self::apply`] does another's.
    pub(super) fn mirror(&mut self) {
        let (version, mirrored) = (self.ledger.version(), self.mirrored);
        if version != mirrored {
            let delta = self.ledger.delta(Some(mirrored.revision).filter(|_| mirrored.epoch == version.epoch));
            self.mirrored = version;
            self.note_changes(&delta);
            self.outputs.push(Output::Mirror(delta.into()));
        }
    }

    fn note_changes(&mut self, delta: &Delta) {
        if delta.base.is_none() || delta.nodes.iter().any(|(node, _)| *node == self.me) {
            self.review_tasks();
        }
        self.undelivered
            .extend(delta.tasks.iter().map(|(task, _)| task).filter(|task| self.observations.contains_key(task)));
    }

    /// The order for an own task. One that the ledger has elsewhere, or not at all, is to be off.
    fn order(&self, task: TaskId) -> Order {
        self.ledger
            .tasks()
            .get(&task)
            .filter(|entry| entry.host == Some(self.me))
            .map(|entry| entry.order)
            .unwrap_or_default()
    }

    /// What the manager may not know. Whether the node is aligned is worked out only if it is `asked`.
    ///
    /// An observation is in one report, until it is [repeated](Self::repeat_observations). If each report had all that
    /// the manager has yet to take in, the traffic for many deaths at once would grow with their square.
    pub(super) fn report(&mut self, asked: bool) -> Report {
        let (ledger, observations, me) = (&self.ledger, &self.observations, self.me);
        let admitted = ledger.admits(me, self.incarnation);
        let mut due = std::mem::take(&mut self.unsent);
        if !admitted {
            due.clone_from(&self.unreported);
        }
        due.retain(|task| {
            let own = &observations[task];
            let news = |seen: &Observation| !seen.is_comparable(own) || seen.serial != own.serial;
            let entry = ledger.tasks().get(task).filter(|entry| entry.host == Some(me));
            let is_news = !admitted || entry.is_some_and(|entry| entry.seen.as_ref().is_none_or(news));
            if !is_news {
                self.unreported.remove(task);
            }
            is_news
        });
        self.chores.retain(|id, _| ledger.head().chores.iter().any(|chore| chore.id == *id));
        self.failures.retain(|id, _| self.chores.contains_key(id));
        let is_here = |task: &TaskId| {
            ledger.tasks().get(task).is_some_and(|entry| entry.host == Some(me) && entry.kind == Kind::Process)
        };
        self.may_have_claims = self.may_have_claims && !self.roster.1.iter().all(|(task, _)| is_here(task));
        let obeys = |(task, observation): (&TaskId, &Observation)| {
            let order = self.order(*task);
            order.goal != Goal::Off || observation.done == Some(order.id) || !has(&self.roster.1, *task)
        };
        Report {
            roster: (!self.is_enrolled() || self.may_have_claims).then(|| self.roster.clone()),
            observations: due.iter().map(|task| (*task, observations[task].clone())).collect(),
            done: self.chores.iter().filter(|(_, is_done)| **is_done).map(|(id, _)| *id).collect(),
            failures: self.failures.clone().into_iter().collect(),
            aligned: asked && admitted && observations.iter().all(obeys),
            rank: self.rank(),
            applets: self.holdings.report(),
        }
    }

    /// Whether the ledger has this process as up, and has taken its latest roster into account.
    fn is_enrolled(&self) -> bool {
        self.ledger.admits(self.me, self.incarnation) && self.ledger.nodes()[&self.me].roster == self.roster.0
    }

    /// In majority mode: lets the tasks run for a lease `from` then, and says whether any may be started.
    pub(super) fn grant(&mut self, from: Option<Time>, may_launch: bool) {
        let Some(length) = self.layout.lease else { return };
        let held = self.lease.map(|(until, _)| until).unwrap_or_default();
        // Renewals are frequent, and the host needs to hear only enough of them.
        let until = from.map(|from| from + length).filter(|until| *until - held > length / 50).unwrap_or(held);
        if self.lease.replace((until, may_launch)) != Some((until, may_launch)) {
            self.outputs.push(Output::Lease { until, may_launch });
        }
    }

    /// Hands on the orders and chores that are replicated up to revision `safe`.
    ///
    /// None before it is enrolled: until then the ledger may not hold what was decided in its absence, or that a task
    /// which it had given up is another node's now.
    pub(super) fn deliver(&mut self, safe: u64) {
        if self.is_enrolled() {
            let orders = self.undelivered.iter().map(|task| (*task, self.order(*task)));
            let orders: Vec<_> = orders.filter(|(_, order)| order.id.revision <= safe).collect();
            for (task, _) in &orders {
                self.undelivered.remove(task);
            }
            self.outputs.extend((!orders.is_empty()).then_some(Output::Orders(orders)));
            for chore in &self.ledger.head().chores {
                let own = chore.given.filter(|given| (given.node, given.incarnation) == (self.me, self.incarnation));
                if own.is_some_and(|given| given.revision <= safe) && !self.chores.contains_key(&chore.id) {
                    self.chores.insert(chore.id, false);
                    self.outputs.push(Output::Chore(chore.id, chore.deed.clone()));
                }
            }
        }
    }
}

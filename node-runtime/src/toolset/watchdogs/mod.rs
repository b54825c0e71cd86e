//! Watchdogs. One that watches a task from another node has a twin beside that task, which passes the heartbeats on,
//! gives the good judgements, and raises no alarm.
//!
//! This file decides which are armed; `feeding` takes their heartbeats, from each `heart` or by `relay`, and `expiry`
//! their deadlines. `daemons` follows systemd's protocol.

mod daemons;
mod expiry;
mod feeding;
mod heart;
mod relay;

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::TaskId;

use self::{heart::Heart, relay::Relays};
use super::desk::Desk;
use crate::{
    kit::{Kit, PlacedWatchdog},
    task::{Condition, OrderId, RunId},
    tom::{Time, Tom},
};

/// The `WATCHDOG_USEC` of a run that no watchdog watches yet, so that a daemon is already beating when one comes. Also
/// the time to the first heartbeat of a watchdog that watches no task, when an action starts it.
const UNWATCHED: Duration = Duration::from_secs(1);
/// A node that wakes this much too late was paused or starved.
const STALL: Duration = Duration::from_millis(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// Cyclic: shows whether the node itself has been running, and takes heartbeats from pulses that cannot wait for a
    /// deadline: after a miss, or for another node.
    Round,
    Deadline(TaskId),
    Probe(TaskId),
}

struct Watchdog {
    placed: PlacedWatchdog,
    /// The order under which it works; none while it is stopped.
    order: Option<OrderId>,
    /// The run that it watches, else the one that fed it last.
    subject: Option<(TaskId, RunId)>,
    beaten: Time,
    /// The period by which another node paces the heartbeats that it passes on. It differs while only one has swapped.
    pace: Duration,
    /// Up to when met periods are counted.
    credited: Time,
    misses: u32,
    /// The manager is to hear of the next heartbeat, which is the first, or follows a miss.
    owes_news: bool,
    /// It has begun a period anew because the node stalled. That happens once for each heartbeat.
    is_reprieved: bool,
}

#[derive(Default)]
pub(super) struct Watchdogs {
    watchdogs: BTreeMap<TaskId, Watchdog>,
    /// Those that a task's ledger entry or run concerns: its watchers, and itself if it is one.
    concerned: BTreeMap<TaskId, Vec<TaskId>>,
    hearts: BTreeMap<TaskId, Heart>,
    relays: Relays,
    /// After a long stall others may have taken this node for down, and send it no heartbeats until about then.
    rejoined: Time,
    /// The time between rounds.
    round: Duration,
    tom: Tom<Timer>,
}

impl Watchdogs {
    /// Takes up an applet's watchdogs. One that is new or changed begins its period now.
    pub(super) fn equip(&mut self, desk: &mut Desk<'_>, kit: Option<&Kit>) {
        let is_local = |task| desk.office.layout.host_of(task) == Some(desk.me());
        let here = kit
            .into_iter()
            .flat_map(|kit| &kit.watchdogs)
            .filter(|(_, it)| it.home == desk.me() || it.declared.watches.is_some_and(is_local));
        let here: Vec<_> = here.collect();
        let mut old = std::mem::take(&mut self.watchdogs);
        self.concerned.clear();
        for (id, placed) in here {
            let same = |old: &Watchdog| {
                (old.placed.declared.watches, old.placed.home) == (placed.declared.watches, placed.home)
            };
            let mut watchdog = old.remove(id).filter(same).unwrap_or_else(|| {
                self.tom.delete(Timer::Deadline(*id));
                Watchdog::new(placed.clone())
            });
            let is_retimed = std::mem::replace(&mut watchdog.placed, placed.clone()).period() != placed.period();
            self.watchdogs.insert(*id, watchdog);
            for task in placed.declared.watches.into_iter().chain([*id]) {
                self.concerned.entry(task).or_default().push(*id);
            }
            if is_retimed && self.tom.is_pending(Timer::Deadline(*id)) {
                self.retime(desk, *id);
            }
            self.review_watchdog(desk, *id);
            // A reload may have given its task a probe.
            if let Some(task) = placed.declared.watches.filter(|task| has_probe(desk, *task))
                && self.tom.is_pending(Timer::Deadline(*id))
                && !self.tom.is_pending(Timer::Probe(task))
            {
                self.tom.once(Timer::Probe(task), desk.now, Duration::ZERO);
            }
        }
        old.keys().for_each(|id| self.tom.delete(Timer::Deadline(*id)));
        match self.watchdogs.values().map(|watchdog| watchdog.placed.period()).min() {
            Some(shortest) => {
                self.round = (shortest / 4).max(STALL);
                self.tom.cyclic(Timer::Round, desk.now, self.round);
                self.make_round(desk);
            }
            None => self.tom.delete(Timer::Round),
        }
    }

    /// A run begins. Returns its `WATCHDOG_USEC`.
    pub(super) fn begin_run(&mut self, desk: &Desk<'_>, task: TaskId, run: RunId) -> Duration {
        let given = desk.office.layout.tasks.get(&task).and_then(|placement| placement.told_period);
        let told = given.or(self.shortest_period(task)).unwrap_or(UNWATCHED);
        self.hearts.insert(task, Heart::new(run, told));
        told
    }

    pub(super) fn forget(&mut self, task: TaskId) {
        self.hearts.remove(&task);
    }

    /// A task's run or its entry in the ledger may have changed; without a task, anything may have.
    pub(super) fn review(&mut self, desk: &mut Desk<'_>, task: Option<TaskId>) {
        let all = || self.watchdogs.keys().copied().collect();
        let ids: Vec<_> = task.map_or_else(all, |task| self.concerned.get(&task).cloned().unwrap_or_default());
        ids.into_iter().for_each(|id| self.review_watchdog(desk, id));
    }

    fn review_watchdog(&mut self, desk: &mut Desk<'_>, id: TaskId) {
        let Some(watchdog) = self.watchdogs.get_mut(&id) else { return };
        let entry = desk.ledger.tasks().get(&id).filter(|_| desk.is_wanted(id));
        let order =
            if watchdog.placed.has_record { entry.map(|entry| entry.order.id) } else { Some(OrderId::default()) };
        let before = std::mem::replace(&mut watchdog.order, order);
        let (was_fed, is_free) = (entry.is_some_and(|entry| entry.woken), watchdog.placed.declared.watches.is_none());
        watchdog.owes_news |=
            before.is_none() && entry.is_some_and(|it| it.record.phase() != 0 || (is_free && !was_fed));
        let (is_on, is_new) = match watchdog.placed.declared.watches {
            Some(task) => {
                let subject = watched_run(desk, task).filter(|_| order.is_some()).map(|run| (task, run));
                (subject.is_some(), std::mem::replace(&mut watchdog.subject, subject) != subject || before != order)
            }
            // It waits for its first heartbeat, unless an action has just restarted it, or its node's predecessor had one.
            None => (order.is_some(), before != order && (before.is_some() || was_fed)),
        };
        if !is_on {
            self.tom.delete(Timer::Deadline(id));
        } else if is_new {
            self.arm(desk, id);
        }
    }

    /// A twin tells the other node at once, which would take a slower pace for a miss.
    fn retime(&mut self, desk: &mut Desk<'_>, id: TaskId) {
        let Watchdog { placed, subject, misses, .. } = &self.watchdogs[&id];
        let is_twin = placed.home != desk.me() && *misses == 0;
        if let Some(from) = subject.filter(|(task, run)| is_twin && self.has_beaten(*task, *run)) {
            self.relays.send(desk, id, from, desk.now);
        }
        self.arm(desk, id);
    }

    /// Begins a period now; a longer one if the task may still be starting.
    fn arm(&mut self, desk: &mut Desk<'_>, id: TaskId) {
        let Some(watchdog) = self.watchdogs.get_mut(&id) else { return };
        (watchdog.misses, watchdog.credited, watchdog.beaten, watchdog.pace) = (0, desk.now, desk.now, Duration::ZERO);
        let watched = watchdog.placed.declared.watches;
        let grace = watched.map_or(UNWATCHED, |task| self.grace_left(desk, task));
        if let Some(task) = watched.filter(|task| has_probe(desk, *task)) {
            self.tom.once(Timer::Probe(task), desk.now, Duration::ZERO);
        }
        self.tom.once(Timer::Deadline(id), desk.now, self.period(id).max(grace));
    }

    /// How much longer a task's run may take to its first heartbeat. Of another node's, all of its grace.
    fn grace_left(&self, desk: &Desk<'_>, task: TaskId) -> Duration {
        let grace = desk.office.layout.tasks.get(&task).map(|placement| placement.start_grace).unwrap_or_default();
        match desk.host.run(task).and_then(|run| Some((run.id, run.live_since?))) {
            Some((run, _)) if self.has_beaten(task, run) => Duration::ZERO,
            Some((_, since)) => (since + grace) - desk.now,
            None => grace,
        }
    }

    /// When a run begins together with a swap, the heart is still that of the run before.
    fn has_beaten(&self, task: TaskId, run: RunId) -> bool {
        self.hearts.get(&task).is_some_and(|heart| heart.run == run && heart.has_beaten)
    }

    /// The period in force.
    fn period(&self, id: TaskId) -> Duration {
        let Watchdog { placed, pace, .. } = &self.watchdogs[&id];
        let heart = placed.declared.watches.and_then(|task| self.hearts.get(&task));
        heart.map_or(placed.period(), |heart| heart.period(placed.period())).max(*pace)
    }

    /// The watchdogs here that watch `task`.
    fn watchers(&self, task: TaskId) -> Vec<TaskId> {
        let ids = self.concerned.get(&task).into_iter().flatten().copied();
        let mut ids: Vec<_> = ids.filter(|id| self.watchdogs[id].placed.declared.watches == Some(task)).collect();
        ids.dedup();
        ids
    }

    fn shortest_period(&self, task: TaskId) -> Option<Duration> {
        self.watchers(task).iter().map(|id| self.watchdogs[id].placed.period()).min()
    }

    fn is_turned_off(&self, watchdog: &Watchdog) -> bool {
        let heart = watchdog.placed.declared.watches.and_then(|task| self.hearts.get(&task));
        heart.is_some_and(|heart| heart.own_period == Some(Duration::ZERO))
    }

    /// For status: each watchdog of this node, the period in force, and its state.
    pub(super) fn states(&self) -> impl Iterator<Item = (&PlacedWatchdog, Duration, &'static str)> {
        self.watchdogs.iter().map(|(id, watchdog)| {
            let state = match (watchdog.order, self.tom.is_pending(Timer::Deadline(*id))) {
                (None, _) => "stopped",
                _ if self.is_turned_off(watchdog) => "idle",
                (_, true) if watchdog.misses == 0 => "armed",
                _ if watchdog.misses > 0 && watchdog.subject.is_some() => "expired",
                _ => "idle",
            };
            (&watchdog.placed, self.period(*id), state)
        })
    }
}

impl Watchdog {
    fn new(placed: PlacedWatchdog) -> Self {
        let (beaten, pace, credited) = (Time(0), Duration::ZERO, Time(0));
        Self {
            placed,
            order: None,
            subject: None,
            beaten,
            pace,
            credited,
            misses: 0,
            owes_news: false,
            is_reprieved: false,
        }
    }
}

fn has_probe(desk: &Desk<'_>, task: TaskId) -> bool {
    desk.office.layout.tasks.get(&task).is_some_and(|placement| placement.has_probe)
}

/// The run of `task` from which heartbeats are due, if there is one.
fn watched_run(desk: &Desk<'_>, task: TaskId) -> Option<RunId> {
    let entry = desk.ledger.tasks().get(&task).filter(|_| desk.is_wanted(task))?;
    match desk.host.run(task) {
        Some(local) => local.live_since.map(|_| local.id),
        None => {
            let seen = entry.seen.as_ref().filter(|seen| seen.condition == Condition::Running)?;
            let is_there = entry.host.is_some_and(|host| desk.ledger.admits(host, seen.run.incarnation));
            Some(seen.run).filter(|run| is_there && !entry.order.goal.ends(*run))
        }
    }
}

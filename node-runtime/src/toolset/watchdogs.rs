//! Watchdogs. One that watches a task from another node has a twin beside that task, which passes the heartbeats on,
//! gives the good judgements, and raises no alarm.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rcode_ariel::TaskId;
use rcode_sdk::{Address, Error};

use super::{
    desk::{Desk, unknown},
    interface::{Errand, Pulse, Purpose},
    parcel::Parcel,
};
use crate::{
    kit::{Kit, PlacedWatchdog},
    task::{Condition, OrderId, Remark, RunId},
    tom::{Time, Tom},
};

/// The `WATCHDOG_USEC` of a run that no watchdog watches yet, so that a daemon is already beating when one comes. Also
/// the time to the first heartbeat of a watchdog that watches no task, when an action starts it.
const UNWATCHED: Duration = Duration::from_secs(1);
/// So many periods in a row are an error each. After them the wait doubles, up to a minute.
const PROMPT_MISSES: u32 = 10;
const SLOWEST_MISSES: Duration = Duration::from_secs(60);
/// A node that wakes this much too late was paused or starved.
const STALL: Duration = Duration::from_millis(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// Cyclic: shows whether the node itself has been running, and looks for signs of life after a miss.
    Round,
    Deadline(TaskId),
    /// A heartbeat was held back, so that a task that beats without pause does not flood the link.
    Relay(TaskId),
    Probe(TaskId),
}

struct Watchdog {
    placed: PlacedWatchdog,
    /// The order under which it works; none while it is stopped.
    order: Option<OrderId>,
    /// The run that it watches, else the one that fed it last.
    subject: Option<(TaskId, RunId)>,
    beaten: Time,
    /// Up to when met periods are counted.
    credited: Time,
    misses: u32,
    /// The manager knows of a miss, and not yet of a heartbeat after it.
    has_alarmed: bool,
    /// It has begun a period anew because the node stalled. That happens once for each heartbeat.
    is_reprieved: bool,
}

/// How one run of a local task beats.
#[derive(Default)]
struct Heart {
    run: RunId,
    pulse: Option<Arc<dyn Pulse>>,
    /// The last stamp that was read from it.
    stamp: u64,
    has_beaten: bool,
    /// The period that the run was told at its start; its last notification, and the longest time between two.
    told: Duration,
    notified: Option<Time>,
    slowest: Option<Duration>,
    is_probing: bool,
    probe_failure: Option<String>,
}

#[derive(Default)]
pub(super) struct Watchdogs {
    watchdogs: BTreeMap<TaskId, Watchdog>,
    /// Those that a task's ledger entry or run concerns: its watchers, and itself if it is one.
    concerned: BTreeMap<TaskId, Vec<TaskId>>,
    hearts: BTreeMap<TaskId, Heart>,
    /// For each watchdog on another node: when it was last fed from here, and the heartbeat that is held back.
    relays: BTreeMap<TaskId, (Time, Option<(TaskId, RunId)>)>,
    /// After a long stall others may have taken this node for down, and send it no heartbeats until about then.
    rejoined: Time,
    tom: Tom<Timer>,
}

impl Watchdogs {
    /// Takes up an applet's watchdogs. One that is new or changed begins its period now.
    pub(super) fn equip(&mut self, desk: &mut Desk<'_>, kit: &Kit) {
        let is_local = |task| desk.office.layout.host_of(task) == Some(desk.me());
        let here =
            kit.watchdogs.iter().filter(|(_, it)| it.home == desk.me() || it.declared.watches.is_some_and(is_local));
        let here: Vec<_> = here.collect();
        let mut old = std::mem::take(&mut self.watchdogs);
        self.concerned.clear();
        self.relays.retain(|id, _| kit.watchdogs.contains_key(id));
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
                self.arm(desk, *id);
            }
            self.review_watchdog(desk, *id);
        }
        old.keys().for_each(|id| self.tom.delete(Timer::Deadline(*id)));
        match self.watchdogs.values().map(|watchdog| watchdog.placed.period()).min() {
            Some(shortest) => self.tom.cyclic(Timer::Round, desk.now, (shortest / 4).max(STALL)),
            None => self.tom.delete(Timer::Round),
        }
        self.hearts.keys().for_each(|task| self.set_relay(desk, *task));
    }

    /// A run begins. Returns its `WATCHDOG_USEC`.
    pub(super) fn begin_run(&mut self, desk: &Desk<'_>, task: TaskId, run: RunId) -> Duration {
        let given = desk.office.layout.tasks.get(&task).and_then(|placement| placement.told_period);
        let told = given.or(self.shortest_period(task)).unwrap_or(UNWATCHED);
        self.hearts.insert(task, Heart { run, told, ..Heart::default() });
        told
    }

    pub(super) fn attach(&mut self, desk: &Desk<'_>, task: TaskId, pulse: Arc<dyn Pulse>) {
        self.hearts.entry(task).and_modify(|heart| heart.pulse = Some(pulse));
        self.set_relay(desk, task);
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
        watchdog.has_alarmed |= before.is_none() && entry.is_some_and(|entry| entry.record.phase() != 0);
        let (is_on, is_new) = match watchdog.placed.declared.watches {
            Some(task) => {
                let subject = watched_run(desk, task).filter(|_| order.is_some()).map(|run| (task, run));
                (subject.is_some(), std::mem::replace(&mut watchdog.subject, subject) != subject || before != order)
            }
            // It waits for its first heartbeat, unless an action has just restarted it.
            None => (order.is_some(), before.is_some() && before != order),
        };
        if !is_on {
            self.tom.delete(Timer::Deadline(id));
        } else if is_new {
            self.arm(desk, id);
        }
    }

    /// Begins a period now; a longer one if the task may still be starting.
    fn arm(&mut self, desk: &mut Desk<'_>, id: TaskId) {
        let Some(watchdog) = self.watchdogs.get_mut(&id) else { return };
        (watchdog.misses, watchdog.credited, watchdog.beaten) = (0, desk.now, desk.now);
        let watched = watchdog.placed.declared.watches;
        let grace = watched.and_then(|task| Some((task, desk.office.layout.tasks.get(&task)?))).map_or(
            UNWATCHED,
            |(task, placement)| {
                let has_beaten = |heart: &Heart| heart.has_beaten || heart.pulse.is_some();
                match desk.host.run(task).and_then(|run| run.live_since) {
                    Some(_)
                        if self
                            .hearts
                            .get(&task)
                            .is_some_and(|it| desk.host.is_live(task, it.run) && has_beaten(it)) =>
                    {
                        Duration::ZERO
                    }
                    Some(since) => (since + placement.start_grace) - desk.now,
                    None => placement.start_grace,
                }
            },
        );
        if let Some(task) = watched.filter(|task| desk.office.layout.tasks.get(task).is_some_and(|it| it.has_probe)) {
            self.tom.once(Timer::Probe(task), desk.now, Duration::ZERO);
        }
        self.tom.once(Timer::Deadline(id), desk.now, self.period(id).max(grace));
    }

    /// A daemon reads its period once, at its start. Unless it beats often enough anyway, it is held to that.
    fn period(&self, id: TaskId) -> Duration {
        let placed = &self.watchdogs[&id].placed;
        let heart = placed.declared.watches.and_then(|task| self.hearts.get(&task));
        let lags =
            |heart: &&Heart| heart.notified.is_some() && heart.slowest.is_none_or(|gap| gap * 5 / 4 > placed.period());
        heart.filter(lags).map_or(placed.period(), |heart| heart.told.max(placed.period()))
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

    fn set_relay(&self, desk: &Desk<'_>, task: TaskId) {
        if let Some(pulse) = self.hearts.get(&task).and_then(|heart| heart.pulse.as_ref()) {
            pulse.relay(self.watchers(task).iter().any(|id| self.watchdogs[id].placed.home != desk.me()));
        }
    }

    /// A heartbeat of a local task, for all that watch it.
    pub(super) fn beat(&mut self, desk: &mut Desk<'_>, task: TaskId, at: Time) {
        let Some(heart) = self.hearts.get_mut(&task) else { return };
        (heart.has_beaten, heart.probe_failure) = (true, None);
        let from = (task, heart.run);
        self.watchers(task).into_iter().for_each(|id| self.feed(desk, id, from, at));
    }

    /// What a task has sent by systemd's protocol. Only the time between two `is_ping`s shows its pace.
    pub(super) fn notified(&mut self, desk: &mut Desk<'_>, task: TaskId, is_ping: bool) {
        if let Some(heart) = self.hearts.get_mut(&task) {
            let gap = heart.notified.replace(desk.now).map(|before| desk.now - before);
            // Many daemons ping once right after they are ready.
            heart.slowest = heart.slowest.max(gap.filter(|gap| is_ping && (heart.slowest.is_some() || *gap > STALL)));
        }
        self.beat(desk, task, desk.now);
    }

    /// A task asks to be taken for hung.
    pub(super) fn trigger(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        let armed = self.watchers(task).into_iter().filter(|id| self.tom.is_pending(Timer::Deadline(*id)));
        for id in armed.collect::<Vec<_>>() {
            self.alarm(desk, id, format!("it has triggered watchdog {} itself", id.0));
        }
    }

    /// A heartbeat for one watchdog, or for each of a group.
    pub(super) fn feed_named(&mut self, desk: &mut Desk<'_>, from: (TaskId, RunId), to: Address) -> Result<(), Error> {
        let kit = desk.kit()?;
        let mut ids = match to {
            Address::Any(id) if kit.watchdogs.contains_key(&TaskId(id)) => vec![TaskId(id)],
            _ => desk.group(to).unwrap_or_default(),
        };
        ids.retain(|id| kit.watchdogs.contains_key(id));
        let (Address::Any(number) | Address::Group(number)) = to else { return Err(unknown("such watchdog")) };
        if ids.is_empty() {
            return Err(unknown(format_args!("watchdog, or group of watchdogs, {number}")));
        }
        let watches = |id: &TaskId| kit.watchdogs[id].declared.watches;
        if let Some((id, other)) = ids.iter().find_map(|id| Some((id, watches(id).filter(|task| *task != from.0)?))) {
            let text = format_args!("watchdog {} watches {other}, and no other task may feed it", id.0);
            return Err(Error::new(rcode_sdk::ErrorKind::Invalid, text));
        }
        for id in ids {
            if self.watchdogs.contains_key(&id) {
                self.feed(desk, id, from, desk.now)
            } else {
                self.relay(desk, id, from)
            }
        }
        Ok(())
    }

    pub(super) fn feed(&mut self, desk: &mut Desk<'_>, id: TaskId, from: (TaskId, RunId), at: Time) {
        let Some(watchdog) = self.watchdogs.get_mut(&id).filter(|watchdog| watchdog.order.is_some()) else { return };
        let (watched, period) = (watchdog.placed.declared.watches, watchdog.placed.period());
        if (watched.is_some() && watchdog.subject != Some(from)) || at < watchdog.beaten {
            return;
        }
        let is_late = std::mem::take(&mut watchdog.misses) > 0 || !self.tom.is_pending(Timer::Deadline(id));
        let met = if is_late { 0 } else { ((at - watchdog.credited).as_micros() / period.as_micros()) as u32 };
        watchdog.credited = if is_late { at } else { watchdog.credited + period * met };
        (watchdog.subject, watchdog.beaten, watchdog.is_reprieved) = (Some(from), at, false);
        let is_local = |task: &TaskId| desk.host.run(*task).is_some();
        let (local, is_home) = (watched.filter(is_local), watchdog.placed.home == desk.me());
        if met > 0 && (watched.is_none() || local.is_some()) {
            desk.praise(local.unwrap_or(id), met.into());
        }
        if std::mem::take(&mut watchdog.has_alarmed) {
            desk.host.note(local.unwrap_or(id), Remark::Fed(id), desk.now);
        }
        self.tom.once(Timer::Deadline(id), at, self.period(id));
        if !is_home {
            self.relay(desk, id, from);
        }
    }

    fn relay(&mut self, desk: &mut Desk<'_>, id: TaskId, from: (TaskId, RunId)) {
        let Some(placed) = desk.office.kit.as_ref().and_then(|kit| kit.watchdogs.get(&id)) else { return };
        let (home, gap, (next, held)) = (placed.home, placed.period() / 16, self.relays.entry(id).or_default());
        if desk.now < *next {
            *held = Some(from);
            self.tom.once(Timer::Relay(id), desk.now, *next - desk.now);
        } else if desk.is_up(home) {
            (*next, *held) = (desk.now + gap, None);
            desk.send(home, Parcel::Beat { watchdog: id, from });
        }
    }

    pub(super) fn probed(&mut self, desk: &mut Desk<'_>, task: TaskId, run: RunId, failure: Option<String>) {
        let Some(heart) = self.hearts.get_mut(&task).filter(|heart| heart.run == run) else { return };
        heart.is_probing = false;
        match failure {
            None => self.beat(desk, task, desk.now),
            failure => heart.probe_failure = failure,
        }
    }

    fn probe(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        let Some(period) = self.shortest_period(task).filter(|_| desk.is_wanted(task)) else { return };
        let Some(heart) = self.hearts.get_mut(&task).filter(|heart| desk.host.is_live(task, heart.run)) else { return };
        if !std::mem::replace(&mut heart.is_probing, true) {
            desk.run(Purpose::Probe(task, heart.run), Errand::Probe(task, period));
        }
        self.tom.once(Timer::Probe(task), desk.now, (period / 3).max(STALL));
    }

    /// Takes a heartbeat from the pulse of the task that a watchdog watches, if there is a new one.
    fn feel(&mut self, desk: &mut Desk<'_>, id: TaskId) {
        let Some(task) = self.watchdogs.get(&id).and_then(|watchdog| watchdog.placed.declared.watches) else { return };
        if let Some(heart) = self.hearts.get_mut(&task)
            && let Some((stamp, age)) = heart.pulse.as_ref().and_then(|pulse| pulse.last())
            && std::mem::replace(&mut heart.stamp, stamp) != stamp
        {
            self.beat(desk, task, Time(desk.now.0.saturating_sub(age.as_micros() as u64)));
        }
    }

    fn expire(&mut self, desk: &mut Desk<'_>, id: TaskId) {
        // So that a heartbeat that was on time, and is only now seen, is not taken for a late one.
        self.tom.once(Timer::Deadline(id), desk.now, Duration::ZERO);
        let before = self.watchdogs[&id].beaten;
        self.feel(desk, id);
        if self.watchdogs[&id].beaten != before {
            return;
        }
        let (period, watchdog) = (self.period(id), &self.watchdogs[&id]);
        if desk.now < self.rejoined && watchdog.subject.is_some_and(|(task, _)| desk.host.run(task).is_none()) {
            return self.tom.once(Timer::Deadline(id), self.rejoined, period);
        }
        let (watched, misses) = (watchdog.placed.declared.watches, watchdog.misses.saturating_add(1));
        let mut text = format!("no heartbeat for watchdog {} within {}", id.0, humantime::format_duration(period));
        if let Some(failure) = watched.and_then(|task| self.hearts.get(&task)?.probe_failure.as_ref()) {
            text += &format!("; its probe {failure}");
        }
        if watchdog.placed.home == desk.me() {
            self.alarm(desk, id, text);
        }
        self.watchdogs.entry(id).and_modify(|watchdog| watchdog.misses = misses);
        let slowed = period.saturating_mul(1 << misses.saturating_sub(PROMPT_MISSES - 1).min(30));
        match watched {
            Some(_) => self.tom.once(Timer::Deadline(id), desk.now, slowed.min(SLOWEST_MISSES).max(period)),
            None => self.tom.delete(Timer::Deadline(id)),
        }
    }

    fn alarm(&mut self, desk: &mut Desk<'_>, id: TaskId, text: String) {
        let Some(watchdog) = self.watchdogs.get_mut(&id) else { return };
        watchdog.has_alarmed = true;
        let local = watchdog.placed.declared.watches.filter(|task| desk.host.run(*task).is_some());
        let miss = Remark::Missed { watchdog: id, order: watchdog.order, suspect: watchdog.subject, text };
        desk.host.note(local.unwrap_or(id), miss, desk.now);
    }

    fn make_round(&mut self, desk: &mut Desk<'_>) {
        let me = desk.me();
        let of_interest =
            self.watchdogs.iter().filter(|(_, it)| it.has_alarmed || it.misses > 0 || it.placed.home != me);
        for id in of_interest.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.feel(desk, id);
            // The other node knows nothing of the slower pace to which a daemon is held.
            let watchdog = &self.watchdogs[&id];
            let is_held =
                watchdog.placed.home != me && watchdog.misses == 0 && self.period(id) > watchdog.placed.period();
            watchdog.subject.filter(|_| is_held).into_iter().for_each(|from| self.relay(desk, id, from));
        }
    }

    /// The tasks may have been stopped together with the node, so that time is not held against them.
    fn make_up_for(&mut self, desk: &mut Desk<'_>, stall: Duration) {
        let timeouts = desk.office.kit.as_ref().map(|kit| kit.program.timeouts());
        if let Some(timeouts) = timeouts.filter(|timeouts| stall > timeouts.patience() / 2) {
            self.rejoined = desk.now + timeouts.request_db;
        }
        self.watchdogs.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.feel(desk, id));
        for (id, watchdog) in self.watchdogs.iter_mut().filter(|(_, watchdog)| watchdog.beaten + stall <= desk.now) {
            let (timer, period) = (Timer::Deadline(*id), watchdog.placed.period());
            let Some(left) = self.tom.deadline(timer).map(|deadline| (deadline + stall) - desk.now) else { continue };
            let anew = stall > period / 8 && !std::mem::replace(&mut watchdog.is_reprieved, true);
            self.tom.once(timer, desk.now, if anew { left.max(period) } else { left });
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.tom.next_deadline()
    }

    pub(super) fn tick(&mut self, desk: &mut Desk<'_>) {
        let lateness = self.next_deadline().map_or(Duration::ZERO, |due| desk.now - due);
        if lateness > STALL {
            self.make_up_for(desk, lateness);
        }
        while let Some(timer) = self.tom.pop_due(desk.now) {
            match timer {
                Timer::Round => self.make_round(desk),
                Timer::Deadline(id) => self.expire(desk, id),
                Timer::Probe(task) => self.probe(desk, task),
                Timer::Relay(id) => {
                    let held = self.relays.get(&id).and_then(|(_, held)| *held);
                    held.into_iter().for_each(|from| self.relay(desk, id, from));
                }
            }
        }
    }

    /// For status: each watchdog of this node, the period in force, and its state.
    pub(super) fn states(&self) -> impl Iterator<Item = (&PlacedWatchdog, Duration, &'static str)> {
        self.watchdogs.iter().map(|(id, watchdog)| {
            let state = match (watchdog.order, self.tom.is_pending(Timer::Deadline(*id))) {
                (None, _) => "stopped",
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
        let (beaten, credited) = (Time(0), Time(0));
        Self {
            placed,
            order: None,
            subject: None,
            beaten,
            credited,
            misses: 0,
            has_alarmed: false,
            is_reprieved: false,
        }
    }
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

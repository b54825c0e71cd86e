//! A node's tasks, as a state machine: orders and what their keepers report go in, commands and observations come out.

mod faults;
mod judgements;
mod reload;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use rcode_ariel::{NodeId, TaskId, code};
use serde::{Deserialize, Serialize};

use crate::{
    layout::{Layout, Placement},
    task::{Condition, Failure, Goal, Incarnation, Observation, Order, OrderId, Roster, RunId},
    tom::{Time, Tom},
};

/// A run at least this long is followed by the next at once.
const HEALTHY_RUN: Duration = Duration::from_secs(1);
/// The wait after the first shorter run, which doubles with each further one, and the longest wait.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(3200));

/// Processes that may be spawned at once. Hundreds would starve the node itself, and its peers would take it for dead.
const SPAWNS: usize = 4;
/// A spawn that takes longer, as from a stuck file system, no longer holds up the others.
const SLOW_SPAWN: Duration = Duration::from_millis(250);

/// For the same reason, a node that closes or reloads tells that many tasks to end in each such time.
const CLOSING_PACE: Duration = Duration::from_millis(10);

/// To a task's keeper.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Command {
    Start,
    /// SIGTERM.
    Terminate,
    /// SIGKILL.
    Kill,
    /// SIGSTOP and SIGCONT.
    Freeze,
    Thaw,
}

/// From a task's keeper. Each start is answered by these in order, or by the last two if it failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Event {
    Started {
        pid: u32,
    },
    Ended(Failure),
    /// No descendant is left.
    Cleared,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Output {
    Keeper(TaskId, Command),
    Observed(TaskId, Observation),
    Roster(Roster),
    /// A task that was removed has no process left, and needs its keeper no longer.
    Gone(TaskId),
    /// The orders are forgotten, and needed again.
    Reorder,
    Note {
        text: String,
        warning: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The lease has run out. It comes first, so that nothing starts on one that has.
    Fence,
    Backoff(TaskId),
    /// SIGTERM has had its time.
    Grace(TaskId),
    SlowSpawn(TaskId),
    Closing,
    /// More of the runs that a reload has made obsolete may be ended.
    Obsolete,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Process {
    None,
    /// Asked for, or running.
    Live {
        since: Time,
    },
    /// Told to end, or ended with descendants still being cleared.
    Ending,
}

/// What the task's present run is meant to be, or has come to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Aim {
    Off,
    /// A new run is to begin once the process is gone.
    Relaunch,
    /// The run has begun, and has no process yet.
    Spawn,
    Stay,
    Failed,
    Finished,
}

struct Task {
    placement: Placement,
    process: Process,
    aim: Aim,
    order: Option<OrderId>,
    is_queued: bool,
    /// Runs in a row that were shorter than [`HEALTHY_RUN`].
    short_runs: u32,
    /// Up to when its good seconds are counted; they are not if a tool judges it.
    counted: Time,
    is_judged: bool,
    /// Its state folder is not fit to start from.
    is_held: bool,
    /// The cluster file no longer has it here; or has another program for it than its present run.
    is_removed: bool,
    is_outdated: bool,
    /// What was last observed, and what is so now.
    told: Observation,
    now: Observation,
}

pub(crate) struct Host {
    tasks: BTreeMap<TaskId, Task>,
    /// Watchdogs have no process, and report as tasks do.
    watchdogs: BTreeMap<TaskId, Observation>,
    incarnation: Incarnation,
    tom: Tom<Timer>,
    /// In majority mode, tasks run only while [`Timer::Fence`] is pending.
    needs_lease: bool,
    may_launch: bool,
    closing: bool,
    /// Those that are being spawned, and those that wait for their turn.
    spawning: BTreeSet<TaskId>,
    queued: VecDeque<TaskId>,
    /// The reloads so far, and the highest count of a run among the tasks that are gone.
    reloads: u64,
    gone_runs: u64,
    has_new_roster: bool,
    outputs: Vec<Output>,
}

impl Host {
    pub(crate) fn new(layout: &Layout, me: NodeId, incarnation: Incarnation) -> Self {
        let first = Observation { run: RunId { incarnation, count: 0 }, ..Observation::default() };
        let tasks = layout.hosted_on(me).map(|(id, placement)| (id, Task::new(placement, first.clone()))).collect();
        let needs_lease = layout.quorum() > 1;
        Self {
            tasks,
            watchdogs: BTreeMap::new(),
            incarnation,
            tom: Tom::default(),
            needs_lease,
            may_launch: !needs_lease,
            closing: false,
            spawning: BTreeSet::new(),
            queued: VecDeque::new(),
            reloads: 0,
            gone_runs: 0,
            has_new_roster: false,
            outputs: Vec::new(),
        }
    }

    pub(crate) fn observations(&self) -> impl Iterator<Item = (TaskId, &Observation)> {
        self.tasks.iter().map(|(id, task)| (*id, &task.now))
    }

    /// What the backbone was last told of each task.
    pub(crate) fn reported(&self) -> impl Iterator<Item = (TaskId, &Observation)> {
        self.tasks.iter().map(|(id, task)| (*id, &task.told)).chain(self.watchdogs.iter().map(|(id, it)| (*id, it)))
    }

    pub(crate) fn take_outputs(&mut self) -> Vec<Output> {
        if std::mem::take(&mut self.has_new_roster) {
            self.outputs.push(Output::Roster(self.roster()));
        }
        std::mem::take(&mut self.outputs)
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.tom.next_deadline()
    }

    /// Whether it has no lease, and needs one.
    pub(crate) fn is_fenced(&self) -> bool {
        self.needs_lease && !self.tom.is_pending(Timer::Fence)
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.closing
    }

    /// Whether it was closed, and the last process is gone.
    pub(crate) fn is_closed(&self) -> bool {
        self.closing && self.tasks.values().all(|task| task.process == Process::None)
    }

    pub(crate) fn order(&mut self, id: TaskId, order: Order, now: Time) {
        self.tick(now);
        let refused = self.closing || (self.is_fenced() && order.goal != Goal::Off);
        let Some(task) = self.tasks.get_mut(&id).filter(|_| !refused) else { return };
        task.order = Some(order.id);
        match order.goal {
            Goal::Off => task.aim = Aim::Off,
            Goal::Run { replaces } if task.aim == Aim::Off || replaces == Some(task.now.run) => {
                task.aim = Aim::Relaunch
            }
            Goal::Run { .. } => {}
        }
        self.advance(id, now);
    }

    pub(crate) fn lease(&mut self, until: Time, may_launch: bool, now: Time) {
        self.tick(now);
        if self.needs_lease && until > now {
            if self.is_fenced() {
                self.outputs.push(Output::Reorder);
            }
            self.tom.once(Timer::Fence, now, until - now);
        }
        if std::mem::replace(&mut self.may_launch, may_launch) != may_launch {
            self.each_task(now, |_| {});
        }
    }

    pub(crate) fn event(&mut self, id: TaskId, event: Event, now: Time) {
        self.tick(now);
        let Some(task) = self.tasks.get_mut(&id) else { return };
        let note = match event {
            Event::Started { pid } => {
                task.now.pid = Some(pid);
                Some((format!("{id} started, pid {pid}"), false))
            }
            Event::Ended(failure) if matches!(task.process, Process::Live { .. }) && !task.is_removed => {
                task.now.pid = None;
                task.end_run(id, &mut self.tom, now);
                if task.placement.oneshot && failure.code == code::EXITED {
                    task.aim = Aim::Finished;
                    Some((format!("{id} finished"), false))
                } else {
                    (task.aim, task.now.failures) = (Aim::Failed, task.now.failures + 1);
                    Some((format!("{id} failed: {}", task.now.last_failure.insert(failure).text), true))
                }
            }
            Event::Ended(_) => {
                if matches!(task.process, Process::Live { .. }) {
                    task.end_run(id, &mut self.tom, now);
                }
                task.now.pid = None;
                Some((format!("{id} stopped"), false))
            }
            Event::Cleared => {
                (task.process, task.now.pid) = (Process::None, None);
                self.tom.delete(Timer::Grace(id));
                None
            }
        };
        self.advance(id, now);
        self.end_spawn(id, now);
        self.outputs.extend(note.map(|(text, warning)| Output::Note { text, warning }));
    }

    /// A task that has been told to stop asks for this much time from now.
    pub(crate) fn extend_grace(&mut self, id: TaskId, time: Duration, now: Time) {
        if self.tom.deadline(Timer::Grace(id)).is_some_and(|deadline| deadline < now + time) {
            self.tom.once(Timer::Grace(id), now, time);
        }
    }

    /// Stops every task for good. Asked a second time, it does not wait for their grace.
    pub(crate) fn close(&mut self, now: Time) {
        if std::mem::replace(&mut self.closing, true) {
            self.each_task(now, |task| task.aim = Aim::Off);
            self.kill_all();
        } else {
            self.tom.cyclic(Timer::Closing, now, CLOSING_PACE);
            self.close_some(now);
        }
    }

    fn close_some(&mut self, now: Time) {
        let live = self.tasks.iter().filter(|(_, task)| matches!(task.process, Process::Live { .. }));
        for id in live.map(|(id, _)| *id).take(SPAWNS).collect::<Vec<_>>() {
            self.tasks.entry(id).and_modify(|task| task.aim = Aim::Off);
            self.advance(id, now);
        }
    }

    pub(crate) fn tick(&mut self, now: Time) {
        while let Some(timer) = self.tom.pop_due(now) {
            match timer {
                Timer::Backoff(id) => self.advance(id, now),
                Timer::SlowSpawn(id) => self.end_spawn(id, now),
                Timer::Closing => self.close_some(now),
                Timer::Obsolete => self.end_some_obsolete(now),
                Timer::Grace(id) => {
                    self.outputs.push(Output::Keeper(id, Command::Kill));
                    let text = format!("{id} did not end within its stop_grace; killing it");
                    self.outputs.push(Output::Note { text, warning: true });
                }
                Timer::Fence => {
                    self.each_task(now, |task| {
                        task.order = None;
                        task.aim = if matches!(task.aim, Aim::Failed | Aim::Finished) { task.aim } else { Aim::Off };
                    });
                    self.kill_all();
                    let text =
                        "no majority has renewed this node's lease; its tasks are killed until one does".to_owned();
                    self.outputs.push(Output::Note { text, warning: true });
                }
            }
        }
    }

    /// Gives the turn of a task that is no longer being spawned to those that wait.
    fn end_spawn(&mut self, id: TaskId, now: Time) {
        self.spawning.remove(&id);
        self.tom.delete(Timer::SlowSpawn(id));
        while self.spawning.len() < SPAWNS
            && let Some(next) = self.queued.pop_front()
        {
            self.tasks.entry(next).and_modify(|task| task.is_queued = false);
            self.advance(next, now);
        }
    }

    fn kill_all(&mut self) {
        let ending = self.tasks.iter().filter(|(_, task)| task.process == Process::Ending);
        self.outputs.extend(ending.map(|(id, _)| Output::Keeper(*id, Command::Kill)));
    }

    fn each_task(&mut self, now: Time, change: impl Fn(&mut Task)) {
        self.tasks.values_mut().for_each(change);
        self.tasks.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.advance(id, now));
    }

    /// Takes the next step towards the task's aim, and reports any change.
    fn advance(&mut self, id: TaskId, now: Time) {
        let may_launch = self.may_launch && !self.is_fenced() && !self.closing;
        let Some(task) = self.tasks.get_mut(&id) else { return };
        if matches!((task.aim, task.process), (Aim::Off | Aim::Relaunch, Process::Live { .. })) {
            task.end_run(id, &mut self.tom, now);
            self.tom.once(Timer::Grace(id), now, task.placement.stop_grace);
            self.outputs.push(Output::Keeper(id, Command::Terminate));
        }
        if task.is_removed && !matches!(task.process, Process::Live { .. }) {
            task.aim = Aim::Off;
        }
        if (task.aim, task.process) == (Aim::Relaunch, Process::None) {
            (task.aim, task.now.run.count) = (Aim::Spawn, task.now.run.count + 1);
            task.now.is_crashed = false;
        }
        if task.aim == Aim::Spawn && may_launch && !task.is_held && !self.tom.is_pending(Timer::Backoff(id)) {
            if self.spawning.len() < SPAWNS {
                (task.aim, task.process, task.counted) = (Aim::Stay, Process::Live { since: now }, now);
                task.is_outdated = false;
                self.spawning.insert(id);
                self.tom.once(Timer::SlowSpawn(id), now, SLOW_SPAWN);
                self.outputs.push(Output::Keeper(id, Command::Start));
            } else if !std::mem::replace(&mut task.is_queued, true) {
                self.queued.push_back(id);
            }
        }
        task.now.condition = match (task.aim, task.process) {
            (Aim::Off, Process::None) => Condition::Off,
            (Aim::Off | Aim::Relaunch, _) => Condition::Stopping,
            (Aim::Stay, _) if task.now.pid.is_some() => Condition::Running,
            (Aim::Spawn | Aim::Stay, _) => Condition::Starting,
            (Aim::Failed, _) => Condition::Failed,
            (Aim::Finished, _) => Condition::Finished,
        };
        task.now.is_cleared = (task.aim, task.process) == (Aim::Failed, Process::None);
        // A task that is backing off does not hold up the rest of its plan.
        let spawning = task.aim == Aim::Stay && task.now.pid.is_none();
        if task.now.condition != Condition::Stopping && !spawning {
            task.now.done = task.order;
        }
        // A node that is closing is about to be down, and that says it all.
        if task.now != task.told && !spawning && !self.closing {
            task.now.serial += 1;
            task.told = task.now.clone();
            self.outputs.push(Output::Observed(id, task.now.clone()));
        }
        if task.is_removed && task.process == Process::None {
            self.let_go(id);
        }
    }
}

impl Task {
    fn new(placement: Placement, first: Observation) -> Self {
        Self {
            placement,
            process: Process::None,
            aim: Aim::Off,
            order: None,
            is_queued: false,
            short_runs: 0,
            counted: Time(0),
            is_judged: false,
            is_held: false,
            is_removed: false,
            is_outdated: false,
            told: first.clone(),
            now: first,
        }
    }

    fn count_seconds(&mut self, now: Time) {
        if matches!(self.process, Process::Live { .. }) {
            let seconds = (now - self.counted).as_secs();
            self.counted = self.counted + Duration::from_secs(seconds);
            self.now.good += if self.is_judged { 0 } else { seconds };
        }
    }

    /// Accounts for the run that is ending: its good seconds, and the wait before the next.
    fn end_run(&mut self, id: TaskId, tom: &mut Tom<Timer>, now: Time) {
        self.count_seconds(now);
        self.now.is_hung = false;
        if let Process::Live { since } = std::mem::replace(&mut self.process, Process::Ending) {
            self.short_runs = if now - since >= HEALTHY_RUN { 0 } else { self.short_runs.saturating_add(1) };
            if self.short_runs > 0 {
                tom.once(Timer::Backoff(id), now, (BACKOFF.0 * (1 << (self.short_runs - 1).min(16))).min(BACKOFF.1));
            }
        }
    }
}

#[cfg(test)]
mod tests;

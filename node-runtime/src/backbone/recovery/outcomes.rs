//! Counts the errors that the manager hears of, and judges how each recovery ends. It only watches, and is not in the
//! ledger: what a swap or a change of manager cuts short counts as neither recovered nor failed.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use rcode_ariel::{Action, Effect, Entity, Run, State, TaskId, config::Alpha};
use rcode_proto::Digest;

use crate::{
    backbone::{
        Output,
        ledger::{Kind, Ledger, Link},
        plans,
        station::Station,
        timer::Timer,
    },
    tallies::Counts,
    task::{Condition, RunId},
    tom::Time,
};

/// A task that has run for this long has recovered.
const STEADY: Duration = Duration::from_secs(1);
/// A recovery that has been at rest for this long without that has failed.
const PATIENCE: Duration = Duration::from_secs(3);
const REVIEW: Duration = Duration::from_millis(100);

/// A recovery that the applet has taken up.
#[derive(Default)]
struct Open {
    /// The tasks that were started in place of the one that failed.
    stand_ins: Vec<TaskId>,
    /// The last step of its plan.
    last: Option<Link>,
    /// The run that would make it a success, and since when that has been up.
    up: Option<((TaskId, RunId), Time)>,
    resting: Option<Time>,
}

/// It holds at most one recovery for each task.
#[derive(Default)]
pub(in crate::backbone) struct Outcomes {
    /// The applet that has taken up those that are open.
    applet: Option<Digest>,
    /// Tasks whose error no run has seen yet.
    waiting: BTreeSet<TaskId>,
    open: BTreeMap<TaskId, Open>,
    /// Those whose run is in a `PAUSE`, and may yet start a task for them.
    paused: Vec<TaskId>,
    stands_for: BTreeMap<TaskId, TaskId>,
    /// For the chronicle: whether each recovery has ended well; none if it was cut short.
    pub(super) verdicts: Vec<(TaskId, Option<bool>)>,
}

fn tell(station: &mut Station, counts: Counts) {
    let applet = station.applet().map(|applet| applet.id.clone());
    match station.outputs.last_mut() {
        Some(Output::Count(last, sum)) if *last == applet => *sum += counts,
        _ => station.outputs.push(Output::Count(applet, counts)),
    }
}

/// Counts errors that have brought the task to `score`, each by one.
pub(super) fn count(station: &mut Station, task: TaskId, errors: u64, score: f64) {
    let alpha = station.applet().map_or_else(Alpha::default, |applet| applet.program.alpha(task));
    let beyond = (score - alpha.threshold).max(0.0).ceil() as u64;
    tell(station, Counts { errors, transient: errors.saturating_sub(beyond), ..Counts::default() });
}

/// The tasks that `run` starts or wakes, going by the ledger as it was before.
pub(super) fn stand_ins(ledger: &Ledger, run: &Run) -> Vec<TaskId> {
    let was_off = |task: &TaskId| {
        ledger.tasks().get(task).is_some_and(|it| it.kind == Kind::Process && it.record.state() != State::Running)
    };
    acted_on(run).filter(|(task, effect)| *effect == Some(Effect::Launch) && was_off(task)).map(|it| it.0).collect()
}

fn acted_on(run: &Run) -> impl Iterator<Item = (TaskId, Option<Effect>)> {
    run.steps.iter().filter_map(|step| match step.action {
        Action::On(_, Entity::Task(task)) => Some((task, step.effect)),
        _ => None,
    })
}

/// The task's present run, if that is up and meant to be.
fn running(ledger: &Ledger, task: TaskId) -> Option<(TaskId, RunId)> {
    let entry = ledger.tasks().get(&task).filter(|entry| entry.host.is_some_and(|host| ledger.is_up(host)))?;
    if entry.record.state() != State::Running || entry.record.dead() {
        return None;
    } else if entry.kind != Kind::Process {
        return Some((task, RunId::default()));
    }
    let seen = entry.seen.as_ref().filter(|seen| seen.condition == Condition::Running)?;
    ledger.is_current(task, seen.run).then_some((task, seen.run))
}

/// Whether a start, a back-off, a stop or its node's reboot is under way.
fn is_moving(ledger: &Ledger, task: TaskId) -> bool {
    let Some((entry, host)) = ledger.tasks().get(&task).and_then(|entry| Some((entry, entry.host?))) else {
        return false;
    };
    let between =
        entry.seen.as_ref().is_some_and(|it| matches!(it.condition, Condition::Starting | Condition::Stopping));
    !entry.steps.is_empty()
        || (between && ledger.is_up(host))
        || ledger.nodes().get(&host).is_some_and(|node| node.rebooting)
}

impl Open {
    fn is_steady(&self, now: Time) -> bool {
        self.up.is_some_and(|(_, since)| now - since >= STEADY)
    }

    /// Brings it up to date. Returns whether it has recovered, once that is decided.
    fn review(&mut self, ledger: &Ledger, task: TaskId, now: Time) -> Option<bool> {
        let tasks = || [task].into_iter().chain(self.stand_ins.iter().copied());
        let is_sound = |task: &TaskId| ledger.tasks().get(task).is_some_and(|entry| !entry.record.faulty());
        let runs: Vec<_> = tasks().filter(is_sound).filter_map(|task| running(ledger, task)).collect();
        let is_busy = !runs.is_empty()
            || ledger.head().pause.is_some()
            || !plans::is_done(ledger, self.last)
            || tasks().any(|task| is_moving(ledger, task));
        self.up = self.up.filter(|(run, _)| runs.contains(run)).or(runs.first().map(|run| (*run, now)));
        self.resting = self.resting.or(Some(now)).filter(|_| !is_busy);
        if self.is_steady(now) {
            Some(true)
        } else {
            self.resting.filter(|since| now - *since >= PATIENCE).map(|_| false)
        }
    }
}

impl Outcomes {
    /// Forgets the recoveries of an applet that is no longer in force.
    pub(super) fn follow(&mut self, station: &Station) {
        let applet = station.applet().map(|applet| applet.id.digest);
        if self.applet != applet {
            let mut verdicts = std::mem::take(&mut self.verdicts);
            verdicts.extend(self.open.keys().map(|task| (*task, None)));
            *self = Self { applet, verdicts, waiting: std::mem::take(&mut self.waiting), ..Self::default() };
        }
    }

    /// The open recoveries that depend on `task`: its own, and that of the task in whose place it runs.
    fn concerning(&self, task: TaskId) -> impl Iterator<Item = TaskId> + use<> {
        self.open.contains_key(&task).then_some(task).into_iter().chain(self.stands_for.get(&task).copied())
    }

    fn close(&mut self, station: &mut Station, task: TaskId, recovered: bool) {
        if self.end(task, Some(recovered)) {
            tell(station, Counts { recovered: recovered.into(), failed: (!recovered).into(), ..Counts::default() });
        }
    }

    /// Drops a task's recovery without a verdict.
    pub(super) fn forget(&mut self, task: TaskId) {
        self.end(task, None);
    }

    pub(super) fn is_open(&self, task: TaskId) -> bool {
        self.open.contains_key(&task)
    }

    /// Returns whether the task had a recovery open.
    fn end(&mut self, task: TaskId, recovered: Option<bool>) -> bool {
        self.waiting.remove(&task);
        let Some(open) = self.open.remove(&task) else { return false };
        self.verdicts.push((task, recovered));
        for stand_in in open.stand_ins {
            self.stands_for.remove(&stand_in);
        }
        true
    }

    /// The database has counted errors of `task`, which is now at `score`.
    pub(super) fn errors(&mut self, station: &mut Station, task: TaskId, errors: u64, score: f64) {
        self.follow(station);
        for failed in self.concerning(task) {
            let recovered = self.open.get(&failed).is_some_and(|open| open.is_steady(station.now));
            self.close(station, failed, recovered);
        }
        count(station, task, errors, score);
        self.waiting.insert(task);
    }

    /// A one-shot task has ended well, which is all that it can do.
    pub(super) fn finished(&mut self, station: &mut Station, task: TaskId) {
        self.follow(station);
        self.concerning(task).for_each(|failed| self.close(station, failed, true));
    }

    /// The ledger has news of `task`.
    pub(super) fn observed(&mut self, station: &mut Station, task: TaskId) {
        self.follow(station);
        self.concerning(task).for_each(|failed| self.review_one(station, failed));
    }

    /// RINT has run, or gone on after a pause, and its plan ends with `last`. Returns the tasks whose errors it was for.
    pub(super) fn handled(
        &mut self,
        station: &mut Station,
        run: &Run,
        resuming: bool,
        stand_ins: Vec<TaskId>,
        last: Option<Link>,
    ) -> Vec<TaskId> {
        self.follow(station);
        let mut tasks = std::mem::take(&mut self.paused);
        if !resuming {
            tasks = std::mem::take(&mut self.waiting).into_iter().collect();
            self.open.extend(tasks.iter().map(|task| (*task, Open::default())));
        }
        if !stand_ins.is_empty() {
            self.pair_off(&station.ledger, run, &tasks, stand_ins);
        }
        for task in &tasks {
            self.open.entry(*task).and_modify(|open| open.last = last);
            self.review_one(station, *task);
        }
        if station.ledger.head().pause.is_some() {
            self.paused.clone_from(&tasks);
        }
        self.watch(station);
        tasks
    }

    /// A watchdog has restarted `task`, or its node, with a plan that ends with `last`.
    pub(super) fn handled_by_tool(&mut self, station: &mut Station, task: TaskId, last: Option<Link>) {
        if self.waiting.remove(&task) {
            self.open.insert(task, Open { last, ..Open::default() });
            self.watch(station);
        }
    }

    /// Gives each of the `failed` tasks that the run has not put right one stand-in, in the order in which the run names
    /// them, and the last all that are left. So one spare does not make two recoveries good.
    fn pair_off(&mut self, ledger: &Ledger, run: &Run, failed: &[TaskId], stand_ins: Vec<TaskId>) {
        let is_back = |task: &TaskId| {
            let record = ledger.tasks().get(task).map(|entry| &entry.record);
            record.is_some_and(|it| it.state() == State::Running && !it.dead() && !it.faulty() && !it.isolated())
        };
        let mut lacking: BTreeSet<_> = failed.iter().copied().filter(|task| !is_back(task)).collect();
        let mut order: VecDeque<_> = acted_on(run).map(|(task, _)| task).filter(|task| lacking.remove(task)).collect();
        order.extend(lacking);
        for stand_in in stand_ins {
            let next = if order.len() > 1 { order.pop_front() } else { order.front().copied() };
            if let Some((task, open)) = next.and_then(|task| Some((task, self.open.get_mut(&task)?)))
                && !self.stands_for.contains_key(&stand_in)
            {
                self.stands_for.insert(stand_in, task);
                open.stand_ins.push(stand_in);
            }
        }
    }

    fn review_one(&mut self, station: &mut Station, task: TaskId) {
        if let Some(recovered) = self.open.get_mut(&task).and_then(|it| it.review(&station.ledger, task, station.now)) {
            self.close(station, task, recovered);
        }
    }

    /// On [`Timer::Outcomes`].
    pub(in crate::backbone) fn review(&mut self, station: &mut Station) {
        self.follow(station);
        self.open.keys().copied().collect::<Vec<_>>().into_iter().for_each(|task| self.review_one(station, task));
        self.watch(station);
    }

    fn watch(&self, station: &mut Station) {
        if !self.open.is_empty() && !station.tom.is_pending(Timer::Outcomes) {
            station.once(Timer::Outcomes, REVIEW);
        }
    }
}

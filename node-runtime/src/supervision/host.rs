//! A node's tasks, as a state machine: orders and what their keepers report go in, commands and observations come out.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::{NodeId, TaskId, code};
use serde::{Deserialize, Serialize};

use crate::{
    layout::{Layout, Placement},
    task::{Condition, Failure, Goal, Incarnation, Observation, Order, OrderId, RunId},
    tom::{Time, Tom},
};

/// A run at least this long is followed by the next at once.
const HEALTHY_RUN: Duration = Duration::from_secs(1);
/// The wait after the first shorter run, which doubles with each further one, and the longest wait.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(3200));

/// To a task's keeper.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Command {
    Start,
    /// SIGTERM.
    Terminate,
    /// SIGKILL.
    Kill,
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
    /// Runs in a row that were shorter than [`HEALTHY_RUN`].
    short_runs: u32,
    /// What was last observed, and what is so now.
    told: Observation,
    now: Observation,
}

pub(crate) struct Host {
    tasks: BTreeMap<TaskId, Task>,
    tom: Tom<Timer>,
    /// In majority mode, tasks run only while [`Timer::Fence`] is pending.
    needs_lease: bool,
    may_launch: bool,
    closing: bool,
    outputs: Vec<Output>,
}

impl Host {
    pub(crate) fn new(layout: &Layout, me: NodeId, incarnation: Incarnation) -> Self {
        let first = Observation { run: RunId { incarnation, count: 0 }, ..Observation::default() };
        let task = |placement| Task {
            placement,
            process: Process::None,
            aim: Aim::Off,
            order: None,
            short_runs: 0,
            told: first.clone(),
            now: first.clone(),
        };
        let tasks = layout.hosted_on(me).map(|(id, placement)| (id, task(placement))).collect();
        let needs_lease = layout.quorum() > 1;
        Self { tasks, tom: Tom::default(), needs_lease, may_launch: !needs_lease, closing: false, outputs: Vec::new() }
    }

    pub(crate) fn observations(&self) -> impl Iterator<Item = (TaskId, &Observation)> {
        self.tasks.iter().map(|(id, task)| (*id, &task.now))
    }

    /// What the backbone was last told of each task.
    pub(crate) fn reported(&self) -> impl Iterator<Item = (TaskId, &Observation)> {
        self.tasks.iter().map(|(id, task)| (*id, &task.told))
    }

    pub(crate) fn take_outputs(&mut self) -> Vec<Output> {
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
            Event::Ended(failure) if matches!(task.process, Process::Live { .. }) => {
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
        self.outputs.extend(note.map(|(text, warning)| Output::Note { text, warning }));
    }

    /// Stops every task for good. Asked a second time, it does not wait for their grace.
    pub(crate) fn close(&mut self, now: Time) {
        let impatient = std::mem::replace(&mut self.closing, true);
        self.each_task(now, |task| task.aim = Aim::Off);
        if impatient {
            self.kill_all();
        }
    }

    pub(crate) fn tick(&mut self, now: Time) {
        while let Some(timer) = self.tom.pop_due(now) {
            match timer {
                Timer::Backoff(id) => self.advance(id, now),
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
        let may_launch = self.may_launch && !self.is_fenced();
        let Some(task) = self.tasks.get_mut(&id) else { return };
        if matches!((task.aim, task.process), (Aim::Off | Aim::Relaunch, Process::Live { .. })) {
            task.end_run(id, &mut self.tom, now);
            self.tom.once(Timer::Grace(id), now, task.placement.stop_grace);
            self.outputs.push(Output::Keeper(id, Command::Terminate));
        }
        if (task.aim, task.process) == (Aim::Relaunch, Process::None) {
            (task.aim, task.now.run.count) = (Aim::Spawn, task.now.run.count + 1);
        }
        if task.aim == Aim::Spawn && may_launch && !self.tom.is_pending(Timer::Backoff(id)) {
            (task.aim, task.process) = (Aim::Stay, Process::Live { since: now });
            self.outputs.push(Output::Keeper(id, Command::Start));
        }
        task.now.condition = match (task.aim, task.process) {
            (Aim::Off, Process::None) => Condition::Off,
            (Aim::Off | Aim::Relaunch, _) => Condition::Stopping,
            (Aim::Stay, _) if task.now.pid.is_some() => Condition::Running,
            (Aim::Spawn | Aim::Stay, _) => Condition::Starting,
            (Aim::Failed, _) => Condition::Failed,
            (Aim::Finished, _) => Condition::Finished,
        };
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
    }
}

impl Task {
    /// Accounts for the run that is ending: its good seconds, and the wait before the next.
    fn end_run(&mut self, id: TaskId, tom: &mut Tom<Timer>, now: Time) {
        if let Process::Live { since } = std::mem::replace(&mut self.process, Process::Ending) {
            self.now.good_seconds += (now - since).as_secs();
            self.short_runs = if now - since >= HEALTHY_RUN { 0 } else { self.short_runs.saturating_add(1) };
            if self.short_runs > 0 {
                tom.once(Timer::Backoff(id), now, (BACKOFF.0 * (1 << (self.short_runs - 1).min(16))).min(BACKOFF.1));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const T1: TaskId = TaskId(1);

    fn host(oneshot: bool) -> Host {
        let placement = Placement { node: NodeId(0), autostart: true, oneshot, stop_grace: Duration::from_secs(5) };
        let layout = Layout {
            nodes: [NodeId(0)].into(),
            tasks: [(T1, placement)].into(),
            lease: None,
            join_timeout: Duration::ZERO,
        };
        Host::new(&layout, NodeId(0), Incarnation(7))
    }

    fn seen(host: &Host) -> Observation {
        host.observations().next().unwrap().1.clone()
    }

    fn relaunch(host: &Host) -> Order {
        Order { goal: Goal::Run { replaces: Some(seen(host).run) }, ..Order::default() }
    }

    fn commands(host: &mut Host) -> Vec<Command> {
        host.take_outputs()
            .into_iter()
            .filter_map(|output| if let Output::Keeper(_, command) = output { Some(command) } else { None })
            .collect()
    }

    fn end(host: &mut Host, code: i64, now: Time) {
        host.event(T1, Event::Ended(Failure { code, text: String::new() }), now);
        host.event(T1, Event::Cleared, now);
    }

    #[test]
    fn short_runs_back_off_and_a_run_of_a_second_restarts_at_once() {
        let (mut host, mut now) = (host(false), Time(0));
        host.order(T1, relaunch(&host), now);
        let mut waits = Vec::new();
        for lifetime in [0, 999, 0, 0, 0, 0, 0, 0, 1000, 0] {
            assert_eq!(commands(&mut host), [Command::Start]);
            now = now + Duration::from_millis(lifetime);
            end(&mut host, 1, now);
            host.order(T1, relaunch(&host), now);
            let start = host.next_deadline().unwrap_or(now);
            waits.push((start - now).as_millis());
            now = start;
            host.tick(now);
        }
        assert_eq!(waits, [50, 100, 200, 400, 800, 1600, 3200, 3200, 0, 50]);
        assert_eq!((seen(&host).failures, seen(&host).good_seconds), (10, 1));
    }

    #[test]
    fn an_order_heard_twice_restarts_once_and_its_stop_is_no_failure() {
        let (mut host, later) = (host(false), Time(2_000_000));
        host.order(T1, relaunch(&host), Time(0));
        let order = relaunch(&host);
        host.order(T1, order, later);
        host.order(T1, order, later);
        end(&mut host, 143, later);
        host.order(T1, order, later);
        assert_eq!(commands(&mut host), [Command::Start, Command::Terminate, Command::Start]);
        assert_eq!(seen(&host).failures, 0);
    }

    #[test]
    fn only_a_one_shot_task_may_exit_with_0() {
        for (oneshot, code, condition) in [
            (true, code::EXITED, Condition::Finished),
            (true, 1, Condition::Failed),
            (false, code::EXITED, Condition::Failed),
        ] {
            let mut host = host(oneshot);
            host.order(T1, relaunch(&host), Time(0));
            end(&mut host, code, Time(1));
            assert_eq!(seen(&host).condition, condition);
        }
    }
}

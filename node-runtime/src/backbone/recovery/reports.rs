//! What nodes say of their tasks and watchdogs goes into the fault database.

use rcode_ariel::{
    Action, Entity, NodeId, Record, State, TaskId, Verb, code,
    config::{Alarm, Alpha},
};

use super::{
    Cause, Recovery,
    actions::Plan,
    chronicle::{Causes, Stretch},
    outcomes, standby,
};
use crate::{
    backbone::{
        ledger::{Kind, Ledger},
        plans,
        station::Station,
    },
    deed::Letter,
    kit::EXPIRED,
    task::{Condition, Goal, Observation, OrderId, Remark, RunId},
};

/// Keeps an error's words for status, and gives them for the log.
fn describe(station: &mut Station, task: TaskId, code: i64, text: &str) -> String {
    if station.ledger.tasks().contains_key(&task) {
        text.clone_into(&mut station.ledger.task_mut(task).last_error);
    }
    format!("error {code} of {task} ({text})")
}

impl Recovery {
    pub(super) fn credit(&mut self, station: &Station, task: TaskId, judgements: u64) {
        let applet = station.holdings.standing().applet.as_ref();
        let alpha = applet.map_or_else(Alpha::default, |applet| applet.program.alpha(task));
        self.database.report_good(task, alpha.factor, judgements);
    }

    /// Takes in what `node` says of one of its tasks. If it `joins`, another manager has dealt with its past errors.
    pub(in crate::backbone) fn observe(
        &mut self,
        station: &mut Station,
        node: NodeId,
        task: TaskId,
        mut now: Observation,
        joins: bool,
    ) {
        let Some(entry) = station.ledger.tasks().get(&task).filter(|entry| entry.host == Some(node)) else { return };
        let before = entry.seen.clone().filter(|seen| seen.is_comparable(&now));
        if before.as_ref().is_some_and(|before| before.serial >= now.serial) {
            return;
        }
        let (before, mut notices) = (before.unwrap_or_default(), std::mem::take(&mut now.notices));
        notices.retain(|notice| notice.number > before.noticed);
        notices.iter_mut().for_each(|notice| notice.times = notice.times.min(notice.number - before.noticed));
        let listed =
            notices.iter().filter(|notice| matches!(notice.remark, Remark::Error(_))).map(|notice| notice.times);
        let unlisted = now.raised.saturating_sub(before.raised + listed.sum::<u64>());
        let failures = now.failures.saturating_sub(before.failures);
        let failure = now.last_failure.clone().filter(|_| now.condition == Condition::Failed && failures > 0);
        let (run, condition, good, injected) = (now.run, now.condition, now.good, now.is_crashed);
        station.ledger.see(task, now, station.now);
        let past = unlisted + failures - u64::from(failure.is_some());
        self.database.report_past_errors(task, past);
        if past > 0 && !joins {
            outcomes::count(station, task, past, self.database.get(task).map_or(0.0, Record::score));
        }
        if matches!(condition, Condition::Starting | Condition::Running) && station.ledger.is_current(task, run) {
            self.database.report_alive(task);
        }
        let mut credited = before.good;
        for notice in notices {
            self.credit(station, task, notice.good.saturating_sub(credited));
            credited = credited.max(notice.good);
            self.hear(station, task, RunId { count: notice.run, ..run }, notice.remark, notice.times, notice.injected);
        }
        self.credit(station, task, good.saturating_sub(credited));
        let mut cause = None;
        match failure {
            _ if !station.ledger.is_current(task, run) => {}
            Some(failure) => {
                cause = self.database.report_crash(task, failure.code).then(|| {
                    self.count_errors(station, task, 1);
                    describe(station, task, failure.code, &failure.text)
                });
            }
            None if condition == Condition::Finished => {
                self.outcomes.finished(station, task);
                self.database.report_state(task, State::Stopped);
                station.ledger.task_mut(task).standby = false;
                plans::order(&mut station.ledger, task, Goal::Off);
            }
            None => {}
        }
        self.store(station, task.into());
        standby::keep_warm(station, task);
        plans::advance(&mut station.ledger, vec![task]);
        self.outcomes.observed(station, task);
        cause.into_iter().for_each(|cause| self.wake(station, cause, Cause::Error { injected }));
    }

    fn hear(&mut self, station: &mut Station, task: TaskId, run: RunId, remark: Remark, times: u64, injected: bool) {
        if matches!(remark, Remark::Missed { watchdog, order, .. } if self.is_superseded(&station.ledger, watchdog, order))
        {
            return;
        }
        let kind = if matches!(remark, Remark::Error(_)) { Cause::Error { injected } } else { Cause::Report };
        let database = &mut self.database;
        let cause = match remark {
            Remark::Missed { watchdog, suspect, text, .. } => {
                // A watchdog on another node than its task does not know.
                let seen = suspect.and_then(|(task, _)| station.ledger.tasks().get(&task)?.seen.as_ref());
                let is_doomed = |run: RunId| station.doomed.values().any(|doomed| *doomed == run.incarnation);
                let injected = injected || seen.is_some_and(|seen| seen.is_hung || is_doomed(seen.run));
                return self.sound_alarms(station, watchdog, suspect, &text, injected);
            }
            Remark::Fed(watchdog) => return self.calm(station, watchdog),
            _ if !station.ledger.is_current(task, run) => None,
            Remark::Error(error) => database.report_error(task, error.code).then(|| {
                self.database.report_past_errors(task, times - 1);
                self.count_errors(station, task, times);
                describe(station, task, error.code, &error.text)
            }),
            Remark::Phase(phase) => database.report_phase(task, phase).then(|| format!("phase {phase} of {task}")),
            Remark::Awaits(other) => {
                let counted = database.report_awaiting(task, other);
                let awaits_it = |other: &TaskId| database.get(*other).is_some_and(|other| other.awaits() == Some(task));
                other
                    .filter(|other| counted && awaits_it(other))
                    .map(|other| format!("a deadlock of {task} and {other}"))
            }
        };
        self.store(station, task.into());
        cause.into_iter().for_each(|cause| self.wake(station, cause, kind));
    }

    /// Whether an action has restarted or stopped a watchdog since it worked under `order`. It then begins anew.
    fn is_superseded(&self, ledger: &Ledger, id: TaskId, order: Option<OrderId>) -> bool {
        self.kit.as_ref().and_then(|kit| kit.watchdogs.get(&id)).is_some_and(|watchdog| watchdog.has_record)
            && ledger.tasks().get(&id).is_some_and(|entry| Some(entry.order.id) != order)
    }

    /// Does what the `ON ERROR` clauses of a watchdog say. The script has the first word, if it is to have one.
    fn sound_alarms(
        &mut self,
        station: &mut Station,
        id: TaskId,
        suspect: Option<(TaskId, RunId)>,
        text: &str,
        injected: bool,
    ) {
        let Some(watchdog) = self.kit.as_ref().and_then(|kit| kit.watchdogs.get(&id)).cloned() else { return };
        let (watched, alarms) = (watchdog.declared.watches, &watchdog.declared.on_error);
        let still = |station: &Station| {
            let runs = |task: &TaskId| station.ledger.tasks()[task].record.state() == State::Running;
            suspect.filter(|(task, run)| station.ledger.is_current(*task, *run) && runs(task)).map(|(task, _)| task)
        };
        if watched.is_some() && still(station).is_none() {
            return;
        }
        let blamed = watched.unwrap_or(id);
        if alarms.contains(&Alarm::WarnBackbone) && self.database.report_error(blamed, code::WATCHDOG) {
            if watchdog.has_record {
                self.database.report_phase(id, EXPIRED);
            }
            [blamed, id].into_iter().for_each(|task| self.store(station, task.into()));
            self.count_errors(station, blamed, 1);
            let cause = describe(station, blamed, code::WATCHDOG, text);
            self.wake(station, cause, Cause::Error { injected });
        } else if alarms.iter().any(|alarm| matches!(alarm, Alarm::Restart | Alarm::Reboot)) {
            self.database.report_past_errors(blamed, 1);
            self.count_errors(station, blamed, 1);
            describe(station, blamed, code::WATCHDOG, text);
            self.store(station, blamed.into());
        }
        let (mut plan, mut done) = (Plan::default(), Vec::new());
        for alarm in alarms {
            let entity = match (alarm, still(station)) {
                (Alarm::WarnTask(to), _) => {
                    let text = format!("WARN {} {}", code::WATCHDOG, suspect.map_or(id, |(task, _)| task));
                    plan.next_action();
                    plan.post(station, Letter { to: *to, from: Some(id), is_warning: true, text });
                    done.push(Action::warning((*to).into()));
                    continue;
                }
                (Alarm::Restart, Some(task)) => Entity::Task(task),
                (Alarm::Reboot, _) => match suspect.and_then(|(task, _)| station.layout.host_of(task)) {
                    Some(node) => Entity::Node(node),
                    None => continue,
                },
                _ => continue,
            };
            let effect = self.database.act(Verb::Restart, entity);
            plan.next_action();
            self.plan(station, &mut plan, Verb::Restart, entity, effect);
            done.push(Action::On(Verb::Restart, entity));
        }
        let (last, fates) = plan.begin(station);
        self.pass_verdicts(station);
        if alarms.iter().any(|alarm| matches!(alarm, Alarm::Restart | Alarm::Reboot)) {
            self.outcomes.handled_by_tool(station, blamed, last);
        }
        if !done.is_empty() {
            let words: Vec<_> = done.iter().map(Action::to_string).collect();
            station.tell(format!("watchdog {}, on {blamed} ({text}): {}", id.0, words.join(", ")));
        }
        if done.iter().any(|action| matches!(action, Action::On(..))) {
            let (mut causes, count) = (Causes::default(), done.len());
            causes.add(station.now, &format!("the alarm of watchdog {} on {blamed} ({text})", id.0), true, injected);
            let actions = done.into_iter().map(|action| (action, None)).collect();
            let tasks = Vec::from_iter(self.outcomes.is_open(blamed).then_some(blamed));
            self.chronicle.open(station, causes, Stretch { snapshot: None, actions, count, fates, last, tasks });
        }
    }

    /// A watchdog is fed again, so its miss must not count towards a later alarm.
    fn calm(&mut self, station: &mut Station, id: TaskId) {
        if self.kit.as_ref().and_then(|kit| kit.watchdogs.get(&id)).is_some_and(|watchdog| watchdog.has_record) {
            self.database.act(Verb::RemovePhase, id);
            self.database.act(Verb::RemoveCode(code::WATCHDOG), id);
            self.store(station, id.into());
            if station.ledger.tasks().get(&id).is_some_and(|entry| !entry.woken && entry.kind != Kind::Process) {
                station.ledger.task_mut(id).woken = true;
            }
        }
    }
}

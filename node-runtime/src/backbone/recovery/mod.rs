//! The manager's work on the ledger: reports go into the fault database, and RINT's decisions into plans.
//!
//! `reports` takes in what nodes observe, `actions` plans what a run yields, and `standby` follows the declarations.
//! `roster` says which node has which task, and `outcomes` judges how each recovery ends. `chronicle` follows all
//! that for the history.

mod actions;
mod chronicle;
mod outcomes;
mod reports;
mod roster;
mod standby;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rcode_ariel::{Action, Database, Effect, Entity, NodeId, Record, Rint, Run, Snapshot, State, TaskId};

use self::{
    chronicle::{Chronicle, STEPS, Stretch},
    outcomes::Outcomes,
};
use super::{
    chores,
    ledger::{Kind, Pause, Presence, TaskEntry},
    plans,
    station::Station,
    timer::Timer,
};
use crate::{
    kit::Kit,
    task::{Condition, Incarnation, Roster},
    tom::Time,
};

/// Actions that one run may put in the log.
const LOGGED: usize = 50;
/// Errors that stay pending on the same tasks are logged once in this time.
const REMINDER: Duration = Duration::from_secs(10);

/// How a node came to be down.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Loss {
    ShutDown,
    Restarted,
    /// Anything else, in words.
    Silence(&'static str),
}

/// What wakes RINT.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Cause {
    /// No error: a phase, or a deadlock.
    Report,
    /// Of a node whose loss was injected, or not.
    Return {
        injected: bool,
    },
    Error {
        injected: bool,
    },
}

pub(super) struct Recovery {
    /// The ledger's records, in the form that RINT reads. Whatever changes here is copied back at once.
    database: Database,
    /// The interpreter, and the generation of the applet that it is for.
    rint: Option<(Rint, u64)>,
    /// The tools of the applet in force, once the ledger is in line with them.
    kit: Option<Kit>,
    congested: BTreeSet<TaskId>,
    pub(super) outcomes: Outcomes,
    pub(super) chronicle: Chronicle,
    /// The tasks that the log last named as having errors pending, and when.
    unhandled: (Vec<String>, Time),
}

impl Recovery {
    /// Carries on from the station's ledger, with the nodes and tasks of the cluster file that it lacks.
    pub(super) fn resume(station: &mut Station) -> Self {
        let layout = Arc::clone(&station.layout);
        for node in layout.nodes.iter().filter(|node| !station.ledger.nodes().contains_key(node)).collect::<Vec<_>>() {
            station.ledger.node_mut(*node);
        }
        roster::enrol_for_the_absent(station);
        let mut recovery = Self {
            database: Database::default(),
            rint: None,
            kit: None,
            congested: BTreeSet::new(),
            outcomes: Outcomes::default(),
            chronicle: Chronicle::new(station),
            unhandled: Default::default(),
        };
        recovery.reload(station);
        let tasks = station.ledger.tasks().keys().copied().collect();
        plans::advance(&mut station.ledger, tasks);
        recovery.follow_applet(station);
        recovery
    }

    fn reload(&mut self, station: &Station) {
        let (nodes, tasks) = (station.ledger.nodes(), station.ledger.tasks());
        let host = |entry: &TaskEntry| entry.host.filter(|_| entry.kind != Kind::Watchdog { pinned: false });
        let hosted = tasks.iter().filter(|(_, entry)| entry.host.is_some()).map(|(task, entry)| (*task, host(entry)));
        self.database = Database::new(hosted, nodes.keys().copied());
        nodes.iter().for_each(|(node, entry)| self.database.set(*node, entry.record.clone()));
        tasks.iter().for_each(|(task, entry)| self.database.set(*task, entry.record.clone()));
    }

    /// Copies a record to the ledger, if it has changed.
    fn store(&self, station: &mut Station, entity: Entity) {
        let Some(record) = self.database.get(entity) else { return };
        match entity {
            Entity::Task(task) if station.ledger.tasks()[&task].record != *record => {
                station.ledger.task_mut(task).record = record.clone()
            }
            Entity::Node(node) if station.ledger.nodes()[&node].record != *record => {
                station.ledger.node_mut(node).record = record.clone()
            }
            _ => {}
        }
    }

    /// Tells the outcomes of errors that the database has just counted.
    fn count_errors(&mut self, station: &mut Station, task: TaskId, errors: u64) {
        let score = self.database.get(task).map_or(0.0, Record::score);
        self.outcomes.errors(station, task, errors, score);
    }

    /// Takes up the tools of the applet in force, if this node has it.
    fn follow_applet(&mut self, station: &mut Station) {
        if station.holdings.standing().applet.is_none() {
            (self.kit, self.rint) = (None, None);
        }
        if let Some(applet) = station.applet().cloned()
            && self.kit.as_ref().is_none_or(|kit| !Arc::ptr_eq(&kit.program, &applet.program))
        {
            let kit = Kit::of(&applet.program, &station.layout);
            self.equip(station, &kit);
            (self.kit, self.unhandled) = (Some(kit), Default::default());
        }
    }

    /// Records that `node` is down, with an error for it and for each task that ran on it, unless that was ordered.
    pub(super) fn node_down(&mut self, station: &mut Station, node: NodeId, loss: Loss) {
        let Some(entry) = station.ledger.nodes().get(&node).filter(|entry| entry.presence != Presence::Down) else {
            return;
        };
        let tasks = station.ledger.hosted_on(node);
        let injected = entry.incarnation.is_some_and(|incarnation| station.doomed.get(&node) == Some(&incarnation));
        // It may have taken its leave of a manager that was lost, or hung.
        let has_left = entry.presence == Presence::Up
            && (entry.incarnation.is_some_and(|incarnation| station.contacts.has_left(node, incarnation))
                || (entry.rebooting && station.contacts.refuses(node)));
        let why = match loss {
            Loss::Silence(why) if !has_left => why,
            _ if entry.rebooting => return self.node_reboots(station, node, tasks),
            Loss::ShutDown | Loss::Silence(_) => "it was shut down",
            Loss::Restarted => "it has restarted",
        };
        station.warn(format!("node {} is down: {why}", node.0));
        let entry = station.ledger.node_mut(node);
        (entry.presence, entry.rebooting) = (Presence::Down, false);
        for task in &tasks {
            // A host counts good seconds when a run ends, which a dead one cannot do.
            if station.ledger.tasks()[task].seen.as_ref().is_some_and(|seen| seen.condition == Condition::Running)
                && self.kit.as_ref().is_none_or(|kit| !kit.judged.contains(task))
            {
                let ran = station.ledger.seen_at(*task).map_or(Duration::ZERO, |since| station.now - since);
                self.credit(station, *task, ran.as_secs());
            }
        }
        let mut struck = Vec::new();
        for task in &tasks {
            let TaskEntry { record, kind, .. } = &station.ledger.tasks()[task];
            if record.state() == State::Running && !record.dead() {
                struck.extend(Some(*task).filter(|_| *kind == Kind::Process));
                station.ledger.task_mut(*task).last_error = format!("its node went down: {why}");
            }
        }
        self.database.report_down(node);
        struck.into_iter().for_each(|task| self.count_errors(station, task, 1));
        tasks
            .iter()
            .map(|task| Entity::Task(*task))
            .chain([node.into()])
            .for_each(|entity| self.store(station, entity));
        plans::advance(&mut station.ledger, tasks);
        self.wake(station, format!("the loss of {node}"), Cause::Error { injected });
    }

    /// A reboot restarts the node's tasks, so it retires their errors. Otherwise its cause would order the next.
    fn node_reboots(&mut self, station: &mut Station, node: NodeId, tasks: Vec<TaskId>) {
        station.tell(format!("node {} is rebooting, and has `join_timeout` to come back", node.0));
        station.ledger.node_mut(node).presence = Presence::Absent;
        station.once(Timer::Join, station.layout.join_timeout);
        tasks.iter().for_each(|task| self.retire(station, *task));
        plans::advance(&mut station.ledger, tasks);
    }

    fn retire(&mut self, station: &mut Station, task: TaskId) {
        if station.ledger.tasks()[&task].record.state() == State::Running {
            self.database.report_state(task, State::Running);
            self.store(station, task.into());
        }
    }

    /// Takes on a node that the ledger does not have as up. `roster` is its word on which tasks it hosts.
    pub(super) fn node_up(
        &mut self,
        station: &mut Station,
        node: NodeId,
        incarnation: Incarnation,
        roster: &(u64, Roster),
    ) {
        if station.ledger.is_up(node) {
            self.node_down(station, node, Loss::Restarted);
        }
        let entry = station.ledger.node_mut(node);
        let restarted = entry.incarnation.replace(incarnation) != Some(incarnation);
        (entry.presence, entry.rebooting, entry.stay) = (Presence::Up, false, entry.stay + 1);
        station.tom.delete(Timer::Rebooting(node));
        if restarted {
            (entry.served, entry.declined) = (0, None);
        }
        self.take_roster(station, node, roster);
        self.database.report_up(node);
        self.store(station, node.into());
        for task in station.ledger.hosted_on(node) {
            let failed =
                station.ledger.tasks()[&task].seen.as_ref().is_some_and(|seen| seen.condition == Condition::Failed);
            if station.ledger.tasks()[&task].kind != Kind::Process {
                self.retire(station, task);
            } else if restarted || !failed {
                self.database.report_alive(task);
                self.store(station, task.into());
            }
        }
    }

    /// Has RINT run, now or as soon as it can.
    pub(super) fn wake(&mut self, station: &mut Station, cause: String, kind: Cause) {
        if station.ledger.head().applet.is_none() {
            station.warn(format!("{cause} waits for the first applet"));
        }
        // In the ledger before anything else, so that a successor would run RINT for it too.
        let injected = matches!(kind, Cause::Error { injected: true } | Cause::Return { injected: true });
        self.chronicle.causes.add(station.now, &cause, matches!(kind, Cause::Error { .. }), injected);
        let head = station.ledger.head_mut();
        head.wake.get_or_insert(cause);
        head.injected |= injected;
        self.advance(station);
    }

    /// Does whatever has become possible.
    pub(super) fn advance(&mut self, station: &mut Station) {
        self.follow_applet(station);
        chores::advance(station);
        let ledger = &station.ledger;
        for (node, _) in ledger.nodes().iter().filter(|(_, entry)| entry.rebooting) {
            if !station.tom.is_pending(Timer::Rebooting(*node)) {
                station.tom.once(Timer::Rebooting(*node), station.now, station.layout.join_timeout);
            }
        }
        self.congested.retain(|task| ledger.tasks()[task].steps.len() >= plans::CONGESTED);
        match (ledger.head().pause, ledger.head().wake.clone()) {
            (Some(pause), _) if plans::is_done(ledger, pause.after) && !station.tom.is_pending(Timer::Pause) => {
                station.once(Timer::Pause, Duration::from_secs(pause.seconds.into()));
            }
            (None, Some(cause)) if self.congested.is_empty() => self.run(station, &cause, false),
            _ => {}
        }
    }

    /// Tells the history what has happened. This comes after the orders, so that none waits for it.
    pub(super) fn record(&mut self, station: &mut Station) {
        self.pass_verdicts(station);
        self.chronicle.review(station);
    }

    fn pass_verdicts(&mut self, station: &Station) {
        self.outcomes.follow(station);
        self.chronicle.judge(std::mem::take(&mut self.outcomes.verdicts));
    }

    /// Runs RINT, or has it go on after a pause, if this node has the applet in force. Otherwise that waits.
    pub(super) fn run(&mut self, station: &mut Station, cause: &str, resuming: bool) {
        let head = station.ledger.head();
        let Some((in_force, applet)) = head.applet.as_ref().zip(station.holdings.standing().applet.clone()) else {
            return;
        };
        if in_force.id != applet.id || head.pause.is_some() != resuming {
            return;
        }
        self.rint.take_if(|(rint, generation)| {
            *generation != in_force.generation || !Arc::ptr_eq(rint.program(), &applet.program)
        });
        let (rint, _) = self
            .rint
            .get_or_insert_with(|| (Rint::recall(Arc::clone(&applet.program), &head.memory), in_force.generation));
        let (snapshot, injected) =
            (Snapshot::of(rint, &self.database), head.pause.map_or(head.injected, |it| it.injected));
        let run = rint.run(&mut self.database);
        let memory = rint.memory();
        let stand_ins = outcomes::stand_ins(&station.ledger, &run);
        let (plan, seconds) = self.plan_run(station, &run);
        let (after, fates) = plan.begin(station);
        let pause = seconds.map(|seconds| Pause { seconds, after, injected });
        let head = station.ledger.head_mut();
        (head.memory, head.pause) = (memory, pause);
        head.wake.take_if(|_| !resuming);
        head.injected &= resuming;
        self.pass_verdicts(station);
        let tasks = self.outcomes.handled(station, &run, resuming, stand_ins, after);
        let actions = run.steps.iter().take(STEPS).map(|step| (step.action.clone(), step.line)).collect();
        let stretch = Stretch { snapshot: Some(snapshot), actions, count: run.steps.len(), fates, last: after, tasks };
        if resuming {
            self.chronicle.resumed(station, injected, stretch);
        } else {
            self.chronicle.ran(station, cause, injected, stretch);
        }
        self.narrate(station, &format!("{}, on {cause}", applet.id), &run, resuming);
        self.advance(station);
    }

    fn narrate(&mut self, station: &mut Station, opening: &str, run: &Run, resuming: bool) {
        let described = run.steps.iter().take(LOGGED).map(|step| match step.line {
            Some(line) => format!("{} (line {line})", step.action),
            None => format!("{} (default action)", step.action),
        });
        let mut actions = described.collect::<Vec<_>>().join(", ");
        if run.steps.len() > LOGGED {
            actions += &format!(", and {} more", run.steps.len() - LOGGED);
        }
        if !actions.is_empty() {
            self.unhandled.0.clear();
            station.tell(format!("{opening}: {actions}"));
        } else if !resuming {
            let faulty =
                self.database.iter().filter(|(entity, record)| matches!(entity, Entity::Task(_)) && record.faulty());
            let faulty: Vec<_> = faulty.take(LOGGED).map(|(task, _)| task.to_string()).collect();
            if !faulty.is_empty() && (faulty != self.unhandled.0 || station.now - self.unhandled.1 > REMINDER) {
                station.warn(format!("{opening}: no action; errors stay pending on {}", faulty.join(", ")));
                self.unhandled = (faulty, station.now);
            }
        }
        let launched = run.steps.iter().filter(|step| step.effect == Some(Effect::Launch));
        for step in launched.take(LOGGED) {
            if let Action::On(_, Entity::Task(task)) = step.action
                && let Some(host) = station.ledger.tasks()[&task].host.filter(|host| !station.ledger.is_up(*host))
            {
                station.warn(format!("{task} will not run until node {} is up", host.0));
            }
        }
        for line in run.divided_by_zero.iter().take(LOGGED) {
            station.warn(format!("{opening}: line {line} divides by zero, so its variable keeps its value"));
        }
    }
}

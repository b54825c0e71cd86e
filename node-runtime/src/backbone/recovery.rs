//! The manager's work on the ledger: reports go into the fault database, and RINT's decisions into plans.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rcode_ariel::{Action, Database, Effect, Entity, NodeId, Record, Rint, Run, State, TaskId, config::Alpha};

use super::{
    ledger::{Pause, Presence},
    plans,
    station::Station,
    timer::Timer,
};
use crate::task::{Condition, Goal, Incarnation, Observation};

/// Actions and `LOG` lines that one run may put in the log.
const LOGGED: usize = 50;

pub(super) struct Recovery {
    /// The ledger's records, in the form that RINT reads. Whatever changes here is copied back at once.
    database: Database,
    /// The interpreter, and the generation of the applet that it is for.
    rint: Option<(Rint, u64)>,
    congested: BTreeSet<TaskId>,
}

impl Recovery {
    /// Carries on from the station's ledger, with the nodes and tasks of the cluster file that it lacks.
    pub(super) fn resume(station: &mut Station) -> Self {
        let layout = Arc::clone(&station.layout);
        for node in layout.nodes.iter().filter(|node| !station.ledger.nodes().contains_key(node)).collect::<Vec<_>>() {
            station.ledger.node_mut(*node);
        }
        for (task, placement) in &layout.tasks {
            // A node that has joined has said which tasks it hosts, and its word counts.
            if !station.ledger.tasks().contains_key(task)
                && station.ledger.nodes()[&placement.node].incarnation.is_none()
            {
                enrol(station, *task, placement.node, placement.autostart);
            }
        }
        let mut recovery = Self { database: Database::default(), rint: None, congested: BTreeSet::new() };
        recovery.reload(station);
        let tasks = station.ledger.tasks().keys().copied().collect();
        plans::advance(&mut station.ledger, tasks);
        recovery
    }

    fn reload(&mut self, station: &Station) {
        let (nodes, tasks) = (station.ledger.nodes(), station.ledger.tasks());
        let hosted = tasks.iter().filter(|(_, entry)| entry.host.is_some()).map(|(task, entry)| (*task, entry.host));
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

    fn credit(&mut self, station: &Station, task: TaskId, seconds: u64) {
        let applet = station.holdings.standing().applet.as_ref();
        let alpha = applet.map_or_else(Alpha::default, |applet| applet.program.alpha(task));
        self.database.report_good(task, alpha.factor, seconds);
    }

    /// Takes in what `node` says of one of its tasks.
    pub(super) fn observe(&mut self, station: &mut Station, node: NodeId, task: TaskId, now: Observation) {
        let Some(entry) = station.ledger.tasks().get(&task).filter(|entry| entry.host == Some(node)) else { return };
        let before = entry.seen.as_ref().filter(|seen| seen.run.incarnation == now.run.incarnation);
        if before.is_some_and(|before| before.serial >= now.serial) {
            return;
        }
        let (failures, seconds) = before.map_or((0, 0), |before| (before.failures, before.good_seconds));
        let failures = now.failures.saturating_sub(failures);
        // Once it is decided that a run ends, how it ends is of no interest.
        let current = !entry.order.goal.ends(now.run) && entry.steps.iter().all(|step| step.ordered);
        let failure = now.last_failure.clone().filter(|_| now.condition == Condition::Failed && failures > 0);
        self.database.report_past_errors(task, failures - u64::from(failure.is_some()));
        self.credit(station, task, now.good_seconds.saturating_sub(seconds));
        let mut cause = None;
        match (now.condition, failure) {
            _ if !current => {}
            (_, Some(failure)) => {
                let counted = self.database.report_crash(task, failure.code);
                cause = counted.then(|| format!("error {} of {task} ({})", failure.code, failure.text));
            }
            (Condition::Finished, _) => {
                self.database.report_state(task, State::Stopped);
                plans::order(&mut station.ledger, task, Goal::Off);
            }
            (Condition::Starting | Condition::Running, _) => self.database.report_alive(task),
            _ => {}
        }
        station.ledger.see(task, now, station.now);
        self.store(station, task.into());
        plans::advance(&mut station.ledger, vec![task]);
        cause.into_iter().for_each(|cause| self.wake(station, cause));
    }

    /// Records that `node` is down, `why`, with an error for it and for each task that ran on it.
    pub(super) fn node_down(&mut self, station: &mut Station, node: NodeId, why: &str) {
        if station.ledger.nodes().get(&node).is_none_or(|entry| entry.presence == Presence::Down) {
            return;
        }
        station.warn(format!("node {} is down: {why}", node.0));
        station.ledger.node_mut(node).presence = Presence::Down;
        let tasks = station.ledger.hosted_on(node);
        for task in &tasks {
            // A host counts good seconds when a run ends, which a dead one cannot do.
            if station.ledger.tasks()[task].seen.as_ref().is_some_and(|seen| seen.condition == Condition::Running) {
                let ran = station.ledger.seen_at(*task).map_or(Duration::ZERO, |since| station.now - since);
                self.credit(station, *task, ran.as_secs());
            }
        }
        self.database.report_down(node);
        tasks
            .iter()
            .map(|task| Entity::Task(*task))
            .chain([node.into()])
            .for_each(|entity| self.store(station, entity));
        plans::advance(&mut station.ledger, tasks);
        self.wake(station, format!("the loss of {node}"));
    }

    /// Takes on a node that the ledger does not have as up. `roster` is its word on which tasks it hosts.
    pub(super) fn node_up(
        &mut self,
        station: &mut Station,
        node: NodeId,
        incarnation: Incarnation,
        roster: &[(TaskId, bool)],
    ) {
        if station.ledger.is_up(node) {
            self.node_down(station, node, "it has restarted");
        }
        let entry = station.ledger.node_mut(node);
        let restarted = entry.incarnation.replace(incarnation) != Some(incarnation);
        entry.presence = Presence::Up;
        if restarted {
            (entry.served, entry.declined) = (0, None);
            let hosted: BTreeSet<_> = roster.iter().map(|(task, _)| *task).collect();
            let gone: Vec<_> =
                station.ledger.hosted_on(node).into_iter().filter(|task| !hosted.contains(task)).collect();
            gone.iter().for_each(|task| station.ledger.task_mut(*task).host = None);
            plans::advance(&mut station.ledger, gone);
            for (task, autostart) in roster {
                match station.ledger.tasks().get(task).map(|entry| entry.host) {
                    None => enrol(station, *task, node, *autostart),
                    Some(host) if host != Some(node) => station.ledger.task_mut(*task).host = Some(node),
                    Some(_) => {}
                }
            }
            self.reload(station);
        }
        self.database.report_up(node);
        self.store(station, node.into());
        for task in station.ledger.hosted_on(node) {
            let failed =
                station.ledger.tasks()[&task].seen.as_ref().is_some_and(|seen| seen.condition == Condition::Failed);
            if restarted || !failed {
                self.database.report_alive(task);
                self.store(station, task.into());
            }
        }
    }

    /// Has RINT run, now or as soon as it can.
    pub(super) fn wake(&mut self, station: &mut Station, cause: String) {
        if station.ledger.head().applet.is_none() {
            station.warn(format!("{cause} waits for the first applet"));
        }
        // In the ledger before anything else, so that a successor would run RINT for it too.
        station.ledger.head_mut().wake.get_or_insert(cause);
        self.advance(station);
    }

    /// Does whatever has become possible.
    pub(super) fn advance(&mut self, station: &mut Station) {
        let ledger = &station.ledger;
        self.congested.retain(|task| ledger.tasks()[task].steps.len() >= plans::CONGESTED);
        match (ledger.head().pause, ledger.head().wake.clone()) {
            (Some(pause), _) if plans::is_done(ledger, pause.after) && !station.tom.is_pending(Timer::Pause) => {
                station.once(Timer::Pause, Duration::from_secs(pause.seconds.into()));
            }
            (None, Some(cause)) if self.congested.is_empty() => self.run(station, &cause, false),
            _ => {}
        }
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
        let run = rint.run(&mut self.database);
        let memory = rint.memory();
        let (mut previous, mut pause, mut first) = (None, None, Vec::new());
        for step in &run.steps {
            match (&step.action, step.effect) {
                (Action::On(_, entity), effect) => {
                    self.store(station, *entity);
                    if let (Entity::Task(task), Some(effect)) = (*entity, effect) {
                        first.extend(previous.is_none().then_some(task));
                        previous = plans::append(&mut station.ledger, task, effect, previous);
                        self.congested.insert(task);
                    }
                }
                (Action::Pause(seconds), _) => pause = Some(Pause { seconds: *seconds, after: previous }),
                _ => {}
            }
        }
        let head = station.ledger.head_mut();
        (head.memory, head.pause) = (memory, pause);
        head.wake.take_if(|_| !resuming);
        plans::advance(&mut station.ledger, first);
        self.narrate(station, &format!("{}, on {cause}", applet.id), &run, resuming);
        self.advance(station);
    }

    fn narrate(&self, station: &mut Station, opening: &str, run: &Run, resuming: bool) {
        let described = run.steps.iter().take(LOGGED).map(|step| match step.line {
            Some(line) => format!("{} (line {line})", step.action),
            None => format!("{} (default action)", step.action),
        });
        let mut actions = described.collect::<Vec<_>>().join(", ");
        if run.steps.len() > LOGGED {
            actions += &format!(", and {} more", run.steps.len() - LOGGED);
        }
        if !actions.is_empty() {
            station.tell(format!("{opening}: {actions}"));
        } else if !resuming {
            let faulty =
                self.database.iter().filter(|(entity, record)| matches!(entity, Entity::Task(_)) && record.faulty());
            let faulty: Vec<_> = faulty.take(LOGGED).map(|(task, _)| task.to_string()).collect();
            if !faulty.is_empty() {
                station.warn(format!("{opening}: no action; errors stay pending on {}", faulty.join(", ")));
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

/// Puts a task in the ledger as the cluster file begins it.
fn enrol(station: &mut Station, task: TaskId, host: NodeId, autostart: bool) {
    let entry = station.ledger.task_mut(task);
    (entry.host, entry.record) = (Some(host), Record::new(autostart));
    plans::order(&mut station.ledger, task, Goal::of(if autostart { Effect::Launch } else { Effect::Halt }, None));
}

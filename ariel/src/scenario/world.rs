//! A cluster without processes: a database that events are applied to, and RINT.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use crate::{Cluster, Database, Entity, Program, Record, Rint, Run, TaskId, events::Event};

/// What a cluster file would add to what the script says.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Setting {
    /// More tasks and nodes, and where the tasks run.
    pub cluster: Cluster,
    /// Tasks that begin as never started, as N-version spares do.
    pub waiting: BTreeSet<TaskId>,
}

#[derive(Clone)]
pub(super) struct World {
    pub(super) rint: Rint,
    pub(super) database: Database,
}

impl World {
    /// With all that the script and the setting name, and the `extra` ones.
    pub(super) fn new(program: &Arc<Program>, setting: &Setting, extra: impl IntoIterator<Item = Entity>) -> Self {
        let needs = &program.needs;
        let mut tasks: BTreeMap<_, _> = needs.tasks.iter().chain(&setting.waiting).map(|task| (*task, None)).collect();
        let mut nodes: Vec<_> = needs.nodes.iter().chain(&setting.cluster.nodes).copied().collect();
        for entity in extra {
            match entity {
                Entity::Task(task) => drop(tasks.insert(task, None)),
                Entity::Node(node) => nodes.push(node),
            }
        }
        tasks.extend(needs.hosts.iter().chain(&setting.cluster.tasks).map(|(task, node)| (*task, Some(*node))));
        let mut database = Database::new(tasks, nodes);
        program.spares.iter().chain(&setting.waiting).for_each(|task| database.set(*task, Record::new(false)));
        Self { rint: Rint::new(Arc::clone(program)), database }
    }

    /// Returns whether the event wakes RINT.
    pub(super) fn apply(&mut self, event: Event) -> bool {
        let database = &mut self.database;
        match event {
            Event::Error(task, code) => return database.report_error(task, code),
            Event::Crash(task, code) => return database.report_crash(task, code),
            Event::Phase(task, phase) => return database.report_phase(task, phase),
            Event::Deadlock(a, b) => {
                return database.report_awaiting(a, Some(b)) | database.report_awaiting(b, Some(a));
            }
            Event::Good(task) => database.report_good(task, self.rint.program().alpha(task).factor, 1),
            Event::Waiting(task) => database.set(task, Record::new(false)),
            Event::Down(node) => database.report_down(node),
            Event::Up(node) => {
                // As on a live node, which starts them again. Their errors stay.
                if database.down().any(|down| down == node) {
                    database.mark_hosted(node, false);
                }
                database.report_up(node);
            }
            Event::Wake => {}
        }
        !matches!(event, Event::Good(_) | Event::Waiting(_))
    }

    /// One whole run, through its pauses.
    pub(super) fn recover(&mut self) -> Run {
        let mut run = self.rint.run(&mut self.database);
        while self.rint.paused() {
            let more = self.rint.run(&mut self.database);
            run.steps.extend(more.steps);
            run.entered.extend(more.entered);
        }
        run
    }

    /// The database as invariants see it: a task that was restarted on a node that is down runs only on paper.
    pub(super) fn truth(&self) -> Database {
        let mut truth = self.database.clone();
        self.database.down().for_each(|node| truth.mark_hosted(node, true));
        truth
    }

    /// Equal for worlds that no run can tell apart.
    pub(super) fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.rint.variables.hash(&mut hasher);
        self.database.fingerprint(&mut hasher);
        hasher.finish()
    }
}

//! The fault database: a record for each task and node, and what reports and actions do to them.

use std::{
    hash::{Hash, Hasher},
    sync::Arc,
};

use crate::{Effect, Entity, NodeId, Record, State, TaskId, Verb, code, limits, record::Pending};

/// Records that copies of a database share until one of them changes.
const PAGE: usize = 64;

#[derive(Debug, Clone, Copy)]
struct Entry {
    entity: Entity,
    host: Option<NodeId>,
}

/// The records of all the tasks and nodes of a cluster. Reports about anything else are dropped.
///
/// A copy is cheap, whatever the size.
#[derive(Debug, Clone, Default)]
pub struct Database {
    /// Ascending, so tasks come before nodes.
    entries: Arc<[Entry]>,
    /// Their records, in that order.
    pages: Vec<Arc<[Record]>>,
    serial: u64,
}

impl Database {
    /// A database in which all of these are running. A task's host need not be known.
    pub fn new(
        tasks: impl IntoIterator<Item = (TaskId, Option<NodeId>)>,
        nodes: impl IntoIterator<Item = NodeId>,
    ) -> Self {
        let entities = tasks.into_iter().map(|(task, host)| (task.into(), host));
        let entities = entities.chain(nodes.into_iter().map(|node| (node.into(), Some(node))));
        Self::of(entities.map(|(entity, host)| (entity, host, Record::new(true))).collect())
    }

    /// A database of these entities, each with its host. Of two for one entity, the first counts.
    pub(crate) fn of(mut rows: Vec<(Entity, Option<NodeId>, Record)>) -> Self {
        rows.sort_by_key(|(entity, ..)| *entity);
        rows.dedup_by_key(|(entity, ..)| *entity);
        Self {
            entries: rows.iter().map(|&(entity, host, _)| Entry { entity, host }).collect(),
            serial: rows.iter().flat_map(|(.., record)| &record.pending).map(|it| it.serial).max().unwrap_or(0),
            pages: rows
                .chunks_mut(PAGE)
                .map(|page| page.iter_mut().map(|row| std::mem::take(&mut row.2)).collect())
                .collect(),
        }
    }

    /// Every entity, with its host and its record.
    pub(crate) fn rows(&self) -> impl Iterator<Item = (Entity, Option<NodeId>, &Record)> {
        let records = self.pages.iter().flat_map(|page| page.iter());
        self.entries.iter().zip(records).map(|(entry, record)| (entry.entity, entry.host, record))
    }

    fn at(&self, index: usize) -> &Record {
        &self.pages[index / PAGE][index % PAGE]
    }

    /// The record of `entity`.
    pub fn get(&self, entity: impl Into<Entity>) -> Option<&Record> {
        self.index(entity.into()).map(|index| self.at(index))
    }

    /// Replaces the record of `entity`, as when a copy of the database is brought up to date.
    pub fn set(&mut self, entity: impl Into<Entity>, record: Record) {
        self.serial = record.pending.iter().map(|pending| pending.serial).fold(self.serial, u64::max);
        if let Some(own) = self.get_mut(entity) {
            *own = record;
        }
    }

    /// Every record: tasks, then nodes, each ascending.
    pub fn iter(&self) -> impl Iterator<Item = (Entity, &Record)> {
        self.rows().map(|(entity, _, record)| (entity, record))
    }

    /// Records an error. Returns false if it is dropped, because the entity is stopped or waiting.
    pub fn report_error(&mut self, entity: impl Into<Entity>, code: i64) -> bool {
        self.serial += 1;
        let serial = self.serial;
        let Some(record) = self.running(entity) else { return false };
        record.pending.retain(|pending| pending.code != code);
        if record.pending.len() >= limits::PENDING_CODES {
            record.pending.remove(0);
        }
        record.pending.push(Pending { code, serial });
        record.errors = record.errors.saturating_add(1);
        record.score += 1.0;
        true
    }

    /// Records an error that ended the entity, so that `START` has something to do. Returns false if it is dropped.
    pub fn report_crash(&mut self, entity: impl Into<Entity>, code: i64) -> bool {
        let entity = entity.into();
        if let Some(record) = self.running(entity) {
            (record.dead, record.awaits) = (true, None);
        }
        self.report_error(entity, code)
    }

    /// Counts errors that were dealt with elsewhere, such as across a partition. They do not become pending.
    pub fn report_past_errors(&mut self, task: TaskId, count: u64) {
        if let Some(record) = self.get_mut(task) {
            record.errors = record.errors.saturating_add(count);
            record.score += count as f64;
        }
    }

    /// Records that a task that was taken for dead runs after all, or again. Its errors stay.
    pub fn report_alive(&mut self, task: TaskId) {
        if let Some(record) = self.get_mut(task) {
            record.dead = false;
        }
    }

    /// Records a phase. Returns false if it is dropped.
    pub fn report_phase(&mut self, task: TaskId, phase: i64) -> bool {
        self.running(task).map(|record| record.phase = phase).is_some()
    }

    /// Records `times` good judgements, each of which multiplies the score by `factor`.
    pub fn report_good(&mut self, task: TaskId, factor: f64, times: u64) {
        if let Some(record) = self.running(task) {
            record.score *= factor.powi(i32::try_from(times).unwrap_or(i32::MAX));
        }
    }

    /// Records that `task` is blocked receiving from `other`, or no longer is. Returns false if it is dropped.
    pub fn report_awaiting(&mut self, task: TaskId, other: Option<TaskId>) -> bool {
        self.running(task).map(|record| record.awaits = other).is_some()
    }

    /// Records that a task's run began or ended well, or that it went back to waiting, without an action asking for it.
    pub fn report_state(&mut self, task: TaskId, state: State) {
        if let Some(record) = self.get_mut(task) {
            record.become_(state);
        }
    }

    /// Records that a node went down: an error for it, and for each task that was running on it.
    pub fn report_down(&mut self, node: NodeId) {
        if self.get(node).is_some_and(|record| !record.dead) && self.report_crash(node, code::NODE_DOWN) {
            for task in self.hosted_on(node) {
                if self.get(task).is_some_and(|record| !record.dead) {
                    self.report_crash(task, code::NODE_DOWN);
                }
            }
        }
    }

    /// Records that a node is back, which retires its own errors but not those of its tasks.
    pub fn report_up(&mut self, node: NodeId) {
        if let Some(record) = self.get_mut(node) {
            record.reintegrated |= record.dead || record.state == State::Stopped;
            record.become_(State::Running);
        }
    }

    /// Marks the tasks that should run on `node` as dead or not, whatever actions have decided for them.
    pub(crate) fn mark_hosted(&mut self, node: NodeId, dead: bool) {
        for task in self.hosted_on(node) {
            self.running(task).into_iter().for_each(|record| record.dead = dead);
        }
    }

    /// The nodes that are down.
    pub(crate) fn down(&self) -> impl Iterator<Item = NodeId> {
        self.spans().1.filter(|index| self.at(*index).dead).filter_map(|index| self.entries[index].host)
    }

    /// Does what `verb` does as an action of a run, for a tool that recovers by itself.
    pub fn act(&mut self, verb: Verb, entity: impl Into<Entity>) -> Option<Effect> {
        self.apply(verb, entity.into(), false)
    }

    /// Does to the record of `entity` what `verb` does. A `spare` is woken by a message.
    pub(crate) fn apply(&mut self, verb: Verb, entity: Entity, spare: bool) -> Option<Effect> {
        if let (Verb::Stop, Entity::Node(node)) = (verb, entity) {
            for task in self.hosted_on(node) {
                self.running(task).and_then(|record| record.become_(State::Stopped));
            }
        }
        let record = self.get_mut(entity)?;
        let was_dead = record.dead;
        let mut effect = None;
        match verb {
            Verb::Start if record.state != State::Running || record.dead => effect = record.become_(State::Running),
            Verb::Send(_) if spare && record.state == State::Waiting => effect = record.become_(State::Running),
            Verb::Start | Verb::Send(_) => {}
            Verb::Stop => effect = record.become_(State::Stopped),
            Verb::Restart => {
                record.restarts = record.restarts.saturating_add(1);
                effect = record.become_(State::Running);
            }
            Verb::Isolate => {
                record.retire();
                record.isolated = true;
            }
            Verb::Enable => {
                record.reintegrated |= std::mem::take(&mut record.isolated);
                let dormant = if matches!(entity, Entity::Node(_)) { State::Stopped } else { State::Waiting };
                if record.state == dormant {
                    effect = record.become_(State::Running);
                }
            }
            Verb::RemovePhase => record.phase = 0,
            Verb::RemoveCode(code) => record.pending.retain(|pending| pending.code != code),
            Verb::RemoveAny => (record.pending, record.errors) = (Vec::new(), 0),
            Verb::Clear => (record.pending, record.errors, record.phase, record.score) = (Vec::new(), 0, 0, 0.0),
        }
        // No order makes a node reachable: only its return does.
        if matches!(entity, Entity::Node(_)) {
            record.dead = was_dead;
        }
        effect
    }

    /// The node that hosts a task; of a node, itself.
    pub(crate) fn host(&self, entity: Entity) -> Option<NodeId> {
        self.entries[self.index(entity)?].host
    }

    pub(crate) fn entity_at(&self, index: usize) -> Entity {
        self.entries[index].entity
    }

    /// The places of the tasks, and of the nodes, for [`Self::entity_at`].
    pub(crate) fn spans(&self) -> (std::ops::Range<usize>, std::ops::Range<usize>) {
        let tasks = self.entries.partition_point(|entry| matches!(entry.entity, Entity::Task(_)));
        (0..tasks, tasks..self.entries.len())
    }

    /// Feeds `hasher` all that a program could tell apart: of the errors' serials, only their order.
    pub(crate) fn fingerprint(&self, hasher: &mut impl Hasher) {
        let mut errors = Vec::new();
        for (index, (_, record)) in self.iter().enumerate() {
            let flags = [record.dead, record.started, record.isolated, record.reintegrated, record.restarts > 0];
            let flags = flags.into_iter().fold(record.state as u8, |bits, flag| bits << 1 | u8::from(flag));
            hasher.write_u8(flags);
            if record.errors != 0 || record.phase != 0 || record.score != 0.0 || record.awaits.is_some() {
                (u8::MAX, record.errors, record.phase, record.score.to_bits(), record.awaits).hash(hasher);
            }
            errors.extend(record.pending.iter().map(|pending| (pending.serial, index, pending.code)));
        }
        errors.sort_unstable();
        errors.iter().for_each(|(_, index, code)| (index, code).hash(hasher));
    }

    fn hosted_on(&self, node: NodeId) -> Vec<Entity> {
        let tasks = &self.entries[self.spans().0];
        tasks.iter().filter(|entry| entry.host == Some(node)).map(|entry| entry.entity).collect()
    }

    fn index(&self, entity: Entity) -> Option<usize> {
        // Tasks are mostly numbered in a row, and a guard over all of them looks each one up.
        let guess = entity.number().wrapping_sub(self.entries.first()?.entity.number()) as usize;
        if self.entries.get(guess).is_some_and(|entry| entry.entity == entity) {
            return Some(guess);
        }
        self.entries.binary_search_by_key(&entity, |entry| entry.entity).ok()
    }

    fn get_mut(&mut self, entity: impl Into<Entity>) -> Option<&mut Record> {
        self.index(entity.into()).map(|index| &mut Arc::make_mut(&mut self.pages[index / PAGE])[index % PAGE])
    }

    fn running(&mut self, entity: impl Into<Entity>) -> Option<&mut Record> {
        self.get_mut(entity).filter(|record| record.state == State::Running)
    }
}

//! The meaning of atoms: reading the database without changing it.

use std::ops::Range;

use crate::{
    Database, Entity, Program, Record, State, TaskId, code,
    limits::VARIABLES,
    rcode::{Arithmetic, Measure, Op, Operand, Status},
};

/// All that a guard can see.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) program: &'a Program,
    pub(crate) database: &'a Database,
    pub(crate) variables: &'a [i64; VARIABLES],
    pub(crate) slots: &'a [Vec<Entity>],
    /// Inside a selection, the member that is being tried.
    pub(crate) member: Option<Entity>,
}

/// The entities of an operand, ascending.
#[derive(Clone)]
pub(crate) enum Members<'a> {
    One(Option<Entity>),
    Tasks(std::slice::Iter<'a, TaskId>),
    Selected(std::slice::Iter<'a, Entity>),
    All(&'a Database, Range<usize>),
}

impl Iterator for Members<'_> {
    type Item = Entity;

    fn next(&mut self) -> Option<Entity> {
        match self {
            Self::One(entity) => entity.take(),
            Self::Tasks(tasks) => tasks.next().map(|task| Entity::Task(*task)),
            Self::Selected(entities) => entities.next().copied(),
            Self::All(database, places) => places.next().map(|index| database.entity_at(index)),
        }
    }
}

/// RINT's stack. The verifier has shown that it is never popped when empty.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stack {
    pub(super) values: Vec<i64>,
    /// Whether a division by zero went into what is on it.
    spoilt: bool,
}

impl Stack {
    fn pop(&mut self) -> i64 {
        self.values.pop().unwrap_or_default()
    }

    /// Takes the last value, and whether a division by zero went into it.
    pub(crate) fn finish(&mut self) -> (i64, bool) {
        (self.pop(), std::mem::take(&mut self.spoilt))
    }
}

impl<'a> View<'a> {
    pub(crate) fn trying(mut self, member: Entity) -> Self {
        self.member = Some(member);
        self
    }

    pub(crate) fn members(self, operand: Operand) -> Members<'a> {
        match operand {
            Operand::Task(task) => Members::One(Some(task.into())),
            Operand::Node(node) => Members::One(Some(node.into())),
            Operand::Member => Members::One(self.member),
            Operand::Group(group) => Members::Tasks(self.program.group(group).iter()),
            Operand::AllGroups => Members::Tasks(self.program.grouped.iter()),
            Operand::Slot(slot) => Members::Selected(self.slots[slot as usize].iter()),
            Operand::AllTasks => Members::All(self.database, self.database.spans().0),
            Operand::AllNodes => Members::All(self.database, self.database.spans().1),
        }
    }

    pub(crate) fn records(self, operand: Operand) -> impl Iterator<Item = (Entity, &'a Record)> + Clone {
        self.members(operand).filter_map(move |entity| Some((entity, self.database.get(entity)?)))
    }

    pub(crate) fn threshold(self, entity: Entity) -> f64 {
        match entity {
            Entity::Task(task) => self.program.alpha(task).threshold,
            Entity::Node(_) => self.program.default_alpha().threshold,
        }
    }

    /// Whether `status` is true of one entity.
    pub(crate) fn is(self, status: Status, entity: Entity, record: &Record) -> bool {
        match status {
            Status::Faulty => record.faulty(),
            Status::Transient => record.faulty() && record.score <= self.threshold(entity),
            Status::Running => record.state == State::Running && !record.dead && !record.faulty(),
            Status::Started => record.started,
            Status::Restarted | Status::Rebooted => record.restarts > 0,
            Status::Isolated => record.isolated,
            Status::Stopped => record.state == State::Stopped,
            Status::Fired => record.pending().any(|pending| pending == code::WATCHDOG),
            Status::Reintegrated => record.reintegrated,
        }
    }

    pub(crate) fn test(self, status: Status, operand: Operand) -> bool {
        let mut records = self.records(operand);
        let is = |(entity, record)| self.is(status, entity, record);
        match status {
            Status::Running | Status::Started => records.all(is),
            Status::Transient => {
                let mut faulty = records.filter(|(_, record)| record.faulty()).peekable();
                faulty.peek().is_some() && faulty.all(is)
            }
            _ => records.any(is),
        }
    }

    pub(crate) fn read(self, measure: Measure, operand: Operand) -> i64 {
        let mut records = self.records(operand).map(|(_, record)| record);
        match measure {
            Measure::Errn => records.fold(0_i64, |sum, record| sum.saturating_add_unsigned(record.errors)),
            Measure::Errt => {
                let newest = records.filter_map(|record| record.pending.last()).max_by_key(|pending| pending.serial);
                newest.map_or(0, |pending| pending.code)
            }
            Measure::Phase => records.next().map_or(0, |record| record.phase),
        }
    }

    pub(crate) fn deadlocked(self, first: Operand, second: Operand) -> bool {
        let awaits = |record: &Record, other| record.awaits.map(Entity::Task) == Some(other);
        match (self.records(first).next(), self.records(second).next()) {
            (Some((a, of_a)), Some((b, of_b))) => awaits(of_a, b) && awaits(of_b, a),
            _ => false,
        }
    }

    /// Executes `op` if it only reads and computes. Returns false if it is another kind of instruction.
    #[inline]
    pub(crate) fn step(self, op: &Op, stack: &mut Stack) -> bool {
        let value = match *op {
            Op::Test(status, operand) => self.test(status, operand).into(),
            Op::Read(measure, operand) => self.read(measure, operand),
            Op::Deadlocked(first, second) => self.deadlocked(first, second).into(),
            Op::Load(variable) => self.variables[usize::from(variable)],
            Op::Push(value) => value,
            Op::Compare(relation, value) => relation.holds(stack.pop(), value).into(),
            Op::Not => (stack.pop() == 0).into(),
            Op::And => ((stack.pop() != 0) & (stack.pop() != 0)).into(),
            Op::Or => ((stack.pop() != 0) | (stack.pop() != 0)).into(),
            Op::Compute(arithmetic) => {
                let (right, left) = (stack.pop(), stack.pop());
                match arithmetic {
                    Arithmetic::Add => left.saturating_add(right),
                    Arithmetic::Subtract => left.saturating_sub(right),
                    Arithmetic::Multiply => left.saturating_mul(right),
                    Arithmetic::Divide if right != 0 => left.saturating_div(right),
                    Arithmetic::Divide => {
                        stack.spoilt = true;
                        0
                    }
                }
            }
            _ => return false,
        };
        stack.values.push(value);
        true
    }

    /// The truth of a condition: instructions that only read and compute, and leave one value.
    pub(crate) fn holds(self, condition: &[Op], stack: &mut Stack) -> bool {
        for op in condition {
            self.step(op, stack);
        }
        stack.finish().0 != 0
    }
}

//! Setting a world's state exactly, as a recorded run needs.

use std::{collections::BTreeMap, fmt, sync::Arc};

use super::world::World;
use crate::{Database, Entity, NodeId, Program, Record, Rint, State, rcode::Slot};

/// A line of an events file that is no event.
#[derive(Debug, Clone)]
pub(crate) enum Setup {
    /// There is no task or node any more, and the variables are 0.
    Reset,
    Set(Vec<Entity>, Option<NodeId>, Record),
    Unset(Vec<Entity>),
    Let(usize, i64),
    /// A run waits before this instruction, of the code with this [`checksum`].
    Paused {
        at: u32,
        code: u32,
    },
    /// A selection of that run.
    Slot(Slot, Vec<Entity>),
    /// A run that is in a `PAUSE` waits for this line, and then goes on.
    Resume,
    /// It waits for this line, and never goes on.
    Abandon,
}

/// Tells one program's instructions from another's (FNV-1a). Lines and declarations do not count.
pub(super) fn checksum(program: &Program) -> u32 {
    let bytes = postcard::to_allocvec(&program.image.code).unwrap_or_default();
    bytes.iter().fold(0x811c_9dc5, |sum: u32, byte| (sum ^ u32::from(*byte)).wrapping_mul(0x0100_0193))
}

/// The changes of several lines, since each change of who is in a database makes it anew.
#[derive(Default)]
pub(super) struct Draft(BTreeMap<Entity, Option<(Option<NodeId>, Record)>>);

impl Draft {
    pub(super) fn take(&mut self, setup: &Setup, world: &mut World) {
        let (program, mut memory) = (Arc::clone(world.rint.program()), world.rint.memory());
        match setup {
            Setup::Reset => (self.0, world.database, memory) = Default::default(),
            Setup::Set(entities, host, record) => {
                return self.0.extend(entities.iter().map(|entity| (*entity, Some((*host, record.clone())))));
            }
            Setup::Unset(entities) => return self.0.extend(entities.iter().map(|entity| (*entity, None))),
            Setup::Let(variable, value) => memory.variables.push((*variable, *value)),
            Setup::Paused { at, .. } => memory.resume = Some(*at as usize),
            Setup::Slot(slot, members) => memory.slots.push((*slot, members.clone())),
            Setup::Resume => return,
            Setup::Abandon => memory.resume = None,
        }
        world.rint = Rint::recall(program, &memory);
    }

    pub(super) fn commit(&mut self, database: &mut Database) {
        if self.0.is_empty() {
            return;
        }
        let kept = database.rows().filter(|(entity, ..)| !self.0.contains_key(entity));
        let mut rows: Vec<_> = kept.map(|(entity, host, record)| (entity, host, record.clone())).collect();
        for (entity, (host, record)) in std::mem::take(&mut self.0).into_iter().filter_map(|(it, new)| Some((it, new?)))
        {
            let host = if let Entity::Node(node) = entity { Some(node) } else { host.or(database.host(entity)) };
            rows.push((entity, host, record));
        }
        *database = Database::of(rows);
    }
}

/// Ascending entities of one kind, as `T1,3-5`.
fn write_entities(f: &mut fmt::Formatter<'_>, entities: &[Entity]) -> fmt::Result {
    let number = |entity: &Entity| match *entity {
        Entity::Task(task) => task.0,
        Entity::Node(node) => node.0,
    };
    for (index, range) in entities.chunk_by(|a, b| number(a).checked_add(1) == Some(number(b))).enumerate() {
        if index == 0 { write!(f, " {}", range[0]) } else { write!(f, ",{}", number(&range[0])) }?;
        range[1..].last().map_or(Ok(()), |last| write!(f, "-{}", number(last)))?;
    }
    Ok(())
}

/// The fields in which a record differs from that of a plain running task.
fn write_record(f: &mut fmt::Formatter<'_>, record: &Record) -> fmt::Result {
    let flags = [
        (record.state == State::Stopped, "stopped"),
        (record.state == State::Waiting, "waiting"),
        (record.state != State::Waiting && !record.started, "unstarted"),
        (record.dead, "dead"),
        (record.isolated, "isolated"),
        (record.reintegrated, "reintegrated"),
    ];
    flags.iter().filter(|(is_set, _)| *is_set).try_for_each(|(_, word)| write!(f, " {word}"))?;
    let signed = |count: u64| i64::try_from(count).unwrap_or(i64::MAX);
    let numbers = [("errors", signed(record.errors)), ("restarts", signed(record.restarts)), ("phase", record.phase)];
    numbers.iter().filter(|(_, value)| *value != 0).try_for_each(|(word, value)| write!(f, " {word} {value}"))?;
    if record.score != 0.0 {
        write!(f, " score {:?}", record.score)?;
    }
    record.awaits.iter().try_for_each(|other| write!(f, " awaits {other}"))?;
    record.pending.iter().enumerate().try_for_each(|(index, pending)| {
        write!(f, "{}{}@{}", if index == 0 { " pending " } else { "," }, pending.code, pending.serial)
    })
}

/// As an events file has it.
impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reset => f.write_str("reset"),
            Self::Set(entities, host, record) => {
                f.write_str("set")?;
                write_entities(f, entities)?;
                host.iter().try_for_each(|host| write!(f, " on {host}"))?;
                write_record(f, record)
            }
            Self::Unset(entities) => f.write_str("unset").and_then(|()| write_entities(f, entities)),
            Self::Let(variable, value) => write!(f, "let {} = {value}", char::from(b'a' + *variable as u8)),
            Self::Paused { at, code } => write!(f, "paused {at} {code:#010x}"),
            Self::Slot(slot, members) => write!(f, "slot {slot}").and_then(|()| write_entities(f, members)),
            Self::Resume => f.write_str("resume"),
            Self::Abandon => f.write_str("abandon"),
        }
    }
}

//! The lines of an events file, and how they are written. `syntax` reads them, and `scenario` plays them.

use std::fmt;

use crate::{
    Entity, NodeId, Record, State, TaskId,
    diagnostic::Span,
    rcode::{Slot, letter},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    Error(TaskId, i64),
    /// An error that also ends the task's process.
    Crash(TaskId, i64),
    Good(TaskId),
    Phase(TaskId, i64),
    Waiting(TaskId),
    Deadlock(TaskId, TaskId),
    Down(NodeId),
    Up(NodeId),
    /// Wakes RINT, and changes nothing.
    Wake,
}

impl Event {
    pub(crate) fn entities(self) -> impl Iterator<Item = Entity> {
        let (first, second) = match self {
            Self::Error(task, _)
            | Self::Crash(task, _)
            | Self::Good(task)
            | Self::Phase(task, _)
            | Self::Waiting(task) => (Some(task.into()), None),
            Self::Deadlock(first, second) => (Some(first.into()), Some(second.into())),
            Self::Down(node) | Self::Up(node) => (Some(node.into()), None),
            Self::Wake => (None, None),
        };
        first.into_iter().chain(second)
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(task, 1) => write!(f, "error {task}"),
            Self::Error(task, code) => write!(f, "error {task} {code}"),
            Self::Crash(task, code) => write!(f, "crash {task} {code}"),
            Self::Good(task) => write!(f, "ok {task}"),
            Self::Phase(task, phase) => write!(f, "phase {task} {phase}"),
            Self::Waiting(task) => write!(f, "waiting {task}"),
            Self::Deadlock(first, second) => write!(f, "deadlock {first} {second}"),
            Self::Down(node) => write!(f, "down {node}"),
            Self::Up(node) => write!(f, "up {node}"),
            Self::Wake => f.write_str("wake"),
        }
    }
}

/// One line of an events file.
#[derive(Debug, Clone)]
pub(crate) struct Burst {
    pub(crate) text: String,
    pub(crate) events: Vec<(Event, Span)>,
    /// In place of events.
    pub(crate) setup: Option<Box<(Setup, Span)>>,
}

/// A line of an events file that is no event.
#[derive(Debug, Clone)]
pub(crate) enum Setup {
    /// There is no task or node any more, and the variables are 0.
    Reset,
    Set(Vec<Entity>, Option<NodeId>, Record),
    Unset(Vec<Entity>),
    Let(usize, i64),
    /// A run waits before this instruction, of the code with this checksum.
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

/// Ascending entities of one kind, as `T1,3-5`.
fn write_entities(f: &mut fmt::Formatter<'_>, entities: &[Entity]) -> fmt::Result {
    for (index, range) in entities.chunk_by(|a, b| a.number().checked_add(1) == Some(b.number())).enumerate() {
        if index == 0 { write!(f, " {}", range[0]) } else { write!(f, ",{}", range[0].number()) }?;
        range[1..].last().map_or(Ok(()), |last| write!(f, "-{}", last.number()))?;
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
            Self::Let(variable, value) => write!(f, "let {} = {value}", letter(*variable as u8)),
            Self::Paused { at, code } => write!(f, "paused {at} {code:#010x}"),
            Self::Slot(slot, members) => write!(f, "slot {slot}").and_then(|()| write_entities(f, members)),
            Self::Resume => f.write_str("resume"),
            Self::Abandon => f.write_str("abandon"),
        }
    }
}

//! The instructions of r-code.
//!
//! These types are the format: a variant's position is its opcode, so variants are only ever added, at the end.

use serde::{Deserialize, Serialize};

use crate::{GroupId, NodeId, TaskId};

/// A register that holds a selection. Each is empty when a run begins.
pub(crate) type Slot = u32;

/// The name of a variable.
pub(crate) fn letter(variable: u8) -> char {
    char::from(b'a' + variable)
}

/// The entities that an instruction is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Operand {
    Task(TaskId),
    Node(NodeId),
    Group(GroupId),
    AllTasks,
    AllNodes,
    /// Every task that is in some group.
    AllGroups,
    Slot(Slot),
    /// Inside a `Select`: the member that is being tried.
    Member,
}

impl Operand {
    /// Whether it is written as a node, or as all of them. What a slot holds depends on how it was filled.
    pub(crate) fn names_nodes(self) -> bool {
        matches!(self, Self::Node(_) | Self::AllNodes)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Status {
    Faulty,
    Transient,
    Running,
    Started,
    Restarted,
    Isolated,
    Stopped,
    Fired,
    Rebooted,
    Reintegrated,
}

/// A number that the database holds about an entity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Measure {
    Errn,
    Errt,
    Phase,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Relation {
    Equal,
    NotEqual,
    Greater,
    GreaterOrEqual,
    Less,
    LessOrEqual,
}

impl Relation {
    pub(crate) fn holds(self, left: i64, right: i64) -> bool {
        match self {
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::Greater => left > right,
            Self::GreaterOrEqual => left >= right,
            Self::Less => left < right,
            Self::LessOrEqual => left <= right,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
}

/// An action that needs nothing but the entity that it acts on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Verb {
    /// Starts what is not running.
    Start,
    /// Stops a task, or shuts a node down.
    Stop,
    /// Restarts a task, or reboots a node.
    Restart,
    /// Cuts it off from the others.
    Isolate,
    /// Lifts isolation, and starts what is waiting.
    Enable,
    /// Sets the phase to 0.
    RemovePhase,
    /// Drops the pending errors and zeroes the count.
    RemoveAny,
    /// Drops the pending errors that have this code.
    RemoveCode(i64),
    /// Drops the errors, the count, the phase and the score.
    Clear,
    /// Sends it this number.
    Send(i64),
}

impl Verb {
    /// Whether later guards of the same run see what it did.
    pub(crate) fn is_immediate(self) -> bool {
        matches!(self, Self::RemovePhase | Self::RemoveAny | Self::RemoveCode(_) | Self::Clear)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum BranchKind {
    If,
    Elif,
    Else,
}

/// One instruction. `len` and `skip` count the instructions that follow, so nothing can point backwards.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Op {
    /// Pushes 1 if the status holds of the operand, else 0.
    Test(Status, Operand),
    /// Pushes the measure of the operand.
    Read(Measure, Operand),
    /// Pushes 1 if the two wait for each other.
    Deadlocked(Operand, Operand),
    /// Pushes a variable.
    Load(u8),
    Push(i64),
    /// Pops a value, and pushes whether it stands in the relation to the number.
    Compare(Relation, i64),
    Not,
    And,
    Or,
    Compute(Arithmetic),
    /// Pops a value into a variable, unless a division by zero went into it.
    Store(u8),
    /// Pops a value, and skips if it is 0.
    JumpUnless {
        skip: u32,
    },
    Jump {
        skip: u32,
    },
    /// Marks the next `len` instructions as the body of a branch.
    Enter {
        kind: BranchKind,
        len: u32,
    },
    /// Evaluates the next `len` instructions for each member of `from`, and adds to the slot those that give `keep`.
    Select {
        into: Slot,
        from: Operand,
        keep: bool,
        len: u32,
    },
    /// Adds to the slot the nodes that host the operand's tasks.
    Hosts {
        into: Slot,
        of: Operand,
    },
    Act(Verb, Operand),
    /// Sends the number of each task in `ids` to each of `to`.
    SendIds {
        ids: Operand,
        to: Operand,
    },
    Warn(Box<Warning>),
    Call {
        hook: u32,
        arguments: Box<[i64]>,
    },
    Pause {
        seconds: u32,
    },
    LogText(Box<str>),
    /// Pops a value and logs it.
    LogValue,
    LogClock,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Warning {
    pub(crate) to: Operand,
    /// The error code to warn of, and whom it concerns.
    pub(crate) about: Option<(i64, Operand)>,
    pub(crate) arguments: Box<[i64]>,
}

impl Op {
    /// The entities that it reads or acts on.
    pub(crate) fn operands(&self) -> impl Iterator<Item = Operand> + use<> {
        let operands = match *self {
            Self::Test(_, operand)
            | Self::Read(_, operand)
            | Self::Act(_, operand)
            | Self::Select { from: operand, .. }
            | Self::Hosts { of: operand, .. } => [Some(operand), None],
            Self::Deadlocked(first, second) | Self::SendIds { ids: first, to: second } => [Some(first), Some(second)],
            Self::Warn(ref warning) => [Some(warning.to), warning.about.map(|(_, operand)| operand)],
            _ => [None, None],
        };
        operands.into_iter().flatten()
    }

    /// How many values it pops and pushes, if it does nothing else.
    pub(crate) fn pure_effect(&self) -> Option<(usize, usize)> {
        match self {
            Self::Test(..) | Self::Read(..) | Self::Deadlocked(..) | Self::Load(_) | Self::Push(_) => Some((0, 1)),
            Self::Compare(..) | Self::Not => Some((1, 1)),
            Self::And | Self::Or | Self::Compute(_) => Some((2, 1)),
            _ => None,
        }
    }
}

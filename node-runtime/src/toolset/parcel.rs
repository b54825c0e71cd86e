//! What toolsets say to each other. The `courier` brings each parcel once and in order, or not at all.
//!
//! They travel in postcard's encoding, so variants are only ever added, at the end.

use std::{fmt, time::Duration};

use bytes::Bytes;
use rcode_ariel::{
    BarrierId, MemoryId, NodeId, TaskId,
    config::{Scheme, Voting},
};
use rcode_sdk::Error;
use serde::{Deserialize, Serialize};

use super::fault::Fault;
use crate::task::{Incarnation, OrderId, RunId};

/// Ties a reply to what it answers. A node counts them from a random start, so none fits a reply to its predecessor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ticket(pub(crate) u64);

/// A call, by the node on which it was made.
pub(crate) type CallId = (NodeId, Ticket);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Parcel {
    Beat {
        watchdog: TaskId,
        from: (TaskId, RunId),
        age: Duration,
        /// The watchdog's period in the sender's applet.
        pace: Duration,
    },
    /// A script's message has an identity, since a new manager may send it again.
    Letter {
        ticket: Ticket,
        to: TaskId,
        mail: Mail,
        identity: Option<(OrderId, usize)>,
    },
    Receipt {
        ticket: Ticket,
        to: TaskId,
        outcome: Result<(), Error>,
    },
    Request(Box<Request>),
    Ballot {
        call: CallId,
        seat: usize,
        ballot: Ballot,
    },
    Verdict {
        ticket: Ticket,
        outcome: Result<Bytes, String>,
    },
    Arrive {
        ticket: Ticket,
        barrier: BarrierId,
        task: TaskId,
        stays: [u64; 2],
    },
    Leave {
        ticket: Ticket,
        barrier: BarrierId,
    },
    Release {
        ticket: Ticket,
        missing: Vec<TaskId>,
    },
    Missing {
        barrier: BarrierId,
        task: TaskId,
        run: RunId,
    },
    /// Asks for a node's copy of a cell, having first offered it a newer one, if there is one.
    Cell {
        ticket: Ticket,
        id: CellId,
        offer: Option<Cell>,
    },
    Copy {
        ticket: Ticket,
        outcome: Result<Option<Cell>, Error>,
    },
    Inject {
        ticket: Ticket,
        fault: Fault,
    },
    /// What was done, or why nothing was.
    Injected {
        ticket: Ticket,
        outcome: Result<String, String>,
    },
    /// An injection is about to end this process of the sender; and the answer to that.
    Doomed(Incarnation),
    Warned,
    /// The sender still waits for a word on this call. A voter repeats its ballots, or says that it has no more to say.
    Inquiry(CallId),
    NoMore(CallId),
    /// A barrier's keeper has forgotten this arrival. If it still waits, it is to come again.
    Recall(Ticket),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Mail {
    pub(super) from: Option<TaskId>,
    /// The number of its `MessageKind`.
    pub(super) kind: u32,
    pub(super) body: Bytes,
}

/// It holds all that its voters need, so they agree on the rules even in the midst of a swap.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) call: CallId,
    pub(super) tool: TaskId,
    pub(super) scheme: Scheme,
    pub(super) voting: Voting,
    pub(super) metric: Option<String>,
    pub(super) tolerance: f64,
    /// Those that vote, by rank; and how many members a majority is counted of.
    pub(super) seats: Vec<Seat>,
    pub(super) strength: usize,
    pub(super) input: Bytes,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Seat {
    pub(super) task: TaskId,
    /// None if it is not up.
    pub(super) node: Option<NodeId>,
    pub(super) timeout: Duration,
    pub(super) test: Option<TaskId>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Ballot {
    Answer(Result<Bytes, Lack>),
    /// In a consensus recovery block without agreement: whether the answer has passed its test.
    Tested(bool),
}

/// Why a member has no answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Lack {
    Late,
    Oversized,
    Ended,
    NotRunning,
    Isolated,
    Swamped,
    LineBreak,
    NodeLost,
    Rejected,
    NoCheckpoint,
    Untested,
    Unheard,
}

/// A cell of a stable memory has an owner; one of a distributed memory has none.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CellId {
    pub(crate) memory: MemoryId,
    pub(crate) owner: Option<TaskId>,
    pub(crate) key: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cell {
    /// Later writes have greater ones, and no two have the same.
    pub(crate) stamp: (u64, u64),
    pub(crate) value: Bytes,
}

impl Request {
    /// Whether the caller's node must be told the outcome. With a voter of its own it sees all that the others do,
    /// except in a consensus recovery block, where one that has seen agreement does not go on to the tests.
    pub(super) fn needs_verdicts(&self) -> bool {
        self.scheme == Scheme::ConsensusRecovery || self.seats.iter().all(|seat| seat.node != Some(self.call.0))
    }
}

/// What follows the member's name.
impl fmt::Display for Lack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Late => "was late",
            Self::Oversized => "answered with more than 1 MiB",
            Self::Ended => "ended before it answered",
            Self::NotRunning => "is not running",
            Self::Isolated => "is isolated",
            Self::Swamped => "has too many requests waiting",
            Self::LineBreak => "reads lines, and the request has a line break",
            Self::NodeLost => "has lost its node",
            Self::Unheard => "was not heard, since its request or its answer was lost between the nodes",
            Self::Rejected => "did not pass its acceptance test",
            Self::Untested => "has an acceptance test that cannot be run, or does not end; see its node's log",
            Self::NoCheckpoint => "has a state folder that cannot be saved or restored; see its node's log",
        })
    }
}

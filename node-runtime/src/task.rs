//! What the backbone and a task's host say to each other.
//!
//! Both directions state how things are or should be, never "do this now". Hearing either twice changes nothing.

use rcode_ariel::Effect;
use serde::{Deserialize, Serialize};

/// Random, and new at each start of a node's process.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Incarnation(pub(crate) u64);

/// One run of a task.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct RunId {
    pub(crate) incarnation: Incarnation,
    /// From 1; 0 before the first.
    pub(crate) count: u64,
}

/// Tells orders apart, also those of different managers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OrderId {
    /// The nonce of the epoch in which it was given.
    pub(crate) epoch: u64,
    /// The revision of the ledger that first held it.
    pub(crate) revision: u64,
}

/// The latest that the manager wants of a task.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) id: OrderId,
    pub(crate) goal: Goal,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Goal {
    #[default]
    Off,
    /// Start it if it is off, and anew if its run is the one that this replaces. Naming the run makes it happen once.
    Run { replaces: Option<RunId> },
}

impl Goal {
    pub(crate) fn of(effect: Effect, run: Option<RunId>) -> Self {
        if effect == Effect::Launch { Self::Run { replaces: run } } else { Self::Off }
    }

    /// Whether it ends `run`, so that how `run` fares no longer matters.
    pub(crate) fn ends(self, run: RunId) -> bool {
        self == Self::Off || self == Self::Run { replaces: Some(run) }
    }
}

/// All that the host knows of a task. Each replaces those with a lower serial.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Observation {
    pub(crate) serial: u64,
    pub(crate) run: RunId,
    pub(crate) condition: Condition,
    pub(crate) pid: Option<u32>,
    /// The last order that it has carried out.
    pub(crate) done: Option<OrderId>,
    /// Totals since the node started. The ledger holds those that it has counted, so none is lost or counted twice.
    pub(crate) failures: u64,
    pub(crate) good_seconds: u64,
    pub(crate) last_failure: Option<Failure>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Condition {
    #[default]
    Off,
    /// Backing off, or about to be spawned.
    Starting,
    Running,
    Stopping,
    /// Its present run ended in its last failure.
    Failed,
    /// A one-shot task that exited with status 0.
    Finished,
}

/// How a run ended that nobody ordered to end.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Failure {
    /// What `ERRT` gives.
    pub(crate) code: i64,
    pub(crate) text: String,
}

//! What the backbone and a task's host say to each other.
//!
//! Both directions state how things are or should be, never "do this now". Hearing either twice changes nothing.

use rcode_ariel::{Effect, TaskId};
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
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

/// The tasks that a node hosts, and whether each starts by itself. A removed one stays until its processes are gone.
pub(crate) type Roster = Vec<(TaskId, bool)>;

/// All that the host knows of a task. Each replaces those with a lower serial.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Observation {
    /// The reload that brought the task to this node; 0 if it was there at the start. Serial and totals begin anew then.
    pub(crate) tenure: u64,
    pub(crate) serial: u64,
    pub(crate) run: RunId,
    pub(crate) condition: Condition,
    pub(crate) pid: Option<u32>,
    /// The last order that it has carried out.
    pub(crate) done: Option<OrderId>,
    /// Totals of this tenure. The ledger holds those that it has counted, so none is lost or counted twice.
    pub(crate) failures: u64,
    pub(crate) good: u64,
    /// Errors that did not end a run.
    pub(crate) raised: u64,
    /// The number of the last notice, and those that the ledger is not known to have.
    pub(crate) noticed: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) notices: Vec<Notice>,
    pub(crate) last_failure: Option<Failure>,
    /// It has failed and has no process left, and so it stays until its next order.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_cleared: bool,
    /// An injection has killed its present run; or holds it frozen.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_crashed: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_hung: bool,
}

/// Something that happened in a run, and did not end it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notice {
    /// It happened this many `times` in a row, the last under this number.
    pub(crate) number: u64,
    pub(crate) times: u64,
    /// The count of its run, and the total of good judgements before it.
    pub(crate) run: u64,
    pub(crate) good: u64,
    pub(crate) remark: Remark,
    /// It comes of an injected fault.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) injected: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Remark {
    Error(Failure),
    Phase(i64),
    /// It is blocked receiving from this task, or no longer is.
    Awaits(Option<TaskId>),
    /// The suspect is the run that the watchdog watches, else the one that fed it last.
    Missed {
        watchdog: TaskId,
        /// The order under which the watchdog worked.
        order: Option<OrderId>,
        suspect: Option<(TaskId, RunId)>,
        text: String,
    },
    /// The first heartbeat after a miss; of a watchdog that watches no task, also its very first.
    Fed(TaskId),
}

impl Observation {
    /// Notices that may wait for the manager.
    const NOTICES: usize = 256;

    /// Whether the two count from the same beginning.
    pub(crate) fn is_comparable(&self, other: &Self) -> bool {
        (self.run.incarnation, self.tenure) == (other.run.incarnation, other.tenure)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.notices.len() < Self::NOTICES
    }

    /// Adds a notice. Without room it is dropped, though an error is still counted.
    pub(crate) fn note(&mut self, remark: Remark, injected: bool) {
        let (run, good, has_room) = (self.run.count, self.good, self.has_room());
        let is_error = matches!(remark, Remark::Error(_));
        self.raised += u64::from(is_error);
        match self.notices.last_mut() {
            Some(last)
                if is_error && (last.run, last.good, &last.remark, last.injected) == (run, good, &remark, injected) =>
            {
                (last.number, last.times) = (last.number + 1, last.times + 1);
            }
            _ if has_room => {
                self.notices.push(Notice { number: self.noticed + 1, times: 1, run, good, remark, injected })
            }
            _ => return,
        }
        self.noticed += 1;
    }

    /// Forgets the notices that the ledger has, going by the observation that it has `seen`.
    pub(crate) fn acknowledge(&mut self, seen: &Self) {
        if self.is_comparable(seen) {
            self.notices.retain(|notice| notice.number > seen.noticed);
        }
    }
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

/// An error, such as the end of a run that nobody ordered.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Failure {
    /// What `ERRT` gives.
    pub(crate) code: i64,
    pub(crate) text: String,
}

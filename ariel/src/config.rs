//! A script's declarations, as an applet carries them.
//!
//! These types are part of the r-code format: variants are only ever added, at the end.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{BarrierId, GroupId, MemoryId, NodeId, TaskId};

/// The names of the metrics that every node has.
pub mod metric {
    /// Answers agree if they are the same bytes.
    pub const EXACT: &str = "exact";
    /// Answers are decimal numbers.
    pub const NUMBER: &str = "number";
    /// Answers are JSON, whose spacing and order of keys do not matter.
    pub const JSON: &str = "json";
    /// All of them.
    pub const BUILT_IN: &[&str] = &[EXACT, NUMBER, JSON];
}

/// A length of time in microseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Micros(pub u64);

impl From<Micros> for std::time::Duration {
    fn from(micros: Micros) -> Self {
        Self::from_micros(micros.0)
    }
}

/// One declaration. Ranges are expanded and constants replaced.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's line explains its fields")]
pub enum Declaration {
    /// `NPROCS`: the cluster has this many nodes.
    NodeCount(u32),
    /// `NUMTASKS`: the node hosts at most this many tasks.
    TaskCount { node: NodeId, count: u32 },
    /// `DEFINE`: the node's first role in the backbone.
    Role { node: NodeId, manager: bool },
    /// One of the backbone's time-outs.
    Timeout { timer: BackboneTimer, after: Micros },
    /// `TASK`: where a task runs, and its number there.
    Task { id: TaskId, name: Option<String>, node: NodeId, local: Option<u32> },
    /// `TASK .. IS MBOX`: other numbers under which a task receives messages.
    Alias { task: TaskId, mailbox: u32, alias: u32 },
    /// `LOGICAL`: a group, its members ascending.
    Group { id: GroupId, name: Option<String>, members: Vec<TaskId> },
    /// `ALPHACOUNT`: for one task, or without one for all the others.
    Alpha { task: Option<TaskId>, alpha: Alpha },
    /// `WATCHDOG`.
    Watchdog(Watchdog),
    /// An N-version task, a replicated task, a retry block or a consensus recovery block.
    Redundant(Redundant),
    /// `INJECT`: a fault in the backbone of `node`, or in all of it, as its manager or an assistant.
    Injection { manager: bool, whole_node: bool, node: NodeId, after: Micros },
    /// `DA`: what happens to faulty tasks when a run yields no action.
    DefaultAction(DefaultAction),
    /// `STABLE MEMORY`: each task's own cells on disk, which take a value once it is written this often in a row.
    StableMemory { id: MemoryId, confirmations: u32 },
    /// `DISTRIBUTED MEMORY`: cells that all tasks share, with a copy on every node.
    DistributedMemory { id: MemoryId, timeout: Option<Micros> },
    /// `BARRIER`.
    Barrier(Barrier),
}

/// A point at which tasks wait for each other.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Barrier {
    /// Its number.
    pub id: BarrierId,
    /// The tasks that meet there, ascending.
    pub members: Vec<TaskId>,
    /// How long the first to come waits for the last.
    pub timeout: Micros,
    /// Whether each task that is missing then gets an error.
    pub warns_backbone: bool,
}

/// The time-outs of the backbone's mutual suspicion.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum BackboneTimer {
    /// How often the manager says that it is alive.
    MiaSend,
    /// How long an assistant waits to hear that.
    MiaRecv,
    /// How often an assistant says that it is alive.
    TaiaSend,
    /// How long the manager waits to hear that.
    TaiaRecv,
    /// How long a suspected node has to show that only its backbone failed.
    Teif,
    /// How often the backbone shows its local guard that it is alive.
    AliveClear,
    /// How often the guard looks.
    AliveSet,
    /// How long a starting node waits for a peer's database.
    RequestDb,
    /// How long a new manager waits for its peers' databases.
    ReplyDb,
    /// How long a candidate for manager has to take over.
    Mid,
}

impl BackboneTimer {
    pub(crate) const ALL: [(Self, &'static str); 10] = [
        (Self::MiaSend, "MIA_SEND_TIMEOUT"),
        (Self::MiaRecv, "MIA_RECV_TIMEOUT"),
        (Self::TaiaSend, "TAIA_SEND_TIMEOUT"),
        (Self::TaiaRecv, "TAIA_RECV_TIMEOUT"),
        (Self::Teif, "TEIF_TIMEOUT"),
        (Self::AliveClear, "I'M_ALIVE_CLEAR_TIMEOUT"),
        (Self::AliveSet, "I'M_ALIVE_SET_TIMEOUT"),
        (Self::RequestDb, "REQUEST_DB_TIMEOUT"),
        (Self::ReplyDb, "REPLY_DB_TIMEOUT"),
        (Self::Mid, "MID_TIMEOUT"),
    ];
}

/// The parameters of alpha-count, which tells passing faults from lasting ones.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alpha {
    /// A fault is transient while the score is not above this.
    pub threshold: f64,
    /// What a good judgement multiplies the score by.
    pub factor: f64,
}

impl Default for Alpha {
    fn default() -> Self {
        Self { threshold: 3.0, factor: 0.4 }
    }
}

/// A watchdog: it expects heartbeats, and acts when one is missing.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Watchdog {
    /// Its own number, among those of the tasks.
    pub id: TaskId,
    /// The task that it watches; without one, whichever sends it heartbeats.
    pub watches: Option<TaskId>,
    /// The longest time between heartbeats.
    pub period: Micros,
    /// What it does about a missing one.
    pub on_error: Vec<Alarm>,
}

/// What a watchdog does about a missing heartbeat.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Alarm {
    /// Reports an error, for the script's sections to handle.
    WarnBackbone,
    /// Sends a warning to a task.
    WarnTask(TaskId),
    /// Reboots the watched task's node.
    Reboot,
    /// Restarts the watched task.
    Restart,
}

/// Several tasks, or several tries of one, that serve as one task.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Redundant {
    /// The number that clients send to.
    pub id: TaskId,
    /// Its name, if it was given one.
    pub name: Option<String>,
    /// How the members work together.
    pub scheme: Scheme,
    /// The members, in the order of their ranks.
    pub members: Vec<Member>,
    /// How answers become one.
    pub voting: Voting,
    /// How answers are compared; exact bytes without one.
    pub metric: Option<String>,
    /// Answers that are at most this far apart agree.
    pub tolerance: f64,
    /// Who gets each answer.
    pub on_success: Option<TaskId>,
    /// Who hears of each failure, and the number to tell it.
    pub on_error: Option<(TaskId, Option<i64>)>,
}

/// How the members of a [`Redundant`] task work together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Scheme {
    /// Different programs answer, and vote.
    NVersion,
    /// Copies of one program answer, and vote.
    Active,
    /// The first copy that works answers.
    PrimaryBackup,
    /// One task is tried again, up to this many times, until its answer is accepted.
    Retry(u32),
    /// Variants vote; without agreement, the first answer that passes its test is taken.
    ConsensusRecovery,
}

/// A version, replica or variant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its number within the declaration.
    pub rank: u32,
    /// The task that does its work.
    pub task: TaskId,
    /// Whether it waits until it is started or woken.
    pub spare: bool,
    /// How long it may take to answer.
    pub timeout: Option<Micros>,
    /// The task that judges its answers.
    pub test: Option<TaskId>,
}

/// How several answers become one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Voting {
    /// The answer of more than half.
    Majority,
    /// The answer in the middle.
    Median,
    /// The answer of the largest camp.
    Plurality,
    /// The average, in which outliers weigh less.
    WeightedAverage,
    /// The answer of all.
    Consensus,
}

/// What `DA` does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DefaultAction {
    /// Restarts each faulty task.
    Restart,
    /// Stops each faulty task.
    Stop,
}

impl Redundant {
    /// Its members' tasks, ascending.
    pub(crate) fn tasks(&self) -> Vec<TaskId> {
        let mut tasks: Vec<_> = self.members.iter().map(|member| member.task).collect();
        tasks.sort();
        tasks
    }

    /// Its members' tasks, each after its acceptance test.
    pub(crate) fn tasks_and_tests(&self) -> impl Iterator<Item = TaskId> {
        self.members.iter().flat_map(|member| member.test.into_iter().chain([member.task]))
    }

    pub(crate) fn spares(&self) -> impl Iterator<Item = TaskId> {
        self.members.iter().filter(|member| member.spare).map(|member| member.task)
    }

    /// The group of its members, if it is one.
    pub(crate) fn group(&self) -> Option<GroupId> {
        self.is_group().then_some(GroupId(self.id.0))
    }

    /// Whether its number also stands for the group of its members. A retry block is its one task.
    pub fn is_group(&self) -> bool {
        !matches!(self.scheme, Scheme::Retry(_))
    }

    /// How many of its members are not spares. A majority is more than half of these, however few of them run.
    pub fn strength(&self) -> usize {
        self.members.iter().filter(|member| !member.spare).count()
    }
}

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            micros if micros % 1_000_000 == 0 => write!(f, "{} S", micros / 1_000_000),
            micros if micros % 1000 == 0 => write!(f, "{} MS", micros / 1000),
            micros => write!(f, "{micros} US"),
        }
    }
}

impl fmt::Display for BackboneTimer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::ALL[*self as usize].1)
    }
}

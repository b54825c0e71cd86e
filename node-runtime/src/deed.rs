//! The actions of a run that neither start nor stop a task. The backbone plans them, and the toolset carries them out.

use std::fmt;

use rcode_ariel::{NodeId, TaskId};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Deed {
    /// `SEND`s and `WARN`s that follow each other.
    Post(Vec<Letter>),
    /// `LOG`s that follow each other; none stands for the clock. The manager does this itself, and nothing waits for it.
    Log(Vec<Option<String>>),
    Hook(u32, Vec<i64>),
    Power(Power, NodeId),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Letter {
    pub(crate) to: TaskId,
    /// A watchdog; none if it is the script's.
    pub(crate) from: Option<TaskId>,
    pub(crate) is_warning: bool,
    pub(crate) text: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Power {
    Reboot,
    Shutdown,
    /// Of a node that is down, so another must do it.
    Boot,
}

/// Its key in the cluster file.
impl fmt::Display for Power {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Reboot => "reboot",
            Self::Shutdown => "shutdown",
            Self::Boot => "boot",
        })
    }
}

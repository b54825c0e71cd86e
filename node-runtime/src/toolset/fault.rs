//! The faults that can be injected.

use std::time::Duration;

use rcode_ariel::{NodeId, TaskId};
use serde::{Deserialize, Serialize};

/// How long a dropped node stays away, unless it is told.
pub(crate) const ABSENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Fault {
    Crash(TaskId),
    /// For this long, or until its run is ended.
    Hang(TaskId, Option<Duration>),
    /// So many of its answers.
    Falsify(TaskId, u32),
    Backbone(NodeId),
    Drop(NodeId, Duration),
}

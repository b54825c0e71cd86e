//! What the state machines say about recoveries, for the history. It holds no words that would take time to find.

use std::{sync::Arc, time::Duration};

use rcode_ariel::Snapshot;

use crate::{applet::Verified, tom::Time};

/// Tells the recoveries of one process apart: when their recorder began, and a count.
pub(crate) type Key = (Time, u64);

#[derive(Debug)]
pub(crate) enum News {
    /// A recovery has begun. There may be too many under way for it to get a trace.
    Began { is_traced: bool },
    /// Replaces any earlier one with its key.
    Trace(Box<Trace>),
    /// The last action of a recovery was done this long after the detection.
    Took(Duration),
    /// This node no longer follows the recoveries that are under way.
    Interrupted,
}

/// One recovery, as far as it has come.
#[derive(Debug, Clone)]
pub(crate) struct Trace {
    pub(crate) key: Key,
    pub(crate) detected: Time,
    pub(crate) trigger: String,
    pub(crate) injected: bool,
    pub(crate) applet: Option<Arc<Verified>>,
    /// Where the run began, and where it went on after each `PAUSE`. A tool's own recovery has none.
    pub(crate) snapshots: Vec<Arc<Snapshot>>,
    /// It has paused so often that the later ones are missing.
    pub(crate) lacks_snapshots: bool,
    pub(crate) steps: Vec<Step>,
    pub(crate) more_steps: u64,
    pub(crate) outcome: Outcome,
    pub(crate) took: Option<Duration>,
}

#[derive(Debug, Clone)]
pub(crate) struct Step {
    pub(crate) act: Act,
    pub(crate) line: Option<u32>,
    pub(crate) end: Option<(End, Time)>,
}

#[derive(Debug, Clone)]
pub(crate) enum Act {
    Scripted(rcode_ariel::Action),
    /// What no script can order, in words.
    Own(String),
}

/// How a step ended, with more on that in words.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum End {
    Done(String),
    Failed(String),
    Skipped(&'static str),
    Unknown(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    UnderWay,
    Recovered,
    Failed,
    Unhandled,
    Done,
    Interrupted,
}

impl Outcome {
    /// As an incident has it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::UnderWay => "under way",
            Self::Recovered => "recovered",
            Self::Failed => "failed",
            Self::Unhandled => "unhandled",
            Self::Done => "done",
            Self::Interrupted => "interrupted",
        }
    }
}

impl Trace {
    /// One without steps.
    pub(crate) fn new(
        key: Key,
        detected: Time,
        trigger: String,
        injected: bool,
        applet: Option<Arc<Verified>>,
    ) -> Self {
        Self {
            key,
            detected,
            trigger,
            injected,
            applet,
            snapshots: Vec::new(),
            lacks_snapshots: false,
            steps: Vec::new(),
            more_steps: 0,
            outcome: Outcome::UnderWay,
            took: None,
        }
    }
}

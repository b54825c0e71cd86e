//! What is known about one task or node.

use serde::{Deserialize, Serialize};

use crate::TaskId;

/// What recovery has decided that an entity should be doing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum State {
    /// It was never started.
    #[default]
    Waiting,
    /// It was started, and not stopped since. It may have failed.
    Running,
    /// It was stopped, or it finished.
    Stopped,
}

/// What an action changes about a task's process, or about a whole node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Effect {
    /// It must run anew: whatever runs now ends first.
    Launch,
    /// It must end.
    Halt,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pending {
    pub(crate) code: i64,
    /// Larger is newer, across the whole database.
    pub(crate) serial: u64,
}

/// What is known about one task or node.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub(crate) state: State,
    /// It should be running, and is known not to be: a crashed task, or a node that is down.
    pub(crate) dead: bool,
    /// The newest error of each code, oldest first.
    pub(crate) pending: Vec<Pending>,
    pub(crate) errors: u64,
    pub(crate) phase: i64,
    pub(crate) restarts: u64,
    pub(crate) started: bool,
    pub(crate) isolated: bool,
    pub(crate) reintegrated: bool,
    pub(crate) score: f64,
    /// The task that it is blocked receiving from.
    pub(crate) awaits: Option<TaskId>,
}

impl Record {
    /// The record of something that has just begun, running or waiting.
    pub fn new(running: bool) -> Self {
        Self { state: if running { State::Running } else { State::Waiting }, started: running, ..Self::default() }
    }

    /// What it should be doing.
    pub fn state(&self) -> State {
        self.state
    }

    /// Whether it should be running and is known not to be.
    pub fn dead(&self) -> bool {
        self.dead
    }

    /// The codes of its pending errors, oldest first.
    pub fn pending(&self) -> impl Iterator<Item = i64> {
        self.pending.iter().map(|pending| pending.code)
    }

    /// Whether it has a pending error.
    pub fn faulty(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Its errors since the last `REMOVE ANY`.
    pub fn errors(&self) -> u64 {
        self.errors
    }

    /// The phase that it last reported.
    pub fn phase(&self) -> i64 {
        self.phase
    }

    /// The task that it is blocked receiving from.
    pub fn awaits(&self) -> Option<TaskId> {
        self.awaits
    }

    /// How often it was restarted or rebooted.
    pub fn restarts(&self) -> u64 {
        self.restarts
    }

    /// Whether it is isolated.
    pub fn isolated(&self) -> bool {
        self.isolated
    }

    /// Its alpha-count score.
    pub fn score(&self) -> f64 {
        self.score
    }

    pub(crate) fn retire(&mut self) {
        self.pending.clear();
        self.phase = 0;
    }

    /// Ends the present run of a task, and puts it in `state`.
    pub(crate) fn become_(&mut self, state: State) -> Option<Effect> {
        self.retire();
        (self.state, self.dead, self.awaits) = (state, false, None);
        self.started = state == State::Running || (self.started && state == State::Stopped);
        Some(if state == State::Running { Effect::Launch } else { Effect::Halt })
    }
}

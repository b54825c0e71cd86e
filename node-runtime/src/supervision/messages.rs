//! What a node and a keeper say to each other, each message a line of JSON. Both are always the same binary.

use serde::{Deserialize, Serialize};

use super::{
    Program, Variables,
    host::{Command, Event},
    processes::Identity,
};

/// A keeper's first message.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Hello {
    pub(super) keeper: Identity,
    pub(super) nursery: Identity,
}

/// The node's first message.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Charge {
    pub(super) program: Program,
    /// The soft limit on open files that the node was started with, before it raised its own.
    pub(super) open_files: Option<u64>,
}

/// One without a command is a ping. A start comes with the descriptors of the run's standard input and output.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Instruction {
    pub(super) command: Option<Command>,
    pub(super) variables: Variables,
    /// What to run from now on, if a reload has changed that.
    pub(super) program: Option<Program>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Report {
    Event(Event),
    /// The oldest instruction has been carried out.
    Done,
    /// Sent each second while this process outlives SIGKILL.
    Unkillable(u32),
}

pub(super) fn line(message: &impl Serialize) -> std::io::Result<String> {
    Ok(serde_json::to_string(message)? + "\n")
}

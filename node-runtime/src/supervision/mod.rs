//! Running tasks as processes.
//!
//! Each task has a `keeper`: a small process that is its parent and adopts all its orphans, so that no descendant can
//! be missed, with no need for root or cgroups. Keepers are forked from one `nursery` process, and share its memory.
//! In the node, the state machine `host` decides, an `attendant` talks to each keeper, and `output` relays what tasks
//! write. `program` is what they run, and `launch` starts it. `processes` finds descendants and leftovers, and `family` the task of a process.
//! `descriptors` passes open files, and `system` holds all the unsafe calls.

mod attendant;
mod descriptors;
mod family;
pub(crate) mod host;
mod keeper;
mod launch;
mod nursery;
mod output;
mod processes;
mod program;
mod system;

pub(crate) use attendant::Supervisor;
pub(crate) use descriptors::pass;
pub(crate) use family::Family;
pub use nursery::serve_as_keeper;
pub use output::format_output;
pub(crate) use processes::MARK;
pub(crate) use program::{Program, Wiring};
use serde::{Deserialize, Serialize};

/// The first line that a keeper is sent; its own first is its pid. Instructions follow, and events come back, each a
/// line of JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Charge {
    program: Program,
    /// The soft limit on open files that the node was started with, before it raised its own.
    open_files: Option<u64>,
}

/// A start comes with the run's variables, and the descriptors of its standard input and output.
#[derive(Debug, Serialize, Deserialize)]
struct Instruction {
    command: host::Command,
    env: Vec<(String, String)>,
    /// What to run from now on, if a reload has changed that.
    program: Option<Program>,
}

//! Running tasks as processes.
//!
//! Each task has a `keeper`: a small process that is its parent and adopts all its orphans, so that no descendant can
//! be missed, with no need for root or cgroups. Keepers are forked from one `nursery` process, and share its memory.
//! In the node, the state machine `host` decides, an `attendant` talks to each keeper, and `output` relays what tasks
//! write. `processes` finds descendants and leftovers; `system` holds all the unsafe calls.

mod attendant;
pub(crate) mod host;
mod keeper;
mod nursery;
mod output;
mod processes;
mod system;

use std::{collections::BTreeMap, path::PathBuf};

pub(crate) use attendant::Supervisor;
pub use nursery::serve_as_keeper;
use serde::{Deserialize, Serialize};

/// What a task runs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Program {
    pub(crate) path: PathBuf,
    pub(crate) arguments: Vec<String>,
    pub(crate) env: BTreeMap<String, String>,
    pub(crate) folder: PathBuf,
}

/// The first line that a keeper is sent. Commands follow, and events come back, each a line of JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Charge {
    program: Program,
    /// The soft limit on open files that the node was started with, before it raised its own.
    open_files: Option<u64>,
}

//! Running programs as processes.
//!
//! Each task, and each `job` such as a hook or a probe, has a `keeper`: a small process that is its parent and adopts
//! all its orphans, so that no descendant can be missed, with no need for root or cgroups. Keepers are forked from one
//! `nursery` process, and share its memory. `launch` starts a `program` from a keeper.
//!
//! In the node, the state machine `host` decides. The `supervisor` has an `attendant` for each task, which talks to
//! its keeper through a `keeper_client`, in the `messages` of both. `nursery_client` gets new keepers, `leftovers`
//! clears up after dead ones, and `output` relays what tasks write.
//!
//! `processes` reads `/proc`, and `family` finds the task of a process. `children` are the node's own child processes.
//! `descriptors` passes open files, and `system` holds all the unsafe calls.

mod attendant;
mod children;
mod descriptors;
mod family;
pub(crate) mod host;
mod job;
mod keeper;
mod keeper_client;
mod launch;
mod leftovers;
mod messages;
mod nursery;
mod nursery_client;
mod output;
mod processes;
mod program;
mod supervisor;
mod system;

pub use children::reap_orphans;
pub(crate) use children::run_detached;
pub(crate) use descriptors::pass;
pub(crate) use family::Family;
pub(crate) use job::{Job, JobError, Jobs};
pub(crate) use leftovers::MARK;
pub use nursery::serve_as_keeper;
pub use output::format_output;
pub(crate) use program::{Program, Variables, Wiring};
pub(crate) use supervisor::Supervisor;
pub use system::{cancel_timers, reset_signals};

//! The node: it supervises tasks, keeps the cluster's fault database with its peers, and runs RINT when it is manager.
//!
//! State machines, which have no sockets and no clock:
//! - `backbone`: suspicion, election, the replicated ledger, recovery and swaps.
//! - `member`: all that outlives a hung backbone: `supervision::host` (the tasks), the `toolset` (watchdogs, voting,
//!   messages, memories) and the `guard`.
//! - [`tom`]: the time-out manager that all of them use. `task`, `deed`, `applet`, `kit` and `layout` are the terms that
//!   they share.
//!
//! The shells around them:
//! - `node` is the main loop, and `spine` the backbone's thread.
//! - `supervision` runs processes; `links` reaches peers; `negotiation` reaches the broker; `shelf` is the disk.
//! - `workshop` does the toolset's I/O.
//! - `config` reads the cluster file; `control` and `status` answer `rcode status --node` and `rcode call`.
//!
//! A program that runs a [`Node`] must call [`serve_as_keeper`] first thing in `main`.

mod applet;
mod backbone;
mod config;
mod control;
mod deed;
mod guard;
mod kit;
mod layout;
mod links;
mod member;
mod negotiation;
mod node;
mod problems;
mod shelf;
#[cfg(test)]
mod simulation;
mod spine;
mod status;
mod supervision;
mod task;
pub mod tom;
mod toolset;
mod workshop;

pub use config::ClusterFile;
pub use control::{call, query_status};
pub use node::{Node, NodeError, Options};
pub use supervision::serve_as_keeper;
pub use toolset::Ending;

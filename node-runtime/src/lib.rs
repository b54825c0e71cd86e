//! The node: it supervises tasks, keeps the cluster's fault database with its peers, and runs RINT when it is manager.
//!
//! State machines, which have no sockets and no clock:
//! - `backbone`: suspicion, election, the replicated ledger, recovery and swaps.
//! - `member`: all that outlives a hung backbone: `supervision::host` (the tasks), the `toolset` (watchdogs, voting,
//!   messages, memories) and the `guard`.
//! - [`tom`]: the time-out manager that all of them use. `task`, `deed`, `applet`, `kit`, `layout` and `site` are the
//!   terms that they share.
//! - `standing` is the applet in force, `floors` says which versions a node still takes, and `tallies` what it reports of
//!   errors and recoveries.
//! - A `trace` is what they tell of one recovery, and `counters` sums those up.
//!
//! The shells around them:
//! - `node` is the main loop, and `spine` the backbone's thread. All threads share one `clock`, and take `locks` alike.
//! - `supervision` runs processes; `links` reaches peers; `negotiation` reaches the broker; `workshop` does the
//!   toolset's I/O.
//! - `shelf` keeps applets and floors on the disk, and `journal` the tallies, in `sealed` files.
//! - What may hang is done on other threads, by the `resolver` and the `file_reader`. `certificates` warns of expiry.
//! - `history` makes incidents of traces, and keeps them.
//! - `config` reads the cluster file; `control` and `status` answer the commands that take `--node`.
//!
//! A program that runs a [`Node`] must call [`serve_as_keeper`] first thing in `main`.

mod applet;
mod backbone;
mod certificates;
mod clock;
mod config;
mod control;
mod counters;
mod deed;
mod file_reader;
mod floors;
mod guard;
mod history;
mod journal;
mod kit;
mod layout;
mod links;
mod locks;
mod member;
mod negotiation;
mod node;
mod problems;
mod resolver;
mod sealed;
mod shelf;
#[cfg(test)]
mod simulation;
mod site;
mod spine;
mod standing;
mod status;
mod supervision;
mod tallies;
mod task;
pub mod tom;
mod toolset;
mod trace;
mod workshop;

pub use config::ClusterFile;
pub use control::client::{call, inject, list_incidents, query_status};
pub use node::{Node, NodeError, Options};
pub use supervision::{cancel_timers, format_output, reap_orphans, reset_signals, serve_as_keeper};
pub use toolset::Ending;
#[doc(hidden)]
pub use {
    file_reader::FileReader,
    node::{bare::bare_node, handle::Handle},
};

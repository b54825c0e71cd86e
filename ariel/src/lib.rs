//! ARIEL, the language in which operators say what to do on a failure. Pure: no files, sockets, clock or async.
//!
//! It is a part of the `rcode` binary, and no interface of its own: any release may change any item. What lasts is the
//! language and the r-code format. Tasks link `rcode-sdk`.
//!
//! - [`compile`] turns a script into a [`Program`] and [`Diagnostics`] (modules `syntax` and `compile`).
//! - [`Program`] is verified r-code with the script's declarations (`rcode`, [`config`], `timeouts`), and knows which
//!   [`Cluster`] it fits (`requirements`).
//! - [`Database`] holds a [`Record`] of each task and node (`database`, `record`, [`code`]), and [`Rint`] runs a program
//!   on it (`rint`).
//! - [`simulate`] plays a [`Scenario`] of `events` on them, and an [`Explorer`] tries every one up to a size
//!   (`scenario`).
//! - A [`Recording`] turns the [`Snapshot`]s of a live run into a scenario, which [`replay`] plays under any program.
//! - [`reliability`] estimates the chance that a program keeps its service up under random faults.
//! - All of them share `entity` (the ids), [`limits`], and `diagnostic` and `wording` for what they say.
//!
//! ```
//! use rcode_ariel::{Database, Rint, TaskId, compile};
//!
//! let script = "IF [ FAULTY T1 ] THEN RESTART T1 FI";
//! let program = compile("restart.ariel".as_ref(), script, &mut |_: &_| Err("no headers".into())).program.unwrap();
//! let mut database = Database::new([(TaskId(1), None)], []);
//! database.report_error(TaskId(1), 1);
//! let run = Rint::new(program.into()).run(&mut database);
//! assert_eq!(run.steps[0].action.to_string(), "RESTART T1");
//! ```
#![forbid(unsafe_code)]
// Only for rustdoc, since hidden items escape `missing_docs`.
#![cfg_attr(doc, doc(hidden), allow(unfulfilled_lint_expectations))]

pub mod code;
mod compile;
pub mod config;
mod database;
mod diagnostic;
mod entity;
mod events;
pub mod limits;
mod rcode;
mod record;
mod requirements;
mod rint;
mod scenario;
mod syntax;
mod timeouts;
mod wording;

pub use compile::{Compilation, Invariant, compile, compile_with_invariants};
pub use database::Database;
pub use diagnostic::{Diagnostic, Diagnostics, Location, Severity};
pub use entity::{BarrierId, Entity, GroupId, MemoryId, NodeId, TaskId};
pub use rcode::{Bound, Feature, InvalidProgram, Program, RCODE_VERSION, RCODE_VERSIONS, Verb};
pub use record::{Effect, Record, State};
pub use requirements::{Cluster, Misfit};
pub use rint::{Action, Memory, Rint, Run, Step};
pub use scenario::{Exploration, Explorer, Finding, FindingKind, Line, Scenario, Setting, reliability, simulate};
pub use scenario::{HeldGuard, Recording, Snapshot, replay};
pub use syntax::Includes;
pub use timeouts::Timeouts;

//! The toolset in the simulated cluster.
//!
//! `shell` stands in for the workshop, and `programs` for the `cast` of tasks; each `act` of theirs is scheduled.
//! `folder` is a retry block's state.
//! `storm` throws work and faults at them, and `audit` holds what came of that against the docs. `cases` has exact
//! times, and `deeds` the script's actions.

mod act;
mod audit;
mod cases;
mod cast;
mod deeds;
mod folder;
mod programs;
mod shell;
mod storm;

pub(super) use act::Act;
pub(super) use shell::{INJECTOR, Shell};

//! The toolset in the simulated cluster.
//!
//! `shell` stands in for the workshop, and `programs` for the `cast` of tasks; `folder` is a retry block's state.
//! `storm` throws work and faults at them, and `audit` holds what came of that against the docs. `cases` has exact
//! times, and `deeds` the script's actions.

mod audit;
mod cases;
mod cast;
mod deeds;
mod folder;
mod programs;
mod shell;
mod storm;

pub(super) use shell::{Act, INJECTOR, Shell};

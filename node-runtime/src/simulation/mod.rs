//! Whole clusters on the production state machines, with time, network and processes made up from one seed.
//!
//! `world` runs nodes on a `network`, under the applets of `scripts`, until they come to `rest`. `storm` throws random
//! faults at them for many `seeds`, and checks what must hold; `cases` plays the faults that have names. `tools` does the
//! same for the toolset, and `reloads` for cluster files that change. `outcomes` checks what managers count, `incidents`
//! the `traces` that they leave, and `injections` the marks of injected faults.

mod cases;
mod incidents;
mod injections;
mod network;
mod outcomes;
mod reloads;
mod rest;
mod scripts;
mod seeds;
mod storm;
mod tools;
mod traces;
mod world;

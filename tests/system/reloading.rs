//! A cluster file that changes under running nodes, and what a node says to its broker.
//!
//! `sites` moves clusters, `trust` changes keys and certificates, `names` the tasks' names, and `tasks` the rest of the
//! file. `stream` looks at the node's side of the negotiation, from a `mock` broker.

pub(crate) mod mock;
mod names;
mod sites;
mod stream;
mod tasks;
mod trust;

use serde_json::Value;

use crate::harness::{Signal, Site, wait_for};

const DONE: &str = "reloaded the cluster file";
const REFUSED: &str = "the cluster file is not reloaded";

/// Sends SIGHUP to a node that is up, and returns its reason if it refuses the file.
#[track_caller]
fn reload(site: &Site, id: u32) -> Result<(), String> {
    site.await_status(Some(id), "the node is up", |status| !status.is_null());
    let verdicts = || {
        let log = site.read(&format!("node{id}.log"));
        let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.filter(|line| line.contains(DONE) || line.contains(REFUSED)).map(str::to_owned).collect::<Vec<_>>()
    };
    let before = verdicts().len();
    site.nodes[&id].signal(Signal::HUP);
    let verdict = wait_for("the node reloads or refuses", || verdicts().into_iter().nth(before));
    if verdict.contains(DONE) { Ok(()) } else { Err(verdict) }
}

/// What a node says of itself, once that meets the `condition`.
#[track_caller]
fn await_own(site: &Site, id: u32, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
    site.await_status(Some(id), what, |status| !status.is_null() && condition(&status["nodes"][0]))["nodes"][0].clone()
}

#[track_caller]
fn await_version(site: &Site, id: u32, version: u32) {
    await_own(site, id, &format!("node {id} runs version {version}"), |own| own["version"] == version);
}

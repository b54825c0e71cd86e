//! What must hold once the faults have stopped.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::{
    calls::Calls,
    cluster::{self, Cluster, NODES, PAIR},
    harness::{each, node_in, task_in},
    processes::{self, Kind},
};

/// It has settled when two looks this far apart find the same.
const HOLD: Duration = Duration::from_secs(1);
/// The right answers in a row that each node must have given.
const STREAK: u64 = 5;

#[derive(Debug, PartialEq)]
pub(crate) struct Settled {
    manager: u32,
    /// The first process of each task that runs.
    runs: BTreeMap<u32, u32>,
}

/// Waits until the cluster has settled. Gives how long that took, or else what was still wrong.
pub(crate) fn settle(cluster: &Cluster, calls: &Calls, patience: Duration) -> Result<Duration, String> {
    let (began, mut last) = (Instant::now(), None);
    calls.begin_streaks();
    loop {
        let (taken, streaks) = (began.elapsed(), calls.tally()?.streaks);
        let found = look(cluster).and_then(|settled| match streaks.iter().position(|(right, _)| *right < STREAK) {
            Some(node) => Err(format!("calls through node {node} fail: {}", streaks[node].1)),
            None => Ok(settled),
        });
        match (found, last.take()) {
            (Ok(settled), Some((before, taken))) if settled == before => return Ok(taken),
            (Ok(settled), Some((before, _))) if taken > patience => {
                return Err(format!("{before:?} became {settled:?}"));
            }
            (Ok(settled), _) => last = Some((settled, taken)),
            (Err(why), _) if taken > patience => return Err(why),
            (Err(_), _) => {}
        }
        std::thread::sleep(if last.is_some() { HOLD } else { HOLD / 2 });
    }
}

pub(crate) fn look(cluster: &Cluster) -> Result<Settled, String> {
    let runs = runs(cluster)?;
    // The broker's, then each node's.
    let views = [None].into_iter().chain(NODES.map(Some)).map(|asked| {
        let who = asked.map_or("the broker".to_owned(), |node| format!("node {node}"));
        manager_in(&cluster.site.status(asked), cluster, &runs).map_err(|why| format!("{who} says that {why}"))
    });
    let managers = views.collect::<Result<Vec<_>, _>>()?;
    if managers.iter().any(|manager| *manager != managers[0]) {
        return Err(format!("the broker and the nodes name these managers: {managers:?}"));
    }
    Ok(Settled { manager: managers[0], runs })
}

/// Asks the kernel, and not rcode: each task has one run, and the pair one between them. No keeper is left over.
fn runs(cluster: &Cluster) -> Result<BTreeMap<u32, u32>, String> {
    let (all, mut runs) = (processes::of(&cluster.site), BTreeMap::new());
    for (task, ..) in cluster::tasks().filter(|(task, ..)| *task != PAIR[1]) {
        let either = if task == PAIR[0] { &PAIR[..] } else { &[task] };
        let of = |task: u32| all.iter().filter(move |it| it.kind == Kind::Task(task)).map(move |it| (task, it.session));
        let found: BTreeSet<_> = either.iter().copied().flat_map(of).collect();
        if found.len() != 1 {
            return Err(format!("task {task} runs {} times: {found:?}", found.len()));
        }
        runs.extend(found);
    }
    if let Some(frozen) = all.iter().find(|it| it.is_frozen) {
        return Err(format!("a process is frozen: {frozen:?}"));
    }
    let keepers = all.iter().filter(|it| it.kind == Kind::Keeper).count();
    if keepers > NODES.len() + cluster::tasks().count() {
        return Err(format!("there are {keepers} keepers, which is more than one for each task and node"));
    }
    Ok(runs)
}

/// The one manager of a status, which must also have the right applet everywhere, and the runs that there really are.
fn manager_in(status: &Value, cluster: &Cluster, runs: &BTreeMap<u32, u32>) -> Result<u32, String> {
    let (name, version) = cluster.applet();
    for (id, node) in NODES.map(|id| (id, node_in(status, id))) {
        if node["applet"] != name || node["version"] != version {
            return Err(format!("node {id} does not run {name}@{version}: {node}"));
        }
        if !["manager", "assistant"].iter().any(|role| node["role"] == *role) || each(&node["problems"]).len() > 0 {
            return Err(format!("node {id} is not well: {node}"));
        }
    }
    for (id, ..) in cluster::tasks() {
        let (task, pid) = (task_in(status, id), runs.get(&id));
        let is_true =
            task["pid"].as_u64() == pid.map(|pid| (*pid).into()) && (task["state"] == "running") == pid.is_some();
        if !is_true || each(&task["pending"]).len() > 0 {
            return Err(format!("task {id}, whose process is {pid:?}, is {task}"));
        }
    }
    match Vec::from_iter(NODES.filter(|id| node_in(status, *id)["role"] == "manager"))[..] {
        [manager] => Ok(manager),
        ref managers => Err(format!("the managers are {managers:?}")),
    }
}

//! Which node has which task. Each node says which it hosts, and its word counts: but a task that one has stays there
//! until that node gives it up or is down, so files that differ never make it run twice.

use std::{collections::BTreeSet, sync::Arc};

use rcode_ariel::{Effect, NodeId, Record, State, TaskId};

use super::Recovery;
use crate::{
    backbone::{
        ledger::{Kind, TaskEntry},
        plans,
        station::Station,
    },
    task::{Goal, Roster},
};

impl Recovery {
    /// Takes in the roster of a node that is up. Doing so twice changes nothing.
    pub(in crate::backbone) fn take_roster(
        &mut self,
        station: &mut Station,
        node: NodeId,
        (number, roster): &(u64, Roster),
    ) {
        let (before, hosted) =
            (station.ledger.version(), roster.iter().map(|(task, _)| *task).collect::<BTreeSet<_>>());
        let mut gone = station.ledger.hosted_on(node);
        gone.retain(|task| !hosted.contains(task) && station.ledger.tasks()[task].kind == Kind::Process);
        for task in &gone {
            station.ledger.task_mut(*task).host = None;
            self.outcomes.forget(*task);
        }
        gone.iter().for_each(|task| forget_if_removed(station, *task));
        plans::advance(&mut station.ledger, gone);
        let mut moved = Vec::new();
        for (task, autostart) in roster {
            match station.ledger.tasks().get(task).filter(|entry| entry.kind == Kind::Process) {
                Some(entry) if entry.host.is_some_and(|host| station.ledger.is_up(host)) => {}
                Some(entry) if entry.standby || entry.record.state() != State::Waiting => {
                    move_to(station, *task, node);
                    moved.push(*task);
                }
                _ => enrol(station, *task, node, *autostart),
            }
        }
        if station.ledger.version() != before {
            self.rebuild(station);
            moved.into_iter().for_each(|task| self.retire(station, task));
        }
        // Its entry changes also if only its tasks have, so that it goes over them all.
        if station.ledger.version() != before || station.ledger.nodes()[&node].roster != *number {
            station.ledger.node_mut(node).roster = *number;
        }
    }

    /// The manager has reloaded its own cluster file.
    pub(in crate::backbone) fn follow_layout(&mut self, station: &mut Station) {
        let processes = station.ledger.tasks().iter().filter(|(_, entry)| entry.kind == Kind::Process);
        for (task, host) in processes.map(|(task, entry)| (*task, entry.host)).collect::<Vec<_>>() {
            if host.is_some_and(|host| !has_joined(station, host)) && host != station.layout.host_of(task) {
                station.ledger.task_mut(task).host = None;
            }
            forget_if_removed(station, task);
        }
        enrol_for_the_absent(station);
        self.rebuild(station);
    }

    fn rebuild(&mut self, station: &mut Station) {
        self.reload(station);
        self.kit = None;
        self.follow_applet(station);
    }
}

fn has_joined(station: &Station, node: NodeId) -> bool {
    station.ledger.nodes().get(&node).is_some_and(|entry| entry.incarnation.is_some())
}

/// For nodes that have never given a roster, the manager's cluster file speaks.
pub(super) fn enrol_for_the_absent(station: &mut Station) {
    for (task, placement) in &Arc::clone(&station.layout).tasks {
        let is_new =
            station.ledger.tasks().get(task).is_none_or(|it| it.host.is_none() && it.record == Record::default());
        if is_new && !has_joined(station, placement.node) {
            enrol(station, *task, placement.node, placement.autostart);
        }
    }
}

/// A task that no node has, and the cluster file lacks, begins afresh if it is ever added again.
fn forget_if_removed(station: &mut Station, task: TaskId) {
    let entry = &station.ledger.tasks()[&task];
    let is_known = entry.standby || entry.record != Record::default();
    if entry.host.is_none() && is_known && !station.layout.tasks.contains_key(&task) {
        clear(station.ledger.task_mut(task));
    }
}

/// Its steps stay, since others may wait for them.
fn clear(entry: &mut TaskEntry) {
    *entry = TaskEntry { steps: std::mem::take(&mut entry.steps), ..TaskEntry::default() };
}

/// Puts a task in the ledger as the cluster file begins it.
fn enrol(station: &mut Station, task: TaskId, host: NodeId, autostart: bool) {
    let entry = station.ledger.task_mut(task);
    clear(entry);
    (entry.host, entry.record) = (Some(host), Record::new(autostart));
    plans::order(&mut station.ledger, task, Goal::of(if autostart { Effect::Launch } else { Effect::Halt }, None));
}

/// A task keeps its record on another node: it runs there if it ran, and stays stopped if it was stopped.
fn move_to(station: &mut Station, task: TaskId, host: NodeId) {
    let incarnation = station.ledger.nodes()[&host].incarnation;
    let entry = station.ledger.task_mut(task);
    entry.host = Some(host);
    entry.seen.take_if(|seen| Some(seen.run.incarnation) != incarnation);
    let runs = entry.standby || entry.record.state() == State::Running;
    plans::order(&mut station.ledger, task, Goal::of(if runs { Effect::Launch } else { Effect::Halt }, None));
}

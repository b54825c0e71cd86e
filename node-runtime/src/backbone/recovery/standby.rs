//! What an applet's declarations change in the ledger: watchdogs get records, and spares that run are put on standby.

use rcode_ariel::{Record, State, TaskId};

use super::Recovery;
use crate::{
    backbone::{ledger::Kind, plans, station::Station},
    kit::Kit,
    task::{Condition, Goal},
};

impl Recovery {
    /// Brings the ledger in line with `kit`. Doing so twice changes nothing.
    pub(super) fn equip(&mut self, station: &mut Station, kit: &Kit) {
        let gone = station.ledger.tasks().iter().filter(|(id, entry)| {
            entry.kind != Kind::Process && entry.host.is_some() && !kit.watchdogs.contains_key(id)
        });
        for id in gone.map(|(id, _)| *id).collect::<Vec<_>>() {
            station.ledger.task_mut(id).host = None;
        }
        for (id, watchdog) in &kit.watchdogs {
            let (host, kind) = (Some(watchdog.home), Kind::Watchdog { pinned: watchdog.pinned });
            let entry = station.ledger.tasks().get(id).filter(|entry| entry.host.is_some());
            let is_settled = entry.is_some_and(|it| it.kind == Kind::Process || (it.host, it.kind) == (host, kind));
            if !is_settled && !station.layout.tasks.contains_key(id) {
                let entry = station.ledger.task_mut(*id);
                (entry.host, entry.kind, entry.record, entry.woken) = (host, kind, Record::new(true), false);
                plans::order(&mut station.ledger, *id, Goal::Run { replaces: None });
            }
        }
        self.reload(station);
        let changed = station.ledger.tasks().iter().filter(|(task, entry)| {
            let is_idle = entry.standby || (!entry.woken && entry.record.state() == State::Running);
            entry.standby != (is_idle && kit.program.is_spare(**task))
        });
        for (task, standby) in changed.map(|(task, entry)| (*task, !entry.standby)).collect::<Vec<_>>() {
            station.ledger.task_mut(task).standby = standby;
            self.database.report_state(task, if standby { State::Waiting } else { State::Running });
            self.store(station, task.into());
            keep_warm(station, task);
        }
    }
}

/// Starts a spare on standby again if it has failed. To the script it is waiting, so no section hears of that.
pub(super) fn keep_warm(station: &mut Station, task: TaskId) {
    let entry = &station.ledger.tasks()[&task];
    let failed = entry.seen.as_ref().filter(|seen| seen.condition == Condition::Failed).map(|seen| seen.run);
    if entry.standby && entry.steps.is_empty() && failed.is_some_and(|run| !entry.order.goal.ends(run)) {
        plans::order(&mut station.ledger, task, Goal::Run { replaces: failed });
        station.tell(format!("{task}, a spare on standby, is started again"));
    }
}

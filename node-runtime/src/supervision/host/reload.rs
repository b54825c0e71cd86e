//! How the host follows a new cluster file. No run that it ends for that is an error.

use std::collections::BTreeSet;

use rcode_ariel::{NodeId, TaskId};

use super::{Aim, CLOSING_PACE, Host, Output, Process, SPAWNS, Task, Timer};
use crate::{
    layout::Layout,
    task::{Observation, Roster, RunId},
    tom::Time,
};

impl Host {
    pub(crate) fn roster(&self) -> Roster {
        self.tasks.iter().map(|(id, task)| (*id, task.placement.autostart)).collect()
    }

    /// Takes up the tasks of `layout`. Those that are `changed` have another program. A new one waits for its order.
    pub(crate) fn reload(&mut self, layout: &Layout, me: NodeId, changed: &BTreeSet<TaskId>, now: Time) {
        self.tick(now);
        self.reloads += 1;
        // No order that names an earlier run of the task may fit a new one.
        let run = RunId { incarnation: self.incarnation, count: self.gone_runs };
        for (id, placement) in layout.hosted_on(me) {
            let task = self.tasks.entry(id).or_insert_with(|| {
                let first = Observation { run, tenure: self.reloads, ..Observation::default() };
                self.watchdogs.remove(&id);
                self.has_new_roster = true;
                self.outputs.push(Output::Observed(id, first.clone()));
                Task::new(placement, first)
            });
            (task.placement, task.is_outdated) = (placement, task.is_outdated || changed.contains(&id));
        }
        for (id, task) in &mut self.tasks {
            let was_removed = std::mem::replace(&mut task.is_removed, layout.host_of(*id) != Some(me));
            if was_removed && !task.is_removed {
                self.outputs.push(Output::Reorder);
            }
        }
        self.each_task(now, |_| {});
        self.end_some_obsolete(now);
    }

    pub(super) fn end_some_obsolete(&mut self, now: Time) {
        let obsolete = self.tasks.iter().filter(|(_, task)| {
            (task.is_removed || task.is_outdated) && matches!(task.process, Process::Live { .. }) && !self.closing
        });
        for id in obsolete.map(|(id, _)| *id).take(SPAWNS).collect::<Vec<_>>() {
            let Some(task) = self.tasks.get_mut(&id) else { continue };
            let text;
            (task.aim, text) = if task.is_removed {
                (Aim::Off, format!("the cluster file no longer has {id} on this node; stopping it"))
            } else {
                (Aim::Relaunch, format!("the command, env or cwd of {id} has changed; restarting it"))
            };
            self.outputs.push(Output::Note { text, warning: false });
            self.advance(id, now);
            self.tom.once(Timer::Obsolete, now, CLOSING_PACE);
        }
    }

    /// Only now may the task be given to another node, so it never runs on two.
    pub(super) fn let_go(&mut self, id: TaskId) {
        let runs = self.tasks.remove(&id).map_or(0, |task| task.now.run.count);
        (self.gone_runs, self.has_new_roster) = (self.gone_runs.max(runs + 1), true);
        [Timer::Backoff(id), Timer::Grace(id)].into_iter().for_each(|timer| self.tom.delete(timer));
        self.outputs.push(Output::Gone(id));
    }
}

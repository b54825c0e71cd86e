//! The host as the tools see it: which run a task is in, and what they have to say about that run.

use rcode_ariel::TaskId;

use super::{Aim, Host, Output, Process};
use crate::{
    task::{Observation, Remark, RunId},
    tom::Time,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Run {
    pub(crate) id: RunId,
    /// When it began, if it has neither ended nor been told to.
    pub(crate) live_since: Option<Time>,
    /// Whether another run is on its way.
    pub(crate) is_coming: bool,
    pub(crate) has_processes: bool,
}

impl Host {
    pub(crate) fn run(&self, id: TaskId) -> Option<Run> {
        self.tasks.get(&id).map(|task| Run {
            id: task.now.run,
            live_since: if let Process::Live { since } = task.process { Some(since) } else { None },
            is_coming: matches!(task.aim, Aim::Relaunch | Aim::Spawn) && !self.closing,
            has_processes: task.process != Process::None,
        })
    }

    pub(crate) fn is_live(&self, id: TaskId, run: RunId) -> bool {
        self.run(id).is_some_and(|now| now.id == run && now.live_since.is_some())
    }

    /// Whether the manager has taken enough of a task's notices for there to be another.
    pub(crate) fn has_room(&self, id: TaskId) -> bool {
        self.tasks.get(&id).is_none_or(|task| task.now.has_room())
    }

    /// Reports something about a task's present run, or about a watchdog.
    pub(crate) fn note(&mut self, id: TaskId, remark: Remark, now: Time) {
        self.note_marked(id, remark, false, now);
    }

    /// Like [`Self::note`], for what may come of an `injected` lie.
    pub(crate) fn note_marked(&mut self, id: TaskId, remark: Remark, injected: bool, now: Time) {
        let Some(task) = self.tasks.get_mut(&id) else {
            let observation = self.watchdog(id);
            observation.note(remark, injected);
            return self.flush(id, now);
        };
        task.count_seconds(now);
        task.now.note(remark, injected || task.now.is_hung);
        self.flush(id, now);
    }

    /// A task's good judgements so far, with the seconds of its run that are not counted yet.
    pub(crate) fn good_by(&self, id: TaskId, now: Time) -> u64 {
        self.tasks.get(&id).map_or(0, |task| {
            let is_counting = matches!(task.process, super::Process::Live { .. }) && !task.is_judged;
            task.now.good + if is_counting { (now - task.counted).as_secs() } else { 0 }
        })
    }

    /// Counts good judgements. They go to the manager with the next news, or with a [`Self::flush`].
    pub(crate) fn credit(&mut self, id: TaskId, judgements: u64) {
        match self.tasks.get_mut(&id) {
            Some(task) => task.now.good += judgements,
            None => self.watchdog(id).good += judgements,
        }
    }

    pub(crate) fn flush(&mut self, id: TaskId, now: Time) {
        match self.watchdogs.get_mut(&id) {
            Some(observation) => {
                observation.serial += 1;
                self.outputs.push(Output::Observed(id, observation.clone()));
            }
            None => self.advance(id, now),
        }
    }

    /// The ledger has `seen` this much.
    pub(crate) fn acknowledge(&mut self, id: TaskId, seen: &Observation) {
        let of_task = self.tasks.get_mut(&id).into_iter().flat_map(|task| [&mut task.now, &mut task.told]);
        of_task.chain(self.watchdogs.get_mut(&id)).for_each(|observation| observation.acknowledge(seen));
    }

    /// Says which tasks have a tool to judge them.
    pub(crate) fn set_judged(&mut self, is_judged: impl Fn(TaskId) -> bool, now: Time) {
        for (id, task) in self.tasks.iter_mut().filter(|(id, task)| task.is_judged != is_judged(**id)) {
            task.count_seconds(now);
            task.is_judged = is_judged(*id);
        }
    }

    /// Keeps a task's next run from beginning, or lets it.
    pub(crate) fn hold(&mut self, id: TaskId, is_held: bool, now: Time) {
        if self
            .tasks
            .get_mut(&id)
            .is_some_and(|task| std::mem::replace(&mut task.is_held, is_held) && task.aim == Aim::Spawn)
        {
            self.advance(id, now);
        }
    }

    fn watchdog(&mut self, id: TaskId) -> &mut Observation {
        let (run, tenure) = (RunId { incarnation: self.incarnation, count: 0 }, self.reloads);
        self.watchdogs.entry(id).or_insert_with(|| Observation { run, tenure, ..Observation::default() })
    }
}

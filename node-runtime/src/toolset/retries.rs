//! Retry blocks: one request at a time is kept and tried until an answer passes the test, with the task's state folder
//! put back before each further try.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use rcode_ariel::{TaskId, code};

use super::{
    desk::{Desk, Memo, Timer},
    interface::{Checkpoint, Errand, Exit, Purpose},
    members::{Job, Members, QUEUE},
    parcel::{CallId, Lack},
    round::passes,
};
use crate::task::RunId;

/// How long a call waits for a task that is late to answer after all, or to be ended.
const SETTLE: Duration = Duration::from_secs(10);

pub(super) struct Attempt {
    pub(super) job: Job,
    pub(super) retries: u32,
    pub(super) test: Option<TaskId>,
}

#[derive(Debug, Clone, Default, PartialEq)]
enum Stage {
    #[default]
    Idle,
    Saving,
    Trying,
    Testing(Bytes),
    Committing(Result<Bytes, Lack>),
    /// The task must be done with the folder before that is put back.
    Settling,
    Restoring,
}

#[derive(Default)]
struct Block {
    queue: VecDeque<Attempt>,
    bytes: usize,
    /// None once its outcome is given, though its folder may still have to be put back.
    attempt: Option<Attempt>,
    stage: Stage,
    /// The run of the last try, and why that failed.
    run: RunId,
    lack: Option<Lack>,
    /// The folder is not as it was saved.
    is_dirty: bool,
}

#[derive(Default)]
pub(super) struct Retries(BTreeMap<TaskId, Block>);

impl Retries {
    pub(super) fn submit(&mut self, desk: &mut Desk<'_>, members: &mut Members, task: TaskId, attempt: Attempt) {
        let block = self.0.entry(task).or_default();
        if block.queue.len() >= QUEUE.0 || block.bytes >= QUEUE.1 {
            return desk.office.memos.push_back(Memo::Retried(task, attempt.job.call, Err(Lack::Swamped)));
        }
        block.bytes += attempt.job.input.len();
        block.queue.push_back(attempt);
        self.review(desk, members, task);
    }

    pub(super) fn is_trying(&self, task: TaskId, call: CallId) -> bool {
        self.0.get(&task).and_then(|block| block.attempt.as_ref()).is_some_and(|attempt| attempt.job.call == call)
    }

    pub(super) fn served(
        &mut self,
        desk: &mut Desk<'_>,
        members: &mut Members,
        (task, run): (TaskId, RunId),
        answer: Result<Bytes, Lack>,
    ) {
        let Some(block) = self.0.get_mut(&task) else { return };
        block.run = run;
        match (answer, block.attempt.as_ref().and_then(|attempt| Some((&attempt.job, attempt.test?)))) {
            (Ok(answer), Some((job, test))) => {
                block.stage = Stage::Testing(answer.clone());
                let (request, timeout) = (job.input.clone(), job.timeout);
                desk.run(Purpose::Retry(task), Errand::Test { test, member: task, request, answer, timeout });
            }
            (answer, _) => block.fail(desk, task, answer.err().unwrap_or(Lack::Rejected)),
        }
        self.review(desk, members, task);
    }

    /// The errand of the present stage is over.
    pub(super) fn ran(
        &mut self,
        desk: &mut Desk<'_>,
        members: &mut Members,
        task: TaskId,
        outcome: Result<Exit, String>,
    ) {
        let Some(block) = self.0.get_mut(&task) else { return };
        match (std::mem::take(&mut block.stage), outcome) {
            (Stage::Testing(answer), outcome) => match passes(desk, task, outcome) {
                Some(true) => {
                    block.stage = Stage::Committing(Ok(answer));
                    checkpoint(desk, task, Checkpoint::Commit);
                }
                Some(false) => block.fail(desk, task, Lack::Rejected),
                None => block.fail(desk, task, Lack::Untested),
            },
            (stage, Err(why)) => {
                desk.warn(format!("the state folder of {task} {why}"));
                block.give(desk, task, Err(Lack::NoCheckpoint));
                block.stage = if matches!(stage, Stage::Committing(Ok(_))) { Stage::Settling } else { Stage::Idle };
                if stage == Stage::Restoring {
                    desk.once(Timer::Settle(task), SETTLE);
                }
            }
            (Stage::Committing(outcome), Ok(_)) => {
                block.is_dirty = false;
                desk.praise(task, outcome.is_ok().into());
                block.give(desk, task, outcome);
            }
            (Stage::Saving, Ok(_)) => block.try_again(desk, members, task),
            (_, Ok(_)) => {
                block.is_dirty = false;
                block.after_restoring(desk, members, task);
            }
        }
        self.review(desk, members, task);
    }

    /// A folder that could not be put back is tried again. A task that has stayed busy with a try that was given up
    /// fails the call, and those behind it.
    pub(super) fn expire(&mut self, desk: &mut Desk<'_>, members: &mut Members, task: TaskId) {
        let Some(block) = self.0.get_mut(&task) else { return };
        if block.stage == Stage::Idle && block.is_dirty {
            block.stage = Stage::Settling;
            return self.review(desk, members, task);
        } else if block.stage != Stage::Settling {
            return;
        }
        block.give(desk, task, Err(Lack::Late));
        let waiting = block.queue.drain(..).map(|attempt| Memo::Retried(task, attempt.job.call, Err(Lack::Late)));
        desk.office.memos.extend(waiting);
        block.bytes = 0;
    }

    /// Takes the next step that waits for no errand.
    pub(super) fn review(&mut self, desk: &mut Desk<'_>, members: &mut Members, task: TaskId) {
        let Some(block) = self.0.get_mut(&task) else { return };
        let run = desk.host.run(task);
        let is_ending = run.is_some_and(|run| run.has_processes && run.live_since.is_none());
        match block.stage {
            Stage::Settling if is_ending || members.is_overdue(task) => {
                let has_callers = block.attempt.is_some() || !block.queue.is_empty();
                if has_callers && !desk.office.tom.is_pending(Timer::Settle(task)) {
                    desk.once(Timer::Settle(task), SETTLE);
                }
            }
            Stage::Settling => {
                block.stage = Stage::Restoring;
                desk.cancel(Timer::Settle(task));
                checkpoint(desk, task, Checkpoint::Restore);
            }
            Stage::Idle if block.attempt.is_none() => {
                block.attempt = block.queue.pop_front();
                if let Some(attempt) = &block.attempt {
                    block.bytes -= attempt.job.input.len();
                    // A folder that could not be put back is tried again, and never saved over its good copy.
                    (block.stage, block.lack) = (if block.is_dirty { Stage::Restoring } else { Stage::Saving }, None);
                    checkpoint(desk, task, if block.is_dirty { Checkpoint::Restore } else { Checkpoint::Save });
                }
            }
            _ => {}
        }
        // A new run must not start from what a failed try has left. One for which a try is waiting has not begun it.
        let has_begun = block.stage != Stage::Trying || members.has_turn(task);
        let is_held = block.is_dirty && has_begun;
        desk.host.hold(task, is_held && has_state(desk, task), desk.now);
    }
}

impl Block {
    fn try_again(&mut self, desk: &mut Desk<'_>, members: &mut Members, task: TaskId) {
        if let Some(attempt) = &self.attempt {
            (self.stage, self.is_dirty) = (Stage::Trying, true);
            members.submit(desk, task, attempt.job.clone());
        }
    }

    fn fail(&mut self, desk: &mut Desk<'_>, task: TaskId, lack: Lack) {
        (self.stage, self.lack) = (Stage::Settling, Some(lack));
        // With no retry left, the caller need not wait for a task that hangs.
        if lack == Lack::Late && self.attempt.as_ref().is_some_and(|attempt| attempt.retries == 0) {
            self.give(desk, task, Err(lack));
        }
    }

    fn after_restoring(&mut self, desk: &mut Desk<'_>, members: &mut Members, task: TaskId) {
        let may_help = matches!(self.lack, Some(Lack::Late | Lack::Ended | Lack::Oversized | Lack::Rejected));
        match (self.attempt.as_mut(), self.lack) {
            (Some(_), None) => self.try_again(desk, members, task),
            (Some(attempt), _) if may_help && attempt.retries > 0 => {
                attempt.retries -= 1;
                self.try_again(desk, members, task);
            }
            (attempt, lack) => {
                if let Some(attempt) = attempt.filter(|_| lack == Some(Lack::Rejected)) {
                    desk.blame_answer(
                        (task, self.run),
                        attempt.job.call,
                        code::REJECTED,
                        "no try passed the acceptance test".to_owned(),
                    );
                }
                // The copy must go too, or the node's next start would go back to it.
                self.stage = Stage::Committing(Err(lack.unwrap_or(Lack::NoCheckpoint)));
                checkpoint(desk, task, Checkpoint::Commit);
            }
        }
    }

    fn give(&mut self, desk: &mut Desk<'_>, task: TaskId, outcome: Result<Bytes, Lack>) {
        desk.office.memos.extend(self.attempt.take().map(|attempt| Memo::Retried(task, attempt.job.call, outcome)));
    }
}

fn has_state(desk: &Desk<'_>, task: TaskId) -> bool {
    desk.office.layout.tasks.get(&task).is_some_and(|placement| placement.has_state)
}

fn checkpoint(desk: &mut Desk<'_>, task: TaskId, step: Checkpoint) {
    desk.run(Purpose::Retry(task), Errand::Checkpoint(task, step));
}

#[cfg(test)]
impl Retries {
    pub(super) fn is_idle(&self) -> bool {
        self.0.values().all(|it| it.stage == Stage::Idle && it.attempt.is_none() && it.bytes == 0 && !it.is_dirty)
    }
}

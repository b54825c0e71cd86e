//! Faults that are injected into a task's present run. Its keeper sends the signals, so none can reach a stranger.

use rcode_ariel::TaskId;

use super::{Command, Host, Output, Process, Task};
use crate::tom::Time;

impl Host {
    fn victim(&mut self, id: TaskId) -> Option<(&mut Task, u32)> {
        let task =
            self.tasks.get_mut(&id).filter(|it| matches!(it.process, Process::Live { .. }) && !it.now.is_crashed)?;
        task.now.pid.map(|pid| (task, pid))
    }

    /// Kills the run, which then fails like any other. Returns its pid, if it runs.
    pub(crate) fn crash(&mut self, id: TaskId) -> Option<u32> {
        let (task, pid) = self.victim(id)?;
        task.now.is_crashed = true;
        self.outputs.push(Output::Keeper(id, Command::Kill));
        Some(pid)
    }

    /// Freezes the run, or thaws it if that was done. Returns its pid, if it runs.
    pub(crate) fn freeze(&mut self, id: TaskId, is_hung: bool, now: Time) -> Option<u32> {
        let (task, pid) = self.victim(id)?;
        if std::mem::replace(&mut task.now.is_hung, is_hung) || is_hung {
            self.outputs.push(Output::Keeper(id, if is_hung { Command::Freeze } else { Command::Thaw }));
            self.advance(id, now);
        }
        Some(pid)
    }
}

//! Which task a process belongs to. A keeper adopts its task's orphans, so every process of a task descends from it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

use rcode_ariel::TaskId;

use super::processes;
use crate::locks::lock;

/// The task of each keeper, by its pid.
#[derive(Clone, Default)]
pub(crate) struct Family(Arc<Mutex<HashMap<i32, TaskId>>>);

impl Family {
    pub(crate) fn task_of(&self, pid: i32) -> Option<TaskId> {
        processes::lineage(pid).find_map(|pid| self.keepers().get(&pid).copied())
    }

    pub(super) fn add(&self, keeper: i32, task: TaskId) {
        self.keepers().insert(keeper, task);
    }

    pub(super) fn remove(&self, task: TaskId) {
        self.keepers().retain(|_, own| *own != task);
    }

    fn keepers(&self) -> MutexGuard<'_, HashMap<i32, TaskId>> {
        lock(&self.0)
    }
}

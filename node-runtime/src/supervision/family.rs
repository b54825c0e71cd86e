//! Which task a process belongs to. A keeper adopts its task's orphans, so every process of a task descends from it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use rcode_ariel::TaskId;

use super::processes::{lineage, off_thread};
use crate::locks::lock;

/// The task of each keeper, by its pid.
#[derive(Clone, Default)]
pub(crate) struct Family(Arc<Mutex<HashMap<i32, TaskId>>>);

/// A keeper counts as its task's for as long as this lives.
pub(super) struct Membership {
    family: Family,
    keeper: i32,
}

impl Family {
    pub(crate) async fn task_of(&self, pid: i32) -> Option<TaskId> {
        let keepers = Arc::clone(&self.0);
        off_thread(move || lineage(pid).find_map(|pid| lock(&keepers).get(&pid).copied())).await?
    }

    pub(super) fn add(&self, keeper: i32, task: TaskId) -> Membership {
        lock(&self.0).insert(keeper, task);
        Membership { family: self.clone(), keeper }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        lock(&self.family.0).remove(&self.keeper);
    }
}

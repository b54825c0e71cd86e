//! What the kernel says of a site's processes.

use std::fs;

use crate::harness::{Site, Stat};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// The first process of a run of this task, or a descendant.
    Task(u32),
    /// A keeper, or the process that keepers are forked from.
    Keeper,
    Other,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Process {
    pub(crate) pid: u32,
    pub(crate) parent: u32,
    /// Each run of a task has its own, with the number of its first process.
    pub(crate) session: u32,
    pub(crate) is_frozen: bool,
    pub(crate) kind: Kind,
}

impl Process {
    fn read(pid: u32) -> Option<Self> {
        let stat = Stat::of(pid)?;
        let environment = fs::read_to_string(format!("/proc/{pid}/environ")).ok()?;
        let task = environment.split('\0').find_map(|it| it.strip_prefix("RCODE_TASK_ID=")?.parse().ok());
        let kind = task.map_or(if stat.name == "rcode-keeper" { Kind::Keeper } else { Kind::Other }, Kind::Task);
        Some(Self { pid, parent: stat.parent, session: stat.session, is_frozen: stat.is_frozen(), kind })
    }
}

pub(crate) fn of(site: &Site) -> Vec<Process> {
    site.processes().into_iter().filter_map(Process::read).collect()
}

/// The process that a node's keepers are forked from, and then those.
pub(crate) fn keepers(all: &[Process], node: u32) -> Vec<u32> {
    let under = |parent| all.iter().filter(move |it| it.kind == Kind::Keeper && it.parent == parent).map(|it| it.pid);
    under(node).chain(under(node).flat_map(under)).collect()
}

//! Reading processes in `/proc`, and signalling them. No pid is ever saved, so none can come to mean a stranger.
//!
//! A read may wait for the process that it is about, so the node makes each one [`off_thread`].

use std::{collections::HashMap, fs, path::Path};

use rustix::process::{self, Pid, PidfdFlags, Signal};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

/// Threads of the node that may read `/proc` at once.
const READERS: usize = 4;

/// Names one process for good, also after its pid has passed to another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) pid: i32,
    /// In clock ticks since boot.
    started: u64,
}

impl Identity {
    pub(super) fn of(pid: i32) -> Self {
        Process::read(pid).map_or(Self { pid, started: 0 }, |process| process.id)
    }

    /// The process as it is now, if it is still there.
    pub(super) fn read(self) -> Option<Process> {
        Process::read(self.pid).filter(|now| now.id == self)
    }

    /// Signals it, unless its pid has passed to another.
    pub(super) fn signal(self, signal: Signal) {
        let Some(pid) = Pid::from_raw(self.pid.max(0)) else { return };
        let handle = process::pidfd_open(pid, PidfdFlags::empty());
        if self.read().is_some() {
            // Kernels before 5.3 have no handles.
            let _ = handle.map_or_else(
                |_| process::kill_process(pid, signal),
                |handle| process::pidfd_send_signal(handle, signal),
            );
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// Running, or waiting for a processor.
    Runnable,
    Waiting,
    /// By a signal or a debugger.
    Stopped,
    Zombie,
}

/// A parent, group or session that is outside this pid namespace is 0.
#[derive(Debug, Clone, Copy)]
pub(super) struct Process {
    pub(super) id: Identity,
    pub(super) parent: i32,
    pub(super) group: i32,
    pub(super) session: i32,
    pub(super) state: State,
}

impl Process {
    pub(super) fn read(pid: i32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The name, in parentheses, may hold any bytes.
        let rest = &stat[stat.iter().rposition(|byte| *byte == b')')? + 1..];
        let fields: Vec<&str> = str::from_utf8(rest).ok()?.split_ascii_whitespace().take(20).collect();
        let number = |index: usize| fields.get(index)?.parse::<i32>().ok();
        let id = Identity { pid, started: fields.get(19)?.parse().ok()? };
        let state = match fields[0] {
            "R" => State::Runnable,
            "T" | "t" => State::Stopped,
            // A process whose first thread has exited shows as a zombie while its other threads run.
            "Z" if number(17)? <= 1 => State::Zombie,
            _ => State::Waiting,
        };
        Some(Self { id, parent: number(1)?, group: number(2)?, session: number(3)?, state })
    }

    /// Kills the group of the child `pid` of `parent`, which catches what forks faster than `/proc` is read.
    ///
    /// An unreaped child keeps its group's number from being reused, and a task's session holds only its descendants.
    pub(super) fn kill_group_of_child(pid: i32, parent: &Self) {
        let child = Self::read(pid).filter(|child| child.parent == parent.id.pid && child.session != parent.session);
        // The group 1 would stand for every process.
        if let Some(group) = child.filter(|child| child.group > 1).and_then(|child| Pid::from_raw(child.group)) {
            let _ = process::kill_process_group(group, Signal::KILL);
        }
    }
}

pub(super) fn all() -> Vec<Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| Process::read(entry.file_name().to_str()?.parse().ok()?)).collect()
}

/// `roots`, and all below them. Each process must be some process's child once at most.
pub(super) fn with_descendants(mut roots: Vec<Process>, mut children: impl FnMut(i32) -> Vec<Process>) -> Vec<Process> {
    let mut next = 0;
    while let Some(process) = roots.get(next) {
        roots.extend(children(process.id.pid));
        next += 1;
    }
    roots
}

/// `pid`, its parent, and so on.
pub(super) fn lineage(pid: i32) -> impl Iterator<Item = i32> {
    // A pid that is reused during the walk could close a circle.
    std::iter::successors(Some(pid), |pid| Some(Process::read(*pid)?.parent)).take(1024)
}

/// The children of this process that are `chosen`, and all below them.
pub(super) fn descendants(chosen: impl Fn(&Process) -> bool) -> Vec<Process> {
    // Where the kernel lists children, the work does not grow with the other processes of the machine.
    let mut table = (!Path::new("/proc/thread-self/children").exists()).then(HashMap::<i32, Vec<Process>>::new);
    if let Some(table) = &mut table {
        all().into_iter().for_each(|process| table.entry(process.parent).or_default().push(process));
    }
    let mut children = |pid| match &mut table {
        Some(table) => table.remove(&pid).unwrap_or_default(),
        None => listed_children(pid),
    };
    let roots = children(std::process::id().cast_signed()).into_iter().filter(chosen).collect();
    with_descendants(roots, children)
}

fn listed_children(parent: i32) -> Vec<Process> {
    let threads = fs::read_dir(format!("/proc/{parent}/task")).into_iter().flatten().flatten();
    let lists: String = threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
    let listed = lists.split_ascii_whitespace().filter_map(|pid| Process::read(pid.parse().ok()?));
    listed.filter(|child| child.parent == parent).collect()
}

/// Kills [`descendants`], and the groups of those that are children. Gives those that it found.
pub(super) fn kill_descendants(chosen: impl Fn(&Process) -> bool) -> Vec<Process> {
    let (found, me) = (descendants(chosen), Process::read(std::process::id().cast_signed()));
    for process in &found {
        me.iter().for_each(|me| Process::kill_group_of_child(process.id.pid, me));
        process.id.signal(Signal::KILL);
    }
    found
}

/// Does `work` on another thread. Gives nothing if the node is ending.
pub(super) async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    static PLACES: Semaphore = Semaphore::const_new(READERS);
    let place = PLACES.acquire().await.ok()?;
    tokio::task::spawn_blocking(move || (work(), place).0).await.ok()
}

//! Finding a task's processes in `/proc`. No pid is ever saved, so none can come to mean a stranger.

use std::{
    collections::{HashMap, HashSet},
    fs,
    time::{Duration, Instant},
};

use rustix::process::{self, Pid, PidfdFlags, Signal};

/// The variable that marks every process of a node's tasks, unless one clears its environment.
pub(crate) const MARK: &str = "RCODE_OWNER";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Process {
    pid: Pid,
    parent: i32,
    pub(super) group: Pid,
    session: i32,
    /// In clock ticks since boot. With the pid, it names one process for good.
    started: u64,
    zombie: bool,
}

impl Process {
    fn read(pid: Pid) -> Option<Self> {
        let stat = fs::read(format!("/proc/{}/stat", pid.as_raw_nonzero())).ok()?;
        // The name, in parentheses, may hold any bytes.
        let rest = &stat[stat.iter().rposition(|byte| *byte == b')')? + 1..];
        let fields: Vec<&str> = str::from_utf8(rest).ok()?.split_ascii_whitespace().take(20).collect();
        let number = |index: usize| fields.get(index)?.parse::<i32>().ok();
        let (group, started) = (Pid::from_raw(number(2)?.max(0))?, fields.get(19)?.parse().ok()?);
        // A process whose first thread has exited shows as a zombie while its other threads run.
        let zombie = fields[0] == "Z" && number(17)? <= 1;
        Some(Self { pid, parent: number(1)?, group, session: number(3)?, started, zombie })
    }

    fn is_still_there(&self) -> bool {
        Self::read(self.pid).is_some_and(|now| now.started == self.started)
    }

    /// Signals it, unless its pid has passed to another since it was read.
    pub(super) fn signal(&self, signal: Signal) {
        let handle = process::pidfd_open(self.pid, PidfdFlags::empty());
        if self.is_still_there() {
            // Kernels before 5.3 have no handles.
            let _ = handle.map_or_else(
                |_| process::kill_process(self.pid, signal),
                |handle| process::pidfd_send_signal(handle, signal),
            );
        }
    }

    /// Signals it, and if it is our child its whole group, which catches what forks faster than `/proc` is read.
    ///
    /// An unreaped child keeps its group's number from being reused, and a task's session holds only its descendants.
    pub(super) fn signal_with_group(&self, signal: Signal) {
        let ours =
            |now: &Self| now.parent == process::getpid().as_raw_nonzero().get() && now.group != process::getpgrp();
        if let Some(now) = Self::read(self.pid).filter(ours) {
            let _ = process::kill_process_group(now.group, signal);
        }
        self.signal(signal);
    }

    fn is_marked(&self, mark: &str) -> bool {
        let environment = fs::read(format!("/proc/{}/environ", self.pid.as_raw_nonzero())).unwrap_or_default();
        environment.split(|byte| *byte == 0).any(|variable| variable.starts_with(mark.as_bytes()))
    }
}

fn all() -> Vec<Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| Process::read(Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?)).collect()
}

/// `roots`, and all below them.
fn with_descendants(mut roots: Vec<Process>, all: &[Process]) -> Vec<Process> {
    let mut children: HashMap<i32, Vec<Process>> = HashMap::new();
    all.iter().for_each(|process| children.entry(process.parent).or_default().push(*process));
    let mut next = 0;
    while let Some(pid) = roots.get(next).map(|process| process.pid) {
        roots.extend(children.remove(&pid.as_raw_nonzero().get()).unwrap_or_default());
        next += 1;
    }
    roots
}

/// `pid`, its parent, and so on.
pub(super) fn lineage(pid: i32) -> impl Iterator<Item = i32> {
    // A pid that is reused during the walk could close a circle.
    std::iter::successors(Some(pid), |pid| Some(Process::read(Pid::from_raw((*pid).max(0))?)?.parent)).take(1024)
}

/// All that is below this process.
pub(super) fn descendants() -> Vec<Process> {
    let (all, me) = (all(), process::getpid().as_raw_nonzero().get());
    with_descendants(all.iter().filter(|process| process.parent == me).copied().collect(), &all)
}

/// Kills what is left of tasks whose keepers were killed: processes whose mark starts with `owner`, their sessions and
/// their descendants. Returns how many there were, or a pid that would not die.
pub(super) fn clear_leftovers(owner: &str) -> Result<usize, Pid> {
    const PATIENCE: Duration = Duration::from_secs(5);
    let (mark, began) = (format!("{MARK}={owner}"), Instant::now());
    let own_session = Process::read(process::getpid()).map(|me| me.session);
    let mut killed = HashSet::new();
    loop {
        let mut all = all();
        all.retain(|process| !process.zombie && Some(process.session) != own_session);
        let sessions: HashSet<_> =
            all.iter().filter(|process| process.is_marked(&mark)).map(|process| process.session).collect();
        // A dying process loses its environment before it is gone.
        let is_left = |process: &&Process| {
            sessions.contains(&process.session) || killed.contains(&(process.pid, process.started))
        };
        let left = with_descendants(all.iter().filter(is_left).copied().collect(), &all);
        match left.first() {
            None => return Ok(killed.len()),
            Some(stuck) if began.elapsed() > PATIENCE => return Err(stuck.pid),
            Some(_) => left.iter().for_each(|process| process.signal(Signal::KILL)),
        }
        killed.extend(left.iter().map(|process| (process.pid, process.started)));
        std::thread::sleep(Duration::from_millis(5));
    }
}

//! The process that keepers are forked from. The node has threads and cannot fork safely, and a keeper that was
//! executed afresh would cost several times the memory.
//!
//! It also stands in for them: it adopts and kills what a dead keeper leaves.

use std::{
    ffi::OsStr,
    io::{self, Read},
    time::Duration,
};

use rcode_sdk::wire::Receiver;
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::retry_on_intr,
    process::{self, Signal, WaitOptions},
};

use super::{
    keeper::{self, VANISH},
    processes::{self, Identity, Process},
    system::{self, ChildEvents},
};

/// The nursery's whole command line, which is also how it and the keepers appear in `ps`.
pub(super) const NAME: &str = "rcode-keeper";

/// Once the node is gone, keepers are killed with all that they keep if none has ended for this long.
const LAST_KEEPERS: Duration = Duration::from_millis(100);

/// If a node started this process to keep its tasks, does that and never returns. Otherwise does nothing.
///
/// Call it first thing in `main`, before any thread is started.
pub fn serve_as_keeper() {
    if std::env::args_os().eq([OsStr::new(NAME)]) {
        system::become_nursery();
        let _ = rustix::thread::set_name(c"rcode-keeper");
        std::process::exit(i32::from(serve().is_err()));
    }
}

/// Forks a keeper for each pair of descriptors that comes on standard input: its socket, and its task's output.
fn serve() -> io::Result<()> {
    process::set_child_subreaper(Some(process::getpid()))?;
    let (mut node, children) = (Receiver::new(io::stdin()), ChildEvents::new()?);
    let me = Identity::of(std::process::id().cast_signed());
    let session = me.read().map(|me| me.session);
    // How long to wait for what a dead keeper has left, while there may be any.
    let mut patience = None;
    loop {
        let mut ready = [PollFd::new(&node.socket, PollFlags::IN), PollFd::new(&children, PollFlags::IN)];
        let timeout = patience.and_then(|patience| Timespec::try_from(patience).ok());
        let is_timed_out = retry_on_intr(|| poll(&mut ready, timeout.as_ref()))? == 0;
        let [has_spoken, has_ended] = ready.map(|file| !file.revents().is_empty());
        if has_ended && reap(&children).has_abnormal_end || is_timed_out {
            // Keepers are in this session, and nothing that they start is.
            let found = processes::kill_descendants(|child| session.is_some_and(|own| child.session != own));
            // After an end there is always a second look, since a list of children that changes may lack some.
            let next = patience.filter(|_| is_timed_out).map_or(VANISH.0, |last: Duration| (last * 2).min(VANISH.1));
            patience = (!found.is_empty() || !is_timed_out).then_some(next);
        }
        if !has_spoken {
            continue;
        }
        if node.read(&mut [0]).unwrap_or(0) == 0 {
            outlive_keepers(&children);
            return Ok(());
        }
        if let Some([socket, output]) = node.take_descriptors()
            // If it fails, the socket closes, and the node reports that on the task.
            && system::fork_keeper().unwrap_or(false)
        {
            return keeper::keep(socket.into(), output, children, me);
        }
    }
}

struct Reaped {
    /// A keeper that exits with status 0 or 1 has cleared up after itself.
    has_abnormal_end: bool,
    has_children: bool,
}

fn reap(children: &ChildEvents) -> Reaped {
    children.drain();
    let mut has_abnormal_end = false;
    loop {
        match process::wait(WaitOptions::NOHANG) {
            Ok(Some((_, status))) => has_abnormal_end |= !matches!(status.exit_status(), Some(0 | 1)),
            outcome => return Reaped { has_abnormal_end, has_children: outcome.is_ok() },
        }
    }
}

/// The node is gone. Each keeper sees that and kills its task, unless it is stopped or stuck.
fn outlive_keepers(children: &ChildEvents) {
    if process::getpgrp() == process::getpid() {
        let _ = process::kill_current_process_group(Signal::CONT);
    }
    let mut patience = LAST_KEEPERS;
    while reap(children).has_children {
        if !children.wait(patience) {
            processes::kill_descendants(|_: &Process| true);
            patience = (patience * 2).min(VANISH.1);
        }
    }
}

//! The process that keepers are forked from. The node has threads and cannot fork safely, and a keeper that was
//! executed afresh would cost several times the memory.

use std::{
    ffi::OsStr,
    fs::File,
    io::{self, Read},
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::net,
    },
    time::Duration,
};

use rcode_sdk::wire::Receiver;
use tokio::{
    net::UnixStream,
    process::{Child, Command},
};

use super::{descriptors::pass, keeper, system};

/// The nursery's whole command line, which is also how it and the keepers appear in `ps`.
const NAME: &str = "rcode-keeper";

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
    let mut node = Receiver::new(io::stdin());
    loop {
        if node.read(&mut [0])? == 0 {
            // The node is gone. With SIGCHLD ignored, this returns when the last keeper is.
            let _ = rustix::process::wait(rustix::process::WaitOptions::empty());
            return Ok(());
        }
        if let Some([socket, output]) = node.take_descriptors()
            // If it fails, the socket closes, and the node reports that on the task.
            && system::fork_keeper().unwrap_or(false)
        {
            return keeper::keep(socket.into(), output);
        }
    }
}

/// The node's hold on its nursery.
pub(super) struct Nursery {
    /// Locked for as long as the nursery or any keeper lives, so that the next node can wait for them.
    lock: File,
    process: Option<(Child, UnixStream)>,
}

impl Nursery {
    pub(super) fn new(lock: File) -> Self {
        Self { lock, process: None }
    }

    /// Has a keeper forked whose task writes to `output`. Returns the node's end of its socket.
    pub(super) async fn new_keeper(&mut self, output: BorrowedFd<'_>) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        let theirs = theirs.into_std()?;
        theirs.set_nonblocking(false)?;
        let descriptors = [theirs.as_fd(), output];
        if let Some((_, socket)) = &self.process
            && pass(socket, &[0], &descriptors).await.is_ok()
        {
            return Ok(ours);
        }
        let (_, socket) = self.process.insert(self.spawn()?);
        pass(socket, &[0], &descriptors).await.map(|()| ours)
    }

    fn spawn(&self) -> io::Result<(Child, UnixStream)> {
        let (ours, theirs) = net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        // This path is the running binary, even if an upgrade has replaced the file.
        let mut command = Command::new("/proc/self/exe");
        command.arg0(NAME).process_group(0).stdin(OwnedFd::from(theirs)).stdout(self.lock.try_clone()?);
        Ok((command.spawn()?, UnixStream::from_std(ours)?))
    }

    /// Waits a moment for the nursery and its keepers to end, once their sockets are closed.
    pub(super) async fn close(&mut self) {
        if let Some(mut child) = self.process.take().map(|(child, _)| child) {
            let _ = tokio::time::timeout(Duration::from_secs(1), child.wait()).await;
        }
    }
}

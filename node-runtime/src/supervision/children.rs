//! The node's own child processes. Each is started and waited for by a thread of its own, so no start holds up the
//! main thread, and every child of that thread is an orphan that the kernel has given it.

use std::{
    io,
    os::unix::process::CommandExt,
    process::{Command, ExitStatus, Stdio},
};

use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

use super::{Program, processes::Identity, system};

/// Gives the exit status, once there is one.
pub(super) type Ending = oneshot::Receiver<io::Result<ExitStatus>>;

pub(super) async fn spawn(thread: &str, mut command: Command) -> io::Result<(Identity, Ending)> {
    let ((started, start), (ended, ending)) = (oneshot::channel(), oneshot::channel());
    std::thread::Builder::new().name(thread.to_owned()).spawn(move || {
        let spawned = command.spawn();
        // It holds the child's ends of sockets and pipes.
        drop(command);
        match spawned {
            Ok(mut child) => {
                let _ = started.send(Ok(Identity::of(child.id().cast_signed())));
                let _ = ended.send(child.wait());
            }
            Err(error) => drop(started.send(Err(error))),
        }
    })?;
    Ok((start.await.map_err(io::Error::other)??, ending))
}

/// Runs a program that may end this node or start another, so it is neither tied to this one nor cleared up after.
pub(crate) async fn run_detached(program: &Program, open_files: Option<u64>) -> Result<ExitStatus, String> {
    let mut command = program.command();
    command.process_group(0).stdin(Stdio::null()).stdout(io::stderr());
    system::start_clean(&mut command, open_files);
    match spawn("command", command).await {
        Ok((_, ending)) => {
            let status = ending.await.map_err(io::Error::other).flatten();
            status.map_err(|error| format!("its end is not known: {}", rcode_files::describe(&error)))
        }
        Err(error) => {
            let program = program.clone();
            let explained = tokio::task::spawn_blocking(move || program.unstartable(&error).text).await;
            Err(explained.unwrap_or_else(|error| error.to_string()))
        }
    }
}

/// Reaps the orphans that this process adopts as the first of a container, and the children that it had before an
/// `exec`. It must run on the main thread, which must start no process itself. It returns only if it fails.
#[doc(hidden)]
pub async fn reap_orphans() -> io::Result<()> {
    let mut endings = signal(SignalKind::child())?;
    loop {
        while system::reap_child_of_thread() {}
        endings.recv().await.ok_or(io::ErrorKind::BrokenPipe)?;
    }
}

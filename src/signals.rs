//! The signals that ask a long-running command to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio_stream::{Stream, StreamExt, wrappers::SignalStream};

/// One item for each SIGTERM or SIGINT.
pub(crate) fn stops() -> io::Result<impl Stream<Item = ()> + Unpin> {
    Ok(SignalStream::new(signal(SignalKind::terminate())?).merge(SignalStream::new(signal(SignalKind::interrupt())?)))
}

/// One item for each SIGHUP. From this call on, the signal no longer ends the process.
pub(crate) fn hangups() -> io::Result<impl Stream<Item = ()> + Unpin> {
    Ok(SignalStream::new(signal(SignalKind::hangup())?))
}

/// Runs `work` on this thread, and does not wait for what it leaves blocked, such as a name lookup.
pub(crate) fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

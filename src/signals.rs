//! The signals that ask a long-running command to stop, or to reload.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio_stream::{Stream, StreamExt, wrappers::SignalStream};

/// One item for each SIGTERM or SIGINT.
pub(crate) fn stops() -> io::Result<impl Stream<Item = ()> + Unpin> {
    Ok(SignalStream::new(signal(SignalKind::terminate())?).merge(SignalStream::new(signal(SignalKind::interrupt())?)))
}

/// One item for each SIGHUP. From this call on, the signal no longer ends the process.
pub(crate) fn hangups() -> io::Result<SignalStream> {
    Ok(SignalStream::new(signal(SignalKind::hangup())?))
}

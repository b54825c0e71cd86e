//! The log of a broker or a node, on standard error. A reader that is slow or gone never holds up the work.

use std::{
    io::{self, Write},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc::{self, SyncSender},
    },
    time::Duration,
};

use tracing::Level;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// Lines that may wait to be written. More are dropped, and counted.
const QUEUED: usize = 8192;
const LONGEST_LINE: usize = 8 << 10;

enum Entry {
    Line(String),
    Flush(mpsc::Sender<()>),
}

#[derive(Clone)]
struct Queue {
    entries: SyncSender<Entry>,
    dropped: Arc<AtomicU64>,
}

impl Write for Queue {
    /// The subscriber writes each event in one call.
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(&event[..event.len().min(LONGEST_LINE)]);
        if self.entries.try_send(Entry::Line(format!("{}\n", rcode_files::text::printable(text.trim_end())))).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// When it is dropped, the last lines get a moment to be written.
pub(crate) struct Log(Queue);

impl Log {
    /// Logs rcode's own events from the level `info`, or what `RUST_LOG` asks for.
    pub(crate) fn start() -> io::Result<Self> {
        let (entries, waiting) = mpsc::sync_channel(QUEUED);
        let queue = Queue { entries, dropped: Arc::default() };
        let dropped = Arc::clone(&queue.dropped);
        std::thread::Builder::new().name("log".into()).spawn(move || {
            for entry in waiting {
                let line = match entry {
                    Entry::Line(line) => line,
                    Entry::Flush(done) => (done.send(()), String::new()).1,
                };
                let _ = match dropped.swap(0, Ordering::Relaxed) {
                    0 => io::stderr().write_all(line.as_bytes()),
                    count => writeln!(
                        io::stderr(),
                        "{line}({count} log lines were dropped: standard error is not read quickly enough)"
                    ),
                };
            }
        })?;
        let asked =
            std::env::var("RUST_LOG").ok().filter(|filter| !filter.is_empty()).and_then(|filter| filter.parse().ok());
        let writer = queue.clone();
        tracing_subscriber::registry()
            .with(asked.unwrap_or_else(|| Targets::new().with_target("rcode", Level::INFO)))
            .with(tracing_subscriber::fmt::layer().with_target(false).with_writer(move || writer.clone()))
            .init();
        Ok(Self(queue))
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, flushed) = mpsc::channel();
        if self.0.entries.try_send(Entry::Flush(done)).is_ok() {
            let _ = flushed.recv_timeout(Duration::from_secs(1));
        }
    }
}

//! The log of a broker or a node, on standard error. A reader that is slow or gone never holds up the work.

use std::{
    io::{self, Write},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc::{self, SyncSender},
    },
    time::{Duration, SystemTime},
};

use rcode_files::{stdio, text::printable};
use serde_json::{Value, json};
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// Lines that may wait to be written. More are dropped, and counted.
const QUEUED: usize = 8192;
const LONGEST_LINE: usize = 8 << 10;

#[derive(clap::Args)]
pub(crate) struct LogArgs {
    /// How to write the log on standard error. RUST_LOG filters it, as in `warn` or `rcode_broker=debug`
    #[arg(long, env = "RCODE_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    /// One object to a line
    Json,
}

impl Format {
    /// An event as the subscriber wrote it, cut short and made safe to show.
    fn line(self, event: &[u8]) -> String {
        let tidy = |text: &str| printable(&text[..text.floor_char_boundary(LONGEST_LINE)]).into_owned();
        if self == Self::Text {
            return tidy(String::from_utf8_lossy(event).trim_end()) + "\n";
        }
        let mut object: serde_json::Map<_, _> = serde_json::from_slice(event).unwrap_or_default();
        object.values_mut().for_each(|value| *value = value.as_str().map_or(value.clone(), |text| tidy(text).into()));
        format!("{}\n", Value::Object(object))
    }

    fn dropped(self, count: u64) -> String {
        let text =
            format!("{count} log lines were dropped: standard error is not read quickly enough, or cannot be written");
        if self == Self::Text { format!("({text})\n") } else { json_line("WARN", "rcode", &text, None) }
    }
}

/// For what does not pass through the subscriber.
fn json_line(level: &str, target: &str, message: &str, task: Option<u32>) -> String {
    let timestamp = humantime::format_rfc3339_micros(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string();
    let mut line = json!({"timestamp": timestamp, "level": level, "message": message, "target": target});
    task.into_iter().for_each(|task| line["task"] = task.into());
    format!("{line}\n")
}

/// A word that is no level counts as a module's name, so a slip such as `warning` would silence the log.
fn parse_filter(text: &str) -> Result<Targets, String> {
    let filter: Targets = text.parse().map_err(|error| format!("{error}"))?;
    let is_ours = |(target, _): (&str, _)| target.starts_with("rcode") || "rcode".starts_with(target);
    let has_effect = filter.default_level().is_some() || filter.iter().any(is_ours);
    has_effect.then_some(filter).ok_or_else(|| "it names no level, and no module of rcode".to_owned())
}

enum Entry {
    Line(String),
    Flush(mpsc::Sender<()>),
}

#[derive(Clone)]
struct Queue {
    format: Format,
    entries: SyncSender<Entry>,
    dropped: Arc<AtomicU64>,
}

impl Write for Queue {
    /// The subscriber writes each event in one call.
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        if self.entries.try_send(Entry::Line(self.format.line(event))).is_err() {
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

impl LogArgs {
    /// Logs rcode's own events from the level `info`, or what `RUST_LOG` asks for.
    pub(crate) fn start(&self) -> io::Result<Log> {
        let format = self.log_format;
        let (entries, waiting) = mpsc::sync_channel(QUEUED);
        let queue = Queue { format, entries, dropped: Arc::default() };
        let dropped = Arc::clone(&queue.dropped);
        std::thread::Builder::new().name("log".into()).spawn(move || {
            for entry in waiting {
                let line = match entry {
                    Entry::Line(line) => line,
                    Entry::Flush(done) => (done.send(()), String::new()).1,
                };
                let (count, own) = (dropped.swap(0, Ordering::Relaxed), u64::from(!line.is_empty()));
                let lines = if count == 0 { line } else { line + &format.dropped(count) };
                if stdio::errors().write_all(lines.as_bytes()).is_err() {
                    dropped.fetch_add(count + own, Ordering::Relaxed);
                }
            }
        })?;
        let asked =
            std::env::var("RUST_LOG").ok().filter(|filter| !filter.is_empty()).map(|filter| parse_filter(&filter));
        let writer = queue.clone();
        let layer = tracing_subscriber::fmt::layer().with_writer(move || writer.clone());
        let layer = match format {
            Format::Text => layer.with_target(false).boxed(),
            Format::Json => {
                rcode_node::format_output(|task, line| json_line("INFO", "task", line, Some(task)));
                layer.json().flatten_event(true).boxed()
            }
        };
        let filter = asked.as_ref().and_then(|asked| asked.as_ref().ok()).cloned();
        let filter = filter.unwrap_or_else(|| Targets::new().with_target("rcode", Level::INFO));
        tracing_subscriber::registry().with(filter).with(layer).init();
        if let Some(Err(why)) = asked {
            tracing::warn!("RUST_LOG is ignored ({why}); write it as in `warn` or `rcode_node=debug,info`");
        }
        Ok(Log(queue))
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

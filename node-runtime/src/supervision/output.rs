//! Relays what tasks write to the node's standard error, each line marked with its task.
//!
//! It has a thread of its own, and holds one read of each task. If standard error is slow, the tasks that write wait, as they would
//! at a terminal; recovery does not.

use std::{
    io::{self, PipeReader, PipeWriter, Write},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use rcode_ariel::TaskId;
use rcode_files::stdio;
use tokio::{
    net::unix::pipe,
    sync::{Notify, mpsc, oneshot},
    task::JoinSet,
};

/// A longer line is shown in parts.
const LONGEST_LINE: usize = 16 << 10;
/// How long a line without an end waits for the rest.
const UNFINISHED: Duration = Duration::from_millis(500);

static FORMAT: OnceLock<fn(u32, &str) -> String> = OnceLock::new();

/// Has each line that a task writes shown as `format` makes it, from the task's number and the line, and with its own
/// line break. Like standard error, this is one for the whole process, and only the first call counts.
pub fn format_output(format: fn(u32, &str) -> String) {
    let _ = FORMAT.set(format);
}

pub(super) struct Source {
    pub(super) task: TaskId,
    /// Its standard error; and what is read of its standard output, and is no answer. An empty part ends a run.
    pub(super) pipe: PipeReader,
    pub(super) printed: mpsc::Receiver<Vec<u8>>,
    pub(super) last_line: Arc<LastLine>,
}

/// Says when a run has ended, so that the last line of its standard error is complete.
#[derive(Default)]
pub(super) struct LastLine {
    /// A read is under way, or has left a line without an end.
    may_be_open: AtomicBool,
    ended: Notify,
}

impl LastLine {
    /// Mostly there is no such line, and the thread that relays `pipe` need not be woken in the middle of a restart.
    pub(super) fn end(&self, pipe: &PipeWriter) {
        // In this order: what has left the pipe was taken with the flag set.
        if rustix::io::ioctl_fionread(pipe) != Ok(0) || self.may_be_open.load(Ordering::SeqCst) {
            self.ended.notify_one();
        }
    }
}

/// Starts relaying each source that is sent, one for each task. The receiver completes once the sender is dropped, and
/// every pipe is closed and empty.
pub(super) fn relay() -> io::Result<(mpsc::UnboundedSender<Source>, oneshot::Receiver<()>)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ((sender, mut sources), (done, finished)) = (mpsc::unbounded_channel(), oneshot::channel());
    std::thread::Builder::new().name("output".into()).spawn(move || {
        runtime.block_on(async {
            let mut following = JoinSet::new();
            while let Some(source) = sources.recv().await {
                while following.try_join_next().is_some() {}
                following.spawn(follow(source));
            }
            following.join_all().await
        });
        let _ = done.send(());
    })?;
    Ok((sender, finished))
}

async fn follow(Source { task, pipe, printed, last_line }: Source) {
    let _ = tokio::join!(biased; follow_output(printed, Lines::new(task)), follow_errors(pipe, Lines::new(task), &last_line));
}

async fn follow_output(mut printed: mpsc::Receiver<Vec<u8>>, mut lines: Lines) {
    loop {
        let bytes = tokio::select! {
            biased;
            bytes = printed.recv() => bytes,
            () = tokio::time::sleep(UNFINISHED), if !lines.unfinished.is_empty() => Some(Vec::new()),
        };
        lines.show(bytes.as_deref().unwrap_or_default(), bytes.as_ref().is_none_or(Vec::is_empty));
        if bytes.is_none() {
            return;
        }
    }
}

async fn follow_errors(pipe: PipeReader, mut lines: Lines, last_line: &LastLine) -> io::Result<()> {
    let pipe = pipe::Receiver::from_owned_fd(pipe.into())?;
    loop {
        let complete = tokio::select! {
            biased;
            ready = pipe.readable() => ready.map(|()| false)?,
            () = last_line.ended.notified() => true,
            () = tokio::time::sleep(UNFINISHED), if !lines.unfinished.is_empty() => true,
        };
        last_line.may_be_open.store(true, Ordering::SeqCst);
        let outcome = read(&pipe, &mut lines, complete);
        last_line.may_be_open.store(!lines.unfinished.is_empty(), Ordering::SeqCst);
        match outcome {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            // One task that floods must leave the others their turn.
            _ => tokio::task::yield_now().await,
        }
    }
}

/// Not async, so that an idle task holds no buffer.
fn read(pipe: &pipe::Receiver, lines: &mut Lines, complete: bool) -> io::Result<usize> {
    let mut buffer = [0; 32 << 10];
    let outcome = pipe.try_read(&mut buffer);
    lines.show(&buffer[..*outcome.as_ref().unwrap_or(&0)], complete || matches!(outcome, Ok(0)));
    outcome
}

struct Lines {
    task: TaskId,
    unfinished: Vec<u8>,
    /// Since standard error could last be written.
    dropped: usize,
}

impl Lines {
    fn new(task: TaskId) -> Self {
        Self { task, unfinished: Vec::new(), dropped: 0 }
    }

    /// If standard error fails, as on a full disk, the lines are counted and the task goes on.
    fn show(&mut self, bytes: &[u8], complete: bool) {
        let shown = self.push(bytes, complete);
        if stdio::errors().write_all(shown.as_bytes()).is_err() {
            self.dropped += shown.lines().count();
        } else if self.dropped > 0 && !shown.is_empty() {
            let (task, count) = (self.task, std::mem::take(&mut self.dropped));
            tracing::warn!("up to {count} lines of {task} were dropped: standard error could not be written");
        }
    }

    /// The lines that `bytes` complete, marked and made safe to show. If it is `complete`, the last needs no end.
    fn push(&mut self, bytes: &[u8], complete: bool) -> String {
        self.unfinished.extend_from_slice(bytes);
        let (mut shown, mut rest) = (String::new(), self.unfinished.as_slice());
        loop {
            let (len, skip) = match rest.iter().take(LONGEST_LINE + 1).position(|byte| *byte == b'\n') {
                Some(end) => (end, 1),
                // Not inside a character, if it is UTF-8.
                None if rest.len() > LONGEST_LINE => {
                    ((LONGEST_LINE - 3..=LONGEST_LINE).rfind(|at| rest[*at] & 0xC0 != 0x80).unwrap_or(LONGEST_LINE), 0)
                }
                None if complete && !rest.is_empty() => (rest.len(), 0),
                None => break,
            };
            let line = String::from_utf8_lossy(&rest[..len]);
            let (task, line) = (self.task.0, rcode_files::text::printable(line.trim_end_matches('\r')));
            shown += &FORMAT.get().map_or_else(|| format!("[task {task}] {line}\n"), |format| format(task, &line));
            rest = &rest[len + skip..];
        }
        self.unfinished = rest.to_vec();
        shown
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines() -> Lines {
        Lines::new(TaskId(1))
    }

    #[test]
    fn lines_are_joined_marked_and_defused() {
        let mut lines = lines();
        assert_eq!(lines.push(b"one\r\ntw", false), "[task 1] one\n");
        assert_eq!(lines.push(b"o\rforged\x1b[2J\xff\nlast", false), "[task 1] two\\rforged\\u{1b}[2J\u{fffd}\n");
        assert_eq!(lines.push(b"", true), "[task 1] last\n");
    }

    #[test]
    fn an_endless_line_is_shown_in_parts_and_nothing_is_lost() {
        let (mut lines, text) = (lines(), "€".repeat(50_000));
        let mut shown = String::new();
        for part in text.as_bytes().chunks(1000) {
            shown += &lines.push(part, false);
            assert!(lines.unfinished.len() <= LONGEST_LINE);
        }
        assert_eq!((shown + &lines.push(b"", true)).replace("[task 1] ", "").replace('\n', ""), text);
    }
}

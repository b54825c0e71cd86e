//! The backbone's thread. It has one of its own so that, if it hangs, the rest of the node can say so and replace it.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering},
        mpsc::{self, RecvTimeoutError},
    },
    thread::JoinHandle,
    time::Duration,
};

use crate::{
    backbone::{Backbone, Input, Output, Seed},
    clock::Clock,
    tom::Time,
};

/// Messages from peers that may wait for the backbone. More are dropped; the node's own inputs never are.
const BACKLOG: usize = 8192;
/// Batches of inputs taken before time-outs get their turn.
const BATCH: usize = 256;
/// One step of the backbone that takes longer than this is a hang.
const LONGEST_STEP: Duration = Duration::from_secs(30);
const IDLE: u64 = u64::MAX;

/// Dropping it cuts the thread off: nothing that it does afterwards is heard.
pub(crate) struct Spine {
    /// None makes it hang.
    inputs: mpsc::Sender<Option<Vec<Input>>>,
    /// What waits for [`Self::flush`].
    batch: Vec<Input>,
    waiting: Arc<AtomicUsize>,
    /// When the step that it is in began, or [`IDLE`].
    step_began: Arc<AtomicU64>,
    /// The thread's `stat` in `/proc`.
    stat: Arc<OnceLock<File>>,
    pub(crate) outputs: tokio::sync::mpsc::Receiver<Vec<Output>>,
    pub(crate) thread: JoinHandle<()>,
}

impl Spine {
    pub(crate) fn start(seed: Seed, clock: Clock) -> io::Result<Self> {
        let ((inputs, queue), (results, outputs)) =
            (mpsc::channel::<Option<Vec<Input>>>(), tokio::sync::mpsc::channel(256));
        let waiting = Arc::new(AtomicUsize::new(0));
        let taken = Arc::clone(&waiting);
        let step_began = Arc::new(AtomicU64::new(clock.now().0));
        let began = Arc::clone(&step_began);
        let begin_step = move || {
            let now = clock.now();
            began.store(now.0, Ordering::Relaxed);
            now
        };
        let idle = Arc::clone(&step_began);
        let stat = Arc::new(OnceLock::new());
        let own_stat = Arc::clone(&stat);
        let thread = std::thread::Builder::new().name("backbone".into()).spawn(move || {
            let _ = File::open("/proc/thread-self/stat").map(|file| own_stat.set(file));
            let mut backbone = Backbone::new(seed, clock.now());
            loop {
                let outputs = backbone.advance(begin_step());
                if !outputs.is_empty() && results.blocking_send(outputs).is_err() {
                    return;
                }
                idle.store(IDLE, Ordering::Relaxed);
                let first = match queue.recv_timeout(backbone.due() - clock.now()) {
                    Err(RecvTimeoutError::Disconnected) => return,
                    first => first.ok(),
                };
                for batch in first.into_iter().chain(queue.try_iter()).take(BATCH) {
                    let Some(batch) = batch else {
                        idle.store(IDLE, Ordering::Relaxed);
                        return queue.iter().for_each(drop);
                    };
                    taken.fetch_sub(batch.len(), Ordering::Relaxed);
                    batch.into_iter().for_each(|input| backbone.handle(begin_step(), input));
                }
            }
        })?;
        Ok(Self { inputs, batch: Vec::new(), waiting, step_began, stat, outputs, thread })
    }

    /// Whether it is at work, waits for a processor, or has said something that the main thread has yet to hear.
    pub(crate) fn is_busy(&self, now: Time) -> bool {
        let began = self.step_began.load(Ordering::Relaxed);
        let is_working = if began == IDLE { self.is_runnable() } else { now - Time(began) < LONGEST_STEP };
        is_working || !self.outputs.is_empty()
    }

    /// The kernel answers this from memory, so the main thread may ask.
    fn is_runnable(&self) -> bool {
        let mut start = [0; 64];
        let length = self.stat.get().and_then(|stat| stat.read_at(&mut start, 0).ok()).unwrap_or_default();
        start[..length].windows(3).any(|field| field == b") R")
    }

    pub(crate) fn send(&mut self, input: Input) {
        if !matches!(input, Input::Message(_)) || self.waiting.load(Ordering::Relaxed) < BACKLOG {
            self.waiting.fetch_add(1, Ordering::Relaxed);
            self.batch.push(input);
        }
    }

    /// Hands over what was sent, all at once. The backbone would otherwise act on the first half of a piece of news.
    pub(crate) fn flush(&mut self) {
        if !self.batch.is_empty() {
            let _ = self.inputs.send(Some(std::mem::take(&mut self.batch)));
        }
    }

    /// An injected fault: the thread does nothing more, and ends once it is cut off.
    pub(crate) fn hang(&mut self) {
        self.flush();
        let _ = self.inputs.send(None);
    }
}

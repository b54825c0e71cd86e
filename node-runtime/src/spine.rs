//! The backbone's thread. It has one of its own so that, if it hangs, the rest of the node can say so and replace it.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
        mpsc::{self, RecvTimeoutError},
    },
    thread::JoinHandle,
};

use crate::{
    backbone::{Backbone, Input, Output, Seed},
    clock::Clock,
};

/// Messages from peers that may wait for the backbone. More are dropped; the node's own inputs never are.
const BACKLOG: usize = 8192;
/// Batches of inputs taken before time-outs get their turn.
const BATCH: usize = 256;

/// Dropping it cuts the thread off: nothing that it does afterwards is heard.
pub(crate) struct Spine {
    /// None makes it hang.
    inputs: mpsc::Sender<Option<Vec<Input>>>,
    /// What waits for [`Self::flush`].
    batch: Vec<Input>,
    waiting: Arc<AtomicUsize>,
    pub(crate) outputs: tokio::sync::mpsc::Receiver<Vec<Output>>,
    pub(crate) thread: JoinHandle<()>,
}

impl Spine {
    pub(crate) fn start(seed: Seed, clock: Clock) -> io::Result<Self> {
        let ((inputs, queue), (results, outputs)) =
            (mpsc::channel::<Option<Vec<Input>>>(), tokio::sync::mpsc::channel(256));
        let waiting = Arc::new(AtomicUsize::new(0));
        let taken = Arc::clone(&waiting);
        let thread = std::thread::Builder::new().name("backbone".into()).spawn(move || {
            let mut backbone = Backbone::new(seed, clock.now());
            loop {
                let outputs = backbone.advance(clock.now());
                if !outputs.is_empty() && results.blocking_send(outputs).is_err() {
                    return;
                }
                let first = match queue.recv_timeout(backbone.due() - clock.now()) {
                    Err(RecvTimeoutError::Disconnected) => return,
                    first => first.ok(),
                };
                for batch in first.into_iter().chain(queue.try_iter()).take(BATCH) {
                    let Some(batch) = batch else { return queue.iter().for_each(drop) };
                    taken.fetch_sub(batch.len(), Ordering::Relaxed);
                    batch.into_iter().for_each(|input| backbone.handle(clock.now(), input));
                }
            }
        })?;
        Ok(Self { inputs, batch: Vec::new(), waiting, outputs, thread })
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

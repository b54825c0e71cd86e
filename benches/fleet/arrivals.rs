//! When the last of many receivers has its payload.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    time::{Duration, Instant},
};

/// Of an applet's file, and of a value in etcd.
pub(crate) const PAYLOAD_BYTES: usize = 2048;

pub(crate) struct Arrivals {
    pub(crate) counter: Arc<Counter>,
    lasts: mpsc::Receiver<Instant>,
}

pub(crate) struct Counter {
    receivers: usize,
    count: AtomicUsize,
    last: mpsc::Sender<Instant>,
}

impl Counter {
    /// Only a whole payload counts, so a round in which one does not travel never ends.
    pub(crate) fn count(&self, payload: &[u8]) {
        if payload.len() == PAYLOAD_BYTES
            && (self.count.fetch_add(1, Ordering::Relaxed) + 1).is_multiple_of(self.receivers)
        {
            let _ = self.last.send(Instant::now());
        }
    }
}

impl Arrivals {
    pub(crate) fn of(receivers: usize) -> Self {
        let (last, lasts) = mpsc::channel();
        Self { counter: Counter { receivers, count: AtomicUsize::new(0), last }.into(), lasts }
    }

    /// Waits for the end of the round.
    pub(crate) fn last(&self) -> Instant {
        self.lasts.recv_timeout(Duration::from_secs(60)).expect("every receiver gets the whole payload")
    }
}

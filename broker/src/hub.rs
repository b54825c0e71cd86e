//! The broker's shared state, and the thin shell that gives the fleet its clock and its streams.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use rcode_proto::v1;
use tokio::sync::{Notify, watch};
use tonic::Status;

use crate::{
    catalog::Catalog,
    fleet::{Fleet, Output, SessionId},
};

/// Only the newest assignment matters, so a slow node costs one slot and holds nobody up.
pub(crate) type Outbox = watch::Receiver<Option<v1::Assignment>>;

pub(crate) struct Hub {
    /// Held across writes to the disk, so only on blocking threads.
    catalog: Mutex<Catalog>,
    live: Mutex<Live>,
    /// Wakes those who wait for the fleet to change.
    pub(crate) changed: Notify,
    tick_moved: Notify,
    pub(crate) stopping: watch::Sender<bool>,
}

#[derive(Default)]
struct Live {
    fleet: Fleet,
    outboxes: HashMap<SessionId, watch::Sender<Option<v1::Assignment>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Hub {
    pub(crate) fn new(mut catalog: Catalog) -> Self {
        let mut live = Live::default();
        live.fleet.set_targets(catalog.targets(), Instant::now());
        let (changed, tick_moved, stopping) = Default::default();
        Self { catalog: catalog.into(), live: live.into(), changed, tick_moved, stopping }
    }

    /// Runs `work` on a thread that may block. If it says that it changed the catalog, the fleet hears of that before
    /// any other change is made.
    pub(crate) async fn with_catalog<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Catalog) -> Result<(T, bool), Status> + Send + 'static,
    ) -> Result<T, Status> {
        let hub = Arc::clone(self);
        let job = tokio::task::spawn_blocking(move || {
            let mut catalog = lock(&hub.catalog);
            let (outcome, changed) = work(&mut catalog)?;
            if changed {
                let targets = catalog.targets();
                hub.drive(|live, now| live.fleet.set_targets(targets, now));
            }
            Ok(outcome)
        });
        job.await.map_err(|_| Status::internal("the broker failed; see its log"))?
    }

    pub(crate) fn read<T>(&self, look: impl FnOnce(&Fleet) -> T) -> T {
        look(&lock(&self.live).fleet)
    }

    pub(crate) fn connect(&self, offer: v1::Offer) -> Result<(SessionId, Outbox), Status> {
        self.drive(|live, now| {
            if *self.stopping.borrow() {
                return Err(Status::unavailable("the broker is stopping"));
            }
            let id = live.fleet.connect(offer, now).map_err(Status::invalid_argument)?;
            let (sender, outbox) = watch::channel(None);
            live.outboxes.insert(id, sender);
            Ok((id, outbox))
        })
    }

    pub(crate) fn receive(&self, id: SessionId, message: v1::node_message::Message) {
        self.drive(|live, now| live.fleet.receive(id, message, now));
    }

    pub(crate) fn disconnect(&self, id: SessionId) {
        self.drive(|live, now| {
            live.outboxes.remove(&id);
            live.fleet.disconnect(id, now);
        });
    }

    /// Ends every stream and wait: a graceful shutdown waits for them.
    pub(crate) fn stop(&self) {
        self.stopping.send_replace(true);
        self.drive(|live, _| live.outboxes.clear());
    }

    /// Gives the fleet its ticks, for ever.
    pub(crate) async fn keep_time(&self) {
        loop {
            match self.read(Fleet::next_tick) {
                Some(at) => drop(tokio::time::timeout_at(at.into(), self.tick_moved.notified()).await),
                None => self.tick_moved.notified().await,
            }
            self.drive(|live, now| live.fleet.tick(now));
        }
    }

    fn drive<T>(&self, step: impl FnOnce(&mut Live, Instant) -> T) -> T {
        let mut live = lock(&self.live);
        let tick = live.fleet.next_tick();
        let outcome = step(&mut live, Instant::now());
        for output in live.fleet.take_outputs() {
            match output {
                Output::Assign(id, assignment) => {
                    drop(live.outboxes.get(&id).map(|outbox| outbox.send_replace(Some(assignment))))
                }
                Output::Close(id) => drop(live.outboxes.remove(&id)),
            }
        }
        if live.fleet.next_tick() != tick {
            self.tick_moved.notify_one();
        }
        drop(live);
        self.changed.notify_waiters();
        outcome
    }
}

//! The broker's shared state, and the thin shell that gives the fleet its clock and its streams.
//!
//! Locks are taken in this order: the catalog, the mirror, the selectors, the live state.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use rcode_proto::{Trust, v1};
use tokio::sync::{Notify, watch};
use tonic::Status;

use crate::{
    catalog::{Act, Catalog, Mirror, Touched},
    clerk::Clerk,
    clock::Moment,
    fleet::SessionId,
    live::{Live, Peer, Topic},
    locks::lock,
    outbox::Outbox,
};

/// Assignments and refusals reach the audit log this much later, so that none competes with the swap itself.
const NOTE_DELAY: Duration = Duration::from_millis(250);
pub(crate) const RETRY: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Health {
    Serving,
    /// It has lost the shared store, so its nodes are better off at another broker.
    CutOff,
    Stopping,
}

pub(crate) struct Hub {
    pub(crate) name: Arc<str>,
    /// Held across calls to the store, so only by the clerk.
    catalog: Mutex<Catalog>,
    clerk: Clerk,
    pub(crate) state: Mirror,
    live: Mutex<Live>,
    pub(crate) health: watch::Sender<Health>,
    /// Wakes those who wait for the fleet to change.
    pub(crate) changed: Notify,
    /// Each of these has one listener: the store has news, a decision may be due, there is something to share.
    pub(crate) has_news: Arc<Notify>,
    pub(crate) rethink: Notify,
    pub(crate) share: Notify,
    has_notes: Notify,
    tick_moved: Notify,
    /// Changes with any token.
    pub(crate) secrets: watch::Sender<()>,
}

impl Hub {
    /// `has_news` is the store's. If that `is_shared`, the hub waits to be told of its peers.
    pub(crate) fn new(name: Arc<str>, catalog: Catalog, clerk: Clerk, has_news: Arc<Notify>, is_shared: bool) -> Self {
        let alone =
            (0, Peer { name: Arc::clone(&name), revision: 0, seniority: 0, home: String::new(), trust: String::new() });
        let peers = Some(alone).filter(|_| !is_shared).into_iter().collect();
        let live = Live { peers, trust: catalog.trust(), unshared: is_shared.then(BTreeMap::new), ..Live::default() };
        let (changed, rethink, share, has_notes, tick_moved, secrets) = Default::default();
        let (state, health) = (catalog.state(), watch::Sender::new(Health::Serving));
        let (catalog, live) = (catalog.into(), live.into());
        let hub = Self {
            name,
            catalog,
            clerk,
            state,
            live,
            health,
            changed,
            has_news,
            rethink,
            share,
            has_notes,
            tick_moved,
            secrets,
        };
        hub.follow(&mut lock(&hub.catalog));
        hub
    }

    /// The broker itself, acting for this reason.
    pub(crate) fn act(&self, why: impl Into<String>) -> Act {
        Act { who: format!("broker {}", self.name), why: why.into() }
    }

    /// Runs `work` on the clerk's thread, where it may block. The fleet hears of what it changed before any other
    /// change is made.
    pub(crate) async fn with_catalog<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Catalog) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let hub = Arc::clone(self);
        let job = self.clerk.run(move || {
            let mut catalog = lock(&hub.catalog);
            // Asked only now, so that calls do not queue up to find it out one by one.
            if *hub.health.borrow() == Health::CutOff {
                return Err(Health::CutOff.refusal());
            }
            let outcome = work(&mut catalog);
            hub.follow(&mut catalog);
            outcome
        });
        job.await
    }

    /// A revocation must not depend on the store, so this goes round the check of [`Self::with_catalog`].
    pub(crate) async fn set_trust(self: &Arc<Self>, trust: Trust) {
        let hub = Arc::clone(self);
        let job = self.clerk.run(move || {
            let mut catalog = lock(&hub.catalog);
            catalog.set_trust(trust, &hub.act("it was told to reload")).into_iter().for_each(|entry| hub.note(entry));
            hub.live().trust = catalog.trust();
            hub.follow(&mut catalog);
        });
        job.await;
    }

    /// Passes on what has changed in the catalog.
    fn follow(&self, catalog: &mut Catalog) {
        let Touched { targets, readings, secrets } = std::mem::take(&mut catalog.touched);
        if secrets {
            self.secrets.send_replace(());
        }
        if targets || readings {
            self.rethink.notify_one();
        }
        let targets = targets.then(|| catalog.targets()).transpose();
        self.set_problem(
            Topic::Store,
            targets.as_ref().err().map(|it| format!("nodes are not up to date: {}", it.message())),
        );
        let Ok(targets) = targets else {
            catalog.touched.targets = true;
            return;
        };
        if targets.is_some() || self.live().revision != catalog.revision() {
            self.drive(|live, now| {
                targets.into_iter().for_each(|targets| live.set_targets(targets, &self.name, now.instant));
                live.revision = catalog.revision();
            });
        }
    }

    /// For reading, and for changes that the fleet and those who wait need not hear of.
    pub(crate) fn live(&self) -> MutexGuard<'_, Live> {
        lock(&self.live)
    }

    pub(crate) fn set_problem(&self, topic: Topic, problems: impl IntoIterator<Item = String>) {
        let problems: Vec<_> = problems.into_iter().collect();
        let old = self.live().problems.insert(topic, problems.clone()).unwrap_or_default();
        problems.iter().filter(|problem| !old.contains(problem)).for_each(|problem| tracing::error!("{problem}"));
    }

    pub(crate) fn note(&self, entry: v1::AuditEntry) {
        self.live().notes.add(entry);
        self.has_notes.notify_one();
    }

    pub(crate) fn connect(&self, offer: v1::Offer) -> Result<(SessionId, Arc<Outbox>), Status> {
        self.drive(|live, now| {
            self.health.borrow().check()?;
            let id = live.fleet.connect(offer, now)?;
            Ok((id, Arc::clone(live.outboxes.entry(id).or_default())))
        })
    }

    /// Unless it is to serve, this ends every stream and wait. A stop is final.
    pub(crate) fn set_health(&self, next: Health) {
        let moves = |health: &mut Health| *health != Health::Stopping && std::mem::replace(health, next) != next;
        if self.health.send_if_modified(moves) && next != Health::Serving {
            self.drive(|live, _| live.outboxes.drain().for_each(|(_, outbox)| outbox.close()));
        }
    }

    /// Gives the fleet and the census their ticks, for ever.
    pub(crate) async fn keep_time(&self) {
        loop {
            let next = self.live().next_tick();
            match next {
                Some(at) => drop(at.limit(self.tick_moved.notified()).await),
                None => self.tick_moved.notified().await,
            }
            self.drive(|live, now| (live.fleet.tick(now.instant), live.census.tick(now.instant)));
        }
    }

    /// Takes in other brokers' changes, and tries again what a failure of the store has left undone, for ever.
    pub(crate) async fn follow_store(self: &Arc<Self>) {
        loop {
            let _ = tokio::time::timeout(RETRY, self.has_news.notified()).await;
            let _ = self.with_catalog(|catalog| catalog.catch_up(false)).await;
        }
    }

    /// See [`Catalog::keep_up`].
    pub(crate) async fn keep_up(self: &Arc<Self>) {
        let problem = self.with_catalog(|catalog| Ok(catalog.keep_up())).await;
        self.set_problem(Topic::Upkeep, problem.ok().flatten());
    }

    /// Writes the notes to the audit log as they come, for ever.
    pub(crate) async fn keep_log(self: &Arc<Self>) {
        loop {
            self.has_notes.notified().await;
            tokio::time::sleep(NOTE_DELAY).await;
            if !self.write_notes().await {
                tokio::time::sleep(RETRY).await;
                self.has_notes.notify_one();
            }
        }
    }

    /// Returns whether all are written.
    pub(crate) async fn write_notes(self: &Arc<Self>) -> bool {
        let hub = Arc::clone(self);
        let write = move |catalog: &mut Catalog| {
            let mut entries = hub.live().notes.take(&hub.name);
            catalog.record(&mut entries).inspect_err(|_| hub.live().notes.restore(entries))
        };
        let failure = self.with_catalog(write).await.err();
        self.set_problem(Topic::Audit, failure.iter().map(|it| format!("audit entries are waiting: {}", it.message())));
        failure.is_none()
    }

    pub(crate) fn drive<T>(&self, step: impl FnOnce(&mut Live, Moment) -> T) -> T {
        let (mut guard, now) = (self.live(), Moment::now());
        let live = &mut *guard;
        let tick = live.next_tick();
        let outcome = step(live, now);
        live.carry_out(&self.name, now.instant);
        if live.next_tick() != tick {
            self.tick_moved.notify_one();
        }
        if !live.notes.is_empty() {
            self.has_notes.notify_one();
        }
        drop(guard);
        self.share.notify_one();
        self.changed.notify_waiters();
        outcome
    }
}

impl Health {
    pub(crate) fn check(self) -> Result<(), Status> {
        if self == Self::Serving { Ok(()) } else { Err(self.refusal()) }
    }

    fn refusal(self) -> Status {
        Status::unavailable(match self {
            Self::CutOff => {
                "this broker is cut off from etcd; use another, or see that a majority of etcd's members runs"
            }
            _ => "the broker is stopping",
        })
    }
}

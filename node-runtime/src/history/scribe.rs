//! The history's thread.

use std::{
    collections::BTreeMap,
    sync::{Arc, PoisonError},
    time::{Duration, Instant, SystemTime},
};

use rcode_files::FileError;
use rcode_proto::v1;

use super::{Shared, Tray, file::Log, words};
use crate::{
    clock::Clock,
    locks::lock,
    problems::{Problems, Topic},
    trace::{Key, Outcome, Trace},
};

/// It begins this long after news has come, when a restart is over, and takes all that has come meanwhile at once.
const DELAY: Duration = Duration::from_millis(25);
/// After work it rests this many times as long, up to a limit, so that a storm leaves the processors to recovery.
const REST: (u32, Duration) = (3, Duration::from_millis(400));
/// What is appended is synced, and a write that has failed is tried again, after this long.
const LAZINESS: Duration = Duration::from_secs(1);

/// An incident that is under way.
struct Open {
    /// Without what the trace says.
    head: v1::Incident,
    /// The snapshots that its guards and scenario take account of.
    explained: usize,
}

pub(super) struct Scribe {
    shared: Arc<Shared>,
    log: Log,
    blank: v1::Incident,
    clock: Clock,
    problems: Problems,
    open: BTreeMap<Key, Open>,
    random: fastrand::Rng,
}

impl Scribe {
    pub(super) fn new(shared: Arc<Shared>, log: Log, blank: v1::Incident, clock: Clock, problems: Problems) -> Self {
        let random = getrandom::u64().map_or_else(|_| fastrand::Rng::new(), fastrand::Rng::with_seed);
        Self { shared, log, blank, clock, problems, open: BTreeMap::new(), random }
    }

    pub(super) fn work(mut self) {
        let earlier = lock(&self.shared.archive).marks.dropped;
        let (mut rest, mut unsynced) = (DELAY, None);
        loop {
            let Tray { traces, cut, missed, is_closing, .. } = self.next(rest, unsynced.is_some());
            let (began, has_news) = (Instant::now(), !traces.is_empty() || !cut.is_empty() || missed > 0);
            traces.into_values().for_each(|(trace, environment)| self.write(&trace, environment));
            for open in cut.iter().filter_map(|key| self.open.remove(key)) {
                let mut archive = lock(&self.shared.archive);
                archive
                    .get(&open.head.id)
                    .into_iter()
                    .for_each(|it| archive.file(words::interrupted(Arc::unwrap_or_clone(it))));
            }
            lock(&self.shared.archive).miss(missed);
            rest = (began.elapsed() * REST.0).clamp(DELAY, REST.1);
            // Before the broker hears of it, so that one that it has as under way is there to be ended after a crash.
            let saved = self.save();
            if has_news {
                let dropped = lock(&self.shared.archive).marks.dropped;
                self.shared.changes.send_replace(dropped - earlier);
            }
            if unsynced.take_if(|since: &mut Instant| since.elapsed() >= LAZINESS).is_some() || is_closing {
                self.log.sync();
            } else if !matches!(saved, Ok(false)) {
                unsynced.get_or_insert(began);
            }
            unsynced = unsynced.or(saved.is_err().then_some(began));
            self.problems.set(Topic::History, saved.err().map(|error| format!("the incidents are not saved: {error}")));
            if is_closing {
                return;
            }
        }
    }

    /// Waits for something to do, then for `rest`.
    fn next(&self, rest: Duration, has_chores: bool) -> Tray {
        let Shared { tray, bell, .. } = &*self.shared;
        let idle = if has_chores { LAZINESS } else { Duration::MAX };
        let (tray, _) =
            bell.wait_timeout_while(lock(tray), idle, |it| !it.is_due).unwrap_or_else(PoisonError::into_inner);
        let (mut tray, _) =
            bell.wait_timeout_while(tray, rest, |it| !it.is_closing).unwrap_or_else(PoisonError::into_inner);
        std::mem::take(&mut tray)
    }

    fn write(&mut self, trace: &Trace, environment: String) {
        let mut open = self.open.remove(&trace.key).unwrap_or_else(|| {
            let detected =
                SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(self.clock.now() - trace.detected);
            let (id, unix_ms) = (format!("{:012x}", self.random.u64(..1 << 48)), detected.as_millis() as u64);
            Open { head: v1::Incident { id, unix_ms, environment, ..self.blank.clone() }, explained: 0 }
        });
        open.head.revision += 1;
        let (mut incident, earlier) = (open.head.clone(), lock(&self.shared.archive).get(&open.head.id));
        match earlier.filter(|_| open.explained == trace.snapshots.len() && !trace.lacks_snapshots) {
            Some(earlier) => (incident.guards, incident.scenario) = (earlier.guards.clone(), earlier.scenario.clone()),
            None => words::explain(&mut incident, trace),
        }
        words::describe(&mut incident, trace);
        lock(&self.shared.archive).file(incident);
        if trace.outcome == Outcome::UnderWay {
            self.open.insert(trace.key, Open { explained: trace.snapshots.len(), ..open });
        }
    }

    /// Returns whether there was anything to save.
    fn save(&mut self) -> Result<bool, FileError> {
        loop {
            let Some(changes) = self.log.changes(&lock(&self.shared.archive)) else { return Ok(false) };
            if self.log.save(changes)? {
                return Ok(true);
            }
        }
    }
}

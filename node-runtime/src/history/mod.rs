//! The node's history of incidents. The main loop leaves traces in a tray; a thread of its own, the `scribe`, puts them
//! into `words`, and keeps them in the `archive` and its `file`. From there they go to the broker and to `rcode events`.

mod archive;
mod file;
mod scribe;
pub(crate) mod words;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    path::Path,
    sync::{Arc, Condvar, Mutex},
    time::Duration,
};

use rcode_proto::v1;
use tokio::sync::{oneshot, watch};

use self::{archive::Archive, file::Log, scribe::Scribe};
use crate::{
    clock::Clock,
    locks::lock,
    problems::Problems,
    trace::{Key, News, Outcome, Trace},
};

/// New traces that may wait for the scribe. Further ones are only counted.
const TRAY: usize = 1024;
/// How long a follower waits for news.
pub(crate) const FOLLOW: Duration = Duration::from_secs(10);

/// What waits for the scribe. A trace takes the place of its earlier one.
#[derive(Default)]
struct Tray {
    /// Each with the environment that the node was in.
    traces: BTreeMap<Key, (Box<Trace>, String)>,
    /// Those under way that are not followed any more.
    cut: Vec<Key>,
    missed: u64,
    /// There is something to do; and it is the last.
    is_due: bool,
    is_closing: bool,
}

struct Shared {
    tray: Mutex<Tray>,
    bell: Condvar,
    archive: Mutex<Archive>,
    /// Changes with the archive. It holds the count of incidents that this process has dropped.
    changes: watch::Sender<u64>,
}

impl Shared {
    fn hand_over(&self, fill: impl FnOnce(&mut Tray)) {
        let mut tray = lock(&self.tray);
        fill(&mut tray);
        if !std::mem::replace(&mut tray.is_due, true) || tray.is_closing {
            self.bell.notify_one();
        }
    }
}

/// The main loop's end.
pub(crate) struct Recorder {
    shared: Arc<Shared>,
    /// The traces under way that the scribe has been given, and those that found the tray full.
    given: BTreeSet<Key>,
    refused: BTreeSet<Key>,
    finished: oneshot::Receiver<()>,
}

/// For those that read the history.
#[derive(Clone)]
pub(crate) struct History {
    shared: Arc<Shared>,
    pub(crate) changes: watch::Receiver<u64>,
}

impl Recorder {
    /// Goes on from what was saved in `folder`. `blank` says whose incidents these are.
    pub(crate) fn start(folder: &Path, blank: v1::Incident, clock: Clock, problems: Problems) -> io::Result<Self> {
        let (log, mut archive, damage) = Log::open(folder);
        damage.iter().for_each(|error| tracing::warn!("{error}"));
        let open = archive.filed.values().map(|filed| Arc::clone(&filed.incident)).filter(|it| words::is_under_way(it));
        for incident in open.collect::<Vec<_>>() {
            archive.file(words::interrupted(Arc::unwrap_or_clone(incident)));
        }
        let (tray, changes) = (Tray { is_due: true, ..Tray::default() }.into(), watch::Sender::new(0));
        let shared = Arc::new(Shared { tray, bell: Condvar::new(), archive: archive.into(), changes });
        let (scribe, (finish, finished)) =
            (Scribe::new(Arc::clone(&shared), log, blank, clock, problems), oneshot::channel());
        std::thread::Builder::new().name("history".into()).spawn(move || (scribe.work(), finish.send(())))?;
        Ok(Self { shared, given: BTreeSet::new(), refused: BTreeSet::new(), finished })
    }

    pub(crate) fn history(&self) -> History {
        History { shared: Arc::clone(&self.shared), changes: self.shared.changes.subscribe() }
    }

    /// It never waits for the disk or for the archive.
    pub(crate) fn hear(&mut self, news: News, environment: &str) {
        let (given, refused) = (&mut self.given, &mut self.refused);
        match news {
            News::Began { is_traced: true } | News::Took(_) => {}
            News::Began { is_traced: false } => self.shared.hand_over(|tray| tray.missed += 1),
            News::Interrupted => self.shared.hand_over(|tray| {
                tray.cut.extend(std::mem::take(given));
                tray.missed += std::mem::take(refused).len() as u64;
            }),
            News::Trace(trace) => self.shared.hand_over(|tray| {
                let (key, is_open) = (trace.key, trace.outcome == Outcome::UnderWay);
                refused.remove(&key);
                if given.remove(&key) || tray.traces.len() < TRAY {
                    tray.traces.insert(key, (trace, environment.to_owned()));
                    given.extend(is_open.then_some(key));
                } else {
                    refused.extend(is_open.then_some(key));
                    tray.missed += u64::from(!is_open);
                }
            }),
        }
    }

    /// Writes what has not been written yet.
    pub(crate) async fn close(mut self) {
        self.hear(News::Interrupted, "");
        self.shared.hand_over(|tray| tray.is_closing = true);
        let _ = (&mut self.finished).await;
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.shared.hand_over(|tray| tray.is_closing = true);
    }
}

impl History {
    /// Since this process started.
    pub(crate) fn dropped(&self) -> u64 {
        *self.changes.borrow()
    }

    /// The next message for the broker, if there is news.
    pub(crate) fn unsent(&mut self) -> Option<v1::History> {
        self.changes.mark_unchanged();
        lock(&self.shared.archive).unsent()
    }

    /// Returns whether it is the receipt for the last message.
    pub(crate) fn receipt(&self, receipt: v1::Receipt) -> bool {
        let is_awaited = lock(&self.shared.archive).receipt(receipt.position);
        self.shared.hand_over(|_| {});
        is_awaited
    }

    /// A page. For a follower it waits up to [`FOLLOW`] for one that has something.
    pub(crate) async fn list(mut self, mut request: v1::ListIncidentsRequest) -> Option<v1::ListIncidentsResponse> {
        let deadline = tokio::time::Instant::now() + FOLLOW;
        loop {
            self.changes.mark_unchanged();
            let (shared, asked) = (Arc::clone(&self.shared), request.clone());
            let page = tokio::task::spawn_blocking(move || lock(&shared.archive).list(&asked)).await.ok()?;
            let waits = request.after.is_some() && page.incidents.is_empty();
            if !waits || !matches!(tokio::time::timeout_at(deadline, self.changes.changed()).await, Ok(Ok(()))) {
                return Some(page);
            }
            request.after = Some(page.position);
        }
    }
}

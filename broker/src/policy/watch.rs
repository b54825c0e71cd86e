//! Says when to scan the policy folder. Events are only hints: what changed is decided by content.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use notify::{
    Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::{AccessKind, ModifyKind},
};
use tokio::sync::{Notify, watch};

use crate::locks::lock;

/// The folder must be this quiet before a scan, so that a save in several steps counts once.
const SETTLE: Duration = Duration::from_millis(150);
/// Scans also come this often: network file systems and replaced folders give no events.
const RESCAN: Duration = Duration::from_secs(2);
/// A file that was written to and not closed for this long is taken as it is.
const ABANDONED: Duration = Duration::from_secs(30);
const MAX_TRACKED: usize = 10_000;

pub(crate) struct Watcher {
    folder: PathBuf,
    inner: Option<RecommendedWatcher>,
    /// The folder that is watched, which a rename or a symlink can replace with another of the same path.
    watched: Option<u64>,
    writes: Writes,
    hint: Arc<Notify>,
    /// True from a change in the folder until the scan after it is over.
    stale: watch::Sender<bool>,
}

/// Lets a call wait for a policy that was saved just before it.
#[derive(Clone)]
pub(crate) struct Freshness(watch::Receiver<bool>);

impl Freshness {
    pub(crate) async fn reached(mut self) {
        let _ = tokio::time::timeout(RESCAN, self.0.wait_for(|stale| !stale)).await;
    }
}

/// The last write to each policy file, and whether its writer still has it open.
#[derive(Clone, Default)]
pub(crate) struct Writes(Arc<Mutex<BTreeMap<String, (Instant, bool)>>>);

impl Writes {
    /// The files that may be half written. A first half can be a valid policy, so parsing cannot tell.
    pub(crate) fn unfinished(&self) -> BTreeSet<String> {
        let mut writes = lock(&self.0);
        writes.retain(|_, (at, open)| at.elapsed() < if *open { ABANDONED } else { SETTLE });
        writes.keys().cloned().collect()
    }

    /// Returns whether the event may concern a policy.
    fn note(&self, event: &Event) -> bool {
        let open = match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) => true,
            EventKind::Access(AccessKind::Close(_)) => false,
            EventKind::Modify(ModifyKind::Metadata(_)) => return true,
            _ => false,
        };
        let mut writes = lock(&self.0);
        let names = event.paths.iter().filter_map(|path| path.file_name()?.to_str());
        let mut policies = names.filter(|name| rcode_files::settings::is_toml(name.as_ref())).peekable();
        let concerns_one = policies.peek().is_some();
        for name in policies.take(MAX_TRACKED.saturating_sub(writes.len())) {
            writes.insert(name.to_owned(), (Instant::now(), open));
        }
        concerns_one || !open
    }
}

impl Watcher {
    pub(crate) fn new(folder: &Path) -> Self {
        let (writes, hint) = (Writes::default(), Arc::new(Notify::new()));
        let stale = watch::Sender::new(false);
        let handler = {
            let (writes, hint, stale) = (writes.clone(), Arc::clone(&hint), stale.clone());
            move |event: notify::Result<Event>| {
                if event.map_or(true, |event| writes.note(&event)) {
                    stale.send_replace(true);
                    hint.notify_one();
                }
            }
        };
        // The default mask has opens in it, with which each scan would ask for the next.
        let config = Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let inner = RecommendedWatcher::new(handler, config)
            .inspect_err(|error| tracing::warn!("cannot watch the policies ({error}); they are read every {RESCAN:?}"))
            .ok();
        let mut watcher = Self { folder: folder.to_owned(), inner, watched: None, writes, hint, stale };
        watcher.follow_folder();
        watcher
    }

    pub(crate) fn freshness(&self) -> Freshness {
        Freshness(self.stale.subscribe())
    }

    /// Waits until a scan is due. The last one is over by now.
    pub(crate) async fn due(&mut self) -> Writes {
        self.stale.send_replace(lock(&self.writes.0).values().any(|(at, _)| at.elapsed() < SETTLE));
        if tokio::time::timeout(RESCAN, self.hint.notified()).await.is_ok() {
            let quiet = async { while tokio::time::timeout(SETTLE, self.hint.notified()).await.is_ok() {} };
            let _ = tokio::time::timeout(RESCAN, quiet).await;
        }
        self.follow_folder();
        self.writes.clone()
    }

    fn follow_folder(&mut self) {
        let current = self.folder.metadata().ok().map(|metadata| std::os::unix::fs::MetadataExt::ino(&metadata));
        if let Some(inner) = self.inner.as_mut().filter(|_| current != self.watched) {
            let _ = inner.unwatch(&self.folder);
            self.watched = current.filter(|_| inner.watch(&self.folder, RecursiveMode::NonRecursive).is_ok());
        }
    }
}

//! Says when to scan the policy folder. Events are only hints: what changed is decided by content.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use rcode_files::FileError;
use tokio::{
    sync::{Notify, watch},
    task::spawn_blocking,
    time::timeout,
};

use super::{
    scanner::{Scanned, Scanner},
    writes::{SETTLE, Writes},
};
use crate::locks::lock;

/// Scans also come this often: network file systems and replaced folders give no events.
const RESCAN: Duration = Duration::from_secs(2);

pub(crate) struct Watcher {
    scanner: Arc<Mutex<Scanner>>,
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
        let _ = timeout(RESCAN, self.0.wait_for(|stale| !stale)).await;
    }
}

impl Watcher {
    /// Also gives the first scan. This blocks.
    pub(crate) fn start(folder: &Path) -> (Self, Scanned) {
        let (writes, hint, stale) = (Writes::default(), Arc::new(Notify::new()), watch::Sender::new(false));
        let on_change = {
            let (hint, stale) = (Arc::clone(&hint), stale.clone());
            move || {
                stale.send_replace(true);
                hint.notify_one();
            }
        };
        let mut scanner = Scanner::new(folder, writes.clone(), on_change);
        let scanned = scanner.scan();
        (Self { scanner: Arc::new(scanner.into()), writes, hint, stale }, scanned)
    }

    pub(crate) fn freshness(&self) -> Freshness {
        Freshness(self.stale.subscribe())
    }

    /// Waits until a scan is due, and makes it. The last one has been taken up by now.
    pub(crate) async fn next_scan(&mut self) -> Scanned {
        let is_settling = self.writes.is_settling();
        self.stale.send_replace(is_settling);
        if timeout(if is_settling { SETTLE } else { RESCAN }, self.hint.notified()).await.is_ok() {
            let quiet = async { while timeout(SETTLE, self.hint.notified()).await.is_ok() {} };
            let _ = timeout(RESCAN, quiet).await;
        }
        let scanner = Arc::clone(&self.scanner);
        spawn_blocking(move || lock(&scanner).scan()).await.unwrap_or_else(|error| Scanned {
            files: Err(FileError::new(Path::new("the policies"), error)),
            unfinished: Default::default(),
        })
    }
}

//! `reports.json`: the tallies, kept across a restart. It is written lazily, so a crash loses the last second of them.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use rcode_files::{FileError, durable, text};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{oneshot, watch},
    task::{JoinHandle, spawn_blocking},
};

use crate::{
    clock::Clock,
    problems::{Problems, Topic},
    sealed,
    site::Site,
    tallies::Tallies,
};

const FORMAT: u32 = 1;
const FILE: &str = "reports.json";
/// Several times what the most tallies take.
const MAX_BYTES: usize = 256 << 10;
const LAZINESS: Duration = Duration::from_secs(1);
/// How long a node is taken to have been away when no clock can tell.
const UNKNOWN_MS: u64 = 24 * 3600 * 1000;

/// A moment that another process can place, in milliseconds.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Moment {
    /// Tells one run of the machine from the next.
    boot: String,
    uptime: u64,
    wall: u64,
}

impl Moment {
    fn now() -> Self {
        let millis = |duration: Duration| u64::try_from(duration.as_millis()).unwrap_or(u64::MAX);
        Self {
            boot: fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned(),
            uptime: millis(clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()),
            wall: millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
        }
    }

    /// The wall clock is asked only across a reboot, and is not believed if it says less than the machine has been up.
    fn since(&self, earlier: &Self) -> u64 {
        let same_boot = self.boot == earlier.boot && !self.boot.is_empty();
        match (self.uptime.checked_sub(earlier.uptime), self.wall.checked_sub(earlier.wall)) {
            (Some(passed), _) if same_boot => passed,
            (_, Some(passed)) if passed >= self.uptime || self.boot.is_empty() => passed,
            _ => self.uptime.saturating_add(UNKNOWN_MS),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Saved {
    at: Moment,
    /// On a clock that starts then.
    tallies: Tallies,
}

pub(crate) struct Journal {
    pub(crate) tallies: watch::Sender<Tallies>,
    closing: oneshot::Sender<()>,
    writer: JoinHandle<()>,
}

impl Journal {
    /// Goes on from what was saved in `folder`, if that is whole and of this `site`.
    pub(crate) fn open(folder: &Path, site: &Site, clock: Clock, problems: Problems) -> Self {
        let path = folder.join(FILE);
        let mut saved = read(&path).unwrap_or_else(|error| {
            tracing::warn!("{error}; the counts of errors and recoveries begin afresh");
            Tallies::default()
        });
        saved.enter(site);
        let ((tallies, changes), (closing, closed)) = (watch::channel(saved), oneshot::channel());
        Self { tallies, closing, writer: tokio::spawn(keep(path, changes, closed, clock, problems)) }
    }

    /// Writes what has not been written yet.
    pub(crate) async fn close(self) {
        drop((self.tallies, self.closing));
        let _ = self.writer.await;
    }
}

fn read(path: &Path) -> Result<Tallies, FileError> {
    if !path.exists() {
        return Ok(Tallies::default());
    }
    let saved = sealed::open::<Saved>(&text::read_bytes(path, MAX_BYTES)?, FORMAT);
    let Saved { at, mut tallies } = saved
        .filter(|saved| saved.tallies.is_within_bounds())
        .ok_or_else(|| FileError::new(path, "it is damaged, or of a later release"))?;
    tallies.shift(Moment::now().since(&at));
    Ok(tallies)
}

async fn keep(
    path: PathBuf,
    mut changes: watch::Receiver<Tallies>,
    mut closed: oneshot::Receiver<()>,
    clock: Clock,
    problems: Problems,
) {
    let (mut is_closing, mut has_failed) = (false, false);
    while (has_failed && !is_closing) || changes.changed().await.is_ok() {
        is_closing = is_closing || tokio::time::timeout(LAZINESS, &mut closed).await.is_ok();
        let (mut tallies, path) = (changes.borrow_and_update().clone(), path.clone());
        let write = move || {
            tallies.shift(clock.now().0 / 1000);
            durable::replace(&path, &sealed::seal(&Saved { at: Moment::now(), tallies }, FORMAT), durable::PRIVATE)
        };
        let error = spawn_blocking(write).await.ok().and_then(Result::err);
        has_failed = error.is_some();
        problems.set(Topic::Journal, error.map(|error| format!("the counts of errors are not saved: {error}")));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_jump_of_the_wall_clock_makes_old_errors_recent() {
        let at = |boot: &str, uptime, wall| Moment { boot: boot.into(), uptime, wall };
        let saved = at("one", 5000, 1_000_000);
        assert_eq!([0, 1_000_001, u64::MAX].map(|wall| at("one", 9000, wall).since(&saved)), [4000; 3]);
        assert_eq!(at("two", 9000, 1_060_000).since(&saved), 60_000);
        assert_eq!([0, 1_000_001].map(|wall| at("two", 9000, wall).since(&saved)), [9000 + UNKNOWN_MS; 2]);
    }
}

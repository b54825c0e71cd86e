//! The store of a single broker, in sled.

use std::{
    collections::HashSet,
    ffi::OsString,
    io,
    ops::Range,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use bytes::Bytes;
use rcode_files::durable;

use super::{Durability, FORMAT, FORMAT_KEY, MIRRORED, Row, Store, StoreError, Update, Write, version_in};

const CACHE_BYTES: u64 = 16 << 20;
/// A broker that was just killed may hold its lock a moment longer.
const LOCK_WAIT: Duration = Duration::from_secs(2);
/// sled does not go on after a failed write, so none is begun without this much room to spare: four of its segments.
const RESERVE_BYTES: u64 = 2 << 20;

/// Turns all the rows of format 1 into those of this format.
pub(crate) type Migration = fn(Vec<(Vec<u8>, Bytes)>) -> Vec<Row>;

pub(crate) struct Embedded {
    /// None after a failure, until it is opened again.
    db: Option<sled::Db>,
    folder: PathBuf,
    synced_blobs: HashSet<OsString>,
    /// What [`Store::catch_up`] has yet to give; none if that is everything.
    news: Option<Vec<Update>>,
    revision: u64,
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        match error {
            // sled passes some on only in words.
            sled::Error::Io(error) if error.to_string().contains("could not acquire lock") => Self::Locked,
            sled::Error::Io(error) => error.into(),
            error => Self::Failed(error.to_string()),
        }
    }
}

impl Embedded {
    pub(crate) fn open(folder: &Path, migrate: Migration) -> Result<Self, StoreError> {
        let mut store =
            Self { db: None, folder: folder.to_owned(), synced_blobs: HashSet::new(), news: None, revision: 0 };
        let db = store.db()?;
        let mut batch = sled::Batch::default();
        match db.get(FORMAT_KEY)?.map(|value| version_in(&value)) {
            Some(FORMAT) => return Ok(store),
            Some(1) => {
                let old = db.iter().map(|row| row.map(|(key, value)| (key.to_vec(), Bytes::from_owner(value))));
                let old: Vec<_> = old.collect::<Result<_, _>>()?;
                old.iter().for_each(|(key, _)| batch.remove(&**key));
                migrate(old).into_iter().for_each(|(key, value)| batch.insert(key.as_str(), &*value));
            }
            Some(other) => return Err(StoreError::Format(other)),
            None => {}
        }
        batch.insert(FORMAT_KEY, &FORMAT.to_be_bytes());
        db.apply_batch(batch)?;
        store.sync()?;
        [folder.join("conf"), folder.to_owned(), folder.join("..")].iter().try_for_each(|path| durable::sync(path))?;
        Ok(store)
    }

    fn db(&mut self) -> Result<&sled::Db, StoreError> {
        let deadline = Instant::now() + LOCK_WAIT;
        let db = loop {
            let open = || sled::Config::new().path(&self.folder).cache_capacity(CACHE_BYTES).open();
            match self.db.take().map_or_else(open, Ok).map_err(StoreError::from) {
                Err(StoreError::Locked) if Instant::now() < deadline => std::thread::sleep(LOCK_WAIT / 100),
                opened => break opened?,
            }
        };
        Ok(self.db.insert(db))
    }

    /// Files need more room than other rows, so that switches go on working when publishes no longer do.
    fn check_room(&self, writes: &[Write]) -> Result<(), StoreError> {
        let disk = rustix::fs::statvfs(&self.folder).map_err(io::Error::from)?;
        let values = writes.iter().filter_map(|(_, value)| value.as_ref());
        let has_file = values.clone().any(|value| rcode_proto::Applet::is_one(value));
        let needed = RESERVE_BYTES * if has_file { 4 } else { 1 } + values.map(|it| it.len() as u64 * 2).sum::<u64>();
        // Some file systems do not count their blocks.
        let is_full = disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < needed;
        if is_full { Err(StoreError::disk_full()) } else { Ok(()) }
    }

    /// sled's `flush` hands its log to the disk with `sync_file_range`, which a power cut can undo, and it never syncs
    /// the separate files that hold large values. So both are synced here.
    fn sync(&mut self) -> Result<(), StoreError> {
        self.db()?.flush()?;
        let blobs = self.folder.join("blobs");
        let present: HashSet<_> = blobs.read_dir()?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
        if present != self.synced_blobs {
            for name in present.difference(&self.synced_blobs) {
                // sled removes those that it has rewritten, at any time.
                durable::sync(&blobs.join(name))
                    .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
            }
            durable::sync(&blobs)?;
            self.synced_blobs = present;
        }
        Ok(durable::sync(&self.folder.join("db"))?)
    }

    fn write(&mut self, writes: &[Write], durability: Durability) -> Result<(), StoreError> {
        let mut batch = sled::Batch::default();
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(key.as_str(), &**value),
                None => batch.remove(key.as_str()),
            }
        }
        self.db()?.apply_batch(batch)?;
        if durability == Durability::Synced { self.sync() } else { Ok(self.db()?.flush().map(drop)?) }
    }
}

fn row(row: sled::Result<(sled::IVec, sled::IVec)>) -> Result<Row, StoreError> {
    Ok(row.map(|(key, value)| (String::from_utf8_lossy(&key).into_owned(), Bytes::from_owner(value)))?)
}

impl Store for Embedded {
    fn catch_up(&mut self, _: bool) -> Result<Vec<Update>, StoreError> {
        let news = match self.news.take() {
            Some(news) => news,
            None => vec![Update::Whole(self.db()?.scan_prefix(MIRRORED).map(row).collect::<Result<_, _>>()?)],
        };
        self.news = Some(Vec::new());
        self.revision += news.len() as u64;
        Ok(news)
    }

    fn revision(&self) -> u64 {
        self.revision
    }

    fn commit(&mut self, mut writes: Vec<Write>, durability: Durability) -> Result<bool, StoreError> {
        if self.news.as_ref().is_none_or(|news| !news.is_empty()) {
            return Ok(false);
        }
        self.check_room(&writes)?;
        // What sled has in memory may now differ from the disk, which is what counts.
        self.write(&writes, durability).inspect_err(|_| (self.db, self.news) = (None, None))?;
        writes.retain(|(key, _)| key.starts_with(MIRRORED));
        self.news = Some(vec![Update::Changes(writes)]);
        Ok(true)
    }

    fn range(&mut self, keys: Range<&str>, limit: usize) -> Result<Vec<Row>, StoreError> {
        self.db()?.range(keys).map(row).take(limit).collect()
    }
}

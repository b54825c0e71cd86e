//! The store of a single broker, in sled.
//!
//! sled passes over damage in silence. So the rows have a `checksum`, and a `mark` outside sled says how far they go;
//! `opening` holds the store against both.

mod checksum;
pub(crate) mod mark;
mod opening;

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsString,
    fs::File,
    io,
    ops::{Bound, Range},
    path::{Path, PathBuf},
    time::Instant,
};

use bytes::Bytes;
use checksum::Checksum;
use mark::Mark;
use rcode_files::durable;

use super::{Durability, MIRRORED, Row, Store, StoreError, Update, Write, end_of};

/// The rows of format 2, and their checksum, which an earlier release would not keep up.
const FORMAT: u32 = 3;
/// sled does not go on after a failed write, so none is begun without this much room to spare: four of its segments,
/// and a few files.
const RESERVE_BYTES: u64 = 2 << 20;
const RESERVE_FILES: u64 = 16;

/// Turns all the rows of format 1 into those of this format.
pub(crate) type Migration = fn(Vec<(Vec<u8>, Bytes)>) -> Vec<Row>;

pub(crate) struct Embedded {
    /// None after a failure, until it is opened again.
    rows: Option<Rows>,
    folder: PathBuf,
    migrate: Migration,
    /// What [`Store::catch_up`] has yet to give; none if that is everything.
    news: Option<Vec<Update>>,
    revision: u64,
}

enum Rows {
    OnDisk(Database),
    /// The disk is too full for sled to open. These are only read.
    InMemory {
        rows: BTreeMap<String, Bytes>,
        lock: Option<File>,
        next_try: Instant,
    },
}

struct Database {
    db: sled::Db,
    files: Files,
    checksum: Checksum,
    mark: Mark,
}

/// sled's `flush` hands its log to the disk with `sync_file_range`, which a power cut can undo, and it never syncs the
/// blobs, the separate files that hold large values. So both are synced here.
struct Files {
    folder: PathBuf,
    synced_blobs: HashSet<OsString>,
}

impl Files {
    fn sync_blobs(&mut self) -> io::Result<()> {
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
        Ok(())
    }

    /// Blobs go first, whatever the `durability`: a log that outlasts its blob has half a transaction.
    fn flush(&mut self, db: &sled::Db, durability: Durability) -> Result<(), StoreError> {
        self.sync_blobs()?;
        db.flush()?;
        if durability == Durability::Synced {
            durable::sync(&self.folder.join("db"))?;
        }
        Ok(())
    }
}

impl Database {
    fn open(folder: &Path, migrate: Migration) -> Result<Self, StoreError> {
        let (db, checksum) = opening::open(folder, migrate)?;
        let mut files = Files { folder: folder.to_owned(), synced_blobs: HashSet::new() };
        files.flush(&db, Durability::Synced)?;
        [folder.join("conf"), folder.to_owned(), folder.join("..")].iter().try_for_each(|path| durable::sync(path))?;
        Ok(Self { db, files, checksum, mark: Mark::open(folder, checksum.transactions)? })
    }

    fn write(&mut self, writes: &[Write], durability: Durability) -> Result<(), StoreError> {
        let mut batch = sled::Batch::default();
        for (key, value) in writes {
            if let Some(old) = self.db.get(key)? {
                self.checksum.remove(key.as_bytes(), &old);
            }
            match value {
                Some(value) => {
                    self.checksum.add(key.as_bytes(), value);
                    batch.insert(key.as_str(), &**value);
                }
                None => batch.remove(key.as_str()),
            }
        }
        self.checksum.transactions += 1;
        batch.insert(checksum::KEY, self.checksum.encode());
        self.db.apply_batch(batch)?;
        match durability {
            Durability::Synced => self.sync(),
            Durability::Lazy => self.files.flush(&self.db, durability),
        }
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        if self.mark.transactions < self.checksum.transactions {
            self.files.flush(&self.db, Durability::Synced)?;
            self.mark.set(self.checksum.transactions)?;
        }
        Ok(())
    }
}

impl Embedded {
    pub(crate) fn open(folder: &Path, migrate: Migration) -> Result<Self, StoreError> {
        let mut store = Self { rows: None, folder: folder.to_owned(), migrate, news: None, revision: 0 };
        store.rows()?;
        Ok(store)
    }

    fn rows(&mut self) -> Result<&mut Rows, StoreError> {
        let rows = match self.rows.take() {
            Some(rows) => rows,
            None => match self.room_for(&[]).and_then(|()| Database::open(&self.folder, self.migrate)) {
                Err(StoreError::Full(_)) if self.folder.exists() => {
                    let lock = opening::lock(&self.folder)?;
                    let rows = opening::read_only(&self.folder, self.migrate)?;
                    Rows::InMemory { rows, lock, next_try: Instant::now() }
                }
                database => Rows::OnDisk(database?),
            },
        };
        Ok(self.rows.insert(rows))
    }

    /// The database, if there is room for the `writes`.
    fn writable(&mut self, writes: &[Write]) -> Result<&mut Database, StoreError> {
        self.room_for(writes)?;
        self.close_if_stuck();
        let (folder, migrate) = (self.folder.clone(), self.migrate);
        let rows = self.rows()?;
        let began = Instant::now();
        if let Rows::InMemory { lock, next_try, .. } = rows
            && *next_try <= began
        {
            *lock = None;
            match Database::open(&folder, migrate) {
                Ok(database) => *rows = Rows::OnDisk(database),
                // A quota shows only in the attempt, and all other calls wait while that is made.
                Err(error) => {
                    *next_try = began + began.elapsed() * 10;
                    *lock = opening::lock(&folder)?;
                    return Err(error);
                }
            }
        }
        match rows {
            Rows::OnDisk(database) => Ok(database),
            Rows::InMemory { .. } => Err(StoreError::disk_full()),
        }
    }

    /// Files need more room than other rows, so that switches go on working when publishes no longer do.
    fn room_for(&self, writes: &[Write]) -> Result<(), StoreError> {
        let folder = self.folder.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
        let disk = rustix::fs::statvfs(folder).map_err(io::Error::from)?;
        let values = writes.iter().filter_map(|(_, value)| value.as_ref());
        let has_file = values.clone().any(|value| rcode_proto::Applet::is_one(value));
        let needed = RESERVE_BYTES * if has_file { 4 } else { 1 } + values.map(|it| it.len() as u64 * 2).sum::<u64>();
        // Some file systems do not count their blocks, or their files.
        if disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < needed {
            Err(StoreError::disk_full())
        } else if disk.f_files > 0 && disk.f_favail < RESERVE_FILES {
            Err(StoreError::Full(
                "the broker's disk is full: it has no inodes left; remove some files there".to_owned(),
            ))
        } else {
            Ok(())
        }
    }

    /// sled also writes by itself, to tidy up, and once that has failed it refuses all writes and some reads. No row has
    /// changed by it, so it need only be opened again.
    fn close_if_stuck(&mut self) {
        self.rows.take_if(|rows| matches!(rows, Rows::OnDisk(database) if database.db.flush().is_err()));
    }

    /// After a failed write, what sled has in memory may differ from the disk, which is what counts.
    fn close(&mut self) {
        self.rows = None;
        self.news = None;
    }
}

fn row(row: sled::Result<(sled::IVec, sled::IVec)>) -> Result<Row, StoreError> {
    Ok(row.map(|(key, value)| (String::from_utf8_lossy(&key).into_owned(), Bytes::from_owner(value)))?)
}

impl Store for Embedded {
    fn catch_up(&mut self, _: bool) -> Result<Vec<Update>, StoreError> {
        let news = match self.news.take() {
            Some(news) => news,
            None => vec![Update::Whole(self.range(MIRRORED..&end_of(MIRRORED), usize::MAX)?)],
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
        self.writable(&writes)?.write(&writes, durability).inspect_err(|_| self.close())?;
        writes.retain(|(key, _)| key.starts_with(MIRRORED));
        self.news = Some(vec![Update::Changes(writes)]);
        Ok(true)
    }

    fn range(&mut self, keys: Range<&str>, limit: usize) -> Result<Vec<Row>, StoreError> {
        self.close_if_stuck();
        match self.rows()? {
            Rows::OnDisk(database) => database.db.range(keys).map(row).take(limit).collect(),
            Rows::InMemory { rows, .. } => {
                let rows = rows.range::<str, _>((Bound::Included(keys.start), Bound::Unbounded));
                let rows = rows.take_while(|(key, _)| key.as_str() < keys.end).take(limit);
                Ok(rows.map(|(key, value)| (key.clone(), value.clone())).collect())
            }
        }
    }

    fn check_room(&mut self) -> Result<(), StoreError> {
        self.writable(&[]).map(drop)
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        match &mut self.rows {
            Some(Rows::OnDisk(database)) => database.sync().inspect_err(|_| self.close()),
            _ => Ok(()),
        }
    }
}

//! What the broker keeps, in sled: applets, pins, and the last good version of each policy file.
//!
//! | Key | Value |
//! |---|---|
//! | `format` | the version of this layout, 4 bytes, big-endian |
//! | `applet/NAME/` and the version in 4 bytes, big-endian | the applet file as it was published |
//! | `pin/ENVIRONMENT` | the profile's name |
//! | `policy/FILE` | the file's text |

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use bytes::Bytes;
use rcode_files::durable;

const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "format";
const CACHE_BYTES: u64 = 16 << 20;
/// A broker that was just killed may hold its lock a moment longer.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// A table of texts by name.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Table {
    Pins,
    Policies,
}

impl Table {
    fn prefix(self) -> &'static str {
        match self {
            Self::Pins => "pin/",
            Self::Policies => "policy/",
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("another broker is using it; stop that one, or give this one another --data")]
    Locked,
    #[error("it is in store format {0}, and this rcode reads format {FORMAT}; upgrade rcode")]
    Format(u32),
    #[error("the store failed: {0}")]
    Sled(#[from] sled::Error),
    #[error("the store failed: {}", rcode_files::describe(.0))]
    Io(#[from] io::Error),
}

pub(crate) struct Store {
    db: sled::Db,
    folder: PathBuf,
    synced_blobs: HashSet<OsString>,
}

impl Store {
    pub(crate) fn open(folder: &Path) -> Result<Self, StoreError> {
        let deadline = Instant::now() + LOCK_WAIT;
        let db = loop {
            match sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).open() {
                // sled tells a held lock from other failures only in words.
                Err(sled::Error::Io(error)) if error.to_string().contains("could not acquire lock") => {
                    if Instant::now() >= deadline {
                        return Err(StoreError::Locked);
                    }
                    std::thread::sleep(Duration::from_millis(20));
                }
                opened => break opened?,
            }
        };
        let mut store = Self { db, folder: folder.to_owned(), synced_blobs: HashSet::new() };
        match store.db.get(FORMAT_KEY)?.map(|value| version_in(&value)) {
            Some(FORMAT) => {}
            Some(other) => return Err(StoreError::Format(other)),
            None => {
                store.db.insert(FORMAT_KEY, &FORMAT.to_be_bytes())?;
                store.sync()?;
                [folder.join("conf"), folder.to_owned(), folder.join("..")]
                    .iter()
                    .try_for_each(|path| durable::sync(path))?;
            }
        }
        Ok(store)
    }

    /// The highest version published under `name`.
    pub(crate) fn latest(&self, name: &str) -> Result<Option<u32>, StoreError> {
        Ok(self.db.scan_prefix(applet_prefix(name)).keys().next_back().transpose()?.map(|key| version_in(&key)))
    }

    pub(crate) fn applet(&self, name: &str, version: u32) -> Result<Option<Bytes>, StoreError> {
        Ok(self.db.get(applet_key(name, version))?.map(Bytes::from_owner))
    }

    /// Returns once the applet is on the disk.
    pub(crate) fn add_applet(&mut self, name: &str, version: u32, file: &[u8]) -> Result<(), StoreError> {
        self.db.insert(applet_key(name, version), file)?;
        self.sync()
    }

    pub(crate) fn read(&self, table: Table) -> Result<BTreeMap<String, String>, StoreError> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let rows = self.db.scan_prefix(table.prefix());
        rows.map(|row| Ok(row.map(|(key, value)| (text(&key[table.prefix().len()..]), text(&value)))?)).collect()
    }

    /// Sets or removes rows, all or none, and returns once that is on the disk.
    pub(crate) fn write<'a>(
        &mut self,
        table: Table,
        rows: impl IntoIterator<Item = (&'a str, Option<&'a str>)>,
    ) -> Result<(), StoreError> {
        let mut batch = sled::Batch::default();
        for (name, value) in rows {
            let key = [table.prefix(), name].concat().into_bytes();
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        self.db.apply_batch(batch)?;
        self.sync()
    }

    /// sled's `flush` hands its log to the disk with `sync_file_range`, which a power cut can undo, and it never syncs
    /// the separate files that hold large values. So both are synced here.
    pub(crate) fn sync(&mut self) -> Result<(), StoreError> {
        self.db.flush()?;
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
}

/// Names hold no `/`, so one name's prefix is never another's.
fn applet_prefix(name: &str) -> Vec<u8> {
    format!("applet/{name}/").into_bytes()
}

fn applet_key(name: &str, version: u32) -> Vec<u8> {
    [applet_prefix(name), version.to_be_bytes().to_vec()].concat()
}

fn version_in(bytes: &[u8]) -> u32 {
    bytes.last_chunk().map_or(0, |version| u32::from_be_bytes(*version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_ordered_by_number_within_one_name() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::open(folder.path()).unwrap();
        let large = vec![7; 2 << 20];
        for (name, version, file) in [("a", 2, &b"two"[..]), ("a", 256, &large), ("ab", 999, b"other")] {
            store.add_applet(name, version, file).unwrap();
        }
        drop(store);
        let store = Store::open(folder.path()).unwrap();
        assert_eq!((store.latest("a").unwrap(), store.latest("b").unwrap()), (Some(256), None));
        assert_eq!(store.applet("a", 256).unwrap().unwrap(), large);
    }

    #[test]
    fn a_later_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::open(folder.path()).unwrap();
        store.db.insert(FORMAT_KEY, &2_u32.to_be_bytes()).unwrap();
        store.sync().unwrap();
        drop(store);
        assert!(matches!(Store::open(folder.path()), Err(StoreError::Format(2))));
    }
}

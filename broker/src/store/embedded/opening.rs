//! Opening sled: taking its lock, migrating an earlier format, and making sure that nothing is lost.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Once,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rcode_files::{FileError, describe};

use super::{
    FORMAT, Migration,
    checksum::{self, Checksum},
    mark, row,
};
use crate::store::{FORMAT_KEY, StoreError, version_in};

const CACHE_BYTES: u64 = 16 << 20;
/// A broker that was just killed may hold its lock a moment longer.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// Takes the lock that sled takes, if there is a database.
pub(super) fn lock(folder: &Path) -> Result<Option<File>, StoreError> {
    let file = match File::open(folder.join("db")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(LOCK_WAIT / 100),
            Err(TryLockError::WouldBlock) => return Err(StoreError::Locked),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
}

/// Opens the store in `folder`, in the present format, if it is whole. What that wrote is not synced yet.
pub(super) fn open(folder: &Path, migrate: Migration) -> Result<(sled::Db, Checksum), StoreError> {
    open_at(folder, folder, migrate)
}

/// Reads all the rows of the store in `folder` without writing there. sled writes as it opens, so it is given a copy.
pub(super) fn read_only(folder: &Path, migrate: Migration) -> Result<BTreeMap<String, Bytes>, StoreError> {
    let mut failures = Vec::new();
    for place in [PathBuf::from("/dev/shm"), std::env::temp_dir()] {
        let read = || {
            let copy = tempfile::Builder::new().prefix("rcode-store-").permissions(private()).tempdir_in(&place)?;
            copy_store(folder, copy.path())?;
            let (db, _) = open_at(copy.path(), folder, migrate)?;
            db.iter().map(row).map(|row| row.map(|(key, value)| (key, Bytes::copy_from_slice(&value)))).collect()
        };
        match read() {
            Err(StoreError::Full(_)) => failures.push(format!("{} has no room", place.display())),
            Err(StoreError::Failed(why)) => failures.push(format!("in {}, {why}", place.display())),
            outcome => return outcome,
        }
    }
    Err(StoreError::Full(format!(
        "the broker's disk is full, and a copy of the store could not be read elsewhere ({}); \
         free some space, or name a folder with room in TMPDIR",
        failures.join("; ")
    )))
}

fn private() -> fs::Permissions {
    std::os::unix::fs::PermissionsExt::from_mode(0o700)
}

/// sled never changes a blob, so those are only linked.
fn copy_store(folder: &Path, copy: &Path) -> io::Result<()> {
    for entry in folder.read_dir()? {
        let entry = entry?;
        if entry.path().is_file() {
            fs::copy(entry.path(), copy.join(entry.file_name()))?;
        }
    }
    fs::create_dir(copy.join("blobs"))?;
    for blob in std::path::absolute(folder)?.join("blobs").read_dir().into_iter().flatten() {
        let blob = blob?;
        std::os::unix::fs::symlink(blob.path(), copy.join("blobs").join(blob.file_name()))?;
    }
    Ok(())
}

/// Opens the files at `place`, which is the store's `folder` or a copy of it.
fn open_at(place: &Path, folder: &Path, migrate: Migration) -> Result<(sled::Db, Checksum), StoreError> {
    let lock = lock(place)?;
    let marked = mark::read(folder)?;
    let was_used = lock.as_ref().map(File::metadata).transpose()?.is_some_and(|db| db.len() > 0);
    if marked.is_some() && !was_used {
        return Err(StoreError::Damaged("store/db is missing or empty".to_owned()));
    }
    remove_unfinished_snapshots(place)?;
    drop(lock);
    exit_on_panic(folder, || {
        let db = sled::Config::new().path(place).cache_capacity(CACHE_BYTES).open()?;
        let format = db.get(FORMAT_KEY)?.map(|value| version_in(&value));
        if let Some(found) = format.filter(|found| *found > FORMAT) {
            return Err(StoreError::Format { found, known: FORMAT });
        }
        let stored = db.get(checksum::KEY)?.and_then(|row| Checksum::decode(&row));
        let found = Checksum { transactions: stored.map_or(0, |it| it.transactions), sum: sum_of(&db)? };
        match (marked, stored) {
            (Some(_), None) => return Err(StoreError::Damaged("it has lost all that it had".to_owned())),
            (Some(marked), _) if found.transactions < marked => {
                let lost = marked - found.transactions;
                return Err(StoreError::Damaged(format!("it has lost its last changes, {lost} of {marked}")));
            }
            (Some(_), Some(stored)) if stored != found => {
                return Err(StoreError::Damaged("its rows do not add up to their checksum".to_owned()));
            }
            (Some(_), _) => return Ok((db, found)),
            // A crash may have come between the first checksum and the first mark.
            (None, Some(stored)) if stored == found && stored.transactions == 0 => {}
            (None, Some(_)) => warn_unchecked(folder, "it has no store.mark, so it is taken as it is"),
            (None, None) if was_used && format.is_none() => warn_unchecked(folder, "it was used before, and is empty"),
            (None, None) => {}
        }
        let checksum = upgrade(&db, format, found, migrate)?;
        Ok((db, checksum))
    })
}

fn warn_unchecked(folder: &Path, why: &str) {
    tracing::warn!(
        "{}: {why}; look for lost versions and pins, and in `rcode token list` for tokens that you had ended",
        folder.display()
    );
}

/// A crash or a full disk can leave one, which sled would take for its newest snapshot, and for damage.
fn remove_unfinished_snapshots(folder: &Path) -> io::Result<()> {
    let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| path.extension().is_some_and(|it| it == "generating")).try_for_each(fs::remove_file)
}

fn sum_of(db: &sled::Db) -> Result<u128, StoreError> {
    let mut checksum = Checksum::default();
    for row in db.iter() {
        let (key, value) = row?;
        if key != checksum::KEY {
            checksum.add(&key, &value);
        }
    }
    Ok(checksum.sum)
}

/// Brings the rows to the present format, and stores their `checksum`, in one transaction.
fn upgrade(
    db: &sled::Db,
    format: Option<u32>,
    mut checksum: Checksum,
    migrate: Migration,
) -> Result<Checksum, StoreError> {
    let mut batch = sled::Batch::default();
    if format == Some(1) {
        let old = db.iter().map(|row| row.map(|(key, value)| (key.to_vec(), Bytes::from_owner(value))));
        let old: Vec<_> = old.collect::<Result<_, _>>()?;
        old.iter().for_each(|(key, _)| batch.remove(&**key));
        checksum = Checksum::default();
        for (key, value) in migrate(old) {
            checksum.add(key.as_bytes(), &value);
            batch.insert(key.as_str(), &*value);
        }
    } else if let Some(old) = db.get(FORMAT_KEY)? {
        checksum.remove(FORMAT_KEY.as_bytes(), &old);
    }
    checksum.add(FORMAT_KEY.as_bytes(), &FORMAT.to_be_bytes());
    batch.insert(FORMAT_KEY, &FORMAT.to_be_bytes());
    batch.insert(checksum::KEY, checksum.encode());
    db.apply_batch(batch)?;
    Ok(checksum)
}

/// sled panics on some kinds of damage, and a release build cannot catch that. So while this thread is in `read`, a
/// panic ends the process with the words and the status of any other refusal.
fn exit_on_panic<T>(folder: &Path, read: impl FnOnce() -> T) -> T {
    thread_local!(static READING: RefCell<Option<PathBuf>> = const { RefCell::new(None) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let Some(data) = READING.try_with(RefCell::take).ok().flatten() else { return usual(panic) };
            let words = panic.payload_as_str().unwrap_or_default().lines().next().unwrap_or_default();
            let damage = StoreError::Damaged(format!("sled cannot read it ({words})"));
            let _ = writeln!(io::stderr(), "error: {}", FileError::new(&data, damage));
            std::process::exit(1);
        }));
    });
    READING.set(folder.parent().map(Path::to_owned));
    let outcome = read();
    READING.set(None);
    outcome
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        match error {
            // sled passes some on only in words.
            sled::Error::Io(error) if error.to_string().contains("could not acquire lock") => Self::Locked,
            sled::Error::Io(error)
                if matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::NotFound) =>
            {
                Self::Damaged(format!("a part of it is missing ({})", describe(&error)))
            }
            sled::Error::Io(error) => error.into(),
            sled::Error::Corruption { .. } => Self::Damaged("a record in it fails its checksum".to_owned()),
            error => Self::Damaged(format!("sled cannot read it ({error})")),
        }
    }
}

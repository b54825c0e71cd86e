//! One node to a data folder.

use std::{
    fs::{File, TryLockError},
    io,
    os::unix::fs::MetadataExt,
    path::Path,
};

use rcode_files::{FileError, durable};

/// The folder itself is locked, which needs no free inode and leaves no file for a cleaner to remove. `node.lock` is
/// locked too, for earlier releases and for file systems that lock no folders.
pub(super) struct FolderLock {
    folder: File,
    file: Option<File>,
}

impl FolderLock {
    /// Makes the folder if need be, but does not lock it yet.
    pub(super) fn open(data: &Path) -> Result<Self, FileError> {
        durable::create_folder(data)?;
        let folder = File::open(data).map_err(|error| FileError::io(data, "open", &error))?;
        Ok(Self { folder, file: lock_file(&data.join("node.lock"))? })
    }

    pub(super) fn try_lock(&self) -> Result<(), TryLockError> {
        match (self.folder.try_lock(), &self.file) {
            (Ok(()) | Err(TryLockError::Error(_)), Some(file)) => file.try_lock(),
            (outcome, _) => outcome,
        }
    }

    /// What marks this node's processes, and then what an earlier release marked them with. No other node has these
    /// numbers while the files are open.
    pub(super) fn owners(&self) -> io::Result<Vec<String>> {
        let owner = |file: &File| file.metadata().map(|it| format!("{}:{}", it.dev(), it.ino()));
        [&self.folder].into_iter().chain(&self.file).map(owner).collect()
    }
}

/// Gives nothing if the disk has no room for it.
pub(super) fn lock_file(path: &Path) -> Result<Option<File>, FileError> {
    match File::options().create(true).append(true).open(path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => Ok(None),
        opened => opened.map(Some).map_err(|error| FileError::io(path, "open", &error)),
    }
}

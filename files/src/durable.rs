//! Writes that survive a power cut: a file has its old content or its new, never a part.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use crate::FileError;

/// The mode of a file that only its owner may read.
pub const PRIVATE: u32 = 0o600;
/// The mode of a file that anyone may read.
pub const PUBLIC: u32 = 0o644;

/// Puts `content` at `path`, in place of whatever was there. One writer at a time.
pub fn replace(path: &Path, content: &[u8], mode: u32) -> Result<(), FileError> {
    let draft = with_suffix(path, ".new");
    // A crash may have left one, and its mode would stick.
    let _ = fs::remove_file(&draft);
    let outcome =
        write_new(&draft, content, mode).and_then(|()| fs::rename(&draft, path)).and_then(|()| sync_parent(path));
    outcome.map_err(|error| {
        let _ = fs::remove_file(&draft);
        FileError::io(path, "write", &error)
    })
}

/// Writes a file that must not exist yet.
pub fn create(path: &Path, content: &[u8], mode: u32) -> Result<(), FileError> {
    write_new(path, content, mode)
        .and_then(|()| sync_parent(path))
        .map_err(|error| FileError::io(path, "create", &error))
}

/// Makes sure that there is a folder at `path`; a new one is private to its owner.
pub fn create_folder(path: &Path) -> Result<(), FileError> {
    if path.is_dir() {
        return Ok(());
    }
    // Each new folder lasts only once the one that holds it is on the disk.
    let new = missing_folders(path);
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    let created = created.and_then(|()| new.into_iter().try_for_each(sync_parent));
    created.map_err(|error| FileError::io(path, "make a folder of", &error))
}

/// Waits until the file or folder at `path` is on the disk.
pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// `path` with `suffix` added to its last part, whatever dots that already has.
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// `path` and the folders above it, as far as they do not exist.
fn missing_folders(path: &Path) -> Vec<&Path> {
    path.ancestors().take_while(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()).collect()
}

fn write_new(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
    file.write_all(content).and_then(|()| file.sync_all()).inspect_err(|_| {
        let _ = fs::remove_file(path);
    })
}

fn sync_parent(path: &Path) -> io::Result<()> {
    sync(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn replace_overwrites_and_create_does_not() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        fs::write(with_suffix(&path, ".new"), "left by a crash").unwrap();
        replace(&path, b"one", PRIVATE).unwrap();
        replace(&path, b"two", PRIVATE).unwrap();
        assert!(create(&path, b"three", PUBLIC).is_err());
        assert_eq!(fs::read(&path).unwrap(), b"two");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, PRIVATE);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn every_folder_on_the_way_counts_as_new() {
        let root = tempfile::tempdir().unwrap();
        let (outer, inner) = (root.path().join("a"), root.path().join("a/b"));
        assert_eq!(missing_folders(&inner), [&inner, &outer]);
        create_folder(&inner).unwrap();
        assert!(missing_folders(&inner).is_empty());
        assert_eq!(outer.metadata().unwrap().permissions().mode() & 0o777, 0o700);
        assert_eq!(missing_folders(Path::new("not-there")), [Path::new("not-there")]);
    }
}

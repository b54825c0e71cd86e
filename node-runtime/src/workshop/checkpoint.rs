//! The copy of a retry block's state folder, from before the first try until the call is over.
//!
//! It is on disk before a try begins, so a node that dies in one puts the folder back when it starts.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs::{self, File, Metadata},
    io,
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, lchown, symlink},
    },
    path::{Path, PathBuf},
};

use rcode_ariel::TaskId;
use rcode_files::{FileError, durable};

use crate::toolset::Checkpoint;

/// The format's version is the name of the folder that holds the copies.
const FORMAT: &str = "1";
/// Files and bytes that a state folder may hold, and how deep it may be.
const LARGEST: (u64, u64) = (10_000, 256 << 20);
const DEEPEST: usize = 64;

pub(super) struct Checkpoints {
    folder: PathBuf,
    states: BTreeMap<TaskId, PathBuf>,
}

impl Checkpoints {
    /// Makes each state folder fit to start from, but those that are `in_use` already. This blocks.
    pub(super) fn open(
        folder: PathBuf,
        states: BTreeMap<TaskId, PathBuf>,
        in_use: &BTreeMap<TaskId, PathBuf>,
    ) -> Result<Self, FileError> {
        let checkpoints = Self { folder: folder.join(FORMAT), states };
        for (task, state) in checkpoints.states.iter().filter(|(task, state)| in_use.get(task) != Some(state)) {
            let copy = checkpoints.copy_of(*task);
            fs::create_dir_all(state).map_err(|error| FileError::io(state, "make a folder of", &error))?;
            if fs::read(copy.join("origin")).is_ok_and(|origin| origin == state.as_os_str().as_bytes()) {
                take(Checkpoint::Restore, state, &copy)?;
                tracing::warn!("{task} was in a try when its node ended, so {} is put back", state.display());
            }
            take(Checkpoint::Commit, state, &copy)?;
        }
        Ok(checkpoints)
    }

    pub(super) async fn take(&self, task: TaskId, step: Checkpoint) -> Result<(), String> {
        let Some(state) = self.states.get(&task).cloned() else { return Ok(()) };
        let copy = self.copy_of(task);
        let outcome =
            tokio::task::spawn_blocking(move || take(step, &state, &copy)).await.map_err(|error| error.to_string())?;
        let verb = if step == Checkpoint::Restore { "put back" } else { "saved" };
        outcome.map_err(|error| format!("cannot be {verb}: {error}"))
    }

    fn copy_of(&self, task: TaskId) -> PathBuf {
        self.folder.join(task.0.to_string())
    }
}

/// The file `origin` names the state folder. It is written last and removed first, so the copy is whole while it is there.
fn take(step: Checkpoint, state: &Path, copy: &Path) -> Result<(), FileError> {
    let (origin, files) = (copy.join("origin"), copy.join("files"));
    match step {
        Checkpoint::Save => {
            take(Checkpoint::Commit, state, copy)?;
            durable::create_folder(&files)?;
            mirror(state, &files, &mut { LARGEST }, 0)?;
            durable::replace(&origin, state.as_os_str().as_bytes(), durable::PRIVATE)
        }
        // A reload has given the task another folder since the copy was made.
        Checkpoint::Restore if is_of_another(&origin, state) => Ok(()),
        Checkpoint::Restore => {
            fs::create_dir_all(state).map_err(|error| FileError::io(state, "make a folder of", &error))?;
            mirror(&files, state, &mut { LARGEST }, 0)
        }
        // The files stay, so that the next copy writes only what has changed.
        Checkpoint::Commit if origin.exists() => fs::remove_file(&origin)
            .and_then(|()| durable::sync(copy))
            .map_err(|error| FileError::io(&origin, "remove", &error)),
        Checkpoint::Commit => Ok(()),
    }
}

fn is_of_another(origin: &Path, state: &Path) -> bool {
    fs::read(origin)
        .map_or_else(|error| error.kind() == io::ErrorKind::NotFound, |it| it != state.as_os_str().as_bytes())
}

/// Makes the folder `to` like `from`. Files are rewritten in place, since the task may have them open. Links are not
/// followed, and sockets, pipes and devices are left alone.
fn mirror(from: &Path, to: &Path, room: &mut (u64, u64), depth: usize) -> Result<(), FileError> {
    let (sources, targets) = (entries(from)?, entries(to)?);
    let same_kind = |name: &OsString, target: &Metadata| {
        sources.get(name).is_some_and(|source| source.file_type() == target.file_type())
    };
    for (name, target) in targets.iter().filter(|(name, target)| !same_kind(name, target)) {
        let path = to.join(name);
        let removed = if target.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
        removed.map_err(|error| FileError::io(&path, "remove", &error))?;
    }
    for (name, source) in &sources {
        let (from, to) = (from.join(name), to.join(name));
        *room = room.0.checked_sub(1).zip(room.1.checked_sub(source.len())).filter(|_| depth < DEEPEST).ok_or_else(
            || {
                let (files, mebibytes) = (LARGEST.0, LARGEST.1 >> 20);
                FileError::new(
                    &from,
                    format_args!("a state folder may hold {files} files and {mebibytes} MiB, {DEEPEST} folders deep"),
                )
            },
        )?;
        let failed = |error: io::Error| FileError::io(&from, "copy", &error);
        if source.is_dir() {
            fs::create_dir_all(&to).map_err(failed)?;
            mirror(&from, &to, room, depth + 1)?;
        } else {
            copy(&from, &to, source).map_err(failed)?;
        }
        // Only root may give a file away, and only root can have had another's.
        let _ = lchown(&to, Some(source.uid()), Some(source.gid()));
        if !source.is_symlink() {
            fs::set_permissions(&to, source.permissions()).map_err(failed)?;
        }
    }
    durable::sync(to).map_err(|error| FileError::io(to, "write", &error))
}

fn copy(from: &Path, to: &Path, source: &Metadata) -> io::Result<()> {
    if source.is_symlink() {
        let _ = fs::remove_file(to);
        return symlink(fs::read_link(from)?, to);
    }
    let (content, target) = (fs::read(from)?, fs::symlink_metadata(to).ok());
    if target.as_ref().is_some_and(|target| target.len() == source.len())
        && fs::read(to).is_ok_and(|old| old == content)
    {
        return Ok(());
    }
    // One that is read-only cannot be open for writing, and one with two names must not change under the other.
    if target.is_some_and(|target| target.permissions().readonly() || target.nlink() > 1) {
        fs::remove_file(to)?;
    }
    let mut file = File::create(to)?;
    io::Write::write_all(&mut file, &content).and_then(|()| file.sync_all())
}

fn entries(folder: &Path) -> Result<BTreeMap<OsString, Metadata>, FileError> {
    let read = || {
        folder
            .read_dir()?
            .map(|entry| entry.and_then(|entry| Ok((entry.file_name(), entry.metadata()?))))
            .collect::<io::Result<_>>()
    };
    let mut entries: BTreeMap<_, Metadata> =
        read().map_err(|error: io::Error| FileError::io(folder, "read", &error))?;
    entries.retain(|_, entry| entry.is_file() || entry.is_dir() || entry.is_symlink());
    Ok(entries)
}

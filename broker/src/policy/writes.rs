//! The policy files that may be half written. A first half can be a valid policy, so parsing cannot tell.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use notify::{
    Event, EventKind,
    event::{AccessKind, ModifyKind},
};
use rcode_files::settings::is_toml;

use crate::locks::lock;

/// A file must be this quiet before it is taken, so that a save in several steps counts once.
pub(super) const SETTLE: Duration = Duration::from_millis(150);
/// How long a file must be quiet if its save was not seen, or stay away if it has gone. An editor renames a file before
/// it writes the new one.
pub(super) const GRACE: Duration = Duration::from_secs(1);
/// A file that was written to and not closed for this long is taken as it is.
const ABANDONED: Duration = Duration::from_secs(30);
const MAX_TRACKED: usize = 20_000;

#[derive(Default)]
struct State {
    /// The real path of the policy folder, and those of the policies.
    folder: PathBuf,
    files: BTreeSet<PathBuf>,
    /// Until when each file counts as unfinished, unless more is heard of it.
    open: BTreeMap<PathBuf, Instant>,
    settling: BTreeMap<PathBuf, Instant>,
}

#[derive(Clone, Default)]
pub(super) struct Writes(Arc<Mutex<State>>);

impl Writes {
    pub(super) fn follow(&self, folder: PathBuf, files: BTreeSet<PathBuf>) {
        let mut state = lock(&self.0);
        state.folder = folder;
        state.files = files;
    }

    /// The files that are unfinished now, or were at some time `since`.
    pub(super) fn unfinished(&self, since: Instant) -> BTreeSet<PathBuf> {
        let State { open, settling, .. } = &mut *lock(&self.0);
        open.retain(|_, until| *until > since);
        settling.retain(|_, until| *until > since);
        open.keys().chain(settling.keys()).cloned().collect()
    }

    /// Whether the last scan passed over a file that will soon count as finished.
    pub(super) fn is_settling(&self) -> bool {
        !lock(&self.0).settling.is_empty()
    }

    pub(super) fn hold_back(&self, file: PathBuf, time: Duration) {
        lock(&self.0).settling.insert(file, Instant::now() + time);
    }

    /// Returns whether the event may concern a policy.
    pub(super) fn note(&self, event: &Event) -> bool {
        let (mut state, mut concerns_one) = (lock(&self.0), event.need_rescan());
        for path in &event.paths {
            let is_in_folder = path.starts_with(&state.folder);
            let is_policy = state.files.contains(path) || (is_in_folder && is_toml(path));
            let is_write = matches!(event.kind, EventKind::Modify(ModifyKind::Data(_)));
            concerns_one |= is_policy || (is_in_folder && !is_write);
            if !is_policy || state.open.len() + state.settling.len() >= MAX_TRACKED {
                continue;
            }
            match event.kind {
                EventKind::Modify(ModifyKind::Metadata(_)) => {}
                _ if is_write => drop(state.open.insert(path.clone(), Instant::now() + ABANDONED)),
                kind => {
                    state.open.remove(path);
                    let is_saved = matches!(kind, EventKind::Access(AccessKind::Close(_))) || path.exists();
                    state.settling.insert(path.clone(), Instant::now() + if is_saved { SETTLE } else { GRACE });
                }
            }
        }
        concerns_one
    }
}

fn is_younger(file: &Path, limit: Duration) -> bool {
    file.metadata().and_then(|it| it.modified()).is_ok_and(|time| time.elapsed().is_ok_and(|age| age < limit))
}

pub(super) fn is_just_written(file: &Path) -> bool {
    is_younger(file, GRACE)
}

/// Those of `files` that a process has open for writing, as far as this user may see. Events cannot tell that of
/// a write that began before the watch.
pub(super) fn open_for_writing<'a>(files: impl Iterator<Item = &'a PathBuf>) -> Vec<PathBuf> {
    let files = BTreeSet::from_iter(files.filter(|file| is_younger(file, ABANDONED)));
    if files.is_empty() {
        return Vec::new();
    }
    let list = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let descriptors = list("/proc".into()).flat_map(|process| list(process.join("fd")));
    // The mode of the link is that of the descriptor.
    let is_writer = |link: &Path| link.symlink_metadata().is_ok_and(|it| it.permissions().mode() & 0o200 != 0);
    descriptors
        .filter_map(|link| link.read_link().ok().filter(|file| files.contains(file) && is_writer(&link)))
        .collect()
}

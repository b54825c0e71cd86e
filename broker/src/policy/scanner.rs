//! One scan of the policy folder. It keeps a watch on each folder that really holds a policy, since a symlink's own
//! folder hears nothing of writes to its target.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{File, Metadata},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};
use rcode_files::FileError;

use super::{
    folder::{self, Scan},
    writes::{self, GRACE, Writes},
};

/// Events come through another thread. Those of a write that began during a scan get this long to arrive.
const EVENT_DELAY: Duration = Duration::from_millis(10);

pub(crate) struct Scanned {
    pub(crate) files: Result<Scan, FileError>,
    /// The files that count as unchanged, since they are being written, or have only just gone.
    pub(crate) unfinished: BTreeSet<String>,
}

pub(super) struct Scanner {
    folder: PathBuf,
    watcher: Option<RecommendedWatcher>,
    /// Each is kept open, so that a new folder at its path cannot have its inode.
    watched: BTreeMap<PathBuf, File>,
    /// The real path of each policy, as of the last scan.
    paths: Option<BTreeMap<String, PathBuf>>,
    writes: Writes,
}

impl Scanner {
    pub(super) fn new(folder: &Path, writes: Writes, on_change: impl Fn() + Send + 'static) -> Self {
        let noted = writes.clone();
        let handler = move |event: notify::Result<Event>| {
            if event.map_or(true, |event| noted.note(&event)) {
                on_change();
            }
        };
        // The default mask has opens in it, with which each scan would ask for the next.
        let config = Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let watcher = RecommendedWatcher::new(handler, config)
            .inspect_err(|error| tracing::warn!("cannot watch the policies ({error}); they are read every few seconds"))
            .ok();
        Self { folder: folder.to_owned(), watcher, watched: BTreeMap::new(), paths: None, writes }
    }

    pub(super) fn scan(&mut self) -> Scanned {
        let began = Instant::now();
        let (home, paths) = match self.real_paths() {
            Ok(found) => found,
            Err(error) => return Scanned { files: Err(error), unfinished: BTreeSet::new() },
        };
        self.follow(&home, &paths);
        let open = writes::open_for_writing(paths.values());
        let files = folder::scan(&self.folder);
        std::thread::sleep(EVENT_DELAY);
        let mut writes = self.writes.unfinished(began);
        writes.extend(open);
        // The folder may have been replaced during the scan.
        let is_sound = self.watched.get(&home).is_none_or(|open| is_at(open, &self.folder));
        let read = files.iter().flat_map(Scan::keys);
        let unfinished = read.chain(paths.keys()).filter(|name| {
            let is_read = files.as_ref().is_ok_and(|files| files.contains_key(*name));
            !is_sound || !is_read || paths.get(*name).is_none_or(|path| writes.contains(path))
        });
        let listed = writes.iter().filter(|path| path.parent() == Some(&home));
        let listed = listed.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned()));
        let unfinished = unfinished.cloned().chain(listed).collect();
        self.paths = Some(paths);
        Scanned { files, unfinished }
    }

    /// Those of the folder, and of each policy.
    fn real_paths(&self) -> Result<(PathBuf, BTreeMap<String, PathBuf>), FileError> {
        let names = folder::list(&self.folder)?;
        let home = self.folder.canonicalize().map_err(|error| FileError::io(&self.folder, "list", &error))?;
        let real = |(name, path): (String, PathBuf)| {
            let path = path.canonicalize().unwrap_or_else(|_| home.join(&name));
            (name, path)
        };
        let paths = names.into_iter().map(real).collect();
        Ok((home, paths))
    }

    fn follow(&mut self, home: &Path, paths: &BTreeMap<String, PathBuf>) {
        self.writes.follow(home.to_owned(), paths.values().cloned().collect());
        let folders = paths.values().filter_map(|path| path.parent()).chain([home]);
        let linked = paths.values().map(PathBuf::as_path).filter(|path| has_other_name(path));
        let new_folders = self.watch(folders.chain(linked).collect());
        let is_new = |name: &String, path: &PathBuf| match path.parent() {
            Some(folder) if new_folders.contains(folder) => true,
            folder => folder != Some(home) && self.paths.as_ref().and_then(|known| known.get(name)) != Some(path),
        };
        let unseen = paths.iter().filter(|(name, path)| is_new(name, path)).map(|(_, path)| path.clone());
        let just_written = unseen.filter(|path| writes::is_just_written(path));
        // A start does not wait.
        if let Some(known) = &self.paths {
            let gone = known.keys().filter(|name| !paths.contains_key(*name)).map(|name| home.join(name));
            gone.chain(just_written).for_each(|file| self.writes.hold_back(file, GRACE));
        }
    }

    /// Watches just these `folders` and files, and gives those that were not watched before.
    fn watch(&mut self, folders: BTreeSet<&Path>) -> BTreeSet<PathBuf> {
        let (Some(watcher), mut new) = (&mut self.watcher, BTreeSet::new()) else { return BTreeSet::new() };
        for (path, _) in self.watched.extract_if(.., |path, open| !folders.contains(&**path) || !is_at(open, path)) {
            let _ = watcher.unwatch(&path);
        }
        for path in folders {
            if !self.watched.contains_key(path)
                && let Ok(open) = File::open(path)
                && watcher.watch(path, RecursiveMode::NonRecursive).is_ok()
            {
                self.watched.insert(path.to_owned(), open);
                new.insert(path.to_owned());
            }
        }
        new
    }
}

/// Whether it is a hard link or a mount, and so may be written in a way that its folder hears nothing of.
fn has_other_name(file: &Path) -> bool {
    let folder = file.parent().and_then(|folder| folder.metadata().ok());
    let is_shared =
        |(file, folder): (Metadata, Metadata)| file.is_file() && (file.nlink() > 1 || file.dev() != folder.dev());
    file.metadata().ok().zip(folder).is_some_and(is_shared)
}

fn is_at(open: &File, path: &Path) -> bool {
    let [open, found] = [open.metadata(), path.metadata()].map(|it| it.ok().map(|it| (it.dev(), it.ino())));
    open == found
}

#[cfg(test)]
mod tests {
    use std::{fs, io::Write, os::unix::fs::symlink};

    use super::*;

    struct Rig {
        root: tempfile::TempDir,
        scanner: Scanner,
    }

    impl Rig {
        fn new() -> Self {
            let root = tempfile::tempdir().unwrap();
            for folder in ["policies", "elsewhere"] {
                fs::create_dir(root.path().join(folder)).unwrap();
            }
            fs::write(root.path().join("policies/a.toml"), "old").unwrap();
            let mut scanner = Scanner::new(&root.path().join("policies"), Writes::default(), || {});
            assert!(scanner.scan().unfinished.is_empty());
            Self { root, scanner }
        }

        fn path(&self, name: &str) -> PathBuf {
            self.root.path().join(name)
        }

        /// What the broker would make of `a.toml`, once it counts as finished within `time`.
        fn taken_within(&mut self, time: Duration) -> Option<Option<String>> {
            let began = Instant::now();
            while began.elapsed() < time {
                let Scanned { files, unfinished } = self.scanner.scan();
                if !unfinished.contains("a.toml") {
                    return Some(files.unwrap().remove("a.toml").map(Result::unwrap));
                }
            }
            None
        }

        fn waits_for(&mut self, mut writer: File) {
            writer.write_all(b"half").unwrap();
            assert_eq!(self.taken_within(GRACE + GRACE / 2), None);
            writer.write_all(b" and half\n").unwrap();
            drop(writer);
            assert_eq!(self.taken_within(GRACE * 20), Some(Some("half and half\n".to_owned())));
        }
    }

    #[test]
    fn a_write_in_a_folder_that_was_made_anew_is_waited_for() {
        let mut rig = Rig::new();
        for _ in 0..2 {
            fs::remove_dir_all(rig.path("policies")).unwrap();
            fs::create_dir(rig.path("policies")).unwrap();
            rig.waits_for(File::create(rig.path("policies/a.toml")).unwrap());
        }
    }

    #[test]
    fn a_write_through_a_symlink_is_waited_for() {
        let mut rig = Rig::new();
        fs::remove_file(rig.path("policies/a.toml")).unwrap();
        symlink("../elsewhere/plant", rig.path("policies/a.toml")).unwrap();
        rig.waits_for(File::create(rig.path("elsewhere/plant")).unwrap());
        fs::rename(rig.path("elsewhere"), rig.path("before")).unwrap();
        fs::create_dir(rig.path("elsewhere")).unwrap();
        rig.waits_for(File::create(rig.path("elsewhere/plant")).unwrap());
    }

    #[test]
    fn a_write_through_a_hard_link_is_waited_for() {
        let mut rig = Rig::new();
        fs::hard_link(rig.path("policies/a.toml"), rig.path("elsewhere/plant")).unwrap();
        rig.scanner.scan();
        rig.waits_for(File::create(rig.path("elsewhere/plant")).unwrap());
    }

    #[test]
    fn a_file_that_has_just_gone_is_not_missed_yet() {
        let mut rig = Rig::new();
        fs::rename(rig.path("policies/a.toml"), rig.path("policies/a.toml~")).unwrap();
        assert!(rig.scanner.scan().unfinished.contains("a.toml"));
        assert_eq!(rig.taken_within(GRACE * 20), Some(None));
    }
}

//! The policies in force, and what a scan of their folder changes about them.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use rcode_files::{FileError, settings, text};

use sha2::{Digest, Sha256};

use super::Policy;

const MAX_FILES: usize = 10_000;

/// The content of each policy file, by name.
pub(crate) type Scan = BTreeMap<String, Result<String, FileError>>;

/// Every `*.toml` in `folder`, except hidden files, which is where editors keep their drafts.
pub(super) fn list(folder: &Path) -> Result<BTreeMap<String, PathBuf>, FileError> {
    let unreadable = |error| FileError::io(folder, "list", &error);
    let mut files = BTreeMap::new();
    for entry in folder.read_dir().map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if settings::is_toml(name.as_ref()) && !name.starts_with('.') {
            files.insert(name, entry.path());
        }
        if files.len() > MAX_FILES {
            return Err(FileError::new(folder, format_args!("it has too many policies; the limit is {MAX_FILES}")));
        }
    }
    Ok(files)
}

pub(super) fn scan(folder: &Path) -> Result<Scan, FileError> {
    Ok(list(folder)?.into_iter().map(|(name, path)| (name, text::read_regular(&path, settings::MAX_BYTES))).collect())
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Loaded {
    pub(crate) text: Arc<str>,
    pub(crate) policy: Arc<Policy>,
}

/// The last good version of each file, by name.
pub(crate) type Policies = BTreeMap<String, Loaded>;

/// The digest of each file as this broker last took it from its folder.
pub(crate) type Taken = BTreeMap<String, Vec<u8>>;

pub(crate) fn digest(text: &str) -> Vec<u8> {
    Sha256::digest(text).to_vec()
}

/// What a scan changes.
#[derive(Debug, Default)]
pub(crate) struct Review {
    /// Files that have left this broker's folder, or that one of its files replaces.
    pub(crate) removed: Vec<String>,
    /// Files that are new or changed in this broker's folder.
    pub(crate) saved: Vec<(String, Loaded)>,
    /// What is wrong with the folder now.
    pub(crate) problems: Vec<String>,
}

/// Holds the `scan` of a `folder` against the policies in force. The `unfinished` files count as unchanged.
///
/// A policy may have come from another broker's folder, or from a backup. So only what has changed in this folder
/// counts: a copy that is merely out of date overwrites nothing, and a file that was never here is not missed.
pub(crate) fn review(
    folder: &Path,
    scan: &Result<Scan, FileError>,
    unfinished: &BTreeSet<String>,
    (in_force, taken): (&Policies, &Taken),
) -> Review {
    let mut review = Review::default();
    let scan = match scan {
        Ok(scan) => scan,
        Err(error) => {
            return Review { problems: vec![format!("{error} (the last good policies stay in force)")], ..review };
        }
    };
    review
        .removed
        .extend(taken.keys().filter(|name| !scan.contains_key(*name) && !unfinished.contains(*name)).cloned());
    // An environment stays with the file that has it, so a stray copy never displaces the original.
    let staying = in_force.iter().filter(|(name, _)| !review.removed.contains(name));
    let mut owners: BTreeMap<String, &String> =
        staying.map(|(name, loaded)| (loaded.policy.environment.clone(), name)).collect();
    for (name, content) in scan.iter().filter(|(name, _)| !unfinished.contains(*name)) {
        let (path, old) = (folder.join(name), in_force.get(name));
        let is_as_taken = content.as_ref().is_ok_and(|text| taken.get(name) == Some(&digest(text)));
        if let Some(old) = old.filter(|_| is_as_taken) {
            if content.as_deref() != Ok(&*old.text) {
                let problem =
                    "another broker's version of it was saved later, and is in force; bring this one up to date";
                review.problems.push(FileError::new(&path, problem).to_string());
            }
            continue;
        }
        let loaded = content.clone().and_then(|text| {
            let policy = Policy::parse(&path, &text)?;
            match owners.get(&policy.environment).filter(|owner| **owner != name) {
                Some(owner) if scan.contains_key(*owner) || is_as_taken => {
                    let environment = &policy.environment;
                    let problem =
                        format!("environment `{environment}` has its policy in {owner}; keep one file for it");
                    return Err(FileError::new(&path, problem));
                }
                foreign => review.removed.extend(foreign.map(|owner| owner.to_string())),
            }
            owners.insert(policy.environment.clone(), name);
            Ok(Loaded { text: text.into(), policy: policy.into() })
        });
        match loaded {
            Ok(loaded) => review.saved.push((name.clone(), loaded)),
            Err(error) if old.is_some() => {
                review.problems.push(format!("{error} (its last good version stays in force)"))
            }
            Err(error) => review.problems.push(error.to_string()),
        }
    }
    review
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(profile: &str) -> String {
        format!("environment = 'plant'\ndefault = '{profile}'\n[[profile]]\nname = '{profile}'\napplets = {{}}\n")
    }

    /// A store, and what each of two brokers has taken.
    #[derive(Default)]
    struct Brokers(Policies, [Taken; 2]);

    impl Brokers {
        /// The defaults in force after `broker` has scanned these files and defaults, and its problems.
        fn scan(&mut self, broker: usize, files: &[(&str, &str)]) -> (Vec<String>, Vec<String>) {
            let scan = files.iter().map(|(name, default)| (name.to_string(), Ok(policy(default)))).collect();
            let review = review(Path::new("p"), &Ok(scan), &BTreeSet::new(), (&self.0, &self.1[broker]));
            for name in review.removed {
                self.0.remove(&name);
                self.1[broker].remove(&name);
            }
            for (name, loaded) in review.saved {
                self.1[broker].insert(name.clone(), digest(&loaded.text));
                self.0.insert(name, loaded);
            }
            (self.0.values().map(|loaded| loaded.policy.default.clone()).collect(), review.problems)
        }
    }

    #[test]
    fn a_copy_never_displaces_the_original_until_that_is_gone() {
        let mut brokers = Brokers::default();
        brokers.scan(0, &[("b.toml", "calm")]);
        let (defaults, problems) = brokers.scan(0, &[("a.toml", "storm"), ("b.toml", "calm")]);
        assert_eq!(defaults, ["calm"]);
        assert!(problems[0].starts_with("p/a.toml: environment `plant` has its policy in b.toml"));
        assert_eq!(brokers.scan(0, &[("a.toml", "storm")]), (vec!["storm".into()], vec![]));
    }

    #[test]
    fn brokers_with_different_folders_settle_on_the_last_save() {
        let mut brokers = Brokers::default();
        brokers.scan(0, &[("a.toml", "calm")]);
        assert_eq!(brokers.scan(1, &[]), (vec!["calm".into()], vec![]));
        for (name, expected) in [("a.toml", "another broker's version"), ("b.toml", "has its policy in b.toml")] {
            for _ in 0..2 {
                assert_eq!(brokers.scan(1, &[(name, "storm")]), (vec!["storm".into()], vec![]));
                let (defaults, problems) = brokers.scan(0, &[("a.toml", "calm")]);
                assert!(defaults == ["storm"] && problems[0].contains(expected), "{problems:?}");
            }
        }
    }

    #[test]
    fn a_folder_that_cannot_be_read_changes_nothing() {
        let mut brokers = Brokers::default();
        brokers.scan(0, &[("a.toml", "calm")]);
        let missing = Path::new("/no/such/folder");
        let review = review(missing, &scan(missing), &BTreeSet::new(), (&brokers.0, &brokers.1[0]));
        assert_eq!((review.removed.len(), review.saved.len(), review.problems.len()), (0, 0, 1));
    }
}

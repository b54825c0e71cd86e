//! The policies in force, and what a scan of their folder changes about them.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
};

use rcode_files::{FileError, settings, text};

use crate::policy::Policy;

const MAX_FILES: usize = 10_000;

/// The content of each policy file, by name.
pub(crate) type Scan = BTreeMap<String, Result<String, FileError>>;

/// Reads every `*.toml` in `folder`, except hidden files, which is where editors keep their drafts.
pub(crate) fn scan(folder: &Path) -> Result<Scan, FileError> {
    let unreadable = |error| FileError::io(folder, "list", &error);
    let mut scan = Scan::new();
    for entry in folder.read_dir().map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if settings::is_toml(name.as_ref()) && !name.starts_with('.') {
            scan.insert(name, text::read_regular(&entry.path(), settings::MAX_BYTES));
        }
        if scan.len() > MAX_FILES {
            return Err(FileError::new(folder, format_args!("it has too many policies; the limit is {MAX_FILES}")));
        }
    }
    Ok(scan)
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Loaded {
    pub(crate) text: Arc<str>,
    pub(crate) policy: Arc<Policy>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Policies {
    /// The last good version of each file.
    pub(crate) files: BTreeMap<String, Loaded>,
    /// What is wrong with the folder now.
    pub(crate) problems: Vec<String>,
}

impl Policies {
    /// The policies after `scan` of `folder`. The files in `unfinished` are being written, and count as unchanged.
    pub(crate) fn updated(&self, folder: &Path, scan: Result<Scan, FileError>, unfinished: &BTreeSet<String>) -> Self {
        let scan = match scan {
            Ok(scan) => scan,
            Err(error) => {
                return Self {
                    files: self.files.clone(),
                    problems: vec![format!("{error} (the last good policies stay in force)")],
                };
            }
        };
        let mut next = Self::default();
        let mut changed = Vec::new();
        let mut failed = Vec::new();
        for (name, content) in scan {
            let old = self.files.get(&name);
            next.files.extend(old.map(|old| (name.clone(), old.clone())));
            if unfinished.contains(&name) || old.is_some_and(|old| content.as_deref() == Ok(&*old.text)) {
                continue;
            }
            match content.and_then(|text| Ok((Policy::parse(&folder.join(&name), &text)?, text))) {
                Ok((policy, text)) => changed.push((name, Loaded { text: text.into(), policy: policy.into() })),
                Err(error) => failed.push((name, error)),
            }
        }
        // An environment stays with the file that has it, so a stray copy never displaces the original.
        let mut owners: BTreeMap<String, String> =
            next.files.iter().map(|(name, loaded)| (loaded.policy.environment.clone(), name.clone())).collect();
        for (name, loaded) in changed {
            let owner = owners.entry(loaded.policy.environment.clone()).or_insert_with(|| name.clone());
            if *owner == name {
                next.files.insert(name, loaded);
            } else {
                let problem = format!(
                    "environment `{}` has its policy in {owner}; keep one file for it",
                    loaded.policy.environment
                );
                failed.push((name.clone(), FileError::new(&folder.join(name), problem)));
            }
        }
        for (name, error) in failed {
            let kept = if next.files.contains_key(&name) { " (its last good version stays in force)" } else { "" };
            next.problems.push(format!("{error}{kept}"));
        }
        next
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Policy> {
        self.files.values().map(|loaded| &*loaded.policy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(environment: &str, profile: &str) -> String {
        format!(
            "environment = '{environment}'\ndefault = '{profile}'\n[[profile]]\nname = '{profile}'\napplets = {{}}\n"
        )
    }

    fn after(policies: &Policies, files: &[(&str, &str)]) -> Policies {
        let scan = files.iter().map(|(name, text)| (name.to_string(), Ok(text.to_string()))).collect();
        policies.updated(Path::new("p"), Ok(scan), &BTreeSet::new())
    }

    fn defaults(policies: &Policies) -> Vec<&str> {
        policies.iter().map(|policy| policy.default.as_str()).collect()
    }

    #[test]
    fn a_copy_never_displaces_the_original_until_that_is_gone() {
        let (original, copy) = (policy("plant", "calm"), policy("plant", "storm"));
        let first = after(&Policies::default(), &[("b.toml", &original)]);
        let both = after(&first, &[("a.toml", &copy), ("b.toml", &original)]);
        assert_eq!(defaults(&both), ["calm"]);
        assert!(both.problems[0].starts_with("p/a.toml: environment `plant` has its policy in b.toml"));
        let renamed = after(&both, &[("a.toml", &copy)]);
        assert_eq!((defaults(&renamed), renamed.problems.len()), (vec!["storm"], 0));
    }

    #[test]
    fn a_folder_that_cannot_be_read_changes_nothing() {
        let first = after(&Policies::default(), &[("a.toml", &policy("plant", "calm"))]);
        let missing = Path::new("/no/such/folder");
        let next = first.updated(missing, scan(missing), &BTreeSet::new());
        assert_eq!((defaults(&next), next.problems.len()), (vec!["calm"], 1));
    }
}

//! Backups. A backup file is the 6 bytes `RCBKUP`, a format version (2 bytes, little-endian, now 1), a [`Backup`], and
//! the SHA-256 of all that.

use std::{collections::BTreeMap, path::Path};

use bytes::Bytes;
use prost::Message;
use rcode_proto::{Applet, check_name, v1};
use sha2::{Digest, Sha256};
use tonic::Status;

use super::{
    Act, Catalog, Change, State,
    audit::{self, Kind},
    library::{file_key, version_key},
    records::{Pin, Reading, Secret, Trial, key_of},
    state::{POLICIES, Table},
    tokens::{ENDED, Role},
};
use crate::{clock::Moment, policy::Policy, store::StoreError};

pub(crate) const MAX_BACKUP_BYTES: usize = 2 << 30;
const MAGIC: &[u8] = b"RCBKUP";
const FORMAT: u16 = 1;
const NAMED: usize = 100;

/// The tables of the [`State`], under the same keys, and what is not mirrored.
#[derive(Message)]
struct Backup {
    #[prost(btree_map = "string, message", tag = "1")]
    applets: BTreeMap<String, v1::AppletInfo>,
    #[prost(btree_map = "string, message", tag = "2")]
    trials: BTreeMap<String, Trial>,
    #[prost(btree_map = "string, message", tag = "3")]
    pins: BTreeMap<String, Pin>,
    #[prost(btree_map = "string, message", tag = "4")]
    choices: BTreeMap<String, Pin>,
    #[prost(btree_map = "string, message", tag = "5")]
    readings: BTreeMap<String, Reading>,
    #[prost(btree_map = "string, message", tag = "6")]
    secrets: BTreeMap<String, Secret>,
    #[prost(btree_map = "string, string", tag = "7")]
    policies: BTreeMap<String, String>,
    /// Of the applets, and of open trials' outcomes, by their keys in the store.
    #[prost(btree_map = "string, bytes", tag = "8")]
    files: BTreeMap<String, Bytes>,
    /// Oldest first.
    #[prost(message, repeated, tag = "9")]
    log: Vec<v1::AuditEntry>,
}

fn copy<T: Message + Default + Clone>(table: &Table<T>) -> BTreeMap<String, T> {
    table.iter().map(|(key, row)| (key.clone(), T::clone(row))).collect()
}

impl Backup {
    fn open(file: &Bytes) -> Result<Self, Status> {
        let wrong = |why: &str| Status::invalid_argument(format!("the backup is refused: {why}"));
        let parts = file.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
        let (format, rest) = parts.ok_or_else(|| wrong("it is not one; `rcode export` makes one"))?;
        if u16::from_le_bytes(*format) != FORMAT {
            let format = u16::from_le_bytes(*format);
            return Err(wrong(&format!("it is in format {format}, and this broker reads format {FORMAT}; upgrade it")));
        }
        let whole =
            rest.split_last_chunk::<32>().filter(|(_, sum)| Sha256::digest(&file[..file.len() - 32])[..] == **sum);
        let backup = whole.and_then(|(body, _)| Self::decode(file.slice_ref(body)).ok()).filter(Self::is_sound);
        backup.ok_or_else(|| wrong("it is damaged or cut short; use another copy"))
    }

    /// Whether each applet is what its key says, and each trial has one.
    fn is_sound(&self) -> bool {
        let keyed =
            |applet: &v1::AppletRef| check_name(&applet.name).ok().map(|()| version_key(&applet.name, applet.version));
        self.applets.iter().all(|(key, info)| {
            let file = self.files.get(&file_key(key)).and_then(|file| Applet::open(file.clone()).ok());
            info.applet.as_ref().and_then(keyed).as_ref() == Some(key)
                && file.is_none_or(|file| info.applet == Some(file.reference()))
        }) && self
            .trials
            .iter()
            .all(|(key, trial)| self.applets.get(key).is_some_and(|it| it.applet == trial.facts.candidate))
    }

    fn bytes_of(&self, keys: &[String]) -> usize {
        keys.iter().filter_map(|key| self.files.get(key)).map(Bytes::len).sum()
    }

    /// The files that go with a version: its own, and if it is on trial, its outcomes.
    fn file_keys(&self, key: &str) -> Vec<String> {
        let held = self.trials.get(key).filter(|trial| trial.is_open()).map(Trial::held_keys);
        held.into_iter().flatten().chain([file_key(key)]).collect()
    }
}

impl Catalog {
    pub(crate) fn export(&mut self, act: &Act) -> Result<Bytes, Status> {
        self.catch_up(true)?;
        let mut backup = {
            let state = self.state.read();
            Backup {
                applets: copy(&state.applets),
                trials: copy(&state.trials),
                pins: copy(&state.pins),
                choices: copy(&state.choices),
                readings: copy(&state.readings),
                secrets: copy(&state.secrets),
                policies: state.policies.iter().map(|(file, loaded)| (file.clone(), loaded.text.to_string())).collect(),
                ..Backup::default()
            }
        };
        backup.log = self.whole_log()?;
        for key in backup.applets.keys().flat_map(|key| backup.file_keys(key)).collect::<Vec<_>>() {
            let ended = || Status::aborted("a trial ended during the export; try again");
            let file = self.store.get(&key)?.ok_or_else(ended)?;
            backup.files.insert(key, file);
        }
        if backup.encoded_len() > MAX_BACKUP_BYTES - 64 {
            return Err(Status::resource_exhausted(
                "the store is above the 2 GiB that a backup holds; copy it instead",
            ));
        }
        let mut file = [MAGIC, &FORMAT.to_le_bytes()].concat();
        backup.encode(&mut file).map_err(|error| Status::internal(error.to_string()))?;
        file.extend(Sha256::digest(&file));
        // A full disk is when a backup is wanted most.
        let _ = self.record(&mut vec![act.entry(Kind::Backup, "", "a backup is exported".to_owned())]);
        Ok(file.into())
    }

    pub(crate) fn import(&mut self, file: &Bytes, act: &Act) -> Result<v1::ImportResponse, Status> {
        let mut backup = Backup::open(file)?;
        self.catch_up(true)?;
        let mut kept = backup.leave_what_is_there(&self.state.read());
        let log = |_: &State, change: &mut Change, entry: &v1::AuditEntry| {
            change.imported = entry.sequence;
            change.entries.push(entry.clone());
        };
        self.change_each(&mut &backup.log[..], Message::encoded_len, log)?;
        // Highest first, and policies, pins and node tokens last: nodes are never offered half of it.
        let versions: Vec<_> =
            backup.applets.iter().rev().map(|(key, info)| (key, info, backup.file_keys(key))).collect();
        let large_versions = self.change_each(
            &mut &versions[..],
            |(.., files)| backup.bytes_of(files),
            |state, change, (key, info, files)| {
                if state.applets.get(key).is_none() {
                    state.applets.put(change, key, info);
                    backup.trials.get(*key).into_iter().for_each(|trial| state.trials.put(change, key, trial));
                    files.iter().for_each(|file| change.write(file.clone(), backup.files.get(file).cloned()));
                }
            },
        )?;
        self.restore(&backup.pins, |state| &state.pins)?;
        self.restore(&backup.choices, |state| &state.choices)?;
        self.restore(&backup.readings, |state| &state.readings)?;
        let policies = Vec::from_iter(&backup.policies);
        let large_policies = self.change_each(
            &mut &policies[..],
            |(_, text)| text.len(),
            |_, change, (file, text)| change.write(key_of(POLICIES, file), Some(text.to_string().into())),
        )?;
        self.restore(&backup.secrets, |state| &state.secrets)?;
        let counts = [
            (versions.len() - large_versions.len(), "applet", "applets"),
            (policies.len() - large_policies.len(), "policy", "policies"),
            (backup.pins.len(), "pin", "pins"),
            (backup.readings.len(), "reading", "readings"),
            (backup.secrets.values().filter(|secret| secret.token.ends_unix_ms.is_none()).count(), "token", "tokens"),
            (backup.log.len(), "audit entry", "audit entries"),
        ];
        let counts = counts.into_iter().filter(|(count, ..)| *count > 0);
        let added: Vec<_> =
            counts.map(|(count, one, many)| format!("{count} {}", if count == 1 { one } else { many })).collect();
        let what = format!(
            "a backup is imported, which adds {}",
            if added.is_empty() { "nothing".into() } else { added.join(", ") }
        );
        self.record(&mut vec![act.entry(Kind::Backup, "", what)])?;
        let applets = large_versions.iter().filter_map(|(_, info, _)| Some(info.applet.as_ref()?.to_string()));
        let left_out: Vec<_> = applets.chain(large_policies.iter().map(|(file, _)| file.to_string())).collect();
        if !left_out.is_empty() {
            let more = if left_out.len() > NAMED { ", and more" } else { "" };
            return Err(Status::resource_exhausted(format!(
                "the backup is imported except for {}{more}: {}; raise it, and import again",
                left_out[..left_out.len().min(NAMED)].join(", "),
                StoreError::TooLarge
            )));
        }
        kept.truncate(NAMED);
        Ok(v1::ImportResponse { added, kept })
    }

    fn restore<T: Message + Default>(
        &mut self,
        rows: &BTreeMap<String, T>,
        table: fn(&State) -> &Table<T>,
    ) -> Result<(), Status> {
        self.change_each(
            &mut &Vec::from_iter(rows)[..],
            |(_, row)| row.encoded_len(),
            |state, change, (key, row)| {
                if table(state).get(key).is_none() {
                    table(state).put(change, key, row);
                }
            },
        )
        .map(drop)
    }
}

impl Backup {
    /// Drops all that the `state` has, or has something else for. Returns a sentence for each of the latter.
    fn leave_what_is_there(&mut self, state: &State) -> Vec<String> {
        let mut kept = Vec::new();
        let mut admins = std::collections::BTreeSet::new();
        let (now, latest) = (Moment::now().unix_ms, self.log.last().map_or(0, |entry| entry.unix_ms));
        self.secrets.retain(|key, secret| {
            secret.home.clear();
            // On a clock that is behind, a grace must not have more left than it had at the export.
            secret.token.ends_unix_ms =
                secret.token.ends_unix_ms.map(|end| match end.saturating_sub(now.max(latest)) {
                    0 => ENDED,
                    left => now + left,
                });
            // It may have been revoked since, and whoever imports has one that works.
            let is_admin = secret.token.role == Role::Admin.name() && secret.token.ends_unix_ms != Some(ENDED);
            let is_new = state.secrets.get(key).is_none();
            admins.extend((is_new && is_admin).then(|| secret.token.name.clone()));
            is_new && !is_admin
        });
        kept.extend(
            admins.iter().map(|name| format!("the old secret of token {name} is left out, as every admin's is")),
        );
        self.applets.retain(|key, info| {
            let there = state.applets.get(key);
            let other = there.filter(|there| there.applet != info.applet).and_then(|there| there.applet.as_ref());
            kept.extend(other.map(|other| format!("{other} is another applet here, and stays")));
            there.is_none()
        });
        self.pins.retain(|environment, pin| {
            let there = state.pins.get(environment);
            let other = there.filter(|there| there.profile != pin.profile);
            kept.extend(other.map(|other| format!("{environment} stays pinned to {}", other.profile)));
            there.is_none()
        });
        self.policies.retain(|file, text| {
            let policy = Policy::parse(Path::new(file), text).inspect_err(|error| kept.push(error.to_string()));
            let Ok(policy) = policy else { return false };
            let there = state.environments.get(&policy.environment).or(state.policies.get(file).map(|it| &it.policy));
            let other = there.filter(|there| ***there != policy);
            kept.extend(other.map(|other| {
                format!(
                    "{} keeps the policy that it has here, which differs from the backup's; \
                     for that one, remove this one's file and import again",
                    other.environment
                )
            }));
            there.is_none()
        });
        self.readings.retain(|key, _| state.readings.get(key).is_none());
        self.log.retain(|entry| audit::is_missing(state, entry));
        kept
    }
}

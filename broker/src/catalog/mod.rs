//! All that the broker keeps, and every change to it.
//!
//! A change is planned from the `state`, with its `shelf` of incidents, and goes to the store in one transaction with its
//! `audit` entries. If another broker was quicker, it is planned again. `publishing`, `trials`, `profiles`, `tokens`,
//! `incidents` and `backup` plan the changes; `library` says which version a name means, and `targets` what follows for
//! the nodes; `records` is the stored format, and `migration` reads the format before.

pub(crate) mod audit;
mod backup;
pub(crate) mod incidents;
pub(crate) mod library;
pub(crate) mod migration;
pub(crate) mod profiles;
mod publishing;
pub(crate) mod records;
mod shelf;
mod state;
pub(crate) mod targets;
pub(crate) mod tokens;
pub(crate) mod trials;

use std::collections::BTreeMap;

pub(crate) use backup::MAX_BACKUP_BYTES;
use bytes::Bytes;
use library::Verifier;
use rcode_proto::{Trust, v1};
pub(crate) use state::{Mirror, Stamped, State, Touched};
use tonic::Status;

use crate::store::{Durability, MAX_WRITES, Store, StoreError};

/// How often a change is planned anew while other brokers keep getting in first.
const ATTEMPTS: usize = 200;
/// Work that takes several transactions starts the next at this size, which any store takes.
const BATCH_BYTES: usize = 512 << 10;

/// Who asks for a change, and why.
#[derive(Debug, Clone)]
pub(crate) struct Act {
    pub(crate) who: String,
    pub(crate) why: String,
}

#[derive(Default)]
struct Change {
    writes: BTreeMap<String, Option<Bytes>>,
    entries: Vec<v1::AuditEntry>,
    /// The highest sequence number of the entries that come from a backup.
    imported: u64,
    is_lazy: bool,
}

impl Change {
    fn write(&mut self, key: String, value: Option<Bytes>) {
        self.writes.insert(key, value);
    }

    /// Whether it may take one more item, of a few rows and these `bytes`. Each entry writes a row, and removes one.
    fn has_room(&self, bytes: usize) -> bool {
        let written = self.writes.values().flatten().map(Bytes::len).sum::<usize>();
        let noted = self.entries.iter().map(prost::Message::encoded_len).sum::<usize>();
        self.writes.len() + 2 * self.entries.len() < MAX_WRITES - 20
            && ((self.writes.is_empty() && self.entries.is_empty()) || written + noted + bytes < BATCH_BYTES)
    }
}

pub(crate) struct Catalog {
    store: Box<dyn Store>,
    state: Mirror,
    /// What has changed since the hub last asked.
    pub(crate) touched: Touched,
    verifier: Verifier,
    /// This broker's data folder, among those of the brokers that share the store.
    home: String,
    /// The entries that each part of the audit log keeps.
    retention: u64,
}

impl Catalog {
    pub(crate) fn open(store: Box<dyn Store>, trust: Trust, home: String, retention: u64) -> Result<Self, Status> {
        let (state, touched) = Default::default();
        let mut catalog = Self { store, state, touched, verifier: Verifier::new(trust), home, retention };
        catalog.catch_up(true).map(|()| catalog)
    }

    pub(crate) fn state(&self) -> Mirror {
        self.state.clone()
    }

    pub(crate) fn revision(&self) -> u64 {
        self.store.revision()
    }

    /// See [`Store::catch_up`].
    pub(crate) fn catch_up(&mut self, sure: bool) -> Result<(), Status> {
        self.store.catch_up(sure)?.into_iter().for_each(|update| self.state.apply(update, &mut self.touched));
        Ok(())
    }

    /// What is done every second, and at a stop. Returns what is wrong.
    pub(crate) fn keep_up(&mut self) -> Option<String> {
        let has_room = self.store.check_room().map_err(Status::from);
        let kept = has_room.and_then(|()| self.end_graces()).and(self.store.sync().map_err(Status::from));
        kept.err().map(|status| format!("changes are refused: {}", status.message()))
    }

    /// Makes the change that `plan` asks for, as if no other broker were there.
    fn change<T>(
        &mut self,
        mut plan: impl FnMut(&mut Self, &State, &mut Change) -> Result<T, Status>,
    ) -> Result<T, Status> {
        let mirror = self.state.clone();
        for _ in 0..ATTEMPTS {
            self.catch_up(true)?;
            let (mut change, state) = (Change::default(), mirror.read());
            let outcome = plan(self, &state, &mut change)?;
            audit::enter(&state, &mut change, self.retention);
            drop(state);
            if change.writes.is_empty() {
                return Ok(outcome);
            }
            let durability = if change.is_lazy { Durability::Lazy } else { Durability::Synced };
            if self.store.commit(change.writes.into_iter().collect(), durability)? {
                change.entries.iter().filter(|_| change.imported == 0).for_each(audit::log);
                // It is made, whether or not this broker gets to see that now.
                let _ = self.catch_up(false);
                return Ok(outcome);
            }
        }
        Err(Status::aborted("other brokers keep changing the store first; try again"))
    }

    /// Plans each of the `items` in turn, in as many transactions as they need, and leaves those that it could not.
    /// `bytes` is the size of one. Returns those that it passed over, because no transaction takes them.
    fn change_each<'a, I>(
        &mut self,
        items: &mut &'a [I],
        bytes: impl Fn(&I) -> usize,
        mut plan: impl FnMut(&State, &mut Change, &I),
    ) -> Result<Vec<&'a I>, Status> {
        let mut too_large = Vec::new();
        while !items.is_empty() {
            let mut planned = 0;
            let outcome = self.change(|_, state, change| {
                let fits = |item: &&I| change.has_room(bytes(item)).then(|| plan(state, change, item)).is_some();
                planned = items.iter().take_while(fits).count();
                Ok(())
            });
            match outcome {
                // A large item ends its transaction, and any before it in there have written nothing.
                Err(status) if matches!(StoreError::behind(&status), Some(StoreError::TooLarge)) => {
                    let last = &items[planned - 1];
                    if bytes(last) < BATCH_BYTES {
                        return Err(status);
                    }
                    too_large.push(last);
                }
                outcome => outcome?,
            }
            *items = &items[planned..];
        }
        Ok(too_large)
    }
}

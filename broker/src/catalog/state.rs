//! The store's mirrored rows, decoded: what every broker has in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, Deref},
    path::Path,
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard},
};

use bytes::Bytes;
use prost::Message;
use rcode_files::text::suggest;
use rcode_proto::{check_name, v1};
use tonic::Status;

use super::{
    Change,
    audit::JOURNAL,
    records::{Archive, Journal, Pin, Reading, Secret, Trial, key_of, split},
    shelf::Shelf,
};
use crate::{
    clock::{Arrival, Moment},
    policy::{
        Policy,
        folder::{Loaded, Policies},
    },
    store::Update,
};

pub(super) const POLICIES: &str = "policy";

/// A row, and when this broker learnt of it.
pub(crate) struct Stamped<T> {
    row: T,
    pub(crate) arrived: Arrival,
}

impl<T> Deref for Stamped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.row
    }
}

/// The rows under `state/NAME/`, each a protobuf message.
pub(crate) struct Table<T> {
    pub(super) name: &'static str,
    rows: BTreeMap<String, Stamped<T>>,
}

impl<T: Message + Default> Table<T> {
    fn new(name: &'static str) -> Self {
        Self { name, rows: BTreeMap::new() }
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Stamped<T>> {
        self.rows.get(key)
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&String, &Stamped<T>)> {
        self.rows.iter()
    }

    /// The rows whose keys are `folder`, a `/`, and more; each by that rest.
    pub(crate) fn under<'a>(
        &'a self,
        folder: &str,
    ) -> impl DoubleEndedIterator<Item = (&'a str, &'a Stamped<T>)> + use<'a, T> {
        let skipped = folder.len() + 1;
        self.rows.range(format!("{folder}/")..format!("{folder}0")).map(move |(key, row)| (&key[skipped..], row))
    }

    /// Up to `size` of the `wanted` rows after the key `token`, and the token of the next page.
    pub(crate) fn page(
        &self,
        token: &str,
        size: usize,
        wanted: impl Fn(&Stamped<T>) -> bool,
    ) -> (Vec<&Stamped<T>>, String) {
        let rows = self.rows.range::<str, _>((Bound::Excluded(token), Bound::Unbounded));
        let mut rows = rows.filter(|(_, row)| wanted(row));
        let page: Vec<_> = rows.by_ref().take(size).collect();
        let next = page.last().filter(|_| rows.next().is_some()).map(|(key, _)| key.to_string());
        (page.into_iter().map(|(_, row)| row).collect(), next.unwrap_or_default())
    }

    pub(super) fn put(&self, change: &mut Change, key: &str, row: &T) {
        change.write(key_of(self.name, key), Some(row.encode_to_vec().into()));
    }

    pub(super) fn delete(&self, change: &mut Change, key: &str) {
        change.write(key_of(self.name, key), None);
    }

    /// Returns whether the row is this table's.
    fn apply(&mut self, table: &str, key: &str, value: &Option<Bytes>, arrived: Arrival) -> bool {
        match value.clone().filter(|_| table == self.name).map(T::decode) {
            Some(Ok(row)) => drop(self.rows.insert(key.to_owned(), Stamped { row, arrived })),
            Some(Err(error)) => tracing::error!("the store's row {table}/{key} is damaged, and ignored: {error}"),
            None if table == self.name => drop(self.rows.remove(key)),
            None => {}
        }
        table == self.name
    }
}

pub(crate) struct State {
    /// By [`super::library::version_key`].
    pub(crate) applets: Table<v1::AppletInfo>,
    /// By that of the candidate.
    pub(crate) trials: Table<Trial>,
    /// By environment: the operator's profile, and the readings' if that is not the default.
    pub(crate) pins: Table<Pin>,
    pub(crate) choices: Table<Pin>,
    /// By environment and name.
    pub(crate) readings: Table<Reading>,
    /// By the secret's SHA-256, in hexadecimal.
    pub(crate) secrets: Table<Secret>,
    /// By broker and file: the digest of the policy that it last took from its folder.
    pub(super) taken: Table<Vec<u8>>,
    /// One row.
    pub(super) journal: Table<Journal>,
    pub(crate) incidents: Shelf,
    /// One row, which counts them.
    pub(super) archive: Table<Archive>,
    pub(super) policies: Policies,
    pub(crate) environments: BTreeMap<String, Arc<Policy>>,
}

/// What a catch-up has touched.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Touched {
    pub(crate) targets: bool,
    pub(crate) readings: bool,
    pub(crate) secrets: bool,
}

impl Default for State {
    fn default() -> Self {
        Self {
            applets: Table::new("applet"),
            trials: Table::new("trial"),
            pins: Table::new("pin"),
            choices: Table::new("choice"),
            readings: Table::new("reading"),
            secrets: Table::new("secret"),
            taken: Table::new("taken"),
            journal: Table::new("journal"),
            incidents: Shelf::default(),
            archive: Table::new("archive"),
            policies: Policies::new(),
            environments: BTreeMap::new(),
        }
    }
}

impl State {
    fn apply(&mut self, update: Update, touched: &mut Touched) {
        let (writes, is_whole) = match update {
            Update::Changes(writes) => (writes, false),
            Update::Whole(rows) => {
                (*self, *touched) = (Self::default(), Touched { targets: true, readings: true, secrets: true });
                (rows.into_iter().map(|(key, value)| (key, Some(value))).collect(), true)
            }
        };
        let mut has_policies = is_whole;
        let now = Arrival { moment: Moment::now(), known_unix_ms: 0, is_reread: is_whole };
        // What expires counts from no earlier than the audit log's last entry, whatever this broker's clock says.
        let journal_key = key_of(self.journal.name, JOURNAL);
        let journal = writes.iter().rfind(|(key, _)| *key == journal_key).and_then(|(_, row)| row.as_deref());
        let known_unix_ms = journal.and_then(|row| Journal::decode(row).ok()).map_or(0, |it| it.latest_unix_ms);
        let at_least = Arrival { known_unix_ms, ..now };
        for ((table, key), value) in writes.iter().filter_map(|(key, value)| Some((split(key)?, value))) {
            if table == POLICIES {
                has_policies = true;
                self.apply_policy(key, value.as_deref());
            }
            touched.targets |= self.applets.apply(table, key, value, now)
                || self.trials.apply(table, key, value, now)
                || self.pins.apply(table, key, value, now)
                || self.choices.apply(table, key, value, now);
            touched.readings |= self.readings.apply(table, key, value, at_least);
            touched.secrets |= self.secrets.apply(table, key, value, at_least);
            self.taken.apply(table, key, value, now);
            self.journal.apply(table, key, value, now);
            self.incidents.apply(table, key, value);
            self.archive.apply(table, key, value, now);
        }
        if is_whole {
            self.bound_graces();
        }
        if has_policies {
            touched.targets = true;
            let policies = self.policies.values().map(|loaded| &loaded.policy);
            self.environments = policies.map(|policy| (policy.environment.clone(), Arc::clone(policy))).collect();
        }
    }

    /// The audit log's last entry may be from a clock that was behind. But a grace began when the next secret was
    /// issued, so it never has more than its own length left.
    fn bound_graces(&mut self) {
        let issued: BTreeSet<_> = self.secrets.iter().map(|(_, secret)| secret.token.issued_unix_ms).collect();
        for secret in self.secrets.rows.values_mut() {
            let began = secret.token.ends_unix_ms.and_then(|end| issued.range(..=end).next_back());
            secret.arrived.known_unix_ms = secret.arrived.known_unix_ms.max(began.copied().unwrap_or_default());
        }
    }

    /// When the audit log was last written to, by the clock of that time.
    pub(crate) fn latest_unix_ms(&self) -> u64 {
        self.journal.get(JOURNAL).map_or(0, |journal| journal.latest_unix_ms)
    }

    fn apply_policy(&mut self, file: &str, text: Option<&[u8]>) {
        self.policies.remove(file);
        let Some(text) = text.map(String::from_utf8_lossy) else { return };
        match Policy::parse(Path::new(file), &text) {
            Ok(policy) => {
                drop(self.policies.insert(file.to_owned(), Loaded { text: text.into(), policy: policy.into() }))
            }
            Err(error) => tracing::error!("a stored policy does not load in this release: {error}"),
        }
    }

    pub(crate) fn policy(&self, environment: &str) -> Result<&Arc<Policy>, Status> {
        check_name(environment).map_err(Status::invalid_argument)?;
        self.environments.get(environment).ok_or_else(|| {
            let known = suggest(environment, self.environments.keys().map(String::as_str));
            Status::not_found(format!("no policy is for an environment `{environment}`; {known}"))
        })
    }
}

/// The state, for all to read without waiting for the store. Only the catalog changes it.
#[derive(Clone, Default)]
pub(crate) struct Mirror(Arc<RwLock<State>>);

impl Mirror {
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, State> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn apply(&self, update: Update, touched: &mut Touched) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).apply(update, touched);
    }
}

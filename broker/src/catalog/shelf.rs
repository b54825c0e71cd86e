//! The stored incidents, as every broker has them in memory: encoded, since decoded they take far more room.
//!
//! A row's key begins with the position at which its incident was first filed. So rows come at one end of the store and
//! go at the other, and sled reuses its segments. Under keys in no order, a full history's file keeps growing.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::{DecodeError, Message};
use rcode_proto::{Listed, v1};

use super::{
    Change,
    records::{Filed, key_of},
};

const TABLE: &str = "incident";

/// A stored incident, and what it is found by.
pub(super) struct Shelved {
    key: String,
    pub(super) filed: Filed,
    pub(super) revision: u64,
    unix_ms: u64,
    cluster: [String; 3],
}

impl Shelved {
    fn of(key: &str, row: Bytes) -> Result<Self, DecodeError> {
        let filed = Filed::decode(row)?;
        let v1::Incident { revision, unix_ms, environment, app, cluster, .. } = Message::decode(&*filed.incident)?;
        Ok(Self { key: key.to_owned(), filed, revision, unix_ms, cluster: [environment, app, cluster] })
    }

    pub(super) fn delete(&self, change: &mut Change) {
        change.write(key_of(TABLE, &self.key), None);
    }
}

impl Listed for Shelved {
    fn id(&self) -> &str {
        id_in(&self.key)
    }

    fn unix_ms(&self) -> u64 {
        self.unix_ms
    }

    fn whose(&self) -> [&str; 3] {
        self.cluster.each_ref().map(String::as_str)
    }

    fn whole(&self) -> v1::Incident {
        // These bytes were decoded once before, when they were shelved.
        Message::decode(&*self.filed.incident).unwrap_or_default()
    }
}

fn id_in(key: &str) -> &str {
    key.rsplit_once('.').map_or(key, |(_, id)| id)
}

/// By id.
#[derive(Default)]
pub(crate) struct Shelf(BTreeMap<String, Shelved>);

impl Shelf {
    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, id: &str) -> Option<&Shelved> {
        self.0.get(id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Shelved> {
        self.0.values()
    }

    /// A later revision takes the row of the one before.
    pub(super) fn put(&self, change: &mut Change, id: &str, filed: &Filed) {
        let key = self.get(id).map_or_else(|| format!("{:016x}.{id}", filed.position), |old| old.key.clone());
        change.write(key_of(TABLE, &key), Some(filed.encode_to_vec().into()));
    }

    pub(super) fn apply(&mut self, table: &str, key: &str, value: &Option<Bytes>) {
        match value.clone().filter(|_| table == TABLE).map(|row| Shelved::of(key, row)) {
            Some(Ok(shelved)) => drop(self.0.insert(id_in(key).to_owned(), shelved)),
            Some(Err(error)) => tracing::error!("the store's row {table}/{key} is damaged, and ignored: {error}"),
            None if table == TABLE => drop(self.0.remove(id_in(key))),
            None => {}
        }
    }
}

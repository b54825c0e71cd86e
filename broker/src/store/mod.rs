//! Where the broker keeps things: an ordered map of bytes that changes by transactions, in sled or in etcd.
//!
//! The rows under [`MIRRORED`] are small, and every broker follows them in memory. The rest are read when needed.
//! A transaction goes through only if none has since the rows that it was planned from, so brokers that share a store
//! act as if there were one.

pub(crate) mod embedded;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
#[cfg(test)]
mod tests;

use std::{error::Error as _, io, ops::Range, sync::Arc};

use bytes::Bytes;
use tonic::Status;

/// Its value is the version of the store's format. `catalog` defines the keys and records.
const FORMAT_KEY: &str = "format";
pub(crate) const MIRRORED: &str = "state/";
/// What one transaction may hold in every store.
pub(crate) const MAX_WRITES: usize = 120;

pub(crate) type Row = (String, Bytes);
/// Without a value, it deletes.
pub(crate) type Write = (String, Option<Bytes>);

/// What has become of some rows.
#[derive(Debug, PartialEq)]
pub(crate) enum Update {
    /// These are all that there are.
    Whole(Vec<Row>),
    Changes(Vec<Write>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Durability {
    /// It survives a power cut.
    Synced,
    /// It survives the broker's death. It is soon repeated anyway, or kept elsewhere too, so a power cut before the
    /// next [`Store::sync`] may undo it.
    Lazy,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("another broker is using it; stop that one, or give this one another --data")]
    Locked,
    #[error("it is in store format {found}, and this rcode reads format {known}; upgrade rcode")]
    Format { found: u32, known: u32 },
    #[error(
        "the store is damaged: {0}. Replace the whole data folder with a copy of it; or move it away, start the broker, \
         and `rcode import` a backup. If there is a store.mark, deleting it lets the broker try what is left; tokens \
         that you ended may then work again"
    )]
    Damaged(String),
    #[error("{0}")]
    Full(String),
    #[error("that is more than etcd takes at once, 1.5 MiB unless its --max-request-bytes is raised")]
    TooLarge,
    #[cfg(feature = "etcd")]
    #[error("{0}")]
    Unreachable(String),
    #[error("the store failed: {0}")]
    Failed(String),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::disk_full(),
            _ => Self::Failed(format!("{}; look at the broker's disk", rcode_files::describe(&error))),
        }
    }
}

impl StoreError {
    /// The error that a `status` was made from.
    pub(crate) fn behind(status: &Status) -> Option<&Self> {
        status.source()?.downcast_ref()
    }

    fn disk_full() -> Self {
        Self::Full("the broker's disk is full; free some space there, and try again".to_owned())
    }
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        let mut status = match &error {
            StoreError::Full(_) | StoreError::TooLarge => Self::resource_exhausted(error.to_string()),
            #[cfg(feature = "etcd")]
            StoreError::Unreachable(why) => Self::unavailable(why),
            error => Self::internal(error.to_string()),
        };
        status.set_source(Arc::new(error));
        status
    }
}

/// All methods block.
pub(crate) trait Store: Send {
    /// What has become of the mirrored rows since the last call, by any broker's transactions. To be `sure` is to
    /// include all that were acknowledged before this call, and not just those that have been heard of.
    fn catch_up(&mut self, sure: bool) -> Result<Vec<Update>, StoreError>;

    /// Grows with each transaction that [`Self::catch_up`] has given.
    fn revision(&self) -> u64;

    /// Makes all the `writes`, which have different keys, or none. Returns false if there was a transaction that
    /// [`Self::catch_up`] has not given.
    fn commit(&mut self, writes: Vec<Write>, durability: Durability) -> Result<bool, StoreError>;

    /// The first `limit` rows among the `keys`.
    fn range(&mut self, keys: Range<&str>, limit: usize) -> Result<Vec<Row>, StoreError>;

    /// Fails if it is known beforehand that even a small transaction would be refused.
    fn check_room(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Makes the [`Durability::Lazy`] transactions as lasting as the others.
    fn sync(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    fn get(&mut self, key: &str) -> Result<Option<Bytes>, StoreError> {
        Ok(self.range(key..&format!("{key}\0"), 1)?.pop().map(|(_, value)| value))
    }
}

/// The first key after those in `folder`, which ends in `/`.
fn end_of(folder: &str) -> String {
    format!("{}0", folder.trim_end_matches('/'))
}

fn version_in(bytes: &[u8]) -> u32 {
    bytes.last_chunk().map_or(0, |version| u32::from_be_bytes(*version))
}

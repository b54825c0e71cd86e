//! The records of the store, and of backups. Their tags are the format: add fields, and change none.

use bytes::Bytes;
use prost::Message;
use rcode_proto::v1;

use crate::store::MIRRORED;

pub(super) fn key_of(table: &str, key: &str) -> String {
    format!("{MIRRORED}{table}/{key}")
}

/// The table and the key of a mirrored row.
pub(super) fn split(key: &str) -> Option<(&str, &str)> {
    key.strip_prefix(MIRRORED)?.split_once('/')
}

/// An environment's profile, as an operator or its readings chose it.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Pin {
    #[prost(string, tag = "1")]
    pub(crate) profile: String,
    #[prost(string, tag = "2")]
    pub(crate) who: String,
    #[prost(string, tag = "3")]
    pub(crate) why: String,
    #[prost(uint64, tag = "4")]
    pub(crate) unix_ms: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Reading {
    #[prost(double, tag = "1")]
    pub(crate) value: f64,
    #[prost(uint64, tag = "2")]
    pub(super) unix_ms: u64,
    #[prost(uint64, tag = "3")]
    pub(super) ttl_ms: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Trial {
    /// While it is open, without evidence, and `running`.
    #[prost(message, required, tag = "1")]
    pub(crate) facts: v1::Trial,
    #[prost(fixed64, tag = "2")]
    pub(super) cutoff: u64,
}

/// One secret of a token.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Secret {
    #[prost(message, required, tag = "1")]
    pub(crate) token: v1::Token,
    /// The data folder whose file has it.
    #[prost(string, tag = "2")]
    pub(super) home: String,
}

/// The counts of the audit log.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Journal {
    #[prost(uint64, tag = "1")]
    pub(super) sequence: u64,
    /// For each part: the number of its oldest entry, and of its next.
    #[prost(uint64, repeated, tag = "2")]
    pub(super) first: Vec<u64>,
    #[prost(uint64, repeated, tag = "3")]
    pub(super) next: Vec<u64>,
    /// When this store's own log began, and the last sequence number taken from backups of the time before.
    #[prost(uint64, tag = "4")]
    pub(super) began_unix_ms: u64,
    #[prost(uint64, tag = "5")]
    pub(super) imported: u64,
    /// When an entry was last written.
    #[prost(uint64, tag = "6")]
    pub(super) latest_unix_ms: u64,
}

/// An incident.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Filed {
    /// A `v1::Incident`.
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) incident: Bytes,
    /// Counts up with each filing, in the whole store.
    #[prost(uint64, tag = "2")]
    pub(super) position: u64,
    #[prost(uint64, tag = "3")]
    pub(super) bytes: u64,
}

/// The counts of the incidents.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Archive {
    #[prost(uint64, tag = "1")]
    pub(super) position: u64,
    #[prost(uint64, tag = "2")]
    pub(super) dropped: u64,
}

//! The JSON files of a node's data folder. Each has a format version, and a checksum: one wrong digit in a floor would
//! refuse good applets for ever.

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};

#[derive(Serialize, Deserialize)]
struct File<T> {
    format: u32,
    state: T,
    /// The SHA-256 of `state` as compact JSON.
    checksum: String,
}

fn checksum(state: &impl Serialize) -> String {
    hex::encode(Sha256::digest(serde_json::to_vec(state).unwrap_or_default()))
}

pub(crate) fn seal(state: &impl Serialize, format: u32) -> Vec<u8> {
    serde_json::to_vec(&File { format, state, checksum: checksum(state) }).unwrap_or_default()
}

/// The format that a file claims.
pub(crate) fn format_of(bytes: &[u8]) -> Option<u64> {
    serde_json::from_slice::<serde_json::Value>(bytes).ok()?["format"].as_u64()
}

/// What a file holds, if it is whole and in this format.
pub(crate) fn open<T: Serialize + DeserializeOwned>(bytes: &[u8], format: u32) -> Option<T> {
    let file: File<T> = serde_json::from_slice(bytes).ok()?;
    (file.format == format && file.checksum == checksum(&file.state)).then_some(file.state)
}

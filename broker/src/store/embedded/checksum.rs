//! The checksum of all the rows, which every transaction brings up to date in a row of its own.
//!
//! sled takes a damaged record for a write that a crash cut off. It drops the rest of that segment without a word, and
//! may go on with the next, so the newest transaction can be there while older ones are not.

use sha2::{Digest, Sha256};

pub(super) const KEY: &str = "checksum";

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Checksum {
    /// The transactions since the store has had a checksum.
    pub(super) transactions: u64,
    /// The sum of the other rows' hashes, so that a change costs no more than its own rows.
    pub(super) sum: u128,
}

impl Checksum {
    pub(super) fn add(&mut self, key: &[u8], value: &[u8]) {
        self.sum = self.sum.wrapping_add(hash(key, value));
    }

    pub(super) fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.sum = self.sum.wrapping_sub(hash(key, value));
    }

    pub(super) fn encode(self) -> Vec<u8> {
        [&self.transactions.to_be_bytes()[..], &self.sum.to_be_bytes()].concat()
    }

    pub(super) fn decode(row: &[u8]) -> Option<Self> {
        let (transactions, sum) = row.split_first_chunk()?;
        Some(Self { transactions: u64::from_be_bytes(*transactions), sum: u128::from_be_bytes(sum.try_into().ok()?) })
    }
}

fn hash(key: &[u8], value: &[u8]) -> u128 {
    let hash = Sha256::new().chain_update((key.len() as u64).to_be_bytes()).chain_update(key).chain_update(value);
    u128::from_be_bytes(hash.finalize().first_chunk().copied().unwrap_or_default())
}

//! The mark: a file beside the store that says how many transactions the store has on disk.
//!
//! It moves only after the store is synced, so a crash leaves it behind the store and never ahead. It is written in
//! place, which takes one sync and no free block. It has two records, in different blocks, that are written in turn, so
//! a power cut can tear only one. A record is `RCMARK`, the format version (2 bytes, now 1), the count (8 bytes), both
//! little-endian, and the SHA-256 of all that.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use rcode_files::durable;
use sha2::{Digest, Sha256};

use crate::store::StoreError;

const HEADER: &[u8; 8] = b"RCMARK\x01\x00";
const BLOCK: usize = 4096;

pub(super) struct Mark {
    file: File,
    pub(super) transactions: u64,
    /// Which record is the next to be written.
    next: usize,
}

/// Where the mark of the store in `folder` is.
pub(crate) fn path(folder: &Path) -> PathBuf {
    durable::with_suffix(folder, ".mark")
}

/// The count in the mark of the store in `folder`, if it has one.
pub(super) fn read(folder: &Path) -> Result<Option<u64>, StoreError> {
    let file = match File::open(path(folder)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let newest = records(&file)?.into_iter().flatten().max();
    newest.map(Some).ok_or_else(|| StoreError::Damaged("store.mark does not say how far it should go".to_owned()))
}

impl Mark {
    /// Opens the mark, or makes it, for a store that has so many `transactions` on disk.
    pub(super) fn open(folder: &Path, transactions: u64) -> io::Result<Self> {
        let path = path(folder);
        if !path.exists() {
            let mut block = record(transactions);
            block.resize(BLOCK, 0);
            durable::replace(&path, &block.repeat(2), durable::PRIVATE).map_err(io::Error::other)?;
        }
        let file = File::options().read(true).write(true).open(path)?;
        let [first, second] = records(&file)?;
        let mut mark = Self { file, transactions, next: usize::from(second < first) };
        mark.set(transactions)?;
        Ok(mark)
    }

    pub(super) fn set(&mut self, transactions: u64) -> io::Result<()> {
        self.file.write_all_at(&record(transactions), (self.next * BLOCK) as u64)?;
        self.file.sync_data()?;
        self.transactions = transactions;
        self.next = 1 - self.next;
        Ok(())
    }
}

fn record(transactions: u64) -> Vec<u8> {
    let mut record = [*HEADER, transactions.to_le_bytes()].concat();
    record.extend(Sha256::digest(&record));
    record
}

/// The count in each record that is whole.
fn records(file: &File) -> io::Result<[Option<u64>; 2]> {
    let mut bytes = Vec::new();
    file.take(2 * BLOCK as u64).read_to_end(&mut bytes)?;
    Ok([0, BLOCK].map(|start| {
        let block = bytes.get(start..)?;
        let transactions = u64::from_le_bytes(*block.strip_prefix(HEADER)?.first_chunk()?);
        block.starts_with(&record(transactions)).then_some(transactions)
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_torn_write_leaves_the_count_before_it() {
        let data = tempfile::tempdir().unwrap();
        let folder = data.path().join("store");
        assert_eq!(read(&folder).unwrap(), None);
        for count in 1..6 {
            let mut mark = Mark::open(&folder, count * 10).unwrap();
            (1..=count).for_each(|step| mark.set(count * 10 + step).unwrap());
            assert_eq!(read(&folder).unwrap(), Some(count * 11));
            mark.file.write_all_at(b"torn", ((1 - mark.next) * BLOCK + 9) as u64).unwrap();
            assert_eq!(read(&folder).unwrap(), Some(count * 11 - 1));
        }
    }
}

//! The record of what is sorted, which is all that a farmer leaves to the next.
//!
//! It stands for the sorting machine, which both farmers can reach: on several machines it must be on shared storage.

use std::{
    collections::BTreeSet,
    fs::{File, TryLockError},
    io::{Read, Write},
};

use anyhow::Context;

use super::{Task, worker::IDLE};

/// A line for each piece: its number, its bin, and the worker that read it.
const PATH: &str = "sorted.txt";

pub(super) struct Bins {
    file: File,
    /// Every piece below this is sorted.
    complete: u64,
    /// Those above it that are sorted too.
    ahead: BTreeSet<u64>,
}

impl Bins {
    /// Waits until no other farmer has the record. One that was only taken for dead may still be at work.
    pub(super) fn open(task: &Task) -> anyhow::Result<Self> {
        let mut file = File::options().create(true).read(true).append(true).open(PATH).context(PATH)?;
        while let Err(error) = file.try_lock() {
            if let TryLockError::Error(error) = error {
                return Err(error).context(PATH);
            }
            task.heartbeat()?;
            std::thread::sleep(IDLE);
        }
        let mut text = String::new();
        file.read_to_string(&mut text).context(PATH)?;
        // A farmer that was killed may have left half a line.
        text.truncate(text.rfind('\n').map_or(0, |end| end + 1));
        file.set_len(text.len() as u64).context(PATH)?;
        let mut bins = Self { file, complete: 0, ahead: BTreeSet::new() };
        text.lines().filter_map(|line| line.split(' ').next()?.parse().ok()).for_each(|piece| bins.mark(piece));
        Ok(bins)
    }

    /// The pieces that are not sorted, oldest first and without end.
    pub(super) fn unsorted(&self) -> impl Iterator<Item = u64> {
        (self.complete..).filter(|piece| !self.ahead.contains(piece))
    }

    /// Returns false, and records nothing, for a piece that was handed out twice and is sorted already.
    pub(super) fn put(&mut self, piece: u64, bin: u64, worker: u32) -> anyhow::Result<bool> {
        if piece < self.complete || self.ahead.contains(&piece) {
            return Ok(false);
        }
        self.file.write_all(format!("{piece} {bin} {worker}\n").as_bytes()).context(PATH)?;
        self.mark(piece);
        Ok(true)
    }

    fn mark(&mut self, piece: u64) {
        self.ahead.insert(piece);
        while self.ahead.remove(&self.complete) {
            self.complete += 1;
        }
    }
}

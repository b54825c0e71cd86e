//! The state folder of a retry block, on its node's disk.

use bytes::Bytes;

use crate::toolset::Checkpoint;

#[derive(Default)]
pub(super) struct Folder {
    /// It holds what a try has written, and no test has accepted.
    pub(super) is_dirty: bool,
    /// The requests whose answers have passed the test.
    pub(super) accepted: Vec<Bytes>,
    /// Whether the saved copy is dirty, while there is one.
    copy: Option<bool>,
}

impl Folder {
    /// A try changes it.
    pub(super) fn write(&mut self) -> Result<(), &'static str> {
        self.is_dirty = true;
        self.copy.map(drop).ok_or("a try runs without a copy of its folder")
    }

    /// The answer of the try has passed its test.
    pub(super) fn accept(&mut self, request: Bytes) -> Result<(), &'static str> {
        let is_repeated = self.accepted.contains(&request);
        self.is_dirty = false;
        self.accepted.push(request);
        if is_repeated { Err("a retry block carries out a request twice") } else { Ok(()) }
    }

    pub(super) fn take(&mut self, step: Checkpoint) -> Result<(), &'static str> {
        match step {
            Checkpoint::Restore => self.is_dirty = self.copy.ok_or("a folder is put back from no copy")?,
            _ if self.is_dirty => return Err("a dirty folder is saved, or kept"),
            Checkpoint::Save => self.copy = Some(false),
            Checkpoint::Commit => self.copy = None,
        }
        Ok(())
    }

    /// What its node does at its next start.
    pub(super) fn recover(&mut self) {
        self.is_dirty = self.copy.take().unwrap_or(self.is_dirty);
    }
}

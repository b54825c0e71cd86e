//! The file in memory into which the SDK of one run writes its heartbeats.

use std::{fs::File, io, os::unix::fs::FileExt, time::Duration};

use rcode_sdk::wire;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

use crate::toolset::Pulse;

pub(super) struct PulseFile(pub(super) File);

impl PulseFile {
    pub(super) fn new() -> io::Result<Self> {
        let file = File::from(memfd_create("rcode-pulse", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        file.set_len(64)?;
        fcntl_add_seals(&file, SealFlags::GROW | SealFlags::SHRINK | SealFlags::SEAL)?;
        Ok(Self(file))
    }

    fn stamp(&self) -> Option<u64> {
        let mut stamp = [0; 8];
        self.0.read_exact_at(&mut stamp, 0).ok().map(|()| u64::from_ne_bytes(stamp))
    }
}

impl Pulse for PulseFile {
    fn last(&self) -> Option<(u64, Duration)> {
        // A read may see part of a write. If two differ, the task is beating at this very moment.
        let (first, second) = (self.stamp()?, self.stamp()?);
        let age = if first == second { wire::monotonic().saturating_sub(second) } else { 0 };
        (second != 0).then_some((second, Duration::from_micros(age)))
    }

    fn relay(&self, wanted: bool) {
        let _ = self.0.write_all_at(&[wanted.into()], wire::PULSE_RELAY_AT);
    }
}

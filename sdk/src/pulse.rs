//! Heartbeats that wake nobody: the time goes into a file in memory, at which the node looks when a deadline nears.

use std::{fs::File, io, os::unix::fs::FileExt};

use crate::wire;

pub(crate) struct Pulse(pub(crate) File);

impl Pulse {
    /// Returns whether the node wants to be told as well, as it does for a watchdog on another node.
    pub(crate) fn beat(&self) -> io::Result<bool> {
        let mut relay = [0];
        self.0.write_all_at(&wire::monotonic().to_ne_bytes(), 0)?;
        self.0.read_exact_at(&mut relay, wire::PULSE_RELAY_AT)?;
        Ok(relay != [0])
    }
}

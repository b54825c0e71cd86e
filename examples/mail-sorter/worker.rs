//! A worker answers each `PIECE` with `PIECE BIN`. It keeps nothing, so any worker can stand in for any other.

use std::time::Duration;

use anyhow::Context;

use super::Task;

/// The longest that a worker or a farmer waits, so that it also beats when it is idle.
pub(super) const IDLE: Duration = Duration::from_millis(100);
const BINS: u64 = 16;

pub(super) fn run(task: &Task, work: Duration) -> anyhow::Result<()> {
    loop {
        task.heartbeat()?;
        let Some(message) = task.receive(None, Some(IDLE))? else { continue };
        let Some(farmer) = message.from else { continue };
        let piece: u64 = String::from_utf8_lossy(&message.body).parse().context("a piece is a number")?;
        std::thread::sleep(work);
        if let Err(error) = task.send(farmer, format!("{piece} {}", piece % BINS)) {
            eprintln!("piece {piece} is left to the next farmer: {error}");
        }
    }
}

//! A mail sorter: a farmer hands pieces to workers, which read their addresses. Run it with `examples/run mail-sorter`.
//!
//! Neither restarts anything, or knows on which node the other is: that is left to `applets/mail-sorter.ariel`.
//! `farmer` hands out the pieces, and `bins` records where each went. A piece takes `SORTER_PIECE_MS` milliseconds, 50
//! unless that is set; keep it below the period of the workers' watchdogs.

mod bins;
mod farmer;

use std::time::Duration;

use anyhow::{Context, bail};
use rcode_sdk::Task;

/// The longest that either waits for a message, so that it also beats when it is idle.
const IDLE: Duration = Duration::from_millis(100);
const BINS: u64 = 16;

fn main() -> anyhow::Result<()> {
    let millis = std::env::var("SORTER_PIECE_MS").map_or(Ok(50), |text| text.parse());
    let work = Duration::from_millis(millis.context("SORTER_PIECE_MS must be a whole number of milliseconds")?);
    match std::env::args().nth(1).as_deref() {
        Some("farmer") => farmer::run(&Task::connect()?, work),
        Some("worker") => worker(&Task::connect()?, work),
        _ => bail!("say `farmer` or `worker`, in a task's command; `examples/run mail-sorter` starts them all"),
    }
}

/// Answers each `PIECE` with `PIECE BIN`. It keeps nothing, so any worker can stand in for any other.
fn worker(task: &Task, work: Duration) -> anyhow::Result<()> {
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

//! A mail sorter: a farmer hands pieces to workers, which read their addresses. Run it with `examples/run mail-sorter`.
//!
//! Neither restarts anything, or knows on which node the other is: that is left to `applets/mail-sorter.ariel`.
//! `farmer` hands out the pieces, and `bins` records where each went. A piece takes `SORTER_PIECE_MS` milliseconds, 50
//! unless that is set; keep it below the period of the workers' watchdogs.

mod bins;
mod farmer;
mod worker;

use std::time::Duration;

use anyhow::{Context, bail};
use rcode_sdk::{Message, MessageKind, Task};

fn main() -> anyhow::Result<()> {
    let millis = std::env::var("SORTER_PIECE_MS").map_or(Ok(50), |text| text.parse());
    let work = Duration::from_millis(millis.context("SORTER_PIECE_MS must be a whole number of milliseconds")?);
    match std::env::args().nth(1).as_deref() {
        Some("farmer") => farmer::run(&Task::connect()?, work),
        Some("worker") => worker::run(&Task::connect()?, work),
        _ => bail!("say `farmer` or `worker`, in a task's command; `examples/run mail-sorter` starts them all"),
    }
}

//! The example as it is.

#[path = "../../../examples/mail-sorter/bins.rs"]
mod bins;
#[path = "../../../examples/mail-sorter/farmer.rs"]
mod farmer;
#[path = "../../../examples/mail-sorter/worker.rs"]
mod worker;

use std::time::Duration;

use rcode_sdk::{Message, MessageKind, Task};

pub(super) fn play(role: &str, work: Duration) -> anyhow::Result<()> {
    if role == "farmer" { farmer::run(&Task::connect()?, work) } else { worker::run(&Task::connect()?, work) }
}

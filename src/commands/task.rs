use std::{ffi::OsString, time::Duration};

use anyhow::bail;
use rcode_sdk::{Address, Task};
use serde_json::json;

use crate::{
    payload,
    terminal::say,
    values::{callee, sender},
};

#[derive(clap::Subcommand)]
#[command(after_help = "These speak for the task that runs them. A TEXT of - is read from standard input.\n\n\
                        Example, in a task:\n  while work; do rcode task heartbeat; done")]
pub(crate) enum Command {
    /// Feed the watchdogs that watch this task
    #[command(after_help = "Example, in a task:\n  while work; do rcode task heartbeat; done")]
    Heartbeat {
        /// Feed this watchdog instead, or each of this group (G5)
        watchdog: Option<Address>,
    },
    /// Set what PHASE gives, and wake the script
    #[command(after_help = "Example, in a task:\n  rcode task phase 2")]
    Phase {
        /// The phase that this task is in
        #[arg(value_name = "N", allow_negative_numbers = true)]
        phase: i64,
    },
    /// Report an error, and wake the script
    #[command(after_help = "Example, in a task:\n  rcode task error 7")]
    Error {
        /// What ERRT is to give; not 0
        #[arg(allow_negative_numbers = true)]
        code: i64,
    },
    /// Put a message in the mailbox of a task, or of each member of a group
    #[command(after_help = "Example, in a task:\n  rcode task send T2 \"bin 4 is full\"")]
    Send {
        /// A task's number, or G and a group's
        id: Address,
        /// The message; - reads it from standard input
        #[arg(allow_hyphen_values = true)]
        text: OsString,
    },
    /// Wait for the next message, and print it
    #[command(after_help = "Example, in a task:\n  rcode task recv --from T1 --timeout 5s")]
    Recv {
        /// Take only this task's messages
        #[arg(long, value_name = "ID", value_parser = sender)]
        from: Option<u32>,
        /// Give up after this time, such as 500ms, with status 1
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        timeout: Option<Duration>,
        /// Print `from`, `kind` and `text` as one line of JSON
        #[arg(long)]
        json: bool,
    },
    /// Ask a redundant task, and print its answer
    #[command(after_help = "Example, in a task:\n  rcode task call 20 \"6 7\"")]
    Call {
        /// Its number
        #[arg(value_parser = callee)]
        id: u32,
        /// The request; - reads it from standard input
        #[arg(allow_hyphen_values = true)]
        text: OsString,
    },
    /// Write a cell of a stable or a distributed memory, and print how many confirmations it still needs
    #[command(after_help = "Example, in a task:\n  rcode task write 1 count 42")]
    Write {
        /// The memory's number
        memory: u32,
        /// The cell's name
        key: String,
        /// Its value; - reads it from standard input
        #[arg(allow_hyphen_values = true)]
        text: OsString,
    },
    /// Print a cell's committed value; with none, the status is 1
    #[command(after_help = "Example, in a task:\n  rcode task read 1 count --default 0")]
    Read {
        /// The memory's number
        memory: u32,
        /// The cell's name
        key: String,
        /// Print this instead if nothing is committed, so that status 1 means a failure
        #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
        default: Option<String>,
    },
    /// Wait for the other members of a barrier; at its time-out, print those that are missing, with status 1
    #[command(after_help = "Example, in a task:\n  rcode task barrier 1")]
    Barrier {
        /// The barrier's number
        id: u32,
    },
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let task = Task::connect()?;
        match self {
            Self::Heartbeat { watchdog: None } => Ok(task.heartbeat()?),
            Self::Heartbeat { watchdog: Some(watchdog) } => Ok(task.heartbeat_to(watchdog)?),
            Self::Phase { phase } => Ok(task.phase(phase)?),
            Self::Error { code } => Ok(task.error(code)?),
            Self::Send { id, text } => Ok(task.send(id, payload::read(text)?)?),
            Self::Recv { from, timeout, json } => match task.receive(from, timeout)? {
                Some(message) if json => {
                    let (kind, text) = (message.kind.to_string(), String::from_utf8_lossy(&message.body));
                    payload::print(json!({"from": message.from, "kind": kind, "text": text}).to_string().as_bytes())
                }
                Some(message) => payload::print(&message.body),
                None => bail!("no message came within {}", humantime::format_duration(timeout.unwrap_or_default())),
            },
            Self::Call { id, text } => payload::print(&task.call(id, payload::read(text)?)?),
            Self::Write { memory, key, text } => say(&task.write(memory, &key, payload::read(text)?)?.to_string()),
            Self::Read { memory, key, default } => match task.read(memory, &key)?.or(default.map(Into::into)) {
                Some(value) => payload::print(&value),
                None => bail!("nothing is committed to `{key}` in memory {memory}"),
            },
            Self::Barrier { id } => task.barrier(id).or_else(|error| {
                error.missing().iter().try_for_each(|task| say(&task.to_string()))?;
                Err(error.into())
            }),
        }
    }
}

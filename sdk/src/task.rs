//! The calls.

use std::{
    io,
    os::fd::OwnedFd,
    sync::{Mutex, OnceLock, PoisonError},
    time::{Duration, Instant},
};

use bytes::Bytes;

use crate::{
    Address, Error, ErrorKind, MAX_KEY_BYTES, MAX_MESSAGE_BYTES, MAX_VALUE_BYTES, Message, MessageKind, Request,
    connection::Connection,
    pulse::Pulse,
    wire::{self, Ask, Reply},
};

/// How long a call waits for a node that has no applet or no manager yet.
const PATIENCE: Duration = Duration::from_secs(5);
/// Connections that are kept for later calls.
const IDLE: usize = 8;

/// This process's task. The node knows it by descent, so it can speak for no other.
pub struct Task {
    id: u32,
    socket: String,
    idle: Mutex<Vec<Connection>>,
    pulse: OnceLock<Pulse>,
}

impl Task {
    /// Finds the node that started this process, or an ancestor of it.
    pub fn connect() -> Result<Self, Error> {
        let socket =
            std::env::var(wire::SOCKET_VARIABLE).ok().and_then(|name| Some(name.strip_prefix('@')?.to_owned()));
        let Some((socket, id)) = socket.zip(std::env::var("RCODE_TASK_ID").ok().and_then(|id| id.parse().ok())) else {
            let text = "this works only inside a task, and RCODE_SOCKET or RCODE_TASK_ID is not set; run it from a `command` of the cluster file";
            return Err(Error::new(ErrorKind::NoNode, text));
        };
        let first = Connection::open(&socket).map_err(no_node)?;
        Ok(Self { id, socket, idle: Mutex::new(vec![first]), pulse: OnceLock::new() })
    }

    /// Its number in the cluster file.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Feeds every watchdog that `WATCHES` this task. With none, it does nothing.
    pub fn heartbeat(&self) -> Result<(), Error> {
        let pulse = match self.pulse.get() {
            Some(pulse) => pulse,
            None => {
                let file = self.exchange(&Ask::Pulse)?.1.ok_or_else(unexpected)?;
                let pulse = Pulse::map(&file).map_err(no_node)?;
                self.pulse.get_or_init(|| pulse)
            }
        };
        if pulse.beat() { self.tell(&Ask::Beat) } else { Ok(()) }
    }

    /// Feeds one watchdog, or each of a group, on whichever nodes they are.
    pub fn heartbeat_to(&self, watchdog: impl Into<Address>) -> Result<(), Error> {
        self.tell(&Ask::Feed(watchdog.into()))
    }

    /// Sets what `PHASE` gives, and wakes the script.
    pub fn phase(&self, phase: i64) -> Result<(), Error> {
        self.tell(&Ask::Phase(phase))
    }

    /// Reports an error with a code other than 0, and wakes the script. The process runs on unless that says otherwise.
    pub fn error(&self, code: i64) -> Result<(), Error> {
        self.tell(&Ask::Error(code))
    }

    /// Returns once the message is in the mailbox of the task, or of each member of the group.
    pub fn send(&self, to: impl Into<Address>, body: impl AsRef<[u8]>) -> Result<(), Error> {
        self.tell(&Ask::Send(to.into(), bounded("message", body.as_ref(), MAX_MESSAGE_BYTES)?))
    }

    /// Takes the oldest message, or the oldest `from` one task. Gives none if the `timeout` passes first.
    pub fn receive(&self, from: Option<u32>, timeout: Option<Duration>) -> Result<Option<Message>, Error> {
        let micros = timeout.map(|timeout| timeout.as_micros().try_into().unwrap_or(u64::MAX));
        match self.exchange(&Ask::Receive { from, micros })?.0 {
            Reply::Message { from, kind, body } => {
                Ok(Some(Message { from, kind: MessageKind::from_number(kind), body: body.into() }))
            }
            _ => Ok(None),
        }
    }

    /// Asks a redundant task, and returns the answer on which its members agree.
    pub fn call(&self, to: u32, request: impl AsRef<[u8]>) -> Result<Vec<u8>, Error> {
        match self.exchange(&Ask::Call(to, bounded("request", request.as_ref(), MAX_MESSAGE_BYTES)?))?.0 {
            Reply::Bytes(answer) => Ok(answer.into()),
            _ => Err(unexpected()),
        }
    }

    /// As a member of a redundant task, waits for the next request. From now on none comes on standard input.
    pub fn request(&self) -> Result<Request, Error> {
        match self.exchange(&Ask::Request)?.0 {
            Reply::Request(number, body) => Ok(Request { number, body: body.into() }),
            _ => Err(unexpected()),
        }
    }

    /// Gives the answer to `request`. One that comes too late is dropped.
    pub fn answer(&self, request: Request, answer: impl AsRef<[u8]>) -> Result<(), Error> {
        self.tell(&Ask::Answer(request.number, bounded("answer", answer.as_ref(), MAX_MESSAGE_BYTES)?))
    }

    /// Writes a cell of a stable or a distributed memory. Returns how many more times in a row this value must be
    /// written before it is committed: at 0 it is on disk, for a distributed memory on most nodes.
    pub fn write(&self, memory: u32, key: &str, value: impl AsRef<[u8]>) -> Result<u32, Error> {
        let (key, value) = (checked(key)?, bounded("value", value.as_ref(), MAX_VALUE_BYTES)?);
        match self.exchange(&Ask::Write { memory, key, value })?.0 {
            Reply::Unconfirmed(left) => Ok(left),
            _ => Ok(0),
        }
    }

    /// The value that was last committed to a cell, if any was.
    pub fn read(&self, memory: u32, key: &str) -> Result<Option<Vec<u8>>, Error> {
        match self.exchange(&Ask::Read { memory, key: checked(key)? })?.0 {
            Reply::Bytes(value) => Ok(Some(value.into())),
            _ => Ok(None),
        }
    }

    /// Waits for the other members of a barrier. At its time-out, [`Error::missing`] names those that had not come.
    pub fn barrier(&self, barrier: u32) -> Result<(), Error> {
        self.tell(&Ask::Barrier(barrier))
    }

    fn tell(&self, ask: &Ask) -> Result<(), Error> {
        self.exchange(ask).map(drop)
    }

    fn exchange(&self, ask: &Ask) -> Result<(Reply, Option<OwnedFd>), Error> {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = idle().pop().filter(Connection::is_ours);
        let mut connection = kept.map_or_else(|| Connection::open(&self.socket), Ok).map_err(no_node)?;
        let began = Instant::now();
        let outcome = loop {
            match connection.exchange(ask).map_err(no_node)? {
                (Reply::Failed(error), _) if error.kind() == ErrorKind::NotReady && began.elapsed() < PATIENCE => {
                    std::thread::sleep((began.elapsed() / 10).clamp(PATIENCE / 5000, PATIENCE / 100));
                }
                (Reply::Failed(error), _) if error.kind() == ErrorKind::NoNode => return Err(error),
                (Reply::Failed(error), _) => break Err(error),
                outcome => break Ok(outcome),
            }
        };
        let mut idle = idle();
        if idle.len() < IDLE {
            idle.push(connection);
        }
        outcome
    }
}

fn no_node(error: io::Error) -> Error {
    Error::new(ErrorKind::NoNode, format_args!("the node that started this task does not answer ({})", error.kind()))
}

fn unexpected() -> Error {
    Error::new(ErrorKind::Other, "the node's reply makes no sense; has this process run out of open files?")
}

fn bounded(what: &str, bytes: &[u8], limit: usize) -> Result<Bytes, Error> {
    if bytes.len() > limit {
        let text = format_args!("this {what} has {} bytes, and the limit is {limit}; split it", bytes.len());
        return Err(Error::new(ErrorKind::Invalid, text));
    }
    Ok(Bytes::copy_from_slice(bytes))
}

fn checked(key: &str) -> Result<String, Error> {
    bounded("key", key.as_bytes(), MAX_KEY_BYTES).map(|_| key.to_owned())
}

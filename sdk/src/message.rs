//! What tasks send and receive.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// Whom to send to. A plain number converts to [`Address::Any`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Address {
    /// The task, watchdog, redundant task or alias with this number; if there is none, the group.
    Any(u32),
    /// Each member of this group.
    Group(u32),
}

impl From<u32> for Address {
    fn from(id: u32) -> Self {
        Self::Any(id)
    }
}

/// Reads `5`, `T5` or `G5`.
impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let group = text.strip_prefix(['G', 'g', 'L', 'l']);
        let id = group.or(text.strip_prefix(['T', 't'])).unwrap_or(text).parse();
        id.map(if group.is_some() { Self::Group } else { Self::Any })
            .map_err(|_| "write a task's number, or G and a group's number".to_owned())
    }
}

/// Where a message comes from. The numbers are those of `rcode.h`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MessageKind {
    /// A kind that is newer than this library.
    Other = 0,
    /// A task sent it.
    Data = 1,
    /// A `SEND` of the script. The body is its number, in decimal.
    Signal = 2,
    /// A `WARN` of the script or of a watchdog.
    Warning = 3,
    /// A redundant task's answer.
    Answer = 4,
    /// A redundant task had no answer. The body is the number of its `ON ERROR`, else its own, in decimal.
    Failure = 5,
}

impl MessageKind {
    #[doc(hidden)]
    pub fn from_number(number: u32) -> Self {
        let known = [Self::Data, Self::Signal, Self::Warning, Self::Answer, Self::Failure];
        known.into_iter().find(|kind| *kind as u32 == number).unwrap_or(Self::Other)
    }
}

/// In lower case, as `rcode task recv --json` gives it.
impl fmt::Display for MessageKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A message from the mailbox.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The task, redundant task or watchdog that sent it; none if the script did.
    pub from: Option<u32>,
    /// What it is.
    pub kind: MessageKind,
    /// Its bytes.
    pub body: Vec<u8>,
}

/// A request to a version, replica or variant, to be given to [`Task::answer`](crate::Task::answer).
#[derive(Debug)]
#[non_exhaustive]
pub struct Request {
    /// Its bytes.
    pub body: Vec<u8>,
    pub(crate) number: u64,
}

/// For the interface to C, which keeps only the number.
#[doc(hidden)]
impl Request {
    pub fn numbered(number: u64) -> Self {
        Self { body: Vec::new(), number }
    }

    pub fn number(&self) -> u64 {
        self.number
    }
}

//! Why a call failed.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The kinds of failure. Their numbers are those of `rcode.h`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A kind that is newer than this library.
    Other = 1,
    /// The process is no part of a task, or its node is gone.
    NoNode = 2,
    /// An argument is too large, or names what is not there.
    Invalid = 3,
    /// A mailbox, a queue or a memory is full.
    Full = 4,
    /// The sender or the receiver is isolated.
    Isolated = 5,
    /// The receiver is stopped, or its node is out of reach.
    Unreachable = 6,
    /// The answers did not agree, were too few, or failed their tests.
    NoAgreement = 7,
    /// A barrier's time ran out. [`Error::missing`] says who had not come.
    Missing = 8,
    /// A cell cannot be stored, or is damaged.
    Storage = 9,
    /// The node has no applet or no manager. The call has already waited five seconds for one.
    NotReady = 10,
}

/// A failed call, with a sentence for people.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    /// A number, so that a later node's kinds can still be read.
    kind: u32,
    text: String,
    missing: Vec<u32>,
}

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, text: impl ToString) -> Self {
        Self { kind: kind as u32, text: text.to_string(), missing: Vec::new() }
    }

    #[doc(hidden)]
    pub fn with_missing(self, missing: Vec<u32>) -> Self {
        Self { missing, ..self }
    }

    /// Its kind.
    pub fn kind(&self) -> ErrorKind {
        use ErrorKind::*;
        let known = [NoNode, Invalid, Full, Isolated, Unreachable, NoAgreement, Missing, Storage, NotReady];
        known.into_iter().find(|kind| *kind as u32 == self.kind).unwrap_or(Other)
    }

    /// The tasks that had not come to a barrier; or those of a group that a message did not reach.
    pub fn missing(&self) -> &[u32] {
        &self.missing
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Error {}

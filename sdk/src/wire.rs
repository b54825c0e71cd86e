//! What goes between a task and its node. It is for the node, and no part of this crate's interface.
//!
//! Each frame is its length (4 bytes, big-endian) and a value in postcard's encoding. Programs link this library
//! statically and outlive the node's release, so variants are only ever added, at the end.
#![allow(missing_docs, reason = "each mirrors a method of `Task`")]

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use crate::receiver::Receiver;
use crate::{Address, Error, MAX_MESSAGE_BYTES};

/// The variable that names the node's socket: `@` and a name in the abstract namespace.
pub const SOCKET_VARIABLE: &str = "RCODE_SOCKET";
pub const MAX_FRAME_BYTES: usize = MAX_MESSAGE_BYTES + (512 << 10);

/// The pulse is a file in memory. The task writes the time of each heartbeat to its first 8 bytes: microseconds of
/// `CLOCK_MONOTONIC`, in the machine's byte order. While the byte after them is not 0, it also sends [`Ask::Beat`].
pub const PULSE_RELAY_AT: u64 = 8;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Ask {
    /// The reply comes with the descriptor of the pulse.
    Pulse,
    /// It has no reply.
    Beat,
    Feed(Address),
    Phase(i64),
    Error(i64),
    Send(Address, Bytes),
    Receive {
        from: Option<u32>,
        micros: Option<u64>,
    },
    Call(u32, Bytes),
    Request,
    /// It has no reply.
    Answer(u64, Bytes),
    Write {
        memory: u32,
        key: String,
        value: Bytes,
    },
    Read {
        memory: u32,
        key: String,
    },
    Barrier(u32),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    /// Also: no message came, or the cell is empty.
    Done,
    Failed(Error),
    Message {
        from: Option<u32>,
        kind: u32,
        body: Bytes,
    },
    Bytes(Bytes),
    Request(u64, Bytes),
    Unconfirmed(u32),
}

impl Ask {
    pub fn has_reply(&self) -> bool {
        !matches!(self, Self::Beat | Self::Answer(..))
    }
}

pub fn frame(value: &impl Serialize) -> Vec<u8> {
    let mut frame = postcard::to_extend(value, vec![0; 4]).expect("these types always encode, and a Vec always grows");
    let len = frame.len() as u32 - 4;
    frame[..4].copy_from_slice(&len.to_be_bytes());
    frame
}

/// Microseconds of `CLOCK_MONOTONIC`.
pub fn monotonic() -> u64 {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000 + now.tv_nsec as u64 / 1000
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    #[test]
    fn the_bytes_that_linked_programs_know_never_change() {
        let (x, key) = (Bytes::from("x"), String::from("k"));
        let asks = [
            Ask::Pulse,
            Ask::Beat,
            Ask::Feed(Address::Group(5)),
            Ask::Phase(-1),
            Ask::Error(1),
            Ask::Send(Address::Any(2), x.clone()),
            Ask::Receive { from: Some(3), micros: None },
            Ask::Call(4, x.clone()),
            Ask::Request,
            Ask::Answer(5, x.clone()),
            Ask::Write { memory: 6, key: key.clone(), value: x.clone() },
            Ask::Read { memory: 6, key },
            Ask::Barrier(7),
        ];
        let replies = [
            Reply::Done,
            Reply::Failed(Error::new(ErrorKind::Missing, "x").with_missing(vec![9])),
            Reply::Message { from: None, kind: 2, body: x.clone() },
            Reply::Bytes(x.clone()),
            Reply::Request(5, x),
            Reply::Unconfirmed(2),
        ];
        let hex = |frame: Vec<u8>| frame[4..].iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        assert_eq!(
            asks.map(|ask| hex(frame(&ask))).join(" "),
            "00 01 020105 0301 0402 0500020178 06010300 07040178 08 09050178 0a06016b0178 0b06016b 0c07"
        );
        assert_eq!(
            replies.map(|reply| hex(frame(&reply))).join(" "),
            "00 010801780109 0200020178 030178 04050178 0502"
        );
        assert_eq!(frame(&Ask::Barrier(7)), [0, 0, 0, 2, 12, 7]);
    }
}

//! What a task may link to speak to its node. Every call blocks, and a [`Task`] may be shared by threads.
//!
//! - [`Task`] has all the calls (module `task`), over `connection`s to the node; heartbeats go through the `pulse`.
//! - [`Message`], [`Address`] and [`Error`] are what they take and give (`message`, `error`).
//! - `wire` is what goes over the socket. The crate in `c/` wraps all this for C.
//!
//! ```no_run
//! let task = rcode_sdk::Task::connect()?;
//! loop {
//!     task.heartbeat()?;
//!     if let Some(job) = task.receive(None, Some(std::time::Duration::from_millis(50)))? {
//!         task.send(2, job.body.to_ascii_uppercase())?;
//!     }
//! }
//! # Ok::<(), rcode_sdk::Error>(())
//! ```

mod connection;
mod error;
mod message;
mod pulse;
mod receiver;
mod task;
#[doc(hidden)]
pub mod wire;

pub use error::{Error, ErrorKind};
pub use message::{Address, Message, MessageKind, Request};
pub use task::Task;

/// The longest message, request or answer.
pub const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// The longest value of a cell.
pub const MAX_VALUE_BYTES: usize = 64 << 10;
/// The longest key of a cell.
pub const MAX_KEY_BYTES: usize = 100;

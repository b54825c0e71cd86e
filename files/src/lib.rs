//! How rcode reads the files that people write, and writes the ones that must last.
//!
//! It is a part of the `rcode` binary, and no interface of its own: any release may change any item.
//!
//! - [`text`]: decoding whatever an editor saved, and making text safe to show (from `wording`).
//! - [`settings`]: TOML files, with errors that point at the line.
//! - [`secret`]: tokens and the cluster secret.
//! - [`durable`]: writes that survive a power cut.
//! - [`stdio`]: the standard files, whatever mode they come in.
//! - [`FileError`]: how all of them fail (`error`).
#![forbid(unsafe_code)]
// Only for rustdoc, since hidden items escape `missing_docs`.
#![cfg_attr(doc, doc(hidden))]

pub mod durable;
mod error;
pub mod secret;
pub mod settings;
pub mod stdio;
pub mod text;
mod wording;

pub use error::{FileError, describe};

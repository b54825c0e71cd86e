//! How rcode reads the files that people write, and writes the ones that must last.
//!
//! - [`text`]: decoding whatever an editor saved, and making text safe to show.
//! - [`settings`]: TOML files, with errors that point at the line.
//! - [`secret`]: tokens and the cluster secret.
//! - [`durable`]: writes that survive a power cut.
#![forbid(unsafe_code)]

pub mod durable;
pub mod secret;
pub mod settings;
pub mod text;

use std::{fmt, io, path::Path};

/// A problem with one file: where it is, what is wrong, and what to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileError {
    place: String,
    problem: String,
}

impl FileError {
    /// A problem with the file as a whole.
    pub fn new(path: &Path, problem: impl fmt::Display) -> Self {
        Self { place: path.display().to_string(), problem: problem.to_string() }
    }

    /// A failed attempt to `verb` the file.
    pub fn io(path: &Path, verb: &str, error: &io::Error) -> Self {
        let advice = match error.kind() {
            io::ErrorKind::NotFound => "; check the path",
            io::ErrorKind::PermissionDenied => "; check its owner and mode",
            io::ErrorKind::IsADirectory => "; name a file, not a folder",
            io::ErrorKind::AlreadyExists => "; move it away or choose another name",
            io::ErrorKind::StorageFull => "; free some disk space",
            _ => "",
        };
        Self::new(path, format_args!("cannot {verb} it: {}{advice}", describe(error)))
    }

    /// What is wrong, without the place.
    pub fn problem(&self) -> &str {
        &self.problem
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", text::printable(&self.place), text::printable(&self.problem))
    }
}

impl std::error::Error for FileError {}

/// The system's words for `error`, without its number.
pub fn describe(error: &io::Error) -> String {
    let full = error.to_string();
    let mut words = full.split(" (os error").next().unwrap_or_default().to_owned();
    if let Some(first) = words.get_mut(..1) {
        first.make_ascii_lowercase();
    }
    words
}

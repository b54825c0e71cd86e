//! What went wrong with a file, in words for the person who must mend it.

use std::{fmt, io, path::Path};

use crate::wording::printable;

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

    /// A problem at one place in the file.
    pub(crate) fn at(path: &Path, line: usize, column: usize, problem: impl fmt::Display) -> Self {
        Self { place: format!("{}:{line}:{column}", path.display()), problem: problem.to_string() }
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
        write!(f, "{}: {}", printable(&self.place), printable(&self.problem))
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

//! The ways in which a command fails that are more than an error to print.

/// The command has failed, and has already said why.
#[derive(Debug, thiserror::Error)]
#[error("it failed")]
pub(crate) struct Reported;

/// The command line is wrong in a way that its parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

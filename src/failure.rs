//! How a command fails: what it says, and its exit status.

use std::process::ExitCode;

use rcode_files::text::printable;

use crate::terminal::remark;

/// The command has failed, and has already said why.
#[derive(Debug, thiserror::Error)]
#[error("it failed")]
pub(crate) struct Reported;

/// The command line is wrong in a way that its parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    let (message, status) = match error.downcast_ref() {
        Some(Usage(message)) => (message.clone(), ExitCode::from(2)),
        None => (format!("{error:#}"), ExitCode::FAILURE),
    };
    if !error.is::<Reported>() {
        remark(&format!("error: {}", printable(&message)));
    }
    status
}

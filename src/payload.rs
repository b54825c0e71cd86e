//! The bytes of messages, requests and answers, between the command line and a node.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read},
    os::unix::ffi::OsStringExt,
};

use anyhow::{Context, ensure};
use rcode_files::stdio;
use rcode_sdk::MAX_MESSAGE_BYTES;

use crate::terminal::{say, write_out};

/// The argument itself; for `-`, all of standard input but the line break at its end.
pub(crate) fn read(argument: OsString) -> anyhow::Result<Vec<u8>> {
    if argument != "-" {
        return Ok(argument.into_vec());
    }
    let mut bytes = Vec::new();
    stdio::input().take(MAX_MESSAGE_BYTES as u64 + 2).read_to_end(&mut bytes).context("cannot read standard input")?;
    bytes.pop_if(|byte| *byte == b'\n');
    ensure!(
        bytes.len() <= MAX_MESSAGE_BYTES,
        "standard input has more than {MAX_MESSAGE_BYTES} bytes, which is the limit; split it"
    );
    Ok(bytes)
}

/// Prints them and a line break: as they are, unless they would reach a terminal.
pub(crate) fn print(bytes: &[u8]) -> anyhow::Result<()> {
    let line = [bytes, b"\n"].concat();
    if io::stdout().is_terminal() { say(&String::from_utf8_lossy(&line)) } else { write_out(&line) }
}

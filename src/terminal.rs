//! Writing for people: results to standard output, remarks to standard error, and nothing that steers a terminal.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use rcode_files::{stdio, text::printable};

use crate::failure::{Reported, Usage};

fn defused(text: &str) -> String {
    text.strip_suffix('\n').unwrap_or(text).split('\n').flat_map(|line| [printable(line), "\n".into()]).collect()
}

/// Prints lines of the result.
pub(crate) fn say(text: &str) -> anyhow::Result<()> {
    write_out(defused(text).as_bytes())
}

pub(crate) fn say_json(value: &serde_json::Value) -> anyhow::Result<()> {
    write_out(format!("{value:#}\n").as_bytes())
}

pub(crate) fn write_out(bytes: &[u8]) -> anyhow::Result<()> {
    let mut output = stdio::output();
    output.write_all(bytes).and_then(|()| output.flush()).map_err(|error| match error.kind() {
        // Whoever was reading has seen enough.
        io::ErrorKind::BrokenPipe => Reported.into(),
        _ => anyhow::anyhow!("cannot write the result: {}", rcode_files::describe(&error)),
    })
}

/// Prints lines that are not the result.
pub(crate) fn remark(text: &str) {
    let _ = stdio::errors().write_all(defused(text).as_bytes());
}

/// Says why a command has failed, and gives its exit status.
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

/// `rows` in columns.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(256));
    let line =
        |row: &[String; N]| row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}

/// `rows` in columns under their `headings`; with no rows, nothing.
pub(crate) fn headed<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut rows = rows.into_iter().peekable();
    table(rows.peek().map(|_| headings.map(str::to_owned)).into_iter().chain(rows))
}

/// The `parts` that are not empty, with a blank line between them.
pub(crate) fn paragraphs(parts: impl IntoIterator<Item = String>) -> String {
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n")
}

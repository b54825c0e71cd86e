//! Writing for people: results to standard output, remarks to standard error, and nothing that steers a terminal.

use std::{
    fmt,
    io::{self, Write},
    time::Duration,
};

use rcode_files::text::printable;

/// The command has failed, and has already said why.
#[derive(Debug)]
pub(crate) struct Reported;

/// The command line is wrong in a way that its parser cannot see.
#[derive(Debug)]
pub(crate) struct Usage(pub(crate) String);

impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it failed")
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Reported {}
impl std::error::Error for Usage {}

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
    io::stdout().write_all(bytes).map_err(|error| match error.kind() {
        // Whoever was reading has seen enough.
        io::ErrorKind::BrokenPipe => Reported.into(),
        _ => anyhow::anyhow!("cannot write the result: {}", rcode_files::describe(&error)),
    })
}

/// Prints lines that are not the result.
pub(crate) fn remark(text: &str) {
    let _ = io::stderr().write_all(defused(text).as_bytes());
}

/// `rows` in columns, the first being the headings.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(256));
    let line =
        |row: &[String; N]| row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}

/// `count` and `noun`, in the plural if need be.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `word` as a shell would need it.
pub(crate) fn quoted(word: &std::path::Path) -> String {
    let word = word.to_string_lossy();
    let plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+:@".contains(c));
    if plain { word.into_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// A time of the broker's as RFC 3339, in UTC; none if it was not recorded.
pub(crate) fn date(unix_ms: u64) -> Option<String> {
    let time = std::time::SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(unix_ms)).filter(|_| unix_ms > 0)?;
    let mut text = String::new();
    fmt::write(&mut text, format_args!("{}", humantime::format_rfc3339_seconds(time))).ok().map(|()| text)
}

/// A span of milliseconds, to the second.
pub(crate) fn span(ms: u64) -> String {
    humantime::format_duration(Duration::from_millis(if ms < 1000 { ms } else { ms / 1000 * 1000 })).to_string()
}

/// Reads an argument such as `30s` as milliseconds.
pub(crate) fn milliseconds(text: &str) -> Result<u64, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 365 * 24 * 3600);
    time.map(|time| time.as_micros().div_ceil(1000) as u64).ok_or("write a number and a unit, as in 30s, up to a year")
}

/// `text`, unless it is empty.
pub(crate) fn filled(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

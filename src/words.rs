//! Counts, times and names, as results write them.

use std::{fmt, time::Duration};

pub(crate) use rcode_files::text::counted;
use rcode_files::text::printable;
use rcode_proto::v1;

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

/// `text`, unless it is empty.
pub(crate) fn filled(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// A time, with as many digits as matter.
pub(crate) fn elapsed(micros: u64) -> String {
    match micros {
        0..100_000 => format!("{:.1} ms", micros as f64 / 1e3),
        100_000..1_000_000 => format!("{} ms", micros / 1000),
        _ => format!("{:.2} s", micros as f64 / 1e6),
    }
}

pub(crate) fn node_label(node: &v1::NodeStatus) -> String {
    format!("{}/{} node {}", node.app, node.cluster, node.id)
}

pub(crate) fn passed_over(passed: &v1::PassedOver) -> String {
    let version = passed.version.map(|version| format!("@{version}")).unwrap_or_default();
    printable(&format!("passed over {}{version}: {}", passed.name, passed.reason)).into_owned()
}

pub(crate) fn applet_or_none(applet: Option<&v1::AppletRef>) -> String {
    applet.map_or("no applet".to_owned(), ToString::to_string)
}

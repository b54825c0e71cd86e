//! This build against the last release, which `release` builds from the history.
//!
//! `stored` opens what the release has written. `interfaces` holds commands, flags, JSON and metrics against the
//! release's, `cluster` mixes nodes of both, and `sdk` runs programs that were built with the release. `comparison` says
//! what it is to have kept something.

mod cluster;
mod comparison;
mod interfaces;
mod release;
mod sdk;
mod stored;

use serde_json::Value;

use crate::harness::{self, Site};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Version {
    /// The last release.
    Old,
    /// This build.
    New,
}

impl Version {
    fn binary(self) -> String {
        match self {
            Self::Old => release::build().output.join("rcode").to_str().unwrap().to_owned(),
            Self::New => harness::binary(),
        }
    }

    /// Has this version run whatever `site` starts next.
    fn on(self, site: &mut Site) -> &mut Site {
        site.binary = self.binary();
        site
    }
}

/// The files of the release's `rcode init`, and nothing running.
fn old_site() -> Site {
    Site::with_binary(Version::Old.binary())
}

/// What each of these commands prints, by command: JSON if it has `--json`, and otherwise text.
#[track_caller]
fn outputs(site: &Site, lines: &[&str]) -> Value {
    let output = |line: &str| {
        let printed = site.rcode(line).ok();
        if line.contains("--json") { serde_json::from_str(&printed).unwrap() } else { Value::String(printed) }
    };
    lines.iter().map(|line| (*line, output(line))).collect()
}

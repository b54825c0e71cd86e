//! From store format 1, which had these rows:
//!
//! | Key | Value |
//! |---|---|
//! | `applet/NAME/` and the version in 4 bytes, big-endian | the applet file |
//! | `pin/ENVIRONMENT` | the profile's name |
//! | `policy/FILE` | the file's text |

use bytes::Bytes;
use rcode_proto::{Applet, v1};

use super::{
    Change, State,
    library::{file_key, info, version_key},
    records::{Pin, key_of},
    state::POLICIES,
};
use crate::{policy::folder::digest, store::Row};

/// The home of the one broker of an embedded store.
pub(crate) const EMBEDDED_HOME: &str = "embedded";

pub(crate) fn from_format_1(rows: Vec<(Vec<u8>, Bytes)>) -> Vec<Row> {
    let (state, mut change) = (State::default(), Change::default());
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    for (key, value) in rows {
        if let Some((name, version)) = key.strip_prefix(b"applet/").and_then(<[u8]>::split_last_chunk) {
            let (name, version) = (text(name).trim_end_matches('/').to_owned(), u32::from_be_bytes(*version));
            let key = version_key(&name, version);
            // One that is damaged keeps its version taken.
            let bare = v1::AppletInfo {
                applet: Some(v1::AppletRef { name, version, ..Default::default() }),
                ..Default::default()
            };
            state.applets.put(&mut change, &key, &Applet::open(value.clone()).map_or(bare, |applet| info(&applet)));
            change.write(file_key(&key), Some(value));
        } else if let Some(environment) = key.strip_prefix(b"pin/") {
            state.pins.put(&mut change, &text(environment), &Pin { profile: text(&value), ..Pin::default() });
        } else if let Some(file) = key.strip_prefix(b"policy/").map(text) {
            state.taken.put(&mut change, &format!("{EMBEDDED_HOME}/{file}"), &digest(&text(&value)));
            change.write(key_of(POLICIES, &file), Some(value));
        }
    }
    change.writes.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

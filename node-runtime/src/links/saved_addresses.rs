//! What the nodes' names last resolved to, kept in the data folder. With it a cluster forms after a power cut, before
//! its name server is back. A file that is missing or damaged costs only that.

use std::path::{Path, PathBuf};

use rcode_files::{durable, text};

use crate::{
    resolver::{Known, Resolver},
    sealed,
};

const FILE: &str = "addresses.json";
const FORMAT: u32 = 1;
const MAX_BYTES: usize = 1 << 20;

/// What was saved of these `hosts`.
pub(crate) fn load<'a>(data: &Path, hosts: impl Iterator<Item = &'a String>) -> Known {
    let Ok(bytes) = text::read_bytes(&data.join(FILE), MAX_BYTES) else { return Known::new() };
    let mut saved: Known = sealed::open(&bytes, FORMAT).unwrap_or_else(|| {
        tracing::warn!(
            "{} is damaged, and is not used; the nodes' names are looked up afresh",
            data.join(FILE).display()
        );
        Known::new()
    });
    hosts.filter_map(|host| saved.remove_entry(host)).collect()
}

/// Saves each change, for ever.
pub(crate) async fn keep_saving(data: PathBuf, resolver: Resolver) {
    loop {
        let (bytes, path) = (sealed::seal(&resolver.changed().await, FORMAT), data.join(FILE));
        let saving = tokio::task::spawn_blocking(move || durable::replace(&path, &bytes, durable::PRIVATE));
        if let Ok(Err(error)) = saving.await {
            tracing::warn!("the nodes' addresses are not saved, so the next start needs a name server: {error}");
        }
    }
}

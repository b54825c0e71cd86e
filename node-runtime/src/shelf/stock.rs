//! The applets in a node's data folder. `applet-DIGEST.applet` holds one exactly as it was signed.

use std::{
    fs,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use rcode_files::{FileError, durable, text};
use rcode_proto::{Applet, Digest, MAX_APPLET_BYTES, PublicKey, Trust, v1};

use crate::applet::{AppletId, Verified};

/// Applets kept besides the one in force: for a swap under way, and so that a return to one needs no transfer.
const KEPT: usize = 4;

/// An applet that is trusted now, with the keys that vouch for it.
pub(super) type Vouched = (AppletId, Vec<PublicKey>);

pub(super) struct Stock {
    folder: PathBuf,
    /// The files by name, the one that was used last first.
    files: Vec<(String, Option<Vouched>)>,
    /// The one that `state.json` names.
    pub(super) in_force: Option<String>,
}

pub(super) fn file_name(digest: &Digest) -> String {
    format!("applet-{}.applet", hex::encode(&digest[..16]))
}

impl Stock {
    pub(super) fn open(folder: &Path, trust: &Trust) -> Self {
        let entries = folder.read_dir().into_iter().flatten().flatten();
        let mut files: Vec<_> = entries
            .filter_map(|entry| Some((entry.metadata().ok()?.modified().ok(), entry.file_name().into_string().ok()?)))
            .filter(|(_, name)| name.starts_with("applet-") && name.ends_with(".applet"))
            .collect();
        files.sort();
        let files = files.into_iter().rev().map(|(_, name)| (name, None)).collect();
        let mut stock = Self { folder: folder.to_owned(), files, in_force: None };
        stock.review(trust);
        stock
    }

    /// Finds out which of the files are whole, and trusted.
    pub(super) fn review(&mut self, trust: &Trust) {
        for at in 0..self.files.len() {
            self.files[at].1 = self.verify(&self.files[at].0, trust).map(|(_, vouched)| vouched);
        }
    }

    fn verify(&self, name: &str, trust: &Trust) -> Option<(Bytes, Vouched)> {
        let applet = Applet::open(self.read(name).ok()?).ok().filter(|applet| file_name(&applet.digest()) == name)?;
        Some((applet.file().clone(), (AppletId::of(&applet), applet.vouchers(trust).ok()?)))
    }

    pub(super) fn read(&self, name: &str) -> Result<Bytes, FileError> {
        text::read_bytes(&self.folder.join(name), MAX_APPLET_BYTES).map(Into::into)
    }

    pub(super) fn vouched(&self) -> impl Iterator<Item = &Vouched> {
        self.files.iter().filter_map(|(_, vouched)| vouched.as_ref())
    }

    /// For the broker. Their order does not change with their use.
    pub(super) fn held(&self) -> Vec<v1::AppletRef> {
        let mut held: Vec<_> = self.vouched().map(|(id, _)| id).collect();
        held.sort_by_key(|id| (&id.name, id.version, id.digest));
        held.into_iter().map(Into::into).collect()
    }

    /// The file of this applet, if it is still whole and trusted. Otherwise it no longer counts as held.
    pub(super) fn recall(&mut self, digest: &Digest, trust: &Trust) -> Option<Bytes> {
        let name = file_name(digest);
        let (file, vouched) = self.verify(&name, trust).unzip();
        if let Some(entry) = self.files.iter_mut().find(|(other, _)| *other == name) {
            entry.1 = vouched;
        }
        file
    }

    /// Stores `applet`, and removes those that were not used for longest.
    pub(super) fn add(&mut self, applet: &Verified) -> Result<(), FileError> {
        let (name, file) = (file_name(&applet.id.digest), applet.signed.file());
        if !self.read(&name).is_ok_and(|stored| stored == file) {
            durable::replace(&self.folder.join(&name), file, durable::PRIVATE)?;
        }
        self.files.retain(|(other, _)| *other != name);
        self.files.insert(0, (name, Some((applet.id.clone(), applet.vouchers.clone()))));
        let mut others = 0;
        for (name, _) in self.files.extract_if(.., |(name, _)| {
            others += usize::from(self.in_force.as_ref() != Some(name));
            others > KEPT && self.in_force.as_ref() != Some(name)
        }) {
            let _ = fs::remove_file(self.folder.join(name));
        }
        Ok(())
    }
}

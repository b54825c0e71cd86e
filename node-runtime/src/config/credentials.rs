//! The parts of the cluster file that name keys and certificates.

use std::path::Path;

use rcode_files::{FileError, settings::Settings, text};
use rcode_proto::{PublicKey, Trust, tls::ClientTls};
use toml::Spanned;

use super::raw::{RawFile, RawTls};

impl RawTls {
    pub(super) fn read(&self, file: Settings<'_>, folder: &Path) -> Result<ClientTls, FileError> {
        let mut tls = ClientTls::default();
        if let Some(ca) = &self.ca {
            tls.ca = Some(folder.join(ca.get_ref()));
            tls.config().map_err(|why| file.error(ca.span(), why))?;
        }
        match (&self.cert, &self.key) {
            (None, None) => {}
            (Some(cert), Some(key)) => {
                let key_path = folder.join(key.get_ref());
                let of_key = format!("{}: ", key_path.display());
                tls.identity = Some((folder.join(cert.get_ref()), key_path));
                tls.config()
                    .map_err(|why| file.error(if why.starts_with(&of_key) { key } else { cert }.span(), why))?;
            }
            (Some(half), None) | (None, Some(half)) => {
                return Err(file.error(half.span(), "`cert` and `key` go together; name both, or neither"));
            }
        }
        Ok(tls)
    }
}

pub(super) fn trust(file: Settings<'_>, raw: &RawFile, folder: &Path) -> Result<Trust, FileError> {
    let keys = raw.trust.get_ref().iter().map(|key| {
        let path = folder.join(key.get_ref());
        let read = text::read_regular(&path, 64 << 10)
            .and_then(|pem| PublicKey::all_from_pem(&pem).map_err(|why| FileError::new(&path, why)));
        read.map_err(|error| file.error(key.span(), error))
    });
    let keys = keys.collect::<Result<Vec<_>, _>>()?.concat();
    let threshold = raw.threshold.as_ref().filter(|_| !keys.is_empty());
    Trust::new(keys, threshold.map_or(1, |threshold| *threshold.get_ref() as usize))
        .map_err(|why| file.error(threshold.map_or(raw.trust.span(), Spanned::span), why))
}

//! Key files.

use std::path::{Path, PathBuf};

use rcode_files::{FileError, durable, text};
use rcode_proto::{KeyError, PublicKey, SigningKey};

/// Reads a key with one of the `from_pem` functions.
pub(crate) fn read<K>(path: &Path, parse: fn(&str) -> Result<K, KeyError>) -> Result<K, FileError> {
    let binary =
        |_| FileError::new(path, "it is not a key in PEM; if it is in DER, `openssl pkey -inform DER` converts it");
    let pem = text::decode(&text::read_bytes(path, 64 << 10)?, path).map_err(binary)?;
    parse(&pem).map_err(|error| FileError::new(path, error))
}

/// Reads public keys. A file may hold several, and a folder stands for every `*.pub` in it.
pub(crate) fn read_trusted(paths: &[PathBuf]) -> Result<Vec<PublicKey>, FileError> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let entries = path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut entries: Vec<_> = entries.map_err(|error| FileError::io(path, "list", &error))?;
        entries.retain(|entry| entry.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("pub")));
        entries.sort();
        files.extend(entries);
    }
    let keys: Result<Vec<_>, _> = files.iter().map(|file| read(file, PublicKey::all_from_pem)).collect();
    Ok(keys?.concat())
}

/// Writes a new pair at `stem.key` and `stem.pub`, or nothing if either is there.
pub(crate) fn generate(stem: &Path) -> anyhow::Result<(PathBuf, PathBuf, PublicKey)> {
    let (private, public) = (durable::with_suffix(stem, ".key"), durable::with_suffix(stem, ".pub"));
    let key = SigningKey::generate()?;
    durable::create(&private, key.to_pem().as_bytes(), durable::PRIVATE)?;
    durable::create(&public, key.public().to_pem().as_bytes(), durable::PUBLIC).inspect_err(|_| {
        let _ = std::fs::remove_file(&private);
    })?;
    Ok((private, public, key.public()))
}

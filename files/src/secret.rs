//! Tokens and the cluster secret.

use std::{io, path::Path};

use crate::{FileError, text};

const MAX_BYTES: usize = 64 << 10;
const MIN_SECRET_BYTES: usize = 32;

/// A line of 256 random bits in hexadecimal: the content of a new token or secret file.
pub fn generate() -> io::Result<String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(hex::encode(bytes) + "\n")
}

/// Reads a bearer token: one word of ASCII.
pub fn read_token(path: &Path) -> Result<String, FileError> {
    let content = text::read(path, MAX_BYTES)?;
    let token = content.trim();
    if token.is_empty() || token.len() > 1024 || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(FileError::new(
            path,
            "it does not hold a token (one word on one line); the broker writes admin.token and node.token into its data folder",
        ));
    }
    Ok(token.to_owned())
}

/// Reads a cluster secret. Text counts without its encoding and line end; anything else counts byte for byte.
pub fn read_secret(path: &Path) -> Result<Vec<u8>, FileError> {
    let bytes = text::read_bytes(path, MAX_BYTES)?;
    // Random bytes may end in a newline that belongs to them, so only ASCII text is trimmed.
    let secret = match text::decode(&bytes, path) {
        Ok(text) if text.bytes().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) => {
            text.trim().into()
        }
        _ => bytes,
    };
    if secret.len() < MIN_SECRET_BYTES {
        return Err(FileError::new(
            path,
            format_args!(
                "the secret has {} bytes and needs {MIN_SECRET_BYTES} or more; `head -c 32 /dev/urandom | base64` makes one",
                secret.len()
            ),
        ));
    }
    Ok(secret)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(content: &[u8]) -> tempfile::NamedTempFile {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        file
    }

    #[test]
    fn line_ends_do_not_count() {
        let word = generate().unwrap().trim().to_owned();
        for saved in [word.clone(), format!("{word}\n"), format!("\u{feff}{word}\r\n")] {
            assert_eq!(read_token(file(saved.as_bytes()).path()).unwrap(), word);
            assert_eq!(read_secret(file(saved.as_bytes()).path()).unwrap(), word.as_bytes());
        }
    }

    #[test]
    fn a_binary_secret_keeps_its_last_newline() {
        let secret = [[0x9c; 31].as_slice(), b"\n"].concat();
        assert_eq!(read_secret(file(&secret).path()).unwrap(), secret);
    }

    #[test]
    fn short_secrets_and_non_tokens_are_refused() {
        assert!(read_secret(file(b"hunter2\n").path()).unwrap_err().to_string().contains("has 7 bytes"));
        assert!(read_token(file(b"two words\n").path()).is_err());
        assert!(read_token(file(b"\n").path()).is_err());
    }
}

//! Reading and decoding whatever an editor saved.

use std::{fs::File, io::Read, path::Path};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::FileError;
pub use crate::wording::{counted, printable, suggest};

/// Reads a whole file of at most `limit` bytes. Never reads more than that, whatever the file is.
pub fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>, FileError> {
    let file = File::open(path).map_err(|error| FileError::io(path, "read", &error))?;
    if file.metadata().is_ok_and(|it| it.is_file() && it.len() > limit as u64) {
        return Err(too_large(path, limit));
    }
    read_bounded(file, path, limit)
}

fn too_large(name: &Path, limit: usize) -> FileError {
    let size = match limit {
        0..0x10_0000 => format!("{} KiB", limit >> 10),
        0x10_0000..0x4000_0000 => format!("{} MiB", limit >> 20),
        _ => format!("{} GiB", limit >> 30),
    };
    FileError::new(name, format_args!("it is larger than the limit of {size}; is it the right file?"))
}

/// Reads at most `limit` bytes from `source`, which errors call `name`.
pub fn read_bounded(source: impl Read, name: &Path, limit: usize) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    source.take(limit as u64 + 1).read_to_end(&mut bytes).map_err(|error| FileError::io(name, "read", &error))?;
    if bytes.len() > limit {
        return Err(too_large(name, limit));
    }
    Ok(bytes)
}

/// Reads and [`decode`]s a text file of at most `limit` bytes.
pub fn read(path: &Path, limit: usize) -> Result<String, FileError> {
    decode(&read_bytes(path, limit)?, path)
}

/// Like [`read`], for a file that another file names: a pipe or a device there could block for ever.
pub fn read_regular(path: &Path, limit: usize) -> Result<String, FileError> {
    let metadata = path.metadata().map_err(|error| FileError::io(path, "read", &error))?;
    if !metadata.is_file() {
        return Err(FileError::new(path, "it is not a regular file; name a text file"));
    }
    read(path, limit)
}

/// Decodes UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark. Every line of the result ends in `\n`.
pub fn decode(bytes: &[u8], name: &Path) -> Result<String, FileError> {
    let unreadable = |why: &str| FileError::new(name, format_args!("{why}; save it as UTF-8 text"));
    if bytes.starts_with(b"\xFF\xFE\0\0") || bytes.starts_with(b"\0\0\xFE\xFF") {
        return Err(unreadable("it is in UTF-32"));
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess_encoding(bytes), 0));
    let Some(decoded) = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) else {
        return Err(unreadable(&format!("it starts like {} but is not valid in that encoding", encoding.name())));
    };
    if decoded.contains('\0') {
        return Err(unreadable("it holds NUL bytes, so it is not text"));
    }
    // Tools that add a mark do not all look for one first, and DOS tools end a file with Ctrl-Z.
    let body = decoded.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let mut text = if body.contains('\r') {
        body.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
    } else {
        body.to_owned()
    };
    if !text.is_empty() && !text.ends_with('\n') {
        text.push('\n');
    }
    Ok(text)
}

/// Unmarked UTF-16 gives itself away: our files are mostly ASCII, so every other byte is zero.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let head = &bytes[..bytes.len().min(4096)];
    let zeros = |offset: usize| head.iter().skip(offset).step_by(2).filter(|byte| **byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > head.len() / 4 && even <= odd / 8 => UTF_16LE,
        (even, odd) if even > head.len() / 4 && odd <= even / 8 => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "# café “x”\nkey = 1\n";

    fn decoded(bytes: &[u8]) -> Result<String, String> {
        decode(bytes, Path::new("f")).map_err(|error| error.to_string())
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        for text in [CLEAN.to_owned(), CLEAN.replace('\n', "\r\n"), CLEAN.replace('\n', "\r"), CLEAN.trim().into()] {
            let marked = format!("\u{feff}{text}");
            let mut forms = vec![WINDOWS_1252.encode(&text).0.into_owned()];
            for text in [&text, &marked] {
                forms.push(text.as_bytes().to_vec());
                forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
                forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            }
            for form in forms {
                assert_eq!(decoded(&form).as_deref(), Ok(CLEAN), "{form:?}");
            }
        }
    }

    #[test]
    fn what_is_not_text_is_named() {
        assert!(decoded(b"\x7fELF\x02\x01\x01\0\0\0\0").unwrap_err().contains("not text"));
        assert!(decoded(b"\xFF\xFE\0\0a\0\0\0").unwrap_err().contains("UTF-32"));
        assert!(decoded(b"\xFF\xFEa\0b").unwrap_err().contains("UTF-16LE"));
    }

    #[test]
    fn a_file_that_is_too_large_is_refused_unread() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(3 << 30).unwrap();
        let bytes_read = || {
            let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap_or_default();
            counts.split_whitespace().nth(1).map_or(0, |count| count.parse::<u64>().unwrap())
        };
        let before = bytes_read();
        assert!(read_bytes(file.path(), 2 << 30).unwrap_err().to_string().contains("limit of 2 GiB"));
        assert!(bytes_read() - before < 4096);
        file.as_file().set_len(1024).unwrap();
        assert_eq!(read_bytes(file.path(), 1024).unwrap().len(), 1024);
    }

    #[test]
    fn an_endless_file_is_cut_off() {
        assert!(read(Path::new("/dev/zero"), 1 << 20).unwrap_err().to_string().contains("limit of 1 MiB"));
        assert!(read_regular(Path::new("/dev/zero"), 1 << 20).unwrap_err().to_string().contains("not a regular"));
    }
}

//! `incidents.log`: a line that names the format, then records. Each is its length (4 bytes, big-endian), the first 4
//! bytes of its SHA-256, and an [`Entry`]. It is appended to, and written anew when it would outgrow its bound.

use std::{
    fs::File,
    io::Write,
    path::{Path, PathBuf},
};

use prost::Message;
use rcode_files::{FileError, durable, text};
use rcode_proto::v1;
use sha2::{Digest, Sha256};

use super::archive::{Archive, Filed, KEPT_BYTES, Marks};

const NAME: &str = "incidents.log";
const HEADER: &[u8] = b"rcode incidents 1\n";
const MAX_BYTES: usize = 2 * KEPT_BYTES;

/// An incident, or the marks.
#[derive(Clone, PartialEq, Message)]
struct Entry {
    #[prost(message, optional, tag = "1")]
    incident: Option<v1::Incident>,
    #[prost(uint64, tag = "2")]
    position: u64,
    #[prost(uint64, tag = "3")]
    first: u64,
    #[prost(message, optional, tag = "4")]
    marks: Option<Marks>,
}

pub(super) struct Log {
    path: PathBuf,
    /// Open, and this long, if it is known to end in a whole record.
    file: Option<(File, usize)>,
    saved: Marks,
}

/// What the file lacks, taken from the archive so that writing does not hold that up.
pub(super) struct Changes {
    filed: Vec<(u64, Filed)>,
    marks: Marks,
}

fn checksum(body: &[u8]) -> [u8; 4] {
    let digest = Sha256::digest(body);
    [digest[0], digest[1], digest[2], digest[3]]
}

/// The first entry, and what follows it.
fn next_entry(bytes: &[u8]) -> Option<(Entry, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    Some((Entry::decode(body).ok().filter(|_| checksum(body) == *sum)?, rest))
}

impl Log {
    /// Reads all that is whole. Also gives what was wrong, if anything was.
    pub(super) fn open(folder: &Path) -> (Self, Archive, Option<FileError>) {
        let (path, mut archive) = (folder.join(NAME), Archive::default());
        let read = |archive: &mut Archive| {
            let bytes = text::read_bytes(&path, MAX_BYTES)?;
            let lost = |why| FileError::new(&path, why);
            let mut rest = bytes
                .strip_prefix(HEADER)
                .ok_or_else(|| lost("it is damaged, or of a later release; the history begins afresh"))?;
            while let Some((Entry { incident, position, first, marks }, later)) = next_entry(rest) {
                incident.into_iter().for_each(|it| archive.restore(position, Filed { incident: it.into(), first }));
                (archive.marks, rest) = (marks.unwrap_or(archive.marks), later);
            }
            if rest.is_empty() {
                Ok(())
            } else {
                Err(lost("its end is torn or damaged; the incidents before that are kept"))
            }
        };
        let damage = path.exists().then(|| read(&mut archive).err()).flatten();
        let saved = if damage.is_some() { Marks::default() } else { archive.marks };
        // How many it held is not known.
        archive.miss(damage.is_some().into());
        archive.trim();
        (Self { path, file: None, saved }, archive, damage)
    }

    /// What is to be saved, if anything is.
    pub(super) fn changes(&self, archive: &Archive) -> Option<Changes> {
        (archive.marks != self.saved).then(|| {
            let after = if self.file.is_some() { self.saved.position } else { 0 };
            let filed = archive.filed.range(after + 1..).map(|(position, filed)| (*position, filed.clone()));
            Changes { filed: filed.collect(), marks: archive.marks }
        })
    }

    /// Returns false if the file is full. The next changes are then the whole archive.
    pub(super) fn save(&mut self, Changes { filed, marks }: Changes) -> Result<bool, FileError> {
        let entries = filed.into_iter().map(|(position, Filed { incident, first })| Entry {
            incident: Some(v1::Incident::clone(&incident)),
            position,
            first,
            marks: None,
        });
        let mut bytes = if self.file.is_some() { Vec::new() } else { HEADER.to_vec() };
        for entry in entries.chain([Entry { marks: Some(marks), ..Entry::default() }]) {
            let body = entry.encode_to_vec();
            bytes.extend((body.len() as u32).to_be_bytes().into_iter().chain(checksum(&body)));
            bytes.extend_from_slice(&body);
        }
        let failed = |error| FileError::io(&self.path, "write", &error);
        self.file = Some(match self.file.take() {
            Some((_, length)) if length + bytes.len() > MAX_BYTES => return Ok(false),
            Some((mut file, length)) => {
                file.write_all(&bytes).map(|()| (file, length + bytes.len())).map_err(failed)?
            }
            None => {
                durable::replace(&self.path, &bytes, durable::PRIVATE)?;
                (File::options().append(true).open(&self.path).map_err(failed)?, bytes.len())
            }
        });
        self.saved = marks;
        Ok(true)
    }

    /// Waits for the disk to have what was appended.
    pub(super) fn sync(&mut self) {
        if self.file.take_if(|(file, _)| file.sync_data().is_err()).is_some() {
            self.saved = Marks::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::archive::tests::incident, *};

    fn save(log: &mut Log, archive: &Archive) {
        while log.changes(archive).is_some_and(|changes| !log.save(changes).unwrap()) {}
    }

    #[test]
    fn the_file_stays_bounded_and_gives_back_the_archive_with_its_receipts() {
        let folder = tempfile::tempdir().unwrap();
        let (mut log, mut archive, _) = Log::open(folder.path());
        for number in 0..300 {
            archive.file(incident(number / 2, 100 << 10));
            if number == 280 {
                let position = archive.unsent().unwrap().position;
                assert!(archive.receipt(position));
            }
            save(&mut log, &archive);
            assert!(log.path.metadata().unwrap().len() <= MAX_BYTES as u64);
        }
        let (_, mut read, damage) = Log::open(folder.path());
        assert!(damage.is_none() && read.marks == archive.marks && read.marks.dropped > 100);
        assert!(
            read.list(&Default::default()) == archive.list(&Default::default()) && read.unsent() == archive.unsent()
        );
    }

    #[test]
    fn a_file_that_is_cut_anywhere_gives_what_is_whole_and_is_mended() {
        let folder = tempfile::tempdir().unwrap();
        let (mut log, mut archive, _) = Log::open(folder.path());
        for number in 1..=3 {
            archive.file(incident(number, 0));
            save(&mut log, &archive);
        }
        let (whole, mut kept) = (std::fs::read(&log.path).unwrap(), Vec::new());
        for length in 0..=whole.len() {
            std::fs::write(&log.path, &whole[..length]).unwrap();
            let (mut log, mut archive, _) = Log::open(folder.path());
            kept.push(archive.filed.len());
            archive.file(incident(9, 0));
            save(&mut log, &archive);
            let (_, read, damage) = Log::open(folder.path());
            assert!(damage.is_none() && read.filed.len() == archive.filed.len());
        }
        kept.dedup();
        assert_eq!(kept, [0, 1, 2, 3]);
    }
}

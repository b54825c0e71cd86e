//! `state.json`: which applet is in force, and the version floors.

use std::{collections::BTreeMap, fs, path::Path};

use rcode_files::{FileError, durable, text};
use serde::{Deserialize, Serialize};

use super::stock::Stock;
use crate::{applet::Terms, floors::Floors, sealed, site::Site};

const FORMAT: u32 = 2;
const FILE: &str = "state.json";
/// Read only when that is damaged. The applets' own files do not say of which site they are.
const COPY: &str = "state.json.copy";
/// Twice what the most floors take.
const MAX_BYTES: usize = 32 << 20;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct State {
    /// The name of the applet's file, and the site whose broker assigned it.
    pub(super) applet: Option<String>,
    pub(super) origin: Site,
    pub(super) generation: u64,
    pub(super) floors: Floors,
}

/// It knew neither sites, keys nor digests.
#[derive(Serialize, Deserialize)]
struct Format1 {
    applet: Option<String>,
    generation: u64,
    floors: BTreeMap<String, u32>,
}

impl State {
    /// What was saved, at the site of `terms`. If it is damaged: the floors that can be saved, and the damage.
    pub(super) fn load(folder: &Path, terms: &Terms, stock: &Stock) -> (Self, Option<FileError>) {
        let (path, mut fresh) = (folder.join(FILE), Self::default());
        fresh.floors.enter(&terms.site);
        if !path.exists() {
            let _ = fs::remove_file(folder.join(COPY));
            return (fresh, None);
        }
        let read = text::read_bytes(&path, MAX_BYTES);
        let opened = read.as_ref().map_err(Clone::clone).and_then(|bytes| Self::open(&path, bytes, terms, stock));
        let (mut state, damage) = match opened {
            Ok(state) => (state, None),
            Err(error) => {
                let _ = fs::rename(&path, durable::with_suffix(&path, ".damaged"));
                let copy = text::read_bytes(&folder.join(COPY), MAX_BYTES).ok();
                let copy = copy.and_then(|bytes| sealed::open::<Self>(&bytes, FORMAT));
                let floors = copy.map_or_else(|| salvage(fresh.floors, stock), |copy| copy.floors);
                (Self { floors, ..Self::default() }, Some(error))
            }
        };
        state.floors.enter(&terms.site);
        // A move, a new address and a migration must not depend on there being a swap before the next start.
        if read.ok() != Some(sealed::seal(&state, FORMAT))
            && let Err(error) = state.save(folder)
        {
            tracing::warn!("{error}");
        }
        (state, damage)
    }

    fn open(path: &Path, bytes: &[u8], terms: &Terms, stock: &Stock) -> Result<Self, FileError> {
        let state = match sealed::format_of(bytes) {
            Some(1) => sealed::open::<Format1>(bytes, 1).map(|old| old.migrate(terms, stock)),
            Some(format) if format > FORMAT.into() => {
                let problem = format_args!("it is in format {format}, and this rcode reads up to format {FORMAT}");
                return Err(FileError::new(path, problem));
            }
            _ => sealed::open(bytes, FORMAT),
        };
        state.ok_or_else(|| FileError::new(path, "the saved state is damaged"))
    }

    pub(super) fn save(&self, folder: &Path) -> Result<(), FileError> {
        let json = sealed::seal(self, FORMAT);
        durable::replace(&folder.join(FILE), &json, durable::PRIVATE)?;
        // A swap does not wait for a second sync: if the copy is torn, its checksum shows it.
        let _ = fs::copy(folder.join(FILE), folder.join(COPY));
        Ok(())
    }
}

impl Format1 {
    /// All of it is taken to be of the present site. A floor whose applet is gone stands on every trusted key.
    fn migrate(self, terms: &Terms, stock: &Stock) -> State {
        let mut floors = Floors::default();
        floors.enter(&terms.site);
        for (name, version) in self.floors {
            let found: Vec<_> = stock.vouched().filter(|(id, _)| id.name == name && id.version == version).collect();
            match found[..] {
                [(id, keys)] => floors.raise(&terms.site, &name, version, Some(id.digest), keys),
                _ => floors.raise(&terms.site, &name, version, None, terms.trust.keys()),
            }
        }
        State { applet: self.applet, origin: terms.site.clone(), generation: self.generation, floors }
    }
}

/// Signed applets that are still here show what had been accepted, so damage does not open the way back. They do not
/// show which of two rivals it was.
fn salvage(mut floors: Floors, stock: &Stock) -> Floors {
    let site = floors.site().clone();
    stock.vouched().for_each(|(id, keys)| floors.raise(&site, &id.name, id.version, None, keys));
    floors
}

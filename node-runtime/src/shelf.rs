//! A node's applets on its disk, and the thread that verifies and saves them so that recovery never waits for either.
//!
//! `applet-DIGEST.applet` holds an applet exactly as it was signed. `state.json` names the one in force, and holds the
//! version floors. Both are written by fsync and rename, the applet first.

use std::{
    collections::{BTreeMap, VecDeque},
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    time::Duration,
};

use bytes::Bytes;
use rcode_files::{FileError, durable, text};
use rcode_proto::{Applet, MAX_APPLET_BYTES, PublicKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{
    applet::{Refusal, Standing, Verified},
    layout::Layout,
    problems::{Problems, Topic},
};

const FORMAT: u32 = 1;
const STATE: &str = "state.json";
/// Applets kept besides the one in force, for a swap under way.
const KEPT: usize = 4;
const RETRY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct StateFile {
    format: u32,
    state: State,
    /// The SHA-256 of `state` as compact JSON: one wrong digit in a floor would refuse good applets for ever.
    checksum: String,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    /// The name of the applet's file.
    applet: Option<String>,
    generation: u64,
    floors: BTreeMap<String, u32>,
}

impl State {
    fn checksum(&self) -> String {
        hex::encode(Sha256::digest(serde_json::to_vec(self).unwrap_or_default()))
    }
}

type Then<T> = Box<dyn FnOnce(Result<T, Refusal>) + Send>;

enum Job {
    Examine(Bytes, Then<Arc<Verified>>),
    Save(Standing),
    Confirm(Then<()>),
}

/// Jobs are done in order. Their number is bounded by the swaps under way, each of which waits for its own.
#[derive(Clone)]
pub(crate) struct Shelf(mpsc::Sender<Job>);

impl Shelf {
    /// Reads what was saved in `folder`, as far as it can be trusted, and starts the thread.
    pub(crate) fn open(
        folder: &Path,
        trusted: Vec<PublicKey>,
        layout: Arc<Layout>,
        problems: Problems,
    ) -> io::Result<(Self, Standing)> {
        let disk = Disk {
            folder: folder.to_owned(),
            trusted,
            layout,
            problems,
            recent: VecDeque::new(),
            in_force: None,
            unsaved: None,
        };
        let standing = disk.load();
        let disk = Disk { in_force: standing.applet.as_deref().map(file_name), ..disk };
        let (jobs, queue) = mpsc::channel();
        std::thread::Builder::new().name("shelf".into()).spawn(move || disk.serve(&queue))?;
        Ok((Self(jobs), standing))
    }

    /// Verifies an applet file, and stores it.
    pub(crate) fn examine(&self, file: Bytes, then: impl FnOnce(Result<Arc<Verified>, Refusal>) + Send + 'static) {
        let _ = self.0.send(Job::Examine(file, Box::new(then)));
    }

    /// Saves what is in force, trying until it works.
    pub(crate) fn save(&self, standing: Standing) {
        let _ = self.0.send(Job::Save(standing));
    }

    /// Says whether all that was to be saved is on the disk.
    pub(crate) fn confirm(&self, then: impl FnOnce(Result<(), Refusal>) + Send + 'static) {
        let _ = self.0.send(Job::Confirm(Box::new(then)));
    }
}

struct Disk {
    folder: PathBuf,
    trusted: Vec<PublicKey>,
    layout: Arc<Layout>,
    problems: Problems,
    /// File names: of the applets last examined, and of the one that `state.json` names.
    recent: VecDeque<String>,
    in_force: Option<String>,
    unsaved: Option<Standing>,
}

fn file_name(applet: &Verified) -> String {
    format!("applet-{}.applet", hex::encode(&applet.id.digest[..16]))
}

impl Disk {
    fn serve(mut self, queue: &mpsc::Receiver<Job>) {
        loop {
            match queue.recv_timeout(if self.unsaved.is_some() { RETRY } else { Duration::MAX }) {
                Ok(Job::Examine(file, then)) => then(self.examine(file)),
                Ok(Job::Save(standing)) => drop((self.unsaved.replace(standing), self.flush())),
                Ok(Job::Confirm(then)) => then(self.flush()),
                Err(mpsc::RecvTimeoutError::Timeout) => drop(self.flush()),
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn load(&self) -> Standing {
        let damaged = |error: FileError| {
            self.problems
                .set(Topic::Disk, Some(format!("{error}; tasks start without an applet, and it is fetched again")));
        };
        let state = self.read_state().unwrap_or_else(|error| {
            let path = self.folder.join(STATE);
            let _ = fs::rename(&path, durable::with_suffix(&path, ".damaged"));
            damaged(error);
            State { floors: self.salvage_floors(), ..State::default() }
        });
        let mut standing = Standing { floors: state.floors, ..Standing::default() };
        match state.applet.map(|name| self.read_applet(&name, &standing)) {
            Some(Ok(applet)) => (standing.applet, standing.generation) = (Some(applet.into()), state.generation),
            Some(Err(error)) => damaged(error),
            None => {}
        }
        standing
    }

    fn read_state(&self) -> Result<State, FileError> {
        let path = self.folder.join(STATE);
        if !path.exists() {
            return Ok(State::default());
        }
        let json: serde_json::Value =
            serde_json::from_slice(&text::read_bytes(&path, MAX_APPLET_BYTES)?).unwrap_or_default();
        match (json["format"].as_u64(), StateFile::deserialize(&json)) {
            (Some(format), _) if format != u64::from(FORMAT) => Err(FileError::new(
                &path,
                format_args!("it is in format {format}, and this rcode reads format {FORMAT}"),
            )),
            (_, Ok(file)) if file.checksum == file.state.checksum() => Ok(file.state),
            _ => Err(FileError::new(&path, "the saved state is damaged")),
        }
    }

    fn read_applet(&self, name: &str, standing: &Standing) -> Result<Verified, FileError> {
        let path = self.folder.join(name);
        let checked = Verified::check(text::read_bytes(&path, MAX_APPLET_BYTES)?.into(), &self.trusted, &self.layout);
        let checked = checked.and_then(|applet| standing.admits(&applet.id).map(|()| applet));
        checked.map_err(|refusal| {
            FileError::new(&path, format_args!("the saved applet is damaged or no longer fits: {}", refusal.reason))
        })
    }

    /// Signed applets that are still here show what had been accepted, so damage does not open the way back.
    fn salvage_floors(&self) -> BTreeMap<String, u32> {
        let files = self
            .applet_files()
            .into_iter()
            .filter_map(|name| text::read_bytes(&self.folder.join(name), MAX_APPLET_BYTES).ok());
        let signed = files
            .filter_map(|file| Applet::open(file.into()).ok())
            .filter(|applet| applet.verify(&self.trusted).is_ok());
        let mut floors: Vec<_> =
            signed.map(|applet| (applet.content().name.clone(), applet.content().version)).collect();
        floors.sort();
        floors.into_iter().collect()
    }

    fn applet_files(&self) -> Vec<String> {
        let names = self
            .folder
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().into_string().ok());
        names.filter(|name| name.starts_with("applet-") && name.ends_with(".applet")).collect()
    }

    fn examine(&mut self, file: Bytes) -> Result<Arc<Verified>, Refusal> {
        let applet = Verified::check(file, &self.trusted, &self.layout)?;
        self.store(&applet).map_err(Refusal::passing)?;
        let name = file_name(&applet);
        self.recent.retain(|other| *other != name);
        self.recent.push_front(name);
        self.recent.truncate(KEPT);
        for name in self
            .applet_files()
            .iter()
            .filter(|name| !self.recent.contains(name) && self.in_force.as_ref() != Some(name))
        {
            let _ = fs::remove_file(self.folder.join(name));
        }
        Ok(applet.into())
    }

    fn store(&self, applet: &Verified) -> Result<(), FileError> {
        let path = self.folder.join(file_name(applet));
        if text::read_bytes(&path, MAX_APPLET_BYTES).is_ok_and(|stored| stored == applet.file) {
            return Ok(());
        }
        durable::replace(&path, &applet.file, durable::PRIVATE)
    }

    fn flush(&mut self) -> Result<(), Refusal> {
        let Some(standing) = &self.unsaved else { return Ok(()) };
        let in_force = standing.applet.as_deref().map(file_name);
        let state =
            State { applet: in_force.clone(), generation: standing.generation, floors: standing.floors.clone() };
        let json =
            serde_json::to_vec(&StateFile { format: FORMAT, checksum: state.checksum(), state }).unwrap_or_default();
        let stored = standing.applet.iter().try_for_each(|applet| self.store(applet));
        let outcome = stored.and_then(|()| durable::replace(&self.folder.join(STATE), &json, durable::PRIVATE));
        self.problems
            .set(Topic::Disk, outcome.as_ref().err().map(|error| format!("the applet in force is not saved: {error}")));
        outcome.map_err(Refusal::passing)?;
        (self.in_force, self.unsaved) = (in_force, None);
        Ok(())
    }
}

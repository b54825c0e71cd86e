//! A node's applets on its disk, and the thread that verifies and saves them so that recovery never waits for either.
//!
//! `stock` is the applets' files, and `state` the one that names the applet in force and holds the version floors. Both
//! are written by fsync and rename, the applet first.

mod state;
mod stock;

use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    time::Duration,
};

use bytes::Bytes;
use rcode_files::FileError;
use rcode_proto::{Digest, v1};
use tokio::sync::watch;

use self::{state::State, stock::Stock};
use crate::{
    applet::{Refusal, Terms, Verified},
    floors::Floors,
    problems::{Problems, Topic},
    standing::Standing,
};

const RETRY: Duration = Duration::from_secs(1);

/// An applet that is verified and stored, or why it is not.
pub(crate) type Examined = Result<Arc<Verified>, Refusal>;
type Then<T> = Box<dyn FnOnce(T) + Send>;

pub(crate) enum Job {
    Examine(Bytes, Then<Examined>),
    Recall(Digest, Then<Option<Examined>>),
    Reload(Arc<Terms>),
    Save(Box<Standing>),
    Confirm(Then<Result<(), Refusal>>),
}

/// Jobs are done in order. Their number is bounded by the swaps and reloads under way, each of which waits for its own.
#[derive(Clone)]
pub(crate) struct Shelf {
    post: Arc<dyn Fn(Job) + Send + Sync>,
    /// Up to date with a job before its outcome is told.
    pub(crate) holdings: watch::Receiver<v1::Holdings>,
}

impl Shelf {
    /// Reads what was saved in `folder`, as far as it can be trusted, and starts the thread.
    pub(crate) fn open(folder: &Path, terms: Arc<Terms>, problems: Problems) -> io::Result<(Self, Standing)> {
        let ((jobs, queue), (disk, standing)) = (mpsc::channel(), Disk::open(folder, terms, problems));
        let shelf = disk.shelf(move |job| drop(jobs.send(job)));
        std::thread::Builder::new().name("shelf".into()).spawn(move || disk.serve(&queue))?;
        Ok((shelf, standing))
    }

    /// Verifies an applet file, and stores it.
    pub(crate) fn examine(&self, file: Bytes, then: impl FnOnce(Examined) + Send + 'static) {
        (self.post)(Job::Examine(file, Box::new(then)));
    }

    /// Verifies a stored applet again. Gives nothing if its file is missing, damaged or short of signatures.
    pub(crate) fn recall(&self, digest: Digest, then: impl FnOnce(Option<Examined>) + Send + 'static) {
        (self.post)(Job::Recall(digest, Box::new(then)));
    }

    /// Holds all applets to these terms from now on, also those that it has.
    pub(crate) fn reload(&self, terms: Arc<Terms>) {
        (self.post)(Job::Reload(terms));
    }

    /// Saves what is in force, trying until it works.
    pub(crate) fn save(&self, standing: Standing) {
        (self.post)(Job::Save(standing.into()));
    }

    /// Says whether all that was to be saved is on the disk.
    pub(crate) fn confirm(&self, then: impl FnOnce(Result<(), Refusal>) + Send + 'static) {
        (self.post)(Job::Confirm(Box::new(then)));
    }
}

/// What does a shelf's jobs.
pub(crate) struct Disk {
    folder: PathBuf,
    terms: Arc<Terms>,
    problems: Problems,
    stock: Stock,
    floors: Floors,
    unsaved: Option<Box<Standing>>,
    told: watch::Sender<v1::Holdings>,
}

impl Disk {
    pub(crate) fn open(folder: &Path, terms: Arc<Terms>, problems: Problems) -> (Self, Standing) {
        let (stock, (floors, told)) = (Stock::open(folder, &terms.trust), Default::default());
        let mut disk = Self { folder: folder.to_owned(), terms, problems, stock, floors, unsaved: None, told };
        let standing = disk.load();
        disk.floors = standing.floors.clone();
        disk.publish();
        (disk, standing)
    }

    /// Its shelf. `post` must bring each job to [`Self::work`], in order.
    pub(crate) fn shelf(&self, post: impl Fn(Job) + Send + Sync + 'static) -> Shelf {
        Shelf { post: Arc::new(post), holdings: self.told.subscribe() }
    }

    fn serve(mut self, queue: &mpsc::Receiver<Job>) {
        loop {
            match queue.recv_timeout(if self.unsaved.is_some() { RETRY } else { Duration::MAX }) {
                Ok(job) => self.work(job),
                Err(mpsc::RecvTimeoutError::Timeout) => drop(self.flush()),
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    pub(crate) fn work(&mut self, job: Job) {
        match job {
            Job::Examine(file, then) => {
                let outcome = self.examine(file);
                self.publish();
                then(outcome);
            }
            Job::Recall(digest, then) => {
                let outcome = self.stock.recall(&digest, &self.terms.trust).map(|file| self.examine(file));
                self.publish();
                then(outcome);
            }
            Job::Reload(terms) => {
                if terms.trust != self.terms.trust {
                    self.stock.review(&terms.trust);
                }
                self.terms = terms;
            }
            Job::Save(standing) => {
                self.floors = standing.floors.clone();
                self.unsaved = Some(standing);
                let _ = self.flush();
                self.publish();
            }
            Job::Confirm(then) => then(self.flush()),
        }
    }

    fn publish(&self) {
        let holdings = v1::Holdings { held: self.stock.held(), floors: self.floors.highest(&self.terms.trust) };
        self.told.send_if_modified(|told| std::mem::replace(told, holdings) != *told);
    }

    fn load(&mut self) -> Standing {
        let damaged = |error: FileError| {
            self.problems
                .set(Topic::Disk, Some(format!("{error}; tasks start without an applet, and it is fetched again")));
        };
        let (State { applet, origin, generation, floors }, damage) =
            State::load(&self.folder, &self.terms, &self.stock);
        damage.into_iter().for_each(damaged);
        let mut standing = Standing { floors, origin, generation, ..Standing::default() };
        let Some(name) = applet else { return standing };
        if let Err(error) = self.take_up_saved(&name, &mut standing) {
            damaged(error);
        }
        self.stock.in_force = Some(name);
        standing
    }

    /// Puts the applet in the file `name` in force, or keeps it for a reload if it is whole and only does not fit.
    fn take_up_saved(&self, name: &str, standing: &mut Standing) -> Result<(), FileError> {
        let file = self.stock.read(name)?;
        let admitted = |it: Verified| standing.floors.admits(&standing.origin, &it.id, &self.terms.trust).map(|()| it);
        let reason = match Verified::check(file.clone(), &self.terms).and_then(admitted) {
            Ok(applet) => {
                standing.accept(applet.into(), standing.origin.clone(), standing.generation);
                return Ok(());
            }
            Err(refusal) => refusal.reason,
        };
        let Some(applet) = Verified::unvouched(file).filter(|it| stock::file_name(&it.id.digest) == name) else {
            return Err(FileError::new(&self.folder.join(name), format_args!("the saved applet is damaged: {reason}")));
        };
        let why = format!("the saved applet {} is not in force: {reason}", applet.id);
        standing.withdrawn = Some((applet.into(), why));
        Ok(())
    }

    fn examine(&mut self, file: Bytes) -> Examined {
        let applet = Verified::check(file, &self.terms)?;
        self.stock.add(&applet).map_err(Refusal::passing)?;
        Ok(applet.into())
    }

    fn flush(&mut self) -> Result<(), Refusal> {
        let Some(standing) = &self.unsaved else { return Ok(()) };
        let state = State {
            // With none in force it goes on naming the last, which a start with a corrected cluster file can take.
            applet: standing.id().map(|id| stock::file_name(&id.digest)).or(self.stock.in_force.clone()),
            origin: standing.origin.clone(),
            generation: standing.generation,
            floors: standing.floors.clone(),
        };
        let stored = standing.applet.iter().try_for_each(|applet| self.stock.add(applet));
        let outcome = stored.and_then(|()| state.save(&self.folder));
        self.problems
            .set(Topic::Disk, outcome.as_ref().err().map(|error| format!("the applet in force is not saved: {error}")));
        outcome.map_err(Refusal::passing)?;
        (self.stock.in_force, self.unsaved) = (state.applet, None);
        Ok(())
    }
}

//! A program that runs once and within a time, under a keeper of its own, so that it leaves no process behind.

use std::{
    fs::File,
    io,
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use rcode_ariel::code;
use rcode_files::describe;
use tokio::{io::AsyncReadExt, net::unix::pipe, time::timeout};

use super::{
    MARK, Program, Variables, Wiring,
    host::{Command, Event},
    keeper_client::{KeeperClient, News},
    leftovers::Leftovers,
    messages::Charge,
    nursery_client::NurseryClient,
};
use crate::task::Failure;

/// So much is kept of what it writes to each pipe.
const OUTPUT_BYTES: u64 = 16 << 10;
/// How long the outcome waits for the last of its processes to be gone.
const CLEARING: Duration = Duration::from_secs(1);

pub(crate) struct Job {
    pub(crate) program: Program,
    /// Its standard input, which is otherwise empty.
    pub(crate) input: Option<File>,
    pub(crate) limit: Duration,
    /// The outcome waits for all its processes, however long they take to die, so that its runs cannot pile up.
    pub(crate) is_repeated: bool,
}

pub(crate) struct Finished {
    /// As a shell gives it.
    pub(crate) status: i32,
    pub(crate) output: Vec<u8>,
    pub(crate) errors: Vec<u8>,
}

pub(crate) enum JobError {
    TooSlow,
    /// Why it did not start, or was lost.
    Failed(String),
}

impl From<io::Error> for JobError {
    fn from(error: io::Error) -> Self {
        Self::Failed(format!("its keeper process failed: {}", describe(&error)))
    }
}

pub(crate) struct Jobs {
    nursery: Arc<NurseryClient>,
    owner: String,
    /// The soft limit on open files that the node was started with.
    pub(crate) open_files: Option<u64>,
    count: AtomicU64,
}

impl Jobs {
    pub(super) fn new(nursery: Arc<NurseryClient>, owner: String, open_files: Option<u64>) -> Self {
        Self { nursery, owner, open_files, count: 0.into() }
    }

    pub(crate) async fn run(&self, Job { mut program, input, limit, is_repeated }: Job) -> Result<Finished, JobError> {
        let mark = format!("{}/errand/{}/", self.owner, self.count.fetch_add(1, Ordering::Relaxed));
        program.env.insert(MARK.to_owned(), mark.clone());
        let (errors, their_errors) = io::pipe()?;
        let charge = Charge { program, open_files: self.open_files };
        let mut keeper = KeeperClient::new(&self.nursery, &charge, their_errors.as_fd()).await?;
        drop(their_errors);
        let (output, their_output) = io::pipe()?;
        let input = input.map_or_else(|| File::open("/dev/null"), Ok)?.into();
        let wiring = Wiring { input, output: their_output.into(), variables: Variables::default() };
        keeper.send(Command::Start, Some(wiring), None).await?;
        let (mut kept_output, mut kept_errors) = (Vec::new(), Vec::new());
        let status = {
            let mut reading = std::pin::pin!(async {
                tokio::join!(keep(output, &mut kept_output), keep(errors, &mut kept_errors));
            });
            let mut ending = std::pin::pin!(see_to_end(keeper, mark, limit, is_repeated));
            tokio::select! {
                () = &mut reading => ending.await,
                // The pipes close when the keeper has ended.
                status = &mut ending => (status, timeout(CLEARING, reading).await).0,
            }
        };
        Ok(Finished { status: status?, output: kept_output, errors: kept_errors })
    }
}

async fn see_to_end(
    mut keeper: KeeperClient,
    mark: String,
    limit: Duration,
    is_repeated: bool,
) -> Result<i32, JobError> {
    let ending = timeout(limit, end_of(&mut keeper)).await;
    let (is_late, is_lost) = (ending.is_err(), matches!(ending, Ok(Err(_))));
    let mut clearing = Box::pin(async move {
        let hello = keeper.hello;
        if is_lost || clear(keeper, is_late).await.is_err() {
            let mut leftovers = Leftovers::new(mark, Some(hello));
            while leftovers.clear().await.is_err() {}
        }
    });
    if is_repeated {
        clearing.await;
    } else if timeout(CLEARING, &mut clearing).await.is_err() {
        tokio::spawn(clearing);
    }
    match ending.map_err(|_| JobError::TooSlow)?? {
        (true, Failure { code: code::EXITED, .. }) => Ok(0),
        (true, Failure { code, .. }) => Ok(code as i32),
        (false, Failure { text, .. }) => Err(JobError::Failed(text)),
    }
}

/// Whether it has started, and how it has ended.
async fn end_of(keeper: &mut KeeperClient) -> io::Result<(bool, Failure)> {
    let mut has_started = false;
    loop {
        match keeper.next().await? {
            News::Event(Event::Started { .. }) => has_started = true,
            News::Event(Event::Ended(failure)) => return Ok((has_started, failure)),
            _ => {}
        }
    }
}

async fn clear(mut keeper: KeeperClient, is_running: bool) -> io::Result<()> {
    if is_running {
        keeper.send(Command::Kill, None, None).await?;
    }
    while !matches!(keeper.next().await?, News::Event(Event::Cleared)) {}
    Ok(())
}

async fn keep(pipe: io::PipeReader, kept: &mut Vec<u8>) {
    if let Ok(mut pipe) = pipe::Receiver::from_owned_fd(pipe.into()) {
        let _ = (&mut pipe).take(OUTPUT_BYTES).read_to_end(kept).await;
        let _ = tokio::io::copy(&mut pipe, &mut tokio::io::sink()).await;
    }
}

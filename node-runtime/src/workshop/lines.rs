//! A run's standard input and output. The line that follows a request is its answer, and all else goes to the log.
//!
//! Every run has them, since a swap may make any task a version.

use std::{
    fs::File,
    io::{self, Read},
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use rcode_ariel::TaskId;
use rcode_sdk::MAX_MESSAGE_BYTES;
use tokio::{
    io::AsyncWriteExt,
    net::unix::pipe,
    sync::{Notify, mpsc},
};

use super::Door;
use crate::{
    task::RunId,
    toolset::{Input, Said},
};

/// A pipe holds 64 KiB, and a task without privileges can enlarge it to this.
const LARGEST_PIPE: u64 = 1 << 20;

pub(super) struct Lines {
    requests: mpsc::Sender<Bytes>,
    is_asked: Arc<AtomicBool>,
}

/// The answer so far; none once it is too long.
struct Answer(Option<Vec<u8>>);

pub(super) struct Pipes {
    input: pipe::Sender,
    output: pipe::Receiver,
    theirs: [OwnedFd; 2],
}

impl Pipes {
    pub(super) fn new() -> io::Result<Self> {
        let ((their_input, input), (output, their_output)) = (io::pipe()?, io::pipe()?);
        Ok(Self {
            input: pipe::Sender::from_owned_fd(input.into())?,
            output: pipe::Receiver::from_owned_fd(output.into())?,
            theirs: [their_input.into(), their_output.into()],
        })
    }
}

impl Lines {
    /// Also returns the task's ends of the two pipes, and the work of serving them.
    pub(super) fn open(
        Pipes { mut input, output, theirs }: Pipes,
        door: Door,
        task: TaskId,
        run: RunId,
        log: mpsc::Sender<Vec<u8>>,
    ) -> (Self, [OwnedFd; 2], impl Future<Output = ()> + use<>) {
        let ((requests, mut waiting), is_asked) = (mpsc::channel::<Bytes>(2), Arc::new(AtomicBool::new(false)));
        let lines = Self { requests, is_asked: Arc::clone(&is_asked) };
        let serving = async move {
            let ended = &Notify::new();
            let writing = async move {
                while let Some(request) = waiting.recv().await {
                    // To a task that has closed its input, a request is one that it does not answer.
                    let _ = input.write_all(&[&request, &b"\n"[..]].concat()).await;
                }
                ended.notify_one();
            };
            let reading = async move {
                let (mut answer, mut is_midline, mut output) = (Answer(Some(Vec::new())), false, Some(output));
                while let Some(mut bytes) = read(output.as_ref()).await {
                    if is_asked.load(Ordering::Relaxed)
                        && let Some(line) = answer.take_from(&mut bytes)
                    {
                        is_asked.store(false, Ordering::Relaxed);
                        door.tell(Input::Task(task, run, Said::Line(line))).await;
                    }
                    if bytes.is_empty() {
                        continue;
                    }
                    let mut room = std::pin::pin!(log.reserve());
                    let room = tokio::select! {
                        biased;
                        room = &mut room => room,
                        // A run that has ended waits for the log without its descriptors.
                        () = ended.notified() => {
                            output.take().into_iter().for_each(|output| read_rest(output, &mut bytes));
                            room.await
                        }
                    };
                    is_midline = !bytes.ends_with(b"\n");
                    let _ = room.map(|room| room.send(bytes));
                }
                if is_midline {
                    let _ = log.send(Vec::new()).await;
                }
            };
            tokio::join!(reading, writing);
        };
        (lines, theirs, serving)
    }

    /// Writes a request; without one, stops waiting for an answer.
    pub(super) fn put(&self, request: Option<Bytes>) {
        self.is_asked.store(request.is_some(), Ordering::Relaxed);
        let _ = request.map(|request| self.requests.try_send(request));
    }

    /// Waits until all that the run has written is on its way to the log.
    pub(super) async fn closed(self) {
        drop(self.requests);
        while Arc::strong_count(&self.is_asked) > 1 {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    }
}

/// Gives nothing at the end. An idle task holds no buffer.
async fn read(output: Option<&pipe::Receiver>) -> Option<Vec<u8>> {
    loop {
        output?.readable().await.ok()?;
        let mut bytes = Vec::with_capacity(16 << 10);
        match output?.try_read_buf(&mut bytes) {
            Ok(1..) => return Some(bytes),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            _ => return None,
        }
    }
}

fn read_rest(output: pipe::Receiver, bytes: &mut Vec<u8>) {
    let _ = output.into_nonblocking_fd().and_then(|output| File::from(output).take(LARGEST_PIPE).read_to_end(bytes));
    bytes.shrink_to_fit();
}

impl Answer {
    /// Takes `bytes` up to the end of the line. Gives the line if that is there.
    fn take_from(&mut self, bytes: &mut Vec<u8>) -> Option<Option<Bytes>> {
        let end = bytes.iter().position(|byte| *byte == b'\n');
        let part = &bytes[..end.unwrap_or(bytes.len())];
        self.0.take_if(|line| line.len() + part.len() > MAX_MESSAGE_BYTES);
        self.0.iter_mut().for_each(|line| line.extend_from_slice(part));
        bytes.drain(..end.map_or(bytes.len(), |end| end + 1));
        end.map(|_| self.0.replace(Vec::new()).map(Bytes::from))
    }
}

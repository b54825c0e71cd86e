//! A run's standard input and output. The line that follows a request is its answer, and all else goes to the log.
//!
//! Every run has them, since a swap may make any task a version.

use std::{
    io,
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use rcode_ariel::TaskId;
use rcode_sdk::MAX_MESSAGE_BYTES;
use tokio::{io::AsyncWriteExt, net::unix::pipe, sync::mpsc};

use super::Door;
use crate::{
    task::RunId,
    toolset::{Input, Said},
};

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
            let writing = async {
                while let Some(request) = waiting.recv().await {
                    // To a task that has closed its input, a request is one that it does not answer.
                    let _ = input.write_all(&[&request, &b"\n"[..]].concat()).await;
                }
            };
            let reading = async {
                let (mut answer, mut is_midline) = (Answer(Some(Vec::new())), false);
                while output.readable().await.is_ok() {
                    let mut bytes = match read(&output) {
                        Ok(bytes) if !bytes.is_empty() => bytes,
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                        _ => break,
                    };
                    if is_asked.load(Ordering::Relaxed)
                        && let Some(line) = answer.take_from(&mut bytes)
                    {
                        is_asked.store(false, Ordering::Relaxed);
                        door.tell(Input::Task(task, run, Said::Line(line))).await;
                    }
                    if let Some(last) = bytes.last() {
                        is_midline = *last != b'\n';
                        let _ = log.send(bytes).await;
                    }
                }
                if is_midline {
                    let _ = log.send(Vec::new()).await;
                }
            };
            // A task that has closed its output must not see its input end.
            let (mut writing, mut reading) = (std::pin::pin!(writing), std::pin::pin!(reading));
            tokio::select! {
                () = &mut reading => writing.await,
                () = &mut writing => reading.await,
            }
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

/// Not async, so that an idle task holds no buffer.
fn read(output: &pipe::Receiver) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(16 << 10);
    output.try_read_buf(&mut bytes).map(|_| bytes)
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

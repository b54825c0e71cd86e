//! The socket on which tasks use the SDK. The kernel says which process has connected, and its descent which task.

use std::{
    collections::BTreeMap,
    io,
    os::{
        fd::AsFd,
        linux::net::SocketAddrExt,
        unix::net::{self, SocketAddr},
    },
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use rcode_ariel::TaskId;
use rcode_sdk::{
    Error, ErrorKind,
    wire::{self, Ask, Reply},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
};

use super::{Door, pulse::PulseFile};
use crate::{
    locks::lock,
    supervision::{Family, pass},
    task::RunId,
    toolset::{Client, Input, Said},
};

/// Connections that one run may have, which is how many calls it may have under way.
const CONNECTIONS: usize = 256;
/// Connections whose task is being looked up. Further ones wait in the kernel's queue.
const NEWCOMERS: usize = 16;

struct Run {
    id: RunId,
    pulse: Option<Arc<PulseFile>>,
    places: Arc<Semaphore>,
}

pub(super) struct Switchboard {
    pub(super) name: String,
    door: Door,
    family: Family,
    runs: Mutex<BTreeMap<TaskId, Run>>,
}

impl Switchboard {
    pub(super) fn bind(door: Door, family: Family) -> io::Result<(Arc<Self>, UnixListener)> {
        let name = super::fresh_name()?;
        let listener = net::UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        listener.set_nonblocking(true)?;
        Ok((Arc::new(Self { name, door, family, runs: Mutex::default() }), UnixListener::from_std(listener)?))
    }

    pub(super) fn begin_run(&self, task: TaskId, id: RunId) {
        self.runs().insert(task, Run { id, pulse: None, places: Arc::new(Semaphore::new(CONNECTIONS)) });
    }

    pub(super) fn forget(&self, task: TaskId) {
        self.runs().remove(&task);
    }

    pub(super) async fn serve(self: Arc<Self>, listener: UnixListener) {
        let (mut connections, newcomers) = (JoinSet::new(), Arc::new(Semaphore::new(NEWCOMERS)));
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                // Out of descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            let Ok(newcomer) = Arc::clone(&newcomers).acquire_owned().await else { return };
            let switchboard = Arc::clone(&self);
            connections.spawn(async move {
                match (switchboard.admit(&socket).await, drop(newcomer)).0 {
                    Ok((task, run, _place)) => drop(switchboard.converse(socket, task, run).await),
                    Err(why) => {
                        let refusal = wire::frame(&Reply::Failed(Error::new(ErrorKind::NoNode, why)));
                        let _ = rustix::net::send(&socket, &refusal, rustix::net::SendFlags::NOSIGNAL);
                    }
                }
            });
        }
    }

    async fn admit(&self, socket: &UnixStream) -> Result<(TaskId, RunId, OwnedSemaphorePermit), String> {
        let task = match socket.peer_cred().ok().and_then(|peer| peer.pid()) {
            Some(pid) => self.family.task_of(pid).await,
            None => None,
        };
        let runs = self.runs();
        let Some((task, run)) = task.and_then(|task| Some((task, runs.get(&task)?))) else {
            return Err("no task of the node has started this process, so it cannot speak for one".to_owned());
        };
        let place = Arc::clone(&run.places).try_acquire_owned();
        Ok((task, run.id, place.map_err(|_| format!("{task} has {CONNECTIONS} connections to its node already"))?))
    }

    async fn converse(&self, socket: UnixStream, task: TaskId, run: RunId) -> io::Result<()> {
        let mut socket = BufReader::with_capacity(1024, socket);
        let said = |said| Input::Task(task, run, said);
        loop {
            let len = Some(socket.read_u32().await? as usize).filter(|len| *len <= wire::MAX_FRAME_BYTES);
            let mut frame = vec![0; len.ok_or(io::ErrorKind::InvalidData)?];
            socket.read_exact(&mut frame).await?;
            let reply = match postcard::from_bytes::<Ask>(&std::mem::take(&mut frame)) {
                Err(_) => Reply::Failed(Error::new(ErrorKind::Invalid, "the node does not know this call; upgrade it")),
                Ok(Ask::Pulse) => {
                    let pulse = self.pulse(task, run)?;
                    self.door.tell(said(Said::Pulse(pulse.clone()))).await;
                    pass(socket.get_ref(), &wire::frame(&Reply::Done), &[pulse.0.as_fd()]).await?;
                    continue;
                }
                Ok(ask) if !ask.has_reply() => {
                    self.door.tell(said(Said::Ask(Client(0), ask))).await;
                    continue;
                }
                Ok(ask) => {
                    let (client, reply) = self.door.ask(|client| said(Said::Ask(client, ask))).await;
                    tokio::select! {
                        biased;
                        reply = reply => reply.map_err(io::Error::other)?,
                        // It has hung up, or does not keep to one call at a time.
                        _ = socket.fill_buf() => {
                            self.door.reply(client, Reply::Done);
                            self.door.tell(said(Said::Gone(client))).await;
                            return Ok(());
                        }
                    }
                }
            };
            socket.write_all(&wire::frame(&reply)).await?;
        }
    }

    fn pulse(&self, task: TaskId, id: RunId) -> io::Result<Arc<PulseFile>> {
        let mut runs = self.runs();
        let run = runs.get_mut(&task).filter(|run| run.id == id).ok_or(io::ErrorKind::NotFound)?;
        let pulse = run.pulse.take().map_or_else(|| PulseFile::new().map(Arc::new), Ok)?;
        Ok(Arc::clone(run.pulse.insert(pulse)))
    }

    fn runs(&self) -> MutexGuard<'_, BTreeMap<TaskId, Run>> {
        lock(&self.runs)
    }
}

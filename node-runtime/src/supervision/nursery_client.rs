//! The node's end of its nursery: it starts one when there is none, and gets new keepers from it.

use std::{
    fs::File,
    io,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::{net, process::CommandExt},
    },
    process::{Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use rustix::process::Signal;
use tokio::{
    io::{AsyncBufReadExt, BufReader, Lines},
    net::UnixStream,
    sync::Mutex,
};

use super::{
    children::{self, Ending},
    descriptors::pass,
    messages::Hello,
    nursery::NAME,
    processes::{Identity, off_thread},
};

/// While a keeper is waited for, the nursery is looked at this often. After so many looks without any new keeper, it
/// is replaced.
const LOOK: Duration = Duration::from_millis(500);
const LOOKS: u32 = 20;

pub(super) type KeeperSocket = Lines<BufReader<UnixStream>>;

struct Running {
    process: Identity,
    socket: UnixStream,
    /// The keepers that it has forked.
    forked: AtomicU64,
}

pub(super) struct NurseryClient {
    /// Locked for as long as the nursery or any keeper lives, so that the next node can wait for them.
    lock: Option<File>,
    running: Mutex<Option<(Arc<Running>, Ending)>>,
}

impl NurseryClient {
    pub(super) fn new(lock: Option<File>) -> Self {
        Self { lock, running: Mutex::default() }
    }

    /// Has a keeper forked whose program has `errors` as its standard error.
    pub(super) async fn new_keeper(&self, errors: BorrowedFd<'_>) -> io::Result<(Hello, KeeperSocket)> {
        let nursery = self.running().await?;
        match self.ask(&nursery, errors).await {
            // It may have been dead for long.
            Err(_) => self.ask(&self.running().await?, errors).await,
            keeper => keeper,
        }
    }

    async fn ask(&self, nursery: &Arc<Running>, errors: BorrowedFd<'_>) -> io::Result<(Hello, KeeperSocket)> {
        let (ours, theirs) = net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let mut socket = BufReader::with_capacity(256, UnixStream::from_std(ours)?).lines();
        let hello = async {
            pass(&nursery.socket, &[0], &[theirs.as_fd(), errors]).await?;
            drop(theirs);
            let line = socket.next_line().await?.ok_or_else(|| io::Error::other("it could not be forked"))?;
            nursery.forked.fetch_add(1, Ordering::Relaxed);
            Ok(serde_json::from_str(&line)?)
        };
        let hello: io::Result<Hello> = tokio::select! {
            biased;
            hello = hello => hello,
            () = nursery.kill_when_stuck() => Err(io::Error::other("the process that forks keepers does not respond")),
        };
        if hello.is_err() {
            self.running.lock().await.take_if(|(running, _)| Arc::ptr_eq(running, nursery) && nursery.is_gone());
        }
        Ok((hello?, socket))
    }

    async fn running(&self) -> io::Result<Arc<Running>> {
        let mut running = self.running.lock().await;
        if let Some((running, _)) = &*running {
            return Ok(Arc::clone(running));
        }
        let (ours, theirs) = net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        // This path is the running binary, even if an upgrade has replaced the file.
        let mut command = Command::new("/proc/self/exe");
        let lock = self.lock.as_ref().map(File::try_clone).transpose()?;
        command
            .arg0(NAME)
            .process_group(0)
            .stdin(OwnedFd::from(theirs))
            .stdout(lock.map_or(Stdio::null(), Stdio::from));
        let socket = UnixStream::from_std(ours)?;
        let (process, ending) = children::spawn("nursery", command).await?;
        Ok(Arc::clone(&running.insert((Arc::new(Running { process, socket, forked: 0.into() }), ending)).0))
    }

    /// Waits a moment for the nursery and its keepers to end, once their sockets are closed.
    pub(super) async fn close(&self) {
        if let Some((nursery, ending)) = self.running.lock().await.take() {
            nursery.hang_up();
            let _ = tokio::time::timeout(Duration::from_secs(1), ending).await;
        }
    }
}

impl Running {
    /// Looks are counted, not time, so that a freeze of the whole machine is not held against it.
    async fn kill_when_stuck(&self) {
        let (process, mut forked, mut looks) = (self.process, self.forked.load(Ordering::Relaxed), 0);
        while looks < LOOKS {
            tokio::time::sleep(LOOK).await;
            let before = std::mem::replace(&mut forked, self.forked.load(Ordering::Relaxed));
            looks = if forked == before { looks + 1 } else { 0 };
            if looks > 0 {
                let signal = if looks < LOOKS { Signal::CONT } else { Signal::KILL };
                off_thread(move || process.signal(signal)).await;
            }
        }
        self.hang_up();
    }

    fn hang_up(&self) {
        let _ = rustix::net::shutdown(&self.socket, rustix::net::Shutdown::Both);
    }

    /// It never writes, so its socket is readable only at its end.
    fn is_gone(&self) -> bool {
        let flags = rustix::net::RecvFlags::PEEK | rustix::net::RecvFlags::DONTWAIT;
        !matches!(rustix::net::recv(&self.socket, &mut [0; 1], flags), Err(rustix::io::Errno::AGAIN))
    }
}

//! Telling a service manager how a broker or a node is, by systemd's notify protocol. Without one, it does nothing.
//!
//! No send ever blocks, so a manager that has stopped reading holds up no recovery.

use std::{
    convert::Infallible,
    env,
    ffi::OsStr,
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};
use tokio::time::sleep;

/// The variable that names the manager's socket.
pub(crate) const SOCKET: &str = "NOTIFY_SOCKET";
/// Beats within the watchdog's time, so that a late one does no harm.
const BEATS: u32 = 4;
/// After the manager's queue was found full.
const RETRY: Duration = Duration::from_millis(20);

pub(crate) struct Manager {
    /// Made once, so that a daemon which has run out of descriptors is not taken for hung.
    socket: Option<(UnixDatagram, SocketAddr)>,
    watchdog: Option<Duration>,
}

impl Manager {
    /// The variables stay set, for a node that starts itself again. Its programs do not inherit them.
    pub(crate) fn from_environment() -> Self {
        let unusable = |error: &io::Error| tracing::warn!("{SOCKET} is ignored: {}", rcode_files::describe(error));
        let name = env::var_os(SOCKET).filter(|name| !name.is_empty());
        let socket = name.and_then(|name| open(&name).inspect_err(unusable).ok());
        let is_mine = env::var("WATCHDOG_PID").map_or(true, |pid| pid.parse() == Ok(std::process::id()));
        let micros = env::var("WATCHDOG_USEC").ok().and_then(|micros| micros.parse().ok());
        let watchdog = micros.filter(|micros| *micros > 0 && is_mine && socket.is_some()).map(Duration::from_micros);
        Self { socket, watchdog }
    }

    /// Runs a daemon's `main` loop, says that it is ready once that has begun, and feeds the watchdog each time that
    /// `probe` returns. All that is one task, so a loop that hangs feeds nothing.
    pub(crate) async fn attend<T>(&self, main: impl Future<Output = T>, probe: impl AsyncFn()) -> T {
        tokio::select! {
            biased;
            outcome = main => outcome,
            never = self.feed(probe) => match never {},
        }
    }

    async fn feed(&self, probe: impl AsyncFn()) -> Infallible {
        self.ready().await;
        let Some(watchdog) = self.watchdog else { return std::future::pending().await };
        loop {
            probe().await;
            self.deliver("WATCHDOG=1").await;
            sleep(watchdog / BEATS).await;
        }
    }

    pub(crate) async fn ready(&self) {
        self.deliver("READY=1").await;
    }

    /// It lasts until [`Self::ready`].
    pub(crate) fn reloading(&self) {
        let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        let _ = self.send(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
    }

    pub(crate) fn stopping(&self) {
        let _ = self.send("STOPPING=1");
    }

    /// For what the manager waits for, and would kill this process without.
    async fn deliver(&self, state: &str) {
        while self.send(state).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            sleep(RETRY).await;
        }
    }

    fn send(&self, state: &str) -> io::Result<()> {
        self.socket.iter().try_for_each(|(socket, address)| socket.send_to_addr(state.as_bytes(), address).map(drop))
    }
}

fn open(name: &OsStr) -> io::Result<(UnixDatagram, SocketAddr)> {
    let address = match name.as_bytes() {
        [b'@', rest @ ..] => SocketAddr::from_abstract_name(rest)?,
        [b'/', ..] => SocketAddr::from_pathname(name)?,
        _ => return Err(io::Error::other("it must be an absolute path, or @ and a name")),
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    Ok((socket, address))
}

//! systemd's notify protocol: datagrams of `KEY=VALUE` lines, on a socket that each run has to itself.

use std::{
    io::{self, IoSliceMut},
    mem::MaybeUninit,
    os::{
        fd::OwnedFd,
        linux::net::SocketAddrExt,
        unix::net::{self, SocketAddr},
    },
    time::Duration,
};

use rcode_ariel::TaskId;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, UCred};
use tokio::{io::Interest, net::UnixDatagram};

use super::Door;
use crate::{
    supervision::Family,
    task::RunId,
    toolset::{Input, Notification, Said},
};

/// As in systemd.
const DATAGRAM_BYTES: usize = 4096;
/// The longest time that a daemon may ask for.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

pub(super) struct Socket {
    pub(super) name: String,
    socket: UnixDatagram,
}

impl Socket {
    pub(super) fn bind() -> io::Result<Self> {
        let name = super::fresh_name()?;
        let socket = net::UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        socket.set_nonblocking(true)?;
        rustix::net::sockopt::set_socket_passcred(&socket, true)?;
        Ok(Self { name, socket: UnixDatagram::from_std(socket)? })
    }

    pub(super) async fn listen(self, door: Door, family: Family, task: TaskId, run: RunId) {
        let socket = self.socket;
        let mut known = None;
        // `systemd-notify` waits until the descriptor of its barrier is closed, which it is after the lines before it.
        while let Ok((news, sender, _descriptors)) = socket.async_io(Interest::READABLE, || receive(&socket)).await {
            let Some(sender) = sender else { continue };
            if known != Some(sender) && !may_speak(&family, task, sender).await {
                continue;
            }
            known = Some(sender);
            for notification in news {
                door.tell(Input::Task(task, run, Said::Notified(notification))).await;
            }
        }
    }
}

/// A sender may be gone by now, or be in a container that the task has handed its socket to. Then its user decides.
async fn may_speak(family: &Family, task: TaskId, sender: UCred) -> bool {
    match family.task_of(sender.pid.as_raw_nonzero().get()).await {
        Some(own) => own == task,
        None => sender.uid.is_root() || sender.uid == rustix::process::geteuid(),
    }
}

fn receive(socket: &UnixDatagram) -> io::Result<(Vec<Notification>, Option<UCred>, Vec<OwnedFd>)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmCredentials(1), ScmRights(1))];
    let (mut control, mut datagram) = (RecvAncillaryBuffer::new(&mut space), [0; DATAGRAM_BYTES]);
    let received =
        rustix::net::recvmsg(socket, &mut [IoSliceMut::new(&mut datagram)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let (mut sender, mut descriptors) = (None, Vec::new());
    for message in control.drain() {
        match message {
            RecvAncillaryMessage::ScmCredentials(credentials) => sender = Some(credentials),
            RecvAncillaryMessage::ScmRights(rights) => descriptors.extend(rights),
            _ => {}
        }
    }
    let is_cut = received.flags.contains(ReturnFlags::TRUNC);
    Ok((parse(&datagram[..received.bytes.min(DATAGRAM_BYTES)], is_cut), sender, descriptors))
}

/// Lines that mean nothing here are passed over, and so is the last of a datagram that `is_cut`.
fn parse(datagram: &[u8], is_cut: bool) -> Vec<Notification> {
    let mut lines = datagram.split(|byte| matches!(byte, b'\n' | b'\r' | 0));
    if is_cut {
        lines.next_back();
    }
    let time = |micros: &str| Some(Duration::from_micros(micros.trim_start().parse().ok()?).min(LONGEST));
    let mut all = Vec::from_iter(lines.filter_map(|line| match str::from_utf8(line).ok()?.split_once('=')? {
        ("READY", "1") => Some(Notification::Ready),
        ("RELOADING", "1") => Some(Notification::Reloading),
        ("STOPPING", "1") => Some(Notification::Stopping),
        ("WATCHDOG", "1") => Some(Notification::Ping),
        ("WATCHDOG", "trigger") => Some(Notification::Trigger),
        ("WATCHDOG_USEC", micros) => time(micros).map(Notification::Period),
        ("EXTEND_TIMEOUT_USEC", micros) => time(micros).map(Notification::Extend),
        _ => None,
    }));
    all.sort();
    all.dedup();
    all
}

#[cfg(test)]
mod tests {
    use super::{Notification::*, *};

    #[test]
    fn a_line_may_end_in_any_way_that_systemd_takes() {
        for datagram in ["WATCHDOG=1", "WATCHDOG=1\n", "WATCHDOG=1\r\n", "WATCHDOG=1\0", "STATUS=a=b\n\nWATCHDOG=1"] {
            assert_eq!(parse(datagram.as_bytes(), false), [Ping], "{datagram:?}");
        }
        assert_eq!(parse(b"STATUS=\xff\nREADY=1", false), [Ready]);
        assert_eq!(parse(b"READY=0\nWATCHDOG=10\nWATCHDOG_USEC=-1\nEXTEND_TIMEOUT_USEC=soon", false), []);
    }

    #[test]
    fn a_heartbeat_does_not_undo_what_comes_with_it() {
        let [short, long] = [5, 7].map(Duration::from_micros);
        let datagram = b"EXTEND_TIMEOUT_USEC=7\nWATCHDOG=1\nREADY=1\nWATCHDOG_USEC=5\nRELOADING=1";
        assert_eq!(parse(datagram, false), [Reloading, Ready, Period(short), Ping, Extend(long)]);
    }

    #[test]
    fn no_number_is_taken_in_part_or_overflows() {
        assert_eq!(parse(b"WATCHDOG=1\nWATCHDOG_USEC=50", true), [Ping]);
        assert_eq!(parse(format!("EXTEND_TIMEOUT_USEC={}", u64::MAX).as_bytes(), false), [Extend(LONGEST)]);
    }
}

//! systemd's notify protocol: datagrams of `KEY=VALUE` lines, on a socket that each run has to itself.

use std::{
    io::{self, IoSliceMut},
    mem::MaybeUninit,
    os::{
        fd::OwnedFd,
        linux::net::SocketAddrExt,
        unix::net::{self, SocketAddr},
    },
};

use rcode_ariel::TaskId;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, UCred};
use tokio::{io::Interest, net::UnixDatagram};

use super::Door;
use crate::{
    supervision::Family,
    task::RunId,
    toolset::{Input, Said},
};

/// As in systemd.
const DATAGRAM_BYTES: usize = 4096;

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
            for said in news {
                door.tell(Input::Task(task, run, said)).await;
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

fn receive(socket: &UnixDatagram) -> io::Result<(Vec<Said>, Option<UCred>, Vec<OwnedFd>)> {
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
    let news =
        datagram[..received.bytes.min(DATAGRAM_BYTES)].split(|byte| *byte == b'\n').filter_map(|line| match line {
            b"READY=1" | b"WATCHDOG=1" => Some(Said::Ping),
            b"WATCHDOG=trigger" => Some(Said::Trigger),
            _ => None,
        });
    Ok((news.collect(), sender, descriptors))
}

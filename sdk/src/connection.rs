//! One connection to the node, which carries one call at a time.

use std::{
    io::{self, BufReader, Read},
    os::{
        fd::OwnedFd,
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixStream},
    },
};

use rustix::{
    io::retry_on_intr,
    net::{self, SendFlags},
};

use crate::wire::{self, Ask, Receiver, Reply};

pub(crate) struct Connection {
    socket: BufReader<Receiver<UnixStream>>,
    /// The process that made it. A child that has inherited it must make its own.
    owner: u32,
}

impl Connection {
    pub(crate) fn open(name: &str) -> io::Result<Self> {
        let socket = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)?;
        Ok(Self { socket: BufReader::new(Receiver::new(socket)), owner: std::process::id() })
    }

    pub(crate) fn is_ours(&self) -> bool {
        self.owner == std::process::id()
    }

    pub(crate) fn exchange(&mut self, ask: &Ask) -> io::Result<(Reply, Option<OwnedFd>)> {
        let sent = self.send(&wire::frame(ask));
        if !ask.has_reply() {
            return sent.map(|()| (Reply::Done, None));
        }
        // A node that refuses the connection says why, and may have hung up before the call was sent.
        let mut len = [0; 4];
        self.socket.read_exact(&mut len)?;
        let mut frame = vec![0; (u32::from_be_bytes(len) as usize).min(wire::MAX_FRAME_BYTES)];
        self.socket.read_exact(&mut frame)?;
        let reply = postcard::from_bytes(&frame).map_err(io::Error::other)?;
        Ok((reply, self.socket.get_mut().take_descriptors().map(|[descriptor]| descriptor)))
    }

    fn send(&self, mut rest: &[u8]) -> io::Result<()> {
        while !rest.is_empty() {
            // A C program would die of SIGPIPE.
            rest = &rest[retry_on_intr(|| net::send(&self.socket.get_ref().socket, rest, SendFlags::NOSIGNAL))?..];
        }
        Ok(())
    }
}

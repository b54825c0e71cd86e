//! Passing open files over a socket.

use std::{
    io::{self, IoSlice, IoSliceMut, Read},
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use tokio::{io::Interest, net::UnixStream};

/// Sends `bytes`, and with them up to two descriptors.
pub(crate) async fn pass(socket: &UnixStream, mut bytes: &[u8], mut descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    while !bytes.is_empty() {
        let send = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if !descriptors.is_empty() {
                control.push(SendAncillaryMessage::ScmRights(descriptors));
            }
            Ok(rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)?)
        };
        (bytes, descriptors) = (&bytes[socket.async_io(Interest::WRITABLE, send).await?..], &[]);
    }
    Ok(())
}

/// Reads a socket, and keeps the descriptors that come with the bytes.
pub(super) struct Receiver<S> {
    pub(super) socket: S,
    descriptors: Vec<OwnedFd>,
}

impl<S> Receiver<S> {
    pub(super) fn new(socket: S) -> Self {
        Self { socket, descriptors: Vec::new() }
    }

    pub(super) fn take_pair(&mut self) -> Option<[OwnedFd; 2]> {
        std::mem::take(&mut self.descriptors).try_into().ok()
    }
}

impl<S: AsFd> Read for Receiver<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received =
            rustix::net::recvmsg(&self.socket, &mut [IoSliceMut::new(buffer)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
        if let Some(RecvAncillaryMessage::ScmRights(descriptors)) = control.drain().next() {
            self.descriptors = descriptors.collect();
        }
        Ok(received.bytes)
    }
}

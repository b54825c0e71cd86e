//! Taking open files from a socket.

use std::{
    io::{self, IoSliceMut, Read},
    mem::MaybeUninit,
    os::fd::{AsFd, OwnedFd},
};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};

/// Reads a socket, and keeps up to two descriptors that come with the bytes.
#[derive(Debug)]
pub struct Receiver<S> {
    /// What is read.
    pub socket: S,
    descriptors: Vec<OwnedFd>,
}

impl<S> Receiver<S> {
    /// Has no descriptors yet.
    pub fn new(socket: S) -> Self {
        Self { socket, descriptors: Vec::new() }
    }

    /// The descriptors that came last, if there were `N` of them.
    pub fn take_descriptors<const N: usize>(&mut self) -> Option<[OwnedFd; N]> {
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

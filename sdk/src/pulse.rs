//! Heartbeats that wake nobody: the time goes into memory that is shared with the node, which looks when it needs to.
#![allow(unsafe_code, reason = "a system call for each heartbeat would take twenty times as long")]

use std::{
    io,
    os::fd::OwnedFd,
    sync::atomic::{AtomicPtr, AtomicU64, Ordering},
};

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::wire;

/// The stamp, and at [`wire::PULSE_RELAY_AT`] the node's wish.
type Words = [AtomicU64; 2];

/// The pointer never changes; as an atomic it may be shared by threads.
pub(crate) struct Pulse(AtomicPtr<Words>);

impl Pulse {
    pub(crate) fn map(file: &OwnedFd) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so nothing that exists is replaced.
        let words = unsafe { mmap(std::ptr::null_mut(), size_of::<Words>(), access, MapFlags::SHARED, file, 0) }?;
        Ok(Self(AtomicPtr::new(words.cast())))
    }

    /// Returns whether the node wants to be told as well, as it does when a deadline on another node is near.
    pub(crate) fn beat(&self) -> bool {
        // SAFETY: the page is mapped until `drop`, the node has sealed its file's size, and any bits make an atomic.
        let [stamp, relay] = unsafe { &*self.0.load(Ordering::Relaxed) };
        stamp.store(wire::monotonic(), Ordering::SeqCst);
        relay.load(Ordering::SeqCst) != 0
    }
}

impl Drop for Pulse {
    fn drop(&mut self) {
        // SAFETY: it is the mapping that `map` made, and no reference to it outlives a `beat`.
        let _ = unsafe { munmap(self.0.get_mut().cast(), size_of::<Words>()) };
    }
}

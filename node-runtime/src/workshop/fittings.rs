//! The pipes and the socket of a run. A few sets are made beforehand, since that takes a tenth of a restart's time.

use std::io;

use super::{lines::Pipes, notify::Socket};

const READY: usize = 2;

pub(super) struct Fittings {
    pub(super) pipes: Pipes,
    pub(super) socket: Socket,
}

impl Fittings {
    fn new() -> io::Result<Self> {
        Ok(Self { pipes: Pipes::new()?, socket: Socket::bind()? })
    }
}

#[derive(Default)]
pub(super) struct Stock(Vec<Fittings>);

impl Stock {
    pub(super) fn take(&mut self) -> io::Result<Fittings> {
        self.0.pop().map_or_else(Fittings::new, Ok)
    }

    /// If that fails, so will the start that needs them, which says why.
    pub(super) fn refill(&mut self) {
        let lacking = self.0.len()..READY;
        self.0.extend(lacking.map_while(|_| Fittings::new().ok()));
    }
}

//! Standard input, output and error that wait, also if whoever shares them has made them non-blocking.
//!
//! That mode belongs to the open file, so to change it back would change it for the others too.

use std::{
    io::{self, Read, StderrLock, StdinLock, StdoutLock, Write},
    os::fd::AsFd,
};

use rustix::event::{PollFd, PollFlags, poll};

/// A reader or writer that waits where its file would block.
#[derive(Debug)]
pub struct Blocking<T>(T);

/// Standard input.
pub fn input() -> Blocking<StdinLock<'static>> {
    Blocking(io::stdin().lock())
}

/// Standard output. It holds back a line that has no end until it is flushed.
pub fn output() -> Blocking<StdoutLock<'static>> {
    Blocking(io::stdout().lock())
}

/// Standard error. No other thread writes to it until this is dropped.
pub fn errors() -> Blocking<StderrLock<'static>> {
    Blocking(io::stderr().lock())
}

impl<T: AsFd> Blocking<T> {
    fn retry<R>(&mut self, ready: PollFlags, mut attempt: impl FnMut(&mut T) -> io::Result<R>) -> io::Result<R> {
        loop {
            match attempt(&mut self.0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&self.0, ready)], None))?;
                }
                outcome => return outcome,
            }
        }
    }
}

impl<T: AsFd + Read> Read for Blocking<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(PollFlags::IN, |file| file.read(buffer))
    }
}

impl<T: AsFd + Write> Write for Blocking<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(PollFlags::OUT, |file| file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.retry(PollFlags::OUT, Write::flush)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn nothing_is_lost_between_two_ends_that_would_block() {
        let (writer, reader) = UnixStream::pair().unwrap();
        [&writer, &reader].into_iter().for_each(|end| end.set_nonblocking(true).unwrap());
        let sent = Vec::from_iter((0..4 << 20).map(|number: u32| (number % 251) as u8));
        let mut received = Vec::new();
        std::thread::scope(|threads| {
            threads.spawn(|| Blocking(writer).write_all(&sent).unwrap());
            Blocking(reader).read_to_end(&mut received).unwrap();
        });
        assert!(received == sent);
    }
}

//! The node's end of one keeper. It notices when the keeper no longer responds, and decides when to give it up.
//!
//! A silent keeper is looked at in `/proc`. Looks are counted, not time, so that neither a freeze of the whole machine
//! nor a busy node is held against it.

use std::{
    collections::VecDeque,
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use rustix::net::SendFlags;
use tokio::time::{Instant, sleep_until, timeout};

use super::{
    Program, Wiring,
    descriptors::pass,
    host::{Command, Event},
    messages::{Charge, Hello, Instruction, Report, line},
    nursery_client::{KeeperSocket, NurseryClient},
    processes::{Process, State, off_thread},
};

/// The time between two pings of an idle keeper. It is longer where a node would send over 100 a second.
const PING: Duration = Duration::from_secs(2);
const PING_PER_KEEPER: Duration = Duration::from_millis(10);
/// The time between two looks at a silent keeper. A kill may be for a lease that has run out, and cannot wait that long.
const LOOK: Duration = Duration::from_secs(1);
const LOOK_AFTER_KILL: Duration = Duration::from_millis(50);
/// The looks after which a silent keeper is a problem; is given up; and is given up although it may only be slow.
const SILENT: u32 = 2;
const STUCK: u32 = 5;
const TOO_SLOW: u32 = 60;

static KEEPERS: AtomicU32 = AtomicU32::new(0);

pub(super) enum News {
    Event(Event),
    /// It has not answered for a while; or has answered after that.
    Silent,
    Answering,
    /// This process of its run outlives SIGKILL.
    Unkillable(u32),
}

/// What a look at a silent keeper has found.
#[derive(Debug, Clone, Copy)]
struct Look {
    state: State,
    has_run_ended: bool,
}

/// To drop it has the keeper kill its run, and end.
pub(super) struct KeeperClient {
    pub(super) hello: Hello,
    socket: KeeperSocket,
    /// The first process of its run, until that has ended.
    leader: Option<i32>,
    /// The instructions that it has not carried out yet. A ping has no command.
    pending: VecDeque<Option<Command>>,
    looks: u32,
    /// When to look at it if anything is pending, and otherwise when to ping it.
    due: Instant,
    /// Read, and held back behind [`News::Answering`].
    unread: Option<Report>,
}

impl KeeperClient {
    pub(super) async fn new(nursery: &NurseryClient, charge: &Charge, errors: BorrowedFd<'_>) -> io::Result<Self> {
        let (hello, socket) = nursery.new_keeper(errors).await?;
        KEEPERS.fetch_add(1, Ordering::Relaxed);
        let (pending, due) = (VecDeque::new(), next_ping());
        let mut keeper = Self { hello, socket, leader: None, pending, looks: 0, due, unread: None };
        keeper.write(&line(charge)?, &[]).await.map(|()| keeper)
    }

    /// A start needs its `wiring`. A `program` replaces the one of the charge.
    pub(super) async fn send(
        &mut self,
        command: Command,
        wiring: Option<Wiring>,
        program: Option<Program>,
    ) -> io::Result<()> {
        let (ends, variables) = wiring.map(|it| ([it.input, it.output], it.variables)).unzip();
        let instruction = Instruction { command: Some(command), variables: variables.unwrap_or_default(), program };
        self.write(&line(&instruction)?, &Vec::from_iter(ends.iter().flatten().map(AsFd::as_fd))).await?;
        let look = Instant::now() + if command == Command::Kill { LOOK_AFTER_KILL } else { LOOK };
        self.due = if self.pending.is_empty() { look } else { self.due.min(look) };
        self.pending.push_back(Some(command));
        Ok(())
    }

    /// Only a command line of hundreds of kilobytes can fill the socket.
    async fn write(&mut self, line: &str, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let passing = pass(self.socket.get_mut().get_ref(), line.as_bytes(), descriptors);
        timeout(LOOK * TOO_SLOW, passing).await.unwrap_or_else(|_| Err(unresponsive()))
    }

    /// After an error the keeper is dead or given up, and its leftovers are to be cleared. It is safe to cancel.
    pub(super) async fn next(&mut self) -> io::Result<News> {
        loop {
            match self.unread.take() {
                Some(Report::Event(event)) => {
                    self.leader = if let Event::Started { pid } = event { Some(pid.cast_signed()) } else { None };
                    return Ok(News::Event(event));
                }
                Some(Report::Unkillable(pid)) => return Ok(News::Unkillable(pid)),
                Some(Report::Done) | None => {}
            }
            let (due, look) = (self.due, self.look());
            let news = tokio::select! {
                biased;
                line = self.socket.next_line() => self.hear(&line?.ok_or_else(|| io::Error::other("it ended"))?)?,
                look = async { sleep_until(due).await; off_thread(look?).await } => self.ping_or_judge(look)?,
            };
            if let Some(news) = news {
                return Ok(news);
            }
        }
    }

    fn hear(&mut self, line: &str) -> io::Result<Option<News>> {
        if matches!(self.unread.insert(serde_json::from_str(line)?), Report::Done) {
            self.pending.pop_front();
        }
        let look = if self.pending.contains(&Some(Command::Kill)) { LOOK_AFTER_KILL } else { LOOK };
        self.due = if self.pending.is_empty() { next_ping() } else { Instant::now() + look };
        Ok((std::mem::take(&mut self.looks) >= SILENT).then_some(News::Answering))
    }

    /// The look that is due, if the keeper owes an answer. If that is to a kill, the node kills the run's group itself.
    fn look(&self) -> Option<impl FnOnce() -> Look + use<>> {
        let (keeper, leader, must_kill) = (self.hello.keeper, self.leader, self.pending.contains(&Some(Command::Kill)));
        (!self.pending.is_empty()).then_some(move || {
            let keeper = keeper.read();
            if must_kill && let Some((leader, keeper)) = leader.zip(keeper) {
                Process::kill_group_of_child(leader, &keeper);
            }
            let is_zombie = |leader| Process::read(leader).is_some_and(|leader| leader.state == State::Zombie);
            Look { state: keeper.map_or(State::Waiting, |it| it.state), has_run_ended: leader.is_some_and(is_zombie) }
        })
    }

    fn ping_or_judge(&mut self, look: Option<Look>) -> io::Result<Option<News>> {
        self.due = Instant::now() + LOOK;
        let socket = self.socket.get_mut().get_ref();
        let Some(look) = look else {
            // All that was sent is answered, so the socket has room.
            rustix::net::send(socket, line(&Instruction::default())?.as_bytes(), SendFlags::NOSIGNAL)?;
            self.pending.push_back(None);
            return Ok(None);
        };
        if rustix::io::ioctl_fionread(socket)? > 0 {
            return Ok(None);
        }
        self.looks += 1;
        if looks_allowed(look, &self.pending).is_some_and(|allowed| self.looks >= allowed) {
            return Err(unresponsive());
        }
        Ok((self.looks == SILENT).then_some(News::Silent))
    }
}

impl Drop for KeeperClient {
    fn drop(&mut self) {
        KEEPERS.fetch_sub(1, Ordering::Relaxed);
    }
}

/// After how many looks a silent keeper is given up. That kills its run, so a sound run is spared where it can be.
fn looks_allowed(look: Look, pending: &VecDeque<Option<Command>>) -> Option<u32> {
    let is_needed = look.has_run_ended || pending.iter().any(Option::is_some);
    match look.state {
        State::Stopped if pending.contains(&Some(Command::Kill)) => Some(1),
        State::Stopped => Some(STUCK),
        _ if !is_needed => None,
        State::Runnable => Some(TOO_SLOW),
        // It waits while the program is read from its disk.
        _ if pending.contains(&Some(Command::Start)) => Some(TOO_SLOW),
        _ => Some(STUCK),
    }
}

/// Spread out, so that keepers that started together are not woken together.
fn next_ping() -> Instant {
    let period = PING.max(PING_PER_KEEPER * KEEPERS.load(Ordering::Relaxed));
    Instant::now() + period.mul_f32(0.75 + fastrand::f32() / 2.0)
}

fn unresponsive() -> io::Error {
    io::Error::other("it does not respond")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sound_run_is_spared_unless_its_keeper_is_stopped() {
        let allowed = |state, has_run_ended, command| looks_allowed(Look { state, has_run_ended }, &[command].into());
        assert_eq!(allowed(State::Waiting, false, None), None);
        assert_eq!(allowed(State::Runnable, false, None), None);
        assert_eq!(allowed(State::Stopped, false, None), Some(STUCK));
        assert_eq!(allowed(State::Stopped, false, Some(Command::Kill)), Some(1));
        assert_eq!(allowed(State::Waiting, true, None), Some(STUCK));
        assert_eq!(allowed(State::Waiting, false, Some(Command::Terminate)), Some(STUCK));
        assert_eq!(allowed(State::Waiting, false, Some(Command::Start)), Some(TOO_SLOW));
        assert_eq!(allowed(State::Runnable, true, Some(Command::Kill)), Some(TOO_SLOW));
    }
}

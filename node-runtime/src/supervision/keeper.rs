//! A task's keeper: the parent of each of its runs, and of every orphan that they leave.
//!
//! It sleeps until the node speaks or a child ends. When the node's socket closes, the node is dead, and the task dies
//! with it.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::UnixStream,
    },
    time::Duration,
};

use rcode_ariel::code;
use rcode_sdk::wire::Receiver;
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    process::{self, Pid, Signal, WaitId, WaitIdOptions, WaitIdStatus, WaitOptions},
};

use super::{
    Charge, Instruction,
    host::{Command, Event},
    launch::Launcher,
    processes, system,
};
use crate::task::Failure;

/// How long killed processes get to vanish before the process table is searched for others.
const VANISH: Duration = Duration::from_millis(2);

/// The node hears of a new run this much later, so that its bookkeeping does not hold up the program's loading.
const HEAD_START: Timespec = Timespec { tv_sec: 0, tv_nsec: 1_000_000 };

struct Keeper {
    socket: BufReader<Receiver<UnixStream>>,
    output: OwnedFd,
    children: File,
    charge: Charge,
    /// For the charge's program, from its first run on.
    launcher: Option<Launcher>,
    /// The task's first process, until it is reaped. Until then its number, and its group's, cannot be a stranger's.
    leader: Option<Pid>,
    /// The run was told to end, so its other processes may take their time too.
    terminating: bool,
    /// A run has begun, and is not cleared.
    busy: bool,
}

pub(super) fn keep(socket: UnixStream, output: OwnedFd) -> io::Result<()> {
    process::set_child_subreaper(Some(process::getpid()))?;
    let (mut socket, mut line) = (BufReader::with_capacity(256, Receiver::new(socket)), String::new());
    socket.get_mut().socket.write_all(format!("{}\n", std::process::id()).as_bytes())?;
    socket.read_line(&mut line)?;
    let (charge, children) = (serde_json::from_str(&line)?, system::child_events()?);
    let mut keeper =
        Keeper { socket, output, children, charge, launcher: None, leader: None, terminating: false, busy: false };
    let outcome = keeper.serve();
    keeper.kill_all();
    outcome
}

impl Keeper {
    fn serve(&mut self) -> io::Result<()> {
        let mut line = String::new();
        loop {
            let mut ready =
                [PollFd::new(&self.socket.get_ref().socket, PollFlags::IN), PollFd::new(&self.children, PollFlags::IN)];
            let buffered = !self.socket.buffer().is_empty();
            if !buffered {
                rustix::io::retry_on_intr(|| poll(&mut ready, None))?;
            }
            let spoken = buffered || !ready[0].revents().is_empty();
            if !ready[1].revents().is_empty() {
                self.collect()?;
            }
            if spoken {
                line.clear();
                if self.socket.read_line(&mut line)? == 0 {
                    return Ok(());
                }
                self.obey(serde_json::from_str(&line)?)?;
            }
        }
    }

    /// In one write, so that the node is woken once.
    fn tell(&mut self, events: &[Event]) -> io::Result<()> {
        let lines = events.iter().map(|event| Ok(serde_json::to_string(event)? + "\n"));
        self.socket.get_mut().socket.write_all(lines.collect::<io::Result<String>>()?.as_bytes())
    }

    fn obey(&mut self, Instruction { command, env, program }: Instruction) -> io::Result<()> {
        if let Some(program) = program {
            (self.charge.program, self.launcher) = (program, None);
        }
        match (command, self.leader) {
            (Command::Start, _) if !self.busy => self.start(&env),
            (Command::Terminate, Some(leader)) => {
                self.terminating = true;
                // A stopped process would not see SIGTERM.
                let _ = [Signal::TERM, Signal::CONT].map(|signal| process::kill_process_group(leader, signal));
                Ok(())
            }
            (Command::Kill, Some(leader)) => {
                self.terminating = false;
                let _ =
                    (process::kill_process_group(leader, Signal::KILL), process::kill_process(leader, Signal::KILL));
                Ok(())
            }
            (Command::Freeze | Command::Thaw, Some(leader)) => {
                let signal = if command == Command::Freeze { Signal::STOP } else { Signal::CONT };
                let _ = process::kill_process_group(leader, signal);
                Ok(())
            }
            (Command::Kill, None) if self.busy => self.clear(),
            _ => Ok(()),
        }
    }

    fn start(&mut self, env: &[(String, String)]) -> io::Result<()> {
        let [input, output] = self.socket.get_mut().take_descriptors().ok_or(io::ErrorKind::InvalidData)?;
        let launcher =
            self.launcher.take().map_or_else(|| Launcher::new(&self.charge.program, self.charge.open_files), Ok);
        let standard = [input.as_fd(), output.as_fd(), self.output.as_fd()];
        let spawned = launcher.and_then(|launcher| self.launcher.insert(launcher).launch(env, standard));
        // Its output ends when the run does.
        drop((input, output));
        (self.busy, self.terminating) = (true, false);
        match spawned {
            Ok(pid) => {
                self.leader = Some(pid);
                let _ = poll(&mut [PollFd::new(&self.children, PollFlags::IN)], Some(&HEAD_START));
                self.tell(&[Event::Started { pid: pid.as_raw_nonzero().get().unsigned_abs() }])
            }
            Err(error) => {
                self.tell(&[Event::Ended(self.charge.program.unstartable(&error))])?;
                self.clear()
            }
        }
    }

    /// Deals with every child that has ended.
    fn collect(&mut self) -> io::Result<()> {
        self.drain_signals();
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        if let Some(leader) = self.leader
            && let Ok(Some(status)) = process::waitid(WaitId::Pid(leader), peek)
        {
            self.leader = None;
            if !self.terminating {
                let _ = process::kill_process_group(leader, Signal::KILL);
            }
            let ended = Event::Ended(ending(&status));
            if !self.reap(None) {
                self.busy = false;
                return self.tell(&[ended, Event::Cleared]);
            }
            self.tell(&[ended])?;
            if !self.terminating {
                return self.clear();
            }
            // Those that left the group have not had their SIGTERM.
            let escaped = processes::descendants().into_iter().filter(|process| process.group != leader);
            escaped.for_each(|process| process.signal(Signal::TERM));
        }
        if !self.reap(self.leader) && self.busy { self.clear() } else { Ok(()) }
    }

    /// Reaps the children that have ended, except `spared`. Returns whether any child is left.
    fn reap(&self, spared: Option<Pid>) -> bool {
        loop {
            match system::ended_child() {
                Ok(Some(pid)) if Some(pid) != spared => drop(process::waitpid(Some(pid), WaitOptions::empty())),
                Ok(_) => return true,
                Err(_) => return false,
            }
        }
    }

    fn clear(&mut self) -> io::Result<()> {
        self.kill_all();
        self.busy = false;
        self.tell(&[Event::Cleared])
    }

    /// Returns when no descendant is left. Orphans come to this process, so that is when it has no children.
    fn kill_all(&mut self) {
        if let Some(leader) = self.leader.take() {
            let _ = (process::kill_process_group(leader, Signal::KILL), process::kill_process(leader, Signal::KILL));
        }
        let mut patience = VANISH;
        while self.reap(None) {
            let timeout = Timespec::try_from(patience).unwrap_or_default();
            if poll(&mut [PollFd::new(&self.children, PollFlags::IN)], Some(&timeout)) == Ok(0) {
                // One that cannot be killed, being stuck in the kernel or another user's, is looked at ever less often.
                patience = (patience * 2).min(Duration::from_secs(1));
            } else {
                self.drain_signals();
                if !self.reap(None) {
                    return;
                }
            }
            processes::descendants().iter().for_each(|process| process.signal_with_group(Signal::KILL));
        }
    }

    fn drain_signals(&mut self) {
        // At most one SIGCHLD is ever pending.
        let _ = self.children.read(&mut [0; 128]);
    }
}

fn ending(status: &WaitIdStatus) -> Failure {
    const NAMES: [&str; 15] = [
        "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2", "PIPE", "ALRM",
        "TERM",
    ];
    match (status.terminating_signal(), status.exit_status().unwrap_or_default()) {
        (Some(signal), _) => {
            let name = NAMES.get(signal as usize - 1).map_or(format!("signal {signal}"), |name| format!("SIG{name}"));
            Failure { code: 128 + i64::from(signal), text: format!("killed by {name}") }
        }
        (None, 0) => Failure { code: code::EXITED, text: "exited with status 0".into() },
        (None, status) => Failure { code: status.into(), text: format!("exited with status {status}") },
    }
}

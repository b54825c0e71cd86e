//! A task's keeper: the parent of each of its runs, and of every orphan that they leave.
//!
//! It sleeps until the node speaks or a child ends. When the node's socket closes, the node is dead, and the task dies
//! with it. When the keeper is itself killed, the kernel kills the run's process group.

use std::{
    io::{self, BufRead, BufReader, Write},
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::UnixStream,
    },
    time::Duration,
};

use rcode_ariel::code;
use rcode_sdk::wire::Receiver;
use rustix::{
    event::{PollFd, PollFlags, poll},
    process::{self, Pid, Signal, WaitId, WaitIdOptions, WaitIdStatus, WaitOptions},
};

use super::{
    Variables,
    host::{Command, Event},
    launch::Launcher,
    messages::{Charge, Hello, Instruction, Report, line},
    processes::{self, Identity, State},
    system::{self, ChildEvents, GroupKiller},
};
use crate::task::Failure;

/// How long killed processes get to vanish before others are looked for. It doubles, up to the second time.
pub(super) const VANISH: (Duration, Duration) = (Duration::from_millis(2), Duration::from_secs(1));

/// The node hears of a new run this much later, so that its bookkeeping does not hold up the program's loading.
const HEAD_START: Duration = Duration::from_millis(1);

struct Keeper {
    socket: BufReader<Receiver<UnixStream>>,
    output: OwnedFd,
    children: ChildEvents,
    group_killer: GroupKiller,
    /// What the node has not been told yet.
    reports: Vec<Report>,
    charge: Charge,
    /// For the charge's program, from its first run on.
    launcher: Option<Launcher>,
    /// The task's first process, until it is reaped. Until then its number, and its group's, cannot be a stranger's.
    leader: Option<Pid>,
    /// The run was told to end, so its other processes may take their time too.
    terminating: bool,
    /// The leader has had SIGKILL.
    killed: bool,
    /// A run has begun, and is not cleared.
    busy: bool,
}

pub(super) fn keep(socket: UnixStream, output: OwnedFd, children: ChildEvents, nursery: Identity) -> io::Result<()> {
    process::set_child_subreaper(Some(process::getpid()))?;
    let group_killer = GroupKiller::new()?;
    let (mut socket, mut charge) = (BufReader::with_capacity(256, Receiver::new(socket)), String::new());
    let hello = Hello { keeper: Identity::of(std::process::id().cast_signed()), nursery };
    socket.get_mut().socket.write_all(line(&hello)?.as_bytes())?;
    socket.read_line(&mut charge)?;
    let mut keeper = Keeper {
        socket,
        output,
        children,
        group_killer,
        reports: Vec::new(),
        charge: serde_json::from_str(&std::mem::take(&mut charge))?,
        launcher: None,
        leader: None,
        terminating: false,
        killed: false,
        busy: false,
    };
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
            let dying = self.leader.filter(|_| self.killed);
            let timeout = dying.and_then(|_| VANISH.1.try_into().ok());
            if !buffered && rustix::io::retry_on_intr(|| poll(&mut ready, timeout.as_ref()))? == 0 {
                self.reports
                    .extend(dying.map(|leader| Report::Unkillable(leader.as_raw_nonzero().get().unsigned_abs())));
            }
            let spoken = buffered || !ready[0].revents().is_empty();
            if !ready[1].revents().is_empty() {
                self.collect();
            }
            if spoken {
                line.clear();
                if self.socket.read_line(&mut line)? == 0 {
                    return Ok(());
                }
                self.obey(serde_json::from_str(&line)?)?;
                self.reports.push(Report::Done);
            }
            self.flush()?;
        }
    }

    fn tell(&mut self, event: Event) {
        self.reports.push(Report::Event(event));
    }

    /// In one write, so that the node is woken once.
    fn flush(&mut self) -> io::Result<()> {
        let lines = self.reports.drain(..).map(|report| line(&report)).collect::<io::Result<String>>()?;
        self.socket.get_mut().socket.write_all(lines.as_bytes())
    }

    fn obey(&mut self, Instruction { command, variables, program }: Instruction) -> io::Result<()> {
        if let Some(program) = program {
            (self.charge.program, self.launcher) = (program, None);
        }
        let Some(command) = command else { return Ok(()) };
        match (command, self.leader) {
            (Command::Start, _) if !self.busy => self.start(&variables)?,
            (Command::Terminate, Some(leader)) => {
                self.terminating = true;
                // A stopped process would not see SIGTERM.
                let _ = [Signal::TERM, Signal::CONT].map(|signal| process::kill_process_group(leader, signal));
            }
            (Command::Kill, Some(leader)) => {
                (self.terminating, self.killed) = (false, true);
                let _ = process::kill_process_group(leader, Signal::KILL);
            }
            (Command::Freeze | Command::Thaw, Some(leader)) => {
                let signal = if command == Command::Freeze { Signal::STOP } else { Signal::CONT };
                let _ = process::kill_process_group(leader, signal);
            }
            (Command::Kill, None) if self.busy => self.clear(),
            _ => {}
        }
        Ok(())
    }

    fn start(&mut self, variables: &Variables) -> io::Result<()> {
        let [input, output] = self.socket.get_mut().take_descriptors().ok_or(io::ErrorKind::InvalidData)?;
        let launcher =
            self.launcher.take().map_or_else(|| Launcher::new(&self.charge.program, self.charge.open_files), Ok);
        let standard = [input.as_fd(), output.as_fd(), self.output.as_fd()];
        let spawned = launcher
            .and_then(|launcher| self.launcher.insert(launcher).launch(variables, standard, &self.group_killer));
        // Its output ends when the run does.
        drop((input, output));
        (self.busy, self.terminating, self.killed) = (true, false, false);
        match spawned {
            Ok(pid) => {
                self.leader = Some(pid);
                self.children.wait(HEAD_START);
                self.tell(Event::Started { pid: pid.as_raw_nonzero().get().unsigned_abs() });
            }
            Err(error) => {
                self.tell(Event::Ended(self.charge.program.unstartable(&error)));
                self.clear();
            }
        }
        Ok(())
    }

    /// Deals with every child that has ended.
    fn collect(&mut self) {
        self.children.drain();
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        if let Some(leader) = self.leader
            && let Ok(Some(status)) = process::waitid(WaitId::Pid(leader), peek)
        {
            self.leader = None;
            if !self.terminating {
                let _ = process::kill_process_group(leader, Signal::KILL);
            }
            self.tell(Event::Ended(ending(&status)));
            if !self.terminating || !self.reap(None) {
                return self.clear();
            }
            // Those that left the group have not had their SIGTERM.
            let group = leader.as_raw_nonzero().get();
            let escaped = processes::descendants(|_| true).into_iter().filter(|process| process.group != group);
            escaped.for_each(|process| process.id.signal(Signal::TERM));
        }
        if !self.reap(self.leader) && self.busy {
            self.clear();
        }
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

    fn clear(&mut self) {
        self.kill_all();
        self.busy = false;
        self.tell(Event::Cleared);
    }

    /// Returns when no descendant is left. Orphans come to this process, so that is when it has no children.
    fn kill_all(&mut self) {
        if let Some(leader) = self.leader.take() {
            let _ = process::kill_process_group(leader, Signal::KILL);
        }
        let mut patience = VANISH.0;
        while self.reap(None) {
            // If the node is gone, the killing goes on all the same.
            let _ = self.flush();
            let has_ended = self.children.wait(patience);
            self.children.drain();
            if !self.reap(None) {
                return;
            }
            let found = processes::kill_descendants(|_| true);
            // One that cannot be killed, being stuck in the kernel or another user's, is looked at ever less often.
            if !has_ended {
                let survivor = found.iter().min_by_key(|it| it.state == State::Zombie).filter(|_| patience == VANISH.1);
                self.reports.extend(survivor.map(|process| Report::Unkillable(process.id.pid.unsigned_abs())));
                patience = (patience * 2).min(VANISH.1);
            }
        }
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

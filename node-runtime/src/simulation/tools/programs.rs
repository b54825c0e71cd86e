//! What the processes of the `cast` do: answer requests, well or badly; take their mail; and beat.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use rcode_ariel::{NodeId, TaskId};
use rcode_sdk::wire::{Ask, Reply};

use super::{
    act::{Act, Step},
    cast::{DAEMON, DISTANT, PEERS, PULSING, REPLICAS, RETRIED, TIMEOUT, VARIANTS, VERSIONS},
};
use crate::{
    simulation::world::{Sabotage, World, ms},
    supervision::host::Event,
    task::{Failure, RunId},
    tom::Time,
    toolset::{Client, Input, Pulse, Said},
};

/// How often a task with the SDK beats.
pub(super) const BEAT: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Vice {
    Lie,
    Oversize,
    Dawdle,
    Hang,
    Crash,
}

pub(super) struct Process {
    pub(super) run: RunId,
    pub(super) told: Duration,
    pub(super) is_hung: bool,
    pub(super) beaten: Option<Time>,
    uses_sdk: bool,
    /// Each with its number if it came through the SDK, and what it is going to do wrong.
    requests: VecDeque<(Option<u64>, Bytes, Option<Vice>)>,
    is_asked: bool,
    pulse: Option<Arc<Stamps>>,
}

/// A pulse, with its node's clock.
#[derive(Default)]
struct Stamps {
    clock: Arc<AtomicU64>,
    last: AtomicU64,
    is_relayed: AtomicBool,
}

impl Pulse for Stamps {
    fn last(&self) -> Option<(u64, Duration)> {
        let last = self.last.load(Ordering::Relaxed);
        (last > 0).then(|| (last, Time(self.clock.load(Ordering::Relaxed)) - Time(last)))
    }

    fn relay(&self, wanted: bool) {
        self.is_relayed.store(wanted, Ordering::Relaxed);
    }
}

/// The right answer.
pub(super) fn truth(request: &[u8]) -> Bytes {
    [request, b"5"].concat().into()
}

impl World {
    pub(in crate::simulation) fn begin_run(&mut self, id: NodeId, task: TaskId, run: RunId, told: Duration) {
        if task == RETRIED && self.shell.folder.is_dirty {
            self.violate("a run starts from a dirty folder".into());
        }
        let is_member = task == RETRIED || [&VERSIONS[..], &REPLICAS, &VARIANTS].concat().contains(&task);
        let uses_sdk = is_member && self.random.u8(..3) == 0;
        let requests = VecDeque::new();
        let process =
            Process { run, told, is_hung: false, beaten: None, uses_sdk, requests, is_asked: false, pulse: None };
        self.shell.processes.insert(task, process);
        let step = match task {
            PULSING | DISTANT | DAEMON => Step::Beat,
            _ if PEERS.contains(&task) => Step::Receive,
            _ if uses_sdk => Step::Serve,
            _ => return,
        };
        let start = ms(2) + self.up_to(if uses_sdk { 100 } else { 600 });
        self.later(start, id, Act::Step(task, run, step));
    }

    /// The process is gone, and its connections with it.
    pub(in crate::simulation) fn end_run(&mut self, id: NodeId, task: TaskId) {
        let Some(Process { run, .. }) = self.shell.processes.remove(&task) else { return };
        for number in 0..self.shell.exchanges.len() {
            let exchange = &mut self.shell.exchanges[number];
            if exchange.task == Some((task, run)) && exchange.reply.is_none() {
                exchange.gone.get_or_insert(self.now);
                self.later(
                    Duration::ZERO,
                    id,
                    Act::Hear(Input::Task(task, run, Said::Gone(Client(number as u64 + 1)))),
                );
            }
        }
    }

    /// Has a task ask its node, if it is running. Returns the number of the exchange.
    pub(super) fn ask(&mut self, task: TaskId, ask: Ask) -> Option<usize> {
        let run = self.shell.processes.get(&task).filter(|_| self.is_running(task))?.run;
        Some(self.ask_node(self.layout.tasks[&task].node, Some((task, run)), ask))
    }

    pub(super) fn put_line(&mut self, id: NodeId, task: TaskId, line: Option<Bytes>) {
        let Some(process) = self.shell.processes.get_mut(&task) else { return };
        process.is_asked = line.is_some();
        if let Some(line) = line.filter(|_| !process.uses_sdk) {
            self.take_request(id, task, None, line);
        }
    }

    /// A process has its reply.
    pub(super) fn resume(&mut self, task: TaskId, run: RunId, exchange: usize, reply: Reply) {
        let id = self.layout.tasks[&task].node;
        match (&self.shell.exchanges[exchange].ask, reply) {
            (Ask::Request, Reply::Request(number, body)) => self.take_request(id, task, Some(number), body),
            (Ask::Receive { .. }, _) => {
                let pause = self.up_to(20);
                self.later(pause, id, Act::Step(task, run, Step::Receive));
            }
            _ => {}
        }
    }

    fn take_request(&mut self, id: NodeId, task: TaskId, number: Option<u64>, body: Bytes) {
        if task == RETRIED {
            if self.shell.folder.is_dirty {
                self.violate("a try starts from a dirty folder".into());
            }
            self.shell.folder.write().unwrap_or_else(|why| self.violate(why.into()));
        }
        let vices = self.shell.vices.get(&task).filter(|(_, chance)| self.random.f64() < *chance);
        let vice = vices.and_then(|(vices, _)| self.random.choice(vices).copied());
        let work = if vice == Some(Vice::Dawdle) { TIMEOUT + self.up_to(500) - ms(20) } else { self.up_to(8) };
        let process = self.shell.processes.get_mut(&task).unwrap();
        process.requests.push_back((number, body, vice));
        let run = process.run;
        if vice == Some(Vice::Dawdle) && number.is_none() && self.sabotage == Some(Sabotage::HastyLines) {
            self.later(TIMEOUT + ms(10), id, Act::Hear(Input::Task(task, run, Said::Line(None))));
        }
        self.later(work, id, Act::Step(task, run, Step::Answer));
    }

    /// Gives what the process says to its node in this step.
    pub(super) fn step(&mut self, id: NodeId, task: TaskId, run: RunId, step: Step) -> Option<Said> {
        let process = self.shell.processes.get_mut(&task).filter(|process| process.run == run)?;
        match step {
            Step::Beat => return self.beat(id, task, run),
            _ if process.is_hung => {}
            Step::Answer => return self.answer(id, task, run),
            Step::Serve => drop(self.ask(task, Ask::Request)),
            Step::Receive => {
                // One in a while has a time-out, which races with the mail.
                let micros = (self.random.u8(..3) == 0).then(|| self.random.u64(..50_000));
                self.ask(task, Ask::Receive { from: None, micros });
            }
        }
        None
    }

    fn answer(&mut self, id: NodeId, task: TaskId, run: RunId) -> Option<Said> {
        let process = self.shell.processes.get_mut(&task)?;
        let (number, request, vice) = process.requests.pop_front()?;
        let is_asked = std::mem::take(&mut process.is_asked);
        process.is_hung = vice == Some(Vice::Hang);
        if task == RETRIED {
            self.shell.folder.write().unwrap_or_else(|why| self.violate(why.into()));
        }
        let answer = match vice {
            Some(Vice::Hang) => return None,
            Some(Vice::Crash) => {
                self.note(format_args!("{task} crashes at {request:?}"));
                self.nodes.get_mut(&id)?.tasks.get_mut(&task)?.pid = None;
                self.end_run(id, task);
                let failure = Failure { code: 1, text: "simulated".into() };
                self.keeper_says(id, task, Event::Ended(failure));
                self.keeper_says(id, task, Event::Cleared);
                return None;
            }
            Some(Vice::Lie) if self.shell.liars_agree && VERSIONS.contains(&task) => {
                self.shell.agreed.entry(request).or_default().insert(task);
                Some(Bytes::from("0"))
            }
            // With others silent, two that lie alike, or on one side, would rightly win a plurality or a median.
            Some(Vice::Lie) if VERSIONS[3..].contains(&task) => Some(format!("{}000000000", task.0).into()),
            Some(Vice::Lie) => Some(format!("-{}", task.0).into()),
            Some(Vice::Oversize) => None,
            Some(Vice::Dawdle) | None => Some(truth(&request)),
        };
        let Some(number) = number else { return is_asked.then_some(Said::Line(answer)) };
        let pause = self.up_to(2);
        self.later(pause, id, Act::Step(task, run, Step::Serve));
        let answer = answer.unwrap_or_else(|| vec![0; rcode_sdk::MAX_MESSAGE_BYTES + 1].into());
        Some(Said::Ask(Client(0), Ask::Answer(number, answer)))
    }

    fn beat(&mut self, id: NodeId, task: TaskId, run: RunId) -> Option<Said> {
        let process = self.shell.processes.get(&task)?;
        self.later(if task == DAEMON { process.told / 2 } else { BEAT }, id, Act::Step(task, run, Step::Beat));
        let process = self.shell.processes.get_mut(&task).filter(|process| !process.is_hung)?;
        let is_first = process.beaten.replace(self.now).is_none();
        if self.sabotage == Some(Sabotage::DropBeats) && self.random.u8(..4) > 0 && !is_first {
            return None;
        }
        if task == DAEMON {
            return Some(Said::Notified(crate::toolset::Notification::Ping));
        }
        let fresh = || Arc::new(Stamps { clock: Arc::clone(&self.shell.clock), ..Stamps::default() });
        let pulse = Arc::clone(process.pulse.get_or_insert_with(fresh));
        pulse.last.store(pulse.clock.load(Ordering::Relaxed), Ordering::Relaxed);
        if pulse.is_relayed.load(Ordering::Relaxed) {
            let beat = Input::Task(task, run, Said::Ask(Client(0), Ask::Beat));
            self.later(Duration::from_micros(50), id, Act::Hear(beat));
        }
        is_first.then_some(Said::Pulse(pulse))
    }
}

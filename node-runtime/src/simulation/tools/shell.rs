//! What the workshop and the links do for a real toolset, and the history of all that went through them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use rcode_ariel::{NodeId, TaskId};
use rcode_sdk::wire::{Ask, Reply};

use super::{
    act::Act,
    cast::RETRIED,
    folder::Folder,
    programs::{Process, Vice, truth},
};
use crate::{
    layout::Layout,
    simulation::world::{Happening, Sabotage, World, ms},
    task::{Incarnation, Observation, Remark, RunId},
    tom::Time,
    toolset::{Cell, CellId, Checkpoint, Client, Ending, Errand, Exit, Input, Output, Packet, Said},
};

/// The client of `rcode inject`. Its replies go to the log.
pub(in crate::simulation) const INJECTOR: Client = Client(u64::MAX);
/// How long a hook takes.
pub(super) const HOOK: Duration = Duration::from_millis(200);

/// What a client has asked, and what came of it.
#[derive(Debug)]
pub(super) struct Exchange {
    pub(super) node: NodeId,
    /// None for `rcode call`.
    pub(super) task: Option<(TaskId, RunId)>,
    pub(super) ask: Ask,
    pub(super) asked: Time,
    pub(super) reply: Option<(Time, Reply)>,
    /// When its process, or its node, ended before the reply.
    pub(super) gone: Option<Time>,
}

#[derive(Default)]
pub(in crate::simulation) struct Shell {
    /// By the number of the client, less one.
    pub(super) exchanges: Vec<Exchange>,
    /// The same numbers, in the order of the replies.
    pub(super) replied: Vec<usize>,
    pub(super) processes: BTreeMap<TaskId, Process>,
    /// What a member may do in place of answering well, and the chance of that.
    pub(super) vices: BTreeMap<TaskId, (Vec<Vice>, f64)>,
    /// Versions that lie all give the same answer; and which of them have done so, by request.
    pub(super) liars_agree: bool,
    pub(super) agreed: BTreeMap<Bytes, BTreeSet<TaskId>>,
    /// The time of the node that is at work, for its pulses to read.
    pub(super) clock: Arc<AtomicU64>,
    pub(super) folder: Folder,
    cells: BTreeMap<(NodeId, CellId), Cell>,
    /// A link is a connection, so it keeps its packets in order, but for this chance; and when each brings its last.
    pub(super) reordering: f64,
    arrivals: BTreeMap<(NodeId, NodeId), Time>,
    /// Each disk serves one access at a time.
    busy: BTreeMap<NodeId, Time>,
    /// The chance that a disk refuses a cell, or a copy of the folder.
    pub(super) disk_faults: f64,
    /// When each node last died.
    pub(super) died: BTreeMap<NodeId, Time>,
    /// Until when the distant task's heartbeats may fail to reach its watchdog, through no fault of the tools.
    pub(super) distant_excused: Time,
    /// What the tools have reported, and of whom.
    pub(super) remarks: Vec<(Time, TaskId, Remark)>,
    overheard: BTreeSet<(TaskId, Incarnation, u64)>,
    /// Each hook that was begun, where and when; and each node that the script has ended.
    pub(super) hooks: Vec<(u32, NodeId, Time)>,
    pub(super) endings: Vec<(NodeId, Ending)>,
    /// For each signal, the run of the victim that must be over when it arrives.
    pub(super) doomed: BTreeMap<Bytes, RunId>,
}

impl Shell {
    pub(in crate::simulation) fn set_clock(&self, now: Time) {
        self.clock.store(now.0, Ordering::Relaxed);
    }

    /// A node has died.
    pub(in crate::simulation) fn lose(&mut self, node: NodeId, layout: &Layout, now: Time) {
        self.died.insert(node, now);
        self.processes.retain(|task, _| layout.host_of(*task) != Some(node));
        self.exchanges.iter_mut().filter(|it| it.node == node && it.is_open()).for_each(|it| it.gone = Some(now));
        if layout.host_of(RETRIED) == Some(node) {
            self.folder.recover();
        }
    }
}

impl World {
    pub(super) fn later(&mut self, delay: Duration, id: NodeId, act: Act) {
        self.schedule(delay, id, true, Happening::Tool(act));
    }

    pub(super) fn up_to(&mut self, milliseconds: u64) -> Duration {
        Duration::from_micros(self.random.u64(..milliseconds * 1000))
    }

    /// Puts a question to a node, for a run or for `rcode call`. Returns the number of the exchange.
    pub(super) fn ask_node(&mut self, node: NodeId, task: Option<(TaskId, RunId)>, ask: Ask) -> usize {
        let number = self.shell.exchanges.len();
        let client = Client(number as u64 + 1);
        let input = match (task, ask.clone()) {
            (Some((task, run)), ask) => Input::Task(task, run, Said::Ask(client, ask)),
            (None, Ask::Call(tool, body)) => Input::Call(client, TaskId(tool), body),
            (None, ask) => panic!("only a task can ask {ask:?}"),
        };
        self.shell.exchanges.push(Exchange { node, task, ask, asked: self.now, reply: None, gone: None });
        self.later(Duration::ZERO, node, Act::Hear(input));
        number
    }

    pub(in crate::simulation) fn act(&mut self, id: NodeId, act: Act, now: Time) {
        let input = match act {
            Act::Hear(input) => Some(input),
            Act::Close => return self.nodes.get_mut(&id).unwrap().member.host.close(now),
            Act::Step(task, run, step) => self.step(id, task, run, step).map(|said| Input::Task(task, run, said)),
            Act::Errand(purpose, errand) => Some(Input::Ran(purpose, self.run_errand(errand))),
            Act::Cell(asker, cell, offer) => Some(Input::Cell(asker, self.access(id, asker.0, cell, offer))),
        };
        input.into_iter().for_each(|input| self.nodes.get_mut(&id).unwrap().member.hear_workshop(input, now));
    }

    pub(in crate::simulation) fn serve_toolset(&mut self, id: NodeId, output: Output) {
        match output {
            Output::Send(way, packet) => {
                let bytes = postcard::to_allocvec(&packet).unwrap();
                for mut delay in self.network.carry(id, way, &mut self.random) {
                    if self.random.f64() >= self.shell.reordering {
                        let last = self.shell.arrivals.entry((id, way)).or_default();
                        *last = (*last).max(self.now + delay);
                        delay = *last - self.now;
                    }
                    let packet: Packet = postcard::from_bytes(&bytes).unwrap();
                    self.schedule(delay, way, false, Happening::Tool(Act::Hear(Input::Packet(packet))));
                }
            }
            Output::Reply(INJECTOR, reply) => self.note(format_args!("the injector hears {reply:?}")),
            Output::Reply(client, reply) => self.reply(client, reply),
            Output::Line(task, line) => self.put_line(id, task, line),
            Output::Errand(purpose, errand) => {
                let longest = if self.random.u8(..8) == 0 { 150 } else { 5 };
                let mut delay = self.up_to(longest);
                if let Errand::Hook(hook, _) = errand {
                    self.shell.hooks.push((hook, id, self.now));
                    delay = HOOK;
                }
                self.later(delay, id, Act::Errand(purpose, errand));
            }
            Output::Cell(asker, cell, offer) => {
                let work = self.up_to(8) + ms(1);
                let busy = self.shell.busy.entry(id).or_default();
                *busy = (*busy).max(self.now) + work;
                let delay = *busy - self.now;
                self.later(delay, id, Act::Cell(asker, cell, offer));
            }
            Output::End(_, ending) if !self.nodes[&id].member.host.is_closing() => {
                self.shell.endings.push((id, ending));
                self.later(Duration::ZERO, id, Act::Close);
            }
            Output::End(..) => {}
            Output::Done(_) | Output::Failed(..) | Output::Strike(_) | Output::Note { .. } => {
                panic!("the member keeps {output:?}")
            }
        }
    }

    /// Keeps what a node tells its backbone, once.
    pub(in crate::simulation) fn overhear(&mut self, task: TaskId, seen: &Observation) {
        for notice in &seen.notices {
            if self.shell.overheard.insert((task, seen.run.incarnation, notice.number)) {
                self.shell.remarks.push((self.now, task, notice.remark.clone()));
                self.check_remark(task, &notice.remark);
            }
        }
    }

    fn reply(&mut self, client: Client, reply: Reply) {
        let number = client.0 as usize - 1;
        let exchange = &mut self.shell.exchanges[number];
        let (asker, is_gone) = (exchange.task, exchange.gone.is_some());
        if let Some(first) = exchange.reply.replace((self.now, reply.clone())) {
            return self.violate(format!("a client gets two replies: {first:?} and {reply:?}"));
        }
        self.shell.replied.push(number);
        self.check_signal(&reply);
        if let Some((task, run)) = asker.filter(|_| !is_gone) {
            self.resume(task, run, number, reply);
        }
    }

    fn run_errand(&mut self, errand: Errand) -> Result<Exit, String> {
        match errand {
            Errand::Test { member, request, answer, .. } => {
                let passes = answer == truth(&request);
                if passes && member == RETRIED {
                    self.shell.folder.accept(request).unwrap_or_else(|why| self.violate(why.into()));
                }
                Ok(Exit { status: i32::from(!passes), ..Exit::default() })
            }
            Errand::Checkpoint(_, Checkpoint::Save) if self.random.f64() < self.shell.disk_faults => {
                Err("cannot be saved".into())
            }
            Errand::Checkpoint(_, Checkpoint::Restore) if self.sabotage == Some(Sabotage::SkipRestore) => {
                Ok(Exit::default())
            }
            Errand::Checkpoint(_, step) => {
                self.shell.folder.take(step).unwrap_or_else(|why| self.violate(why.into()));
                Ok(Exit::default())
            }
            Errand::Hook(..) => Ok(Exit::default()),
            _ => panic!("no script here leads to {errand:?}"),
        }
    }

    fn access(
        &mut self,
        id: NodeId,
        asker: NodeId,
        cell: CellId,
        offer: Option<Cell>,
    ) -> Result<Option<Cell>, rcode_sdk::Error> {
        if self.random.f64() < self.shell.disk_faults {
            return Err(rcode_sdk::Error::new(rcode_sdk::ErrorKind::Storage, "the disk fails"));
        }
        let held = self.shell.cells.get(&(id, cell.clone())).cloned();
        let Some(offer) = offer else { return Ok(held) };
        let is_lost = self.sabotage == Some(Sabotage::LoseCells) && asker != id;
        if held.is_none_or(|held| held.stamp <= offer.stamp) && !is_lost {
            self.shell.cells.insert((id, cell), offer);
        }
        Ok(None)
    }
}

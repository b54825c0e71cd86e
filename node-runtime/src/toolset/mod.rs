//! The tools that an applet declares, as one state machine for each node. It reads the node's copy of the ledger, and
//! reports to the manager only through the host.
//!
//! - `watchdogs`; `post` and `mailboxes`; `barriers`; `memories`; `deeds` (hooks, and actions on nodes).
//! - `injections` brings about a `fault`, and has members tell `lies`.
//! - Redundant tasks: `calls` is the caller's side, and the `voter` the members'. In each `round` it holds a `vote` on
//!   what `members` answer, or `retries` get accepted. Both sides wait with `patience`.
//! - They work at one `desk`, and reach other nodes with a `parcel`, by the `courier`.
//! - `interface` is what the shell sees, and `routing` takes that to each tool; `asks` does so for what tasks say.

mod asks;
mod barriers;
mod calls;
mod courier;
mod deeds;
mod desk;
mod fault;
mod injections;
mod interface;
mod lies;
mod mailboxes;
mod members;
mod memories;
mod parcel;
mod patience;
mod post;
mod retries;
mod round;
mod routing;
mod vote;
mod voter;
mod watchdogs;

use std::{sync::Arc, time::Duration};

pub(crate) use courier::Packet;
pub(crate) use fault::{ABSENCE, Fault};
pub use interface::Ending;
pub(crate) use interface::{
    Checkpoint, Client, Errand, Exit, Input, Notification, Output, Pulse, Purpose, Said, Strike,
};
pub(crate) use parcel::{Cell, CellId, Ticket};
use rcode_ariel::{NodeId, Program, TaskId};

use self::{
    courier::Courier,
    desk::{Desk, Office},
    routing::Tools,
};
use crate::{
    backbone::ledger::Ledger,
    kit::{Kit, PlacedWatchdog},
    layout::Layout,
    supervision::host::Host,
    task::{Incarnation, RunId},
    tom::{Time, Tom},
};

pub(crate) struct Toolset {
    office: Office,
    tools: Tools,
}

/// The rest of the node.
pub(crate) struct Around<'a> {
    pub(crate) ledger: &'a Ledger,
    pub(crate) host: &'a mut Host,
    pub(crate) now: Time,
}

impl Toolset {
    pub(crate) fn new(me: NodeId, incarnation: Incarnation, layout: Arc<Layout>) -> Self {
        let office = Office {
            me,
            incarnation,
            courier: Courier::new(me, incarnation, layout.nodes.iter().copied()),
            layout,
            kit: None,
            tom: Tom::default(),
            memos: Default::default(),
            outputs: Vec::new(),
            tickets: incarnation.0 >> 1,
            warned: 0,
            lies: Default::default(),
        };
        Self { office, tools: Tools::default() }
    }

    fn work<T>(&mut self, around: Around<'_>, work: impl FnOnce(&mut Tools, &mut Desk<'_>) -> T) -> T {
        let Around { ledger, host, now } = around;
        let mut desk = Desk { office: &mut self.office, ledger, host, now };
        let outcome = work(&mut self.tools, &mut desk);
        self.tools.read_memos(&mut desk);
        outcome
    }

    /// Takes up an applet's tools, or none, in this `layout`. What is under way ends by the rules under which it began.
    pub(crate) fn equip(&mut self, around: Around<'_>, program: Option<&Arc<Program>>, layout: &Arc<Layout>) {
        let own = self.office.kit.as_ref().map(|kit| Arc::as_ptr(&kit.program));
        if own == program.map(Arc::as_ptr) && Arc::ptr_eq(&self.office.layout, layout) {
            return;
        }
        let kit = program.map(|program| Arc::new(Kit::of(program, layout)));
        (self.office.kit, self.office.layout) = (kit.clone(), Arc::clone(layout));
        self.office.lies.due.retain(|task, _| layout.allows_injection && layout.tasks.contains_key(task));
        self.work(around, |tools, desk| {
            desk.host.set_judged(|task| kit.as_ref().is_some_and(|kit| kit.judged.contains(&task)), desk.now);
            tools.watchdogs.equip(desk, kit.as_deref());
            tools.barriers.review(desk);
        });
    }

    /// Sets the `INJECT`s of the applet that has just come into force going, in place of the last one's.
    pub(crate) fn arm(&mut self, around: Around<'_>) {
        self.work(around, |_, desk| injections::Injections::arm(desk));
    }

    /// The task has left this node, and its messages go with it.
    pub(crate) fn forget(&mut self, task: TaskId) {
        self.tools.mailboxes.remove(task);
        self.tools.watchdogs.forget(task);
    }

    pub(crate) fn handle(&mut self, around: Around<'_>, input: Input) {
        self.work(around, |tools, desk| tools.handle(desk, input));
    }

    /// A run begins. Returns its `WATCHDOG_USEC`.
    pub(crate) fn begin_run(&mut self, around: Around<'_>, task: TaskId, run: RunId) -> Duration {
        self.work(around, |tools, desk| tools.watchdogs.begin_run(desk, task, run))
    }

    /// The runs of these tasks, or their entries in the ledger, may have changed.
    pub(crate) fn review(&mut self, around: Around<'_>, tasks: &[TaskId]) {
        self.work(around, |tools, desk| {
            for task in tasks {
                tools.watchdogs.review(desk, Some(*task));
                tools.mailboxes.hand_out(desk, *task);
                tools.review_member(desk, *task);
            }
            tools.barriers.review(desk);
        });
    }

    /// Entries of nodes in the ledger may have changed.
    pub(crate) fn review_nodes(&mut self, around: Around<'_>) {
        self.work(around, Tools::review_nodes);
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        let (office, watchdogs) = (&self.office, &self.tools.watchdogs);
        [office.tom.next_deadline(), office.courier.next_deadline(), watchdogs.next_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub(crate) fn tick(&mut self, around: Around<'_>) {
        self.work(around, |tools, desk| {
            tools.watchdogs.tick(desk);
            if desk.host.is_fenced() {
                tools.calls.fence(desk);
            }
            desk.office.courier.tick(desk.now, |node| desk.ledger.is_up(node));
            while let Some(timer) = desk.office.tom.pop_due(desk.now) {
                tools.expire(desk, timer);
            }
        });
    }

    pub(crate) fn take_outputs(&mut self) -> Vec<Output> {
        let mut outputs = std::mem::take(&mut self.office.outputs);
        outputs.extend(self.office.courier.outgoing.drain(..).map(|(way, packet)| Output::Send(way, packet)));
        for output in &outputs {
            if let Output::Done(chore) = output {
                self.tools.deeds.mark_done(*chore);
            }
        }
        outputs
    }

    /// This node's watchdogs, each with the period in force and its state.
    pub(crate) fn watchdogs(&self) -> impl Iterator<Item = (&PlacedWatchdog, Duration, &'static str)> {
        self.tools.watchdogs.states().filter(|(watchdog, ..)| watchdog.home == self.office.me)
    }

    pub(crate) fn kit(&self) -> Option<&Kit> {
        self.office.kit.as_deref()
    }

    pub(crate) fn full_mailboxes(&self) -> impl Iterator<Item = TaskId> {
        self.tools.mailboxes.full()
    }

    /// Whether the task has said that it is stopping, by systemd's protocol.
    pub(crate) fn is_stopping(&self, task: TaskId) -> bool {
        self.tools.watchdogs.is_stopping(task)
    }

    /// Whether it has chosen its own period for heartbeats.
    pub(crate) fn has_own_period(&self, task: TaskId) -> bool {
        self.tools.watchdogs.has_own_period(task)
    }

    pub(crate) fn mail_waiting(&self, task: TaskId) -> usize {
        self.tools.mailboxes.len(task)
    }
}

//! What every tool has to work with: the node's view of the cluster, its time-outs, and ways to speak.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use rcode_ariel::{BarrierId, GroupId, NodeId, Record, State, TaskId};
use rcode_sdk::{Address, Error, ErrorKind, MAX_MESSAGE_BYTES, wire::Reply};

use super::{
    courier::Courier,
    interface::{Client, Errand, Output, Purpose},
    lies::Lies,
    parcel::{CallId, Lack, Mail, Parcel, Ticket},
};
use crate::{
    backbone::ledger::Ledger,
    kit::Kit,
    layout::Layout,
    supervision::host::Host,
    task::{Failure, Incarnation, Remark, RunId},
    tom::{Time, Tom},
};

/// Good judgements are reported this soon while there is a score for them to lower, and otherwise with other news.
const FLUSH: Duration = Duration::from_millis(200);
pub(super) const FENCED: &str = "this node has no lease from a majority of the nodes";
/// The tools may log this many warnings a second.
const WARNINGS: u32 = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// Report a task's good judgements.
    Flush(TaskId),
    /// Another second's worth of warnings may be logged.
    Warnings,
    /// Not every receipt for a message has come.
    Sending(Ticket),
    /// A `receive` has waited as long as it wanted.
    Receive(TaskId, Client),
    /// A `receive` from one task has waited long enough to be part of a deadlock.
    Blocked(TaskId),
    /// A member has had its time for a request, or the first in its queue has waited as long.
    Serve(TaskId),
    /// A retry block's task has neither answered late nor been ended; or its folder is to be put back after all.
    Settle(TaskId),
    /// A call has no verdict yet; a round of voting is not over; ballots came, and never their request.
    Call(Ticket),
    Round(CallId),
    /// Not all have come to a barrier; the node that keeps it has not said even that.
    Barrier(BarrierId),
    Arrival(Ticket),
    /// Most nodes have not answered about a cell.
    Access(Ticket),
    /// Another node has not said what came of an injection.
    Injection(Ticket),
    /// The `INJECT` at this place among the declarations is due.
    Inject(usize),
    /// An injected hang is over.
    Thaw(TaskId),
    /// This node has waited long enough to be dropped.
    Doom,
}

/// From one tool to another on this node.
pub(super) enum Memo {
    Parcel(NodeId, Parcel),
    /// A member has dealt with a request, in this run.
    Served(TaskId, RunId, CallId, Result<Bytes, Lack>),
    /// A retry block has come to an end with one.
    Retried(TaskId, CallId, Result<Bytes, Lack>),
    /// For a task's mailbox, or to be a call; the latter has passed through this many redundant tasks.
    Deliver(TaskId, Mail, u32),
}

pub(super) struct Office {
    pub(super) me: NodeId,
    pub(super) incarnation: Incarnation,
    pub(super) layout: Arc<Layout>,
    pub(super) kit: Option<Arc<Kit>>,
    pub(super) tom: Tom<Timer>,
    pub(super) courier: Courier,
    pub(super) memos: VecDeque<Memo>,
    pub(super) outputs: Vec<Output>,
    pub(super) tickets: u64,
    /// Warnings in this second.
    pub(super) warned: u32,
    pub(super) lies: Lies,
}

pub(super) struct Desk<'a> {
    pub(super) office: &'a mut Office,
    pub(super) ledger: &'a Ledger,
    pub(super) host: &'a mut Host,
    pub(super) now: Time,
}

impl Desk<'_> {
    pub(super) fn me(&self) -> NodeId {
        self.office.me
    }

    pub(super) fn ticket(&mut self) -> Ticket {
        self.office.tickets += 1;
        Ticket(self.office.tickets)
    }

    pub(super) fn once(&mut self, timer: Timer, after: Duration) {
        self.office.tom.once(timer, self.now, after);
    }

    pub(super) fn cancel(&mut self, timer: Timer) {
        self.office.tom.delete(timer);
    }

    /// Whether this node has woken so long after `due` that it was paused, and its tasks may have been too.
    pub(super) fn was_paused(&self, due: Time, timeout: Duration) -> bool {
        self.now - due > (timeout / 4).max(Duration::from_millis(5))
    }

    /// Returns false if too much waits for that node.
    pub(super) fn send(&mut self, to: NodeId, parcel: Parcel) -> bool {
        if to == self.me() {
            self.office.memos.push_back(Memo::Parcel(to, parcel));
            return true;
        }
        postcard::to_allocvec(&parcel).is_ok_and(|bytes| self.office.courier.send(to, bytes.into(), self.now))
    }

    pub(super) fn reply(&mut self, client: Client, reply: Result<Reply, Error>) {
        self.office.outputs.push(Output::Reply(client, reply.unwrap_or_else(Reply::Failed)));
    }

    pub(super) fn run(&mut self, purpose: Purpose, errand: Errand) {
        self.office.outputs.push(Output::Errand(purpose, errand));
    }

    pub(super) fn tell(&mut self, text: String) {
        self.office.outputs.push(Output::Note { text, warning: false });
    }

    pub(super) fn warn(&mut self, text: String) {
        self.office.warned = self.office.warned.saturating_add(1);
        if self.office.warned == 1 {
            self.once(Timer::Warnings, Duration::from_secs(1));
        }
        if self.office.warned <= WARNINGS {
            self.office.outputs.push(Output::Note { text, warning: true });
        }
    }

    pub(super) fn allow_warnings(&mut self) {
        let left_out = std::mem::take(&mut self.office.warned).saturating_sub(WARNINGS);
        if left_out > 0 {
            let text = format!("{left_out} more warnings of the tools in the last second are left out");
            self.office.outputs.push(Output::Note { text, warning: true });
        }
    }

    /// Gives a run an error, unless it is over.
    pub(super) fn blame(&mut self, task: TaskId, run: RunId, code: i64, text: String) {
        if self.host.is_live(task, run) {
            self.host.note(task, Remark::Error(Failure { code, text }), self.now);
        }
    }

    /// Like [`Self::blame`], for its answer in `call`.
    pub(super) fn blame_answer(&mut self, (task, run): (TaskId, RunId), call: CallId, code: i64, text: String) {
        if self.host.is_live(task, run) {
            let injected = self.office.lies.was_told(task, call);
            self.host.note_marked(task, Remark::Error(Failure { code, text }), injected, self.now);
        }
    }

    pub(super) fn praise(&mut self, task: TaskId, judgements: u64) {
        self.host.credit(task, judgements);
        if self.record(task).is_some_and(|record| record.score() > 0.001)
            && !self.office.tom.is_pending(Timer::Flush(task))
        {
            self.once(Timer::Flush(task), FLUSH);
        }
    }

    pub(super) fn record(&self, task: TaskId) -> Option<&Record> {
        self.ledger.tasks().get(&task).filter(|entry| entry.host.is_some()).map(|entry| &entry.record)
    }

    /// Whether recovery means it to be running, be it so or not.
    pub(super) fn is_wanted(&self, task: TaskId) -> bool {
        self.record(task).is_some_and(|record| record.state() == State::Running)
    }

    pub(super) fn is_up(&self, node: NodeId) -> bool {
        node == self.me() || self.ledger.is_up(node)
    }

    /// Fails until this node knows the state of its cluster.
    pub(super) fn check_joined(&self) -> Result<(), Error> {
        if self.host.is_fenced() {
            return Err(Error::new(ErrorKind::NotReady, FENCED));
        } else if self.ledger.admits(self.me(), self.office.incarnation) {
            return Ok(());
        }
        Err(Error::new(ErrorKind::NotReady, "this node has not joined its cluster; see `rcode status --node`"))
    }

    pub(super) fn kit(&self) -> Result<Arc<Kit>, Error> {
        self.check_joined()?;
        let lack = || Error::new(ErrorKind::NotReady, "this node has no applet; publish one that declares the tool");
        self.office.kit.clone().ok_or_else(lack)
    }

    pub(super) fn check_not_isolated(&self, task: TaskId) -> Result<(), Error> {
        if self.ledger.is_isolated(task) {
            return Err(Error::new(ErrorKind::Isolated, format_args!("{task} is isolated until an ENABLE")));
        }
        Ok(())
    }

    /// The members of the group that `address` names.
    pub(super) fn group(&self, address: Address) -> Result<Vec<TaskId>, Error> {
        let (id, what) = match address {
            Address::Group(id) => (id, "group"),
            Address::Any(id) => (id, "task, tool or group"),
            _ => return Err(Error::new(ErrorKind::Invalid, "this node does not know that kind of address")),
        };
        match self.kit()?.program.group(GroupId(id)) {
            [] => Err(unknown(format_args!("{what} {id}"))),
            members => Ok(members.to_vec()),
        }
    }
}

pub(super) fn unknown(what: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, format_args!("the applet in force has no {what}; check the number, or declare it"))
}

pub(super) fn check_size(message: &[u8]) -> Result<(), Error> {
    if message.len() > MAX_MESSAGE_BYTES {
        let text = format_args!("this has {} bytes, and the limit is {MAX_MESSAGE_BYTES}; split it", message.len());
        return Err(Error::new(ErrorKind::Invalid, text));
    }
    Ok(())
}

/// `T1, T2`.
pub(super) fn names(tasks: &[TaskId]) -> String {
    let mut names: Vec<_> = tasks.iter().take(20).map(TaskId::to_string).collect();
    names.extend((tasks.len() > names.len()).then(|| "...".to_owned()));
    names.join(", ")
}

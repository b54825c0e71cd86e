//! What goes into the toolset, and what it asks of its shell.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use rcode_ariel::{NodeId, TaskId};
use rcode_sdk::{
    Error,
    wire::{Ask, Reply},
};

use super::{
    courier::Packet,
    fault::Fault,
    parcel::{CallId, Cell, CellId, Ticket},
};
use crate::{
    deed::{Deed, Power},
    task::{Incarnation, OrderId, RunId},
};

/// One that waits for a reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Client(pub(crate) u64);

/// Where a run's SDK leaves its heartbeats.
pub(crate) trait Pulse: Send + Sync {
    /// What tells the last heartbeat from others, and its age.
    fn last(&self) -> Option<(u64, Duration)>;
    /// Whether the next is to be sent as well.
    fn relay(&self, wanted: bool);
}

pub(crate) enum Input {
    Packet(Packet),
    /// From a run of a task. It is dropped if that run is over.
    Task(TaskId, RunId, Said),
    /// `rcode call`.
    Call(Client, TaskId, Bytes),
    /// `rcode inject`.
    Inject(Client, Fault),
    Chore(OrderId, Deed),
    /// An errand is over. An error goes on a sentence that names the program.
    Ran(Purpose, Result<Exit, String>),
    /// The outcome of an [`Output::Cell`].
    Cell((NodeId, Ticket), Result<Option<Cell>, Error>),
}

pub(crate) enum Said {
    Ask(Client, Ask),
    /// It waits no more.
    Gone(Client),
    Pulse(Arc<dyn Pulse>),
    /// The line that followed a request; none if it was too long.
    Line(Option<Bytes>),
    Notified(Notification),
}

/// What a daemon says by systemd's protocol. Those of one datagram count in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Notification {
    Reloading,
    Ready,
    Stopping,
    /// `WATCHDOG_USEC=`. Zero turns its watchdogs off.
    Period(Duration),
    Ping,
    /// `EXTEND_TIMEOUT_USEC=`.
    Extend(Duration),
    Trigger,
}

#[derive(Debug)]
pub(crate) enum Output {
    /// Hand the packet to this neighbour.
    Send(NodeId, Packet),
    Reply(Client, Reply),
    /// Write a request to the task, and take its next line for the answer. Without one, take no more lines.
    Line(TaskId, Option<Bytes>),
    Errand(Purpose, Errand),
    /// Store the offered cell, unless a newer one is there; without an offer, load it.
    Cell((NodeId, Ticket), CellId, Option<Cell>),
    Done(OrderId),
    /// Why a chore has come to nothing. It is said before that it is done.
    Failed(OrderId, String),
    /// Stop the tasks and leave the cluster. If that cannot be, the chore is to be reported as [`Input::Ran`].
    End(OrderId, Ending),
    Strike(Strike),
    Note {
        text: String,
        warning: bool,
    },
}

/// What an injection asks of the rest of the node.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Strike {
    /// Hang it.
    Backbone,
    /// Crash, and start again after this long.
    Drop(Duration),
    /// Know that this process of another node is about to.
    Peer(NodeId, Incarnation),
}

/// Why a node has stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It was asked to, by its operator or by the script.
    Stop,
    /// The script has rebooted it, or an injection has dropped it, so it is to be started again.
    Restart,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Chore(OrderId),
    Probe(TaskId, RunId),
    /// Between these two seats.
    Measure(CallId, usize, usize),
    Test(CallId, usize),
    Retry(TaskId),
}

#[derive(Debug, Clone)]
pub(crate) enum Errand {
    Hook(u32, Vec<i64>),
    Power(Power, NodeId),
    /// Within this time.
    Probe(TaskId, Duration),
    Measure(String, [Bytes; 2]),
    Test {
        test: TaskId,
        member: TaskId,
        request: Bytes,
        answer: Bytes,
        timeout: Duration,
    },
    Checkpoint(TaskId, Checkpoint),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Checkpoint {
    Save,
    /// Put the folder back as it was saved.
    Restore,
    /// Keep the folder as it is, and drop the copy.
    Commit,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Exit {
    pub(crate) status: i32,
    /// Of a metric.
    pub(crate) output: Bytes,
}

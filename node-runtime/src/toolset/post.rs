//! Messages on their way from this node, until each mailbox has taken or refused its copy.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::{NodeId, State, TaskId};
use rcode_sdk::{Error, ErrorKind, MessageKind, wire::Reply};

use super::{
    desk::{Desk, Timer, names},
    interface::{Client, Output},
    parcel::{Mail, Parcel, Ticket},
};
use crate::{deed::Letter, task::OrderId};

const RECEIPT: Duration = Duration::from_secs(5);

/// Who hears how it went.
#[derive(Debug, Clone, Copy)]
pub(super) enum Sender {
    Client(Client),
    Chore(OrderId),
    /// A redundant task, whose failures to deliver go to the log.
    Tool(TaskId),
}

struct Sending {
    sender: Sender,
    awaited: Vec<(TaskId, NodeId)>,
    delivered: usize,
    failures: Vec<(TaskId, Error)>,
}

#[derive(Default)]
pub(super) struct Post(BTreeMap<Ticket, Sending>);

impl Post {
    /// Sends to one task, or to those of a group that are neither stopped nor isolated.
    pub(super) fn send(&mut self, desk: &mut Desk<'_>, sender: Sender, to: &[TaskId], mail: &Mail) {
        let refusal = |task: TaskId| match desk.record(task).map(|record| record.state()) {
            Some(State::Stopped) => Err(Error::new(ErrorKind::Unreachable, format_args!("{task} is stopped"))),
            _ => desk.check_not_isolated(task),
        };
        let mut copies: Vec<_> = to.iter().map(|task| (*task, refusal(*task).map(|()| mail.clone()))).collect();
        if copies.iter().any(|(_, copy)| copy.is_ok()) {
            copies.retain(|(_, copy)| copy.is_ok());
        }
        self.dispatch(desk, sender, copies);
    }

    /// Sends what the script or a watchdog has to say.
    pub(super) fn send_letters(&mut self, desk: &mut Desk<'_>, chore: OrderId, letters: Vec<Letter>) {
        let copies = letters.into_iter().map(|Letter { to, from, is_warning, text }| {
            let kind = if is_warning { MessageKind::Warning } else { MessageKind::Signal };
            (to, Ok(Mail { from, kind: kind as u32, body: text.into() }))
        });
        self.dispatch(desk, Sender::Chore(chore), copies.collect());
    }

    fn dispatch(&mut self, desk: &mut Desk<'_>, sender: Sender, copies: Vec<(TaskId, Result<Mail, Error>)>) {
        let ticket = desk.ticket();
        let mut sending = Sending { sender, awaited: Vec::new(), delivered: 0, failures: Vec::new() };
        for (index, (to, mail)) in copies.into_iter().enumerate() {
            let identity = if let Sender::Chore(chore) = sender { Some((chore, index)) } else { None };
            let sent = mail.and_then(|mail| {
                let node = desk.office.layout.host_of(to).filter(|node| desk.is_up(*node));
                let down = || Error::new(ErrorKind::Unreachable, format_args!("the node of {to} is not up"));
                let node = node.ok_or_else(down)?;
                let busy =
                    || Error::new(ErrorKind::Full, format_args!("too much is waiting to go to the node of {to}"));
                desk.send(node, Parcel::Letter { ticket, to, mail, identity }).then_some(node).ok_or_else(busy)
            });
            match sent {
                Ok(node) => sending.awaited.push((to, node)),
                Err(error) => sending.failures.push((to, error)),
            }
        }
        self.0.insert(ticket, sending);
        desk.once(Timer::Sending(ticket), RECEIPT);
        self.conclude(desk, ticket);
    }

    pub(super) fn receipt(&mut self, desk: &mut Desk<'_>, ticket: Ticket, to: TaskId, outcome: Result<(), Error>) {
        let Some(sending) = self.0.get_mut(&ticket) else { return };
        let Some(at) = sending.awaited.iter().position(|(task, _)| *task == to) else { return };
        sending.awaited.swap_remove(at);
        sending.delivered += usize::from(outcome.is_ok());
        sending.failures.extend(outcome.err().map(|error| (to, error)));
        self.conclude(desk, ticket);
    }

    /// Waits no longer for the receipts of one `ticket`, or for any from one `node`.
    pub(super) fn give_up(&mut self, desk: &mut Desk<'_>, ticket: Option<Ticket>, node: Option<NodeId>) {
        for ticket in ticket.map_or_else(|| self.0.keys().copied().collect(), |ticket| vec![ticket]) {
            let Some(sending) = self.0.get_mut(&ticket) else { continue };
            for (task, _) in sending.awaited.extract_if(.., |(_, host)| node.is_none_or(|node| node == *host)) {
                let text =
                    format_args!("the node of {task} does not answer, so the message may or may not have arrived");
                sending.failures.push((task, Error::new(ErrorKind::Unreachable, text)));
            }
            self.conclude(desk, ticket);
        }
    }

    fn conclude(&mut self, desk: &mut Desk<'_>, ticket: Ticket) {
        let is_over = self.0.get(&ticket).is_some_and(|sending| sending.awaited.is_empty());
        let Some(Sending { sender, delivered, mut failures, .. }) = is_over.then(|| self.0.remove(&ticket)).flatten()
        else {
            return;
        };
        desk.cancel(Timer::Sending(ticket));
        failures.sort_by_key(|(task, _)| *task);
        let (all, mut missed) = (delivered + failures.len(), Vec::from_iter(failures.iter().map(|(task, _)| *task)));
        missed.dedup();
        let outcome = failures.into_iter().next().map_or(Ok(Reply::Done), |(_, first)| {
            let text = match (delivered, missed.len()) {
                (0, 1) => first.to_string(),
                _ => format!("it has reached {delivered} of {all}, and not {}: {first}", names(&missed)),
            };
            Err(Error::new(first.kind(), text).with_missing(missed.iter().map(|task| task.0).collect()))
        });
        match (sender, outcome) {
            (Sender::Client(client), outcome) => desk.reply(client, outcome),
            (Sender::Chore(_), Err(error)) => desk.warn(format!("a SEND or WARN is not delivered: {error}")),
            (Sender::Tool(tool), Err(error)) => {
                desk.warn(format!("the outcome of a call to {tool} is not delivered: {error}"))
            }
            (_, Ok(_)) => {}
        }
        if let Sender::Chore(chore) = sender {
            desk.office.outputs.push(Output::Done(chore));
        }
    }
}

#[cfg(test)]
impl Post {
    pub(super) fn is_idle(&self) -> bool {
        self.0.is_empty()
    }
}

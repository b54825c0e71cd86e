//! The mailboxes of this node's tasks. One outlives its task's runs, and not its node.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rcode_ariel::TaskId;
use rcode_sdk::{Error, ErrorKind, MessageKind, wire::Reply};

use super::{
    desk::{Desk, Timer},
    interface::Client,
    parcel::Mail,
};
use crate::task::{OrderId, Remark};

/// Messages, and their bytes, that a mailbox holds; and further ones that only recovery may put there.
const CAPACITY: (usize, usize) = (1024, 16 << 20);
const RESERVE: usize = 64;
/// The script's last messages to a task are remembered, in case a new manager sends them again.
const REMEMBERED: usize = 1024;
/// A shorter wait for one task is not reported, and so is no part of a deadlock.
const BLOCKED: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Mailbox {
    queue: VecDeque<Mail>,
    bytes: usize,
    /// Who waits for a message, and from whom, oldest first.
    waiting: Vec<(Client, Option<TaskId>)>,
    /// Whom the manager knows it to wait for.
    awaits: Option<TaskId>,
    /// The identities of the script's last messages, oldest first.
    had: VecDeque<(OrderId, usize)>,
}

#[derive(Default)]
pub(super) struct Mailboxes(BTreeMap<TaskId, Mailbox>);

fn is_from_recovery(mail: &Mail) -> bool {
    matches!(MessageKind::from_number(mail.kind), MessageKind::Signal | MessageKind::Warning)
}

impl Mailboxes {
    pub(super) fn deposit(
        &mut self,
        desk: &mut Desk<'_>,
        to: TaskId,
        mail: Mail,
        identity: Option<(OrderId, usize)>,
    ) -> Result<(), Error> {
        if desk.host.run(to).is_none() {
            let text = format_args!("node {} has no {to}; give all nodes the same cluster file", desk.me().0);
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        let mailbox = self.0.entry(to).or_default();
        if identity.is_some_and(|identity| mailbox.had.contains(&identity)) {
            return Ok(());
        }
        // The manager has judged who was isolated at that point of its plan.
        let is_full = if is_from_recovery(&mail) {
            mailbox.queue.len() >= CAPACITY.0 + RESERVE
        } else {
            desk.check_not_isolated(to)?;
            mailbox.queue.len() >= CAPACITY.0 || mailbox.bytes + mail.body.len() > CAPACITY.1
        };
        if is_full {
            let (count, bytes) = (mailbox.queue.len(), mailbox.bytes);
            let text = format_args!(
                "the mailbox of {to} is full, with {count} messages of {bytes} bytes; try again once it has received some"
            );
            return Err(Error::new(ErrorKind::Full, text));
        }
        mailbox.had.extend(identity);
        mailbox.had.drain(..mailbox.had.len().saturating_sub(REMEMBERED));
        mailbox.bytes += mail.body.len();
        mailbox.queue.push_back(mail);
        self.hand_out(desk, to);
        Ok(())
    }

    pub(super) fn receive(
        &mut self,
        desk: &mut Desk<'_>,
        (task, client): (TaskId, Client),
        from: Option<TaskId>,
        timeout: Option<Duration>,
    ) {
        self.0.entry(task).or_default().waiting.push((client, from));
        timeout.into_iter().for_each(|timeout| desk.once(Timer::Receive(task, client), timeout));
        if from.is_some() {
            desk.once(Timer::Blocked(task), BLOCKED);
        }
        self.hand_out(desk, task);
    }

    /// Ends a client's wait, if it is waiting.
    pub(super) fn dismiss(&mut self, desk: &mut Desk<'_>, task: TaskId, client: Client) {
        self.0.entry(task).and_modify(|mailbox| mailbox.waiting.retain(|(waiter, _)| *waiter != client));
        desk.cancel(Timer::Receive(task, client));
        self.hand_out(desk, task);
    }

    pub(super) fn report_blocked(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        let Some(mailbox) = self.0.get_mut(&task) else { return };
        let other = mailbox.waiting.iter().find_map(|(_, from)| *from);
        if other.is_some() && std::mem::replace(&mut mailbox.awaits, other) != other {
            desk.host.note(task, Remark::Awaits(other), desk.now);
        }
    }

    /// Gives each waiting client the oldest message that suits it.
    pub(super) fn hand_out(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        let Some(Mailbox { queue, bytes, waiting, awaits, .. }) = self.0.get_mut(&task) else { return };
        let is_isolated = desk.ledger.is_isolated(task);
        waiting.retain(|(client, from)| {
            let suits =
                |mail: &Mail| (from.is_none() || mail.from == *from) && (!is_isolated || is_from_recovery(mail));
            let Some(Mail { from, kind, body }) = queue.iter().position(suits).and_then(|at| queue.remove(at)) else {
                return true;
            };
            *bytes -= body.len();
            desk.cancel(Timer::Receive(task, *client));
            desk.reply(*client, Ok(Reply::Message { from: from.map(|task| task.0), kind, body }));
            false
        });
        if waiting.iter().all(|(_, from)| from.is_none()) {
            desk.cancel(Timer::Blocked(task));
        }
        if awaits.take_if(|other| waiting.iter().all(|(_, from)| *from != Some(*other))).is_some() {
            desk.host.note(task, Remark::Awaits(None), desk.now);
        }
    }

    pub(super) fn remove(&mut self, task: TaskId) {
        self.0.remove(&task);
    }

    pub(super) fn owners(&self) -> Vec<TaskId> {
        self.0.keys().copied().collect()
    }

    pub(super) fn full(&self) -> impl Iterator<Item = TaskId> {
        self.0.iter().filter(|(_, it)| it.queue.len() >= CAPACITY.0 || it.bytes >= CAPACITY.1).map(|(task, _)| *task)
    }

    pub(super) fn len(&self, task: TaskId) -> usize {
        self.0.get(&task).map_or(0, |mailbox| mailbox.queue.len())
    }
}

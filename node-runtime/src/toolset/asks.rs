//! What a run of a task says to its node: checks it, and takes it to the tool that it is for.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use rcode_ariel::{BarrierId, MemoryId, TaskId};
use rcode_sdk::{
    Address, Error, ErrorKind, MessageKind,
    wire::{Ask, Reply},
};

use super::{
    calls::Caller,
    desk::{Desk, check_size, unknown},
    interface::{Client, Said},
    parcel::Mail,
    post::Sender,
    routing::Tools,
};
use crate::{
    kit::Kit,
    task::{Failure, Remark, RunId},
};

impl Tools {
    pub(super) fn hear(&mut self, desk: &mut Desk<'_>, (task, run): (TaskId, RunId), said: Said) {
        let is_over = desk.host.run(task).is_none_or(|now| now.id != run || !now.has_processes);
        match said {
            Said::Gone(client) => {
                self.mailboxes.dismiss(desk, task, client);
                self.members.dismiss(task, client);
                self.barriers.dismiss(desk, client);
            }
            Said::Ask(client, _) if is_over => {
                desk.reply(client, Err(Error::new(ErrorKind::NoNode, "this run of the task is over")))
            }
            _ if is_over => {}
            Said::Ask(client, ask) => match self.ask(desk, (task, run), client, ask) {
                Ok(None) => {}
                Ok(Some(reply)) => desk.reply(client, Ok(reply)),
                Err(error) => desk.reply(client, Err(error)),
            },
            Said::Pulse(pulse) => self.watchdogs.attach(desk, task, pulse),
            Said::Line(line) => self.members.line(desk, task, line),
            Said::Notified(notification) => self.watchdogs.notified(desk, task, notification),
        }
        self.retries.review(desk, &mut self.members, task);
    }

    /// Gives the reply, if there is one already.
    fn ask(
        &mut self,
        desk: &mut Desk<'_>,
        from: (TaskId, RunId),
        client: Client,
        ask: Ask,
    ) -> Result<Option<Reply>, Error> {
        let (task, asker) = (from.0, (from.0, client));
        if matches!(ask, Ask::Send(..) | Ask::Call(..) | Ask::Barrier(_)) {
            desk.check_joined().and_then(|()| desk.check_not_isolated(task))?;
        }
        match ask {
            // The shell answers the first itself, with `Said::Pulse`.
            Ask::Pulse | Ask::Beat => self.watchdogs.beat(desk, task, desk.now),
            Ask::Feed(to) => return self.watchdogs.feed_named(desk, from, to).map(|()| Some(Reply::Done)),
            Ask::Phase(phase) => return report(desk, task, Remark::Phase(phase)),
            Ask::Error(0) => {
                return Err(Error::new(ErrorKind::Invalid, "to ERRT, 0 means no error; give another code"));
            }
            Ask::Error(code) => {
                return report(desk, task, Remark::Error(Failure { code, text: format!("it reported error {code}") }));
            }
            Ask::Send(to, body) => return self.send(desk, from, client, to, body),
            Ask::Receive { from, micros } => {
                from.into_iter().try_for_each(|from| check_sender(desk, TaskId(from)))?;
                self.mailboxes.receive(desk, asker, from.map(TaskId), micros.map(Duration::from_micros));
            }
            Ask::Call(id, input) => self.calls.call(desk, Caller::Client(client), TaskId(id), input)?,
            Ask::Request => self.members.ask(desk, task, client),
            Ask::Answer(number, answer) => self.members.answer(desk, task, number, answer),
            Ask::Write { memory, key, value } => {
                self.memories.access(desk, asker, (MemoryId(memory), key), Some(value))?
            }
            Ask::Read { memory, key } => self.memories.access(desk, asker, (MemoryId(memory), key), None)?,
            Ask::Barrier(id) => self.barriers.wait(desk, task, client, BarrierId(id))?,
        }
        Ok(None)
    }

    /// A message is a call to a redundant task, a heartbeat to a watchdog, and mail to any other.
    fn send(
        &mut self,
        desk: &mut Desk<'_>,
        from: (TaskId, RunId),
        client: Client,
        to: Address,
        body: Bytes,
    ) -> Result<Option<Reply>, Error> {
        check_size(&body)?;
        let (kit, layout) = (desk.office.kit.clone(), Arc::clone(&desk.office.layout));
        let is_watchdog = |id: &TaskId| {
            kit.as_ref().is_some_and(|kit| kit.watchdogs.contains_key(id)) && !layout.tasks.contains_key(id)
        };
        let id = if let Address::Any(id) = to { Some(TaskId(id)) } else { None };
        let tool = kit.as_ref().and_then(|kit| match to {
            Address::Group(id) => kit.redundant.get(&TaskId(id)).filter(|tool| tool.is_group()),
            _ => kit.redundant.get(&id?),
        });
        if let Some(id) = tool.map(|tool| tool.id) {
            return self
                .calls
                .call(desk, Caller::Message { sender: Some(from.0), hops: 0 }, id, body)
                .map(|()| Some(Reply::Done));
        }
        let alias = || kit.as_ref()?.aliases.get(&id?.0).copied();
        let single = id.filter(|id| layout.tasks.contains_key(id) || is_watchdog(id)).or_else(alias);
        let mut members = single.map_or_else(|| desk.group(to), |task| Ok(vec![task]))?;
        if members.extract_if(.., |id| is_watchdog(id)).count() > 0 {
            self.watchdogs.feed_named(desk, from, to)?;
        }
        let mail = Mail { from: Some(from.0), kind: MessageKind::Data as u32, body };
        self.post.send(desk, Sender::Client(client), &members, &mail);
        Ok(None)
    }
}

fn report(desk: &mut Desk<'_>, task: TaskId, remark: Remark) -> Result<Option<Reply>, Error> {
    if !desk.host.has_room(task) {
        let text = "no manager has taken this task's earlier reports; see `rcode status --node`";
        return Err(Error::new(ErrorKind::NotReady, text));
    }
    desk.host.note(task, remark, desk.now);
    Ok(Some(Reply::Done))
}

/// Before the first applet, any number may yet turn out to be a tool's.
fn check_sender(desk: &Desk<'_>, id: TaskId) -> Result<(), Error> {
    let is_tool = |kit: &Arc<Kit>| kit.redundant.contains_key(&id) || kit.watchdogs.contains_key(&id);
    if desk.office.layout.tasks.contains_key(&id) || desk.office.kit.as_ref().is_none_or(is_tool) {
        return Ok(());
    }
    Err(unknown(format_args!("task or tool {}", id.0)))
}

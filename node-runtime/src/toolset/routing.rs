//! Takes each input, parcel and time-out to the tool that it is for.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use rcode_ariel::{BarrierId, MemoryId, NodeId, TaskId, code, config::Scheme};
use rcode_sdk::{
    Address, Error, ErrorKind, MAX_MESSAGE_BYTES, MessageKind,
    wire::{Ask, Reply},
};

use super::{
    barriers::{self, Arrival},
    calls::{self, Caller},
    deeds,
    desk::{Desk, Memo, Timer, unknown},
    injections::Injections,
    interface::{Client, Input, Output, Purpose, Said, Strike},
    mailboxes,
    members::{self, Job},
    memories::Memories,
    parcel::{Mail, Parcel, Request},
    post::{self, Sender},
    retries::{self, Attempt},
    voter, watchdogs,
};
use crate::{
    kit::Kit,
    task::{Failure, Incarnation, Remark, RunId},
};

#[derive(Default)]
pub(super) struct Tools {
    pub(super) watchdogs: watchdogs::Watchdogs,
    post: post::Post,
    pub(super) mailboxes: mailboxes::Mailboxes,
    pub(super) calls: calls::Calls,
    voter: voter::Voter,
    members: members::Members,
    retries: retries::Retries,
    pub(super) barriers: barriers::Barriers,
    memories: Memories,
    injections: Injections,
    pub(super) deeds: deeds::Deeds,
    /// The nodes that were up at the last look: each one's process, and its stay.
    stays: BTreeMap<NodeId, (Option<Incarnation>, u64)>,
}

impl Tools {
    pub(super) fn handle(&mut self, desk: &mut Desk<'_>, input: Input) {
        match input {
            Input::Packet(packet) => {
                let from = packet.from;
                match desk.office.courier.receive(packet, desk.now).map(|bytes| postcard::from_bytes(&bytes)) {
                    Some(Ok(parcel)) => self.open(desk, from, parcel),
                    Some(Err(_)) => {
                        desk.warn(format!("this release cannot read what node {} sends; upgrade the older", from.0))
                    }
                    None => {}
                }
            }
            Input::Task(task, run, said) => self.hear(desk, (task, run), said),
            Input::Call(client, id, input) => {
                let called = check_size(&input).and_then(|()| self.calls.call(desk, Caller::Client(client), id, input));
                called.unwrap_or_else(|error| desk.reply(client, Err(error)));
            }
            Input::Inject(client, fault) => self.injections.ask(desk, client, fault),
            Input::Chore(id, deed) => self.deeds.begin(desk, &mut self.post, id, deed),
            Input::Ran(Purpose::Chore(id), outcome) => self.deeds.ran(desk, id, outcome),
            Input::Ran(Purpose::Probe(task, run), outcome) => self.watchdogs.probed(desk, task, run, outcome.err()),
            Input::Ran(Purpose::Measure(call, a, b), outcome) => self.voter.measured(desk, call, (a, b), outcome),
            Input::Ran(Purpose::Test(call, seat), outcome) => self.voter.tested(desk, call, seat, outcome),
            Input::Ran(Purpose::Retry(task), outcome) => self.retries.ran(desk, &mut self.members, task, outcome),
            Input::Cell((node, ticket), outcome) => drop(desk.send(node, Parcel::Copy { ticket, outcome })),
        }
    }

    fn hear(&mut self, desk: &mut Desk<'_>, (task, run): (TaskId, RunId), said: Said) {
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
            Said::Ping => self.watchdogs.notified(desk, task),
            Said::Trigger => self.watchdogs.trigger(desk, task),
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
            Ask::Call(id, input) => {
                check_size(&input).and_then(|()| self.calls.call(desk, Caller::Client(client), TaskId(id), input))?
            }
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
            Address::Group(id) => {
                kit.redundant.get(&TaskId(id)).filter(|tool| !matches!(tool.scheme, Scheme::Retry(_)))
            }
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

    pub(super) fn read(&mut self, desk: &mut Desk<'_>, memo: Memo) {
        match memo {
            Memo::Parcel(from, parcel) => self.open(desk, from, parcel),
            Memo::Served(task, run, call, answer) if self.retries.is_trying(task, call) => {
                self.retries.served(desk, &mut self.members, (task, run), answer);
            }
            Memo::Served(task, run, call, answer) => self.voter.answered(desk, (task, Some(run)), call, answer),
            Memo::Retried(task, call, answer) => self.voter.answered(desk, (task, None), call, answer),
            Memo::Deliver(to, mail, hops) => {
                let tool = mail.from.unwrap_or(to);
                if desk.office.kit.as_ref().is_none_or(|kit| !kit.redundant.contains_key(&to)) {
                    self.post.send(desk, Sender::Tool(tool), &[to], &mail);
                } else if let Err(error) = self.calls.call(desk, Caller::Message { sender: None, hops }, to, mail.body)
                {
                    desk.warn(format!("the outcome of a call to {tool} is not passed on to {to}: {error}"));
                }
            }
        }
    }

    fn open(&mut self, desk: &mut Desk<'_>, from: NodeId, parcel: Parcel) {
        match parcel {
            Parcel::Beat { watchdog, from, age } => self.watchdogs.feed(desk, watchdog, from, desk.now.before(age)),
            Parcel::Letter { ticket, to, mail, identity } => {
                let outcome = self.mailboxes.deposit(desk, to, mail, identity);
                desk.send(from, Parcel::Receipt { ticket, to, outcome });
            }
            Parcel::Receipt { ticket, to, outcome } => self.post.receipt(desk, ticket, to, outcome),
            Parcel::Request(request) => {
                self.put_to_members(desk, &request);
                self.voter.open(desk, request);
            }
            Parcel::Ballot { call, seat, ballot } => self.voter.ballot(desk, call, seat, ballot),
            Parcel::Verdict { ticket, outcome } => self.calls.verdict(desk, from, ticket, outcome),
            Parcel::Arrive { ticket, barrier, task, stays } => {
                self.barriers.arrive(desk, barrier, Arrival { task, from, ticket, stays })
            }
            Parcel::Leave { ticket, barrier } => self.barriers.leave(barrier, from, ticket),
            Parcel::Release { ticket, missing } => self.barriers.released(desk, from, ticket, &missing),
            Parcel::Missing { barrier, task, run } => {
                desk.blame(task, run, code::MISSING, format!("it has not come to {barrier} in time"))
            }
            Parcel::Cell { ticket, id, offer } => desk.office.outputs.push(Output::Cell((from, ticket), id, offer)),
            Parcel::Copy { ticket, outcome } => self.memories.copy(desk, from, ticket, outcome),
            Parcel::Inject { ticket, fault } => self.injections.inject(desk, fault, Some((from, ticket))),
            Parcel::Injected { ticket, outcome } => self.injections.answered(desk, ticket, Some(outcome)),
            Parcel::Doomed(incarnation) => {
                desk.office.outputs.push(Output::Strike(Strike::Peer(from, incarnation)));
                desk.send(from, Parcel::Warned);
            }
            Parcel::Warned => self.injections.warned(desk, from),
        }
    }

    fn put_to_members(&mut self, desk: &mut Desk<'_>, request: &Request) {
        let me = Some(desk.me());
        for seat in request.seats.iter().filter(|seat| seat.node == me) {
            let (call, tool, input, timeout) = (request.call, request.tool, request.input.clone(), seat.timeout);
            let job = Job { call, tool, input, timeout, is_patient: false };
            if let Scheme::Retry(retries) = request.scheme {
                let attempt = Attempt { job: Job { is_patient: true, ..job }, retries, test: seat.test };
                self.retries.submit(desk, &mut self.members, seat.task, attempt);
            } else {
                self.members.submit(desk, seat.task, job);
            }
        }
    }

    pub(super) fn review_member(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        self.members.review(desk, task);
        // What the member has given up must reach a retry block first, or that would let the next run start.
        while let Some(memo) = desk.office.memos.pop_front() {
            self.read(desk, memo);
        }
        self.retries.review(desk, &mut self.members, task);
    }

    pub(super) fn review_nodes(&mut self, desk: &mut Desk<'_>) {
        let (me, up) = (desk.me(), desk.ledger.nodes().iter().filter(|(node, _)| desk.ledger.is_up(**node)));
        let before =
            std::mem::replace(&mut self.stays, up.map(|(node, it)| (*node, (it.incarnation, it.stay))).collect());
        for (node, (incarnation, _)) in self.stays.iter().filter(|(node, now)| before.get(node) != Some(now)) {
            incarnation.iter().for_each(|incarnation| desk.office.courier.meet(*node, *incarnation));
        }
        // If this node was taken for down, all others have given up what they had under way with it.
        let has_ended = |node: &NodeId| before.get(node).is_some_and(|was| self.stays.get(node) != Some(was));
        let was_lost = has_ended(&me) && before[&me].0 == Some(desk.office.incarnation);
        for node in
            before.keys().copied().filter(|node| *node != me && (was_lost || has_ended(node))).collect::<Vec<_>>()
        {
            if !desk.is_up(node) {
                desk.office.courier.abandon(node);
            }
            self.post.give_up(desk, None, Some(node));
            self.voter.node_lost(desk, node);
            self.calls.node_lost(desk, node);
            self.barriers.node_lost(desk, node);
            self.memories.node_lost(desk, node);
        }
        self.watchdogs.review(desk, None);
        self.barriers.review(desk);
        self.mailboxes.owners().into_iter().for_each(|task| self.mailboxes.hand_out(desk, task));
    }

    pub(super) fn expire(&mut self, desk: &mut Desk<'_>, timer: Timer) {
        match timer {
            Timer::Flush(task) => desk.host.flush(task, desk.now),
            Timer::Warnings => desk.allow_warnings(),
            Timer::Sending(ticket) => self.post.give_up(desk, Some(ticket), None),
            Timer::Receive(task, client) => {
                self.mailboxes.dismiss(desk, task, client);
                desk.reply(client, Ok(Reply::Done));
            }
            Timer::Blocked(task) => self.mailboxes.report_blocked(desk, task),
            Timer::Serve(task) => self.members.expire(desk, task),
            Timer::Settle(task) => self.retries.expire(desk, &mut self.members, task),
            Timer::Call(ticket) => self.calls.expire(desk, ticket),
            Timer::Round(call) => self.voter.expire(call),
            Timer::Barrier(id) => self.barriers.expire(desk, id),
            Timer::Arrival(ticket) => self.barriers.give_up(desk, ticket),
            Timer::Access(ticket) => self.memories.expire(desk, ticket),
            Timer::Injection(ticket) => self.injections.answered(desk, ticket, None),
            Timer::Inject(index) => self.injections.expire(desk, index),
            Timer::Thaw(task) => drop(desk.host.freeze(task, false, desk.now)),
            Timer::Doom => self.injections.advance_doom(desk),
        }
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

fn check_size(message: &[u8]) -> Result<(), Error> {
    if message.len() > MAX_MESSAGE_BYTES {
        let text = format_args!("this has {} bytes, and the limit is {MAX_MESSAGE_BYTES}; split it", message.len());
        return Err(Error::new(ErrorKind::Invalid, text));
    }
    Ok(())
}

#[cfg(test)]
impl super::Toolset {
    /// Something that it holds, and would not if all its work were done.
    pub(crate) fn leftover(&self) -> Option<&'static str> {
        let tools = &self.tools;
        let all = [
            ("a call", tools.calls.is_idle()),
            ("a round, or a ballot", tools.voter.is_idle()),
            ("a request", tools.members.is_idle()),
            ("a try", tools.retries.is_idle()),
            ("a message", tools.post.is_idle()),
            ("an access", tools.memories.is_idle()),
            ("a barrier", tools.barriers.is_idle()),
            ("a time-out", self.office.tom.next_deadline().is_none()),
        ];
        all.into_iter().find(|(_, is_idle)| !is_idle).map(|(what, _)| what)
    }
}

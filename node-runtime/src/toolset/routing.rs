//! Takes each input, parcel and time-out to the tool that it is for.

use std::collections::BTreeMap;

use rcode_ariel::{NodeId, TaskId, code, config::Scheme};
use rcode_sdk::wire::Reply;

use super::{
    barriers::{Arrival, Barriers},
    calls::{Caller, Calls},
    deeds::Deeds,
    desk::{Desk, Memo, Timer},
    injections::Injections,
    interface::{Input, Output, Purpose, Strike},
    mailboxes::Mailboxes,
    members::{Job, Members},
    memories::Memories,
    parcel::{Lack, Parcel, Request},
    post::{Post, Sender},
    retries::{Attempt, Retries},
    voter::Voter,
    watchdogs::Watchdogs,
};
use crate::task::Incarnation;

#[derive(Default)]
pub(super) struct Tools {
    pub(super) watchdogs: Watchdogs,
    pub(super) post: Post,
    pub(super) mailboxes: Mailboxes,
    pub(super) calls: Calls,
    voter: Voter,
    pub(super) members: Members,
    pub(super) retries: Retries,
    pub(super) barriers: Barriers,
    pub(super) memories: Memories,
    injections: Injections,
    pub(super) deeds: Deeds,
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
                let called = self.calls.call(desk, Caller::Client(client), id, input);
                called.unwrap_or_else(|error| desk.reply(client, Err(error)));
            }
            Input::Inject(client, fault) => self.injections.ask(desk, client, fault),
            Input::Chore(id, deed) => self.deeds.begin(desk, &mut self.post, id, deed),
            Input::Ran(Purpose::Chore(id), outcome) => self.deeds.ran(desk, id, outcome),
            Input::Ran(Purpose::Probe(task, run), outcome) => self.watchdogs.probed(desk, task, run, outcome.err()),
            Input::Ran(Purpose::Measure(call, a, b), outcome) => {
                self.voter.update(desk, call, |round, desk| round.measured(desk, (a, b), outcome))
            }
            Input::Ran(Purpose::Test(call, seat), outcome) => {
                self.voter.update(desk, call, |round, desk| round.tested(desk, seat, outcome))
            }
            Input::Ran(Purpose::Retry(task), outcome) => self.retries.ran(desk, &mut self.members, task, outcome),
            Input::Cell((node, ticket), outcome) => drop(desk.send(node, Parcel::Copy { ticket, outcome })),
        }
    }

    /// Also those that come of reading one.
    pub(super) fn read_memos(&mut self, desk: &mut Desk<'_>) {
        while let Some(memo) = desk.office.memos.pop_front() {
            self.read(desk, memo);
        }
    }

    fn read(&mut self, desk: &mut Desk<'_>, memo: Memo) {
        match memo {
            Memo::Parcel(from, parcel) => self.open(desk, from, parcel),
            Memo::Served(task, run, call, answer) if self.retries.is_trying(task, call) => {
                self.retries.served(desk, &mut self.members, (task, run), answer);
            }
            Memo::Served(task, run, call, answer) => {
                self.voter.update(desk, call, |round, desk| round.answered(desk, (task, Some(run)), answer))
            }
            Memo::Retried(task, call, answer) => {
                self.voter.update(desk, call, |round, desk| round.answered(desk, (task, None), answer))
            }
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
            Parcel::Beat { watchdog, from, age, pace } => {
                self.watchdogs.feed(desk, watchdog, from, desk.now.before(age), pace)
            }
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
            Parcel::Inquiry(call) => self.voter.inquired(desk, call, from),
            Parcel::NoMore(call) => {
                self.voter.write_off(desk, call, from, Lack::Unheard);
                if call.0 == desk.me() {
                    self.calls.write_off(desk, call.1, from, Lack::Unheard);
                }
            }
            Parcel::Recall(ticket) => self.barriers.recalled(desk, from, ticket),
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
        self.read_memos(desk);
        self.retries.review(desk, &mut self.members, task);
    }

    pub(super) fn review_nodes(&mut self, desk: &mut Desk<'_>) {
        let (me, up) = (desk.me(), desk.ledger.nodes().iter().filter(|(node, _)| desk.ledger.is_up(**node)));
        let before =
            std::mem::replace(&mut self.stays, up.map(|(node, it)| (*node, (it.incarnation, it.stay))).collect());
        for (node, (incarnation, _)) in self.stays.iter().filter(|(node, now)| before.get(node) != Some(now)) {
            incarnation.iter().for_each(|incarnation| desk.office.courier.welcome(*node, *incarnation, desk.now));
        }
        // If this node was taken for down, all others have given up what they had under way with it.
        let has_ended = |node: &NodeId| before.get(node).is_some_and(|was| self.stays.get(node) != Some(was));
        let was_lost = has_ended(&me) && before[&me].0 == Some(desk.office.incarnation);
        for node in
            before.keys().copied().filter(|node| *node != me && (was_lost || has_ended(node))).collect::<Vec<_>>()
        {
            if !desk.is_up(node) {
                desk.office.courier.mourn(node, desk.ledger.nodes().get(&node).and_then(|it| it.incarnation));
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
            Timer::Round(call) => self.voter.expire(desk, call),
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

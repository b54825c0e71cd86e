//! Calls to redundant tasks that were made on this node: whom they go to, and who gets their outcome.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use rcode_ariel::{
    NodeId, TaskId,
    config::{Member, Redundant, Scheme},
};
use rcode_sdk::{Error, ErrorKind, MessageKind, wire::Reply};

use super::{
    desk::{Desk, FENCED, Memo, Timer, check_size, names},
    interface::Client,
    parcel::{Lack, Mail, Parcel, Request, Seat, Ticket},
    patience::Patience,
};

/// A member's time-out where the script gives none.
const TIMEOUT: Duration = Duration::from_secs(5);
/// Calls, and the bytes of their requests, that may be under way.
const UNDER_WAY: (usize, usize) = (4096, 256 << 20);
/// Redundant tasks through which a message may pass by `ON SUCCESS` and `ON ERROR`, which can form a circle.
const HOPS: u32 = 16;

#[derive(Debug, Clone, Copy)]
pub(super) enum Caller {
    Client(Client),
    /// A message, whose sender gets the outcome if the script names nobody else.
    Message {
        sender: Option<TaskId>,
        hops: u32,
    },
}

struct Call {
    tool: Arc<Redundant>,
    caller: Caller,
    input: Bytes,
    /// The nodes from which a verdict may still come.
    voters: BTreeSet<NodeId>,
    /// The replica that is being asked, and those to ask after it, the next last.
    primary: Option<TaskId>,
    backups: Vec<Seat>,
    reasons: Vec<String>,
}

#[derive(Default)]
pub(super) struct Calls {
    calls: BTreeMap<Ticket, (Call, Patience)>,
    bytes: usize,
}

impl Calls {
    /// An error means that the call is refused. Any other outcome comes later.
    pub(super) fn call(&mut self, desk: &mut Desk<'_>, caller: Caller, id: TaskId, input: Bytes) -> Result<(), Error> {
        check_size(&input)?;
        let kit = desk.kit()?;
        let Some(tool) = kit.redundant.get(&id).cloned() else {
            let others = match Vec::from_iter(kit.redundant.keys().copied()) {
                others if others.is_empty() => "declare it, as with N-VERSION".to_owned(),
                others => format!("call one of {}", names(&others)),
            };
            return Err(Error::new(
                ErrorKind::Invalid,
                format_args!("the applet in force has no redundant task {}; {others}", id.0),
            ));
        };
        if matches!(caller, Caller::Message { hops: HOPS.., .. }) {
            let text = format_args!(
                "it has passed through {HOPS} redundant tasks; do their ON SUCCESS or ON ERROR form a circle?"
            );
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        if self.calls.len() >= UNDER_WAY.0 || self.bytes >= UNDER_WAY.1 {
            let text = format_args!("{} calls from this node are under way; try again later", self.calls.len());
            return Err(Error::new(ErrorKind::Full, text));
        }
        let votes = |member: &&Member| desk.is_wanted(member.task) && !desk.ledger.is_isolated(member.task);
        let seat = |member: &Member| Seat {
            task: member.task,
            node: desk.office.layout.host_of(member.task).filter(|node| desk.is_up(*node)),
            timeout: member.timeout.map_or(TIMEOUT, Into::into),
            test: member.test,
        };
        let mut seats: Vec<_> = tool.members.iter().filter(votes).map(seat).collect();
        let left_out = tool.members.iter().filter(|member| !member.spare && !votes(member)).map(|member| {
            let lack = if desk.ledger.is_isolated(member.task) { Lack::Isolated } else { Lack::NotRunning };
            format!("{} {lack}", member.task)
        });
        let (reasons, voters) = (left_out.collect(), BTreeSet::new());
        let mut call = Call { tool, caller, input, voters, primary: None, backups: Vec::new(), reasons };
        if call.tool.scheme == Scheme::PrimaryBackup {
            seats.sort_by_key(|seat| desk.record(seat.task).is_some_and(|record| record.faulty()));
            call.backups = std::mem::take(&mut seats).into_iter().rev().collect();
        }
        self.bytes += call.input.len();
        self.ask(desk, call, seats);
        Ok(())
    }

    /// Sends the request to `seats`; without any, to the next backup.
    fn ask(&mut self, desk: &mut Desk<'_>, mut call: Call, mut seats: Vec<Seat>) {
        let (ticket, tool) = (desk.ticket(), Arc::clone(&call.tool));
        let is_chain = tool.scheme == Scheme::PrimaryBackup;
        seats.extend(call.backups.pop());
        call.primary = seats.first().map(|seat| seat.task).filter(|_| is_chain);
        let strength = if is_chain { 1 } else { tool.strength() };
        let request = Request {
            call: (desk.me(), ticket),
            tool: tool.id,
            scheme: tool.scheme,
            voting: tool.voting,
            metric: tool.metric.clone(),
            tolerance: tool.tolerance,
            seats,
            strength,
            input: call.input.clone(),
        };
        call.voters = request.seats.iter().filter_map(|seat| seat.node).collect();
        call.voters.retain(|node| desk.send(*node, Parcel::Request(Box::new(request.clone()))));
        if call.voters.is_empty() {
            call.reasons.extend(request.seats.iter().map(|seat| format!("{} {}", seat.task, Lack::NodeLost)));
            return self.fail(desk, call);
        }
        if !request.needs_verdicts() {
            call.voters = [desk.me()].into();
        }
        let patience = Patience::with(&request, desk.now);
        desk.once(Timer::Call(ticket), patience.pause(desk.now));
        self.calls.insert(ticket, (call, patience));
    }

    /// The first answer is the outcome. A failure is, once no other voter can know better.
    pub(super) fn verdict(
        &mut self,
        desk: &mut Desk<'_>,
        from: NodeId,
        ticket: Ticket,
        outcome: Result<Bytes, String>,
    ) {
        let Some((call, _)) = self.calls.get_mut(&ticket) else { return };
        if !call.voters.remove(&from) || (outcome.is_err() && !call.voters.is_empty()) {
            return;
        }
        let Some((mut call, _)) = self.calls.remove(&ticket) else { return };
        desk.cancel(Timer::Call(ticket));
        match outcome {
            Ok(answer) => self.finish(desk, call, Ok(answer)),
            Err(reason) => {
                call.reasons.push(reason);
                self.fail(desk, call);
            }
        }
    }

    pub(super) fn node_lost(&mut self, desk: &mut Desk<'_>, node: NodeId) {
        for ticket in self.calls.keys().copied().collect::<Vec<_>>() {
            self.write_off(desk, ticket, node, Lack::NodeLost);
        }
    }

    /// Expects no verdict of `node` any more.
    pub(super) fn write_off(&mut self, desk: &mut Desk<'_>, ticket: Ticket, node: NodeId, why: Lack) {
        let Some((call, _)) = self.calls.get(&ticket).filter(|(call, _)| call.voters.contains(&node)) else { return };
        let reason = match (call.primary, why) {
            (Some(task), _) => format!("{task} {why}"),
            (None, Lack::NodeLost) => format!("node {} is lost", node.0),
            (None, _) => format!("node {} {why}", node.0),
        };
        self.verdict(desk, node, ticket, Err(reason));
    }

    /// Without a majority there is no manager either, to say which voters are lost.
    pub(super) fn fence(&mut self, desk: &mut Desk<'_>) {
        while let Some((ticket, (mut call, _))) = self.calls.pop_first() {
            desk.cancel(Timer::Call(ticket));
            call.backups.clear();
            call.reasons.push(FENCED.to_owned());
            self.fail(desk, call);
        }
    }

    pub(super) fn expire(&mut self, desk: &mut Desk<'_>, ticket: Ticket) {
        let Some((call, patience)) = self.calls.get(&ticket) else { return };
        let (pause, me) = (patience.pause(desk.now), desk.me());
        if !pause.is_zero() {
            for node in call.voters.iter().filter(|node| **node != me) {
                desk.send(*node, Parcel::Inquiry((me, ticket)));
            }
            desk.once(Timer::Call(ticket), pause);
        } else if let Some((mut call, _)) = self.calls.remove(&ticket) {
            call.reasons.push("no verdict came in time; the members may have too much to do".to_owned());
            self.fail(desk, call);
        }
    }

    fn fail(&mut self, desk: &mut Desk<'_>, call: Call) {
        if !call.backups.is_empty() {
            return self.ask(desk, call, Vec::new());
        }
        let text = format!("{} has no answer: {}", call.tool.id, call.reasons.join("; "));
        self.finish(desk, call, Err(text));
    }

    fn finish(&mut self, desk: &mut Desk<'_>, Call { tool, caller, input, .. }: Call, outcome: Result<Bytes, String>) {
        self.bytes -= input.len();
        let (sender, hops) = if let Caller::Message { sender, hops } = caller { (sender, hops) } else { (None, 0) };
        let (to, kind, body) = match &outcome {
            Ok(answer) => (tool.on_success, MessageKind::Answer, answer.clone()),
            Err(text) => {
                desk.warn(text.clone());
                let number = tool.on_error.and_then(|(_, number)| number).unwrap_or(tool.id.0.into());
                (tool.on_error.map(|(to, _)| to), MessageKind::Failure, number.to_string().into())
            }
        };
        if let Some(to) = to.or(sender) {
            desk.office.memos.push_back(Memo::Deliver(
                to,
                Mail { from: Some(tool.id), kind: kind as u32, body },
                hops + 1,
            ));
        }
        if let Caller::Client(client) = caller {
            desk.reply(client, outcome.map(Reply::Bytes).map_err(|text| Error::new(ErrorKind::NoAgreement, text)));
        }
    }
}

#[cfg(test)]
impl Calls {
    pub(super) fn is_idle(&self) -> bool {
        self.calls.is_empty() && self.bytes == 0
    }
}

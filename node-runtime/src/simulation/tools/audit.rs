//! What the docs promise of the tools, held against the history that the `shell` keeps.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use rcode_ariel::{NodeId, TaskId, code};
use rcode_sdk::{
    Address, ErrorKind, MessageKind,
    wire::{Ask, Reply},
};

use super::{
    cast::{DISTANT, PEERS, REPORTED, REPORTER, TIMEOUT, TRIGGER, VICTIM},
    programs::{Vice, truth},
    shell::Exchange,
};
use crate::{simulation::world::World, task::Remark, tom::Time};

type Finding = Result<(), String>;

const NEVER: Time = Time(u64::MAX);

impl Exchange {
    pub(super) fn outcome(&self) -> Option<&Reply> {
        self.reply.as_ref().map(|(_, reply)| reply)
    }

    pub(super) fn is_done(&self) -> bool {
        self.outcome() == Some(&Reply::Done)
    }

    /// Whether its client still waits.
    pub(super) fn is_open(&self) -> bool {
        self.reply.is_none() && self.gone.is_none()
    }

    fn ended(&self) -> Time {
        self.reply.as_ref().map_or(NEVER, |(at, _)| *at)
    }

    fn asker(&self) -> Option<TaskId> {
        self.task.map(|(task, _)| task)
    }
}

impl World {
    /// No task is blamed for what it has not done.
    pub(super) fn check_remark(&mut self, task: TaskId, remark: &Remark) {
        let may = |vice| self.shell.vices.get(&task).is_some_and(|(vices, _)| vices.contains(&vice));
        let is_false = match remark {
            Remark::Error(error) => match error.code {
                code::OUTVOTED | code::REJECTED => !may(Vice::Lie) && !may(Vice::Oversize),
                code::LATE => !may(Vice::Hang) && !may(Vice::Dawdle),
                _ => false,
            },
            Remark::Missed { suspect: Some((task, run)), .. } => {
                self.shell.processes.get(task).is_some_and(|process| process.run == *run && !process.is_hung)
                    && (*task != DISTANT || self.now > self.shell.distant_excused)
            }
            _ => false,
        };
        if is_false {
            self.violate(format!("a false error of {task}: {remark:?}"));
        }
    }

    pub(super) fn check_signal(&mut self, reply: &Reply) {
        if let Reply::Message { from: None, body, .. } = reply
            && let Some(run) = self.shell.doomed.get(body)
            && self.shell.processes.get(&VICTIM).is_some_and(|process| process.run == *run)
        {
            self.violate(format!("SEND {body:?} arrives before the STOP that precedes it"));
        }
    }

    /// Only a wait for mail, or for a request, may last for ever.
    pub(super) fn unanswered(&self) -> Option<&Exchange> {
        let is_owed = |it: &&Exchange| !matches!(it.ask, Ask::Request | Ask::Receive { micros: None, .. });
        self.shell.exchanges.iter().filter(is_owed).find(|it| it.is_open())
    }

    /// No answer is wrong, no call is given up for silence, and nothing that is `owed` has failed.
    pub(super) fn audit_outcomes(&self, owed: &[usize]) -> Finding {
        for exchange in &self.shell.exchanges {
            if let (Ask::Call(_, request), Some(Reply::Bytes(answer))) = (&exchange.ask, exchange.outcome())
                && *answer != truth(request)
            {
                return Err(format!("a wrong answer: {exchange:?}"));
            }
            if let Some(Reply::Failed(error)) = exchange.outcome()
                && error.to_string().contains("no verdict came")
            {
                return Err(format!("a call has waited in vain: {exchange:?}"));
            }
            if let (Ask::Read { .. }, Some(Reply::Failed(error))) = (&exchange.ask, exchange.outcome())
                && error.to_string().contains("a write")
            {
                return Err(format!("a read is taken for a write: {exchange:?}"));
            }
        }
        let mut owed = owed.iter().map(|number| &self.shell.exchanges[*number]);
        let lost = owed.find(|it| matches!(it.outcome(), Some(Reply::Failed(it)) if it.kind() != ErrorKind::NotReady));
        lost.map_or(Ok(()), |exchange| Err(format!("it has failed for no good reason: {exchange:?}")))
    }

    /// The mail that each task was handed, in order: its sender, its kind and its text.
    pub(super) fn mail(&self) -> impl Iterator<Item = (TaskId, Option<u32>, MessageKind, &Bytes)> {
        self.shell.replied.iter().map(|number| &self.shell.exchanges[*number]).filter_map(|it| match it.outcome()? {
            Reply::Message { from, kind, body } => Some((it.asker()?, *from, MessageKind::from_number(*kind), body)),
            _ => None,
        })
    }

    /// Whether `node` has not died since the exchange began.
    fn has_outlived(&self, node: NodeId, exchange: &Exchange) -> bool {
        self.shell.died.get(&node).is_none_or(|died| *died < exchange.asked)
    }

    pub(super) fn audit_messages(&self) -> Finding {
        let sent = self.shell.exchanges.iter().enumerate().filter_map(|(number, it)| match &it.ask {
            Ask::Send(Address::Any(to), body) => Some((body, (number, it, TaskId(*to)))),
            _ => None,
        });
        let (mut sent, mut last): (BTreeMap<_, _>, _) = (sent.collect(), BTreeMap::new());
        for (to, from, _, body) in self.mail().filter(|(_, _, kind, _)| *kind == MessageKind::Data) {
            let is_this = |(_, it, addressee): &(_, &Exchange, _)| (it.asker(), *addressee) == (from.map(TaskId), to);
            let Some((number, ..)) = sent.remove(body).filter(is_this) else {
                return Err(format!("{to} gets {body:?} twice, or was never sent it"));
            };
            if last.insert((from, to), number) > Some(number) {
                return Err(format!("{to} gets {body:?} out of order"));
            }
        }
        let lost = sent.values().find(|(_, it, to)| it.is_done() && self.has_outlived(self.layout.tasks[to].node, it));
        lost.map_or(Ok(()), |(_, exchange, _)| Err(format!("an acknowledged message is lost: {exchange:?}")))
    }

    /// Unless the nodes `may_part`, each signal that was set off has arrived.
    pub(super) fn audit_signals(&self, may_part: bool) -> Finding {
        // Each side of a partition may run the script for itself, and a mailbox remembers only while its node lives.
        let may_repeat = (may_part && self.layout.lease.is_none())
            || self.shell.died.contains_key(&self.layout.tasks[&PEERS[0]].node);
        let mut seen = BTreeSet::new();
        for (.., body) in self.mail().filter(|(_, _, kind, _)| *kind == MessageKind::Signal) {
            if !seen.insert(body.clone()) && !may_repeat {
                return Err(format!("SEND {body:?} arrives twice"));
            }
        }
        for exchange in self.shell.exchanges.iter().filter(|it| it.asker() == Some(TRIGGER) && it.is_done()) {
            if let Ask::Error(code) = exchange.ask
                && !may_part
                && self.has_outlived(exchange.node, exchange)
                && !seen.contains(code.to_string().as_bytes())
            {
                return Err(format!("SEND {code} is lost"));
            }
        }
        Ok(())
    }

    pub(super) fn audit_reports(&self) -> Finding {
        let (node, ledger) = (self.layout.tasks[&REPORTER].node, &self.nodes[&NodeId(0)].member.ledger);
        let reports = || self.shell.exchanges.iter().filter(|it| it.ask == Ask::Error(REPORTED));
        // Those of a run that is over may be dropped, and each loss of its node is an error too.
        let run = self.shell.processes.get(&REPORTER).map(|process| (REPORTER, process.run));
        let least = reports().filter(|it| it.is_done() && it.task == run).count() as u64;
        let most = reports().filter(|it| it.is_done()).count() as u64 + ledger.nodes()[&node].record.errors();
        let counted = ledger.tasks()[&REPORTER].record.errors();
        if !(least..=most).contains(&counted) {
            return Err(format!("a report is lost or counted twice: {counted}, not {least} to {most}"));
        }
        Ok(())
    }

    /// Each value is written once. So a cell is linearizable unless a value is read before it is written, or each of
    /// two values has an access that ends before one of the other begins.
    pub(super) fn audit_memory(&self) -> Finding {
        // By key and value: the first end of an access, and the last beginning.
        let mut spans = BTreeMap::new();
        for exchange in &self.shell.exchanges {
            if let Ask::Write { key, value, .. } = &exchange.ask {
                spans.entry((key, None)).or_insert((Time(0), Time(0)));
                let end = if exchange.is_done() { exchange.ended() } else { NEVER };
                spans.insert((key, Some(value)), (end, exchange.asked));
            }
        }
        let written = spans.clone();
        for exchange in &self.shell.exchanges {
            let cell = match (&exchange.ask, exchange.outcome()) {
                (Ask::Read { key, .. }, Some(Reply::Bytes(value))) => (key, Some(value)),
                (Ask::Read { key, .. }, Some(Reply::Done)) => (key, None),
                _ => continue,
            };
            if cell.1.is_some() && written.get(&cell).is_none_or(|(_, begun)| *begun > exchange.ended()) {
                return Err(format!("a read gives what nobody has written: {exchange:?}"));
            }
            let (end, beginning) = spans.entry(cell).or_default();
            (*end, *beginning) = (exchange.ended().min(*end), exchange.asked.max(*beginning));
        }
        for (a, b) in spans.iter().flat_map(|a| spans.iter().map(move |b| (a, b))) {
            if a.0.0 == b.0.0 && a.0 != b.0 && a.1.0 < b.1.1 && b.1.0 < a.1.1 {
                return Err(format!("a read goes back: {a:?} and {b:?}"));
            }
        }
        Ok(())
    }

    /// Nobody passes before each member has come, and no arrival lets the same task pass twice. If a keeper
    /// `may_be_lost`, so may its word to one member, which then waits on and counts for the next time.
    pub(super) fn audit_barrier(&self, may_be_lost: bool) -> Finding {
        let waits =
            |task| self.shell.exchanges.iter().filter(move |it| it.ask == Ask::Barrier(1) && it.asker() == task);
        for (task, other) in PEERS.into_iter().flat_map(|task| PEERS.map(|other| (Some(task), Some(other)))) {
            // One that has timed out counts no more, unless it was let through before that, and the release was lost.
            let is_spent = |it: &Exchange, by: Time| {
                let is_meanwhile = |pass: &Exchange| pass.is_done() && (it.asked..it.ended()).contains(&pass.ended());
                !(may_be_lost && waits(task).any(is_meanwhile))
                    && it.ended() < by
                    && matches!(it.outcome(), Some(Reply::Failed(it)) if it.kind() == ErrorKind::Missing)
            };
            for (earlier, pass) in waits(task).filter(|it| it.is_done()).enumerate() {
                let come = waits(other).filter(|it| it.asked <= pass.ended() && !is_spent(it, pass.asked));
                // No keeper can know at once that a process has died. It holds the arrival until the time is up.
                let counts_until = |it: &Exchange| it.gone.map_or(it.ended(), |gone| gone + TIMEOUT);
                let waits_on = may_be_lost && come.clone().any(|it| counts_until(it) >= pass.asked);
                if come.count() <= earlier && !waits_on {
                    let history = waits(task).chain(waits(other)).filter(|it| it.asked <= pass.ended());
                    let history = history.map(|it| format!("\n{:?} at {:?}: {:?}", it.asker(), it.asked, it.reply));
                    return Err(format!("a barrier opens without {other:?}:{}", history.collect::<String>()));
                }
            }
        }
        Ok(())
    }
}

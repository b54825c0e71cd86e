//! Barriers. Each is kept by one node: that of its first member whose node is up.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::{BarrierId, NodeId, TaskId};
use rcode_sdk::{Error, ErrorKind, wire::Reply};

use super::{
    desk::{Desk, Timer, names, unknown},
    interface::Client,
    parcel::{Parcel, Ticket},
};
use crate::tom::Time;

/// How long a keeper may take to answer, besides twice the time-out, which it may have given anew.
const KEEPER: Duration = Duration::from_secs(2);

/// A local task at a barrier.
struct Waiter {
    client: Client,
    barrier: BarrierId,
    task: TaskId,
    keeper: Option<NodeId>,
    /// When it stops waiting for that node's word.
    deadline: Time,
}

/// A task at a barrier that this node keeps.
pub(super) struct Arrival {
    pub(super) task: TaskId,
    pub(super) from: NodeId,
    pub(super) ticket: Ticket,
    /// Of its node and of this one. If either has been down since, the task may have gone on elsewhere.
    pub(super) stays: [u64; 2],
}

#[derive(Default)]
pub(super) struct Barriers {
    waiters: BTreeMap<Ticket, Waiter>,
    /// Who has come to each barrier that this node keeps.
    kept: BTreeMap<BarrierId, Vec<Arrival>>,
    /// When the time of each is up, unless it has been given anew already.
    deadlines: BTreeMap<BarrierId, Time>,
    /// The last arrival of each member that this node has let through, and who was missing. It may come a second time.
    released: BTreeMap<(BarrierId, TaskId), (Ticket, Vec<TaskId>)>,
}

impl Barriers {
    pub(super) fn wait(
        &mut self,
        desk: &mut Desk<'_>,
        task: TaskId,
        client: Client,
        id: BarrierId,
    ) -> Result<(), Error> {
        let kit = desk.kit()?;
        let barrier = kit.barriers.get(&id).ok_or_else(|| unknown(id))?;
        if !barrier.members.contains(&task) {
            let text = format_args!("{task} is no member of {id}, which is for {}", names(&barrier.members));
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        let ticket = desk.ticket();
        self.waiters.insert(ticket, Waiter { client, barrier: id, task, keeper: None, deadline: desk.now });
        self.review(desk);
        Ok(())
    }

    /// Sends each waiter to the node that keeps its barrier now, and opens those at which nobody is missing.
    pub(super) fn review(&mut self, desk: &mut Desk<'_>) {
        let kit = desk.office.kit.clone();
        let declared = |barrier: BarrierId| kit.as_ref()?.barriers.get(&barrier);
        for (ticket, waiter) in self.waiters.extract_if(.., |_, waiter| declared(waiter.barrier).is_none()) {
            desk.cancel(Timer::Arrival(ticket));
            let text = format_args!("a swap has removed {}", waiter.barrier);
            desk.reply(waiter.client, Err(Error::new(ErrorKind::Invalid, text)));
        }
        for (ticket, waiter) in &mut self.waiters {
            let (ticket, barrier) = (*ticket, waiter.barrier);
            let Some(declared) = declared(barrier) else { continue };
            let mut hosts = declared.members.iter().filter_map(|task| desk.office.layout.host_of(*task));
            let keeper = hosts.find(|node| desk.is_up(*node)).unwrap_or(desk.me());
            if let Some(former) = Some(waiter.keeper.replace(keeper)).filter(|former| *former != Some(keeper)) {
                if let Some(former) = former {
                    desk.send(former, Parcel::Leave { ticket, barrier });
                }
                let stays = stays(desk, desk.me(), keeper);
                desk.send(keeper, Parcel::Arrive { ticket, barrier, task: waiter.task, stays });
                waiter.deadline = desk.now + KEEPER + Duration::from(declared.timeout) * 2;
                desk.once(Timer::Arrival(ticket), waiter.deadline - desk.now);
            }
        }
        self.kept.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.open(desk, id, false));
    }

    pub(super) fn node_lost(&mut self, desk: &mut Desk<'_>, node: NodeId) {
        self.waiters.values_mut().for_each(|waiter| waiter.keeper = waiter.keeper.filter(|keeper| *keeper != node));
        self.review(desk);
    }

    pub(super) fn dismiss(&mut self, desk: &mut Desk<'_>, client: Client) {
        let ticket = self.waiters.iter().find(|(_, waiter)| waiter.client == client).map(|(ticket, _)| *ticket);
        if let Some(ticket) = ticket {
            self.withdraw(desk, ticket, None);
        }
    }

    /// Takes a waiter away, and tells its keeper, unless that is the node that has `released` it.
    fn withdraw(&mut self, desk: &mut Desk<'_>, ticket: Ticket, released: Option<NodeId>) -> Option<Waiter> {
        let waiter = self.waiters.remove(&ticket)?;
        desk.cancel(Timer::Arrival(ticket));
        if let Some(keeper) = waiter.keeper.filter(|keeper| Some(*keeper) != released) {
            desk.send(keeper, Parcel::Leave { ticket, barrier: waiter.barrier });
        }
        Some(waiter)
    }

    pub(super) fn released(&mut self, desk: &mut Desk<'_>, from: NodeId, ticket: Ticket, missing: &[TaskId]) {
        let Some(Waiter { client, barrier, .. }) = self.withdraw(desk, ticket, Some(from)) else { return };
        let error =
            Error::new(ErrorKind::Missing, format_args!("the time of {barrier} is up; missing: {}", names(missing)));
        let error = error.with_missing(missing.iter().map(|task| task.0).collect());
        desk.reply(client, if missing.is_empty() { Ok(Reply::Done) } else { Err(error) });
    }

    /// The node `from` asks whether a waiter still waits for it.
    pub(super) fn recalled(&mut self, desk: &mut Desk<'_>, from: NodeId, ticket: Ticket) {
        self.waiters.entry(ticket).and_modify(|waiter| waiter.keeper = waiter.keeper.filter(|keeper| *keeper != from));
        self.review(desk);
    }

    pub(super) fn give_up(&mut self, desk: &mut Desk<'_>, ticket: Ticket) {
        if let Some(waiter) =
            self.waiters.get_mut(&ticket).filter(|waiter| desk.was_paused(waiter.deadline, KEEPER / 10))
        {
            // It comes anew, and so has its time again.
            waiter.keeper = None;
            self.review(desk);
        } else if let Some(Waiter { client, barrier, .. }) = self.withdraw(desk, ticket, None) {
            let text = format_args!("the node that keeps {barrier} does not answer");
            desk.reply(client, Err(Error::new(ErrorKind::Unreachable, text)));
        }
    }

    pub(super) fn arrive(&mut self, desk: &mut Desk<'_>, id: BarrierId, arrival: Arrival) {
        let Some(timeout) = desk.office.kit.as_ref().and_then(|kit| Some(kit.barriers.get(&id)?.timeout)) else {
            return;
        };
        if let Some((ticket, missing)) = self.released.get(&(id, arrival.task)).filter(|(it, _)| *it == arrival.ticket)
        {
            desk.send(arrival.from, Parcel::Release { ticket: *ticket, missing: missing.clone() });
            return;
        }
        let come = self.kept.entry(id).or_default();
        if come.is_empty() {
            self.deadlines.insert(id, desk.now + timeout.into());
            desk.once(Timer::Barrier(id), timeout.into());
        }
        come.push(arrival);
        self.open(desk, id, false);
    }

    pub(super) fn leave(&mut self, id: BarrierId, from: NodeId, ticket: Ticket) {
        self.kept.entry(id).and_modify(|come| come.retain(|it| (it.from, it.ticket) != (from, ticket)));
    }

    pub(super) fn expire(&mut self, desk: &mut Desk<'_>, id: BarrierId) {
        let timeout = desk.office.kit.as_ref().and_then(|kit| Some(Duration::from(kit.barriers.get(&id)?.timeout)));
        match self.deadlines.remove(&id).zip(timeout) {
            Some((deadline, timeout)) if desk.was_paused(deadline, timeout) => desk.once(Timer::Barrier(id), timeout),
            _ => self.open(desk, id, true),
        }
    }

    /// Lets all through if nobody is missing, or if `time_is_up`. Those whom recovery has set aside are not missed.
    fn open(&mut self, desk: &mut Desk<'_>, id: BarrierId, time_is_up: bool) {
        let is_past = |it: &Arrival| {
            let now = stays(desk, it.from, desk.me());
            let is_remote = it.from != desk.me();
            is_remote && (it.stays[0] < now[0] || it.stays[1] < now[1] || (it.stays == now && !desk.is_up(it.from)))
        };
        self.kept.entry(id).and_modify(|come| come.retain(|arrival| !is_past(arrival)));
        let kit = desk.office.kit.clone();
        let declared = kit.as_ref().and_then(|kit| kit.barriers.get(&id));
        let Some((declared, come)) = declared.zip(self.kept.get(&id).filter(|come| !come.is_empty())) else {
            self.kept.remove(&id);
            return desk.cancel(Timer::Barrier(id));
        };
        // A node that has just started has no ledger to say who is set aside, and others may take it for the keeper.
        let is_set_aside = |task| desk.ledger.exists() && (!desk.is_wanted(task) || desk.ledger.is_isolated(task));
        let is_missed = |task: &TaskId| !is_set_aside(*task) && come.iter().all(|it| it.task != *task);
        let missing: Vec<_> = declared.members.iter().copied().filter(is_missed).collect();
        if !missing.is_empty() && !time_is_up {
            return;
        }
        // After a pause beyond the time-out, others may have had their answer from another keeper. They must come anew.
        let is_remote = |it: &Arrival| it.from != desk.me();
        if !time_is_up && self.deadlines.get(&id).is_none_or(|due| *due < desk.now) && come.iter().any(is_remote) {
            for it in Vec::from_iter(self.kept.entry(id).or_default().extract_if(.., |it| is_remote(it))) {
                desk.send(it.from, Parcel::Recall(it.ticket));
            }
            self.deadlines.insert(id, desk.now + declared.timeout.into());
            return desk.once(Timer::Barrier(id), declared.timeout.into());
        }
        desk.cancel(Timer::Barrier(id));
        for Arrival { task, from, ticket, .. } in self.kept.remove(&id).unwrap_or_default() {
            self.released.insert((id, task), (ticket, missing.clone()));
            desk.send(from, Parcel::Release { ticket, missing: missing.clone() });
        }
        if !missing.is_empty() {
            desk.warn(format!("the time of {id} is up; missing: {}", names(&missing)));
        }
        for task in missing.into_iter().filter(|_| declared.warns_backbone) {
            let entry = desk.ledger.tasks().get(&task);
            if let Some((node, run)) = entry.and_then(|entry| Some((entry.host?, entry.seen.as_ref()?.run))) {
                desk.send(node, Parcel::Missing { barrier: id, task, run });
            }
        }
    }
}

fn stays(desk: &Desk<'_>, waiter: NodeId, keeper: NodeId) -> [u64; 2] {
    [waiter, keeper].map(|node| desk.ledger.nodes().get(&node).map_or(0, |entry| entry.stay))
}

#[cfg(test)]
impl Barriers {
    pub(super) fn is_idle(&self) -> bool {
        self.waiters.is_empty() && self.kept.is_empty()
    }
}

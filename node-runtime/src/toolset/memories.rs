//! Stable and distributed memory. The cells are on disk; this decides what to store, and what a read gives.
//!
//! A distributed cell is a register in the manner of Attiya, Bar-Noy and Dolev: a write asks most nodes for their stamp
//! and stores under a greater one, and a read gives only a value that most nodes hold, if need be by first storing it.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use rcode_ariel::{MemoryId, NodeId, TaskId};
use rcode_sdk::{Error, ErrorKind, MAX_KEY_BYTES, MAX_VALUE_BYTES, wire::Reply};
use sha2::{Digest, Sha256};

use super::{
    desk::{Desk, Timer, unknown},
    interface::Client,
    parcel::{Cell, CellId, Parcel, Ticket},
};
use crate::kit::Memory;

const TIMEOUT: Duration = Duration::from_secs(5);
/// Stable cells whose last value is remembered, for counting its confirmations.
const CANDIDATES: usize = 65_536;

/// A read or a write by a local task.
struct Access {
    client: Client,
    id: CellId,
    /// The value to write, until it has a stamp.
    unstamped: Option<Bytes>,
    /// What is being stored, and the reply once it is.
    storing: Option<Reply>,
    /// Each node that keeps the cell, with its answer once there is one.
    copies: BTreeMap<NodeId, Option<Result<Option<Cell>, Error>>>,
    timeout: Duration,
}

#[derive(Default)]
pub(super) struct Memories {
    accesses: BTreeMap<Ticket, Access>,
    /// The digest of the value that was last written to a stable cell, and how often in a row.
    candidates: BTreeMap<CellId, ([u8; 32], u32)>,
}

impl Memories {
    /// Writes a `value`; without one, reads.
    pub(super) fn access(
        &mut self,
        desk: &mut Desk<'_>,
        (task, client): (TaskId, Client),
        (memory, key): (MemoryId, String),
        value: Option<Bytes>,
    ) -> Result<(), Error> {
        let declared = *desk.kit()?.memories.get(&memory).ok_or_else(|| unknown(memory))?;
        if key.len() > MAX_KEY_BYTES || value.as_ref().is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
            let text = format_args!("a key may have {MAX_KEY_BYTES} bytes, and a value {MAX_VALUE_BYTES}");
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        let id = CellId { memory, owner: None, key };
        let mut access =
            Access { client, id, unstamped: None, storing: None, copies: BTreeMap::new(), timeout: TIMEOUT };
        let mut offer = None;
        match declared {
            Memory::Stable { confirmations } => {
                (access.id.owner, access.copies) = (Some(task), [(desk.me(), None)].into());
                if let Some(value) = value {
                    let left = confirmations.saturating_sub(self.confirm(&access.id, &value));
                    if left > 0 {
                        desk.reply(client, Ok(Reply::Unconfirmed(left)));
                        return Ok(());
                    }
                    (offer, access.storing) = (Some(Cell { stamp: (0, 0), value }), Some(Reply::Done));
                }
            }
            Memory::Distributed { timeout } => {
                desk.check_not_isolated(task)?;
                access.copies = desk.office.layout.nodes.iter().map(|node| (*node, None)).collect();
                (access.unstamped, access.timeout) = (value, timeout.unwrap_or(TIMEOUT));
            }
        }
        self.ask(desk, access, offer);
        Ok(())
    }

    /// Returns how often in a row this value has now been written.
    fn confirm(&mut self, id: &CellId, value: &[u8]) -> u32 {
        if self.candidates.len() >= CANDIDATES && !self.candidates.contains_key(id) {
            self.candidates.pop_first();
        }
        let digest = Sha256::digest(value).into();
        let (last, times) = self.candidates.entry(id.clone()).or_insert((digest, 0));
        *times = if std::mem::replace(last, digest) == digest { times.saturating_add(1) } else { 1 };
        *times
    }

    fn ask(&mut self, desk: &mut Desk<'_>, mut access: Access, offer: Option<Cell>) {
        let ticket = desk.ticket();
        for (node, copy) in &mut access.copies {
            let parcel = Parcel::Cell { ticket, id: access.id.clone(), offer: offer.clone() };
            *copy = (!desk.is_up(*node) || !desk.send(*node, parcel)).then(|| Err(silent(*node)));
        }
        desk.once(Timer::Access(ticket), access.timeout);
        self.accesses.insert(ticket, access);
        self.advance(desk, ticket);
    }

    pub(super) fn copy(
        &mut self,
        desk: &mut Desk<'_>,
        from: NodeId,
        ticket: Ticket,
        outcome: Result<Option<Cell>, Error>,
    ) {
        if let Some(copy) = self.accesses.get_mut(&ticket).and_then(|access| access.copies.get_mut(&from)) {
            copy.get_or_insert(outcome);
            self.advance(desk, ticket);
        }
    }

    pub(super) fn node_lost(&mut self, desk: &mut Desk<'_>, node: NodeId) {
        for ticket in self.accesses.keys().copied().collect::<Vec<_>>() {
            self.copy(desk, node, ticket, Err(silent(node)));
        }
    }

    pub(super) fn expire(&mut self, desk: &mut Desk<'_>, ticket: Ticket) {
        let copies = self.accesses.get_mut(&ticket).into_iter().flat_map(|access| &mut access.copies);
        copies.filter(|(_, copy)| copy.is_none()).for_each(|(node, copy)| *copy = Some(Err(silent(*node))));
        self.advance(desk, ticket);
    }

    fn advance(&mut self, desk: &mut Desk<'_>, ticket: Ticket) {
        let Some(access) = self.accesses.get(&ticket) else { return };
        let is_most = |count: usize| count * 2 > access.copies.len();
        let held: Vec<_> = access.copies.values().filter_map(|copy| copy.as_ref()?.as_ref().ok().cloned()).collect();
        let awaited = access.copies.values().filter(|copy| copy.is_none()).count();
        let voted = held.iter().find(|copy| is_most(held.iter().filter(|other| other == copy).count())).cloned();
        let is_read = access.storing.is_none() && access.unstamped.is_none();
        let (is_enough, is_hopeless) = (is_most(held.len()), !is_most(held.len() + awaited));
        // A read whose copies differ hears all out, since the rest may outvote the odd one.
        if !is_hopeless && (!is_enough || (is_read && voted.is_none() && awaited > 0)) {
            return;
        }
        let Some(mut access) = self.accesses.remove(&ticket) else { return };
        desk.cancel(Timer::Access(ticket));
        let newest = held.into_iter().flatten().max_by_key(|cell| cell.stamp);
        let read = |cell: &Option<Cell>| cell.as_ref().map_or(Reply::Done, |cell| Reply::Bytes(cell.value.clone()));
        match (access.storing.take(), access.unstamped.take(), voted) {
            (storing, ..) if is_hopeless => {
                desk.reply(access.client, Err(failure(&access, storing == Some(Reply::Done))))
            }
            (Some(reply), ..) => desk.reply(access.client, Ok(reply)),
            (None, Some(value), _) => {
                let stamp = (newest.map_or(0, |cell| cell.stamp.0).saturating_add(1), ticket.0);
                self.ask(desk, Access { storing: Some(Reply::Done), ..access }, Some(Cell { stamp, value }));
            }
            (None, None, Some(voted)) => {
                let differs =
                    |copy: &Option<Result<_, _>>| copy.as_ref().is_some_and(|copy| copy.as_ref() != Ok(&voted));
                for (node, _) in access.copies.iter().filter(|(_, copy)| voted.is_some() && differs(copy)) {
                    if desk.is_up(*node) {
                        desk.send(*node, Parcel::Cell { ticket, id: access.id.clone(), offer: voted.clone() });
                    }
                }
                desk.reply(access.client, Ok(read(&voted)));
            }
            (None, None, None) => self.ask(desk, Access { storing: Some(read(&newest)), ..access }, newest),
        }
    }
}

fn silent(node: NodeId) -> Error {
    Error::new(ErrorKind::Unreachable, format_args!("node {} does not answer", node.0))
}

fn failure(access: &Access, was_storing: bool) -> Error {
    let errors: Vec<_> = access.copies.values().filter_map(|copy| copy.as_ref()?.as_ref().err()).collect();
    let kind = errors.first().map_or(ErrorKind::Unreachable, |error| error.kind());
    let reasons = errors.iter().take(8).map(ToString::to_string).collect::<Vec<_>>().join("; ");
    if access.id.owner.is_some() {
        return Error::new(kind, reasons);
    }
    let (memory, nodes) = (access.id.memory, access.copies.len());
    let doubt = if was_storing { "; a write may or may not have taken effect" } else { "" };
    Error::new(kind, format_args!("{memory} needs {} of its {nodes} copies: {reasons}{doubt}", nodes / 2 + 1))
}

#[cfg(test)]
impl Memories {
    pub(super) fn is_idle(&self) -> bool {
        self.accesses.is_empty()
    }
}

//! The voter beside this node's versions, replicas and variants. It keeps a `round` for each call, and the ballots that
//! come before their request.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::NodeId;

use super::{
    desk::{Desk, Timer},
    parcel::{Ballot, CallId, Lack, Parcel, Request, Ticket},
    round::Round,
};

/// Calls whose ballots may be here before their request, the bytes of those, and how long they are kept.
const EARLY: (usize, usize) = (16_384, 256 << 20);
const EARLY_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Voter {
    rounds: BTreeMap<CallId, Round>,
    early: BTreeMap<CallId, Vec<(usize, Ballot)>>,
    early_bytes: usize,
    /// Each node's requests come in order, so ballots for one up to its last are late, not early.
    latest: BTreeMap<NodeId, Ticket>,
}

impl Voter {
    pub(super) fn open(&mut self, desk: &mut Desk<'_>, request: Box<Request>) {
        let (call, round) = (request.call, Round::new(request, desk.now));
        self.latest.insert(call.0, call.1);
        desk.once(Timer::Round(call), round.patience.pause(desk.now));
        self.rounds.insert(call, round);
        let early = self.take_early(call);
        self.update(desk, call, |round, desk| {
            early.into_iter().for_each(|(seat, ballot)| round.take(desk, seat, ballot));
            round.write_off(desk, Lack::NodeLost, |desk, node| node.is_none_or(|node| !desk.is_up(node)));
        });
    }

    /// Brings `news` to the round of `call`, unless that is over, and does what has become possible.
    pub(super) fn update(&mut self, desk: &mut Desk<'_>, call: CallId, news: impl FnOnce(&mut Round, &mut Desk<'_>)) {
        let Some(round) = self.rounds.get_mut(&call) else { return };
        news(round, desk);
        if round.advance(desk) {
            self.rounds.remove(&call);
            desk.cancel(Timer::Round(call));
        }
    }

    pub(super) fn ballot(&mut self, desk: &mut Desk<'_>, call: CallId, seat: usize, ballot: Ballot) {
        let is_past = |latest: &Ticket| latest.0.checked_sub(call.1.0).is_some_and(|age| age < 1 << 32);
        if self.rounds.contains_key(&call) {
            self.update(desk, call, |round, desk| round.take(desk, seat, ballot));
        } else if !self.latest.get(&call.0).is_some_and(is_past)
            && self.early.len() < EARLY.0
            && self.early_bytes < EARLY.1
        {
            self.early_bytes += ballot.len();
            self.early.entry(call).or_default().push((seat, ballot));
            desk.once(Timer::Round(call), EARLY_FOR);
        }
    }

    pub(super) fn node_lost(&mut self, desk: &mut Desk<'_>, lost: NodeId) {
        for call in self.rounds.keys().copied().collect::<Vec<_>>() {
            self.write_off(desk, call, lost, Lack::NodeLost);
        }
    }

    /// Expects no ballot of `node` any more.
    pub(super) fn write_off(&mut self, desk: &mut Desk<'_>, call: CallId, node: NodeId, why: Lack) {
        self.update(desk, call, |round, desk| round.write_off(desk, why, |_, host| host == Some(node)));
    }

    /// The node `from` still waits for a word on `call`.
    pub(super) fn inquired(&self, desk: &mut Desk<'_>, call: CallId, from: NodeId) {
        match self.rounds.get(&call) {
            Some(round) => round.repeat(desk, from),
            None => _ = desk.send(from, Parcel::NoMore(call)),
        }
    }

    pub(super) fn expire(&mut self, desk: &mut Desk<'_>, call: CallId) {
        if let Some(round) = self.rounds.get(&call).filter(|round| !round.patience.pause(desk.now).is_zero()) {
            round.inquire(desk);
            return desk.once(Timer::Round(call), round.patience.pause(desk.now));
        }
        self.rounds.remove(&call);
        self.take_early(call);
    }

    fn take_early(&mut self, call: CallId) -> Vec<(usize, Ballot)> {
        let ballots = self.early.remove(&call).unwrap_or_default();
        self.early_bytes -= ballots.iter().map(|(_, ballot)| ballot.len()).sum::<usize>();
        ballots
    }
}

impl Ballot {
    fn len(&self) -> usize {
        if let Self::Answer(Ok(answer)) = self { answer.len() } else { 0 }
    }
}

#[cfg(test)]
impl Voter {
    pub(super) fn is_idle(&self) -> bool {
        self.rounds.is_empty() && self.early.is_empty() && self.early_bytes == 0
    }
}

//! Who hears whom, and by which way.
//!
//! A peer counts only while its messages echo a recent stamp of ours, which shows that both directions work and that
//! the message is not an old one. Where a link fails, in one direction or both, a third node passes messages on.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rcode_ariel::{NodeId, Timeouts};

use super::message::{Body, Envelope, Stamp};
use crate::{task::Incarnation, tom::Time};

/// How many third nodes one message is tried through, while no way is known. They take turns.
const RELAYS: usize = 3;

#[derive(Debug, Default)]
struct Peer {
    /// Its newest stamp, and when we first heard that incarnation.
    last: Option<(Stamp, Time)>,
    /// When we last heard it directly, and through another.
    direct: Option<Time>,
    relayed: Option<(NodeId, Time)>,
    /// How it last said that it hears us, and when.
    hears: Option<(NodeId, Time)>,
    /// Since when messages to it have had no known way.
    trying: Option<Time>,
    greeted: Option<Time>,
    /// Its port refuses connections, and it has not been heard since.
    refuses: bool,
    /// Its last process to have said that it is leaving.
    left: Option<Incarnation>,
    turn: usize,
}

/// What a message is worth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Heard {
    /// A copy, or overtaken.
    Stale,
    /// From another process of a node than the one that we know. Only an echo can show which of them is the later.
    Stranger,
    /// Its sender has not shown that it hears us.
    OneWay,
    Mutual,
}

pub(super) struct Contacts {
    me: NodeId,
    /// Our newest stamp.
    stamp: Stamp,
    peers: BTreeMap<NodeId, Peer>,
}

impl Contacts {
    pub(super) fn new(
        me: NodeId,
        incarnation: Incarnation,
        nodes: &BTreeSet<NodeId>,
        departed: &BTreeMap<NodeId, Incarnation>,
    ) -> Self {
        let peer = |node: &NodeId| (*node, Peer { left: departed.get(node).copied(), ..Peer::default() });
        let peers = nodes.iter().filter(|node| **node != me).map(peer).collect();
        Self { me, stamp: Stamp { incarnation, time: Time(0) }, peers }
    }

    pub(super) fn peers(&self) -> Vec<NodeId> {
        self.peers.keys().copied().collect()
    }

    /// The time in the newest message sent.
    pub(super) fn last_stamp(&self) -> Time {
        self.stamp.time
    }

    pub(super) fn refuses(&self, node: NodeId) -> bool {
        self.peers.get(&node).is_none_or(|peer| peer.refuses)
    }

    pub(super) fn note_refusal(&mut self, node: NodeId) {
        self.peers.entry(node).and_modify(|peer| peer.refuses = true);
    }

    /// Whether that process of `node` has said that it is leaving, be it before this node was the manager.
    pub(super) fn has_left(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.peers.get(&node).is_some_and(|peer| peer.left == Some(incarnation))
    }

    /// Whether this is the process of `node` that we know.
    pub(super) fn knows(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.peers.get(&node).and_then(|peer| peer.last).is_some_and(|(last, _)| last.incarnation == incarnation)
    }

    /// Whether `node` and we hear each other without a third.
    pub(super) fn is_direct(&self, node: NodeId, now: Time, timeouts: &Timeouts) -> bool {
        self.peers.get(&node).is_some_and(|peer| {
            peer.heard_through(node, now, timeouts) == Some(node) && fresh(peer.hears, now, timeouts) == Some(self.me)
        })
    }

    pub(super) fn receive(&mut self, envelope: &Envelope, now: Time, timeouts: &Timeouts) -> Heard {
        let Some(peer) = self.peers.get_mut(&envelope.from) else { return Heard::Stale };
        if matches!(envelope.body, Body::Bye) {
            peer.left = Some(envelope.stamp.incarnation);
        }
        match envelope.via {
            None => peer.direct = Some(now),
            Some(via) => peer.relayed = Some((via, now)),
        }
        let echo = envelope.echo.filter(|echo| echo.incarnation == self.stamp.incarnation).map(|echo| echo.time);
        let since = match peer.last {
            Some((last, _)) if last.incarnation == envelope.stamp.incarnation && last.time >= envelope.stamp.time => {
                return Heard::Stale;
            }
            Some((last, since)) if last.incarnation == envelope.stamp.incarnation => since,
            // A dead process cannot have heard what we said after we met its successor.
            Some((_, since)) if echo.is_none_or(|echo| echo <= since) => return Heard::Stranger,
            _ => now.max(self.stamp.time),
        };
        (peer.last, peer.refuses) = (Some((envelope.stamp, since)), false);
        peer.hears = envelope.hears.map(|way| (way, now));
        if echo.is_some_and(|echo| now - echo <= timeouts.patience() * 2) { Heard::Mutual } else { Heard::OneWay }
    }

    /// Whether to answer a node that has not shown that it hears us. A backlog of its messages gets one answer.
    pub(super) fn may_greet(&mut self, node: NodeId, now: Time, timeouts: &Timeouts) -> bool {
        let Some(peer) = self.peers.get_mut(&node) else { return false };
        let due = peer.greeted.is_none_or(|at| now - at >= timeouts.beat() / 4);
        if due {
            peer.greeted = Some(now);
        }
        due
    }

    /// The envelope for `body`, and the neighbours to hand it to.
    pub(super) fn wrap(&mut self, to: NodeId, body: Body, now: Time, timeouts: &Timeouts) -> (Envelope, Vec<NodeId>) {
        self.stamp.time = now.max(self.stamp.time + Duration::from_micros(1));
        let mut envelope = Envelope { from: self.me, to, via: None, stamp: self.stamp, echo: None, hears: None, body };
        let Some(peer) = self.peers.get_mut(&to) else { return (envelope, Vec::new()) };
        envelope.echo = peer.last.map(|(stamp, _)| stamp);
        envelope.hears = peer.heard_through(to, now, timeouts);
        let mut ways = vec![to];
        if let Some(way) = fresh(peer.hears, now, timeouts) {
            // The direct way is tried too, so that it is found again once it works.
            ways.extend(Some(way).filter(|way| *way != self.me));
            peer.trying = None;
        } else {
            ways.extend(envelope.hears.filter(|way| *way != to));
            // Two nodes that have not spoken for long get a moment to meet directly: at an election, all pairs do.
            let lapsed = peer.direct.is_some_and(|at| now - at < timeouts.patience());
            if now - *peer.trying.get_or_insert(now) >= timeouts.beat() / 2 || lapsed {
                peer.turn += RELAYS;
                let turn = peer.turn;
                let others: Vec<_> =
                    self.peers.iter().filter(|(id, peer)| !ways.contains(id) && !peer.refuses).collect();
                ways.extend(
                    others
                        .iter()
                        .cycle()
                        .skip(turn % others.len().max(1))
                        .take(RELAYS.min(others.len()))
                        .map(|(id, _)| **id),
                );
            }
        }
        (envelope, ways)
    }
}

impl Peer {
    fn heard_through(&self, id: NodeId, now: Time, timeouts: &Timeouts) -> Option<NodeId> {
        fresh(self.direct.map(|at| (id, at)), now, timeouts).or(fresh(self.relayed, now, timeouts))
    }
}

/// A way counts until two beats have failed to come by it.
fn fresh(way: Option<(NodeId, Time)>, now: Time, timeouts: &Timeouts) -> Option<NodeId> {
    way.filter(|(_, at)| now - *at <= timeouts.beat() * 5 / 2).map(|(way, _)| way)
}

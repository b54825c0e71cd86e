//! Brings parcels to other nodes once and in order, over links that may lose them.
//!
//! It numbers them, repeats what is not acknowledged, and goes through a third node as well when that does not help.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use rcode_ariel::NodeId;
use serde::{Deserialize, Serialize};

use crate::{
    task::Incarnation,
    tom::{Time, Tom},
};

/// Parcels, and their bytes, that may be unacknowledged; and that may wait for one node altogether.
const WINDOW: (usize, usize) = (128, 4 << 20);
const BACKLOG: (usize, usize) = (32_768, 128 << 20);
/// An acknowledgement waits this long for a parcel to travel with, unless a quarter of the window needs it.
const ACK_DELAY: Duration = Duration::from_millis(10);
/// The first and the longest wait for one.
const RESEND: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(800));
/// After so many repeats in vain, which take half a minute, all that waits is dropped.
const REPEATS: u32 = 40;
const STRAGGLERS: Duration = Duration::from_secs(2);
const DETOUR: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Packet {
    pub(crate) from: NodeId,
    to: NodeId,
    /// The node that passed it on, if one did; and whether the sender wants its replies to go that way too.
    via: Option<NodeId>,
    wants_detour: bool,
    incarnation: Incarnation,
    /// The process that the parcel is for. Its successor must not carry out what that may have begun.
    addressee: Option<Incarnation>,
    /// The next number that the sender expects of that process of the addressee.
    ack: Option<(Incarnation, u64)>,
    /// The lowest number that the sender still has.
    first: u64,
    parcel: Option<(u64, Bytes)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Resend(NodeId),
    Ack(NodeId),
}

#[derive(Default)]
struct Line {
    /// Unacknowledged, from the number `first` on. The first `sent` are on their way.
    queue: VecDeque<Bytes>,
    first: u64,
    bytes: usize,
    sent: (usize, usize),
    repeats: u32,
    /// The process that they are for.
    addressee: Option<Incarnation>,
    /// The process that last spoke; the one before it, with the time until which its stragglers may come; and the number
    /// that is to come next.
    theirs: Option<Incarnation>,
    former: Option<(Incarnation, Time)>,
    expected: u64,
    unacknowledged: (usize, usize),
    /// A third node, until when it is used, and whether that was this end's idea.
    detour: Option<(NodeId, Time, bool)>,
}

pub(super) struct Courier {
    me: NodeId,
    incarnation: Incarnation,
    lines: BTreeMap<NodeId, Line>,
    tom: Tom<Timer>,
    /// Each with the neighbour to hand it to.
    pub(super) outgoing: Vec<(NodeId, Packet)>,
}

impl Courier {
    pub(super) fn new(me: NodeId, incarnation: Incarnation, nodes: impl Iterator<Item = NodeId>) -> Self {
        let lines = nodes.filter(|node| *node != me).map(|node| (node, Line::default())).collect();
        Self { me, incarnation, lines, tom: Tom::default(), outgoing: Vec::new() }
    }

    /// Returns false if too much waits for that node.
    pub(super) fn send(&mut self, to: NodeId, parcel: Bytes, now: Time) -> bool {
        let has_room = |line: &&mut Line| line.queue.len() < BACKLOG.0 && line.bytes < BACKLOG.1;
        let Some(line) = self.lines.get_mut(&to).filter(has_room) else { return false };
        line.bytes += parcel.len();
        line.queue.push_back(parcel);
        self.pump(to, now);
        true
    }

    /// Gives the packet's parcel, if that is the next from its sender.
    pub(super) fn receive(&mut self, packet: Packet, now: Time) -> Option<Bytes> {
        if packet.to != self.me {
            if packet.via.is_none() {
                self.outgoing.push((packet.to, Packet { via: Some(self.me), ..packet }));
            }
            return None;
        }
        let from = packet.from;
        if self.lines.get(&from)?.former.is_some_and(|(former, until)| former == packet.incarnation && now < until) {
            return None;
        }
        self.meet(from, packet.incarnation);
        let line = self.lines.get_mut(&from)?;
        if line.theirs != Some(packet.incarnation) {
            line.former = line.theirs.replace(packet.incarnation).map(|former| (former, now + STRAGGLERS));
            line.expected = 0;
        }
        line.expected = line.expected.max(packet.first);
        if let Some(via) = packet.via.filter(|_| packet.wants_detour) {
            line.detour.take_if(|(_, until, is_own)| !*is_own || *until <= now);
            line.detour.get_or_insert((via, now + DETOUR, false));
        }
        let done =
            packet.ack.filter(|(of, _)| *of == self.incarnation).map_or(0, |(_, next)| next.saturating_sub(line.first));
        if done > 0 {
            line.discard(done as usize);
            self.tom.delete(Timer::Resend(from));
        }
        let next = packet.parcel.and_then(|(number, parcel)| {
            line.unacknowledged = (line.unacknowledged.0 + 1, line.unacknowledged.1 + parcel.len());
            (number == line.expected && packet.addressee.is_none_or(|it| it == self.incarnation)).then_some(parcel)
        });
        line.expected += u64::from(next.is_some());
        self.pump(from, now);
        match self.lines[&from].unacknowledged {
            (0, _) => {}
            (count, bytes) if count >= WINDOW.0 / 4 || bytes >= WINDOW.1 / 4 => self.transmit(from, None, now),
            _ if !self.tom.is_pending(Timer::Ack(from)) => self.tom.once(Timer::Ack(from), now, ACK_DELAY),
            _ => {}
        }
        next
    }

    /// The ledger has this process of a node as up again. What still waits for it goes at once.
    pub(super) fn welcome(&mut self, node: NodeId, incarnation: Incarnation, now: Time) {
        self.meet(node, incarnation);
        if let Some(line) = self.lines.get_mut(&node).filter(|line| line.repeats > 0) {
            (line.repeats, line.sent) = (0, (0, 0));
            self.tom.delete(Timer::Resend(node));
            self.pump(node, now);
        }
    }

    /// The ledger has this process of a node as down. What waits for its successor, which has spoken already, is kept.
    pub(super) fn mourn(&mut self, node: NodeId, incarnation: Option<Incarnation>) {
        if self.lines.get(&node).is_some_and(|line| line.addressee.zip(incarnation).is_none_or(|(a, b)| a == b)) {
            self.abandon(node);
        }
    }

    /// Takes this process of a node for its present one, and drops what was meant for another.
    fn meet(&mut self, node: NodeId, incarnation: Incarnation) {
        let before = self.lines.get_mut(&node).and_then(|line| line.addressee.replace(incarnation));
        if before.is_some_and(|before| before != incarnation) {
            self.abandon(node);
        }
    }

    /// Drops all that waits for a node.
    fn abandon(&mut self, node: NodeId) {
        self.lines.get_mut(&node).into_iter().for_each(|line| line.discard(usize::MAX));
        self.tom.delete(Timer::Resend(node));
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.tom.next_deadline()
    }

    pub(super) fn tick(&mut self, now: Time, is_up: impl Fn(NodeId) -> bool) {
        while let Some(timer) = self.tom.pop_due(now) {
            match timer {
                Timer::Ack(node) if self.lines[&node].unacknowledged.0 > 0 => self.transmit(node, None, now),
                Timer::Ack(_) => {}
                Timer::Resend(node) if self.lines[&node].repeats >= REPEATS => self.abandon(node),
                Timer::Resend(node) => {
                    let thirds: Vec<_> = self.lines.keys().copied().filter(|it| *it != node && is_up(*it)).collect();
                    let Some(line) = self.lines.get_mut(&node) else { continue };
                    (line.repeats, line.sent) = (line.repeats + 1, (0, 0));
                    if line.repeats > 1 && !thirds.is_empty() {
                        line.detour = Some((thirds[line.repeats as usize % thirds.len()], now + DETOUR, true));
                    }
                    self.pump(node, now);
                }
            }
        }
    }

    /// Sends what the window allows. While nothing gets through, that is one parcel.
    fn pump(&mut self, to: NodeId, now: Time) {
        while let Some(line) = self.lines.get_mut(&to)
            && line.sent.0 < if line.repeats > 0 { 1 } else { WINDOW.0 }
            && line.sent.1 < WINDOW.1
            && let Some(parcel) = line.queue.get(line.sent.0).cloned()
        {
            let number = line.first + line.sent.0 as u64;
            line.sent = (line.sent.0 + 1, line.sent.1 + parcel.len());
            self.transmit(to, Some((number, parcel)), now);
        }
        if let Some(line) =
            self.lines.get(&to).filter(|line| line.sent.0 > 0 && !self.tom.is_pending(Timer::Resend(to)))
        {
            self.tom.once(Timer::Resend(to), now, (RESEND.0 * (1 << line.repeats.min(8))).min(RESEND.1));
        }
    }

    fn transmit(&mut self, to: NodeId, parcel: Option<(u64, Bytes)>, now: Time) {
        let Some(line) = self.lines.get_mut(&to) else { return };
        line.unacknowledged = (0, 0);
        let detour = line.detour.filter(|(_, until, _)| *until > now);
        let packet = Packet {
            from: self.me,
            to,
            via: None,
            wants_detour: detour.is_some_and(|(.., is_own)| is_own),
            incarnation: self.incarnation,
            addressee: line.addressee,
            ack: line.theirs.map(|theirs| (theirs, line.expected)),
            first: line.first,
            parcel,
        };
        self.outgoing.extend(detour.map(|(third, ..)| (third, packet.clone())));
        self.outgoing.push((to, packet));
    }
}

impl Line {
    fn discard(&mut self, count: usize) {
        for parcel in self.queue.drain(..count.min(self.queue.len())) {
            (self.first, self.bytes) = (self.first + 1, self.bytes - parcel.len());
            self.sent = (self.sent.0.saturating_sub(1), self.sent.1.saturating_sub(parcel.len()));
        }
        self.repeats = 0;
    }
}

//! A node without a manager: it follows one that takes it on, or the best ranked of those who seek becomes one.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::NodeId;

use super::{
    ledger::Epoch,
    message::{Body, Mia, Seek, Stamp},
    station::Station,
    succession::{Change, Vacancy},
    timer::Timer,
};
use crate::tom::Time;

/// Several of the waits between a link's dials, each of which renews it.
const NEWCOMER: Duration = Duration::from_secs(3);

pub(super) struct Election {
    vacancy: Vacancy,
    /// The others who seek, and when each last said so.
    rivals: BTreeMap<NodeId, (Seek, Time)>,
    /// The highest epoch that anyone has named.
    highest: Epoch,
    announced_eligible: bool,
}

impl Election {
    pub(super) fn begin(station: &mut Station, vacancy: Vacancy) -> Self {
        station.tom.delete_all(Timer::belongs_to_role);
        station.tom.cyclic(Timer::SeekSend, station.now, station.timeouts.beat());
        let timeouts = station.timeouts;
        station.once(Timer::Candidacy, if station.ledger.exists() { timeouts.mid } else { timeouts.request_db });
        let mut election =
            Self { vacancy, rivals: BTreeMap::new(), highest: station.accepted, announced_eligible: false };
        election.call(station);
        election
    }

    /// There is a cluster that does not know this node yet. A ledger begun beside it could come to displace its own.
    pub(super) fn hold_back(station: &mut Station) {
        if !station.ledger.exists() {
            station.once(Timer::Newcomer, NEWCOMER);
        }
    }

    fn eligible(&self, station: &Station) -> bool {
        self.rivals.len() + 1 >= station.layout.quorum()
    }

    fn call(&mut self, station: &mut Station) {
        self.announced_eligible = self.eligible(station);
        station.contacts.peers().into_iter().for_each(|peer| self.beacon(station, peer));
    }

    pub(super) fn beacon(&self, station: &mut Station, to: NodeId) {
        let seek = Seek {
            accepted: station.accepted,
            rank: station.rank(),
            eligible: self.eligible(station),
            yielding: false,
        };
        station.send(to, Body::Seek(seek));
    }

    pub(super) fn timer(&mut self, station: &mut Station, timer: Timer) {
        if timer == Timer::SeekSend {
            self.call(station);
        }
    }

    pub(super) fn seek(&mut self, station: &mut Station, from: NodeId, seek: Seek) {
        self.highest = self.highest.max(seek.accepted);
        if seek.yielding {
            station.once(Timer::Deference, station.timeouts.mid);
        } else if self.rivals.insert(from, (seek, station.now)).is_none() {
            self.beacon(station, from);
        }
    }

    pub(super) fn mia(&mut self, station: &mut Station, from: NodeId, stamp: Stamp, mia: Mia) -> Option<Change> {
        self.highest = self.highest.max(mia.epoch);
        self.rivals.remove(&from);
        let bound = station.tom.is_pending(Timer::Promise) && station.promised != Some(from);
        if mia.epoch >= station.accepted && !bound {
            return Some(Change::Follow(from, stamp, mia));
        }
        // It will raise its epoch when it hears ours, or our promise will run out.
        station.once(Timer::Deference, station.timeouts.mid);
        None
    }

    pub(super) fn bye(&mut self, from: NodeId) {
        self.rivals.remove(&from);
    }

    pub(super) fn advance(&mut self, station: &mut Station) -> Option<Change> {
        self.rivals
            .retain(|_, (_, at)| station.now - *at <= station.timeouts.mia_recv.max(station.timeouts.beat() * 2));
        if self.eligible(station) != self.announced_eligible {
            self.call(station);
        }
        let waiting = station.tom.is_pending(Timer::Candidacy);
        let rank = station.rank();
        let outranked = self.rivals.values().any(|(seek, _)| seek.rank > rank && (seek.eligible || waiting));
        let awaited = |node: &NodeId| {
            let gone = [Vacancy::Lost(*node), Vacancy::Departed(*node)].contains(&self.vacancy)
                || station.contacts.refuses(*node);
            (station.ledger.is_up(*node) || !station.ledger.exists()) && !gone && !self.rivals.contains_key(node)
        };
        let held_back =
            [Timer::Promise, Timer::Deference, Timer::Newcomer].into_iter().any(|timer| station.tom.is_pending(timer));
        if held_back
            || outranked
            || !self.eligible(station)
            || (waiting && station.contacts.peers().iter().any(awaited))
        {
            return None;
        }
        Some(Change::Lead {
            highest: self.highest,
            voters: self.rivals.keys().copied().collect(),
            vacancy: self.vacancy,
        })
    }
}

//! The manager's term: gathering the newest ledger, facing other managers, and handing over. What it does from day to
//! day is in [`super::reign`].

use std::collections::BTreeSet;

use rcode_ariel::NodeId;

use super::{
    followers::Followers,
    ledger::Epoch,
    message::{Body, Lead, Mia, Seek, Stamp, Taia},
    reign::{PROBATION, Reign},
    station::Station,
    succession::{Change, Vacancy},
    timer::Timer,
};

/// Nodes that are down are invited on one beat in this many.
const INVITE_EVERY: u32 = 4;

pub(super) struct Manager {
    epoch: Epoch,
    vacancy: Vacancy,
    followers: Followers,
    /// While gathering: those whose ledger it has yet to see.
    expected: BTreeSet<NodeId>,
    /// None while gathering.
    reign: Option<Reign>,
    beats: u32,
}

impl Manager {
    pub(super) fn begin(station: &mut Station, highest: Epoch, expected: BTreeSet<NodeId>, vacancy: Vacancy) -> Self {
        station.tom.delete_all(Timer::belongs_to_role);
        station.tom.cyclic(Timer::MiaSend, station.now, station.timeouts.mia_send);
        station.once(Timer::ReplyDb, station.timeouts.reply_db);
        station.once(Timer::Abandon, (station.timeouts.patience() + station.layout.promise()) * 2);
        if vacancy == Vacancy::Resigned {
            station.once(Timer::Handover, PROBATION);
        }
        let mut manager =
            Self { epoch: highest, vacancy, followers: Followers::default(), expected, reign: None, beats: 0 };
        manager.rise_above(station, highest);
        manager
    }

    pub(super) fn is_acting(&self) -> bool {
        self.reign.is_some()
    }

    pub(super) fn reload(&mut self, station: &mut Station) {
        self.reign.iter_mut().for_each(|reign| reign.reload(station));
    }

    /// Begins an epoch above `other`, and tells everyone.
    fn rise_above(&mut self, station: &mut Station, other: Epoch) {
        let nonce = station.incarnation.0 ^ station.now.0.max(station.contacts.last_stamp().0);
        self.epoch = Epoch { number: other.number.max(self.epoch.number) + 1, manager: Some(station.me), nonce };
        station.accepted = self.epoch;
        self.followers.restart();
        if let Some(reign) = &mut self.reign {
            reign.enter(station, self.epoch);
        }
        station.contacts.peers().into_iter().for_each(|peer| self.beacon(station, peer));
    }

    fn weight(&self, station: &Station) -> (usize, bool) {
        let shared = station.ledger.nodes().values().filter(|entry| entry.incarnation.is_some()).count() > 1;
        (self.backing(station), shared)
    }

    fn backing(&self, station: &Station) -> usize {
        if self.is_acting() { self.followers.backing(station.now, station.timeouts.patience()) } else { 0 }
    }

    /// Whether it is safe to answer a higher epoch with one higher still, which makes this ledger the newest.
    fn is_backed(&self, station: &Station) -> bool {
        !self.is_acting()
            || (self.backing(station) * 2 > self.followers.0.len() && Reign::holds_lease(station, &self.followers))
    }

    pub(super) fn beacon(&mut self, station: &mut Station, to: NodeId) {
        let lead = match &self.reign {
            Some(reign) => reign.lead(station, &mut self.followers, to),
            None => Lead::Gathering(station.ledger.version()),
        };
        station.send(to, Body::Mia(Box::new(Mia { epoch: self.epoch, weight: self.weight(station), lead })));
    }

    pub(super) fn taia(&mut self, station: &mut Station, from: NodeId, stamp: Stamp, taia: Taia) {
        if taia.epoch != self.epoch {
            return;
        }
        self.followers.update(station, from, stamp, &taia);
        match (&mut self.reign, taia.ledger) {
            (Some(reign), _) => reign.hear(station, &mut self.followers, from, stamp.incarnation, taia.report),
            (None, ledger) => {
                if let Some(newer) =
                    ledger.filter(|ledger| ledger.version > station.ledger.version() && ledger.base.is_none())
                {
                    station.apply(newer);
                }
                // One that claims a newer ledger and has not sent it is not done with.
                if taia.version > station.ledger.version() {
                    self.followers.0.remove(&from);
                } else {
                    self.expected.remove(&from);
                }
            }
        }
    }

    pub(super) fn seek(&mut self, station: &mut Station, from: NodeId, seek: Seek) -> Option<Change> {
        self.followers.0.get_mut(&from).into_iter().for_each(|follower| follower.start_over());
        if seek.accepted <= self.epoch {
            self.beacon(station, from);
        } else if self.is_backed(station) {
            self.rise_above(station, seek.accepted);
        } else {
            station.warn("another manager has been elected meanwhile; stepping down".to_owned());
            return Some(Change::Seek(Vacancy::Open));
        }
        None
    }

    /// Two managers have met. The one with more nodes on its side stays, with its ledger; between equals, the later.
    pub(super) fn mia(&mut self, station: &mut Station, from: NodeId, stamp: Stamp, mia: Mia) -> Option<Change> {
        if mia.epoch < self.epoch {
            return None;
        }
        if mia.weight < self.weight(station) && self.is_backed(station) {
            self.rise_above(station, mia.epoch);
            return None;
        }
        if self.is_acting() {
            station.warn(format!(
                "met node {}, the manager of another side; stepping down, and taking its database",
                from.0
            ));
        }
        let seek = Seek { accepted: self.epoch, rank: station.rank(), eligible: false, yielding: true };
        station
            .contacts
            .peers()
            .into_iter()
            .filter(|peer| *peer != from)
            .for_each(|peer| station.send(peer, Body::Seek(seek)));
        Some(Change::Follow(from, stamp, mia))
    }

    /// `body` is a TEIF or a Bye, or there is none because the node's port refuses connections.
    pub(super) fn distress(&mut self, station: &mut Station, from: NodeId, body: Option<Body>) {
        self.expected.remove(&from);
        if let Some(reign) = &mut self.reign {
            reign.distress(station, &mut self.followers, from, body);
        }
    }

    pub(super) fn timer(&mut self, station: &mut Station, timer: Timer) -> Option<Change> {
        match (timer, &mut self.reign) {
            (Timer::MiaSend, _) => {
                self.beats += 1;
                for peer in station.contacts.peers() {
                    let near = !self.is_acting() || station.ledger.is_up(peer) || self.followers.0.contains_key(&peer);
                    if near || self.beats.is_multiple_of(INVITE_EVERY) {
                        self.beacon(station, peer);
                    }
                }
            }
            (Timer::Abandon, None) => return Some(Change::Seek(Vacancy::Open)),
            (_, Some(reign)) => reign.timer(station, &mut self.followers, timer),
            _ => {}
        }
        None
    }

    pub(super) fn advance(&mut self, station: &mut Station) -> Option<Change> {
        let has_quorum = self.followers.0.len() + 1 >= station.layout.quorum();
        if self.reign.is_none() && has_quorum && (self.expected.is_empty() || !station.tom.is_pending(Timer::ReplyDb)) {
            station.tell(format!("this node is the manager, in epoch {}", self.epoch.number));
            self.reign = Some(Reign::begin(station, &self.followers, self.epoch, self.vacancy));
        }
        let reign = self.reign.as_mut()?;
        if !has_quorum {
            station.warn("this node has lost the majority; stepping down".to_owned());
            return Some(Change::Seek(Vacancy::Open));
        }
        for follower in reign.advance(station, &mut self.followers) {
            self.beacon(station, follower);
        }
        let heir = self.heir(station)?;
        station.tell(format!("handing the management over to node {}", heir.0));
        Some(Change::Seek(Vacancy::Resigned))
    }

    /// A follower that ranks higher, if this is a good moment to have it elected.
    fn heir(&self, station: &Station) -> Option<NodeId> {
        let (ledger, own) = (&station.ledger, station.rank());
        let followers = &self.followers.0;
        let (heir, best) =
            followers.iter().max_by_key(|(_, follower)| follower.rank).filter(|(_, best)| best.rank > own)?;
        let in_step = best.confirmed == Some(ledger.version().revision) && ledger.admits(*heir, best.stamp.incarnation);
        let quiet = ledger.head().proposal.is_none() && ledger.head().pause.is_none();
        let direct = || followers.keys().all(|node| station.contacts.is_direct(*node, station.now, &station.timeouts));
        let convenient = || quiet && !station.tom.is_pending(Timer::Probation(*heir)) && direct();
        // A manager without the cluster's applet recovers nothing, so it does not wait for a good moment.
        let urgent = best.rank.ready && !own.ready;
        (in_step && !station.tom.is_pending(Timer::Handover) && (urgent || convenient())).then_some(*heir)
    }
}

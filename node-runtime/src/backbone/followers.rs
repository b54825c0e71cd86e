//! The manager's view of its assistants: how much of the ledger each has, and how far they back it.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::NodeId;

use super::{
    ledger::{Delta, Ledger},
    message::{Rank, Stamp, Taia},
    station::Station,
};
use crate::tom::Time;

#[derive(Debug)]
pub(super) struct Follower {
    /// The stamp of its last TAIA, and when that came.
    pub(super) stamp: Stamp,
    pub(super) heard: Time,
    /// Our stamp in the last MIA that it has had. Its promise runs from some time after that.
    backs: Time,
    /// The revision that it has confirmed, and the one that it has been sent; none before the whole ledger.
    pub(super) confirmed: Option<u64>,
    sent: Option<u64>,
    /// Our stamp when sending last went back to what it had confirmed.
    rewound: Time,
    /// What it was last told about commitment and settling.
    pub(super) told: (u64, bool),
    /// The revision at which the ledger took it on; 0 if that was before this epoch.
    pub(super) admitted: u64,
    pub(super) rank: Rank,
}

impl Follower {
    /// What it has not been sent yet.
    pub(super) fn next_delta(&mut self, ledger: &Ledger) -> Delta {
        ledger.delta(self.sent.replace(ledger.version().revision))
    }

    /// It is to get the whole ledger again.
    pub(super) fn start_over(&mut self) {
        (self.confirmed, self.sent) = (None, None);
    }

    pub(super) fn lacks(&self, ledger: &Ledger) -> bool {
        self.sent != Some(ledger.version().revision)
    }
}

#[derive(Debug, Default)]
pub(super) struct Followers(pub(super) BTreeMap<NodeId, Follower>);

impl Followers {
    /// Takes in a TAIA of this epoch.
    pub(super) fn update(&mut self, station: &Station, node: NodeId, stamp: Stamp, taia: &Taia) {
        let (heard, backs, rank) = (station.now, taia.mia, taia.report.rank);
        let fresh = || Follower {
            stamp,
            heard,
            backs,
            confirmed: None,
            sent: None,
            rewound: Time(0),
            told: (0, false),
            admitted: 0,
            rank,
        };
        let follower = self.0.entry(node).or_insert_with(fresh);
        if follower.stamp.incarnation != stamp.incarnation {
            *follower = fresh();
        }
        (follower.stamp, follower.heard, follower.backs, follower.rank) = (stamp, heard, backs, rank);
        follower.confirmed = Some(taia.version.revision).filter(|_| taia.version.epoch == taia.epoch);
        // MIAs that were on their way when sending went back show the same gap, and need no second answer.
        if taia.behind && taia.mia > follower.rewound {
            (follower.sent, follower.rewound) = (follower.confirmed, station.contacts.last_stamp());
        }
    }

    /// A new epoch begins with the whole ledger.
    pub(super) fn restart(&mut self) {
        self.0.values_mut().for_each(Follower::start_over);
    }

    /// How many nodes, the manager included, have had an MIA that was sent `within` this long.
    ///
    /// It goes by the manager's own clock, so one that was frozen knows at once that it has no backing.
    pub(super) fn backing(&self, now: Time, within: Duration) -> usize {
        1 + self.0.values().filter(|follower| now - follower.backs < within).count()
    }

    /// The highest revision that is on `copies` nodes, the manager included.
    pub(super) fn replicated(&self, ledger: &Ledger, copies: usize) -> u64 {
        let mut revisions: Vec<_> = self.0.values().filter_map(|follower| follower.confirmed).collect();
        revisions.push(ledger.version().revision);
        revisions.sort_unstable();
        revisions.iter().rev().nth(copies - 1).copied().unwrap_or_default()
    }
}

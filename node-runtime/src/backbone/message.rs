//! What backbones say to each other. Any message may be lost, late, doubled or overtaken.

use rcode_ariel::{NodeId, TaskId};
use rcode_proto::Digest;
use serde::{Deserialize, Serialize};

use super::ledger::{Bid, Delta, Epoch, Version};
use crate::{
    applet::{AppletId, Refusal},
    task::{Incarnation, Observation, OrderId, Roster},
    tom::Time,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) from: NodeId,
    pub(crate) to: NodeId,
    /// The node that passed it on, if one did.
    pub(crate) via: Option<NodeId>,
    pub(crate) stamp: Stamp,
    /// The last stamp that the sender has had from the addressee: the proof that it hears.
    pub(crate) echo: Option<Stamp>,
    /// The neighbour through which the sender hears the addressee now; the addressee itself, if directly.
    pub(crate) hears: Option<NodeId>,
    pub(crate) body: Body,
}

/// The sender's clock, which never gives one time twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) incarnation: Incarnation,
    pub(crate) time: Time,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Body {
    /// Only an echo, for a node that has not shown that it hears. If it `asks`, it wants one back.
    Hello {
        asks: bool,
    },
    /// Manager is alive.
    Mia(Box<Mia>),
    /// This assistant is alive.
    Taia(Box<Taia>),
    /// This entity is faulty: the sender's backbone hung, and its guard is reviving it.
    Teif,
    /// From the sender's guard: its backbone is late, but at work. It renews no lease.
    Busy,
    /// The sender has no manager.
    Seek(Seek),
    /// The sender has stopped its tasks, and is exiting.
    Bye,
    /// Asks for an applet file from this byte on.
    Want {
        #[serde(with = "hex")]
        digest: Digest,
        offset: usize,
    },
    Chunk(Box<Chunk>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Mia {
    pub(crate) epoch: Epoch,
    /// How many nodes are on its side now, and whether its ledger has ever been on two. Of two managers that meet, the
    /// heavier stays.
    pub(crate) weight: (usize, bool),
    pub(crate) lead: Lead,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Lead {
    /// It was just elected, and wants any ledger that is newer than this.
    Gathering(Version),
    /// The addressee is not following it yet.
    Inviting,
    Leading {
        delta: Box<Delta>,
        /// The ledger is replicated up to this revision, so its orders may be carried out.
        committed: u64,
        /// In majority mode: the addressee's tasks may run for a lease from this time on its own clock.
        lease: Option<Time>,
        /// In majority mode: no node runs a task that the ledger does not want, so tasks may be started.
        settled: bool,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Taia {
    /// The epoch that it follows, and the stamp of the last MIA that it had.
    pub(crate) epoch: Epoch,
    pub(crate) mia: Time,
    pub(crate) version: Version,
    /// That MIA did not join on to its ledger.
    pub(crate) behind: bool,
    /// Its whole ledger, for a manager that is gathering and has an older one.
    pub(crate) ledger: Option<Delta>,
    pub(crate) report: Report,
}

/// What a node has to tell the manager. It is repeated until the ledger shows it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Report {
    /// Its tasks, under a number that changes with them.
    pub(crate) roster: Option<(u64, Roster)>,
    pub(crate) observations: Vec<(TaskId, Observation)>,
    /// The chores that it has done.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) done: Vec<OrderId>,
    /// Why some of them came to nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) failures: Vec<(OrderId, String)>,
    /// Every task that the ledger wants off is off.
    pub(crate) aligned: bool,
    pub(crate) rank: Rank,
    pub(crate) applets: AppletReport,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct AppletReport {
    pub(crate) holds: Option<AppletId>,
    pub(crate) generation: u64,
    /// The applet that it wants the cluster to swap to, under a number that grows.
    pub(crate) request: Option<(u64, Bid)>,
    /// Its vote on the proposal with this number.
    pub(crate) vote: Option<(u64, Result<(), Refusal>)>,
}

/// Who should manage: the greatest, comparing the fields in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    /// It has a ledger, and the applet that is in force in it.
    pub(crate) ready: bool,
    /// The script makes it manager.
    pub(crate) defined: bool,
    pub(crate) id: NodeId,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Seek {
    /// It follows no epoch below this.
    pub(crate) accepted: Epoch,
    pub(crate) rank: Rank,
    /// It hears enough others to become manager.
    pub(crate) eligible: bool,
    /// It was manager, and is going over to another, as its assistants should.
    pub(crate) yielding: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Chunk {
    #[serde(with = "hex")]
    pub(crate) digest: Digest,
    pub(crate) offset: usize,
    pub(crate) total: usize,
    #[serde(with = "hex")]
    pub(crate) bytes: Vec<u8>,
}

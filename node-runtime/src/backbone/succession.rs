//! How a node goes from one role to the next. The roles ask for a change, and need not know each other.

use std::collections::BTreeSet;

use rcode_ariel::NodeId;

use super::{
    ledger::Epoch,
    message::{Mia, Stamp},
};

pub(super) enum Change {
    /// Look for a manager.
    Seek(Vacancy),
    /// Become an assistant of the sender of this MIA.
    Follow(NodeId, Stamp, Mia),
    /// Become manager in an epoch above `highest`, once the `voters` have shown their ledgers.
    Lead { highest: Epoch, voters: BTreeSet<NodeId>, vacancy: Vacancy },
}

/// Why a node has no manager.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Vacancy {
    /// Its backbone has just started, or its manager has given up or is being revived.
    Open,
    /// Its manager went silent.
    Lost(NodeId),
    /// Its manager stopped its tasks and left.
    Departed(NodeId),
    /// It was manager, and has made way for a better one.
    Resigned,
}

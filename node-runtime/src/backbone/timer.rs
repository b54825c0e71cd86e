//! Every time-out of the backbone.

use rcode_ariel::NodeId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// Cyclic: show the local guard that the backbone is alive.
    AliveClear,
    /// Cyclic: the manager says "manager is alive" to every node.
    MiaSend,
    /// An assistant has not heard that for too long, and suspects the manager.
    MiaRecv,
    /// Cyclic: an assistant says "this assistant is alive".
    TaiaSend,
    /// The manager has not heard that for too long, and suspects the node.
    TaiaRecv(NodeId),
    /// A suspected node has sent no "this entity is faulty" either, so all of it is dead.
    Teif(NodeId),
    /// In majority mode: a silent node's lease has run out, so its tasks have stopped and may be replaced.
    Fenced(NodeId),
    /// Cyclic: a node without a manager calls for one.
    SeekSend,
    /// It has waited long enough for the nodes that have not called: `REQUEST_DB` at its start, `MID` later.
    Candidacy,
    /// Another manager is about, and has this long to take the node on.
    Deference,
    /// No peer has said for a while that its cluster file lacks this node, so it may begin a ledger.
    Newcomer,
    /// In majority mode: the node's promise to its last manager has run out.
    Promise,
    /// A new manager has waited long enough for its peers' databases.
    ReplyDb,
    /// A new manager has not found its majority after all.
    Abandon,
    /// Nodes that were never seen, or are not back from a reboot, now count as down.
    Join,
    /// A node that was told to reboot has not done so; if it leaves now, that is a fault.
    Rebooting(NodeId),
    /// A node that came back has been up long enough to be handed the management.
    Probation(NodeId),
    /// A manager that handed over and was elected again may try once more.
    Handover,
    /// A `PAUSE` is over.
    Pause,
    /// The manager looks at the recoveries that are open.
    Outcomes,
    /// A manager gives up on getting the cluster's applet.
    Stranded,
    /// A peer has not sent the next part of an applet.
    Fetch,
    /// The cluster has not decided on this node's request for a swap.
    Request,
    /// A node whose applet is later than the cluster's asks for it again.
    Insist,
    /// Applets that were refused for a passing reason may be tried again.
    Forgive,
}

impl Timer {
    /// Whether it waits for a peer. Time in which this node itself did not run does not count against these.
    pub(super) fn waits_for_peer(self) -> bool {
        matches!(
            self,
            Self::MiaRecv
                | Self::TaiaRecv(_)
                | Self::Teif(_)
                | Self::Candidacy
                | Self::Deference
                | Self::ReplyDb
                | Self::Join
                | Self::Stranded
        )
    }

    /// Whether it ends with the role that set it.
    pub(super) fn belongs_to_role(self) -> bool {
        !matches!(self, Self::AliveClear | Self::Promise | Self::Fetch | Self::Request | Self::Insist | Self::Forgive)
    }
}

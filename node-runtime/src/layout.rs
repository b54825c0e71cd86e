//! The part of the cluster file that the state machines need: which nodes and tasks there are, and how they fail over.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rcode_ariel::{Cluster, Feature, NodeId, TaskId, Timeouts};

use crate::deed::Power;

/// The parts of ARIEL beyond sections and the actions on tasks that a node honours.
const FEATURES: &[Feature] = &[
    Feature::Messaging,
    Feature::Watchdogs,
    Feature::NVersion,
    Feature::Replication,
    Feature::RetryBlocks,
    Feature::ConsensusRecoveryBlocks,
    Feature::NodeFaults,
    Feature::NodeActions,
    Feature::BackboneTimeouts,
    Feature::StableMemory,
    Feature::DistributedMemory,
    Feature::Barriers,
];

#[derive(Debug, Clone, Default)]
pub(crate) struct Layout {
    pub(crate) nodes: BTreeSet<NodeId>,
    pub(crate) tasks: BTreeMap<TaskId, Placement>,
    pub(crate) task_names: BTreeMap<TaskId, String>,
    /// In majority mode, how long tasks go on without word from a majority.
    pub(crate) lease: Option<Duration>,
    /// How long a node that was never seen may take to start before it counts as down.
    pub(crate) join_timeout: Duration,
    pub(crate) allows_injection: bool,
    /// Each with the node that runs it, if that is not the manager.
    pub(crate) hooks: BTreeMap<u32, Option<NodeId>>,
    pub(crate) metrics: BTreeSet<String>,
    /// The actions on nodes for which there is a command.
    pub(crate) powers: BTreeSet<(Power, NodeId)>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Placement {
    pub(crate) node: NodeId,
    pub(crate) autostart: bool,
    pub(crate) oneshot: bool,
    pub(crate) stop_grace: Duration,
    /// How long a run may take to its first heartbeat, or answer.
    pub(crate) start_grace: Duration,
    /// The `WATCHDOG_USEC` that the cluster file gives it.
    pub(crate) told_period: Option<Duration>,
    pub(crate) has_probe: bool,
    /// Whether it has a folder that a retry block rolls back.
    pub(crate) has_state: bool,
}

impl Layout {
    /// Without the tasks' names, which only an applet that is not yet in force must agree with.
    pub(crate) fn offer(&self) -> Cluster {
        let mut cluster = Cluster::default();
        cluster.nodes.clone_from(&self.nodes);
        cluster.tasks.extend(self.tasks.iter().map(|(task, placement)| (*task, placement.node)));
        cluster.features.extend(FEATURES.iter().map(|feature| feature.name().to_owned()));
        cluster.features.extend(self.allows_injection.then(|| Feature::Injection.name().to_owned()));
        cluster.hooks.extend(self.hooks.keys());
        cluster.metrics.clone_from(&self.metrics);
        cluster
    }

    pub(crate) fn host_of(&self, task: TaskId) -> Option<NodeId> {
        self.tasks.get(&task).map(|placement| placement.node)
    }

    pub(crate) fn hosted_on(&self, node: NodeId) -> impl Iterator<Item = (TaskId, Placement)> {
        self.tasks
            .iter()
            .filter(move |(_, placement)| placement.node == node)
            .map(|(task, placement)| (*task, *placement))
    }

    /// How many nodes a manager needs on its side, itself included.
    pub(crate) fn quorum(&self) -> usize {
        if self.lease.is_some() { self.nodes.len() / 2 + 1 } else { 1 }
    }

    /// How long after its manager's last word a node follows no other. Two managers never hold a majority at once.
    pub(crate) fn promise(&self) -> Duration {
        self.lease.unwrap_or_default() / 5
    }

    /// Checks that leases are renewed in time, and outlast an election, under these time-outs.
    pub(crate) fn suits(&self, timeouts: &Timeouts) -> Result<(), String> {
        let needed = (timeouts.beat() * 20).max((timeouts.patience() + timeouts.mid) * 2);
        match self.lease {
            Some(lease) if lease < needed => Err(format!(
                "the backbone's time-outs need a lease of {}, and the cluster file gives {}; raise `lease`",
                humantime::format_duration(needed),
                humantime::format_duration(lease)
            )),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
impl Placement {
    pub(crate) fn plain(node: NodeId, stop_grace: Duration) -> Self {
        let start_grace = Duration::from_secs(1);
        Self {
            node,
            autostart: true,
            oneshot: false,
            stop_grace,
            start_grace,
            told_period: None,
            has_probe: false,
            has_state: false,
        }
    }
}

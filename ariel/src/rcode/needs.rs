//! What a program names and uses. It is worked out from the r-code, so the two cannot disagree.

use std::collections::{BTreeMap, BTreeSet};

use super::{Image, Op, Operand, Verb};
use crate::{
    NodeId, TaskId,
    config::{Alarm, Barrier, Declaration, Scheme, metric},
};

/// Something that a script may use and a node may be unable to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Feature {
    /// `SEND`, `WARN` and mailbox aliases.
    Messaging,
    /// `WATCHDOG`.
    Watchdogs,
    /// `N-VERSION`.
    NVersion,
    /// `REPLICATED`.
    Replication,
    /// `RETRY BLOCK`.
    RetryBlocks,
    /// `CONSENSUS RECOVERY BLOCK`.
    ConsensusRecoveryBlocks,
    /// `INJECT`.
    Injection,
    /// Guards on nodes.
    NodeFaults,
    /// Actions on nodes.
    NodeActions,
    /// The backbone's time-outs.
    BackboneTimeouts,
    /// `STABLE MEMORY`.
    StableMemory,
    /// `DISTRIBUTED MEMORY`.
    DistributedMemory,
    /// `BARRIER`.
    Barriers,
}

impl Feature {
    /// Its name in a node's offer.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// What a script has that uses it.
    pub(crate) fn construct(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Messaging => ("messaging", "SEND, WARN or a mailbox alias"),
            Self::Watchdogs => ("watchdogs", "a WATCHDOG"),
            Self::NVersion => ("n-version", "an N-VERSION task"),
            Self::Replication => ("replication", "a REPLICATED task"),
            Self::RetryBlocks => ("retry-blocks", "a RETRY BLOCK"),
            Self::ConsensusRecoveryBlocks => ("consensus-recovery-blocks", "a CONSENSUS RECOVERY BLOCK"),
            Self::Injection => ("injection", "INJECT"),
            Self::NodeFaults => ("node-faults", "a guard on a node"),
            Self::NodeActions => ("node-actions", "an action on a node"),
            Self::BackboneTimeouts => ("backbone-timeouts", "the backbone's time-outs"),
            Self::StableMemory => ("stable-memory", "a STABLE MEMORY"),
            Self::DistributedMemory => ("distributed-memory", "a DISTRIBUTED MEMORY"),
            Self::Barriers => ("barriers", "a BARRIER"),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Needs {
    /// Every task declared or named, watchdogs included.
    pub(crate) tasks: BTreeSet<TaskId>,
    pub(crate) nodes: BTreeSet<NodeId>,
    pub(crate) hosts: BTreeMap<TaskId, NodeId>,
    /// Numbers that stand for a tool, and need no program in the cluster file.
    pub(crate) tools: BTreeSet<TaskId>,
    pub(crate) hooks: BTreeSet<u32>,
    pub(crate) metrics: BTreeSet<String>,
    pub(crate) features: BTreeSet<Feature>,
    /// Whether it acts on tasks that it does not name.
    pub(crate) any_task: bool,
    /// Whether any instruction can be about a node.
    pub(crate) has_nodes: bool,
}

impl Needs {
    pub(crate) fn of(image: &Image) -> Self {
        let mut needs = Self::default();
        for declaration in &image.declarations {
            needs.declare(declaration);
        }
        // A number that stands for a group of members is no task of its own.
        for declaration in &image.declarations {
            if let Declaration::Redundant(redundant) = declaration
                && redundant.is_group()
            {
                needs.tasks.remove(&redundant.id);
                needs.hosts.remove(&redundant.id);
            }
        }
        let mut node_slots = BTreeSet::new();
        for op in &image.code {
            let mut on_nodes = false;
            for operand in op.operands() {
                match operand {
                    Operand::Task(task) => drop(needs.tasks.insert(task)),
                    Operand::Node(node) => drop(needs.nodes.insert(node)),
                    Operand::AllTasks => needs.any_task = true,
                    _ => {}
                }
                on_nodes |=
                    operand.names_nodes() || matches!(operand, Operand::Slot(slot) if node_slots.contains(&slot));
            }
            needs.has_nodes |= on_nodes;
            match op {
                Op::Hosts { into, .. } => drop(node_slots.insert(*into)),
                Op::Select { into, .. } if on_nodes => drop(node_slots.insert(*into)),
                Op::Act(Verb::Send(_), _) | Op::SendIds { .. } | Op::Warn(_) => needs.uses(Feature::Messaging),
                Op::Act(Verb::RemoveAny | Verb::RemoveCode(_) | Verb::Clear, _) | Op::Test(..) | Op::Read(..)
                    if on_nodes =>
                {
                    needs.uses(Feature::NodeFaults);
                }
                Op::Act(..) if on_nodes => needs.uses(Feature::NodeActions),
                Op::Call { hook, .. } => drop(needs.hooks.insert(*hook)),
                _ => {}
            }
        }
        needs
    }

    fn uses(&mut self, feature: Feature) {
        self.features.insert(feature);
    }

    /// The tasks that `declaration` names.
    pub(crate) fn tasks_in(declaration: &Declaration) -> Vec<TaskId> {
        match declaration {
            Declaration::Task { id: task, .. } | Declaration::Alias { task, .. } => vec![*task],
            Declaration::Group { members, .. } | Declaration::Barrier(Barrier { members, .. }) => members.clone(),
            Declaration::Alpha { task, .. } => Vec::from_iter(*task),
            Declaration::Watchdog(watchdog) => {
                let warned = watchdog.on_error.iter().filter_map(|alarm| match alarm {
                    Alarm::WarnTask(task) => Some(*task),
                    _ => None,
                });
                warned.chain(watchdog.watches).chain([watchdog.id]).collect()
            }
            Declaration::Redundant(task) => {
                task.tasks_and_tests().chain(task.on_success).chain(task.on_error.map(|(to, _)| to)).collect()
            }
            _ => Vec::new(),
        }
    }

    fn declare(&mut self, declaration: &Declaration) {
        self.tasks.extend(Self::tasks_in(declaration));
        match declaration {
            Declaration::Role { node, .. } => drop(self.nodes.insert(*node)),
            Declaration::Timeout { .. } => self.uses(Feature::BackboneTimeouts),
            Declaration::Task { id, node, .. } => {
                self.nodes.insert(*node);
                self.hosts.insert(*id, *node);
            }
            Declaration::Alias { .. } => self.uses(Feature::Messaging),
            Declaration::Watchdog(watchdog) => {
                self.uses(Feature::Watchdogs);
                self.tools.insert(watchdog.id);
                if watchdog.on_error.contains(&Alarm::Reboot) {
                    self.uses(Feature::NodeActions);
                }
                if watchdog.on_error.iter().any(|alarm| matches!(alarm, Alarm::WarnTask(_))) {
                    self.uses(Feature::Messaging);
                }
            }
            Declaration::Redundant(redundant) => {
                self.uses(match redundant.scheme {
                    Scheme::NVersion => Feature::NVersion,
                    Scheme::Active | Scheme::PrimaryBackup => Feature::Replication,
                    Scheme::Retry(_) => Feature::RetryBlocks,
                    Scheme::ConsensusRecovery => Feature::ConsensusRecoveryBlocks,
                });
                self.metrics.extend(redundant.metric.clone().filter(|name| !metric::BUILT_IN.contains(&name.as_str())));
            }
            Declaration::StableMemory { .. } => self.uses(Feature::StableMemory),
            Declaration::DistributedMemory { .. } => self.uses(Feature::DistributedMemory),
            Declaration::Barrier(_) => self.uses(Feature::Barriers),
            Declaration::Injection { node, .. } => {
                self.nodes.insert(*node);
                self.uses(Feature::Injection);
            }
            Declaration::DefaultAction(_) => self.any_task = true,
            _ => {}
        }
    }
}

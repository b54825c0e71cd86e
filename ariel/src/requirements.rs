//! What a program requires of a cluster. It is worked out from the program, so the two cannot disagree.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use crate::{
    NodeId, Program, TaskId,
    config::{Alarm, Barrier, Declaration, Scheme, metric},
    rcode::{Image, Op, Operand, Verb},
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

/// What a cluster has, as one of its nodes offers it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cluster {
    /// Its nodes.
    pub nodes: BTreeSet<NodeId>,
    /// Its tasks, each with its host.
    pub tasks: BTreeMap<TaskId, NodeId>,
    /// The hooks that `CALL` may run.
    pub hooks: BTreeSet<u32>,
    /// The metrics that a vote may use, besides those that are built in.
    pub metrics: BTreeSet<String>,
    /// The names of the [`Feature`]s that the node honours.
    pub features: BTreeSet<String>,
}

/// Why a cluster cannot run a program.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Misfit(Vec<String>);

impl fmt::Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("; "))
    }
}

impl std::error::Error for Misfit {}

#[derive(Debug, Clone, Default)]
pub(crate) struct Needs {
    /// Every task declared or named, watchdogs included.
    pub(crate) tasks: BTreeSet<TaskId>,
    pub(crate) nodes: BTreeSet<NodeId>,
    pub(crate) hosts: BTreeMap<TaskId, NodeId>,
    /// Numbers that stand for a tool, and need no program in the cluster file.
    tools: BTreeSet<TaskId>,
    hooks: BTreeSet<u32>,
    metrics: BTreeSet<String>,
    features: BTreeSet<Feature>,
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
                on_nodes |= matches!(operand, Operand::Node(_) | Operand::AllNodes)
                    || matches!(operand, Operand::Slot(slot) if node_slots.contains(&slot));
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
                let members = task.members.iter().flat_map(|member| member.test.into_iter().chain([member.task]));
                members.chain(task.on_success).chain(task.on_error.map(|(to, _)| to)).collect()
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

impl Program {
    /// Whether `cluster` has all that the program names, and agrees with all that it declares.
    pub fn fits(&self, cluster: &Cluster) -> Result<(), Misfit> {
        let needs = &self.needs;
        let mut reasons = Vec::new();
        let mut lacks = |what: &str, missing: Option<String>| {
            reasons.extend(missing.map(|missing| format!("it needs {what}{missing}, which the cluster file lacks")));
        };
        lacks("", list(needs.tasks.difference(&needs.tools).filter(|task| !cluster.tasks.contains_key(task))));
        lacks("", list(needs.nodes.difference(&cluster.nodes)));
        lacks("hook ", list(needs.hooks.difference(&cluster.hooks)));
        lacks("metric ", list(needs.metrics.difference(&cluster.metrics)));
        reasons.extend(needs.hosts.iter().find_map(|(task, node)| {
            let host = cluster.tasks.get(task).filter(|host| *host != node)?;
            Some(format!("it puts {task} on {node}, and the cluster file puts it on {host}"))
        }));
        reasons.extend(self.declarations().iter().find_map(|declaration| match declaration {
            Declaration::Redundant(it) if it.is_group() && cluster.tasks.contains_key(&it.id) => {
                Some(format!("it makes {} a redundant task, and the cluster file has a task of that number", it.id))
            }
            _ => None,
        }));
        let mut hosted = BTreeMap::<NodeId, usize>::new();
        cluster.tasks.values().for_each(|host| *hosted.entry(*host).or_default() += 1);
        reasons.extend(self.declarations().iter().find_map(|declaration| match *declaration {
            Declaration::NodeCount(count) if count as usize != cluster.nodes.len() => {
                Some(format!("it says NPROCS = {count}, and the cluster file has {} nodes", cluster.nodes.len()))
            }
            _ => None,
        }));
        reasons.extend(self.declarations().iter().find_map(|declaration| match *declaration {
            Declaration::TaskCount { node, count } => {
                let hosted = hosted.get(&node).copied().unwrap_or_default();
                (hosted > count as usize)
                    .then(|| format!("it says {declaration}, and the cluster file puts {hosted} there"))
            }
            _ => None,
        }));
        let unknown = needs.features.iter().filter(|feature| !cluster.features.contains(feature.name()));
        if unknown.clone().any(|feature| *feature == Feature::Injection) {
            reasons.push("it uses INJECT, which needs `allow_injection = true` in the cluster file".to_owned());
        }
        reasons.extend(
            list(unknown.filter(|feature| **feature != Feature::Injection).map(|feature| feature.words().1))
                .map(|features| format!("it uses {features}, which this node does not support")),
        );
        let tasks = cluster.tasks.len() + needs.tools.len();
        reasons.extend(self.bound_in(tasks, cluster.nodes.len()).err().map(|error| format!("in this cluster {error}")));
        if reasons.is_empty() { Ok(()) } else { Err(Misfit(reasons)) }
    }

    /// What it requires of a cluster, as pairs of a heading and a list, for people to read.
    pub fn requirements(&self) -> Vec<(&'static str, Vec<String>)> {
        fn all(items: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
            items.into_iter().map(|item| item.to_string()).collect()
        }
        let needs = &self.needs;
        vec![
            ("tasks", all(needs.tasks.difference(&needs.tools))),
            ("nodes", all(&needs.nodes)),
            ("hooks", all(&needs.hooks)),
            ("metrics", all(&needs.metrics)),
            ("features", all(needs.features.iter().map(|feature| feature.name()))),
        ]
    }
}

/// The first few of `items`, and how many more there are; nothing if there are none.
pub(crate) fn list(mut items: impl Iterator<Item = impl fmt::Display>) -> Option<String> {
    let first: Vec<String> = items.by_ref().take(8).map(|item| item.to_string()).collect();
    match items.count() {
        _ if first.is_empty() => None,
        0 => Some(first.join(", ")),
        more => Some(format!("{} and {more} more", first.join(", "))),
    }
}

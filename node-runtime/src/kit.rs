//! An applet's tools, by their numbers.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rcode_ariel::{
    BarrierId, MemoryId, NodeId, Program, TaskId,
    config::{Barrier, Declaration, Redundant, Watchdog},
};

use crate::layout::Layout;

/// The phase of a watchdog that has missed a heartbeat.
pub(crate) const EXPIRED: i64 = 1;

pub(crate) struct Kit {
    pub(crate) program: Arc<Program>,
    pub(crate) watchdogs: BTreeMap<TaskId, PlacedWatchdog>,
    pub(crate) redundant: BTreeMap<TaskId, Arc<Redundant>>,
    pub(crate) barriers: BTreeMap<BarrierId, Barrier>,
    pub(crate) memories: BTreeMap<MemoryId, Memory>,
    /// The task that each mailbox number and alias stands for.
    pub(crate) aliases: BTreeMap<u32, TaskId>,
    /// The tasks whose good judgements come from a watchdog or a vote, and not from time.
    pub(crate) judged: BTreeSet<TaskId>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct PlacedWatchdog {
    pub(crate) declared: Watchdog,
    pub(crate) home: NodeId,
    /// The script puts it on that node, so it shares the node's faults as a task would.
    pub(crate) pinned: bool,
    /// Not if it watches one task and has the number of another, or of the same.
    pub(crate) has_record: bool,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Memory {
    Stable { confirmations: u32 },
    Distributed { timeout: Option<Duration> },
}

impl Kit {
    pub(crate) fn of(program: &Arc<Program>, layout: &Layout) -> Self {
        let mut kit = Self {
            program: Arc::clone(program),
            watchdogs: BTreeMap::new(),
            redundant: BTreeMap::new(),
            barriers: BTreeMap::new(),
            memories: BTreeMap::new(),
            aliases: BTreeMap::new(),
            judged: BTreeSet::new(),
        };
        let placed = program.declarations().iter().filter_map(|declaration| match declaration {
            Declaration::Task { id, node, .. } => Some((*id, *node)),
            _ => None,
        });
        let placed: BTreeMap<_, _> = placed.collect();
        for declaration in program.declarations() {
            match declaration {
                Declaration::Watchdog(watchdog) => {
                    kit.judged.extend(watchdog.watches);
                    kit.watchdogs.insert(watchdog.id, PlacedWatchdog::new(watchdog, placed.get(&watchdog.id), layout));
                }
                Declaration::Redundant(redundant) => {
                    kit.judged.extend(redundant.members.iter().map(|member| member.task));
                    kit.redundant.insert(redundant.id, Arc::new(redundant.clone()));
                }
                Declaration::Barrier(barrier) => drop(kit.barriers.insert(barrier.id, barrier.clone())),
                &Declaration::StableMemory { id, confirmations } => {
                    kit.memories.insert(id, Memory::Stable { confirmations });
                }
                &Declaration::DistributedMemory { id, timeout } => {
                    kit.memories.insert(id, Memory::Distributed { timeout: timeout.map(Into::into) });
                }
                &Declaration::Alias { task, mailbox, alias } => {
                    kit.aliases.entry(mailbox).or_insert(task);
                    kit.aliases.insert(alias, task);
                }
                _ => {}
            }
        }
        kit
    }
}

impl PlacedWatchdog {
    fn new(declared: &Watchdog, placed: Option<&NodeId>, layout: &Layout) -> Self {
        let has_record = declared.watches.is_none() || !layout.tasks.contains_key(&declared.id);
        let placed = placed.copied().filter(|_| has_record);
        let beside = layout.host_of(declared.watches.unwrap_or(declared.id));
        let home = placed.or(beside).or(layout.nodes.first().copied()).unwrap_or(NodeId(0));
        Self { declared: declared.clone(), home, pinned: placed.is_some(), has_record }
    }

    pub(crate) fn period(&self) -> Duration {
        self.declared.period.into()
    }
}

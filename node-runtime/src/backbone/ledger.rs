//! The replicated state: the fault database, the plans under way, and the applet in force.
//!
//! Only the manager writes it. Every other node keeps a copy, from deltas.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rcode_ariel::{Effect, Entity, Memory, NodeId, Record, TaskId, Timeouts};
use serde::{Deserialize, Serialize};

use crate::{
    applet::{AppletId, Refusal},
    deed::Deed,
    site::Site,
    task::{Incarnation, Observation, Order, OrderId, RunId},
    tom::Time,
};

/// One manager's term. The default comes before any.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub(crate) number: u64,
    pub(crate) manager: Option<NodeId>,
    /// Nodes forget their epochs when they die, so a number can come twice; this keeps the two apart.
    pub(crate) nonce: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Version {
    pub(crate) epoch: Epoch,
    pub(crate) revision: u64,
}

/// What belongs to no one task or node.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Head {
    pub(crate) applet: Option<InForce>,
    pub(crate) proposal: Option<Proposal>,
    pub(crate) memory: Memory,
    /// Why RINT is due to run, if it is.
    pub(crate) wake: Option<String>,
    /// One of the faults that it is due for was injected.
    pub(crate) injected: bool,
    pub(crate) pause: Option<Pause>,
    /// Oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) chores: Vec<Chore>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct InForce {
    pub(crate) id: AppletId,
    /// The site whose broker assigned it.
    pub(crate) site: Site,
    pub(crate) generation: u64,
    /// These two follow from the applet, and bind also a node that does not have it.
    pub(crate) timeouts: Timeouts,
    pub(crate) manager: Option<NodeId>,
}

/// An applet that every node is asked to verify and store, so that all can swap to it at once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub(crate) number: u64,
    pub(crate) bid: Bid,
    pub(crate) by: NodeId,
}

/// An applet that a node wants in force.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bid {
    pub(crate) id: AppletId,
    /// The site whose broker assigned it.
    pub(crate) site: Site,
    /// That broker waits for the answer. Otherwise it is the node's own applet, which the others have missed.
    pub(crate) assigned: bool,
}

impl Bid {
    pub(super) fn is_for(&self, id: &AppletId, site: &Site) -> bool {
        self.id == *id && self.site.is(site)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pause {
    pub(crate) seconds: u32,
    /// The wait begins when this step is done.
    pub(crate) after: Option<Link>,
    /// Its run is for an injected fault.
    #[serde(default)]
    pub(crate) injected: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Presence {
    /// Not seen yet, or rebooting on an order. It may still be starting, so it has no error.
    #[default]
    Absent,
    Up,
    Down,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeEntry {
    pub(crate) record: Record,
    pub(crate) presence: Presence,
    pub(crate) incarnation: Option<Incarnation>,
    /// Counts the times that it was taken on, so that even a copy that never had it as down shows that it was.
    pub(crate) stay: u64,
    /// The number of the last roster that it has given.
    pub(crate) roster: u64,
    pub(crate) holds: Option<AppletId>,
    /// The number of its last request for a swap that was decided, and the refusal if there was one.
    pub(crate) served: u64,
    pub(crate) declined: Option<Refusal>,
    /// It was told to reboot, so its leaving is no error.
    pub(crate) rebooting: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct TaskEntry {
    /// None once its node has given it up, until another takes it.
    pub(crate) host: Option<NodeId>,
    pub(crate) record: Record,
    pub(crate) order: Order,
    /// Its share of the plans under way, oldest first.
    pub(crate) steps: VecDeque<Step>,
    /// The last observation that the record takes account of.
    pub(crate) seen: Option<Observation>,
    /// The last error that the record has counted, in words.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) last_error: String,
    pub(crate) kind: Kind,
    /// A spare whose process is kept running while its record says that it waits.
    pub(crate) standby: bool,
    /// A spare that an action has started, and none has stopped since. No swap puts it on standby. Or a
    /// watchdog that has been fed, and so expects heartbeats also after its node has restarted.
    pub(crate) woken: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    #[default]
    Process,
    /// The database knows its node only if it is `pinned` there.
    Watchdog { pinned: bool },
}

/// Names a step of a plan.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Link {
    Step(TaskId, u64),
    Chore(OrderId),
}

/// A step that is a deed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Chore {
    pub(crate) id: OrderId,
    pub(crate) deed: Deed,
    pub(crate) after: Option<Link>,
    /// The task of the next step of its plan.
    pub(crate) then: Option<TaskId>,
    pub(crate) given: Option<Charge>,
}

/// Who is to do a chore, and the revision of the ledger that first said so.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Charge {
    pub(crate) node: NodeId,
    pub(crate) incarnation: Incarnation,
    pub(crate) revision: u64,
}

/// A start or stop. It waits for those before it on its task and in its plan, so no plan waits for a later one.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) number: u64,
    pub(crate) effect: Effect,
    pub(crate) after: Option<Link>,
    /// The task of the next step of its plan.
    pub(crate) then: Option<TaskId>,
    /// It is the task's order now.
    pub(crate) ordered: bool,
}

/// The entries that changed after `base`, or all of them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Delta {
    pub(crate) version: Version,
    pub(crate) base: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) head: Option<Head>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) nodes: Vec<(NodeId, NodeEntry)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) tasks: Vec<(TaskId, TaskEntry)>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Ledger {
    version: Version,
    head: Head,
    nodes: BTreeMap<NodeId, NodeEntry>,
    tasks: BTreeMap<TaskId, TaskEntry>,
    /// On the manager: the revision at which each entry last changed, and the reverse. `None` is the head.
    changed: BTreeMap<Option<Entity>, u64>,
    changes: BTreeSet<(u64, Option<Entity>)>,
    /// When, by this node's clock, each task's observation came. It is not replicated.
    seen_at: BTreeMap<TaskId, Time>,
}

impl Ledger {
    pub(crate) fn version(&self) -> Version {
        self.version
    }

    /// Whether any manager has written it.
    pub(crate) fn exists(&self) -> bool {
        self.version.epoch.manager.is_some()
    }

    pub(crate) fn head(&self) -> &Head {
        &self.head
    }

    pub(crate) fn nodes(&self) -> &BTreeMap<NodeId, NodeEntry> {
        &self.nodes
    }

    pub(crate) fn tasks(&self) -> &BTreeMap<TaskId, TaskEntry> {
        &self.tasks
    }

    pub(crate) fn is_up(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|entry| entry.presence == Presence::Up)
    }

    /// Whether it has this very process of `node` as up.
    pub(crate) fn admits(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.is_up(node) && self.nodes[&node].incarnation == Some(incarnation)
    }

    /// Whether its own record says that it is isolated.
    pub(super) fn is_flagged(&self, entity: Entity) -> bool {
        match entity {
            Entity::Task(task) => self.tasks.get(&task).is_some_and(|entry| entry.record.isolated()),
            Entity::Node(node) => self.nodes.get(&node).is_some_and(|entry| entry.record.isolated()),
        }
    }

    /// Whether it is isolated, or its node is.
    pub(crate) fn is_isolated(&self, task: TaskId) -> bool {
        let entry = self.tasks.get(&task);
        entry
            .is_some_and(|entry| entry.record.isolated() || entry.host.is_some_and(|host| self.is_flagged(host.into())))
    }

    /// Whether `run` is the task's present one. Once it is decided that a run ends, how it fares is of no interest.
    pub(super) fn is_current(&self, task: TaskId, run: RunId) -> bool {
        self.tasks.get(&task).is_some_and(|entry| {
            entry.seen.as_ref().is_some_and(|seen| seen.run == run)
                && !entry.order.goal.ends(run)
                && entry.steps.iter().all(|step| step.ordered)
        })
    }

    /// An id for what the next change puts in.
    pub(super) fn next_id(&self) -> OrderId {
        OrderId { epoch: self.version.epoch.nonce, revision: self.version.revision + 1 }
    }

    pub(super) fn hosted_on(&self, node: NodeId) -> Vec<TaskId> {
        self.tasks.iter().filter(|(_, entry)| entry.host == Some(node)).map(|(task, _)| *task).collect()
    }

    pub(super) fn seen_at(&self, task: TaskId) -> Option<Time> {
        self.seen_at.get(&task).copied()
    }

    /// Makes it the ledger of `epoch`. Revisions go on counting, so those in orders stay comparable.
    pub(super) fn enter(&mut self, epoch: Epoch) {
        self.version = Version { epoch, revision: self.version.revision + 1 };
        self.changed.clear();
        self.changes.clear();
    }

    pub(super) fn head_mut(&mut self) -> &mut Head {
        self.touch(None);
        &mut self.head
    }

    pub(super) fn node_mut(&mut self, node: NodeId) -> &mut NodeEntry {
        self.touch(Some(node.into()));
        self.nodes.entry(node).or_insert_with(|| NodeEntry { record: Record::new(true), ..NodeEntry::default() })
    }

    pub(super) fn task_mut(&mut self, task: TaskId) -> &mut TaskEntry {
        self.touch(Some(task.into()));
        self.tasks.entry(task).or_default()
    }

    pub(super) fn see(&mut self, task: TaskId, observation: Observation, now: Time) {
        self.task_mut(task).seen = Some(observation);
        self.seen_at.insert(task, now);
    }

    fn touch(&mut self, part: Option<Entity>) {
        self.version.revision += 1;
        if let Some(earlier) = self.changed.insert(part, self.version.revision) {
            self.changes.remove(&(earlier, part));
        }
        self.changes.insert((self.version.revision, part));
    }

    /// What brings a copy at revision `base` of this epoch up to date; without one, what brings any copy.
    pub(crate) fn delta(&self, base: Option<u64>) -> Delta {
        let mut delta = Delta { version: self.version, base, head: None, nodes: Vec::new(), tasks: Vec::new() };
        let Some(base) = base else {
            let (nodes, tasks) = (self.nodes.clone().into_iter().collect(), self.tasks.clone().into_iter().collect());
            return Delta { head: Some(self.head.clone()), nodes, tasks, ..delta };
        };
        for (_, part) in self.changes.range((base.saturating_add(1), None)..) {
            match *part {
                None => delta.head = Some(self.head.clone()),
                Some(Entity::Node(node)) => delta.nodes.push((node, self.nodes[&node].clone())),
                Some(Entity::Task(task)) => delta.tasks.push((task, self.tasks[&task].clone())),
            }
        }
        delta
    }

    /// Whether `delta` joins on to this copy.
    pub(super) fn takes(&self, delta: &Delta) -> bool {
        delta.base.is_none_or(|base| delta.version.epoch == self.version.epoch && base <= self.version.revision)
    }

    pub(crate) fn apply(&mut self, delta: Delta, now: Time) {
        let run = |entry: &TaskEntry| entry.seen.as_ref().map(|seen| (seen.run, seen.good));
        for (task, entry) in &delta.tasks {
            if self.tasks.get(task).map(run) != Some(run(entry)) {
                self.seen_at.insert(*task, now);
            }
        }
        if delta.base.is_none() {
            self.nodes.clear();
            self.tasks.clear();
        }
        self.version = delta.version;
        if let Some(head) = delta.head {
            self.head = head;
        }
        self.nodes.extend(delta.nodes);
        self.tasks.extend(delta.tasks);
    }
}

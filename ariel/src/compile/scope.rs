//! Checks the declarations against each other, and tells the sections what they declare.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::{
    BarrierId, Diagnostics, GroupId, MemoryId, NodeId, TaskId, Timeouts,
    config::{BackboneTimer, Declaration},
    diagnostic::{Diagnostic, Span},
    limits,
    rcode::Needs,
    syntax::ast::Script,
};

#[derive(Debug, Default)]
pub(super) struct Scope {
    /// Each group's members, ascending.
    pub(super) groups: BTreeMap<GroupId, Vec<TaskId>>,
    /// The task numbers that stand for a group of versions, replicas or variants.
    pub(super) redundant: BTreeSet<TaskId>,
    pub(super) broken_groups: HashSet<GroupId>,
    pub(super) spares: BTreeSet<TaskId>,
    /// The other task that each such watchdog watches.
    pub(super) watched: HashMap<TaskId, TaskId>,
    /// The tasks that the declarations name.
    pub(super) tasks: HashSet<TaskId>,
    pub(super) has_default_action: bool,
    node_count: Option<(u32, Span)>,
}

/// What may be declared only once.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Unique {
    NodeCount,
    DefaultAction,
    Manager,
    TaskCount(NodeId),
    Role(NodeId),
    Timeout(BackboneTimer),
    Task(TaskId),
    Alias(u32),
    Group(GroupId),
    Alpha(Option<TaskId>),
    Tool(TaskId),
    Member(TaskId),
    Memory(MemoryId),
    Barrier(BarrierId),
}

impl Unique {
    fn of(declaration: &Declaration) -> Vec<Self> {
        match *declaration {
            Declaration::NodeCount(_) => vec![Self::NodeCount],
            Declaration::DefaultAction(_) => vec![Self::DefaultAction],
            Declaration::TaskCount { node, .. } => vec![Self::TaskCount(node)],
            Declaration::Role { node, manager: true } => vec![Self::Role(node), Self::Manager],
            Declaration::Role { node, manager: false } => vec![Self::Role(node)],
            Declaration::Timeout { timer, .. } => vec![Self::Timeout(timer)],
            Declaration::Task { id, .. } => vec![Self::Task(id)],
            Declaration::Alias { alias, .. } => vec![Self::Alias(alias)],
            Declaration::Group { id, .. } => vec![Self::Group(id)],
            Declaration::Alpha { task, .. } => vec![Self::Alpha(task)],
            Declaration::Watchdog(ref watchdog) => vec![Self::Tool(watchdog.id)],
            Declaration::Redundant(ref task) => {
                let group = task.group().map(Self::Group);
                let members = task.members.iter().map(|member| Self::Member(member.task));
                [Self::Tool(task.id)].into_iter().chain(group).chain(members).collect()
            }
            Declaration::StableMemory { id, .. } | Declaration::DistributedMemory { id, .. } => vec![Self::Memory(id)],
            Declaration::Barrier(ref barrier) => vec![Self::Barrier(barrier.id)],
            Declaration::Injection { .. } => Vec::new(),
        }
    }

    fn twice(self) -> String {
        match self {
            Self::NodeCount => "`NPROCS` is given twice".into(),
            Self::DefaultAction => "`DA` is given twice".into(),
            Self::Manager => "there can be only one manager".into(),
            Self::TaskCount(node) => format!("`NUMTASKS` is given twice for {node}"),
            Self::Role(node) => format!("{node} is given two roles"),
            Self::Timeout(timer) => format!("`{timer}` is given twice"),
            Self::Task(task) => format!("{task} is declared twice"),
            Self::Alias(alias) => format!("the alias {alias} is given twice"),
            Self::Group(group) => format!("{group} is declared twice"),
            Self::Alpha(Some(task)) => format!("{task} has two alpha-counts"),
            Self::Alpha(None) => "`T*` has two alpha-counts".into(),
            Self::Tool(task) => format!("two tools have the number {}", task.0),
            Self::Memory(memory) => format!("{memory} is declared twice"),
            Self::Barrier(barrier) => format!("{barrier} is declared twice"),
            Self::Member(task) => format!("{task} is a member of two redundant tasks"),
        }
    }
}

impl Scope {
    pub(super) fn check(script: &Script, out: &mut Diagnostics) -> Self {
        let mut scope = Self { broken_groups: script.broken_groups.iter().copied().collect(), ..Self::default() };
        let mut first = HashMap::new();
        // A range gives many declarations with one span, and one complaint about them is enough.
        let mut complained = None;
        for (declaration, span) in &script.declarations {
            for unique in Unique::of(declaration) {
                let earlier = first.get(&unique).copied();
                first.entry(unique).or_insert(*span);
                if let Some(earlier) = earlier
                    && complained.replace(*span) != Some(*span)
                {
                    let error = Diagnostic::error("duplicate", *span, unique.twice()).help("keep one");
                    out.push(if earlier == *span { error } else { error.related(earlier, "the first") });
                }
            }
            scope.learn(declaration, *span);
            scope.tasks.extend(Needs::tasks_in(declaration));
            if scope.tasks.len() > limits::TASKS {
                out.push(Diagnostic::limit(*span, "tasks", limits::TASKS));
                return scope;
            }
        }
        scope.check_uses(script, out);
        check_timeouts(script, out);
        scope
    }

    fn learn(&mut self, declaration: &Declaration, span: Span) {
        match declaration {
            Declaration::DefaultAction(_) => self.has_default_action = true,
            Declaration::Watchdog(it) => {
                self.watched.extend(it.watches.filter(|task| *task != it.id).map(|task| (it.id, task)))
            }
            Declaration::NodeCount(count) => self.node_count = Some((*count, span)),
            Declaration::Group { id, members, .. } => drop(self.groups.insert(*id, members.clone())),
            Declaration::Redundant(task) if task.is_group() => {
                self.groups.insert(GroupId(task.id.0), task.tasks());
                self.redundant.insert(task.id);
                self.spares.extend(task.spares());
            }
            _ => {}
        }
    }

    /// Checks what each declaration says about things that others declare.
    fn check_uses(&self, script: &Script, out: &mut Diagnostics) {
        let mut hosted: HashMap<NodeId, u32> = HashMap::new();
        let mut locals = HashMap::new();
        let mut warned = None;
        for (declaration, span) in &script.declarations {
            let (mut node, mut plain, mut clash) = (None, Vec::new(), None);
            match declaration {
                Declaration::Task { id, node: host, local, .. } => {
                    node = Some(*host);
                    *hosted.entry(*host).or_default() += 1;
                    clash = local.and_then(|local| locals.insert((*host, local), *id)).filter(|other| other != id).map(
                        |other| {
                            Diagnostic::warning(
                                "duplicate",
                                *span,
                                format!("{id} and {other} have one `TASKID` on {host}"),
                            )
                            .help("give each task on a node its own")
                        },
                    );
                }
                Declaration::TaskCount { node: named, .. }
                | Declaration::Role { node: named, .. }
                | Declaration::Injection { node: named, .. } => node = Some(*named),
                Declaration::Group { members, .. } => plain.clone_from(members),
                Declaration::Barrier(barrier) => plain.clone_from(&barrier.members),
                Declaration::Alpha { task, .. } => plain.extend(task),
                Declaration::Watchdog(watchdog) => plain.extend(watchdog.watches),
                Declaration::Redundant(task) => plain.extend(task.tasks_and_tests()),
                _ => {}
            }
            if let Some(warning) = clash.or_else(|| self.past_the_count(node?, *span))
                && warned.replace(*span) != Some(*span)
            {
                out.push(warning);
            }
            if let Some(task) = plain.iter().find(|task| self.redundant.contains(task)) {
                let error = Diagnostic::error("wrong-entity", *span, format!("{task} stands for several tasks"));
                out.push(error.help("name its members here, one by one"));
            }
        }
        for (declaration, span) in &script.declarations {
            if let Declaration::TaskCount { node, count } = declaration
                && let Some(declared) = hosted.get(node).filter(|declared| *declared > count)
            {
                let message = format!("this allows {count} on {node}, and the script declares {declared} there");
                out.push(Diagnostic::warning("declaration", *span, message).help("raise the number"));
            }
        }
    }

    /// A warning if `NPROCS` leaves no room for `node`. It is no error: scripts that count from 1 are common.
    pub(super) fn past_the_count(&self, node: NodeId, span: Span) -> Option<Diagnostic> {
        let (count, declared) = self.node_count.filter(|(count, _)| node.0 >= *count)?;
        let warning = Diagnostic::warning("node-number", span, format!("{node} is past the {count} nodes of `NPROCS`"));
        Some(warning.related(declared, "they are counted here").help("nodes are numbered from 0"))
    }
}

fn check_timeouts(script: &Script, out: &mut Diagnostics) {
    let Err(problem) = Timeouts::of(script.declarations.iter().map(|(declaration, _)| declaration)) else { return };
    let mut places = problem.timers.iter().filter_map(|wanted| {
        script.declarations.iter().find_map(|(declaration, span)| match declaration {
            Declaration::Timeout { timer, .. } if timer == wanted => Some(*span),
            _ => None,
        })
    });
    let error = Diagnostic::error("declaration", places.next().unwrap_or_default(), problem.message).help(problem.help);
    out.push(match places.next() {
        Some(other) => error.related(other, "it has to suit this one"),
        None => error,
    });
}

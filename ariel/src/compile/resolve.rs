//! Gives each entity and selection of the sections its meaning, and refuses those that have none.

use std::collections::{HashMap, HashSet};

use super::{
    scope::Scope,
    tree::{Branch, Item, Section, SlotInfo, Tree, instructions, widest},
};
use crate::{
    Diagnostics, GroupId, NodeId, TaskId,
    diagnostic::{Diagnostic, Span},
    limits,
    rcode::{BranchKind, Measure, Op, Operand, Slot, Status, Verb, Warning},
    syntax::ast::{self, Action, Atom, Guard, Reference, Sort, Target, Term, Which},
    wording::list,
};

pub(super) fn resolve(sections: Vec<ast::Section>, scope: &Scope, out: &mut Diagnostics) -> Tree {
    let mut resolver = Resolver {
        scope,
        out,
        frames: Vec::new(),
        slots: Vec::new(),
        named: HashSet::new(),
        undeclared: HashSet::new(),
        selecting: 0,
    };
    let sections = sections.into_iter().map(|section| resolver.section(section)).collect();
    Tree { sections, slots: resolver.slots }
}

/// A branch whose body is being resolved.
struct Frame {
    /// The guard that its selections refer to; none if that has an error.
    guard: Option<Indexed>,
    span: Span,
    selections: Vec<Op>,
    known: HashMap<Selection, Slot>,
}

/// A guard with what its selections look up, so that many of them on a long guard stay cheap.
struct Indexed {
    terms: Guard<Operand>,
    /// Each atom's place among the terms, and its entity.
    atoms: Vec<(usize, Option<Operand>)>,
    /// What `@` and `~` choose from: the first group, else the first entity.
    subject: Option<Operand>,
}

impl Indexed {
    fn new(terms: Guard<Operand>) -> Self {
        let atom = |(at, term): (usize, &Term<Operand>)| match term {
            Term::Atom(atom, _) => Some((at, atom.entity())),
            _ => None,
        };
        let atoms: Vec<_> = terms.iter().enumerate().filter_map(atom).collect();
        let mut entities = atoms.iter().filter_map(|(_, entity)| *entity);
        let group = entities.clone().find(|entity| !matches!(entity, Operand::Task(_) | Operand::Node(_)));
        Self { subject: group.or_else(|| entities.next()), terms, atoms }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Selection {
    /// By the atom at this place among the terms, or by the whole guard.
    Members(Option<usize>, bool),
    Hosts(Operand),
    Faulty,
}

struct Resolver<'a> {
    scope: &'a Scope,
    out: &'a mut Diagnostics,
    frames: Vec<Frame>,
    slots: Vec<SlotInfo>,
    /// Tasks that only the sections name.
    named: HashSet<TaskId>,
    /// Groups that have been reported as undeclared.
    undeclared: HashSet<GroupId>,
    /// Instructions spent on selections, which repeat parts of their guards.
    selecting: usize,
}

impl Resolver<'_> {
    fn section(&mut self, section: ast::Section) -> Section {
        let mut resolved = Vec::new();
        let mut innermost = (None, Span::default());
        for branch in section.branches {
            let mut own = Vec::new();
            if branch.kind != BranchKind::Else {
                innermost = (branch.guard.and_then(|guard| self.guard(&guard)).map(Indexed::new), branch.span);
                own = innermost.0.as_ref().map(|guard| guard.terms.clone()).unwrap_or_default();
            }
            self.frames.push(Frame {
                guard: innermost.0.take(),
                span: innermost.1,
                selections: Vec::new(),
                known: HashMap::new(),
            });
            let mut body = Vec::new();
            for item in branch.body {
                match item {
                    ast::Item::Section(inner) => body.push(Item::Section(self.section(inner))),
                    ast::Item::Action(Action::Code(code), span) => {
                        body.extend(code.into_iter().map(|op| Item::Op(op, span)))
                    }
                    ast::Item::Action(action, span) => body.extend(self.action(action).map(|op| Item::Op(op, span))),
                }
            }
            let Some(frame) = self.frames.pop() else { break };
            innermost.0 = frame.guard;
            resolved.push(Branch {
                kind: branch.kind,
                span: branch.span,
                guard: own,
                selections: frame.selections,
                body,
            });
        }
        resolved
    }

    fn guard(&mut self, guard: &[Term<Reference>]) -> Option<Guard<Operand>> {
        let terms = guard.iter().map(|term| match *term {
            Term::Atom(atom, span) => Some(Term::Atom(self.atom(atom)?, span)),
            Term::Not => Some(Term::Not),
            Term::And => Some(Term::And),
            Term::Or => Some(Term::Or),
        });
        // Gathered first, so that one bad atom does not hide the next.
        terms.collect::<Vec<_>>().into_iter().collect()
    }

    fn atom(&mut self, atom: Atom<Reference>) -> Option<Atom<Operand>> {
        Some(match atom {
            Atom::Variable(variable, relation, value) => Atom::Variable(variable, relation, value),
            Atom::Deadlocked(first, second) => {
                let (first, second) = (self.one_task(first, "DEADLOCKED"), self.one_task(second, "DEADLOCKED"));
                Atom::Deadlocked(first?, second?)
            }
            Atom::Compare(Measure::Phase, task, relation, value) => {
                Atom::Compare(Measure::Phase, self.one_task(task, "PHASE")?, relation, value)
            }
            Atom::Compare(measure, entity, relation, value) => {
                Atom::Compare(measure, self.operand(entity)?, relation, value)
            }
            Atom::Is(status, entity) => Atom::Is(
                status,
                match status {
                    Status::Rebooted => self.nodes(entity, "REBOOTED", "of a task, write `RESTARTED`"),
                    Status::Restarted => self.tasks(entity, "RESTARTED", "of a node, write `REBOOTED`"),
                    Status::Started => self.tasks(entity, "STARTED", "of a node, write `RUNNING`"),
                    Status::Fired => self.fired(entity),
                    _ => self.operand(entity),
                }?,
            ),
        })
    }

    fn fired(&mut self, entity: Reference) -> Option<Operand> {
        let operand = self.tasks(entity, "FIRED", "of a node, write `FAULTY`")?;
        if let Operand::Task(watchdog) = operand
            && let Some(task) = self.scope.watched.get(&watchdog)
            && self.scope.watched.values().all(|watched| *watched != watchdog)
        {
            let message = format!("the errors of watchdog {} go to {task}, which it watches", watchdog.0);
            let warning = Diagnostic::warning("never-runs", entity.span, message);
            self.out.push(
                warning.help(format!("write `FIRED {task}`, or `PHASE({watchdog}) == 1` for this watchdog alone")),
            );
        }
        Some(operand)
    }

    fn action(&mut self, action: Action) -> Option<Op> {
        const TO_TASKS: &str = "name a task or a group";
        Some(match action {
            Action::Reboot(node) => Op::Act(
                Verb::Restart,
                self.nodes(node, "REBOOT", "for a task write `RESTART`; for its node, `REBOOT N$1`")?,
            ),
            Action::On(Verb::Stop, entity) => match self.operand(entity)? {
                Operand::AllTasks | Operand::AllNodes | Operand::AllGroups => {
                    let error = Diagnostic::error("stop-all", entity.span, "`STOP` of `*` would stop everything");
                    return self.fail(error.help("stop a group, or only those that the guard found: `STOP @1`"));
                }
                operand => Op::Act(Verb::Stop, operand),
            },
            Action::On(verb @ Verb::Send(_), to) => Op::Act(verb, self.tasks(to, "SEND", TO_TASKS)?),
            Action::On(verb @ Verb::RemovePhase, task) => Op::Act(verb, self.tasks(task, "REMOVE PHASE", TO_TASKS)?),
            Action::On(verb, entity) => Op::Act(verb, self.operand(entity)?),
            Action::SendFaulty(to) => Op::SendIds { to: self.tasks(to, "SEND", TO_TASKS)?, ids: self.faulty(to.span)? },
            Action::Warn(warn) => {
                let about = match warn.about {
                    Some((code, entity)) => Some((code, self.operand(entity)?)),
                    None => None,
                };
                let to = self.tasks(warn.to, "WARN", TO_TASKS)?;
                Op::Warn(Box::new(Warning { to, about, arguments: warn.arguments.into() }))
            }
            Action::Code(_) => return None,
        })
    }

    fn fail<T>(&mut self, error: Diagnostic) -> Option<T> {
        self.out.push(error);
        None
    }

    fn wrong<T>(&mut self, span: Span, message: String, help: &str) -> Option<T> {
        self.fail(Diagnostic::error("wrong-entity", span, message).help(help))
    }

    fn holds_nodes(&self, operand: Operand) -> bool {
        match operand {
            Operand::Slot(slot) => self.slots[slot as usize].nodes,
            _ => operand.names_nodes(),
        }
    }

    fn tasks(&mut self, entity: Reference, keyword: &str, help: &str) -> Option<Operand> {
        let operand = self.operand(entity)?;
        if self.holds_nodes(operand) {
            return self.wrong(entity.span, format!("`{keyword}` applies to tasks, and this is a node"), help);
        }
        Some(operand)
    }

    fn nodes(&mut self, entity: Reference, keyword: &str, help: &str) -> Option<Operand> {
        let operand = self.operand(entity)?;
        if !self.holds_nodes(operand) {
            return self.wrong(entity.span, format!("`{keyword}` applies to nodes, and this is not one"), help);
        }
        Some(operand)
    }

    fn one_task(&mut self, entity: Reference, keyword: &str) -> Option<Operand> {
        let operand = self.operand(entity)?;
        if !matches!(widest(operand, &self.slots), Operand::Task(_)) {
            let what = if self.holds_nodes(operand) { "a node" } else { "a group" };
            return self.wrong(
                entity.span,
                format!("`{keyword}` applies to one task, and this is {what}"),
                "name a task, as in `T1`",
            );
        }
        Some(operand)
    }

    fn operand(&mut self, Reference { target, span }: Reference) -> Option<Operand> {
        match target {
            // Nothing more will be reported, and wording an error can be slow.
            _ if self.out.abandoned() => None,
            Target::Number(Sort::Task, id) if self.scope.redundant.contains(&TaskId(id)) => {
                Some(Operand::Group(GroupId(id)))
            }
            Target::Number(Sort::Task, id) => {
                let task = TaskId(id);
                if !self.scope.tasks.contains(&task)
                    && self.named.insert(task)
                    && self.named.len() + self.scope.tasks.len() > limits::TASKS
                {
                    return self.fail(Diagnostic::limit(span, "tasks", limits::TASKS));
                }
                Some(Operand::Task(task))
            }
            Target::Number(Sort::Node, id) => {
                self.scope.past_the_count(NodeId(id), span).into_iter().for_each(|warning| self.out.push(warning));
                Some(Operand::Node(NodeId(id)))
            }
            Target::Number(Sort::Group, id) => self.group(GroupId(id), span),
            Target::All(Sort::Task) => Some(Operand::AllTasks),
            Target::All(Sort::Node) => Some(Operand::AllNodes),
            Target::All(Sort::Group) if self.scope.groups.is_empty() && self.scope.broken_groups.is_empty() => self
                .fail(
                    Diagnostic::error("unknown-group", span, "no group is declared").help("for every task, write `T*`"),
                ),
            Target::All(Sort::Group) => Some(Operand::AllGroups),
            Target::EntityOf(sort, which) => {
                let (_, entity) = self.subject(which, span)?;
                self.as_sort(sort, entity, span)
            }
            Target::Members(sort, which, keep) => {
                let (atom, entity) = self.subject(which, span)?;
                let members = self.members(atom, entity, keep, span)?;
                self.as_sort(sort, members, span)
            }
        }
    }

    fn group(&mut self, id: GroupId, span: Span) -> Option<Operand> {
        if self.scope.groups.contains_key(&id) {
            return Some(Operand::Group(id));
        }
        if self.scope.broken_groups.contains(&id) || !self.undeclared.insert(id) {
            return None;
        }
        let others =
            list(self.scope.groups.keys()).map(|groups| format!("the script has {groups}; ")).unwrap_or_default();
        let help = format!("{others}declare it as in `LOGICAL {} IS TASK 1, TASK 2 END LOGICAL`", id.0);
        self.fail(Diagnostic::error("unknown-group", span, format!("{id} is not declared")).help(help))
    }

    /// The atom that a selection counts to (none for the whole guard), and the entity that it is about.
    fn subject(&mut self, which: Which, span: Span) -> Option<(Option<usize>, Operand)> {
        let Some(frame) = self.frames.last() else {
            let error = Diagnostic::error("selection", span, "this selection has no guard to refer to");
            return self
                .fail(error.help("in a guard, a selection refers to the section around it; name the entity here"));
        };
        let guard = frame.guard.as_ref()?;
        let count = guard.atoms.len();
        let found = match which {
            Which::WholeGuard => guard
                .subject
                .map(|entity| (None, entity))
                .ok_or_else(|| "the guard is about no task or node".to_owned()),
            Which::Atom(_) | Which::LastAtom => {
                let number = if let Which::Atom(number) = which { number as usize } else { count };
                match number.checked_sub(1).and_then(|index| guard.atoms.get(index)) {
                    Some(&(at, Some(entity))) => Ok((Some(at), entity)),
                    Some(_) => Err(format!("atom {number} is about a variable")),
                    None => Err(format!("there is no atom {number}: the guard has {count}")),
                }
            }
        };
        match found {
            Ok(found) => Some(found),
            Err(message) => {
                let error =
                    Diagnostic::error("selection", span, message).related(frame.span, "it refers to this guard");
                self.fail(error.help("atoms count from 1, left to right, in the innermost guard"))
            }
        }
    }

    fn as_sort(&mut self, sort: Option<Sort>, operand: Operand, span: Span) -> Option<Operand> {
        match (sort, self.holds_nodes(operand)) {
            (Some(Sort::Node), false) => {
                let info = SlotInfo { nodes: true, within: Operand::AllNodes };
                self.slot(Selection::Hosts(operand), info, span, |_, into| vec![Op::Hosts { into, of: operand }])
            }
            (Some(Sort::Task | Sort::Group), true) => {
                self.wrong(span, "this selects nodes, not tasks".into(), "write `N` in front of it, or nothing")
            }
            _ => Some(operand),
        }
    }

    fn members(&mut self, atom: Option<usize>, from: Operand, keep: bool, span: Span) -> Option<Operand> {
        let info = SlotInfo { nodes: self.holds_nodes(from), within: widest(from, &self.slots) };
        self.slot(Selection::Members(atom, keep), info, span, |guard, into| {
            let terms = atom.map_or(guard, |at| &guard[at..=at]);
            let rename = |operand| if operand == from { Operand::Member } else { operand };
            let condition: Vec<Op> = terms.iter().flat_map(|term| instructions(*term, rename)).collect();
            [Op::Select { into, from, keep, len: condition.len() as u32 }].into_iter().chain(condition).collect()
        })
    }

    /// The faulty ones among the tasks that the guard names.
    fn faulty(&mut self, span: Span) -> Option<Operand> {
        let frame = self.frames.last()?;
        if let Some(slot) = frame.known.get(&Selection::Faulty) {
            return Some(Operand::Slot(*slot));
        }
        let mut seen = HashSet::new();
        let entities = frame.guard.as_ref()?.atoms.iter().filter_map(|(_, entity)| *entity);
        let tasks: Vec<_> = entities.filter(|entity| !self.holds_nodes(*entity) && seen.insert(*entity)).collect();
        if tasks.is_empty() {
            let error =
                Diagnostic::error("selection", span, "`SEND FAULTY` sends the numbers of the guard's faulty tasks");
            return self.fail(error.related(frame.span, "this guard names no task").help("send a number instead"));
        }
        self.slot(Selection::Faulty, SlotInfo { nodes: false, within: Operand::AllTasks }, span, |_, into| {
            let select =
                |from| [Op::Select { into, from, keep: true, len: 1 }, Op::Test(Status::Faulty, Operand::Member)];
            tasks.into_iter().flat_map(select).collect()
        })
    }

    /// The slot of a selection in the innermost branch. On its first use, `fill` gives the code that fills it.
    fn slot(
        &mut self,
        selection: Selection,
        info: SlotInfo,
        span: Span,
        fill: impl FnOnce(&[Term<Operand>], Slot) -> Vec<Op>,
    ) -> Option<Operand> {
        if self.selecting > 2 * limits::ITEMS {
            return self.fail(Diagnostic::limit(span, "instructions for selections", 2 * limits::ITEMS));
        }
        let frame = self.frames.last_mut()?;
        let guard = &frame.guard.as_ref()?.terms;
        let slot = frame.known.entry(selection).or_insert_with(|| {
            let slot = self.slots.len() as Slot;
            self.slots.push(info);
            let code = fill(guard, slot);
            self.selecting += code.len();
            frame.selections.extend(code);
            slot
        });
        Some(Operand::Slot(*slot))
    }
}

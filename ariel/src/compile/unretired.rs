//! Warns of a section that never retires its trigger, and so fires again on every later run.

use std::collections::HashSet;

use super::{
    scope::Scope,
    tree::{Branch, Item, Section, Tree, widest},
};
use crate::{
    Diagnostics, TaskId,
    diagnostic::{Diagnostic, Span},
    rcode::{Measure, Op, Operand, Status, Verb},
    syntax::ast::{Atom, Term, atoms},
};

/// Comparisons of an action with an atom for a whole script. Past it, nothing more is reported.
const EFFORT: usize = 5_000_000;

pub(super) fn warn(tree: &Tree, scope: &Scope, out: &mut Diagnostics) {
    let mut lint = Lint { tree, scope, effort: EFFORT, retiring: Vec::new(), suspects: Vec::new() };
    tree.sections.iter().for_each(|section| lint.visit(section));
    // A section that only tells of a fault is fine beside another that retires it.
    let retiring: HashSet<(Operand, Verb)> = std::mem::take(&mut lint.retiring).into_iter().collect();
    for (branch, triggers) in std::mem::take(&mut lint.suspects) {
        let retired =
            |lint: &mut Lint<'_>, atom| retiring.iter().any(|(on, verb)| lint.changes(&Op::Act(*verb, *on), atom));
        let Some(&(atom, span)) = triggers.iter().find(|(atom, _)| !retired(&mut lint, *atom)) else { continue };
        let entity = match atom.entity() {
            Some(entity @ (Operand::Task(_) | Operand::Node(_) | Operand::Group(_))) => entity.to_string(),
            _ => "@".to_owned(),
        };
        let help = match atom {
            Atom::Compare(Measure::Phase, ..) => {
                format!("stop or restart it, or add `REMOVE PHASE {entity} FROM ERRORLIST`")
            }
            Atom::Deadlocked(..) => "stop or restart one of the two".to_owned(),
            Atom::Compare(Measure::Errn, ..) => {
                format!(
                    "a count outlives `STOP` and `RESTART`: add `REMOVE ANY {entity} FROM ERRORLIST`, or test `FAULTY` too"
                )
            }
            _ => format!("stop, restart or isolate it, or add `REMOVE ANY {entity} FROM ERRORLIST`"),
        };
        let message = "this section never retires its trigger, so it fires again on every later run";
        out.push(
            Diagnostic::warning("never-retired", if branch.guard.len() > 1 { span } else { branch.span }, message)
                .help(help),
        );
    }
}

type Trigger = (Atom<Operand>, Span);

struct Lint<'a> {
    tree: &'a Tree,
    scope: &'a Scope,
    effort: usize,
    /// The actions of the branches that do retire a trigger.
    retiring: Vec<(Operand, Verb)>,
    suspects: Vec<(&'a Branch, Vec<Trigger>)>,
}

impl<'a> Lint<'a> {
    /// Looks at the outermost branches that have a trigger.
    fn visit(&mut self, section: &'a Section) {
        for (index, branch) in section.iter().enumerate() {
            let triggers = triggers(&branch.guard);
            if triggers.is_empty() {
                for item in &branch.body {
                    if let Item::Section(inner) = item {
                        self.visit(inner);
                    }
                }
                continue;
            }
            let mut ops = Vec::new();
            branch.each_op(&mut |op| ops.push(op));
            // A branch that only counts yields no action, and so leaves the fault to `DA`.
            let default = Op::Act(Verb::Restart, Operand::AllTasks);
            let counts = ops.iter().all(|op| op.pure_effect().is_some() || matches!(op, Op::Store(_)));
            let by_default = |(atom, _): &Trigger| matches!(atom, Atom::Is(..) | Atom::Compare(Measure::Errt, ..));
            if counts
                && self.scope.has_default_action
                && triggers.iter().any(|trigger| by_default(trigger) && self.changes(&default, trigger.0))
            {
                continue;
            }
            // It also stops firing if it turns a guard before it true, or one inside it false.
            let mut guards: Vec<_> =
                section[index.saturating_sub(16)..=index].iter().rev().map(|branch| &branch.guard).collect();
            inner_guards(branch, &mut guards);
            let mut atoms = guards.into_iter().flat_map(|guard| atoms(guard));
            if atoms.any(|atom| ops.iter().any(|op| self.changes(op, atom))) {
                self.retiring.extend(
                    ops.iter().filter_map(|op| if let Op::Act(verb, on) = op { Some((*on, *verb)) } else { None }),
                );
            } else {
                self.suspects.push((branch, triggers));
            }
        }
    }

    /// Whether `op` may change the value of `atom`.
    fn changes(&mut self, op: &Op, atom: Atom<Operand>) -> bool {
        self.effort = self.effort.saturating_sub(1);
        let (verb, target, entity) = match (op, atom, atom.entity()) {
            _ if self.effort == 0 => return true,
            (Op::Store(stored), Atom::Variable(variable, ..), _) => return *stored == variable,
            // Either task's end breaks a deadlock, and nothing less does.
            (&Op::Act(verb, target), Atom::Deadlocked(first, second), _) => {
                return matches!(verb, Verb::Stop | Verb::Restart)
                    && [first, second].into_iter().any(|task| self.overlap(target, task, verb == Verb::Stop));
            }
            (Op::Act(verb, target), _, Some(entity)) => (*verb, *target, entity),
            _ => return false,
        };
        let ends_run = matches!(verb, Verb::Stop | Verb::Restart | Verb::Isolate | Verb::Start);
        let forgets = matches!(verb, Verb::RemoveAny | Verb::Clear);
        let relevant = match atom {
            Atom::Compare(Measure::Errn, ..) => forgets,
            Atom::Compare(Measure::Phase, ..) => {
                (ends_run && verb != Verb::Start) || matches!(verb, Verb::RemovePhase | Verb::Clear)
            }
            Atom::Compare(Measure::Errt, ..) | Atom::Is(Status::Faulty | Status::Transient | Status::Fired, _) => {
                ends_run || forgets || matches!(verb, Verb::RemoveCode(_))
            }
            _ => ends_run || verb == Verb::Enable || (matches!(verb, Verb::Send(_)) && !self.scope.spares.is_empty()),
        };
        relevant && self.overlap(target, entity, verb == Verb::Stop)
    }

    /// Whether an action on `target` may reach `entity`. Stopping a node reaches tasks too.
    fn overlap(&mut self, target: Operand, entity: Operand, stops: bool) -> bool {
        let (target, entity) = (widest(target, &self.tree.slots), widest(entity, &self.tree.slots));
        if target.names_nodes() != entity.names_nodes() {
            return stops && target.names_nodes();
        }
        let scope = self.scope;
        let members = |group| scope.groups.get(&group).map_or(&[][..], Vec::as_slice);
        let has = |group, task: &TaskId| members(group).binary_search(task).is_ok();
        match (target, entity) {
            (Operand::Task(_), Operand::Task(_)) | (Operand::Node(_), Operand::Node(_)) => target == entity,
            (Operand::Task(task), Operand::Group(group)) | (Operand::Group(group), Operand::Task(task)) => {
                has(group, &task)
            }
            (Operand::Group(first), Operand::Group(second)) => members(first).iter().any(|task| {
                self.effort = self.effort.saturating_sub(1);
                has(second, task)
            }),
            _ => true,
        }
    }
}

fn inner_guards<'a>(branch: &'a Branch, guards: &mut Vec<&'a Vec<Term<Operand>>>) {
    for item in &branch.body {
        if let Item::Section(inner) = item {
            for branch in inner {
                guards.push(&branch.guard);
                inner_guards(branch, guards);
            }
        }
    }
}

/// The atoms of a guard that a report turns in the guard's favour.
fn triggers(guard: &[Term<Operand>]) -> Vec<Trigger> {
    // Read backwards, a postfix guard gives each operator before its operands, so negation can be handed down.
    let (mut negations, mut found) = (vec![false], Vec::new());
    for term in guard.iter().rev() {
        let negated = negations.pop().unwrap_or_default();
        match *term {
            Term::Not => negations.push(!negated),
            Term::And | Term::Or => negations.extend([negated; 2]),
            Term::Atom(atom, span) => {
                let when_healthy = match atom {
                    Atom::Is(Status::Faulty | Status::Transient | Status::Fired, _) | Atom::Deadlocked(..) => false,
                    Atom::Compare(_, _, relation, value) => relation.holds(0, value),
                    Atom::Is(..) | Atom::Variable(..) => continue,
                };
                found.extend((when_healthy == negated).then_some((atom, span)));
            }
        }
    }
    found.reverse();
    found
}

//! Warns of a branch that can never run: no state of the database makes its guard true and those before it false.
//!
//! The search knows only facts that always hold between atoms, and gives up on a guard that is too hard, so it may
//! miss a dead branch but never blames a live one.

use super::tree::{Item, Section, Tree};
use crate::{
    Diagnostics,
    diagnostic::{Diagnostic, Span},
    rcode::{BranchKind, Measure, Op, Operand, Status},
    syntax::ast::{Atom, Term, atoms},
};

/// The most guards around and before a branch that are held against it.
const CONTEXT: usize = 16;
/// The most terms in one question.
const TERMS: usize = 256;
/// Terms evaluated for one question, and for a whole script.
const EFFORT: (usize, usize) = (20_000, 20_000_000);

/// A guard, and the value that it must have for the branch to run.
#[derive(Clone, Copy)]
struct Premise<'a> {
    guard: &'a [Term<Operand>],
    holds: bool,
    span: Span,
}

pub(super) fn warn(tree: &Tree, out: &mut Diagnostics) {
    let mut effort = EFFORT.1;
    for section in &tree.sections {
        visit(section, &mut Vec::new(), &mut effort, out);
    }
}

fn visit<'a>(section: &'a Section, premises: &mut Vec<Premise<'a>>, effort: &mut usize, out: &mut Diagnostics) {
    let outer = premises.len();
    for branch in section {
        let own = Premise { guard: &branch.guard, holds: true, span: branch.span };
        premises.push(own);
        let recent = &premises[premises.len().saturating_sub(CONTEXT)..];
        if impossible(recent, effort) {
            let warning = Diagnostic::warning("never-runs", branch.span, "this branch can never run");
            // The shortest stretch of guards that rules it out begins with the one to blame.
            let culprit =
                (0..recent.len()).rev().find(|from| impossible(&recent[*from..], effort)).map_or(own, |at| recent[at]);
            out.push(match (culprit.span == branch.span, culprit.holds, branch.kind) {
                (true, ..) => warning.help("its guard contradicts itself"),
                (_, true, _) => warning.related(culprit.span, "this guard rules it out").help("check both guards"),
                (_, false, BranchKind::Else) => warning
                    .related(culprit.span, "from here on, the guards leave no case over")
                    .help("remove the `ELSE`"),
                _ => warning
                    .related(culprit.span, "this branch takes its cases first")
                    .help("put the narrower guard first"),
            });
        } else {
            // Once the body has changed what guards see, those around it no longer bind.
            let mut changed = false;
            for item in &branch.body {
                match item {
                    Item::Op(op, _) => changed |= changes_snapshot(op),
                    Item::Section(inner) => {
                        let mut none = Vec::new();
                        visit(inner, if changed { &mut none } else { premises }, effort, out);
                        inner.iter().for_each(|branch| branch.each_op(&mut |op| changed |= changes_snapshot(op)));
                    }
                }
            }
        }
        premises.pop();
        premises.push(Premise { holds: false, ..own });
    }
    premises.truncate(outer);
}

fn changes_snapshot(op: &Op) -> bool {
    match op {
        Op::Act(verb, _) => verb.is_immediate(),
        _ => matches!(op, Op::Store(_) | Op::Pause { .. }),
    }
}

/// Something whose value the search chooses.
#[derive(Clone, Copy, PartialEq)]
enum Unknown {
    Status(Status, Operand),
    Measure(Measure, Operand),
    Variable(u8),
    Deadlock(Operand, Operand),
}

/// The unknown of an atom, and the number that the atom compares it with.
fn unknown(atom: Atom<Operand>) -> (Unknown, Option<i64>) {
    match atom {
        Atom::Is(status, entity) => (Unknown::Status(status, entity), None),
        Atom::Deadlocked(first, second) => (Unknown::Deadlock(first, second), None),
        Atom::Compare(measure, entity, _, value) => (Unknown::Measure(measure, entity), Some(value)),
        Atom::Variable(variable, _, value) => (Unknown::Variable(variable), Some(value)),
    }
}

/// Whether it is certain that the premises cannot all be met.
fn impossible(premises: &[Premise<'_>], effort: &mut usize) -> bool {
    let terms: usize = premises.iter().map(|premise| premise.guard.len()).sum();
    if terms > TERMS || *effort == 0 {
        return false;
    }
    // A comparison can change only at its number, so that and its neighbours stand for all values.
    let mut choices: Vec<(Unknown, Vec<i64>)> = Vec::new();
    for (unknown, number) in premises.iter().flat_map(|premise| atoms(premise.guard)).map(unknown) {
        let at = choices.iter().position(|(known, _)| *known == unknown).unwrap_or_else(|| {
            choices.push((unknown, vec![1, 0]));
            choices.len() - 1
        });
        for value in number.into_iter().flat_map(|number| [number, number.saturating_add(1), number.saturating_sub(1)])
        {
            if !choices[at].1.contains(&value) {
                choices[at].1.push(value);
            }
        }
    }
    let allowed = EFFORT.0.min(*effort);
    let mut search =
        Search { premises, choices: &choices, chosen: Vec::new(), stack: Vec::new(), effort: allowed, terms };
    let possible = search.possible();
    *effort -= allowed - search.effort;
    !possible
}

struct Search<'a> {
    premises: &'a [Premise<'a>],
    choices: &'a [(Unknown, Vec<i64>)],
    chosen: Vec<(Unknown, i64)>,
    stack: Vec<Option<bool>>,
    effort: usize,
    terms: usize,
}

impl Search<'_> {
    fn possible(&mut self) -> bool {
        self.effort = self.effort.saturating_sub(self.terms * (1 + self.chosen.len() / 4));
        if self.effort == 0 {
            return true;
        }
        if self.premises.iter().any(|premise| self.value(premise.guard) == Some(!premise.holds)) {
            return false;
        }
        let Some((unknown, values)) = self.choices.get(self.chosen.len()) else { return true };
        values.iter().any(|value| {
            let choice = (*unknown, *value);
            let negative_count = matches!(unknown, Unknown::Measure(Measure::Errn, _)) && *value < 0;
            if negative_count || self.chosen.iter().any(|other| excludes(*other, choice) || excludes(choice, *other)) {
                return false;
            }
            self.chosen.push(choice);
            let possible = self.possible();
            self.chosen.pop();
            possible
        })
    }

    /// The guard's value under the choices so far; none if it depends on those to come.
    fn value(&mut self, guard: &[Term<Operand>]) -> Option<bool> {
        for term in guard {
            let value = match *term {
                Term::Atom(atom, _) => {
                    let chosen = self.chosen.iter().find(|(known, _)| *known == unknown(atom).0);
                    chosen.map(|(_, value)| match atom {
                        Atom::Compare(_, _, relation, number) | Atom::Variable(_, relation, number) => {
                            relation.holds(*value, number)
                        }
                        Atom::Is(..) | Atom::Deadlocked(..) => *value != 0,
                    })
                }
                Term::Not => self.stack.pop()?.map(|value| !value),
                Term::And | Term::Or => {
                    let decisive = Some(matches!(term, Term::Or));
                    let (right, left) = (self.stack.pop()?, self.stack.pop()?);
                    if left == decisive || right == decisive { decisive } else { left.and(right) }
                }
            };
            self.stack.push(value);
        }
        self.stack.pop()?
    }
}

/// Whether the first choice rules the second out.
fn excludes((first, first_value): (Unknown, i64), (second, second_value): (Unknown, i64)) -> bool {
    use Status::{Faulty, Fired, Restarted, Running, Started, Stopped, Transient};
    let (has, implies) = match (first, second) {
        (Unknown::Status(has, a), Unknown::Status(status, b)) if a == b => match (has, status) {
            (Transient | Fired, Faulty) | (Running, Started) => (first_value != 0, true),
            (Restarted, Started) if matches!(a, Operand::Task(_)) => (first_value != 0, true),
            (Faulty | Transient | Fired | Stopped, Running) => (first_value != 0, false),
            _ => return false,
        },
        (Unknown::Measure(Measure::Errt, a), Unknown::Status(Faulty, b)) if a == b => (first_value != 0, true),
        (Unknown::Status(Faulty | Transient | Fired, a), Unknown::Measure(Measure::Errn, b)) if a == b => {
            (first_value != 0, true)
        }
        _ => return false,
    };
    has && (second_value != 0) != implies
}

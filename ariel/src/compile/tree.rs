//! The sections once every entity in them has its meaning.

use crate::{
    diagnostic::Span,
    rcode::{BranchKind, Op, Operand},
    syntax::ast::{Atom, Guard, Term},
};

#[derive(Debug, Default)]
pub(super) struct Tree {
    pub(super) sections: Vec<Section>,
    pub(super) slots: Vec<SlotInfo>,
}

/// What is known of a selection before any run.
#[derive(Debug, Clone, Copy)]
pub(super) struct SlotInfo {
    /// Whether it holds nodes rather than tasks.
    pub(super) nodes: bool,
    /// An operand, not itself a slot, that has every entity that it can hold.
    pub(super) within: Operand,
}

/// `operand`, or for a selection, all that it can hold.
pub(super) fn widest(operand: Operand, slots: &[SlotInfo]) -> Operand {
    if let Operand::Slot(slot) = operand { slots[slot as usize].within } else { operand }
}

/// The branches of one section.
pub(super) type Section = Vec<Branch>;

#[derive(Debug)]
pub(super) struct Branch {
    pub(super) kind: BranchKind,
    pub(super) span: Span,
    /// Empty in `ELSE`.
    pub(super) guard: Guard<Operand>,
    /// Fixes the selections that the body uses, before any action can change what they see.
    pub(super) selections: Vec<Op>,
    pub(super) body: Vec<Item>,
}

#[derive(Debug)]
pub(super) enum Item {
    Section(Section),
    Op(Op, Span),
}

impl Branch {
    /// Calls `visit` with each instruction of the body, those of nested sections included.
    pub(super) fn each_op<'a>(&'a self, visit: &mut impl FnMut(&'a Op)) {
        for item in &self.body {
            match item {
                Item::Op(op, _) => visit(op),
                Item::Section(branches) => branches.iter().for_each(|branch| branch.each_op(visit)),
            }
        }
    }
}

/// The instructions of one term of a guard, with each operand passed through `rename`.
pub(super) fn instructions(term: Term<Operand>, rename: impl Fn(Operand) -> Operand) -> impl Iterator<Item = Op> {
    let (first, second) = match term {
        Term::Not => (Op::Not, None),
        Term::And => (Op::And, None),
        Term::Or => (Op::Or, None),
        Term::Atom(Atom::Is(status, entity), _) => (Op::Test(status, rename(entity)), None),
        Term::Atom(Atom::Deadlocked(first, second), _) => (Op::Deadlocked(rename(first), rename(second)), None),
        Term::Atom(Atom::Variable(variable, relation, value), _) => {
            (Op::Load(variable), Some(Op::Compare(relation, value)))
        }
        Term::Atom(Atom::Compare(measure, entity, relation, value), _) => {
            (Op::Read(measure, rename(entity)), Some(Op::Compare(relation, value)))
        }
    };
    std::iter::once(first).chain(second)
}

//! The syntax tree. Constants and quoted names are already numbers in it.

use crate::{
    GroupId,
    config::Declaration,
    diagnostic::Span,
    rcode::{BranchKind, Measure, Op, Relation, Status, Verb},
};

#[derive(Debug, Default)]
pub(crate) struct Script {
    pub(crate) declarations: Vec<(Declaration, Span)>,
    /// Groups whose declarations have errors. Using one is no further error.
    pub(crate) broken_groups: Vec<GroupId>,
    pub(crate) sections: Vec<Section>,
}

#[derive(Debug)]
pub(crate) struct Section {
    pub(crate) branches: Vec<Branch>,
}

#[derive(Debug)]
pub(crate) struct Branch {
    pub(crate) kind: BranchKind,
    /// The keyword and the guard.
    pub(crate) span: Span,
    /// None in `ELSE`, and where the guard has an error.
    pub(crate) guard: Option<Guard<Reference>>,
    pub(crate) body: Vec<Item>,
}

#[derive(Debug)]
pub(crate) enum Item {
    Section(Section),
    Action(Action, Span),
}

/// A guard in postfix order, so that a long one is not a deep one. `E` is how it refers to entities.
pub(crate) type Guard<E> = Vec<Term<E>>;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Term<E> {
    Atom(Atom<E>, Span),
    Not,
    And,
    Or,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Atom<E> {
    Is(Status, E),
    Compare(Measure, E, Relation, i64),
    Variable(u8, Relation, i64),
    Deadlocked(E, E),
}

impl<E: Copy> Atom<E> {
    /// What a selection that counts to this atom is about.
    pub(crate) fn entity(self) -> Option<E> {
        match self {
            Self::Is(_, entity) | Self::Compare(_, entity, ..) | Self::Deadlocked(entity, _) => Some(entity),
            Self::Variable(..) => None,
        }
    }
}

pub(crate) fn atoms<E: Copy>(guard: &[Term<E>]) -> impl DoubleEndedIterator<Item = Atom<E>> + Clone {
    guard.iter().filter_map(|term| if let Term::Atom(atom, _) = term { Some(*atom) } else { None })
}

/// The word in front of a number or a selection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sort {
    Task,
    Node,
    Group,
}

/// An entity as it is written.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reference {
    pub(crate) target: Target,
    pub(crate) span: Span,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Target {
    Number(Sort, u32),
    All(Sort),
    /// `@` (true) and `~` (false), in their forms.
    Members(Option<Sort>, Which, bool),
    /// `$n` and `$$`.
    EntityOf(Option<Sort>, Which),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Which {
    WholeGuard,
    Atom(u32),
    LastAtom,
}

#[derive(Debug)]
pub(crate) enum Action {
    On(Verb, Reference),
    /// `REBOOT`, which unlike `RESTART` takes only nodes.
    Reboot(Reference),
    SendFaulty(Reference),
    Warn(Box<Warn>),
    /// An action that refers to no entity is its instructions already.
    Code(Vec<Op>),
}

#[derive(Debug)]
pub(crate) struct Warn {
    pub(crate) to: Reference,
    pub(crate) about: Option<(i64, Reference)>,
    pub(crate) arguments: Vec<i64>,
}

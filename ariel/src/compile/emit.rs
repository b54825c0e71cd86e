//! Lays the resolved sections out as instructions.

use super::tree::{Item, Section, Tree, instructions};
use crate::{
    Diagnostics,
    config::Declaration,
    diagnostic::Span,
    rcode::{Image, Op},
    syntax::ast::Term,
};

pub(super) fn emit(tree: Tree, declarations: Vec<Declaration>, sources: &Diagnostics) -> Image {
    let image = Image { declarations, slots: tree.slots.len() as u32, ..Image::default() };
    let mut emitter = Emitter { image, sources };
    tree.sections.into_iter().for_each(|section| emitter.section(section));
    emitter.image
}

struct Emitter<'a> {
    image: Image,
    sources: &'a Diagnostics,
}

impl Emitter<'_> {
    fn section(&mut self, branches: Section) {
        let last = branches.len() - 1;
        let mut exits = Vec::new();
        for (index, branch) in branches.into_iter().enumerate() {
            let mut line = self.sources.line(branch.span);
            let guarded = !branch.guard.is_empty();
            for term in branch.guard {
                if let Term::Atom(_, span) = term {
                    line = self.sources.line(span);
                }
                for op in instructions(term, |operand| operand) {
                    self.push_at(op, line);
                }
            }
            let test = guarded.then(|| self.push(Op::JumpUnless { skip: 0 }, branch.span));
            let enter = self.push(Op::Enter { kind: branch.kind, len: 0 }, branch.span);
            for op in branch.selections {
                self.push(op, branch.span);
            }
            for item in branch.body {
                match item {
                    Item::Op(op, span) => drop(self.push(op, span)),
                    Item::Section(inner) => self.section(inner),
                }
            }
            self.land(enter);
            if index != last {
                let line = self.image.lines.last().copied().unwrap_or(line);
                exits.push(self.push_at(Op::Jump { skip: 0 }, line));
            }
            test.into_iter().for_each(|test| self.land(test));
        }
        exits.into_iter().for_each(|exit| self.land(exit));
    }

    fn push(&mut self, op: Op, span: Span) -> usize {
        self.push_at(op, self.sources.line(span))
    }

    fn push_at(&mut self, op: Op, line: u32) -> usize {
        self.image.code.push(op);
        self.image.lines.push(line);
        self.image.code.len() - 1
    }

    /// Makes the instruction at `from` reach to the next one that is pushed.
    fn land(&mut self, from: usize) {
        let distance = (self.image.code.len() - from - 1) as u32;
        if let Op::Jump { skip: len } | Op::JumpUnless { skip: len } | Op::Enter { len, .. } =
            &mut self.image.code[from]
        {
            *len = distance;
        }
    }
}

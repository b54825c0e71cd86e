//! The values of atoms that read many records, kept while nothing changes them. A long script asks the same of `T*` in
//! section after section.

use super::{Stack, View};
use crate::rcode::{Op, Operand};

/// With no more tasks than this, to read them again is as quick.
const FEW_TASKS: usize = 32;
const ENTRIES: usize = 16;

#[derive(Default)]
pub(super) struct Cache<'a>(Vec<(&'a Op, i64)>);

impl<'a> Cache<'a> {
    /// As [`View::step`].
    #[inline]
    pub(super) fn step(&mut self, op: &'a Op, view: View<'_>, stack: &mut Stack) -> bool {
        match op {
            Op::Test(_, operand) | Op::Read(_, operand)
                if !matches!(operand, Operand::Task(_) | Operand::Node(_))
                    && view.database.spans().0.len() > FEW_TASKS =>
            {
                self.read(op, view, stack);
                true
            }
            Op::Act(..) | Op::Select { .. } | Op::Hosts { .. } => {
                self.0.clear();
                false
            }
            _ => view.step(op, stack),
        }
    }

    fn read(&mut self, op: &'a Op, view: View<'_>, stack: &mut Stack) {
        if let Some((_, value)) = self.0.iter().find(|(known, _)| *known == op) {
            return stack.values.push(*value);
        }
        view.step(op, stack);
        if self.0.len() == ENTRIES {
            self.0.remove(0);
        }
        self.0.extend(stack.values.last().map(|value| (op, *value)));
    }
}

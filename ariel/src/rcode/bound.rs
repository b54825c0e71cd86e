//! The most that one run of a program can cost.

use super::{InvalidProgram, Op, Operand, Program, Verb};
use crate::limits;

/// The most that one run can cost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bound {
    /// Instructions executed, each counted once for every entity that it touches.
    pub steps: u64,
    /// Actions yielded.
    pub actions: u64,
}

impl Bound {
    pub(super) fn within_limits(self) -> Result<Self, InvalidProgram> {
        if self.steps > limits::RUN_STEPS || self.actions > limits::RUN_ACTIONS {
            return Err(InvalidProgram::TooCostly(self));
        }
        Ok(self)
    }
}

/// The cost of a run that takes every branch, in a cluster of this size. `program` has passed the verifier.
pub(super) fn of(program: &Program, tasks: usize, nodes: usize) -> Bound {
    let (tasks, nodes) = (tasks.max(1) as u64, nodes.max(1) as u64);
    let code = &program.image.code;
    let mut slots = vec![0_u64; program.image.slots as usize];
    let default_actions = if program.default_action.is_some() { tasks } else { 0 };
    let mut bound = Bound { steps: default_actions, actions: default_actions };
    // Inside a selection: where it ends, and how many times its instructions run.
    let mut repeat = (0, 1);
    for (at, op) in code.iter().enumerate() {
        let size = |operand| match operand {
            Operand::Task(_) | Operand::Node(_) | Operand::Member => 1,
            Operand::Group(id) => program.group(id).len() as u64,
            Operand::AllTasks => tasks,
            Operand::AllNodes => nodes,
            Operand::AllGroups => program.grouped.len() as u64,
            Operand::Slot(slot) => slots[slot as usize],
        };
        let mut touched = op.operands().map(size).fold(1_u64, |product, size| product.saturating_mul(size.max(1)));
        let mut actions = 0;
        match *op {
            Op::Select { into, .. } | Op::Hosts { into, .. } => {
                if let Op::Select { len, .. } = *op {
                    repeat = (at + 1 + len as usize, touched);
                }
                let slot = &mut slots[into as usize];
                *slot = slot.saturating_add(touched).min(tasks + nodes);
                touched = touched.max(*slot);
            }
            Op::Act(verb, operand) => {
                actions = touched;
                // Stopping a node stops its tasks.
                let tasks_only = matches!(operand, Operand::Task(_) | Operand::Group(_) | Operand::AllTasks);
                if verb == Verb::Stop && !tasks_only && program.needs.has_nodes {
                    touched = touched.saturating_mul(tasks);
                }
            }
            Op::SendIds { .. } | Op::Warn(_) => actions = touched,
            Op::Call { .. } | Op::Pause { .. } | Op::LogText(_) | Op::LogValue | Op::LogClock => actions = 1,
            _ if at < repeat.0 => touched = touched.saturating_mul(repeat.1),
            _ => {}
        }
        bound.steps = bound.steps.saturating_add(touched);
        bound.actions = bound.actions.saturating_add(actions);
    }
    bound
}

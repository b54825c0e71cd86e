//! RINT, the recovery interpreter: it executes r-code against the fault database.

mod action;
mod cache;
mod view;

use std::sync::Arc;

pub use action::{Action, Run, Step};
use serde::{Deserialize, Serialize};
pub(crate) use view::{Stack, View};

use self::cache::Cache;
use crate::{
    Database, Entity, Program, Verb,
    config::DefaultAction,
    limits::VARIABLES,
    rcode::{Op, Operand, Slot},
};

/// Sees each instruction just before it is executed, with all that it will read.
pub(crate) trait Observer {
    fn before(&mut self, at: usize, view: View<'_>);
}

impl Observer for () {
    fn before(&mut self, _: usize, _: View<'_>) {}
}

/// The interpreter for one program. It holds the program's variables, so a swap takes a new one.
#[derive(Debug, Clone)]
pub struct Rint {
    program: Arc<Program>,
    pub(crate) variables: [i64; VARIABLES],
    slots: Vec<Vec<Entity>>,
    /// The slots that this run has filled.
    filled: Vec<Slot>,
    stack: Stack,
    /// Where a run that reached a `PAUSE` goes on.
    resume: Option<usize>,
    /// Reused for the members of an operand.
    members: Vec<Entity>,
}

/// All that an interpreter remembers between runs, so that another can take its place.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    /// Those that are not 0, by index.
    pub(crate) variables: Vec<(usize, i64)>,
    pub(crate) resume: Option<usize>,
    /// The selections of a paused run.
    pub(crate) slots: Vec<(Slot, Vec<Entity>)>,
}

impl Rint {
    /// An interpreter that carries on where one for the same program left `memory`.
    pub fn recall(program: Arc<Program>, memory: &Memory) -> Self {
        let mut rint = Self::new(program);
        for (index, value) in memory.variables.iter().filter(|(index, _)| *index < VARIABLES) {
            rint.variables[*index] = *value;
        }
        // The verifier's proof holds from just after a `PAUSE`, and not from just anywhere.
        let code = &rint.program.image.code;
        rint.resume = memory.resume.filter(|at| matches!(code.get(at.wrapping_sub(1)), Some(Op::Pause { .. })));
        for (slot, members) in &memory.slots {
            if let Some(own) = rint.slots.get_mut(*slot as usize) {
                own.clone_from(members);
                rint.filled.push(*slot);
            }
        }
        rint
    }

    /// What [`Rint::recall`] needs.
    pub fn memory(&self) -> Memory {
        let paused = self.filled.iter().filter(|_| self.paused());
        Memory {
            variables: self.variables.into_iter().enumerate().filter(|(_, value)| *value != 0).collect(),
            resume: self.resume,
            slots: paused.map(|slot| (*slot, self.slots[*slot as usize].clone())).collect(),
        }
    }

    /// An interpreter whose variables are all 0.
    pub fn new(program: Arc<Program>) -> Self {
        Self {
            slots: vec![Vec::new(); program.image.slots as usize],
            program,
            variables: [0; VARIABLES],
            filled: Vec::new(),
            stack: Stack::default(),
            resume: None,
            members: Vec::new(),
        }
    }

    /// The program that it runs.
    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }

    /// Whether the last run ended in [`Action::Pause`], so that the next call of [`Rint::run`] continues it.
    pub fn paused(&self) -> bool {
        self.resume.is_some()
    }

    /// Evaluates every section in order, up to the end or a `PAUSE`.
    ///
    /// On return `database` is as it will be once the steps have been carried out.
    pub fn run(&mut self, database: &mut Database) -> Run {
        self.run_observed(database, &mut ())
    }

    pub(crate) fn run_observed(&mut self, database: &mut Database, observer: &mut impl Observer) -> Run {
        let program = Arc::clone(&self.program);
        let resumed = self.resume.take();
        if resumed.is_none() {
            for slot in self.filled.drain(..) {
                self.slots[slot as usize].clear();
            }
        }
        let mut run = Run::default();
        let mut cache = Cache::default();
        let mut at = resumed.unwrap_or(0);
        while let Some(op) = program.image.code.get(at).filter(|_| self.resume.is_none()) {
            let view =
                View { program: &program, database, variables: &self.variables, slots: &self.slots, member: None };
            observer.before(at, view);
            at += 1 + if cache.step(op, view, &mut self.stack) {
                0
            } else {
                self.execute(&program, at, database, &mut run)
            };
        }
        if let Some(default) = program.default_action.filter(|_| run.steps.is_empty() && resumed.is_none()) {
            let verb = if default == DefaultAction::Restart { Verb::Restart } else { Verb::Stop };
            let faulty =
                database.iter().filter(|(entity, record)| matches!(entity, Entity::Task(_)) && record.faulty());
            run.steps.extend(faulty.map(|(task, _)| Step {
                action: Action::On(verb, task),
                line: None,
                effect: None,
                at,
            }));
        }
        for step in &mut run.steps {
            if let Action::On(verb, entity) = step.action
                && !verb.is_immediate()
            {
                let spare = matches!(entity, Entity::Task(task) if program.spares.contains(&task));
                step.effect = database.apply(verb, entity, spare);
            }
        }
        run
    }

    /// Whether the guard of `condition`, a program of one section, holds with this interpreter's variables.
    pub(crate) fn holds(&self, condition: &Arc<Program>, database: &mut Database) -> bool {
        let mut rint = Self { variables: self.variables, ..Self::new(Arc::clone(condition)) };
        // With no action and no default action, it changes nothing.
        !rint.run(database).entered.is_empty()
    }

    /// Executes an instruction that does more than compute. Returns how many of those after it to skip.
    fn execute(&mut self, program: &Program, at: usize, database: &mut Database, run: &mut Run) -> usize {
        let line = program.image.lines[at];
        let mut emit = |action| run.steps.push(Step { action, line: Some(line), effect: None, at });
        let view = View { program, database, variables: &self.variables, slots: &self.slots, member: None };
        match program.image.code[at] {
            Op::JumpUnless { skip } => return if self.stack.finish().0 == 0 { skip as usize } else { 0 },
            Op::Jump { skip } => return skip as usize,
            Op::Enter { .. } => run.entered.push(at),
            Op::Store(variable) => match self.stack.finish() {
                (value, false) => self.variables[usize::from(variable)] = value,
                (_, true) => run.divided_by_zero.push(line),
            },
            Op::Select { into, from, keep, len } => {
                let condition = &program.image.code[at + 1..][..len as usize];
                let chosen = |member: &Entity| view.trying(*member).holds(condition, &mut self.stack) == keep;
                self.members.extend(view.members(from).filter(chosen));
                self.fill(into);
                return len as usize;
            }
            Op::Hosts { into, of } => {
                self.members.extend(view.members(of).filter_map(|member| database.host(member)).map(Entity::Node));
                self.fill(into);
            }
            Op::Act(verb, operand) => {
                self.members.extend(view.members(operand));
                for entity in self.members.drain(..) {
                    if verb.is_immediate() {
                        database.apply(verb, entity, false);
                    }
                    emit(Action::On(verb, entity));
                }
            }
            Op::SendIds { ids, to } => {
                for id in view.members(ids) {
                    view.members(to).for_each(|entity| emit(Action::On(Verb::Send(id.number().into()), entity)));
                }
            }
            Op::Warn(ref warning) => {
                let about = warning.about.map(|(code, about): (i64, Operand)| (code, view.members(about).collect()));
                let arguments: Arc<[i64]> = warning.arguments.as_ref().into();
                for to in view.members(warning.to) {
                    emit(Action::Warn { to, about: about.clone(), arguments: arguments.clone() });
                }
            }
            Op::Call { hook, ref arguments } => emit(Action::Call(hook, arguments.to_vec())),
            Op::Pause { seconds } => {
                emit(Action::Pause(seconds));
                self.resume = Some(at + 1);
            }
            Op::LogText(ref text) => emit(Action::LogText(text.to_string())),
            Op::LogValue => emit(Action::LogValue(self.stack.finish().0)),
            Op::LogClock => emit(Action::LogClock),
            // `View::step` has executed these.
            _ => {}
        }
        0
    }

    /// Moves the gathered members into a slot.
    fn fill(&mut self, slot: Slot) {
        let members = &mut self.slots[slot as usize];
        members.append(&mut self.members);
        members.sort_unstable();
        members.dedup();
        self.filled.push(slot);
    }
}

//! The comments of a traced simulation: each guard, and what it came to.

use super::reasons::{atom, name, state};
use crate::{
    Database, Run, State,
    events::Event,
    rcode::{BranchKind, Op, letter},
    rint::{Observer, Stack, View},
    wording::{brief, list},
};

pub(super) struct Tracer<'a> {
    source: Vec<&'a str>,
    /// Follows RINT's own, to know each value.
    stack: Stack,
    /// What the atoms of the guard under way came to.
    atoms: Vec<String>,
    /// The line on which that guard began.
    opening: Option<u32>,
    lines: Vec<String>,
}

impl<'a> Tracer<'a> {
    pub(super) fn new(source: &'a str) -> Self {
        Self {
            source: source.lines().collect(),
            stack: Stack::default(),
            atoms: Vec::new(),
            opening: None,
            lines: Vec::new(),
        }
    }

    /// The lines for a run that has ended or paused.
    pub(super) fn finish(&mut self, run: &Run) -> Vec<String> {
        if run.steps.first().is_some_and(|step| step.line.is_none()) {
            self.lines.push("# no section yields an action, so DA applies".to_owned());
        }
        std::mem::take(&mut self.lines)
    }

    fn say(&mut self, line: u32, outcome: &str) {
        let text = self
            .source
            .get((line as usize).wrapping_sub(1))
            .and_then(|text| text.split(" #").next())
            .unwrap_or_default();
        self.lines.push(format!("# line {line}: {} -> {outcome}", brief(text)));
    }
}

impl Observer for Tracer<'_> {
    fn before(&mut self, at: usize, view: View<'_>) {
        let (code, line) = (&view.program.image.code, view.program.image.lines[at]);
        self.atoms.extend(atom(&code[at], code.get(at + 1), view));
        if view.step(&code[at], &mut self.stack) {
            self.opening.get_or_insert(line);
            return;
        }
        let (opening, atoms) = (self.opening.take().unwrap_or(line), std::mem::take(&mut self.atoms));
        let (value, spoilt) = self.stack.finish();
        match code[at] {
            Op::JumpUnless { .. } => {
                self.say(opening, if value == 0 { "false" } else { "true" });
                self.lines.extend(atoms.into_iter().map(|atom| format!("#   {atom}")));
            }
            Op::Enter { kind: BranchKind::Else, .. } => self.say(line, "taken"),
            Op::Store(_) if spoilt => self.say(line, "division by zero"),
            Op::Store(variable) => self.say(line, &format!("{} is {value}", letter(variable))),
            Op::Select { from, keep, len, .. } => {
                let condition = &code[at + 1..][..len as usize];
                let chosen =
                    view.members(from).filter(|member| view.trying(*member).holds(condition, &mut self.stack) == keep);
                let chosen = list(chosen).unwrap_or_else(|| "nothing".to_owned());
                self.lines.push(format!(
                    "#   {} of {} selects {chosen}",
                    if keep { '@' } else { '~' },
                    name(from, view)
                ));
            }
            _ => {}
        }
    }
}

/// What is not plain about an event that has just been applied.
pub(super) fn event(event: Event, woke: bool, database: &Database) -> Option<String> {
    let (entity, record) = event.entities().find_map(|entity| Some((entity, database.get(entity)?)))?;
    match event {
        Event::Waiting(_) => None,
        Event::Good(_) if record.state() == State::Running => {
            Some(format!("# {entity} has score {:.2}", record.score()))
        }
        _ => (!woke).then(|| format!("# dropped: {entity} is {}", state(record))),
    }
}

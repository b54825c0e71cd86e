//! Says in words what each guard saw.

use std::ops::Range;

use crate::{
    Database, Entity, Record, Run, State,
    events::Event,
    rcode::{BranchKind, Measure, Op, Operand, Status},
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
            Op::Store(variable) => self.say(line, &format!("{} is {value}", char::from(b'a' + variable))),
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

/// A guard that held, or an `ELSE` that was reached.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeldGuard {
    /// Where it begins in the script, from 1.
    pub line: u32,
    /// Its lines of the script, without their indentation.
    pub text: String,
    /// What its atoms saw, and then those of its section's earlier guards, which did not hold; up to 32.
    pub because: Vec<String>,
}

/// Notes the guards that hold. Unlike the [`Tracer`], it spends words on others only in their sections.
pub(super) struct Witness<'a> {
    source: Vec<&'a str>,
    /// The first instruction of the guard under way.
    opening: Option<usize>,
    /// The instructions of this section's guards that did not hold. Nothing has changed since they were tried.
    failed: Vec<Range<usize>>,
    pub(super) held: Vec<HeldGuard>,
}

impl<'a> Witness<'a> {
    const GUARDS: usize = 200;
    const ATOMS: usize = 32;
    const LINES: usize = 16;
    const LINE_CHARS: usize = 300;

    pub(super) fn new(source: &'a str) -> Self {
        Self { source: source.lines().collect(), opening: None, failed: Vec::new(), held: Vec::new() }
    }

    /// Notes the branch from `line` to `last`, whose own `guard` is empty if it is an `ELSE`.
    fn note(&mut self, line: u32, last: u32, guard: Range<usize>, view: View<'_>) {
        let (code, numbers) = (&view.program.image.code, &view.program.image.lines);
        let atoms = |guard: Range<usize>| guard.filter_map(|at| atom(&code[at], code.get(at + 1), view));
        let failed = self.failed.iter().flat_map(|guard| {
            atoms(guard.clone()).map(|atom| format!("line {} did not hold, where {atom}", numbers[guard.start]))
        });
        let because = atoms(guard.clone()).chain(failed).take(Self::ATOMS).collect();
        // The whole line would pass for a guard that held.
        if guard.is_empty() && self.failed.iter().any(|failed| numbers[failed.end] == line) {
            return self.held.push(HeldGuard { line, text: "ELSE".to_owned(), because });
        }
        let lines = self.source.iter().skip((line as usize).saturating_sub(1));
        let lines = lines.take((last.saturating_sub(line) as usize + 1).min(Self::LINES));
        let lines: Vec<String> = lines.map(|text| text.trim().chars().take(Self::LINE_CHARS).collect()).collect();
        self.held.push(HeldGuard { line, text: lines.join("\n"), because });
    }
}

impl Observer for Witness<'_> {
    fn before(&mut self, at: usize, view: View<'_>) {
        let (code, lines) = (&view.program.image.code, &view.program.image.lines);
        let opening = *self.opening.get_or_insert(at);
        let guard = &code[opening..at];
        match code[at] {
            ref op if op.pure_effect().is_some() => return,
            _ if self.held.len() >= Self::GUARDS => {}
            Op::JumpUnless { .. } => {
                if matches!(code.get(at + 1), Some(Op::Enter { kind: BranchKind::If, .. })) {
                    self.failed.clear();
                }
                if view.holds(guard, &mut Stack::default()) {
                    let spanned = || lines[opening..=at].iter().copied();
                    self.note(spanned().min().unwrap_or(0), spanned().max().unwrap_or(0), opening..at, view);
                } else if self.failed.len() < Self::ATOMS {
                    self.failed.push(opening..at);
                }
            }
            Op::Enter { kind: BranchKind::Else, .. } => self.note(lines[at], lines[at], at..at, view),
            _ => {}
        }
        self.opening = None;
    }
}

fn name(operand: Operand, view: View<'_>) -> String {
    match operand {
        Operand::Slot(_) => format!("({})", list(view.members(operand)).unwrap_or_else(|| "nothing".to_owned())),
        _ => operand.to_string(),
    }
}

/// The atom that begins with `op`, its value, and the reason.
fn atom(op: &Op, next: Option<&Op>, view: View<'_>) -> Option<String> {
    let (subject, number) = match *op {
        Op::Test(status, operand) => {
            let value = view.test(status, operand);
            return Some(format!(
                "{status} {} is {value}: {}",
                name(operand, view),
                reason(status, operand, value, view)
            ));
        }
        Op::Deadlocked(a, b) => {
            return Some(format!("DEADLOCKED {} {} is {}", name(a, view), name(b, view), view.deadlocked(a, b)));
        }
        Op::Read(measure, operand) => (format!("{measure}({})", name(operand, view)), view.read(measure, operand)),
        Op::Load(variable) => (format!("VAL({})", char::from(b'a' + variable)), view.variables[usize::from(variable)]),
        _ => return None,
    };
    let Some(Op::Compare(relation, other)) = next else { return None };
    let noun = match op {
        Op::Read(Measure::Errn, _) => "count",
        Op::Read(Measure::Errt, _) => "newest code",
        Op::Read(Measure::Phase, _) => "phase",
        _ => "value",
    };
    Some(format!("{subject} {relation} {other} is {}: the {noun} is {number}", relation.holds(number, *other)))
}

/// The members that decide the value, and what is so of each.
fn reason(status: Status, operand: Operand, value: bool, view: View<'_>) -> String {
    let alone = view.members(operand).nth(1).is_none();
    let decides = |(entity, record): &(Entity, &Record)| match status {
        _ if alone => true,
        Status::Running | Status::Started => !view.is(status, *entity, record),
        Status::Transient => record.faulty() && view.is(status, *entity, record) == value,
        _ => view.is(status, *entity, record),
    };
    let facts = view
        .records(operand)
        .filter(decides)
        .map(|(entity, record)| format!("{entity} {}", fact(status, entity, record, view)));
    list(facts)
        .unwrap_or_else(|| if value { "it is true of every member" } else { "it is true of no member" }.to_owned())
}

fn fact(status: Status, entity: Entity, record: &Record, view: View<'_>) -> String {
    let either = |yes: &str, no: &str| if view.is(status, entity, record) { yes } else { no }.to_owned();
    match (status, list(record.pending())) {
        (Status::Transient, Some(_)) => {
            format!(
                "has score {:.2}, {} the threshold {}",
                record.score(),
                either("not above", "above"),
                view.threshold(entity)
            )
        }
        (Status::Faulty | Status::Fired | Status::Running, Some(codes)) => format!("has error {codes} pending"),
        (Status::Faulty | Status::Fired | Status::Transient, None) => "has no pending error".to_owned(),
        (Status::Running | Status::Stopped, _) => format!("is {}", state(record)),
        (Status::Started, _) => either("has been started", "was never started"),
        (Status::Restarted | Status::Rebooted, _) => format!("has a restart count of {}", record.restarts()),
        (Status::Isolated, _) => either("is isolated", "is not isolated"),
        (Status::Reintegrated, _) => either("has come back", "has not come back from isolation or a loss"),
    }
}

fn state(record: &Record) -> &'static str {
    match record.state() {
        State::Running if record.dead() => "down",
        State::Running => "running",
        State::Waiting => "waiting",
        State::Stopped => "stopped",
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

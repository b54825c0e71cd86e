//! Notes the guards that hold in a run, for its incident.

use std::ops::Range;

use super::reasons::atom;
use crate::{
    rcode::{BranchKind, Op},
    rint::{Observer, Stack, View},
};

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

/// It spends words on a guard that does not hold only if a later one of its section does.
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

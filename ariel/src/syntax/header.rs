//! Integer constants from C headers.
//!
//! This is not a C preprocessor. It follows `#include "..."`, `#define`, `#undef` and simple conditions, and wherever a
//! constant's value is in doubt, a script that uses the constant is told so.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    path::{Component, Path, PathBuf},
};

use super::c_text::{blank_comments, c_integer, split_name, unparenthesised};
use crate::{
    diagnostic::{Diagnostic, Diagnostics, Span},
    limits,
    wording::{brief, nearest},
};

/// Gives the compiler the headers that a script includes.
pub trait Includes {
    /// The decoded text of the file at `path`, or why it cannot be had.
    fn read(&mut self, path: &Path) -> Result<String, String>;
}

impl<F: FnMut(&Path) -> Result<String, String>> Includes for F {
    fn read(&mut self, path: &Path) -> Result<String, String> {
        self(path)
    }
}

/// Whether a C compiler would read a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Never,
    /// It depends on a compiler's flags, or on a condition too hard to evaluate here.
    Perhaps,
    Surely,
}

#[derive(Debug)]
struct Definition {
    value: String,
    span: Span,
    reach: Reach,
    /// An `#undef` that a C compiler may or may not read came after it.
    doubted: bool,
}

/// Why a name has no value, with the definitions to blame.
enum Unusable {
    NoInteger(Span),
    TooLarge(Span),
    Endless(Span),
    TwoValues(Span, Span),
    Exhausted,
}

/// An open `#if`.
#[derive(Clone, Copy)]
struct Condition {
    /// The reach of the branch being read, those around it included.
    now: Reach,
    /// The most that the next branch can have.
    rest: Reach,
}

#[derive(Default)]
pub(super) struct Constants {
    definitions: BTreeMap<String, Vec<Definition>>,
    /// Headers being read, each with whether it has shown that it guards against a second inclusion.
    open: Vec<(PathBuf, bool)>,
    read: BTreeSet<PathBuf>,
    bytes: usize,
    count: usize,
    /// Towards [`limits::CONSTANT_WORK`].
    work: Cell<usize>,
    /// A header could not be read, so an unknown name is no news.
    pub(super) incomplete: bool,
}

impl Constants {
    /// Reads the header that `span` calls `name`.
    pub(super) fn include(&mut self, name: &str, span: Span, includes: &mut dyn Includes, out: &mut Diagnostics) {
        self.include_with(name, span, Reach::Surely, includes, out);
    }

    fn include_with(
        &mut self,
        name: &str,
        span: Span,
        reach: Reach,
        includes: &mut dyn Includes,
        out: &mut Diagnostics,
    ) {
        if name.len() > limits::TEXT_BYTES {
            return out.push(Diagnostic::limit(span, "bytes in a file name", limits::TEXT_BYTES));
        }
        let path = beside(out.path(span.file), name);
        let identity = without_detours(&path);
        if path.extension().is_some_and(|extension| extension == "ariel") || identity == without_detours(out.path(0)) {
            let refusal = Diagnostic::error("include", span, "a script cannot include a script");
            return out.push(refusal.help("INCLUDE reads `#define` constants from a C header, and nothing else"));
        }
        if let Some(first) = self.open.iter().position(|(open, _)| *open == identity) {
            if !self.open[first..].iter().any(|(_, guarded)| *guarded) {
                let cycle: Vec<_> = self.open[first..].iter().map(|(path, _)| path.display().to_string()).collect();
                let message = format!("headers include each other in a cycle: {} -> {}", cycle.join(" -> "), cycle[0]);
                out.push(Diagnostic::error("include", span, message).help("remove this line, or add an include guard"));
            }
            return;
        }
        if !self.read.insert(identity.clone()) {
            return;
        }
        if self.open.len() >= limits::INCLUDE_DEPTH {
            return out.push(Diagnostic::limit(span, "headers inside headers", limits::INCLUDE_DEPTH));
        }
        if self.read.len() > limits::INCLUDES {
            return out.push(Diagnostic::limit(span, "headers", limits::INCLUDES));
        }
        let text = match includes.read(&path) {
            Ok(text) => text,
            Err(why) => {
                let message = format!("cannot include `{}`: {why}", path.display());
                // A header may count on a compiler's search path for headers that the script does not need.
                let diagnostic = if self.open.is_empty() { Diagnostic::error } else { Diagnostic::warning };
                self.incomplete |= self.open.is_empty();
                return out
                    .push(diagnostic("include", span, message).help("a relative path starts at this file's folder"));
            }
        };
        self.bytes += text.len();
        if self.bytes > limits::SOURCE_BYTES {
            return out.push(Diagnostic::limit(
                span,
                "bytes in headers",
                format_args!("{} MiB", limits::SOURCE_BYTES >> 20),
            ));
        }
        let (file, _) = out.add_file(&path, &text);
        self.open.push((identity, false));
        self.scan(file, &blank_comments(&text), reach, includes, out);
        self.open.pop();
    }

    fn scan(&mut self, file: u32, text: &str, outer: Reach, includes: &mut dyn Includes, out: &mut Diagnostics) {
        let mut conditions: Vec<Condition> = Vec::new();
        let span_of = |part: &str| {
            let start = part.as_ptr() as usize - text.as_ptr() as usize;
            Span::new(file, start..start + part.len())
        };
        for line in text.trim_start_matches('\u{feff}').lines().filter_map(|line| line.trim().strip_prefix('#')) {
            let (directive, rest) = split_name(line.trim_start());
            let argument = rest.trim();
            let reach = conditions.last().map_or(outer, |condition| condition.now);
            match directive {
                _ if out.abandoned() => return,
                "if" | "ifdef" | "ifndef" => {
                    conditions.push(Condition { now: reach, rest: reach });
                    self.branch(directive, argument, &mut conditions);
                }
                "elif" | "else" => self.branch(directive, argument, &mut conditions),
                "endif" => drop(conditions.pop()),
                _ if reach == Reach::Never => {}
                "pragma" if argument == "once" => self.mark_guarded(),
                "undef" if reach == Reach::Surely => drop(self.definitions.remove(argument)),
                "undef" => {
                    let definitions = self.definitions.get_mut(argument).into_iter().flatten();
                    definitions.for_each(|definition| definition.doubted = true);
                }
                "include" => {
                    if let Some(name) = argument.strip_prefix(['"', '“']).and_then(|rest| rest.split(['"', '”']).next())
                    {
                        self.include_with(name, span_of(argument), reach, includes, out);
                    }
                }
                "define" => {
                    let (name, value) = split_name(argument);
                    self.count += 1;
                    if self.count > limits::CONSTANTS {
                        return out.push(Diagnostic::limit(span_of(argument), "constants", limits::CONSTANTS));
                    }
                    if !conditions.is_empty() {
                        self.mark_guarded();
                    }
                    // A parenthesis straight after the name makes it a macro with parameters.
                    let value = if value.starts_with('(') { argument } else { value.trim() };
                    let definitions = self.definitions.entry(name.to_owned()).or_default();
                    // Two that differ are enough to report the conflict.
                    let alike = definitions.iter().filter(|other| other.reach == reach);
                    if alike.clone().count() < 8 && alike.clone().all(|other| other.value != value) {
                        definitions.push(Definition {
                            value: value.to_owned(),
                            span: span_of(argument),
                            reach,
                            doubted: false,
                        });
                    }
                }
                _ => {}
            }
        }
    }

    fn mark_guarded(&mut self) {
        if let Some((_, guarded)) = self.open.last_mut() {
            *guarded = true;
        }
    }

    /// Enters the next branch of the innermost `#if`.
    fn branch(&self, directive: &str, argument: &str, conditions: &mut [Condition]) {
        let Some(condition) = conditions.last_mut() else { return };
        let (taken, passed) = match directive {
            "ifdef" => self.defined(argument),
            "ifndef" => swap(self.defined(argument)),
            "else" => (Reach::Surely, Reach::Never),
            _ => self.truth(argument),
        };
        *condition = Condition { now: condition.rest.min(taken), rest: condition.rest.min(passed) };
    }

    /// The reach of the branches for "`name` is defined" and for its opposite.
    fn defined(&self, name: &str) -> (Reach, Reach) {
        match self.definitions.get(name).and_then(|all| all.iter().map(|definition| definition.reach).max()) {
            Some(Reach::Surely) => (Reach::Surely, Reach::Never),
            Some(_) => (Reach::Perhaps, Reach::Perhaps),
            // Undefined for all that we can see, though a compiler's flag may define it.
            None => (Reach::Perhaps, Reach::Surely),
        }
    }

    fn truth(&self, condition: &str) -> (Reach, Reach) {
        let (negated, condition) = condition.strip_prefix('!').map_or((false, condition), |rest| (true, rest));
        let condition = unparenthesised(condition);
        let is_name = |text: &str| split_name(text).1.is_empty();
        let truth = match condition.strip_prefix("defined").map(unparenthesised) {
            Some(name) if is_name(name) => self.defined(name),
            _ => match self.evaluate(condition) {
                Ok((0, None)) => (Reach::Never, Reach::Surely),
                Ok((_, None)) => (Reach::Surely, Reach::Never),
                _ => (Reach::Perhaps, Reach::Perhaps),
            },
        };
        if negated { swap(truth) } else { truth }
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.definitions.contains_key(name)
    }

    /// The value of `{name}` at `span`. Says why there is none, or that a C compiler might not see its definition.
    pub(super) fn value(&self, name: &str, span: Span, out: &mut Diagnostics) -> Option<i64> {
        if !self.definitions.contains_key(name) {
            if !self.incomplete {
                out.push(self.unknown(name, span));
            }
            return None;
        }
        let (place, why, help) = match self.evaluate(name) {
            Ok((value, doubt)) => {
                if let Some(definition) = doubt {
                    let message = format!("the value of `{}` depends on a condition in a header", brief(name));
                    let warning = Diagnostic::warning("conditional-constant", span, message);
                    out.push(
                        warning.related(definition, "this value is used").help("define it once, outside any `#if`"),
                    );
                }
                return Some(value);
            }
            Err(Unusable::Exhausted) => {
                let most = format_args!("{} MiB", limits::CONSTANT_WORK >> 20);
                let error = Diagnostic::limit(span, "bytes read to work out constants", most);
                out.push(error.help("define them as numbers, not through long chains of names"));
                return None;
            }
            Err(Unusable::TwoValues(first, second)) => {
                let error = Diagnostic::error("bad-constant", second, format!("`{}` has two values", brief(name)));
                out.push(error.related(first, "the other").help("leave one definition of it"));
                return None;
            }
            // The name that it stands for may be in the header that could not be read.
            Err(Unusable::NoInteger(_)) if self.incomplete => return None,
            Err(Unusable::NoInteger(place)) => (
                place,
                "is not an integer",
                "a constant is a decimal, octal or hexadecimal integer, or the name of another",
            ),
            Err(Unusable::TooLarge(place)) => (place, "is too large", "numbers have 64 bits, with a sign"),
            Err(Unusable::Endless(place)) => {
                (place, "is defined in terms of itself, or through too many other names", "give it a number")
            }
        };
        let error = Diagnostic::error("bad-constant", place, format!("`{}` {why}", brief(name)));
        out.push(error.related(span, "it is used here").help(help));
        None
    }

    fn unknown(&self, name: &str, span: Span) -> Diagnostic {
        let unknown = Diagnostic::error("unknown-constant", span, format!("`{}` is not defined", brief(name)));
        if c_integer(name).is_some() {
            return unknown.help("a number needs no braces");
        }
        match nearest(name, self.definitions.keys().map(String::as_str)) {
            Some(near) => unknown
                .related(self.definitions[near][0].span, "the nearest name")
                .help(format!("did you mean `{{{near}}}`?")),
            None => unknown.help(format!("put `#define {} <number>` in a C header, and INCLUDE it above", brief(name))),
        }
    }

    /// The value of `text`, and a definition on the way to it that a C compiler might not see.
    fn evaluate<'a>(&'a self, mut text: &'a str) -> Result<(i64, Option<Span>), Unusable> {
        let (mut negative, mut doubt, mut place) = (false, None, Span::default());
        for _ in 0..=limits::NESTING {
            text = unparenthesised(text);
            if let Some(rest) = text.strip_prefix(['-', '+']) {
                negative ^= text.starts_with('-');
                text = rest;
            } else if let Some(all) = self.definitions.get(text) {
                let cost = |definition: &Definition| 64 + definition.value.len();
                self.work.set(self.work.get().saturating_add(all.iter().map(cost).sum()));
                if self.work.get() > limits::CONSTANT_WORK {
                    return Err(Unusable::Exhausted);
                }
                let reach = all.iter().map(|definition| definition.reach).max();
                let mut best = all.iter().filter(|definition| Some(definition.reach) == reach);
                let Some(definition) = best.next() else { break };
                let literal = |definition: &Definition| c_integer(unparenthesised(&definition.value));
                if let Some(other) =
                    best.find(|other| literal(other).is_none() || literal(other) != literal(definition))
                {
                    return Err(Unusable::TwoValues(definition.span, other.span));
                }
                if definition.reach == Reach::Perhaps || definition.doubted {
                    doubt = Some(definition.span);
                }
                (text, place) = (&definition.value, definition.span);
            } else {
                let magnitude = c_integer(text).ok_or(Unusable::NoInteger(place))?;
                let value = i64::try_from(if negative { -magnitude } else { magnitude });
                return Ok((value.map_err(|_| Unusable::TooLarge(place))?, doubt));
            }
        }
        Err(Unusable::Endless(place))
    }
}

fn swap((first, second): (Reach, Reach)) -> (Reach, Reach) {
    (second, first)
}

/// `name` as seen from the folder of `file`.
fn beside(file: &Path, name: &str) -> PathBuf {
    let joined = file.with_file_name("").join(name.replace('\\', "/"));
    joined.components().filter(|component| *component != Component::CurDir).collect()
}

/// `path` without each `folder/..`, to know a header again. It is not for reading: the folder may be a link.
fn without_detours(path: &Path) -> PathBuf {
    let mut direct = PathBuf::new();
    for component in path.components().filter(|component| *component != Component::CurDir) {
        if component == Component::ParentDir && direct.file_name().is_some() {
            direct.pop();
        } else {
            direct.push(component);
        }
    }
    direct
}

//! From a script to verified r-code, or to the reasons why not.
//!
//! The parser gives a syntax tree; [`scope`] checks the declarations against each other; [`resolve`] gives entities and
//! selections their meaning; [`emit`] writes the instructions; [`unreachable`] and [`unretired`] look for likely mistakes.

mod emit;
mod resolve;
mod scope;
mod tree;
mod unreachable;
mod unretired;

use std::path::Path;

use crate::{
    Diagnostics, Includes, Program,
    config::Declaration,
    diagnostic::{Diagnostic, Span},
    limits,
    rcode::{BranchKind, Image, InvalidProgram},
    syntax::{Parser, ast},
};

/// The outcome of compiling a script.
#[derive(Debug)]
#[non_exhaustive]
pub struct Compilation {
    /// The program, unless there are errors.
    pub program: Option<Program>,
    /// The invariants that were compiled with it, unless there are errors.
    pub invariants: Vec<Invariant>,
    /// Errors and warnings.
    pub diagnostics: Diagnostics,
}

/// A guard that should hold after every recovery.
#[derive(Debug, Clone)]
pub struct Invariant {
    pub(crate) text: String,
    /// One section with that guard and no action.
    pub(crate) program: std::sync::Arc<Program>,
}

/// Compiles `source`, the text of the script at `path`. The path places diagnostics and finds headers.
pub fn compile(path: &Path, source: &str, includes: &mut dyn Includes) -> Compilation {
    compile_with_invariants(path, source, includes, &[])
}

/// Like [`compile`], and also compiles guards that may use the script's constants, names and groups.
pub fn compile_with_invariants(
    path: &Path,
    source: &str,
    includes: &mut dyn Includes,
    guards: &[String],
) -> Compilation {
    let mut diagnostics = Diagnostics::default();
    let compiled = translate(path, source, includes, guards, &mut diagnostics);
    diagnostics.sort();
    let (program, invariants) = compiled.filter(|_| diagnostics.errors() == 0).unzip();
    Compilation { program, invariants: invariants.unwrap_or_default(), diagnostics }
}

fn translate(
    path: &Path,
    source: &str,
    includes: &mut dyn Includes,
    guards: &[String],
    out: &mut Diagnostics,
) -> Option<(Program, Vec<Invariant>)> {
    if source.len() > limits::SOURCE_BYTES {
        out.add_file(path, "");
        out.push(Diagnostic::limit(
            Span::default(),
            "bytes in a script",
            format_args!("{} MiB", limits::SOURCE_BYTES >> 20),
        ));
        return None;
    }
    let mut parser = Parser::new(path, source, includes, out);
    let script = parser.script();
    let parsed: Vec<_> = guards.iter().map(|guard| parser.lone_guard(Path::new("--always"), guard)).collect();
    let scope = scope::Scope::check(&script, out);
    let tree = resolve::resolve(script.sections, &scope, out);
    let conditions = parsed.into_iter().flatten().map(|(guard, span)| {
        let branch = ast::Branch { kind: BranchKind::If, span, guard: Some(guard), body: Vec::new() };
        resolve::resolve(vec![ast::Section { branches: vec![branch] }], &scope, out)
    });
    let conditions: Vec<_> = conditions.collect();
    if out.errors() > 0 {
        return None;
    }
    unreachable::warn(&tree, out);
    unretired::warn(&tree, &scope, out);
    let declarations: Vec<_> = script.declarations.into_iter().map(|(declaration, _)| declaration).collect();
    if declarations.is_empty() && tree.sections.is_empty() {
        let warning =
            Diagnostic::warning("empty", Span::default(), "this script is empty, so nothing is ever recovered");
        out.push(warning.help("`DA = RESTART` restarts whatever fails"));
    }
    let mut invariants = Vec::new();
    for (text, tree) in guards.iter().zip(conditions) {
        let kept = declarations.iter().filter(|declaration| !matches!(declaration, Declaration::DefaultAction(_)));
        let program = finish(emit::emit(tree, kept.cloned().collect(), out), out)?;
        invariants.push(Invariant { text: text.clone(), program: program.into() });
    }
    Some((finish(emit::emit(tree, declarations, out), out)?, invariants))
}

/// Holds the compiler's own output to the limits, and to the verifier.
fn finish(image: Image, out: &mut Diagnostics) -> Option<Program> {
    let whole = Span::default();
    let error = if image.encode().len() > limits::PROGRAM_BYTES {
        Diagnostic::limit(whole, "bytes of r-code", format_args!("{} MiB", limits::PROGRAM_BYTES >> 20))
    } else {
        match Program::verify(image) {
            Ok(program) => return Some(program),
            Err(error @ InvalidProgram::TooCostly(_)) => Diagnostic::error("limit", whole, error.to_string()),
            Err(error) => Diagnostic::error("internal", whole, format!("the compiler has a bug: {error}")),
        }
    };
    out.push(error.help("use fewer sections, or smaller groups"));
    None
}

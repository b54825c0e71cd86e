//! Compiles scripts from memory, and plays events on them.

use std::{path::Path, sync::Arc};

use rcode_ariel::{Compilation, Line, Program, Scenario, Setting, compile, simulate};

/// Headers, as pairs of a path and a text.
pub(crate) type Files<'a> = &'a [(&'a str, &'a str)];

/// T1 and T2 on N0, T3 on N1, and T9 on N2 to be told things. G1 is the first three.
pub(crate) const PLANT: &str =
    "TASK [1,2] IS NODE 0; TASK 3 IS NODE 1; TASK 9 IS NODE 2; LOGICAL 1 IS T3, T1, T2 END\n";

pub(crate) fn no_headers(_: &Path) -> Result<String, String> {
    Err("no such file".into())
}

pub(crate) fn compile_with(script: &str, files: Files) -> Compilation {
    let mut read = |path: &Path| match files.iter().find(|(name, _)| Path::new(name) == path) {
        Some((_, text)) => Ok((*text).to_owned()),
        None => no_headers(path),
    };
    compile("test.ariel".as_ref(), script, &mut read)
}

#[track_caller]
pub(crate) fn program_with(script: &str, files: Files) -> Arc<Program> {
    let Compilation { program, diagnostics, .. } = compile_with(script, files);
    let Some(program) = program else { panic!("{}", diagnostics.render(false)) };
    program.into()
}

#[track_caller]
pub(crate) fn program(script: &str) -> Arc<Program> {
    program_with(script, &[])
}

/// The code of each diagnostic, in order.
pub(crate) fn codes_with(script: &str, files: Files) -> Vec<&'static str> {
    compile_with(script, files).diagnostics.iter().map(|diagnostic| diagnostic.code).collect()
}

pub(crate) fn codes(script: &str) -> Vec<&'static str> {
    codes_with(script, &[])
}

/// All that a simulation prints. With the script's `source`, that includes its trace.
#[track_caller]
pub(crate) fn output(program: &Arc<Program>, events: &str, source: Option<&str>) -> Vec<Line> {
    let (scenario, diagnostics) = Scenario::parse("test.events".as_ref(), events, &mut no_headers, program);
    let Some(scenario) = scenario else { panic!("{}", diagnostics.render(false)) };
    let mut lines = Vec::new();
    let print = |line| {
        lines.push(line);
        Ok::<_, ()>(())
    };
    simulate(program, &Setting::default(), &scenario, source, print).unwrap();
    lines
}

/// For each line of `events`, its actions joined by commas.
#[track_caller]
pub(crate) fn runs_of(program: &Arc<Program>, events: &str) -> Vec<String> {
    let mut runs: Vec<Vec<String>> = Vec::new();
    for line in output(program, events, None) {
        match line {
            Line::Transcript(text) if text.starts_with("> ") => runs.push(Vec::new()),
            Line::Transcript(action) => runs.last_mut().unwrap().push(action),
            _ => {}
        }
    }
    runs.iter().map(|actions| actions.join(", ")).collect()
}

/// Like [`runs_of`], for `sections` in the [`PLANT`].
#[track_caller]
pub(crate) fn runs(sections: &str, events: &str) -> Vec<String> {
    runs_of(&program(&format!("{PLANT}{sections}")), events)
}

/// Whether `guard` holds in the [`PLANT`] once `actions` have been carried out, between two lots of events.
#[track_caller]
pub(crate) fn holds_after(before: &str, actions: &str, after: &str, guard: &str) -> bool {
    let sections = format!(
        "IF [ PHASE(T9) == 1 ] THEN REMOVE PHASE T9; {actions}
         ELIF [ PHASE(T9) == 2 ] THEN IF [ {guard} ] THEN CALL 1 ELSE CALL 0 FI FI"
    );
    let runs = runs(&sections, &format!("{before}\nphase T9 1\n{after}\nphase T9 2"));
    match runs.last().unwrap().as_str() {
        "CALL 1" => true,
        "CALL 0" => false,
        other => panic!("the probe gave `{other}`"),
    }
}

/// Whether `guard` holds in the [`PLANT`] after `events`.
#[track_caller]
pub(crate) fn holds(events: &str, guard: &str) -> bool {
    holds_after(events, "", "", guard)
}

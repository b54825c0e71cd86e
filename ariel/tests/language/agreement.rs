//! The compiler and RINT against the model, on random scripts and events from fixed seeds.

use std::sync::Arc;

use fastrand::Rng;
use rcode_ariel::{Line, Program};

use crate::{
    harness::{compile_with, output, program, runs_of},
    model::Model,
    random,
};

/// A random script and events, with what the model makes of them.
struct Trial {
    script: String,
    events: String,
    runs: Vec<Vec<String>>,
    model: Model,
}

fn trial(seed: u64) -> Trial {
    let mut rng = Rng::with_seed(seed);
    let (mut tree, bursts) = (random::script(&mut rng), random::bursts(&mut rng));
    let (script, mut model) = (tree.print(), Model::new());
    let runs = bursts.iter().map(|burst| model.play(&tree, burst)).collect();
    let lines = bursts.iter().map(|burst| burst.iter().map(|event| format!("{event}; ")).collect::<String>() + "\n");
    Trial { script, events: lines.collect(), runs, model }
}

#[test]
fn decoded_r_code_does_what_the_model_does_within_its_bound() {
    let mut actions = 0;
    for seed in 0..1500 {
        let Trial { script, events, runs, .. } = trial(seed);
        let program = Arc::new(Program::decode(&program(&script).encode()).unwrap());
        let expected: Vec<_> = runs.iter().map(|run| run.join(", ")).collect();
        assert_eq!(runs_of(&program, &events), expected, "seed {seed}\n{script}\n\n{events}");
        assert!(runs.iter().all(|run| run.len() as u64 <= program.bound().actions), "seed {seed}");
        actions += runs.iter().map(Vec::len).sum::<usize>();
    }
    assert!(actions > 50_000, "the scripts hardly act: {actions}");
}

#[test]
fn no_branch_that_runs_is_said_to_never_run() {
    let mut blamed = 0;
    for seed in 10_000..11_500 {
        let Trial { script, events, model, .. } = trial(seed);
        let diagnostics = compile_with(&script, &[]).diagnostics;
        for warning in diagnostics.iter().filter(|warning| warning.code == "never-runs") {
            let line = diagnostics.location(warning).line;
            assert!(!model.reached.contains(&line), "seed {seed}, line {line}\n{script}\n\n{events}");
            blamed += 1;
        }
    }
    assert!(blamed > 100, "the warning is hardly tried: {blamed}");
}

#[test]
fn tracing_changes_nothing_else() {
    for seed in 20_000..20_200 {
        let Trial { script, events, .. } = trial(seed);
        let program = program(&script);
        let mut traced = output(&program, &events, Some(&script));
        traced.retain(|line| !matches!(line, Line::Trace(_)));
        assert_eq!(traced, output(&program, &events, None), "seed {seed}");
    }
}

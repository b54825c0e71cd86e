//! R-code as bytes: they stay the same, and no others do harm.

use std::sync::Arc;

use fastrand::Rng;
use rcode_ariel::{Cluster, Database, Explorer, InvalidProgram, NodeId, Program, Rint, TaskId};

use crate::{harness::program, random};

const EVERYTHING: &str = include_str!("everything.ariel");

/// Does to `bytes` all that a node or a tool would. Returns whether they are a program.
fn exercise(bytes: &[u8]) -> bool {
    let Ok(program) = Program::decode(bytes).map(Arc::new) else { return false };
    assert_eq!(program.encode(), bytes);
    assert!(program.listing(EVERYTHING).lines().count() >= program.instructions());
    let requirements = program.requirements();
    assert!(program.fits(&Cluster::default()).is_err() || requirements.iter().all(|(_, needed)| needed.is_empty()));

    let named = |list: usize| requirements[list].1.iter().map(|name| name[1..].parse::<u32>().unwrap());
    let host = named(1).next().map(NodeId);
    let mut database = Database::new(named(0).map(|id| (TaskId(id), host)), named(1).map(NodeId));
    let mut rint = Rint::new(program.clone());
    for task in named(0).take(4) {
        database.report_error(TaskId(task), 1);
        let mut actions = rint.run(&mut database).steps.len();
        while rint.paused() {
            actions += rint.run(&mut database).steps.len();
        }
        assert!(actions as u64 <= program.bound().actions);
    }

    let mut explorer = Explorer::default();
    explorer.max_states = 5;
    assert!(explorer.explore(&program, |_| {}).states <= 5);
    true
}

#[test]
fn a_script_with_everything_compiles_to_the_bytes_of_version_one() {
    let bytes = program(EVERYTHING).encode();
    let rows = bytes.chunks(32).map(|row| row.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" "));
    // If this changes, applets that are already published change their meaning.
    insta::assert_snapshot!(rows.collect::<Vec<_>>().join("\n"));
}

#[test]
fn a_listing_shows_each_instruction_beside_its_line() {
    insta::assert_snapshot!(program(EVERYTHING).listing(EVERYTHING));
}

#[test]
fn a_program_that_is_cut_short_is_damaged() {
    let bytes = program(EVERYTHING).encode();
    for len in 0..bytes.len() {
        assert!(matches!(Program::decode(&bytes[..len]), Err(InvalidProgram::Damaged(_))), "{len}");
    }
}

#[test]
fn random_bytes_are_refused_or_safe() {
    let mut rng = Rng::with_seed(1);
    let mut bytes = || {
        // Small numbers are opcodes and lengths, and so get furthest.
        let most = if rng.bool() { 2 } else { u8::MAX };
        let body: Vec<_> = (0..rng.usize(..16)).map(|_| rng.u8(..=most)).collect();
        [b"RCOD\x01\0\0\0", body.as_slice()].concat()
    };
    assert!((0..50_000).filter(|_| exercise(&bytes())).count() > 0);
}

#[test]
fn mutated_programs_are_refused_or_safe() {
    let mut rng = Rng::with_seed(2);
    let mut passed = 0;
    for round in 0..200 {
        let script = if round % 4 == 0 { EVERYTHING.to_owned() } else { random::script(&mut rng).print() };
        let original = program(&script).encode();
        for _ in 0..80 {
            let mut bytes = original.clone();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(8..bytes.len());
                match rng.u8(..8) {
                    0 => drop(bytes.remove(at)),
                    1 => bytes.insert(at, rng.u8(..)),
                    2 => bytes[at] = rng.u8(..),
                    3 | 4 => bytes[at] = rng.u8(..24),
                    _ => bytes[at] ^= 1 << rng.u8(..3),
                }
            }
            passed += usize::from(exercise(&bytes));
        }
    }
    assert!(passed > 1000, "too few mutants pass the verifier to try RINT: {passed}");
}

#[test]
fn declarations_that_no_script_could_make_are_unsound() {
    let script = "REPLICATED T50 IS T1; END; LOGICAL 1 = \"X\" IS T60 END";
    for (from, to, reason) in [(60, 50, "a group holds a group"), (b'X', b'\n', "control character")] {
        let bytes: Vec<_> =
            program(script).encode().into_iter().map(|byte| if byte == from { to } else { byte }).collect();
        let Err(InvalidProgram::Unsound(why)) = Program::decode(&bytes) else { panic!("{reason} passes") };
        assert!(why.contains(reason), "{why}");
    }
}

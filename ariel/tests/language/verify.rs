//! The explorer finds each kind of flaw, with the shortest events that show it.

use std::sync::Arc;

use fastrand::Rng;
use rcode_ariel::{Exploration, Explorer, FindingKind, NodeId, Program, TaskId, compile_with_invariants};

use crate::{
    harness::{no_headers, program, runs_of},
    random,
};

/// A task with a standby, which is restarted if it fails.
const FAILOVER: &str = "IF [ FAULTY T1 ] THEN STOP T1; START T2 FI\nIF [ FAULTY T2 ] THEN RESTART T2 FI";

fn explore_with(script: &str, always: &[&str], adjust: impl FnOnce(&mut Explorer)) -> (Arc<Program>, Exploration) {
    let guards: Vec<_> = always.iter().map(|guard| (*guard).to_owned()).collect();
    let compiled = compile_with_invariants("test.ariel".as_ref(), script, &mut no_headers, &guards);
    let mut explorer = Explorer::default();
    explorer.invariants = compiled.invariants;
    adjust(&mut explorer);
    let program = compiled.program.unwrap().into();
    let exploration = explorer.explore(&program, |_| {});
    (program, exploration)
}

fn explore(script: &str) -> (Arc<Program>, Exploration) {
    explore_with(script, &[], |_| {})
}

/// Each finding's kind, line and events.
fn found(exploration: &Exploration) -> Vec<(FindingKind, Option<u32>, Option<&str>)> {
    exploration.findings.iter().map(|finding| (finding.kind, finding.line, finding.events.as_deref())).collect()
}

#[test]
fn sound_scripts_have_no_findings() {
    let scripts = [
        FAILOVER,
        "DA = RESTART",
        "IF [ FAULTY T* ] THEN RESTART @ FI",
        "LOGICAL 1 IS T1, T2 END\nIF [ ERRN(G1) > 1 AND FAULTY G1 ] THEN STOP @2 ELIF [ FAULTY G1 ] THEN RESTART @ FI",
        "DA = KILL\nIF [ PHASE(T1) == 9 OR ERRT(T1) == 4 ] THEN RESTART T1 FI",
        "DA = KILL\nIF [ FIRED T1 ] THEN RESTART T1 ELIF [ DEADLOCKED T1 T2 ] THEN RESTART T2 FI",
        "TASK 1 IS NODE 0\nIF [ FAULTY N0 ] THEN ISOLATE N0 FI\nIF [ FAULTY T1 ] THEN RESTART T1 FI",
    ];
    for script in scripts {
        let (_, exploration) = explore(script);
        assert_eq!(found(&exploration), [], "{script}");
        assert!(exploration.complete && exploration.states > 1);
    }
}

#[test]
fn a_tool_gets_only_the_errors_that_it_can_have() {
    let unhandled = |tools: &str, in_cluster: &[u32]| {
        let script = format!("{tools}\nIF [ FAULTY T1 ] THEN RESTART T1 FI");
        let tasks = in_cluster.iter().map(|task| (TaskId(*task), NodeId(0)));
        let (_, exploration) = explore_with(&script, &[], |explorer| explorer.setting.cluster.tasks.extend(tasks));
        Vec::from_iter(exploration.findings.into_iter().map(|finding| finding.events.unwrap_or(finding.message)))
    };
    let (watching, retry) = (
        "WATCHDOG 10 WATCHES T1 HEARTBEATS EVERY 1 S END",
        "RETRY BLOCK TASK 1; ACCEPTANCE TEST TASK 9; RETRIES 1; END",
    );
    for sound in [
        watching,
        retry,
        "WATCHDOG 10 HEARTBEATS EVERY 1 S ON ERROR RESTART END",
        "WATCHDOG 1 WATCHES T1 HEARTBEATS EVERY 1 S END",
        &format!("{watching}\nIF [ FAULTY T10 ] THEN STOP T10 FI"),
    ] {
        assert_eq!(unhandled(sound, &[]), [""; 0], "{sound}");
    }
    assert_eq!(unhandled("WATCHDOG 10 HEARTBEATS EVERY 1 S END", &[]), ["error T10 258\n"]);
    assert_eq!(unhandled(&format!("TASK 10 IS NODE 1; {watching}"), &[]), ["down N1\n"]);
    assert_eq!(unhandled(watching, &[10])[0], "error T10\n");
    assert_eq!(unhandled(retry, &[9])[0], "error T9\n");
}

#[test]
fn each_state_is_counted_once() {
    // Two tasks, and none, one or two errors between them: 1 + 2 + 3.
    assert_eq!(explore("LOGICAL 1 IS T1, T2 END\nIF [ FAULTY G1 ] THEN RESTART @ FI").1.states, 6);
}

#[test]
fn a_fault_that_no_section_handles_is_found() {
    let (program, exploration) = explore("IF [ FAULTY T1 ] THEN STOP T1; START T2 FI");
    assert_eq!(found(&exploration), [(FindingKind::Unhandled, None, Some("error T2\n"))]);
    assert_eq!(runs_of(&program, "error T2\n"), [""]);
}

#[test]
fn a_fault_that_is_unhandled_only_the_second_time_needs_two() {
    let script = "IF [ FAULTY T1 AND NOT RESTARTED T1 ] THEN RESTART T1 FI";
    let (program, exploration) = explore(script);
    assert_eq!(found(&exploration), [(FindingKind::Unhandled, None, Some("error T1\nerror T1\n"))]);
    assert_eq!(runs_of(&program, "error T1\nerror T1\n"), ["RESTART T1", ""]);
    assert_eq!(found(&explore_with(script, &[], |explorer| explorer.faults = 1).1), []);
}

#[test]
fn the_codes_that_a_script_mentions_are_tried() {
    let (_, exploration) = explore("IF [ FAULTY T1 AND ERRT(T1) <= 7 ] THEN RESTART T1 FI");
    assert_eq!(found(&exploration), [(FindingKind::Unhandled, None, Some("error T1 8\n"))]);
}

#[test]
fn a_branch_that_fires_again_and_again_is_found() {
    let (program, exploration) = explore("DA = RESTART\nIF [ PHASE(T1) == 5 ] THEN CALL 1 FI");
    let refires = exploration.findings.iter().find(|finding| finding.kind == FindingKind::Refires).unwrap();
    assert_eq!(refires.line, Some(2));
    let events = refires.events.as_ref().unwrap();
    assert!(events.starts_with("phase T1 5\n"), "{events}");
    assert_eq!(runs_of(&program, events), ["CALL 1"; 3]);
}

#[test]
fn a_branch_that_acts_with_no_fault_at_all_does_not_refire() {
    assert_eq!(found(&explore("IF [ FAULTY T1 ] THEN RESTART T1 ELSE CALL 1 FI").1), []);
}

#[test]
fn a_branch_is_unreached_until_there_are_faults_enough() {
    let script = "IF [ TRANSIENT T1 ] THEN RESTART T1\nELIF [ FAULTY T1 ] THEN\nIF [ STARTED T1 ] THEN STOP T1 FI\nFI";
    let with = |faults| explore_with(script, &[], |explorer| explorer.faults = faults).1;
    assert_eq!(found(&with(3)), [(FindingKind::Unreached, Some(2), None)]);
    assert_eq!(found(&with(4)), []);
}

#[test]
fn a_broken_invariant_is_found_and_a_true_one_is_not() {
    let (program, exploration) = explore_with(FAILOVER, &["RUNNING T1 OR RUNNING T2", "[ ERRN(T*) < 2 ]"], |_| {});
    assert_eq!(found(&exploration), [(FindingKind::Invariant, None, Some("error T1\nerror T2\n"))]);
    assert!(exploration.findings[0].message.contains("ERRN(T*) < 2"));
    assert_eq!(runs_of(&program, "error T1\nerror T2\n"), ["STOP T1, START T2", "RESTART T2"]);
}

#[test]
fn an_invariant_sees_the_scripts_names_groups_and_variables() {
    let script = "LOGICAL 1 = \"all\" IS T1 END\nIF [ FAULTY G1 ] THEN RESTART @; LET n = n + 1 FI";
    let (_, exploration) = explore_with(script, &["RUNNING \"all\" AND VAL(n) < 2"], |_| {});
    assert_eq!(found(&exploration), [(FindingKind::Invariant, None, Some("error T1\nerror T1\n"))]);
}

#[test]
fn the_codes_and_phases_that_an_invariant_mentions_are_tried() {
    let (_, exploration) = explore_with(FAILOVER, &["PHASE(T2) != 6"], |_| {});
    assert_eq!(found(&exploration), [(FindingKind::Invariant, None, Some("phase T2 6\n"))]);
}

#[test]
fn a_bad_invariant_is_an_error_in_its_own_text() {
    let compiled = compile_with_invariants("test.ariel".as_ref(), FAILOVER, &mut no_headers, &["RUNNING G4".into()]);
    let error = compiled.diagnostics.iter().next().unwrap();
    assert!(compiled.program.is_none());
    assert_eq!((error.code, compiled.diagnostics.location(error).file.to_str()), ("unknown-group", Some("--always")));
}

#[test]
fn only_bursts_show_a_fault_that_another_hides() {
    let script = "IF [ FAULTY T1 ] THEN RESTART T1 ELIF [ FAULTY T2 ] THEN RESTART T2 FI";
    assert_eq!(found(&explore(script).1), []);
    let (program, exploration) = explore_with(script, &[], |explorer| explorer.bursts = true);
    assert_eq!(found(&exploration), [(FindingKind::Unhandled, None, Some("error T1; error T2\n"))]);
    assert_eq!(runs_of(&program, "error T1; error T2\n"), ["RESTART T1"]);
}

#[test]
fn a_lost_node_is_a_burst_of_its_tasks() {
    let script = "IF [ FAULTY T1 ] THEN STOP T1 ELIF [ FAULTY T2 ] THEN STOP T2 FI";
    let (_, exploration) = explore_with(script, &[], |explorer| {
        explorer.setting.cluster.nodes.insert(NodeId(3));
        explorer.setting.cluster.tasks.extend([(TaskId(1), NodeId(3)), (TaskId(2), NodeId(3))]);
    });
    assert_eq!(found(&exploration), [(FindingKind::Unhandled, None, Some("down N3\n"))]);
}

#[test]
fn a_nodes_return_is_no_fault() {
    let script = "IF [ FAULTY N0 ] THEN ISOLATE N0 ELIF [ REINTEGRATED N0 AND ISOLATED N0 ] THEN ENABLE N0 FI";
    assert_eq!(found(&explore_with(script, &[], |explorer| explorer.faults = 1).1), []);
}

#[test]
fn events_begin_with_the_tasks_that_wait() {
    let (program, exploration) = explore_with("IF [ FAULTY T1 ] THEN STOP T1; START T2 FI", &[], |explorer| {
        explorer.setting.waiting.insert(TaskId(2));
    });
    let events = "waiting T2\nerror T1\nerror T2\n";
    assert_eq!(found(&exploration), [(FindingKind::Unhandled, None, Some(events))]);
    assert_eq!(runs_of(&program, events), ["", "STOP T1, START T2", ""]);
}

#[test]
fn at_its_bound_it_stops_says_so_and_calls_nothing_unreached() {
    let script = "DA = RESTART\nIF [ ERRN(T1) > 50 ] THEN CLEAR T1 FI";
    let (_, exploration) = explore_with(script, &[], |explorer| (explorer.faults, explorer.max_states) = (40, 10));
    assert_eq!((exploration.complete, exploration.states, found(&exploration)), (false, 10, vec![]));
}

#[test]
fn findings_past_a_hundred_of_a_kind_are_counted() {
    let (_, exploration) = explore_with("LOGICAL 1 IS T[1,105] END", &[], |explorer| explorer.faults = 1);
    assert_eq!((exploration.findings.len(), exploration.unreported), (100, 5));
}

#[test]
fn on_random_scripts_every_refiring_replays_and_none_is_shorter_with_fewer_faults() {
    let mut replayed = 0;
    for seed in 0..60 {
        let script = random::script(&mut Rng::with_seed(seed)).print();
        let program = program(&script);
        let [single, double] = [1, 2].map(|faults| explore_with(&script, &[], |explorer| explorer.faults = faults).1);
        for finding in double.findings.iter().filter(|finding| finding.kind == FindingKind::Refires) {
            let runs = runs_of(&program, finding.events.as_ref().unwrap());
            assert!(runs.iter().rev().take(2).all(|run| !run.is_empty()), "seed {seed}: {finding:?}");
            replayed += 1;
            let same = single.findings.iter().filter(|other| (other.kind, other.line) == (finding.kind, finding.line));
            for other in same {
                assert!(runs.len() <= other.events.as_ref().unwrap().lines().count(), "seed {seed}: {finding:?}");
            }
        }
    }
    assert!(replayed > 20, "{replayed}");
}

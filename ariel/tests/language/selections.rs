//! What `@`, `~` and `$` choose.

use crate::harness::{codes, program, runs, runs_of};

/// The entities that `selection` stands for when `guard` holds after `burst`.
#[track_caller]
fn chosen(guard: &str, selection: &str, burst: &str) -> String {
    let run = runs(&format!("IF [ {guard} ] THEN CALL 1; ISOLATE {selection} FI"), burst).remove(0);
    run.strip_prefix("CALL 1").expect("the guard holds").replace(", ISOLATE", "").trim().to_owned()
}

#[test]
fn at_n_is_the_members_of_which_the_atom_is_true() {
    assert_eq!(chosen("RUNNING T9 AND FAULTY G1", "@2", "error T3; error T1"), "T1 T3");
    assert_eq!(chosen("FAULTY T*", "@1", "error T9; error T2"), "T2 T9");
}

#[test]
fn tilde_n_is_the_members_of_which_the_atom_is_false() {
    assert_eq!(chosen("RUNNING T9 AND FAULTY G1", "~2", "error T3; error T1"), "T2");
}

#[test]
fn a_numbered_selection_ignores_the_nots_around_its_atom() {
    assert_eq!(chosen("NOT RUNNING G1", "@1", "error T2"), "T1 T3");
    assert_eq!(chosen("NOT (RUNNING G1 AND RUNNING T9)", "~1", "error T2"), "T2");
}

#[test]
fn a_comparison_is_tried_on_each_member_alone() {
    assert_eq!(chosen("ERRN(G1) >= 2", "@1", "error T1; error T2"), "");
    assert_eq!(chosen("ERRN(G1) >= 2", "@1", "error T1; error T2; error T2"), "T2");
    assert_eq!(chosen("ERRT(G1) == 5", "@1", "error T1 5; error T2 6; error T3 5"), "T1 T3");
}

#[test]
fn double_at_is_true_members_of_the_last_atom() {
    assert_eq!(chosen("FAULTY T9 AND FAULTY G1", "@@", "error T9; error T2"), "T2");
}

#[test]
fn double_tilde_is_false_members_of_the_last_atom() {
    assert_eq!(chosen("FAULTY T9 AND FAULTY G1", "~~", "error T9; error T2"), "T1 T3");
}

#[test]
fn at_is_the_members_for_which_the_whole_guard_is_true() {
    let burst = "error T1; error T2; error T2; error T2; error T2";
    assert_eq!(chosen("FAULTY G1 AND NOT TRANSIENT G1", "@", burst), "T2");
    assert_eq!(chosen("NOT RUNNING G1", "@", "error T2"), "T2");
}

#[test]
fn tilde_is_the_members_for_which_the_whole_guard_is_false() {
    let burst = "error T1; error T2; error T2; error T2; error T2";
    assert_eq!(chosen("FAULTY G1 AND NOT TRANSIENT G1", "~", burst), "T1 T3");
}

#[test]
fn at_takes_the_first_group_else_the_first_entity() {
    assert_eq!(chosen("RUNNING T9 AND FAULTY G1", "@", "error T3"), "T3");
    assert_eq!(chosen("VAL(a) == 0 AND RUNNING T9 AND FAULTY T3", "@", "error T3"), "T9");
    assert_eq!(chosen("FAULTY T9 OR FAULTY G1", "@", "error T9"), "T1 T2 T3");
}

#[test]
fn a_lone_task_is_a_group_of_one() {
    let guard = "FAULTY T1 OR FAULTY T2";
    assert_eq!(["@1", "~1", "@2", "~2"].map(|selection| chosen(guard, selection, "error T2")), ["", "T1", "T2", ""]);
}

#[test]
fn dollar_n_is_the_whole_entity_of_the_atom() {
    assert_eq!(chosen("FAULTY T9 OR FAULTY G1", "T$1", "error T2"), "T9");
    assert_eq!(chosen("FAULTY T9 OR FAULTY G1", "G$2", "error T2"), "T1 T2 T3");
    assert_eq!(chosen("FAULTY N1", "N$1", "down N1"), "N1");
}

#[test]
fn double_dollar_is_the_entity_of_the_last_atom() {
    assert_eq!(chosen("FAULTY G1 OR FAULTY T9", "$$", "error T2"), "T9");
}

#[test]
fn a_node_selection_of_tasks_is_their_hosts_each_once() {
    assert_eq!(chosen("FAULTY T3", "N$1", "error T3"), "N1");
    assert_eq!(chosen("FAULTY G1", "N$1", "error T3"), "N0 N1");
    assert_eq!(chosen("FAULTY G1", "N@1", "error T1; error T2"), "N0");
}

#[test]
fn nodes_are_selected_like_tasks() {
    assert_eq!(chosen("FAULTY N*", "@1", "down N1"), "N1");
    assert_eq!(chosen("FAULTY N*", "N~", "down N1"), "N0 N2");
}

#[test]
fn else_refers_to_the_sections_last_guard() {
    let script = "IF [ FAULTY T9 ] THEN STOP T9 ELIF [ RUNNING G1 ] THEN CALL 1 ELSE RESTART ~1; WARN @ FI";
    assert_eq!(runs(script, "error T2"), ["RESTART T2, WARN T1, WARN T3"]);
}

#[test]
fn a_selection_refers_to_the_innermost_guard() {
    let script = "IF [ FAULTY G1 ] THEN IF [ RUNNING T9 ] THEN WARN @1 FI; STOP @1 FI";
    assert_eq!(runs(script, "error T2"), ["WARN T9, STOP T2"]);
}

#[test]
fn a_selection_in_a_guard_refers_to_the_section_around_it() {
    let script = "IF [ FAULTY G1 ] THEN IF [ ERRT(@1) == 5 ] THEN STOP @1 ELSE RESTART $1 FI FI";
    assert_eq!(runs(script, "error T1 4; error T2 5\nerror T3 4"), ["STOP T2", "RESTART T1, RESTART T3"]);
}

#[test]
fn a_selection_is_fixed_when_its_guard_is_evaluated() {
    let script = "IF [ FAULTY G1 ] THEN REMOVE ANY T2; RESTART @1; PAUSE 1; WARN @1 FI";
    assert_eq!(runs(script, "error T2"), ["REMOVE ANY T2, RESTART T2, PAUSE 1, WARN T2"]);
}

#[test]
fn a_selection_is_made_anew_in_each_run() {
    assert_eq!(runs("IF [ FAULTY G1 ] THEN RESTART @ FI", "error T1\nerror T3"), ["RESTART T1", "RESTART T3"]);
}

#[test]
fn an_n_version_task_is_the_group_of_its_versions() {
    let declaration = "N-VERSION TASK 7; VERSION 1 IS T1; VERSION 2 IS T2; END\n";
    for entity in ["T7", "G7"] {
        let script = format!("{declaration}IF [ FAULTY {entity} ] THEN STOP @; WARN ~ FI");
        assert_eq!(runs_of(&program(&script), "error T2"), ["STOP T2, WARN T1"]);
    }
}

#[test]
fn a_selection_without_a_meaning_is_refused() {
    for script in [
        "IF [ FAULTY T1 ] THEN STOP @2 FI",
        "IF [ FAULTY T1 ] THEN STOP @0 FI",
        "IF [ FAULTY @ ] THEN STOP T1 FI",
        "IF [ VAL(a) > 1 ] THEN STOP @ FI",
        "IF [ FAULTY T1 AND VAL(a) > 1 ] THEN STOP $$ FI",
    ] {
        assert_eq!(codes(script), ["selection"], "{script}");
    }
    assert_eq!(codes("IF [ FAULTY N1 ] THEN STOP T@1 FI"), ["wrong-entity"]);
}

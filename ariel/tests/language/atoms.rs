//! What each atom says of a task, a group, `T*` and a node.

use crate::harness::{codes, holds, holds_after, runs};

const FOUR_ERRORS: &str = "error T1; error T1; error T1; error T1";

#[test]
fn faulty_is_a_pending_error_of_any_member() {
    for entity in ["T1", "G1", "T*", "G*"] {
        assert!(!holds("", &format!("FAULTY {entity}")));
        assert!(holds("error T1", &format!("FAULTY {entity}")));
    }
    assert!(!holds("error T1", "FAULTY T2"));
    assert!(holds("error T9", "FAULTY T* AND NOT FAULTY G1 AND NOT FAULTY G*"));
}

#[test]
fn a_lost_node_is_faulty_with_its_running_tasks() {
    assert!(holds("down N0", "FAULTY N0 AND FAULTY N* AND FAULTY T1 AND FAULTY T2"));
    assert!(!holds("down N0", "FAULTY N1 OR FAULTY T3"));
    assert!(holds("down N0", "ERRT(N0) == 257 AND ERRT(T1) == 257"));
    assert!(!holds("waiting T2\ndown N0", "FAULTY T2"));
    assert!(!holds("error T1", "FAULTY N0"));
}

#[test]
fn rejoining_retires_only_the_nodes_own_error() {
    assert!(holds("down N0\nup N0", "NOT FAULTY N0 AND RUNNING N0 AND FAULTY T1"));
}

#[test]
fn transient_is_faulty_and_not_above_the_threshold() {
    assert!(!holds("", "TRANSIENT T1"));
    assert!(holds("error T1; error T1; error T1", "TRANSIENT T1"));
    assert!(!holds(FOUR_ERRORS, "TRANSIENT T1"));
}

#[test]
fn a_good_judgement_multiplies_the_score() {
    // 4 × 0.4 + 1 = 2.6, and one more error makes 3.6.
    assert!(holds(&format!("{FOUR_ERRORS}\nok T1\nerror T1"), "TRANSIENT T1"));
    assert!(!holds(&format!("{FOUR_ERRORS}\nok T1\nerror T1; error T1"), "TRANSIENT T1"));
}

#[test]
fn transient_uses_each_tasks_own_alpha_count() {
    let script = "ALPHACOUNT 1 IS threshold = 1.5, factor = 0.5 END
                  IF [ TRANSIENT G1 ] THEN RESTART @1 ELIF [ FAULTY G1 ] THEN STOP @1 FI";
    // T1 has 1, 0.5, 1.5 and 2.5; T2 keeps the threshold of 3.
    assert_eq!(runs(script, "error T1\nok T1\nerror T1\nerror T1"), ["RESTART T1", "", "RESTART T1", "STOP T1"]);
    assert_eq!(runs(script, "error T2; error T2; error T2"), ["RESTART T2"]);
}

#[test]
fn a_group_is_transient_if_all_its_faulty_members_are() {
    assert!(!holds("", "TRANSIENT G1"));
    assert!(holds("error T2", "TRANSIENT G1 AND TRANSIENT T*"));
    assert!(!holds(&format!("{FOUR_ERRORS}; error T2"), "TRANSIENT G1 OR TRANSIENT T*"));
    assert!(holds_after(FOUR_ERRORS, "RESTART T1", "error T2", "TRANSIENT G1"));
}

#[test]
fn running_is_every_member_running_and_not_faulty() {
    assert!(holds("", "RUNNING T1 AND RUNNING G1 AND RUNNING T* AND RUNNING N*"));
    for event in ["error T1", "waiting T1", "down N0"] {
        assert!(!holds(event, "RUNNING T1 OR RUNNING G1 OR RUNNING T*"));
        assert!(holds(event, "RUNNING T3"));
    }
    assert!(!holds_after("", "STOP T1", "", "RUNNING T1"));
    assert!(!holds("down N0", "RUNNING N0 OR RUNNING N*"));
}

#[test]
fn a_crashed_task_is_not_running_even_without_its_error() {
    assert!(holds_after("error T1", "REMOVE ANY T1", "", "RUNNING T1"));
    assert!(!holds_after("crash T1", "REMOVE ANY T1", "", "RUNNING T1"));
}

#[test]
fn started_is_every_member_ever_started() {
    assert!(!holds("waiting T1", "STARTED T1 OR STARTED G1 OR STARTED T*"));
    assert!(holds_after("waiting T1", "START T1", "", "STARTED G1"));
    assert!(holds_after("", "STOP T1", "", "STARTED T1"));
    assert!(!holds_after("waiting T1", "STOP T1", "", "STARTED T1"));
}

#[test]
fn restarted_is_any_member_restarted() {
    assert!(!holds("", "RESTARTED T*"));
    assert!(holds_after("", "RESTART T1", "", "RESTARTED T1 AND RESTARTED G1 AND NOT RESTARTED T2"));
    assert!(!holds_after("waiting T1", "START T1", "", "RESTARTED T1"));
}

#[test]
fn isolated_is_any_member_isolated() {
    assert!(!holds("", "ISOLATED T*"));
    assert!(holds_after("", "ISOLATE T1", "", "ISOLATED T1 AND ISOLATED G1 AND NOT ISOLATED T2"));
    assert!(holds_after("", "ISOLATE N1", "", "ISOLATED N1 AND NOT ISOLATED N0"));
}

#[test]
fn stopped_is_any_member_stopped() {
    assert!(!holds("waiting T1; crash T2", "STOPPED T*"));
    assert!(holds_after("", "STOP T1", "", "STOPPED T1 AND STOPPED G1 AND NOT STOPPED T2"));
}

#[test]
fn fired_is_a_pending_watchdog_error() {
    assert!(!holds("error T1", "FIRED T1"));
    assert!(holds("error T1 258; error T1 4", "FIRED T1 AND FIRED G1 AND NOT FIRED T2"));
    assert!(!holds_after("error T1 258", "RESTART T1", "", "FIRED T1"));
}

#[test]
fn rebooted_is_a_node_that_was_rebooted() {
    assert!(!holds("down N0\nup N0", "REBOOTED N*"));
    assert!(holds_after("", "REBOOT N0", "", "REBOOTED N0 AND NOT REBOOTED N1"));
}

#[test]
fn reintegrated_is_back_from_a_loss_or_from_isolation() {
    assert!(!holds("up N0", "REINTEGRATED N0"));
    assert!(holds("down N0\nup N0", "REINTEGRATED N0"));
    assert!(!holds_after("", "ENABLE T1", "", "REINTEGRATED T1"));
    assert!(holds_after("", "ISOLATE T1; ENABLE T1", "", "REINTEGRATED T1"));
}

#[test]
fn errn_counts_across_restarts_and_sums_over_a_group() {
    assert!(holds("", "ERRN(T1) == 0"));
    assert!(holds_after("error T1; error T1", "RESTART T1", "error T1", "ERRN(T1) == 3"));
    assert!(holds("error T1; error T3; error T3; error T9", "ERRN(G1) == 3 AND ERRN(T*) == 4"));
    assert!(holds("down N0\nup N0\ndown N0", "ERRN(N0) == 2"));
}

#[test]
fn errt_is_the_code_of_the_newest_pending_error() {
    assert!(holds("", "ERRT(T1) == 0"));
    assert!(holds("error T1", "ERRT(T1) == 1"));
    assert!(holds("error T1 7; error T1 5; error T1 7", "ERRT(T1) == 7"));
    assert!(holds("error T3 9; error T1 4; error T2 6", "ERRT(G1) == 6"));
    assert!(holds_after("error T3 9; error T1 4", "RESTART T1", "", "ERRT(T1) == 0 AND ERRT(G1) == 9"));
}

#[test]
fn phase_is_the_last_one_reported() {
    assert!(holds("", "PHASE(T1) == 0"));
    assert!(holds("phase T1 5; phase T1 -2", "PHASE(T1) == -2 AND PHASE(T2) == 0 AND NOT FAULTY T1"));
}

#[test]
fn deadlocked_is_two_tasks_that_wait_for_each_other() {
    assert!(holds("deadlock T1 T2", "DEADLOCKED T1 T2 AND DEADLOCKED T2 T1"));
    assert!(!holds("deadlock T1 T2", "DEADLOCKED T1 T3"));
    assert!(!holds_after("deadlock T1 T2", "RESTART T2", "", "DEADLOCKED T1 T2"));
}

#[test]
fn phase_and_deadlocked_take_only_single_tasks() {
    for atom in ["PHASE(G1) == 1", "PHASE(T*) == 1", "PHASE(N0) == 1", "DEADLOCKED G1 T1", "DEADLOCKED T1 T*"] {
        assert_eq!(codes(&format!("LOGICAL 1 IS T1 END\nIF [ {atom} ] THEN FI")), ["wrong-entity"], "{atom}");
    }
}

#[test]
fn val_reads_a_variable_that_begins_at_zero() {
    assert!(holds("", "VAL(a) == 0 AND VAL(z) == 0"));
    assert!(holds_after("", "LET q = 4", "", "VAL(q) == 4 AND VAL(p) == 0"));
}

#[test]
fn each_comparison_turns_at_its_number() {
    let cases = [
        ("==", [false, true, false]),
        ("!=", [true, false, true]),
        ("<", [true, false, false]),
        ("<=", [true, true, false]),
        (">", [false, false, true]),
        (">=", [false, true, true]),
    ];
    for (sign, expected) in cases {
        let found = [4, 5, 6].map(|phase| holds(&format!("phase T1 {phase}"), &format!("PHASE(T1) {sign} 5")));
        assert_eq!(found, expected, "{sign}");
    }
}

#[test]
fn not_binds_tightest() {
    assert!(!holds("", "NOT FAULTY T1 AND FAULTY T2"));
    assert!(holds("", "NOT (FAULTY T1 AND FAULTY T2)"));
    assert!(holds("error T1", "NOT NOT FAULTY T1"));
}

#[test]
fn and_and_or_bind_equally_from_the_left() {
    assert!(!holds("error T1", "FAULTY T1 OR FAULTY T2 AND FAULTY T3"));
    assert!(holds("error T1", "FAULTY T1 OR (FAULTY T2 AND FAULTY T3)"));
    assert!(holds("error T3", "FAULTY T1 AND FAULTY T2 OR FAULTY T3"));
}

#[test]
fn reports_about_a_stopped_or_waiting_task_are_dropped() {
    let untouched = "NOT FAULTY T1 AND ERRN(T1) == 0 AND PHASE(T1) == 0";
    assert!(holds("waiting T1\nerror T1; phase T1 3", untouched));
    assert!(holds_after("", "STOP T1", "error T1; phase T1 3", untouched));
}

/// With so many tasks, RINT keeps the values of atoms from one section to the next.
#[test]
fn an_atom_over_many_tasks_sees_what_earlier_sections_have_changed() {
    let sections = "TASK [10,99] IS NODE 2
        IF [ ERRN(T*) == 1 ] THEN SEND 1 T9 FI
        IF [ FAULTY T* ] THEN SEND 2 T9 FI
        IF [ FAULTY T* ] THEN REMOVE ANY @1 FI
        IF [ ERRN(T*) == 1 OR FAULTY T* ] THEN SEND 3 T9 FI
        IF [ ERRN(T*) == 0 AND NOT FAULTY T* ] THEN SEND 4 T9 FI";
    for run in runs(sections, "error T50\nerror T60") {
        let sent = ["SEND 1", "SEND 2", "SEND 3", "SEND 4"].map(|action| run.contains(action));
        assert_eq!(sent, [true, true, false, true], "{run}");
    }
}

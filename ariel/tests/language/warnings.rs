//! The three warnings about sections: when each must speak, and when it must not.

use crate::harness::{PLANT, codes};

/// Checks that each script gets the warning `code` just `times` times.
#[track_caller]
fn warned(code: &str, times: usize, scripts: &[&str]) {
    for script in scripts {
        let found = codes(&format!("{PLANT}{script}"));
        assert!(found.iter().all(|code| ["never-runs", "never-retired", "mixed-and-or"].contains(code)), "{script}");
        assert_eq!(found.iter().filter(|other| **other == code).count(), times, "{script}");
    }
}

#[test]
fn a_branch_that_no_state_reaches_never_runs() {
    let dead = [
        "IF [ FAULTY T1 AND NOT FAULTY T1 ] THEN FI",
        "IF [ FAULTY G1 AND RUNNING G1 ] THEN FI",
        "IF [ PHASE(T1) > 3 AND PHASE(T1) < 4 ] THEN FI",
        "IF [ ERRN(T1) < 0 ] THEN FI",
        "IF [ FAULTY T1 AND ERRN(T1) == 0 ] THEN FI",
        "IF [ FAULTY T1 ] THEN ELIF [ FIRED T1 ] THEN FI",
        "IF [ FAULTY T1 ] THEN ELIF [ ERRT(T1) == 4 ] THEN FI",
        "IF [ ERRN(T1) > 2 ] THEN ELIF [ ERRN(T1) > 5 ] THEN FI",
        "IF [ VAL(a) < 2 ] THEN ELIF [ VAL(a) >= 2 ] THEN ELSE FI",
        "IF [ FAULTY T1 ] THEN RESTART T1; IF [ RUNNING T1 ] THEN FI FI",
        "IF [ FAULTY T1 AND RUNNING T1 ] THEN IF [ ERRN(T2) < 0 ] THEN FI FI",
    ];
    warned("never-runs", 1, &dead);
}

#[test]
fn a_branch_that_some_state_reaches_is_not_blamed() {
    let live = [
        "IF [ TRANSIENT T1 ] THEN ELIF [ FAULTY T1 ] THEN ELSE FI",
        "IF [ ERRN(T1) > 5 ] THEN ELIF [ ERRN(T1) > 2 ] THEN FI",
        "IF [ FAULTY T1 ] THEN ELIF [ RUNNING T1 ] THEN ELSE FI",
        "IF [ FAULTY T1 AND ERRT(T1) == 0 ] THEN FI",
        "IF [ RESTARTED G1 AND NOT STARTED G1 ] THEN FI",
        "IF [ FAULTY T1 ] THEN RESTART T1; PAUSE 1; IF [ RUNNING T1 ] THEN FI FI",
        "IF [ FAULTY T1 ] THEN IF [ RUNNING T2 ] THEN CLEAR T1 FI; IF [ RUNNING T1 ] THEN FI FI",
        "IF [ VAL(a) == 0 ] THEN LET a = 1; IF [ VAL(a) == 1 ] THEN FI FI",
        "IF [ FAULTY T1 ] THEN FI; IF [ FAULTY T1 ] THEN FI",
    ];
    warned("never-runs", 0, &live);
}

#[test]
fn a_trigger_that_nothing_retires_is_reported() {
    let stuck = [
        "IF [ FAULTY T1 ] THEN WARN T2 FI",
        "IF [ FAULTY T1 ] THEN RESTART T2 FI",
        "IF [ FAULTY G1 ] THEN RESTART T9 FI",
        "IF [ FAULTY T1 ] THEN REMOVE PHASE T1 FI",
        "IF [ FAULTY T1 ] THEN LET a = a + 1 FI",
        "IF [ PHASE(T1) == 2 ] THEN REMOVE ANY T1 FI",
        "IF [ ERRN(T1) > 2 ] THEN RESTART T1 FI",
        "IF [ FAULTY N0 ] THEN RESTART T1 FI",
        "IF [ DEADLOCKED T1 T2 ] THEN ISOLATE T1 FI",
        "IF [ RUNNING T9 ] THEN IF [ FIRED T1 ] THEN CALL 1 FI FI",
        "DA = RESTART; IF [ FAULTY T1 ] THEN WARN T2 FI",
        "DA = RESTART; IF [ PHASE(T1) == 2 ] THEN LET a = a + 1 FI",
    ];
    warned("never-retired", 1, &stuck);
}

#[test]
fn a_trigger_that_something_retires_is_not_reported() {
    let retired = [
        "IF [ FAULTY T1 ] THEN ISOLATE T1 FI",
        "IF [ FAULTY T1 ] THEN RESTART G1 FI",
        "IF [ FAULTY G1 ] THEN STOP @ FI",
        "IF [ FAULTY T1 ] THEN STOP N$1 FI",
        "IF [ FAULTY N0 ] THEN REBOOT N0 FI",
        "IF [ PHASE(T1) == 2 ] THEN REMOVE PHASE T1 FI",
        "IF [ ERRN(T1) > 2 ] THEN CLEAR T1 FI",
        "IF [ ERRN(T1) > 2 AND FAULTY T1 ] THEN STOP T1 FI",
        "IF [ DEADLOCKED T1 T2 ] THEN RESTART T1 FI",
        "IF [ DEADLOCKED T1 T2 ] THEN RESTART T2 FI",
        "IF [ FAULTY T1 AND VAL(a) == 0 ] THEN LET a = 1; WARN T2 FI",
        "IF [ FAULTY T1 ] THEN WARN T2 FI; IF [ FAULTY T1 ] THEN RESTART T1 FI",
        "IF [ NOT FAULTY T1 ] THEN CALL 1 FI",
        "DA = RESTART; IF [ FAULTY T1 ] THEN LET a = a + 1 FI",
    ];
    warned("never-retired", 0, &retired);
}

#[test]
fn and_beside_or_is_reported_once_for_each_chain() {
    let mixed = [
        "IF [ RUNNING T1 OR RUNNING T2 AND RUNNING T3 ] THEN FI",
        "IF [ RUNNING T1 && RUNNING T2 || RUNNING T3 && RUNNING T9 ] THEN FI",
        "IF [ NOT (RUNNING T1 AND RUNNING T2 OR RUNNING T3) ] THEN FI",
    ];
    warned("mixed-and-or", 1, &mixed);
}

#[test]
fn parentheses_or_one_connective_need_no_warning() {
    let plain = [
        "IF [ RUNNING T1 OR RUNNING T2 OR NOT RUNNING T3 ] THEN FI",
        "IF [ (RUNNING T1 OR RUNNING T2) AND RUNNING T3 ] THEN FI",
        "IF [ RUNNING T1 OR (RUNNING T2 AND RUNNING T3) ] THEN FI",
    ];
    warned("mixed-and-or", 0, &plain);
}

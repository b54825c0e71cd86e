//! What each action yields, what it changes, and when.

use rcode_ariel::{Action, Database, Effect, Entity, Line, Rint, TaskId};

use crate::harness::{PLANT, codes, holds_after, output, program, runs, runs_of};

/// T1 with two errors and a phase.
const TROUBLE: &str = "error T1; error T1; phase T1 4";
const RETIRED: &str = "NOT FAULTY T1 AND PHASE(T1) == 0 AND ERRN(T1) == 2";

/// What `actions` yield on an error of T1.
#[track_caller]
fn yielded(actions: &str) -> String {
    runs(&format!("IF [ FAULTY T1 ] THEN {actions} FI"), "error T1").remove(0)
}

/// Whether the score of T1 outlives `actions`: with it, two more errors pass the threshold of 3.
fn score_outlives(actions: &str) -> bool {
    holds_after(TROUBLE, actions, "error T1; error T1", "NOT TRANSIENT T1")
}

#[test]
fn stop_retires_errors_and_phase_and_keeps_count_and_score() {
    assert_eq!(yielded("STOP T1"), "STOP T1");
    assert!(holds_after(TROUBLE, "STOP T1", "", &format!("STOPPED T1 AND {RETIRED}")));
    assert!(score_outlives("STOP T1; START T1"));
}

#[test]
fn restart_retires_and_leaves_the_task_running_from_any_state() {
    assert_eq!(yielded("RESTART T1"), "RESTART T1");
    assert!(holds_after(TROUBLE, "RESTART T1", "", &format!("RUNNING T1 AND {RETIRED}")));
    assert!(holds_after("waiting T1; crash T3", "STOP T2; RESTART G1", "", "RUNNING G1"));
    assert!(score_outlives("RESTART T1"));
}

#[test]
fn isolate_retires_and_leaves_the_task_running() {
    assert_eq!(yielded("ISOLATE T1"), "ISOLATE T1");
    assert!(holds_after(TROUBLE, "ISOLATE T1", "", &format!("ISOLATED T1 AND RUNNING T1 AND {RETIRED}")));
    assert!(score_outlives("ISOLATE T1"));
}

#[test]
fn start_starts_what_is_not_running() {
    assert_eq!(yielded("START T2"), "START T2");
    assert!(holds_after("waiting T1; crash T3", "STOP T2; START G1", "", "RUNNING G1 AND ERRN(T3) == 1"));
    assert!(holds_after("down N0", "START T1", "", "RUNNING T1 AND FAULTY T2"));
}

#[test]
fn start_does_nothing_to_a_running_task() {
    assert!(holds_after(TROUBLE, "START T1", "", "FAULTY T1 AND PHASE(T1) == 4"));
}

#[test]
fn enable_lifts_isolation_and_starts_only_a_waiting_task() {
    assert_eq!(yielded("ENABLE T2"), "ENABLE T2");
    assert!(!holds_after("", "ISOLATE T1; ENABLE T1", "", "ISOLATED T1"));
    assert!(holds_after("waiting T1; error T3", "STOP T2; ENABLE G1", "", "RUNNING T1 AND STOPPED T2 AND FAULTY T3"));
}

#[test]
fn reboot_retires_a_nodes_error_and_does_not_bring_it_back() {
    assert_eq!(yielded("REBOOT N1; RESTART N0"), "REBOOT N1, REBOOT N0");
    assert!(holds_after("down N0", "REBOOT N0", "", "NOT FAULTY N0 AND NOT RUNNING N0 AND FAULTY T1"));
}

#[test]
fn stopping_a_node_stops_its_tasks() {
    assert_eq!(yielded("STOP N0"), "STOP N0");
    assert!(holds_after("error T1", "STOP N0", "", "STOPPED N0 AND STOPPED T1 AND STOPPED T2 AND RUNNING T3"));
}

#[test]
fn stopping_or_isolating_a_node_retires_its_error() {
    assert!(!holds_after("down N0; down N1", "STOP N0; ISOLATE N1", "", "FAULTY N*"));
}

#[test]
fn stop_of_everything_is_refused() {
    for entity in ["*", "T*", "N*", "G*", "$1"] {
        assert_eq!(codes(&format!("{PLANT}IF [ FAULTY T* ] THEN STOP {entity} FI")), ["stop-all"], "{entity}");
    }
}

#[test]
fn an_action_on_a_group_is_one_on_each_member_ascending() {
    assert_eq!(yielded("STOP G1"), "STOP T1, STOP T2, STOP T3");
    assert_eq!(yielded("RESTART T*"), "RESTART T1, RESTART T2, RESTART T3, RESTART T9");
}

#[test]
fn send_gives_a_number_to_each_member() {
    assert_eq!(yielded("SEND -4 G1"), "SEND -4 T1, SEND -4 T2, SEND -4 T3");
}

#[test]
fn send_wakes_a_waiting_spare_and_no_other_waiting_task() {
    let script = "N-VERSION TASK 7; VERSION 1 IS T1; VERSION 2 IS SPARE T2; END
                  IF [ STARTED T2 ] THEN CALL 2 FI; IF [ STARTED T3 ] THEN CALL 3 FI
                  IF [ FAULTY T1 ] THEN STOP T1; SEND 1 T2; SEND 1 T3 FI";
    let found = runs_of(&program(script), "waiting T3\nerror T1\nwake");
    assert_eq!(found, ["", "STOP T1, SEND 1 T2, SEND 1 T3", "CALL 2"]);
}

#[test]
fn send_faulty_gives_the_numbers_of_the_guards_faulty_tasks() {
    let script = "IF [ FAULTY T3 OR FAULTY G1 ] THEN SEND FAULTY T9 FI";
    assert_eq!(runs(script, "error T3; error T2; error T9"), ["SEND 2 T9, SEND 3 T9"]);
}

#[test]
fn warn_tells_each_member() {
    assert_eq!(yielded("WARN G1"), "WARN T1, WARN T2, WARN T3");
    assert_eq!(yielded("STOP T1 AND WARN T2 AND WARN T3"), "STOP T1, WARN T2, WARN T3");
}

#[test]
fn warn_carries_its_error_and_arguments() {
    for action in ["ERR 6 T1 WARN T2 (7, 8)", "WARN T2 (ERR 6 T1) (7, 8)"] {
        let mut database = Database::new([(TaskId(1), None), (TaskId(2), None)], []);
        let run = Rint::new(program(&format!("IF [ RUNNING T1 ] THEN {action} FI"))).run(&mut database);
        let Action::Warn { to, about, arguments, .. } = &run.steps[0].action else { panic!("{run:?}") };
        assert_eq!(*to, Entity::Task(TaskId(2)));
        assert_eq!(*about, Some((6, [Entity::Task(TaskId(1))].into())));
        assert_eq!(**arguments, [7, 8]);
    }
}

#[test]
fn remove_phase_zeroes_the_phase_alone() {
    assert_eq!(yielded("REMOVE PHASE T2 FROM ERRORLIST"), "REMOVE PHASE T2");
    assert!(holds_after(TROUBLE, "REMOVE PHASE T1", "", "PHASE(T1) == 0 AND FAULTY T1"));
}

#[test]
fn remove_any_drops_errors_and_count_and_keeps_phase_and_score() {
    assert_eq!(yielded("REMOVE ANY T1 FROM ERRORLIST"), "REMOVE ANY T1");
    assert!(holds_after(TROUBLE, "REMOVE ANY T1", "", "NOT FAULTY T1 AND ERRN(T1) == 0 AND PHASE(T1) == 4"));
    assert!(score_outlives("REMOVE ANY T1"));
}

#[test]
fn remove_of_a_code_drops_only_errors_with_it() {
    assert_eq!(yielded("REMOVE 5 T1 FROM ERRORLIST"), "REMOVE 5 T1");
    assert!(holds_after("error T1 5; error T1 4; error T1 5", "REMOVE 5 T1", "", "ERRT(T1) == 4 AND ERRN(T1) == 3"));
}

#[test]
fn clear_zeroes_errors_count_phase_and_score() {
    assert_eq!(yielded("CLEAR T1"), "CLEAR T1");
    assert!(holds_after(TROUBLE, "CLEAR T1", "", "NOT FAULTY T1 AND ERRN(T1) == 0 AND PHASE(T1) == 0"));
    assert!(!score_outlives("CLEAR T1"));
}

#[test]
fn call_names_its_hook_and_arguments() {
    assert_eq!(yielded("CALL 3; CALL 4 (); CALL 5 (1, -2)"), "CALL 3, CALL 4, CALL 5 1 -2");
}

#[test]
fn log_takes_a_text_a_number_a_variable_or_the_clock() {
    let found = yielded("LET b = 6; LOG \"a # b\"; LOG -5; LOG b; LOG VAL(b); LOG CLOCK");
    assert_eq!(found, "LOG \"a # b\", LOG -5, LOG 6, LOG 6, LOG CLOCK");
}

#[test]
fn let_computes_with_the_usual_precedence() {
    let cases = [("2 + 3 * 4", 14), ("(2 + 3) * 4", 20), ("9 - 3 - 2", 4), ("-7 / 2", -3), ("-(1 + 2) - -1", -2)];
    for (expression, value) in cases {
        assert_eq!(yielded(&format!("LET a = {expression}; LOG a")), format!("LOG {value}"), "{expression}");
    }
}

#[test]
fn arithmetic_saturates() {
    let (min, max) = (i64::MIN, i64::MAX);
    for (left, operation, value) in [(max, "+ 1", max), (min, "- 1", min), (max, "* -2", min), (min, "/ -1", max)] {
        assert_eq!(yielded(&format!("LET a = {left} {operation}; LOG a")), format!("LOG {value}"));
    }
}

#[test]
fn dividing_by_zero_leaves_the_variable_alone_and_is_logged() {
    let script = "IF [ FAULTY T1 ] THEN LET a = 5\nLET a = 1 + a / b; LOG a; LET a = 6; LOG a FI";
    assert_eq!(runs_of(&program(script), "error T1"), ["LOG 5, LOG 6"]);
    let warning = Line::Warning("line 2 divides by zero, so its variable keeps its value".into());
    assert!(output(&program(script), "error T1", None).contains(&warning));
}

#[test]
fn log_takes_no_arithmetic_that_could_divide_by_zero() {
    assert_eq!(codes("IF [ RUNNING T1 ] THEN LOG -(1 / 0) FI"), ["syntax"]);
}

#[test]
fn variables_last_from_run_to_run() {
    let script = "IF [ FAULTY T1 ] THEN LET n = n + 1; IF [ VAL(n) > 2 ] THEN STOP T1 ELSE RESTART T1 FI FI";
    assert_eq!(runs(script, "error T1\nerror T1\nerror T1"), ["RESTART T1", "RESTART T1", "STOP T1"]);
}

#[test]
fn later_guards_see_remove_and_clear_and_no_other_action() {
    let then =
        |action| runs(&format!("IF [ FAULTY T1 ] THEN {action} FI; IF [ FAULTY T1 ] THEN CALL 1 FI"), "error T1");
    for action in ["REMOVE ANY T1", "REMOVE 1 T1", "CLEAR T1"] {
        assert_eq!(then(action), [action]);
    }
    for action in ["STOP T1", "RESTART T1", "ISOLATE T1"] {
        assert_eq!(then(action), [format!("{action}, CALL 1")]);
    }
}

#[test]
fn pause_carries_out_the_actions_so_far_and_takes_a_fresh_snapshot() {
    let probe = "IF [ RUNNING T1 ] THEN CALL 1 ELSE CALL 0 FI";
    assert_eq!(yielded(&format!("RESTART T1; {probe}; PAUSE 2; {probe}")), "RESTART T1, CALL 0, PAUSE 2, CALL 1");
}

#[test]
fn another_interpreter_can_finish_a_paused_run() {
    let program = program("IF [ FAULTY T* ] THEN LET a = 3; RESTART @; PAUSE 1; STOP @; LOG a FI");
    let mut database = Database::new([(TaskId(1), None), (TaskId(2), None)], []);
    database.report_error(TaskId(2), 1);
    let mut first = Rint::new(program.clone());
    assert_eq!(first.run(&mut database).steps[0].effect, Some(Effect::Launch));
    let rest = Rint::recall(program, &first.memory()).run(&mut database);
    let rest: Vec<_> = rest.steps.iter().map(|step| (step.action.to_string(), step.effect)).collect();
    assert_eq!(rest, [("STOP T2".to_owned(), Some(Effect::Halt)), ("LOG 3".to_owned(), None)]);
}

#[test]
fn only_the_first_true_branch_runs() {
    let script = "IF [ FAULTY T1 ] THEN STOP T1 ELIF [ FAULTY T2 ] THEN STOP T2 ELSE CALL 1 FI";
    assert_eq!(runs(script, "error T1; error T2\nwake\nwake"), ["STOP T1", "STOP T2", "CALL 1"]);
}

#[test]
fn the_default_action_takes_the_faulty_tasks_when_no_section_acts() {
    assert_eq!(runs("DA = RESTART", "error T3; error T1\nwake"), ["RESTART T1, RESTART T3", ""]);
    assert_eq!(runs("DA = KILL", "down N1"), ["STOP T3"]);
}

#[test]
fn any_action_but_let_holds_the_default_action_back() {
    let with = |action| runs(&format!("DA = KILL\nIF [ FAULTY T1 ] THEN {action} FI"), "error T1").remove(0);
    assert_eq!(with("LET a = 1"), "STOP T1");
    assert_eq!(with("WARN ~1"), "STOP T1");
    for action in ["LOG 1", "CLEAR T2", "PAUSE 1"] {
        assert_eq!(with(action), action);
    }
}

#[test]
fn good_judgements_and_dropped_reports_wake_no_run() {
    let found =
        runs("IF [ VAL(a) == 0 ] THEN CALL 1 FI", "ok T1\nwaiting T2\nerror T2; ok T1\nok T1; phase T1 0\nup N0");
    assert_eq!(found, ["", "", "", "CALL 1", "CALL 1"]);
}

//! Errors and warnings as a user sees them. The expected texts are in `snapshots/`.

use insta::assert_snapshot;
use rcode_ariel::Scenario;

use crate::harness::{Files, compile_with, no_headers, program};

const HEADERS: Files = &[
    ("plant.h", "#define PUMP_TASK 3\n#define RATE 1.5\n"),
    ("ping.h", "#include \"pong.h\"\n"),
    ("pong.h", "/* and back */\n#include \"ping.h\"\n"),
];

fn rendered(lines: &[&str]) -> String {
    compile_with(&lines.join("\n"), HEADERS).diagnostics.render(false)
}

#[test]
fn misspelt_keywords_get_suggestions() {
    let script = ["IF [ FALTY T1 ] THEN", "    RESTRAT T1", "FI", "MIA_SND_TIMEOUT = 5 S"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn a_misspelt_if_elif_or_fi_keeps_the_sections_shape() {
    let script = [
        "IFF [ FAULTY T1 ] THEN",
        "    STOP @1",
        "ELIFF [ FAULTY T2 OR FAULTY T3 ] THEN",
        "    STOP @2",
        "FII",
        "DA = KILL",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn habits_from_other_languages_are_named() {
    let script = [
        "// restart the pump",
        "IF FAULTY T1 THEN",
        "    a = 1",
        "ELSIF [ ERRN(T1) => 3 ] THEN",
        "    STOP T1, T2",
        "END IF",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn what_is_missing_is_placed_where_it_belongs() {
    let script = [
        "IF [ FAULTY T1 ]",
        "    STOP",
        "ELIF [ (FAULTY T2 ] THEN",
        "    SEND T2",
        "FI",
        "LOGICAL 1 IS T1, T2",
        "IF [ FAULTY G1 ] THEN",
        "    STOP G1",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn a_guard_in_the_wrong_form_is_shown_the_right_one() {
    let script = [
        "IF [ T1 FAULTY ] THEN STOP T1",
        "ELIF [ n > 3 ] THEN STOP 1",
        "ELIF [ ERRT(T1) = 3 ] THEN EXPLODE T1",
        "ELIF [ BROKEN T1 ] THEN STOP T1",
        "FI",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn a_declaration_inside_a_section_is_one_error() {
    let script = ["IF [ FAULTY T1 ] THEN", "    TASK 2 IS NODE 0", "    STOP T1", "FI"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn statements_out_of_place_are_refused() {
    let script = ["STOP T1", "IF [ FAULTY T1 ] THEN", "ELSE", "ELIF [ FAULTY T2 ] THEN", "FI", "FI"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn a_bad_line_in_a_block_does_not_spoil_the_rest() {
    let script = [
        "LOGICAL 1 IS",
        "    TSK 2",
        "    TASK 3",
        "END LOGICAL",
        "WATCHDOG 5 WATCHS T1",
        "    HEARTBEATS EVERY 5 MIN",
        "    ALPHACOUNT IS threshold = 2 END",
        "END",
        "N-VERSION T6",
        "    VERSION 1 IS T1",
        "    VERSION 1 IS T2",
        "    VOTING ALGORITHM IS MAJORTY",
        "END",
        "IF [ FAULTY G1 OR FAULTY G6 ] THEN STOP @ FI",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn numbers_out_of_range_say_what_fits() {
    let script = [
        "NPROCS = 0",
        "TASK [5,2] IS NODE 0",
        "ALPHACOUNT 1 IS factor = 1.5 END",
        "IF [ FAULTY T1 ] THEN",
        "    SEND 9223372036854775808 T1",
        "    PAUSE 500 MS",
        "FI",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn what_is_given_twice_points_at_the_first() {
    let script =
        ["TASK 1 = \"pump\" IS NODE 0", "TASK 1 IS NODE 1", "TASK 2 = \"pump\" IS NODE 0", "DEFINE 0-1 = MANAGER"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn unknown_groups_and_names_are_told_what_exists() {
    let script = [
        "LOGICAL 1 = \"pumps\" IS T1 END",
        "IF [ FAULTY G2 ] THEN",
        "    STOP G2",
        "    WARN \"pupms\"",
        "    WARN \"x\"",
        "FI",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn the_wrong_kind_of_entity_is_explained() {
    let script = [
        "LOGICAL 1 IS T1 END",
        "IF [ PHASE(G1) == 1 OR REBOOTED T1 ] THEN",
        "    SEND 1 N0",
        "    STOP T*",
        "ELIF [ FAULTY G1 ] THEN",
        "    STOP @2",
        "FI",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn typographic_characters_are_named_as_the_cause() {
    let script = ["DEFINE 1–3 = BACKUPS", "TASK 1 = \"pump IS NODE 0", "NPROCS = 4 \u{1b}"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn time_outs_that_do_not_go_together_are_refused() {
    let script = ["MIA_SEND_TIMEOUT = 2 S", "MIA_RECV_TIMEOUT = 1 S"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn doubtful_declarations_are_warnings() {
    let script = [
        "NPROCS = 2",
        "NUMTASKS 0 = 1",
        "TASK [1,2] IS NODE 0",
        "TASK 3 IS NODE 2",
        "WATCHDOG 9; HEARTBEATS EVERY 100; END",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn mistakes_with_constants_are_placed_in_header_and_script() {
    let script = [
        "INCLUDE \"plant.h\"",
        "IF [ FAULTY T{PUMP_TAKS} ] THEN",
        "    PAUSE {RATE}; PAUSE {RATE}",
        "    STOP TASK PUMP_TASK",
        "    STOP PUMP_TASK",
        "    SEND {7} T{VALVE}",
        "FI",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn a_cycle_of_headers_is_placed_in_the_header() {
    let script = ["INCLUDE \"ping.h\"", "DA = KILL"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn a_header_that_cannot_be_read_excuses_unknown_constants() {
    let script = ["INCLUDE plant.h", "INCLUDE \"gone.h\"", "NPROCS = {NODES}"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn a_dead_branch_points_at_the_guard_to_blame() {
    let script = [
        "IF [ FAULTY T1 ] THEN",
        "    STOP T1",
        "ELIF [ TRANSIENT T1 ] THEN",
        "    RESTART T1",
        "FI",
        "IF [ RUNNING T2 AND STOPPED T2 ] THEN CALL 1 FI",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn an_unretired_trigger_is_told_how_to_retire_it() {
    let script = [
        "IF [ PHASE(T1) == 2 ] THEN WARN T2 FI",
        "IF [ ERRN(T3) > 2 ] THEN RESTART T3 FI",
        "IF [ DEADLOCKED T4 T5 ] THEN WARN T4 FI",
    ];
    assert_snapshot!(rendered(&script));
}

#[test]
fn mixed_connectives_show_their_reading() {
    let script = ["IF [ FAULTY T1 OR FAULTY T2", "     AND RUNNING T3 ] THEN RESTART T1; RESTART T2 FI"];
    assert_snapshot!(rendered(&script));
}

#[test]
fn each_bad_line_of_an_events_file_is_reported() {
    let events = "eror T1\nerror N1\nphase T1\nerror T7\nexplode T1";
    let script = program("IF [ FAULTY T1 ] THEN STOP T1 FI");
    let (scenario, diagnostics) = Scenario::parse("test.events".as_ref(), events, &mut no_headers, &script);
    assert!(scenario.is_none());
    assert_snapshot!(diagnostics.render(false));
}

#[test]
fn a_location_counts_characters_from_one() {
    let diagnostics = compile_with("DA = KILL\nTASK 1 = \"é\" IS NODE {GONE}", &[]).diagnostics;
    let place = diagnostics.location(diagnostics.iter().next().unwrap());
    assert_eq!((place.line, place.column, place.end_line, place.end_column), (2, 22, 2, 28));
}

#[test]
fn no_escape_code_of_a_script_reaches_the_terminal() {
    for script in ["NPROCS = {\x1b[2J}", "INCLUDE \"\x1b[2J\"", "\x1b[2J", "'\x1b[2J'"] {
        let shown = rendered(&[script]);
        assert!(shown.starts_with("error") && !shown.contains('\x1b'), "{shown:?}");
    }
}

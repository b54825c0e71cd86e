//! What a simulation prints.

use rcode_ariel::{Line, Scenario, Setting, simulate};

use crate::harness::{no_headers, output, program};

fn printed(script: &str, events: &str, traced: bool) -> String {
    let text = |line| match line {
        Line::Transcript(text) | Line::Trace(text) => text + "\n",
        other => format!("{other:?}\n"),
    };
    output(&program(script), events, traced.then_some(script)).into_iter().map(text).collect()
}

#[test]
fn each_line_of_events_is_repeated_before_its_actions() {
    let events = "# nothing yet\n\nok T1\r\n  error T1 5;\terror T2  # both\nerror T1";
    let expected = "> ok T1\n> error T1 5; error T2\nSTOP T1\nSEND 3 T2\n> error T1\n";
    assert_eq!(printed("IF [ FAULTY T1 ] THEN STOP T1; SEND 3 T2 FI", events, false), expected);
}

#[test]
fn an_event_ends_with_its_line() {
    let script = program("IF [ FAULTY T1 ] THEN STOP T1 FI");
    for events in ["phase T1\n5", "deadlock T1\nT1", "error T\n1"] {
        let (scenario, _) = Scenario::parse("test.events".as_ref(), events, &mut no_headers, &script);
        assert!(scenario.is_none(), "{events}");
    }
}

#[test]
fn a_trace_says_what_each_guard_saw_and_why() {
    let script = "LOGICAL 1 IS T1, T2 END
DA = KILL
IF [ TRANSIENT G1 AND ERRN(G1) < 2 ] THEN # mild
    RESTART @1
    LET n = n + 1
ELIF [ RUNNING G1 OR VAL(n) > 5 ] THEN
    LOG n
ELSE
    LET n = n / 0
FI";
    insta::assert_snapshot!(printed(script, "error T2 7\nok T2\nerror T1\nerror T1", true));
}

#[test]
fn a_simulation_ends_when_its_output_fails() {
    let script = program("DA = RESTART");
    let scenario = Scenario::parse("test.events".as_ref(), "error T1\nerror T1", &mut no_headers, &script).0.unwrap();
    let mut lines = 0;
    let full = |_| {
        lines += 1;
        Err("full")
    };
    assert_eq!((simulate(&script, &Setting::default(), &scenario, None, full), lines), (Err("full"), 1));
}

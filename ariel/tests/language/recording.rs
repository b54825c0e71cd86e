//! Recorded runs, and the lines of an events file that set the state.

use std::sync::Arc;

use rcode_ariel::{Database, NodeId, Program, Recording, Rint, Snapshot, TaskId, compile, replay};

fn program(source: &str) -> Arc<Program> {
    compile("test".as_ref(), source, &mut |_: &_| Err(String::new())).program.unwrap().into()
}

#[test]
fn the_state_lines_decide_what_guards_see() {
    for (guard, state) in [
        ("ERRT(T*) == 7", "set T1 pending 7@9\nset T2 pending 5@3,8@4"),
        ("FAULTY T1 AND NOT TRANSIENT T1", "set T1 pending 1 score 3.0000000000000004"),
        ("STOPPED T2 AND NOT STARTED T2", "set T1-3 stopped unstarted"),
        ("ERRN(T*) == 6 AND RESTARTED T4 AND PHASE(T4) == -2", "set T1,4 errors 3 restarts 1 phase -2"),
        ("DEADLOCKED T1 T2 AND ISOLATED T1", "set T1 awaits T2 isolated\nset T2 awaits T1"),
        ("FAULTY T7", "set T7 on N3\nset N3\ndown N3\nunset N3\nlet z = 1"),
        ("VAL(z) == -4", "let z = -4"),
    ] {
        let program = program(&format!("IF [ {guard} ] THEN LOG 1 FI"));
        assert_eq!(replay(&program, &format!("{state}\nwake")).unwrap().last().unwrap(), "LOG 1", "{guard}");
        assert_eq!(replay(&program, "wake").unwrap(), [""; 0], "{guard}");
    }
}

#[test]
fn a_bad_state_line_is_refused() {
    let program = program("IF [ FAULTY T1 ] THEN RESTART T1 FI");
    for (line, why) in [
        ("set T1 erors 2", "expected a field"),
        ("set G1", "expected tasks"),
        ("set T5-2", "the end of this range"),
        ("set T0-4000000000", "numbers in a range"),
        ("set T1 errors -1", "cannot be negative"),
        ("set T1 score 1e999", "cannot be a score"),
        ("let ab = 1", "a variable"),
        ("reset; wake", "the end of the line"),
        ("wake; reset", "part of a burst"),
        ("paused 3 0x1\nresume", "a script with other sections"),
    ] {
        let refusal = replay(&program, line).unwrap_err();
        assert!(refusal.contains(why), "{line}: {refusal}");
    }
}

#[test]
fn a_run_among_ten_thousand_tasks_is_recorded_in_a_few_lines_with_what_changed_in_its_pause() {
    let source = "IF [ FAULTY T* ] THEN\n  STOP @1; PAUSE 1\n  IF [ PHASE(T9) == 2 ] THEN LOG 2\n  ELSE LOG 0 FI\n  START @1\nFI";
    let program = program(source);
    let mut database =
        Database::new((0..10_000).map(|id| (TaskId(id), Some(NodeId(id / 5000)))), [NodeId(0), NodeId(1)]);
    let (mut rint, mut snapshots) = (Rint::new(Arc::clone(&program)), Vec::new());
    database.report_crash(TaskId(70), 9);
    for phase in [1, 2] {
        snapshots.push(Snapshot::of(&rint, &database));
        rint.run(&mut database);
        database.report_phase(TaskId(9), phase);
    }
    let Recording { guards, scenario, .. } = Recording::of(&snapshots, source);
    let expected = "reset\nset T0-69,71-4999 on N0\nset T70 on N0 dead errors 1 score 1.0 pending 9@1\nset T5000-9999 on N1\n\
                    set N0-1\nwake\nset T9 on N0 phase 1\nresume\n";
    assert_eq!(scenario, expected);
    assert_eq!(
        Vec::from_iter(guards.iter().map(|it| (it.line, it.text.as_str()))),
        [(1, "IF [ FAULTY T* ] THEN"), (4, "ELSE LOG 0 FI")]
    );
    let replayed = |snapshots| replay(&program, &Recording::of(snapshots, source).scenario).unwrap();
    assert_eq!(replayed(&snapshots[..]), ["STOP T70", "PAUSE 1", "LOG 0", "START T70"]);
    assert_eq!(
        [replayed(&snapshots[..1]), replayed(&snapshots[1..])],
        [["STOP T70", "PAUSE 1"], ["LOG 0", "START T70"]]
    );
}

#[test]
fn the_last_of_very_many_lines_for_one_slot_counts() {
    let source = "IF [ FAULTY T* ] THEN PAUSE 1; START @1 FI";
    let (program, mut database) = (program(source), Database::new([(TaskId(1), None)], []));
    let mut rint = Rint::new(Arc::clone(&program));
    database.report_error(TaskId(1), 9);
    rint.run(&mut database);
    let recorded = Recording::of(&[Snapshot::of(&rint, &database)], source).scenario;
    let lines = "slot 0 T2\n".repeat(100_000) + "slot 0 T3\nresume";
    assert_eq!(replay(&program, &recorded.replace("resume", &lines)).unwrap(), ["START T3"]);
}

#[test]
fn a_later_branch_says_why_the_earlier_ones_of_its_section_were_not_taken() {
    let source = "IF [ FAULTY T3 ] THEN LOG 1 FI\nIF [ FAULTY T2 ] THEN LOG 2\nELIF [ FAULTY T1 ] THEN LOG 3 FI\n\
                  IF [ ERRN(T1) > 2 ] THEN LOG 4 ELSE LOG 5 FI";
    let mut database = Database::new([1, 2, 3].map(|id| (TaskId(id), None)), []);
    database.report_error(TaskId(1), 9);
    let guards = Recording::of(&[Snapshot::of(&Rint::new(program(source)), &database)], source).guards;
    assert_eq!(
        Vec::from_iter(guards.iter().map(|it| format!("{} {}: {}", it.line, it.text, it.because.join("; ")))),
        [
            "3 ELIF [ FAULTY T1 ] THEN LOG 3 FI: FAULTY T1 is true: T1 has error 9 pending; \
             line 2 did not hold, where FAULTY T2 is false: T2 has no pending error",
            "4 ELSE: line 4 did not hold, where ERRN(T1) > 2 is false: the count is 1",
        ]
    );
}

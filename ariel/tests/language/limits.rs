//! Each bound is accepted just inside and refused, with its name, just past it. Tests run on 2 MiB of stack.

use std::path::Path;

use rcode_ariel::{
    Compilation, Database, InvalidProgram, Program, TaskId, compile,
    limits::{PROGRAM_BYTES, SOURCE_BYTES, TASKS},
};

use crate::harness::{compile_with, program, runs_of};

/// Checks that `make(most)` compiles, and that `make(most + 1)` gets one error, which says `words`.
#[track_caller]
fn turns_at(most: usize, words: &str, make: impl Fn(usize) -> Compilation) {
    let inside = make(most);
    assert!(inside.program.is_some(), "{}", inside.diagnostics.render(false));
    let past = make(most + 1).diagnostics;
    let shown = past.render(false);
    assert!(past.errors() == 1 && shown.contains(words) && shown.len() < 2000, "{shown}");
}

#[track_caller]
fn script_turns_at(most: usize, words: &str, make: impl Fn(usize) -> String) {
    turns_at(most, words, |size| compile_with(&make(size), &[]));
}

fn section(body: &str) -> String {
    format!("IF [ RUNNING T1 ] THEN\n{body}\nFI\n")
}

fn each(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

#[test]
fn bytes_in_a_script() {
    script_turns_at(SOURCE_BYTES, "bytes in a script: the limit is 8 MiB", |size| "#".repeat(size));
}

#[test]
fn bytes_in_all_headers_together() {
    turns_at(SOURCE_BYTES, "bytes in headers: the limit is 8 MiB", |size| {
        compile_with("INCLUDE \"a.h\"; INCLUDE \"b.h\"", &[("a.h", &"x".repeat(size - 1)), ("b.h", "x")])
    });
}

#[test]
fn bytes_of_r_code() {
    // Each takes 1,024 bytes, with its opcode, its length and its line; the section takes some more.
    let log = format!("LOG \"{}\";", "x".repeat(1020));
    let most = PROGRAM_BYTES / 1024 - 1;
    script_turns_at(most, "bytes of r-code: the limit is 7 MiB", |count| section(&log.repeat(count)));
    assert!(matches!(Program::decode(&vec![0; PROGRAM_BYTES + 1]), Err(InvalidProgram::Damaged(_))));
}

#[test]
fn headers() {
    turns_at(256, "headers: the limit is 256", |count| {
        let script = each(count, |n| format!("INCLUDE \"{n}.h\"\n"));
        compile("test.ariel".as_ref(), &script, &mut |_: &Path| Ok(String::new()))
    });
}

#[test]
fn headers_inside_headers() {
    turns_at(32, "headers inside headers: the limit is 32", |depth| {
        let mut read = |path: &Path| {
            let own: usize = path.to_str().unwrap().parse().unwrap();
            Ok(if own < depth { format!("#include \"{}\"", own + 1) } else { String::new() })
        };
        compile("test.ariel".as_ref(), "INCLUDE \"1\"", &mut read)
    });
}

#[test]
fn constants() {
    turns_at(200_000, "constants: the limit is 200000", |count| {
        compile_with("INCLUDE \"a.h\"", &[("a.h", &"#define A\n".repeat(count))])
    });
}

#[test]
fn names_on_the_way_to_a_number() {
    turns_at(100, "through too many other names", |count| {
        let header = each(count - 1, |n| format!("#define C{} C{n}\n", n + 1)) + "#define C0 1";
        compile_with(&format!("INCLUDE \"a.h\"; NPROCS = {{C{}}}", count - 1), &[("a.h", &header)])
    });
}

#[test]
fn bytes_read_to_work_out_constants() {
    // Each use reads both, which with 64 bytes for each makes a mebibyte. Only the second is looked into.
    let header = format!("#ifdef MAYBE\n#define A {}\n#endif\n#define A 1", "x".repeat((1 << 20) - 129));
    turns_at(128, "work out constants: the limit is 128 MiB", |uses| {
        compile_with(&format!("INCLUDE \"a.h\"\n{}", section(&"LOG {A};".repeat(uses))), &[("a.h", &header)])
    });
}

#[test]
fn sections_inside_each_other() {
    let nest = |depth| "IF [ RUNNING T1 ] THEN\n".repeat(depth) + &"FI\n".repeat(depth);
    script_turns_at(100, "sections inside each other: the limit is 100", nest);
}

#[test]
fn parentheses_and_nots_inside_each_other() {
    for (open, close) in [("(", ")"), ("NOT ", "")] {
        script_turns_at(100, "inside each other: the limit is 100", |depth| {
            format!("IF [ {}RUNNING T1{} ] THEN FI", open.repeat(depth), close.repeat(depth))
        });
    }
    script_turns_at(100, "inside each other: the limit is 100", |depth| {
        section(&format!("LET a = {}1{}", "(".repeat(depth), ")".repeat(depth)))
    });
}

#[test]
fn the_deepest_of_everything_at_once_runs() {
    let guard = format!("{}RUNNING T1{}", "RUNNING T1 AND (".repeat(100), ")".repeat(100));
    let sum = format!("{}1{}", "1 + 1 * (".repeat(100), ")".repeat(100));
    let innermost = format!("IF [ {guard} ] THEN LET a = {sum}; LOG a; WARN @ FI\n");
    let script = "IF [ RUNNING T1 ] THEN\n".repeat(99) + &innermost + &"FI\n".repeat(99);
    assert_eq!(runs_of(&program(&script), "wake"), ["LOG 101, WARN T1"]);
}

#[test]
fn a_long_chain_of_elifs_is_not_deep() {
    let elifs = each(3000, |n| format!("ELIF [ PHASE(T1) == {n} ] THEN CALL {n}\n"));
    let script = format!("IF [ FAULTY T1 ] THEN\n{elifs}FI");
    assert_eq!(runs_of(&program(&script), "phase T1 2999"), ["CALL 2999"]);
}

#[test]
fn atoms_in_a_guard() {
    script_turns_at(4096, "atoms in a guard: the limit is 4096", |count| {
        format!("IF [ {} ] THEN STOP @ FI", vec!["FAULTY T1"; count].join(" OR "))
    });
}

#[test]
fn operands_in_a_let() {
    for operand in ["1", "-b"] {
        script_turns_at(4096, "operands in a LET: the limit is 4096", |count| {
            section(&format!("LET a = {}", vec![operand; count].join(" + ")))
        });
    }
}

#[test]
fn items_in_a_script() {
    // The branch and its atom are two, and each of these is 64 with its arguments.
    let call = format!("CALL 1({})\n", vec!["1"; 63].join(","));
    script_turns_at(400_000, "declarations, atoms and actions: the limit is 400000", |count| {
        section(&(call.repeat((count - 2) / 64) + &"CALL 1\n".repeat((count - 2) % 64)))
    });
}

#[test]
fn numbers_in_a_range() {
    script_turns_at(TASKS, "numbers in a range: the limit is 65536", |count| format!("LOGICAL 1 IS T[1,{count}] END"));
}

#[test]
fn tasks_declared_or_named() {
    for last in ["TASK 0 IS NODE 0", "IF [ RUNNING T0 ] THEN FI"] {
        script_turns_at(TASKS, "tasks: the limit is 65536", |count| format!("LOGICAL 1 IS T[2,{count}] END\n{last}"));
    }
}

#[test]
fn numbers_in_all_ranges() {
    script_turns_at(500_000, "all ranges and lists: the limit is 500000", |count| {
        format!("LOGICAL 1 IS {}{} END", "[1,1000],".repeat(499), format_args!("[1,{}]", count - 499_000))
    });
}

#[test]
fn bytes_in_a_text() {
    script_turns_at(1024, "bytes in a text: the limit is 1024", |len| {
        format!("TASK [4294967295] = \"{}\" IS NODE 0", "x".repeat(len))
    });
}

#[test]
fn bytes_in_the_name_of_a_nested_header() {
    turns_at(1024, "bytes in a file name: the limit is 1024", |len| {
        compile_with("INCLUDE \"a.h\"", &[("a.h", &format!("#include \"{}\"", "x".repeat(len)))])
    });
}

#[test]
fn arguments_members_and_alarms() {
    for action in ["CALL 1", "WARN T1"] {
        script_turns_at(64, "arguments: the limit is 64", |n| {
            section(&format!("{action} ({})", vec!["1"; n].join(",")))
        });
    }
    script_turns_at(64, "members: the limit is 64", |count| format!("REPLICATED T0 IS T[1,{count}]; END"));
    script_turns_at(64, "ON ERROR clauses: the limit is 64", |count| {
        format!("WATCHDOG 99; HEARTBEATS EVERY 1 S\n{}END", each(count, |n| format!("ON ERROR WARN T{n}\n")))
    });
}

#[test]
fn times_and_pauses() {
    const THIRTY_DAYS: usize = 30 * 24 * 3600;
    script_turns_at(THIRTY_DAYS, "to 30 days", |seconds| format!("MID_TIMEOUT = {seconds} S"));
    script_turns_at(THIRTY_DAYS, "from 0 to 2592000", |seconds| section(&format!("PAUSE {seconds}")));
}

#[test]
fn actions_from_one_run() {
    script_turns_at(1000, "1001000 actions", |count| {
        format!("LOGICAL 1 IS T[1,1000] END\n{}", section(&"RESTART G1\n".repeat(count)))
    });
}

#[test]
fn steps_in_one_run() {
    // A section takes 49,998 steps for its atom, and two more.
    script_turns_at(2000, "100050000 steps", |count| {
        format!("LOGICAL 1 IS T[1,49998] END\n{}", "IF [ STOPPED G1 ] THEN FI\n".repeat(count))
    });
}

#[test]
fn the_search_for_errors_ends_at_a_hundred() {
    let found = |count| {
        let diagnostics = compile_with(&section(&"SEND {GONE} T1\n".repeat(count)), &[]).diagnostics;
        (diagnostics.iter().count(), diagnostics.abandoned())
    };
    assert_eq!([found(99), found(5000)], [(99, false), (100, true)]);
}

#[test]
fn warnings_past_a_hundred_are_counted_and_not_shown() {
    let compiled = compile_with(&"IF [ FAULTY T1 ] THEN CALL 1 FI\n".repeat(150), &[]);
    assert!(compiled.program.is_some());
    assert_eq!((compiled.diagnostics.iter().count(), compiled.diagnostics.warnings()), (100, 150));
}

#[test]
fn the_oldest_of_too_many_pending_codes_is_forgotten() {
    let mut database = Database::new([(TaskId(1), None)], []);
    (1..=65).for_each(|code| assert!(database.report_error(TaskId(1), code)));
    let record = database.get(TaskId(1)).unwrap();
    assert!(record.pending().eq(2..=65));
    assert_eq!(record.errors(), 65);
}

#[test]
fn instructions_for_selections() {
    // Each of the two repeats the guard in 8,192 instructions. The selection that passes the limit is the last allowed.
    let section = format!("IF [ {} ] THEN STOP @; STOP ~ FI\n", vec!["-k T1"; 4096].join("||"));
    script_turns_at(49, "instructions for selections: the limit is 800000", |count| section.repeat(count));
}

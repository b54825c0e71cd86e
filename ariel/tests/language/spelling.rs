//! Every way of writing a thing compiles to the same bytes.

use crate::harness::{codes, program, program_with, runs_of};

/// Checks that `template` compiles alike with each of `spellings` in the place of `%`.
#[track_caller]
fn alike(template: &str, spellings: &[&str]) {
    let bytes = |spelling| {
        let names = "INCLUDE \"h.h\"; TASK 3 = \"pump\" IS NODE 3; LOGICAL 3 = \"pumps\" IS T3, T4 END; ";
        program_with(&(names.to_owned() + &template.replace('%', spelling)), &[("h.h", "#define X 3")]).encode()
    };
    for spelling in &spellings[1..] {
        assert_eq!(bytes(spelling), bytes(spellings[0]), "{spelling}");
    }
}

const GUARD: &str = "IF [ % ] THEN CALL 1 FI";
const ACTION: &str = "IF [ FAULTY G3 ] THEN % FI";

#[test]
fn keywords_are_read_in_any_case() {
    alike("%", &["IF [ FAULTY T1 ] THEN STOP T1 ELSE LET a = 1 FI", "if [ Faulty t1 ] tHEN stop T1 else let A = 1 fi"]);
}

#[test]
fn entities_have_many_spellings() {
    let template = "IF [ FAULTY % ] THEN ISOLATE % FI";
    let tasks = ["T3", "T{X}", "TASK3", "TASK 3", "TASK{X}", "TASK {X}", "(T3)", "( TASK {X} )", "T0x3", "\"pump\""];
    alike(template, &tasks);
    alike(template, &["T3", "T\"pump\"", "TASK \"pump\"", "T{ X }"]);
    alike(template, &["N3", "N{X}", "NODE3", "NODE 3", "NODE{X}", "(NODE {X})"]);
    alike(template, &["G3", "L3", "GROUP3", "LOGICAL 3", "(GROUP{X})", "L{X}", "\"pumps\"", "GROUP \"pumps\""]);
    alike(template, &["T*", "TASK*", "*"]);
}

#[test]
fn selections_may_name_their_kind() {
    alike(ACTION, &["STOP @1", "STOP T@1", "STOP TASK@1", "STOP (TASK@1)", "STOP G@1", "STOP @@"]);
    alike(ACTION, &["STOP ~", "STOP T~", "STOP TASK~"]);
    alike(ACTION, &["STOP G3", "STOP $1", "STOP G$1", "STOP GROUP$$"]);
}

#[test]
fn connectives_have_signs() {
    alike(GUARD, &["(NOT FAULTY T1 AND FAULTY T2) OR FAULTY T3", "(!FAULTY T1&&FAULTY T2)||FAULTY T3"]);
}

#[test]
fn atoms_have_synonyms_and_flags() {
    alike(GUARD, &["FAULTY T1", "-f T1"]);
    alike(GUARD, &["RESTARTED T1", "-r T1"]);
    alike(GUARD, &["ISOLATED T1", "-i T1"]);
    alike(GUARD, &["STOPPED T1", "KILLED T1", "-k T1"]);
    alike(GUARD, &["RUNNING T1", "PRESENT T1", "-p T1"]);
}

#[test]
fn comparisons_have_words() {
    for spellings in [["==", "EQ"], ["!=", "NEQ"], [">", "GT"], [">=", "GE"], ["<", "LT"], ["<=", "LE"]] {
        alike("IF [ ERRN(T1) % 2 ] THEN CALL 1 FI", &spellings);
    }
}

#[test]
fn actions_have_synonyms() {
    alike(ACTION, &["STOP T1", "KILL T1"]);
    alike(ACTION, &["REBOOT N1", "RESTART N1"]);
    alike(ACTION, &["REMOVE ANY T1 FROM ERRORLIST", "REMOVE ANY T1"]);
    alike(ACTION, &["LET a = a + 1 - b * 2 / c", "LET a = VAL(a) PLUS 1 MINUS b TIMES 2 DIV c;"]);
    alike(ACTION, &["PAUSE 3", "PAUSE {X}", "PAUSE 3 S"]);
}

#[test]
fn declarations_have_synonyms() {
    alike("DEFINE 1-2 %", &["= ASSISTANTS", "= ASSISTANT", "= BACKUP", "= BACKUPS", "ARE BACKUPS"]);
    alike("DEFINE % = BACKUPS", &["1-3", "1,2,3", "1, 2-{X}"]);
    alike("% 1 IS threshold = 2.0, factor = 0.5 END %", &["ALPHACOUNT", "ALPHA-COUNT"]);
    alike("LOGICAL 1 % T1 END", &["IS", "ARE"]);
    alike("LOGICAL 1 IS T1 %", &["END LOGICAL", "END", "END LOGICAL.", "END.", "ENDLOGICAL", "END GROUP"]);
    alike("LOGICAL 1 IS % END", &["TASK 1, TASK 2", "TASK 1,2", "T2 T1", "TASK [1,2]", "TASK 1,\n TASK 2\n"]);
    alike("DA = %", &["KILL", "STOP"]);
    alike("TEIF_TIMEOUT = %", &["2000000", "2000000 US", "2000000 µs", "2000 MS", "2000ms", "2 S", "2.0 SEC"]);
}

#[test]
fn a_comment_runs_to_the_end_of_its_line() {
    alike("DA = KILL %\nNPROCS = 9", &["", "# IF [", "#include the spare", "#\"", "\r"]);
}

#[test]
fn a_c_include_is_an_include() {
    let bytes = |include| program_with(&format!("{include}\nNPROCS = {{X}}"), &[("h.h", "#define X 3")]).encode();
    assert_eq!(bytes("#include \"h.h\""), bytes("INCLUDE \"h.h\""));
}

#[test]
fn a_guard_may_run_over_several_lines() {
    let script = "IF [ FAULTY T1 # the pump\n  AND\n  RUNNING T2\n]\nTHEN\n\n  STOP T1;\n  WARN T2\nFI;";
    assert_eq!(runs_of(&program(script), "error T1"), ["STOP T1, WARN T2"]);
}

#[test]
fn two_statements_on_a_line_need_a_semicolon() {
    assert_eq!(codes("IF [ FAULTY T1 ] THEN STOP T1 WARN T2 FI"), ["syntax"]);
    assert_eq!(codes("NPROCS = 2 DA = KILL"), ["syntax"]);
}

#[test]
fn what_word_processors_do_to_quotes_and_spaces_is_read() {
    alike(ACTION, &["LOG \"a b\"", "LOG “a b”", "LOG „a b“", "LOG\u{a0}\"a\u{a0}b\"", "LOG\t‘a b’"]);
    alike("% = 50 MS", &["I'M_ALIVE_CLEAR_TIMEOUT", "I’M_ALIVE_CLEAR_TIMEOUT"]);
}

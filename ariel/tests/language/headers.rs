//! Constants from C headers.

use std::path::Path;

use rcode_ariel::compile;

use crate::harness::{Files, codes_with, program_with, runs_of};

const SCRIPT: &str = "INCLUDE \"a.h\"\nIF [ RUNNING T1 ] THEN LOG {X} FI";

/// The value of `{X}`, which must raise no doubt.
#[track_caller]
fn value_among(files: Files) -> i64 {
    let run = runs_of(&program_with(SCRIPT, files), "wake").remove(0);
    assert_eq!(codes_with(SCRIPT, files), [""; 0]);
    run.strip_prefix("LOG ").unwrap().parse().unwrap()
}

#[track_caller]
fn value(header: &str) -> i64 {
    value_among(&[("a.h", header)])
}

fn complaints(header: &str) -> Vec<&'static str> {
    codes_with(SCRIPT, &[("a.h", header)])
}

#[test]
fn integers_are_read_as_c_reads_them() {
    let cases = [
        ("42", 42),
        ("0", 0),
        ("0x2A", 42),
        ("0XfF", 255),
        ("017", 15),
        ("-3", -3),
        ("(-3)", -3),
        ("( - ( 0x10 ) )", -16),
        ("7u", 7),
        ("0x7FULL", 127),
        ("(8L)", 8),
        ("-9223372036854775808", i64::MIN),
    ];
    for (text, expected) in cases {
        assert_eq!(value(&format!("  #  define\tX {text}\n")), expected, "{text}");
    }
}

#[test]
fn a_constant_may_be_another_name_defined_before_or_after() {
    assert_eq!(value("#define Z 5\n#define X (-Y)\n#define Y Z"), -5);
}

#[test]
fn comments_hide_definitions_and_strings_hide_comments() {
    assert_eq!(value("/* old:\n#define X 1\n*/\n// #define X 2\n#define X /* é */ 3 // three"), 3);
    assert_eq!(value("#define GLOB \"/*\"\n#define X 4\n#define END \"*/\""), 4);
}

#[test]
fn a_definition_may_go_on_after_a_backslash() {
    assert_eq!(value("#define X \\\n  5\n"), 5);
    assert_eq!(value("\u{feff}#define X \\\r\n  5\r\n"), 5);
}

#[test]
fn the_rest_of_a_header_is_passed_over() {
    let header = "#include <stdio.h>\n#pragma pack(1)\n#define MAX(a, b) ((a) > (b) ? (a) : (b))\n#define PI 3.14\n\
                  typedef struct { char c; } box; /* it's fine */\nextern int f(void);\n#define X 6";
    assert_eq!(value(header), 6);
}

#[test]
fn what_is_no_integer_is_refused_where_it_is_used() {
    let values = [" 1.5", " \"1\"", " 1 + 2", " (1) + (2)", "(a) 1", "", " 09", " Y", " X", " 0x8000000000000000"];
    for text in values {
        assert_eq!(complaints(&format!("#define X{text}")), ["bad-constant"], "{text}");
    }
}

#[test]
fn conditions_choose_among_definitions() {
    assert_eq!(value("#if 0\n#define X 1\n#else\n#define X 2\n#endif"), 2);
    assert_eq!(value("#define BIG 1\n#if !BIG\n#define X 1\n#elif defined(BIG)\n#define X 2\n#endif"), 2);
    assert_eq!(value("#ifdef DEBUG\n#define X 1\n#else\n#define X 2\n#endif"), 2);
    assert_eq!(value("#define X 1\n#ifndef X\n#define X 2\n#endif"), 1);
    assert_eq!(value("#if 0\n#if 1\n#define X 1\n#else\n#define X 2\n#endif\n#endif\n#define X 3"), 3);
}

#[test]
fn a_value_that_depends_on_the_compiler_is_doubted() {
    assert_eq!(complaints("#ifdef DEBUG\n#define X 1\n#endif"), ["conditional-constant"]);
    assert_eq!(complaints("#if A > 2\n#define X 1\n#else\n#define X 2\n#endif"), ["bad-constant"]);
}

#[test]
fn an_undef_that_may_or_may_not_happen_puts_the_value_in_doubt() {
    assert_eq!(complaints("#define X 1\n#if A > 2\n#undef X\n#define X 2\n#endif"), ["conditional-constant"]);
}

#[test]
fn a_name_has_one_value_unless_it_is_undefined_first() {
    assert_eq!(value("#define X 16\n#define X 0x10"), 16);
    assert_eq!(value("#define X 1\n#undef X\n#define X 2"), 2);
    assert_eq!(complaints("#define X 1\n#define X 2"), ["bad-constant"]);
    assert_eq!(complaints("#define X 1\n#undef X"), ["unknown-constant"]);
}

#[test]
fn a_nested_header_is_found_beside_the_one_that_includes_it() {
    let files = [("a.h", "#include \"sub/b.h\""), ("sub/b.h", "#include \"./c.h\""), ("sub/c.h", "#define X 7")];
    assert_eq!(value_among(&files), 7);
}

#[test]
fn a_header_may_be_reached_twice() {
    let files = [("a.h", "#include \"b.h\"\n#include \"c.h\""), ("b.h", "#include \"c.h\""), ("c.h", "#define X 8")];
    assert_eq!(value_among(&files), 8);
}

#[test]
fn a_cycle_is_an_error_unless_a_guard_ends_it() {
    let other = ("b.h", "#include \"a.h\"\n#define X 9");
    assert_eq!(codes_with(SCRIPT, &[("a.h", "#include \"b.h\""), other]), ["include"]);
    assert_eq!(value_among(&[("a.h", "#pragma once\n#include \"b.h\""), other]), 9);
    assert_eq!(value_among(&[("a.h", "#ifndef A\n#define A\n#include \"b.h\"\n#endif"), other]), 9);
}

#[test]
fn a_guarded_cycle_through_a_parent_folder_ends() {
    let mut read = |path: &Path| {
        let outer = "#pragma once\n#include \"sub/b.h\"";
        Ok(if path.ends_with("a.h") { outer } else { "#include \"../a.h\"\n#define X 1" }.to_owned())
    };
    assert_eq!(compile("test.ariel".as_ref(), SCRIPT, &mut read).diagnostics.render(false), "");
}

#[test]
fn a_missing_header_is_one_error_and_only_a_warning_inside_another() {
    assert_eq!(codes_with(SCRIPT, &[]), ["include"]);
    let files = [("a.h", "#include \"elsewhere.h\"\n#define X 1")];
    assert_eq!(codes_with(SCRIPT, &files), ["include"]);
    assert_eq!(runs_of(&program_with(SCRIPT, &files), "wake"), ["LOG 1"]);
}

#[test]
fn a_constant_is_unknown_before_its_include_and_in_another_case() {
    let files = [("a.h", "#define X 1")];
    assert_eq!(codes_with("NPROCS = {X}\nINCLUDE \"a.h\"", &files), ["unknown-constant"]);
    assert_eq!(codes_with("INCLUDE \"a.h\"\nNPROCS = {x}", &files), ["unknown-constant"]);
}

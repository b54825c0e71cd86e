//! A profile's `when`: a CEL expression over readings, which are numbers.

mod evaluation;

use std::collections::{BTreeMap, BTreeSet};

use cel::{
    ExecutionError, IdedExpr, Value,
    common::ast::{Expr, LiteralValue, operators},
    parser::Parser,
};
use evaluation::{Unknown, apply, evaluate, gather_readings, is_nan, operands, operator};

const MAX_BYTES: usize = 1024;
const MAX_NAME_BYTES: usize = 128;
/// Of brackets in the text, and of operators in the tree. Both the parser and the interpreter recurse.
const MAX_NESTING: u16 = 12;
const MAX_DEPTH: usize = 24;
/// An unoptimised parser takes a few hundred KiB for each bracket.
const PARSER_STACK_BYTES: usize = 64 << 20;

/// The readings that are fresh.
pub(crate) type Values = BTreeMap<String, f64>;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Condition {
    text: String,
    tree: IdedExpr,
    readings: BTreeSet<String>,
}

/// Checks that a condition could name a reading so.
pub(crate) fn check_reading_name(name: &str) -> Result<(), String> {
    const RESERVED: &str = "true false null in as break const continue else for function if import let loop package \
                            namespace return var void while";
    let is_word = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && name.len() <= MAX_NAME_BYTES;
    if !is_word {
        let start = name[..name.floor_char_boundary(MAX_NAME_BYTES)].escape_debug();
        Err(format!(
            "`{start}` cannot be a reading; use up to {MAX_NAME_BYTES} ASCII letters, digits and `_`, and no digit first"
        ))
    } else if RESERVED.split(' ').any(|word| word == name) {
        Err(format!("`{name}` is a word of CEL, so no condition could name it; choose another"))
    } else {
        Ok(())
    }
}

impl Condition {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        if text.trim().is_empty() {
            return Err("`when` is empty; write a condition, or remove the key".to_owned());
        }
        if text.len() > MAX_BYTES {
            return Err(format!("`when` is too long; the limit is {MAX_BYTES} bytes"));
        }
        std::thread::scope(|scope| {
            let parser = std::thread::Builder::new().stack_size(PARSER_STACK_BYTES);
            let parser = parser.spawn_scoped(scope, || Self::parse_here(text));
            parser.ok().and_then(|parser| parser.join().ok()).unwrap_or(Err("`when` could not be parsed".to_owned()))
        })
    }

    fn parse_here(text: &str) -> Result<Self, String> {
        let tree = Parser::new().max_recursion_depth(MAX_NESTING).parse(text).map_err(|errors| {
            let first = errors.errors.first();
            match first.map(|error| (error.pos.1, error.msg.as_str())) {
                Some((_, words)) if words.to_lowercase().contains("recursion") => too_deep(),
                place => format!(
                    "`when` is not a CEL expression from its character {}; write it as in \"emi > 0.7 && !(load < 1)\"",
                    place.map_or(1, |(column, _)| column.max(1))
                ),
            }
        })?;
        if !matches!(check(&tree, 0)?, Value::Bool(_)) {
            return Err("`when` is neither true nor false; compare a reading with a number, as in \"emi > 0.7\"".into());
        }
        // What has no result before any reading is known will never have one.
        if let Err(Unknown::Undefined(what)) = evaluate(&tree, &Values::new()) {
            return Err(format!("whatever the readings are, `when` {what}"));
        }
        let mut readings = BTreeSet::new();
        gather_readings(&tree, &mut readings);
        Ok(Self { text: text.trim().to_owned(), tree, readings })
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn readings(&self) -> impl Iterator<Item = &str> {
        self.readings.iter().map(String::as_str)
    }

    /// Whether it holds, or why that cannot be told. A missing reading does not matter if the others decide it.
    pub(crate) fn holds(&self, values: &Values) -> Result<bool, String> {
        match evaluate(&self.tree, values) {
            Ok(Value::Bool(holds)) => Ok(holds),
            Ok(_) => Err("it is neither true nor false".to_owned()),
            Err(Unknown::Undefined(what)) => Err(format!("it {what}")),
            Err(Unknown::MissingReading) => {
                let missing = Vec::from_iter(self.readings().filter(|name| !values.contains_key(*name)));
                Err(format!("there is no fresh reading of {}", missing.join(", ")))
            }
        }
    }
}

fn too_deep() -> String {
    "`when` is nested too deeply; simplify it, or work part of it out as a reading".to_owned()
}

/// Tries each operation by itself, since `&&` and `||` would hide a wrong one. Returns a value of the tree's type.
fn check(tree: &IdedExpr, depth: usize) -> Result<Value, String> {
    match &tree.expr {
        _ if depth > MAX_DEPTH => return Err(too_deep()),
        Expr::Ident(name) => return check_reading_name(name).map(|()| Value::Float(1.0)),
        Expr::Literal(LiteralValue::String(_) | LiteralValue::Bytes(_) | LiteralValue::Null) => {
            return Err("`when` has a text or null, and readings are numbers; compare with a number".to_owned());
        }
        Expr::Literal(_) | Expr::List(_) => {}
        Expr::Call(call) if call.target.is_none() => {}
        _ => {
            return Err("`when` has a field, a map or a macro, and readings are plain numbers; leave it out".to_owned());
        }
    }
    let samples = operands(tree).iter().map(|operand| check(operand, depth + 1)).collect::<Result<Vec<_>, _>>()?;
    let truths = samples.iter().filter(|sample| matches!(sample, Value::Bool(_))).count();
    let is_mixed = match operator(tree) {
        operators::LOGICAL_AND | operators::LOGICAL_OR => truths < samples.len(),
        operators::EQUALS | operators::NOT_EQUALS => truths == 1,
        _ => false,
    };
    if is_mixed {
        return Err("`when` takes a number for true or false; compare it, as in \"door_open == 1\"".to_owned());
    }
    if let Some(value) = apply(tree, &samples).ok().filter(|value| !is_nan(value)) {
        return Ok(value);
    }
    // The samples may be to blame, as in 0 / 0. With these, only the types can be.
    let number = u8::from(operator(tree) != operators::INDEX);
    let harmless = samples.into_iter().map(|sample| match sample {
        Value::Float(_) => Value::Float(number.into()),
        Value::Int(_) => Value::Int(number.into()),
        Value::UInt(_) => Value::UInt(number.into()),
        Value::String(_) => Value::String(number.to_string().into()),
        other => other,
    });
    apply(tree, &Vec::from_iter(harmless)).map_err(|error| {
        if let ExecutionError::UndeclaredReference(name) = error {
            return format!("`when` calls `{name}`, which CEL lacks");
        }
        let advice = match operator(tree) {
            operators::ADD | operators::SUBSTRACT | operators::MULTIPLY | operators::DIVIDE => {
                "reckon with 2.0 rather than 2"
            }
            operators::MODULO => "write int(emi) % 2",
            _ => "compare them, as in \"door_open == 1\"",
        };
        format!("`when` mixes types ({error}); readings are doubles, so {advice}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_reading_matters_only_if_the_others_do_not_decide() {
        let values = Values::from([("emi".to_owned(), 0.9), ("down".to_owned(), 2.0)]);
        let unknown = Err("there is no fresh reading of heat".to_owned());
        for (text, expected) in [
            ("emi > 0.7", Ok(true)),
            ("down >= 3 || emi * 2.0 < 1", Ok(false)),
            ("down == 2 && down in [1, 2] && int(down) % 2 == 0", Ok(true)),
            ("heat > 1 || emi > 0.7", Ok(true)),
            ("heat > 1 && emi < 0.7", Ok(false)),
            ("heat > 1 && emi > 0.7", unknown),
        ] {
            assert_eq!(Condition::parse(text).unwrap().holds(&values), expected, "{text}");
        }
    }

    fn holds(text: &str, values: &[(&str, f64)]) -> Result<bool, String> {
        let values = values.iter().map(|(name, value)| (name.to_string(), *value)).collect();
        Condition::parse(text).unwrap_or_else(|error| panic!("{text}: {error}")).holds(&values)
    }

    #[test]
    fn a_reading_may_have_the_name_of_a_type_or_a_function() {
        let names = "type int uint double bool string bytes list map null_type optional_type dyn size has operand0";
        for name in names.split(' ') {
            for text in [format!("{name} != 2"), format!("!({name} in [2])"), format!("int({name}) != 2")] {
                assert_eq!(holds(&text, &[]), Err(format!("there is no fresh reading of {name}")));
                assert_eq!([2.0, 3.0].map(|value| holds(&text, &[(name, value)])), [Ok(false), Ok(true)], "{text}");
            }
        }
    }

    #[test]
    fn a_condition_loads_if_only_some_readings_leave_it_without_a_result() {
        for text in [
            "(a - b) / (c - b) > 0.8",
            "(a - b) / (c - b) > 0.8 && a > 0",
            "int(a / (c - b)) == 2",
            "int(a) / int(c - b) == 2 && int(a) % (int(c) - 1) == 0",
            "uint(a - 2.0) == 2u && uint(a) - 3u == 1u",
            "[5.0][int(b) - 1] > a && [5.0, 1.0][int(a) - 3] < a",
            "(a > 2 ? a : (a - b) / (c - b)) == 4",
        ] {
            assert_eq!(holds(text, &[("a", 4.0), ("b", 1.0), ("c", 3.0)]), Ok(true), "{text}");
        }
    }

    #[test]
    fn an_operation_without_a_result_is_named_unless_the_rest_decides() {
        let values = [("zero", 0.0), ("one", 1.0), ("big", 1e300)];
        for (text, expected) in [
            ("zero / (one - one) > 0.8", "it divides 0 by 0 (one = 1.0, zero = 0.0); test the divisor first"),
            ("zero / zero != 1", "it divides 0 by 0"),
            ("!(zero / -zero in [1])", "it divides 0 by 0"),
            ("zero / zero > 1 ? true : false", "it divides 0 by 0"),
            ("absent > 1 && zero / zero > 1", "it divides 0 by 0"),
            ("one / zero * zero < 1", "it reckons with an infinity"),
            ("big * big - big * big == 0", "it reckons with an infinity, and gets no number (big = 1e300)"),
            ("int(one) % int(zero) == 0", "it divides a whole number by zero"),
            ("int(big) > 0", "it gives `int` a value that it cannot convert (big = 1e300)"),
            ("uint(-one) > 0", "it gives `uint` a value that it cannot convert"),
            ("9223372036854775807 + int(one) > 0", "it overflows a whole number (one = 1.0)"),
            ("[1][int(one)] == 1", "it has an index outside its list"),
            ("[1, 2][one / 2.0] == 1", "it has an index that is no whole number"),
            ("(zero > 0 ? 1.0 : 2) * one > 1", "it mixes types"),
        ] {
            let why = holds(text, &values).unwrap_err();
            assert!(why.starts_with(expected), "{text}: {why}");
            assert_eq!(holds(&format!("({text}) || one == 1"), &values), Ok(true), "{text}");
            assert_eq!(holds(&format!("zero != 0 && ({text})"), &values), Ok(false), "{text}");
        }
        assert_eq!(holds("one / zero > big && -big * big < -big", &values), Ok(true));
    }

    /// Wherever CEL has an answer and no NaN is involved, it is ours too.
    #[test]
    fn the_answers_are_those_of_cel() {
        fn number(random: &mut fastrand::Rng, depth: u8) -> String {
            let (kind, sign) = (random.u8(..if depth == 0 { 1 } else { 5 }), random.choice(["+", "-", "*"]).unwrap());
            match kind {
                0 => random.choice(["a", "b", "absent", "2.0"]).unwrap().to_owned(),
                1 => format!("({} ? a : {})", truth(random, depth - 1), number(random, depth - 1)),
                2 => format!("double(int({}) / int(b))", number(random, depth - 1)),
                _ => format!("({} {sign} {})", number(random, depth - 1), number(random, depth - 1)),
            }
        }
        fn truth(random: &mut fastrand::Rng, depth: u8) -> String {
            let sign = random.choice(["<", ">=", "==", "!=", "&&", "||", "&& !", "|| !"]).unwrap();
            match (sign.starts_with(['&', '|']), depth.checked_sub(1)) {
                (true, Some(depth)) => format!("({} {sign} {})", truth(random, depth), truth(random, depth)),
                (false, Some(depth)) => format!("({} {sign} {})", number(random, depth), number(random, depth)),
                (_, None) => format!("({} in [0, a])", number(random, 0)),
            }
        }
        let (mut random, mut told) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..300 {
            let condition = Condition::parse(&truth(&mut random, 3)).unwrap();
            let values = Values::from(["a", "b"].map(|name| (name.to_owned(), random.i8(-1..3).into())));
            let mut context = cel::Context::default();
            values.iter().for_each(|(name, value)| context.add_variable_from_value(name, *value));
            let ours = condition.holds(&values).ok().map(Value::Bool);
            assert_eq!(ours, context.resolve(&condition.tree).ok(), "{} with {values:?}", condition.text);
            told += usize::from(ours.is_some());
        }
        assert!((100..280).contains(&told), "{told}");
    }

    #[test]
    fn mistakes_show_on_loading() {
        for (text, expected) in [
            ("emi > 0,7", "not a CEL expression from its character 8"),
            ("emi > 0.7 and load > 1", "not a CEL expression from its character 11"),
            ("emi = 1", "not a CEL expression"),
            ("emi", "neither true nor false"),
            ("emi < 0 && load * 2 > 1", "reckon with 2.0"),
            ("emi < 0 && door", "takes a number for true or false"),
            ("!door", "so compare them"),
            ("emi % 2.0 == 0", "write int(emi) % 2"),
            ("door == true", "takes a number for true or false"),
            ("door == 'open'", "readings are numbers"),
            ("(a - b) / (c - b) * 2 > 1", "reckon with 2.0"),
            ("a > 1 || int(a) / int(a - b) + 0.5 > 1", "reckon with 2.0"),
            ("int(a) % 0 == 1", "whatever the readings are, `when` divides a whole number by zero"),
            ("a > 1 || a > 0.0 / 0.0", "whatever the readings are, `when` divides 0 by 0"),
            ("sensor.emi > 1", "has a field"),
            ("[1].all(x, x > emi)", "a macro"),
            ("emi < 0 && sqrt(emi) > 1", "calls `sqrt`"),
            (&format!("{}a{} > 1", "(".repeat(500), ")".repeat(500)), "nested too deeply"),
            (&format!("{}a > 1", "a+".repeat(500)), "nested too deeply"),
            (&"a".repeat(1025), "too long"),
        ] {
            let error = Condition::parse(text).unwrap_err();
            assert!(error.contains(expected), "{text}: {error}");
        }
    }

    /// A release build aborts on a panic, which `parse` would otherwise survive.
    #[test]
    fn no_text_makes_the_parser_or_the_interpreter_panic() {
        let words: Vec<_> =
            r#"a b 1 0 0.5 1u 1e999 9223372036854775807 -9223372036854775808 0x true null ' " r' b" \ ` é
            + - * / % ! < >= == && || ? : ( ) ( ) [ ] { } , . in int uint double size has all map duration dyn //"#
                .split_whitespace()
                .collect();
        let mut random = fastrand::Rng::with_seed(1);
        let fuzz = move || {
            for _ in 0..5000 {
                let text: Vec<_> = (0..random.usize(1..9)).map(|_| *random.choice(&words).unwrap()).collect();
                let text = text.join(["", " "][random.usize(..2)]);
                let outcome = std::panic::catch_unwind(|| {
                    let values = Values::from([("a".to_owned(), 0.0), ("b".to_owned(), -1e300)]);
                    Condition::parse_here(&text).map(|it| it.holds(&values))
                });
                assert!(outcome.is_ok(), "{text}");
            }
        };
        std::thread::Builder::new().stack_size(PARSER_STACK_BYTES).spawn(fuzz).unwrap().join().unwrap();
    }
}

//! A profile's `when`: a CEL expression over readings, which are numbers.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, LazyLock},
};

use cel::{
    Context, Env, ExecutionError, IdedExpr, Value,
    common::ast::{Expr, LiteralValue},
    parser::Parser,
};

const MAX_BYTES: usize = 1024;
const MAX_NAME_BYTES: usize = 128;
/// Of brackets in the text, and of operators in the tree. Both the parser and the interpreter recurse.
const MAX_NESTING: u16 = 12;
const MAX_DEPTH: usize = 24;
/// An unoptimised parser takes a few hundred KiB for each bracket.
const PARSER_STACK_BYTES: usize = 64 << 20;

static STANDARD: LazyLock<Arc<Env>> = LazyLock::new(|| Env::stdlib().into());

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
        let mut readings = BTreeSet::new();
        check(&tree, 0, &mut readings)?;
        match evaluate(&tree, &samples(&readings)) {
            Ok(Value::Bool(_)) => Ok(Self { text: text.trim().to_owned(), tree, readings }),
            _ => Err("`when` is neither true nor false; compare a reading with a number, as in \"emi > 0.7\"".into()),
        }
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn readings(&self) -> impl Iterator<Item = &str> {
        self.readings.iter().map(String::as_str)
    }

    /// Whether it holds, or why that cannot be told. A missing reading does not matter if the others decide it.
    pub(crate) fn holds(&self, values: &Values) -> Result<bool, String> {
        let known = self.readings().filter_map(|name| Some((name.to_owned(), *values.get(name)?)));
        let missing: Vec<_> = self.readings().filter(|name| !values.contains_key(*name)).collect();
        match evaluate(&self.tree, &known.collect()) {
            Ok(Value::Bool(holds)) => Ok(holds),
            _ if !missing.is_empty() => Err(format!("there is no fresh reading of {}", missing.join(", "))),
            Ok(_) => Err("it is neither true nor false".to_owned()),
            Err(error) => Err(format!("it fails ({error})")),
        }
    }
}

fn too_deep() -> String {
    "`when` is nested too deeply; simplify it, or work part of it out as a reading".to_owned()
}

fn samples(readings: &BTreeSet<String>) -> Values {
    readings.iter().map(|name| (name.clone(), 1.0)).collect()
}

fn evaluate(tree: &IdedExpr, values: &Values) -> Result<Value, ExecutionError> {
    let mut context = Context::with_env(Arc::clone(&STANDARD));
    values.iter().for_each(|(name, value)| context.add_variable_from_value(name, *value));
    context.resolve(tree)
}

/// Gathers the `readings`, and tries each operation by itself, since `&&` and `||` would hide a wrong one.
fn check(tree: &IdedExpr, depth: usize, readings: &mut BTreeSet<String>) -> Result<(), String> {
    let parts = match &tree.expr {
        _ if depth > MAX_DEPTH => return Err(too_deep()),
        Expr::Ident(name) => return check_reading_name(name).map(|()| readings.extend([name.clone()])),
        Expr::Literal(LiteralValue::String(_) | LiteralValue::Bytes(_) | LiteralValue::Null) => {
            return Err("`when` has a text or null, and readings are numbers; compare with a number".to_owned());
        }
        Expr::Literal(_) => return Ok(()),
        Expr::List(list) => &list.elements,
        Expr::Call(call) if call.target.is_none() => &call.args,
        _ => {
            return Err("`when` has a field, a map or a macro, and readings are plain numbers; leave it out".to_owned());
        }
    };
    parts.iter().try_for_each(|part| check(part, depth + 1, readings))?;
    let values = samples(readings);
    if let Expr::Call(call) = &tree.expr {
        let kinds: Vec<_> = parts.iter().map(|part| evaluate(part, &values)).collect();
        let truths = kinds.iter().filter(|kind| matches!(kind, Ok(Value::Bool(_)))).count();
        let is_mixed = match call.func_name.as_str() {
            "_&&_" | "_||_" => truths < kinds.len(),
            "_==_" | "_!=_" => truths == 1,
            _ => false,
        };
        if is_mixed {
            return Err("`when` takes a number for true or false; compare it, as in \"door_open == 1\"".to_owned());
        }
    }
    match evaluate(tree, &values) {
        Err(ExecutionError::UndeclaredReference(name)) => Err(format!("`when` calls `{name}`, which CEL lacks")),
        // These depend on the values.
        Ok(_) | Err(ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_)) => Ok(()),
        Err(error) => {
            let advice = match &tree.expr {
                Expr::Call(call) if ["_+_", "_-_", "_*_", "_/_"].contains(&&*call.func_name) => {
                    "reckon with 2.0 rather than 2"
                }
                Expr::Call(call) if call.func_name == "_%_" => "write int(emi) % 2",
                _ => "compare them, as in \"door_open == 1\"",
            };
            Err(format!("`when` mixes types ({error}); readings are doubles, so {advice}"))
        }
    }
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
                let outcome =
                    std::panic::catch_unwind(|| Condition::parse_here(&text).map(|it| it.holds(&Values::new())));
                assert!(outcome.is_ok(), "{text}");
            }
        };
        std::thread::Builder::new().stack_size(PARSER_STACK_BYTES).spawn(fuzz).unwrap().join().unwrap();
    }
}

//! Works a condition out one operation at a time, so that it can say why there is no answer.
//!
//! CEL does each operation, and never sees a reading's name. It would take a missing one called `type` or `int` for that
//! type, and it reports a comparison with NaN as it does one of the wrong types.

use std::{
    collections::BTreeSet,
    sync::{Arc, LazyLock},
};

use cel::{
    Context, Env, ExecutionError, IdedExpr, Value,
    common::ast::{CallExpr, Expr, operators},
};

use super::Values;

static STANDARD: LazyLock<Arc<Env>> = LazyLock::new(|| Env::stdlib().into());

/// Why an expression has no value.
#[derive(Debug)]
pub(super) enum Unknown {
    MissingReading,
    /// An operation has no result. This is a sentence on which, and on what to do.
    Undefined(String),
}

/// The expressions of which `tree` is made.
pub(super) fn operands(tree: &IdedExpr) -> &[IdedExpr] {
    match &tree.expr {
        Expr::List(list) => &list.elements,
        Expr::Call(call) => &call.args,
        _ => &[],
    }
}

/// The operator or function at the top of `tree`, if there is one.
pub(super) fn operator(tree: &IdedExpr) -> &str {
    if let Expr::Call(call) = &tree.expr { &call.func_name } else { "" }
}

/// Does only the operation at the top of `tree`, on these `values` of its operands.
pub(super) fn apply(tree: &IdedExpr, values: &[Value]) -> Result<Value, ExecutionError> {
    let mut context = Context::with_env(Arc::clone(&STANDARD));
    let Expr::Call(call) = &tree.expr else {
        let is_list = matches!(tree.expr, Expr::List(_));
        return if is_list { Ok(Value::List(values.to_vec().into())) } else { context.resolve(tree) };
    };
    let mut args = Vec::new();
    for (index, value) in values.iter().enumerate() {
        let name = format!("operand{index}");
        context.add_variable_from_value(&name, value.clone());
        args.push(IdedExpr { id: 0, expr: Expr::Ident(name) });
    }
    let call = CallExpr { func_name: call.func_name.clone(), target: None, args };
    context.resolve(&IdedExpr { id: 0, expr: Expr::Call(call) })
}

pub(super) fn is_nan(value: &Value) -> bool {
    matches!(value, Value::Float(number) if number.is_nan())
}

pub(super) fn evaluate(tree: &IdedExpr, readings: &Values) -> Result<Value, Unknown> {
    if let Expr::Ident(name) = &tree.expr {
        return readings.get(name).map(|value| Value::Float(*value)).ok_or(Unknown::MissingReading);
    }
    let outcomes = Vec::from_iter(operands(tree).iter().map(|operand| evaluate(operand, readings)));
    let is = |outcome: &Result<_, _>, truth| matches!(outcome, Ok(Value::Bool(it)) if *it == truth);
    match (operator(tree), &outcomes[..]) {
        (operators::LOGICAL_OR, [left, right]) if is(left, true) || is(right, true) => return Ok(Value::Bool(true)),
        (operators::LOGICAL_AND, [left, right]) if is(left, false) || is(right, false) => {
            return Ok(Value::Bool(false));
        }
        (operators::CONDITIONAL, [Ok(Value::Bool(first)), _, _]) => {
            let chosen = if *first { 1 } else { 2 };
            return outcomes.into_iter().nth(chosen).unwrap_or(Err(Unknown::MissingReading));
        }
        (operators::CONDITIONAL, [Err(Unknown::MissingReading), _, _]) => return Err(Unknown::MissingReading),
        (operators::DIVIDE | operators::MODULO, [_, Ok(Value::Int(0) | Value::UInt(0))]) => {
            return Err(undefined(tree, readings, "divides a whole number by zero", TEST_DIVISOR));
        }
        _ => {}
    }
    let (mut values, mut is_missing) = (Vec::new(), false);
    for outcome in outcomes {
        match outcome {
            Ok(value) => values.push(value),
            Err(Unknown::MissingReading) => is_missing = true,
            Err(undefined) => return Err(undefined),
        }
    }
    if is_missing {
        return Err(Unknown::MissingReading);
    }
    let (what, advice) = match apply(tree, &values) {
        Ok(value) if !is_nan(&value) => return Ok(value),
        Ok(_) if values == [Value::Float(0.0), Value::Float(0.0)] => ("divides 0 by 0".to_owned(), TEST_DIVISOR),
        Ok(_) => ("reckons with an infinity, and gets no number".to_owned(), TEST_DIVISOR),
        Err(ExecutionError::Overflow(..)) => ("overflows a whole number".to_owned(), "reckon with doubles"),
        Err(ExecutionError::IndexOutOfBounds(_)) => ("has an index outside its list".to_owned(), TEST_RANGE),
        Err(ExecutionError::FunctionError { function, .. }) => {
            (format!("gives `{function}` a value that it cannot convert"), TEST_RANGE)
        }
        Err(_) if operator(tree) == operators::INDEX => {
            ("has an index that is no whole number".to_owned(), "use int()")
        }
        Err(error) => (format!("mixes types ({error})"), "write every number that it chooses from as 2.0, not 2"),
    };
    Err(undefined(tree, readings, &what, advice))
}

const TEST_DIVISOR: &str = "test the divisor first, as in \"b != 0 && a / b > 0.5\"";
const TEST_RANGE: &str = "test the range first, as in \"a >= 0 && a < 2 && ...\"";

fn undefined(tree: &IdedExpr, readings: &Values, what: &str, advice: &str) -> Unknown {
    let mut names = BTreeSet::new();
    gather_readings(tree, &mut names);
    let known = Vec::from_iter(names.iter().filter_map(|name| Some(format!("{name} = {:?}", readings.get(name)?))));
    let known = if known.is_empty() { String::new() } else { format!(" ({})", known.join(", ")) };
    Unknown::Undefined(format!("{what}{known}; {advice}"))
}

/// Adds the readings that `tree` names.
pub(super) fn gather_readings(tree: &IdedExpr, names: &mut BTreeSet<String>) {
    if let Expr::Ident(name) = &tree.expr {
        names.insert(name.clone());
    }
    operands(tree).iter().for_each(|operand| gather_readings(operand, names));
}

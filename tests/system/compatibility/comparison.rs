//! Whether a later version gives all that an earlier one gave.

use serde_json::{Value, json};

use crate::harness::wait_until;

/// The audit log only grows.
const GROWING: &str = "entries";

/// Where `new` lacks or changes something of `old`. It may have more fields. Under the `loose` keys only the types of
/// values count: those are for what differs from run to run, and for sentences.
pub(super) fn losses(old: &Value, new: &Value, loose: &[&str]) -> Vec<String> {
    let mut found = Vec::new();
    compare(old, new, &mut Vec::new(), loose, &mut found);
    found
}

fn compare(old: &Value, new: &Value, path: &mut Vec<String>, loose: &[&str], found: &mut Vec<String>) {
    let parts: Vec<_> = match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            old.iter().map(|(key, it)| (key.clone(), it, new.get(key))).collect()
        }
        (Value::Array(old), Value::Array(new))
            if new.len() <= old.len() || path.last().is_some_and(|it| it == GROWING) =>
        {
            old.iter().enumerate().map(|(index, it)| (index.to_string(), it, new.get(index))).collect()
        }
        _ => {
            let is_loose = !old.is_array() && path.iter().any(|key| loose.contains(&key.as_str()));
            let is_kept =
                if is_loose { std::mem::discriminant(old) == std::mem::discriminant(new) } else { old == new };
            if !is_kept {
                found.push(format!("{}: {old} is now {new}", path.join(" / ")));
            }
            return;
        }
    };
    for (key, old, new) in parts {
        path.push(key);
        match new {
            Some(new) => compare(old, new, path, loose, found),
            None => found.push(format!("{}: {old} is gone", path.join(" / "))),
        }
        path.pop();
    }
}

/// Waits until what `look` gives has no [`losses`]. A failure shows them.
#[track_caller]
pub(super) fn await_kept(what: &str, old: &Value, loose: &[&str], mut look: impl FnMut() -> Value) {
    let mut shown = 0;
    wait_until(&format!("{what} keeps all that the release gave"), || {
        let lost = losses(old, &look(), loose);
        if lost.len() != std::mem::replace(&mut shown, lost.len()) {
            eprintln!("{what} lacks {lost:#?}");
        }
        lost.is_empty()
    });
}

#[test]
fn more_fields_are_no_loss_and_any_other_difference_is_one() {
    let old = json!({"tokens": [{"name": "a", "pid": 1}], "entries": [1]});
    let lost = |new: Value| losses(&old, &new, &["pid"]).join("; ");
    assert_eq!(lost(json!({"tokens": [{"name": "a", "pid": 2, "more": 3}], "entries": [1, 2]})), "");
    assert_eq!(
        lost(json!({"tokens": [{"name": "b", "pid": "1"}], "entries": []})),
        r#"tokens / 0 / name: "a" is now "b"; tokens / 0 / pid: 1 is now "1"; entries / 0: 1 is gone"#
    );
    assert_eq!(lost(json!({"tokens": [{"name": "a"}], "entries": [1]})), "tokens / 0 / pid: 1 is gone");
    assert!(lost(json!({"tokens": [{"name": "a", "pid": 1}, {}], "entries": [1]})).starts_with("tokens: "));
}

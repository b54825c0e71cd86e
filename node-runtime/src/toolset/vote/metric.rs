//! How far apart two answers are.

use bytes::Bytes;
use rcode_ariel::config::{Voting, metric};
use serde_json::Value;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Metric {
    Exact,
    Number,
    Json,
    /// One of the cluster file's. It is asked about answers whose bytes differ.
    Program,
}

/// A finite number. Whole ones are also kept exactly, since a float cannot tell large neighbours apart.
#[derive(Debug, Clone, Copy)]
pub(super) struct Number {
    pub(super) value: f64,
    whole: Option<i128>,
}

/// An answer that its metric can read.
#[derive(Debug)]
pub(super) struct Reading {
    pub(super) bytes: Bytes,
    pub(super) number: Option<Number>,
    json: Option<Value>,
}

impl Metric {
    pub(crate) fn named(name: Option<&str>, voting: Voting) -> Self {
        match name {
            None if voting == Voting::WeightedAverage => Self::Number,
            None | Some(metric::EXACT) => Self::Exact,
            Some(metric::NUMBER) => Self::Number,
            Some(metric::JSON) => Self::Json,
            Some(_) => Self::Program,
        }
    }

    /// None if the answer is not of the metric's kind.
    pub(super) fn read(self, bytes: Bytes) -> Option<Reading> {
        let (number, json) = match self {
            Self::Exact => (Number::parse(&bytes), None),
            Self::Number => (Some(Number::parse(&bytes)?), None),
            Self::Json => {
                let json: Value = serde_json::from_slice(&bytes).ok()?;
                (json.as_number().and_then(Number::of_json), Some(json))
            }
            Self::Program => (None, None),
        };
        Some(Reading { bytes, number, json })
    }

    /// None if only the program can tell.
    pub(super) fn distance(self, a: &Reading, b: &Reading) -> Option<f64> {
        match self {
            _ if a.bytes == b.bytes => Some(0.0),
            Self::Exact => Some(f64::INFINITY),
            Self::Number => Some(a.number?.distance(b.number?)),
            Self::Json => Some(between_json(a.json.as_ref()?, b.json.as_ref()?)),
            Self::Program => None,
        }
    }
}

impl Number {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?.trim();
        Some(Self { value: text.parse().ok().filter(|value: &f64| value.is_finite())?, whole: text.parse().ok() })
    }

    fn of_json(number: &serde_json::Number) -> Option<Self> {
        Some(Self { value: number.as_f64()?, whole: number.as_i128() })
    }

    pub(super) fn order(&self, other: &Self) -> std::cmp::Ordering {
        // Adding zero makes -0 and 0 one number.
        let key = |number: &Self| (number.value + 0.0, number.whole.unwrap_or(number.value as i128));
        key(self).0.total_cmp(&key(other).0).then(key(self).1.cmp(&key(other).1))
    }

    fn distance(self, other: Self) -> f64 {
        match self.whole.zip(other.whole) {
            Some((a, b)) => a.abs_diff(b) as f64,
            None if self.value == other.value => 0.0,
            // Less what rounding may have added, or 1.1 would not be within 0.1 of 1.
            None => {
                let rounding = 2.0 * f64::EPSILON * self.value.abs().max(other.value.abs());
                ((self.value - other.value).abs() - rounding).max(f64::from_bits(1))
            }
        }
    }
}

/// The largest difference between numbers in the same place, if all else is equal. The parser bounds the depth.
fn between_json(a: &Value, b: &Value) -> f64 {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => {
            Number::of_json(a).zip(Number::of_json(b)).map_or(f64::INFINITY, |(a, b)| a.distance(b))
        }
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => {
            a.iter().zip(b).map(|(a, b)| between_json(a, b)).fold(0.0, f64::max)
        }
        (Value::Object(a), Value::Object(b)) if a.len() == b.len() => {
            a.iter().map(|(key, a)| b.get(key).map_or(f64::INFINITY, |b| between_json(a, b))).fold(0.0, f64::max)
        }
        (Value::Array(_) | Value::Object(_), _) => f64::INFINITY,
        _ if a == b => 0.0,
        _ => f64::INFINITY,
    }
}

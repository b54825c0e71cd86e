//! The votes as docs/redundancy.md defines them, on answers whose meaning is given and not parsed.

use bytes::Bytes;
use rcode_ariel::config::Voting;

use super::{Judgement, Metric};

#[derive(Debug, Clone, Copy)]
pub(super) enum Value {
    Whole(i128),
    Float(f64),
}

#[derive(Clone)]
pub(super) struct Answer {
    pub(super) bytes: Bytes,
    pub(super) number: Option<Value>,
    /// As JSON: all that is not a number, and the numbers.
    pub(super) json: Option<(&'static str, Vec<Value>)>,
}

#[derive(Debug, Clone)]
pub(super) struct Vote {
    pub(super) voting: Voting,
    pub(super) metric: Metric,
    pub(super) tolerance: f64,
    pub(super) seats: usize,
    pub(super) answers: Vec<Option<Answer>>,
}

impl std::fmt::Debug for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}", self.bytes.slice(..self.bytes.len().min(48)))
    }
}

impl Value {
    pub(super) fn float(self) -> f64 {
        match self {
            Self::Whole(whole) => whole as f64,
            Self::Float(float) => float,
        }
    }

    pub(super) fn minus(self, other: Self) -> f64 {
        match (self, other) {
            (Self::Whole(a), Self::Whole(b)) => a.abs_diff(b) as f64 * if a < b { -1.0 } else { 1.0 },
            _ => self.float() - other.float(),
        }
    }
}

/// The metric of the cluster file. It compares lengths, so different bytes may be at no distance.
pub(super) fn program(a: &[u8], b: &[u8]) -> f64 {
    if a.starts_with(b"{") == b.starts_with(b"{") { a.len().abs_diff(b.len()) as f64 } else { f64::INFINITY }
}

impl Vote {
    pub(super) fn answer(&self, voter: usize) -> &Answer {
        self.answers[voter].as_ref().unwrap()
    }

    pub(super) fn majority(&self) -> usize {
        self.seats.max(self.answers.len()) / 2 + 1
    }

    /// The voters whose answers the metric can read.
    pub(super) fn counted(&self) -> Vec<usize> {
        let is_read = |answer: &Answer| match self.metric {
            Metric::Number => answer.number.is_some(),
            Metric::Json => answer.json.is_some(),
            _ => true,
        };
        (0..self.answers.len()).filter(|voter| self.answers[*voter].as_ref().is_some_and(is_read)).collect()
    }

    pub(super) fn distance(&self, a: usize, b: usize) -> f64 {
        let (a, b) = (self.answer(a), self.answer(b));
        match (self.metric, &a.json, &b.json) {
            _ if a.bytes == b.bytes => 0.0,
            (Metric::Number, ..) => a.number.unwrap().minus(b.number.unwrap()).abs(),
            (Metric::Json, Some((shape, a)), Some((other, b))) if shape == other => {
                a.iter().zip(b).map(|(a, b)| a.minus(*b).abs()).fold(0.0, f64::max)
            }
            (Metric::Program, ..) => program(&a.bytes, &b.bytes),
            _ => f64::INFINITY,
        }
    }

    fn agree(&self, a: usize, b: usize) -> bool {
        self.distance(a, b) <= self.tolerance
    }

    fn support(&self, voter: usize) -> usize {
        self.those(|other| self.agree(voter, other)).len()
    }

    fn those(&self, chosen: impl Fn(usize) -> bool) -> Vec<usize> {
        self.counted().into_iter().filter(|voter| chosen(*voter)).collect()
    }

    fn supported(&self) -> Vec<usize> {
        self.those(|voter| self.support(voter) >= self.majority())
    }

    /// Only a program knows what its answers mean, so to it none is a number.
    fn number(&self, voter: usize) -> Option<Value> {
        match (self.metric, self.answer(voter)) {
            (Metric::Program, _) => None,
            (Metric::Json, Answer { json: Some(("#", numbers)), .. }) => Some(numbers[0]),
            (_, answer) => answer.number,
        }
    }

    /// In ascending order.
    pub(super) fn numbers(&self) -> Vec<(usize, Value)> {
        let mut numbers: Vec<_> = self.counted().into_iter().filter_map(|it| Some((it, self.number(it)?))).collect();
        numbers.sort_by(|(_, a), (_, b)| a.minus(*b).partial_cmp(&0.0).unwrap());
        numbers
    }

    /// The voters whose answers may be the outcome; of an average, the median.
    pub(super) fn winners(&self) -> Vec<usize> {
        let counted = self.counted();
        match self.voting {
            _ if counted.len() < self.majority() => Vec::new(),
            Voting::Plurality if self.supported().is_empty() => self.those(|voter| {
                counted.iter().all(|other| self.agree(voter, *other) || self.support(voter) > self.support(*other))
            }),
            Voting::Majority | Voting::Plurality => self.supported(),
            Voting::Consensus if counted.iter().all(|voter| self.support(*voter) == self.answers.len()) => vec![0],
            Voting::Consensus => Vec::new(),
            Voting::Median | Voting::WeightedAverage => self.medians(),
            other => panic!("{other:?} needs a definition here"),
        }
    }

    fn medians(&self) -> Vec<usize> {
        let same = self.those(|voter| self.those(|other| self.distance(voter, other) == 0.0).len() >= self.majority());
        let numbers = self.numbers();
        if !same.is_empty() {
            return same;
        }
        if numbers.len() >= self.majority() {
            let middle = numbers[(numbers.len() - 1) / 2].1;
            let stands = numbers.len() != 2 || self.agree(numbers[0].0, numbers[1].0);
            return self.those(|voter| stands && self.number(voter).is_some_and(|it| it.minus(middle) == 0.0));
        }
        let remoteness = |voter: usize| {
            let distances = self.counted().into_iter().map(|other| self.distance(voter, other));
            let (finite, infinite): (Vec<_>, Vec<_>) = distances.partition(|distance| distance.is_finite());
            (infinite.len(), finite.iter().sum::<f64>())
        };
        let nearest = self.those(|voter| self.those(|other| remoteness(other) < remoteness(voter)).is_empty());
        nearest.iter().copied().filter(|voter| nearest.iter().all(|other| self.agree(*voter, *other))).collect()
    }

    /// The weighted mean, and how far rounding may take it.
    fn average(&self) -> (f64, f64) {
        let numbers: Vec<_> = self.numbers().into_iter().map(|(_, number)| number.float()).collect();
        let middle = numbers[(numbers.len() - 1) / 2].midpoint(numbers[numbers.len() / 2]);
        let scale = if self.tolerance > 0.0 { self.tolerance } else { 1.0 };
        // Relative to the greatest weight, since all of them may be too small for a float.
        let root = |number: f64| (number / 4.0 - middle / 4.0).hypot(scale / 4.0);
        let least = numbers.iter().map(|number| root(*number)).fold(f64::INFINITY, f64::min);
        let weight = |number: f64| (least / root(number)).powi(2);
        let total: f64 = numbers.iter().map(|number| weight(*number)).sum();
        let terms = numbers.iter().map(|number| number * (weight(*number) / total));
        (terms.clone().sum(), 1e-12 + terms.map(|term| term.abs() * 1e-9).sum::<f64>())
    }

    /// Whether the vote may end so; in none if it has no agreement.
    pub(super) fn allows(&self, outcome: Option<&Bytes>) -> bool {
        let winners = self.winners();
        let Some(outcome) = outcome.filter(|_| !winners.is_empty()) else {
            return outcome.is_none() && winners.is_empty();
        };
        if self.voting == Voting::WeightedAverage {
            let (mean, slack) = self.average();
            let given = str::from_utf8(outcome).ok().and_then(|text| text.trim().parse::<f64>().ok());
            return given.is_some_and(|given| (given - mean).abs() <= slack);
        }
        winners.iter().any(|voter| self.answer(*voter).bytes == outcome)
    }

    /// Whether a voter that has answered may be judged so.
    pub(super) fn allows_judgement(&self, voter: usize, judgement: Judgement) -> bool {
        let mut standards = self.winners();
        if standards.is_empty() && self.voting == Voting::Consensus {
            standards = self.supported();
        }
        match judgement {
            _ if standards.is_empty() => judgement == Judgement::Unknown,
            _ if !self.counted().contains(&voter) => judgement == Judgement::Outvoted,
            _ if self.supported().contains(&voter) => judgement == Judgement::Good,
            Judgement::Good => standards.iter().any(|standard| self.agree(voter, *standard)),
            Judgement::Outvoted => standards.iter().any(|standard| !self.agree(voter, *standard)),
            Judgement::Open | Judgement::Unknown => false,
        }
    }
}

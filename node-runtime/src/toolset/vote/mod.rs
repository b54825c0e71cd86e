//! The voting algorithms, over a `metric`. `docs/redundancy.md` defines them.

#[cfg(test)]
mod cases;
#[cfg(test)]
mod definition;
mod metric;
#[cfg(test)]
mod tests;

use bytes::Bytes;
pub(crate) use metric::Metric;
use metric::Reading;
use rcode_ariel::config::Voting;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Verdict {
    /// What is still to come may decide it.
    Open,
    Agreed(Bytes),
    Split,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Judgement {
    Open,
    Good,
    Outvoted,
    /// It gave no answer, or there is none to hold its answer against.
    Unknown,
}

#[derive(Debug)]
enum Ballot {
    Awaited,
    Blank,
    /// An answer that the metric cannot read.
    Spoilt,
    Cast(Reading),
}

/// One vote, as one voter sees it.
pub(crate) struct Tally {
    voting: Voting,
    metric: Metric,
    tolerance: f64,
    /// A majority is more than half of these, however few are left to vote.
    seats: usize,
    ballots: Vec<Ballot>,
    /// Row by row; none while a program is measuring.
    distances: Vec<Option<f64>>,
    /// A program could not measure, so nobody is blamed.
    is_doubtful: bool,
}

impl Tally {
    pub(crate) fn new(voting: Voting, metric: Metric, tolerance: f64, seats: usize, voters: usize) -> Self {
        let (ballots, distances) = ((0..voters).map(|_| Ballot::Awaited).collect(), vec![None; voters * voters]);
        Self { voting, metric, tolerance, seats: seats.max(voters), ballots, distances, is_doubtful: false }
    }

    pub(crate) fn awaits(&self, voter: usize) -> bool {
        matches!(self.ballots.get(voter), Some(Ballot::Awaited))
    }

    pub(crate) fn is_doubtful(&self) -> bool {
        self.is_doubtful
    }

    pub(crate) fn is_spoilt(&self, voter: usize) -> bool {
        matches!(self.ballots[voter], Ballot::Spoilt)
    }

    /// Takes a voter's answer, or its lack of one. Returns the voters whose distance from it a program must measure.
    pub(crate) fn cast(&mut self, voter: usize, answer: Option<Bytes>) -> Vec<usize> {
        if !self.awaits(voter) {
            return Vec::new();
        }
        self.ballots[voter] =
            answer.map_or(Ballot::Blank, |answer| self.metric.read(answer).map_or(Ballot::Spoilt, Ballot::Cast));
        let Some(own) = self.reading(voter) else { return Vec::new() };
        let distances: Vec<_> = self.cast_ballots().map(|(other, it)| (other, self.metric.distance(own, it))).collect();
        distances.iter().for_each(|(other, distance)| self.set(voter, *other, *distance));
        distances.into_iter().filter(|(_, distance)| distance.is_none()).map(|(other, _)| other).collect()
    }

    /// Takes a program's measure; none if it gave none.
    pub(crate) fn measured(&mut self, a: usize, b: usize, distance: Option<f64>) {
        self.is_doubtful |= distance.is_none();
        self.set(a, b, Some(distance.unwrap_or(f64::INFINITY)));
    }

    /// Whether nothing more is to come.
    pub(crate) fn is_complete(&self) -> bool {
        self.awaited() == 0 && self.pairs().all(|(a, b)| self.distance(a, b).is_some())
    }

    /// The outcome, as soon as nothing that is still to come can make it wrong.
    pub(crate) fn verdict(&self) -> Verdict {
        let winner = match self.voting {
            _ if self.is_hopeless() => return Verdict::Split,
            Voting::WeightedAverage if self.is_complete() => {
                return self.average().map_or(Verdict::Split, Verdict::Agreed);
            }
            Voting::WeightedAverage => None,
            _ => self.winner(),
        };
        match winner.and_then(|winner| self.reading(winner)) {
            Some(reading) => Verdict::Agreed(reading.bytes.clone()),
            None if self.is_complete() => Verdict::Split,
            None => Verdict::Open,
        }
    }

    /// How a voter's own answer has fared. That may be known only after the verdict.
    pub(crate) fn judge(&self, voter: usize) -> Judgement {
        match self.ballots[voter] {
            Ballot::Blank => return Judgement::Unknown,
            Ballot::Cast(_) if self.is_majority(self.support(voter)) => return Judgement::Good,
            _ if !self.is_complete() => return Judgement::Open,
            _ => {}
        }
        match self.winner().or_else(|| self.majority()) {
            Some(winner) if self.agree(voter, winner) => Judgement::Good,
            Some(_) if !self.is_doubtful => Judgement::Outvoted,
            _ => Judgement::Unknown,
        }
    }

    /// The voter whose answer wins; for an average, the one in the middle.
    fn winner(&self) -> Option<usize> {
        match self.voting {
            _ if !self.is_majority(self.cast_ballots().count()) => None,
            Voting::Median | Voting::WeightedAverage => self.median(),
            Voting::Plurality => self.majority().or_else(|| self.plurality()),
            Voting::Consensus => {
                let all = self.ballots.len();
                (0..all).all(|voter| self.support(voter) == all).then_some(0)
            }
            _ => self.majority(),
        }
    }

    fn is_hopeless(&self) -> bool {
        let possible = self.cast_ballots().count() + self.awaited();
        let differ = |(a, b)| self.distance(a, b).is_some_and(|distance| distance > self.tolerance);
        match self.voting {
            _ if !self.is_majority(possible) => true,
            Voting::Consensus => possible < self.ballots.len() || self.pairs().any(differ),
            Voting::Majority if self.has_camps() => {
                !self.is_majority(self.leader().map_or(0, |leader| self.support(leader)) + self.awaited())
            }
            _ => false,
        }
    }

    /// Whether answers that agree with a third agree with each other, so that no newcomer can join two camps.
    fn has_camps(&self) -> bool {
        self.tolerance == 0.0 && self.metric != Metric::Program
    }

    /// The answer with the most support; of equals, the first.
    fn leader(&self) -> Option<usize> {
        self.cast_ballots().map(|(voter, _)| voter).min_by_key(|voter| std::cmp::Reverse(self.support(*voter)))
    }

    fn majority(&self) -> Option<usize> {
        self.leader().filter(|leader| self.is_majority(self.support(*leader)))
    }

    fn plurality(&self) -> Option<usize> {
        let voters = || self.cast_ballots().map(|(voter, _)| voter);
        // With a tolerance, the first of several leaders may have a rival that the one between them has not.
        let wins = |voter: &usize| {
            let rivals = voters().filter(|other| !self.agree(*other, *voter));
            self.support(*voter) > rivals.map(|rival| self.support(rival)).max().unwrap_or(0) + self.awaited()
        };
        let winner = voters().filter(wins).min_by_key(|voter| std::cmp::Reverse(self.support(*voter)));
        winner.filter(|_| self.is_complete() || self.has_camps())
    }

    fn median(&self) -> Option<usize> {
        let voters = || self.cast_ballots().map(|(voter, _)| voter);
        let equal = |voter: &usize| voters().filter(|other| self.distance(*voter, *other) == Some(0.0)).count();
        if let Some(voter) = voters().find(|voter| self.is_majority(equal(voter))) {
            return Some(voter);
        }
        let numbers = self.numbers();
        match numbers[..] {
            // Where bytes are the same or infinitely far apart, the nearest to all is the largest camp.
            _ if self.metric == Metric::Exact && !self.is_majority(numbers.len() + self.awaited()) => self.plurality(),
            _ if !self.is_majority(numbers.len()) => self.medoid().filter(|_| self.is_complete()),
            // Of two that differ, nothing says which is right.
            [low, high] => (self.is_complete() && self.agree(low, high)).then_some(low),
            _ => {
                // Where the middle is if all that are awaited come in below, and if all come in above.
                let middle = (numbers.len() + self.awaited() - 1) / 2;
                let (low, high) = (*numbers.get(middle.checked_sub(self.awaited())?)?, *numbers.get(middle)?);
                self.reading(low)?.number?.order(&self.reading(high)?.number?).is_eq().then_some(low)
            }
        }
    }

    /// The voters that answered with a number, in its order.
    fn numbers(&self) -> Vec<usize> {
        let mut numbers: Vec<_> = self.cast_ballots().filter_map(|(voter, it)| Some((voter, it.number?))).collect();
        numbers.sort_by(|a, b| a.1.order(&b.1));
        numbers.into_iter().map(|(voter, _)| voter).collect()
    }

    /// The answer that is nearest to all the others, unless one that disagrees with it is as near.
    fn medoid(&self) -> Option<usize> {
        let remoteness = |voter| {
            let mut all: Vec<_> = self.cast_ballots().filter_map(|(other, _)| self.distance(voter, other)).collect();
            // In one order for all, so that equal sums round equally.
            all.sort_by(f64::total_cmp);
            let finite = all.partition_point(|distance| distance.is_finite());
            (all.len() - finite, all[..finite].iter().sum::<f64>())
        };
        let all: Vec<_> = self.cast_ballots().map(|(voter, _)| (voter, remoteness(voter))).collect();
        let (best, least) = *all.iter().min_by(|(_, a), (_, b)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
        all.iter().all(|(voter, it)| *it != least || self.agree(*voter, best)).then_some(best)
    }

    fn average(&self) -> Option<Bytes> {
        let median = self.reading(self.winner()?)?;
        let numbers = self.numbers();
        if self.distance(*numbers.first()?, *numbers.last()?) == Some(0.0) {
            return Some(median.bytes.clone());
        }
        let values: Vec<_> = numbers.iter().filter_map(|voter| Some(self.reading(*voter)?.number?.value)).collect();
        let centre = f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2]);
        let scale = if self.tolerance > 0.0 { self.tolerance } else { 1.0 };
        // In quarters, and relative to the greatest weight, so that no offset overflows and not all weights vanish.
        let offsets = || values.iter().map(|value| value / 4.0 - centre / 4.0);
        let root = |offset: f64| offset.hypot(scale / 4.0).max(f64::MIN_POSITIVE);
        let least = offsets().map(root).fold(f64::INFINITY, f64::min);
        let weight = |offset: f64| (least / root(offset)).powi(2);
        let total: f64 = offsets().map(weight).sum();
        let shift: f64 = offsets().map(|offset| offset * (weight(offset) / total)).sum();
        Some(shift.mul_add(4.0, centre).clamp(values[0], values[values.len() - 1]).to_string().into())
    }

    fn is_majority(&self, count: usize) -> bool {
        count * 2 > self.seats
    }

    /// How many answers are known to agree with a voter's, that one included.
    fn support(&self, voter: usize) -> usize {
        (0..self.ballots.len()).filter(|other| self.agree(voter, *other)).count()
    }

    fn agree(&self, a: usize, b: usize) -> bool {
        self.distance(a, b).is_some_and(|distance| distance <= self.tolerance)
    }

    fn distance(&self, a: usize, b: usize) -> Option<f64> {
        self.distances[a * self.ballots.len() + b]
    }

    fn set(&mut self, a: usize, b: usize, distance: Option<f64>) {
        let voters = self.ballots.len();
        (self.distances[a * voters + b], self.distances[b * voters + a]) = (distance, distance);
    }

    fn awaited(&self) -> usize {
        self.ballots.iter().filter(|ballot| matches!(ballot, Ballot::Awaited)).count()
    }

    fn reading(&self, voter: usize) -> Option<&Reading> {
        if let Ballot::Cast(reading) = &self.ballots[voter] { Some(reading) } else { None }
    }

    fn cast_ballots(&self) -> impl Iterator<Item = (usize, &Reading)> {
        (0..self.ballots.len()).filter_map(|voter| Some((voter, self.reading(voter)?)))
    }

    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        self.cast_ballots().flat_map(|(a, _)| self.cast_ballots().map(move |(b, _)| (a, b)))
    }
}

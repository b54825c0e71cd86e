//! One call at one voter: it tells the other voters its members' answers, comes to its own verdict, and judges its own
//! members.

use std::collections::BTreeSet;

use bytes::Bytes;
use rcode_ariel::{NodeId, TaskId, code, config::Scheme};

use super::{
    desk::Desk,
    interface::{Errand, Exit, Purpose},
    parcel::{Ballot, Lack, Parcel, Request},
    patience::Patience,
    vote::{Judgement, Metric, Tally, Verdict},
};
use crate::{task::RunId, tom::Time};

#[derive(Default)]
struct Place {
    answer: Option<Result<Bytes, Lack>>,
    /// The run of a local member that is still to be judged.
    unjudged: Option<RunId>,
    is_testing: bool,
    passed: Option<bool>,
}

pub(super) struct Round {
    request: Box<Request>,
    tally: Tally,
    places: Vec<Place>,
    is_decided: bool,
    pub(super) patience: Patience,
}

/// The other nodes of `seats` in pipelined order: from the seat after `own` to the last, then from the first. So at
/// each step every voter sends to a different one.
pub(super) fn pipelined(seats: &[Option<NodeId>], own: usize) -> Vec<NodeId> {
    let mut nodes = Vec::new();
    for node in seats[own + 1..].iter().chain(&seats[..own]).flatten() {
        if Some(*node) != seats[own] && !nodes.contains(node) {
            nodes.push(*node);
        }
    }
    nodes
}

/// The verdict of an acceptance test: none if it could not give one.
pub(super) fn passes(desk: &mut Desk<'_>, member: TaskId, outcome: Result<Exit, String>) -> Option<bool> {
    outcome.map(|exit| exit.status == 0).map_err(|why| desk.warn(format!("the acceptance test of {member} {why}"))).ok()
}

impl Round {
    pub(super) fn new(request: Box<Request>, now: Time) -> Self {
        let (voters, patience) = (request.seats.len(), Patience::with(&request, now));
        let metric = Metric::named(request.metric.as_deref(), request.voting);
        let tally = Tally::new(request.voting, metric, request.tolerance, request.strength, voters);
        let places = (0..voters).map(|_| Place::default()).collect();
        Self { request, tally, places, is_decided: false, patience }
    }

    /// A local member has dealt with the request. Without a `run`, it is not to be judged.
    pub(super) fn answered(
        &mut self,
        desk: &mut Desk<'_>,
        (task, run): (TaskId, Option<RunId>),
        answer: Result<Bytes, Lack>,
    ) {
        let Some(seat) = self.request.seats.iter().position(|seat| seat.task == task) else { return };
        let answer = if desk.ledger.is_isolated(task) { Err(Lack::Isolated) } else { answer };
        self.places[seat].unjudged = run.filter(|_| answer.is_ok());
        self.announce(desk, seat, Ballot::Answer(answer));
    }

    pub(super) fn measured(&mut self, desk: &mut Desk<'_>, pair: (usize, usize), outcome: Result<Exit, String>) {
        let distance = outcome.and_then(|Exit { status, output }| {
            let number = str::from_utf8(&output).ok().and_then(|text| text.trim().parse().ok());
            match (status, number.filter(|number: &f64| *number >= 0.0)) {
                (0, Some(distance)) => Ok(distance),
                (0, None) if output.trim_ascii().is_empty() => Ok(0.0),
                (0, None) => Err("printed something other than a distance".to_owned()),
                (1, _) => Ok(f64::INFINITY),
                _ => Err(format!("exited with status {status}")),
            }
        });
        let name = self.request.metric.as_deref().unwrap_or_default();
        let distance =
            distance.map_err(|why| desk.warn(format!("the metric `{name}` {why}; the two answers count as different")));
        self.tally.measured(pair.0, pair.1, distance.ok());
    }

    pub(super) fn tested(&mut self, desk: &mut Desk<'_>, seat: usize, outcome: Result<Exit, String>) {
        let (task, tool) = (self.request.seats[seat].task, self.request.tool);
        let passed = passes(desk, task, outcome);
        match self.places[seat].unjudged.take().zip(passed) {
            Some((_, true)) => desk.praise(task, 1),
            Some((run, false)) => desk.blame_answer(
                (task, run),
                self.request.call,
                code::REJECTED,
                format!("its answer for {tool} failed the acceptance test"),
            ),
            None => {}
        }
        self.announce(desk, seat, Ballot::Tested(passed == Some(true)));
    }

    /// Sends this node's ballots once more, if a voter is there to count them.
    pub(super) fn repeat(&self, desk: &mut Desk<'_>, to: NodeId) {
        if self.seats_on(to).is_empty() {
            return;
        }
        for seat in self.seats_on(desk.me()) {
            let Place { answer, passed, .. } = &self.places[seat];
            for ballot in answer.clone().map(Ballot::Answer).into_iter().chain(passed.map(Ballot::Tested)) {
                desk.send(to, Parcel::Ballot { call: self.request.call, seat, ballot });
            }
        }
    }

    fn seats_on(&self, node: NodeId) -> Vec<usize> {
        (0..self.places.len()).filter(|seat| self.request.seats[*seat].node == Some(node)).collect()
    }

    /// Whether the answers are put to their acceptance tests.
    fn is_tested(&self, verdict: &Verdict) -> bool {
        *verdict == Verdict::Split && self.request.scheme == Scheme::ConsensusRecovery
    }

    /// Asks the other nodes from which a ballot is still to come.
    pub(super) fn inquire(&self, desk: &mut Desk<'_>) {
        let (is_tested, me) = (self.is_tested(&self.tally.verdict()), desk.me());
        let owes =
            |place: &Place| place.answer.as_ref().is_none_or(|it| it.is_ok() && is_tested && place.passed.is_none());
        let owing = self.places.iter().zip(&self.request.seats).filter(|(place, _)| owes(place));
        for node in BTreeSet::from_iter(owing.filter_map(|(_, seat)| seat.node.filter(|node| *node != me))) {
            desk.send(node, Parcel::Inquiry(self.request.call));
        }
    }

    fn announce(&mut self, desk: &mut Desk<'_>, seat: usize, ballot: Ballot) {
        // The caller's node may have come back, and this one's ledger not have it yet.
        let listens = |node: &NodeId| *node == self.request.call.0 || desk.is_up(*node);
        let nodes: Vec<_> = self.request.seats.iter().map(|seat| seat.node.filter(listens)).collect();
        for node in pipelined(&nodes, seat) {
            desk.send(node, Parcel::Ballot { call: self.request.call, seat, ballot: ballot.clone() });
        }
        self.take(desk, seat, ballot);
    }

    pub(super) fn take(&mut self, desk: &mut Desk<'_>, seat: usize, ballot: Ballot) {
        let Some(place) = self.places.get_mut(seat) else { return };
        let answer = match ballot {
            Ballot::Tested(passed) => return place.passed = place.passed.or(Some(passed)),
            Ballot::Answer(_) if place.answer.is_some() => return,
            Ballot::Answer(answer) => place.answer.insert(answer).clone().ok(),
        };
        for other in self.tally.cast(seat, answer.clone()) {
            if let (Some(name), Some(own), Some(Ok(theirs))) =
                (&self.request.metric, &answer, &self.places[other].answer)
            {
                // By rank, so that every voter asks the same question.
                let pair = if other < seat { [theirs.clone(), own.clone()] } else { [own.clone(), theirs.clone()] };
                desk.run(Purpose::Measure(self.request.call, seat, other), Errand::Measure(name.clone(), pair));
            }
        }
    }

    /// Expects nothing more of the seats whose node `is_lost`.
    pub(super) fn write_off(
        &mut self,
        desk: &mut Desk<'_>,
        why: Lack,
        is_lost: impl Fn(&Desk<'_>, Option<NodeId>) -> bool,
    ) {
        for seat in 0..self.places.len() {
            if is_lost(desk, self.request.seats[seat].node) {
                self.take(desk, seat, Ballot::Answer(Err(why)));
                self.take(desk, seat, Ballot::Tested(false));
            }
        }
    }

    /// Does what has become possible. Returns whether this node has no more part in the round.
    pub(super) fn advance(&mut self, desk: &mut Desk<'_>) -> bool {
        let (own, verdict) = (self.seats_on(desk.me()), self.tally.verdict());
        let is_tested = self.is_tested(&verdict);
        if !self.is_decided {
            let outcome = match verdict {
                Verdict::Agreed(answer) => Some(Ok(answer)),
                Verdict::Split if is_tested => self.first_accepted(),
                Verdict::Split => Some(Err(self.reasons())),
                Verdict::Open => None,
            };
            self.is_decided = outcome.is_some();
            let (origin, ticket) = self.request.call;
            if let Some(outcome) = outcome.filter(|_| origin == desk.me() || self.request.needs_verdicts()) {
                desk.send(origin, Parcel::Verdict { ticket, outcome });
            }
        }
        own.iter().for_each(|seat| if is_tested { self.test(desk, *seat) } else { self.judge(desk, *seat) });
        self.is_decided
            && own.iter().all(|seat| self.places[*seat].answer.is_some() && self.places[*seat].unjudged.is_none())
    }

    fn judge(&mut self, desk: &mut Desk<'_>, seat: usize) {
        let Some(run) = self.places[seat].unjudged else { return };
        let (task, tool) = (self.request.seats[seat].task, self.request.tool);
        match self.tally.judge(seat) {
            Judgement::Open => return,
            Judgement::Good => desk.praise(task, 1),
            Judgement::Outvoted => {
                let text = format!("outvoted in {tool}: it answered {}", self.shown(seat));
                desk.blame_answer((task, run), self.request.call, code::OUTVOTED, text);
            }
            Judgement::Unknown => {}
        }
        self.places[seat].unjudged = None;
    }

    fn test(&mut self, desk: &mut Desk<'_>, seat: usize) {
        let (place, member) = (&mut self.places[seat], self.request.seats[seat]);
        if let (Some(Ok(answer)), Some(test)) = (&place.answer, member.test)
            && !std::mem::replace(&mut place.is_testing, true)
        {
            let (request, answer) = (self.request.input.clone(), answer.clone());
            let errand = Errand::Test { test, member: member.task, request, answer, timeout: member.timeout };
            desk.run(Purpose::Test(self.request.call, seat), errand);
        }
    }

    /// The answer of the lowest rank that passes its test, once that is known.
    fn first_accepted(&self) -> Option<Result<Bytes, String>> {
        for place in &self.places {
            match (place.answer.as_ref()?, place.passed) {
                (Ok(answer), Some(true)) => return Some(Ok(answer.clone())),
                (Ok(_), None) => return None,
                _ => {}
            }
        }
        Some(Err(format!("{}; and no answer passed its acceptance test", self.reasons())))
    }

    fn reasons(&self) -> String {
        let reasons =
            self.places.iter().zip(&self.request.seats).enumerate().map(|(at, (place, seat))| match &place.answer {
                Some(Ok(_)) if self.tally.is_spoilt(at) => {
                    format!("{} answered {}, which the metric cannot read", seat.task, self.shown(at))
                }
                Some(Ok(_)) => format!("{} answered {}", seat.task, self.shown(at)),
                Some(Err(lack)) => format!("{} {lack}", seat.task),
                None => format!("{} was not waited for", seat.task),
            });
        let mut reasons = reasons.collect::<Vec<_>>().join(", ");
        if self.tally.is_doubtful() {
            reasons += "; the metric has failed, as the nodes' logs tell";
        }
        let answers = self.places.iter().filter(|place| matches!(place.answer, Some(Ok(_)))).count();
        match (self.request.strength, answers) {
            (..=1, _) => reasons,
            (_, ..=1) => format!("too few answers: {reasons}"),
            _ => format!("no agreement: {reasons}"),
        }
    }

    /// The beginning of an answer, in quotes.
    fn shown(&self, seat: usize) -> String {
        const SHOWN: usize = 40;
        let Some(Ok(answer)) = &self.places[seat].answer else { return String::new() };
        let more = if answer.len() > SHOWN { "..." } else { "" };
        format!("{:?}{more}", String::from_utf8_lossy(&answer[..answer.len().min(SHOWN)]))
    }
}

//! Follows each recovery from its trigger to its outcome, for the history. Like `outcomes` it only watches, and is not
//! in the ledger.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use rcode_ariel::{Action, Effect, Snapshot, TaskId};

use crate::{
    backbone::{
        Output,
        ledger::{Ledger, Link, Version},
        plans,
        station::Station,
    },
    task::{Condition, OrderId},
    tom::Time,
    trace::{Act, End, News, Outcome, Step, Trace},
};

/// Recoveries that are followed at once. Further ones are only counted.
const OPEN: usize = 1024;
/// Of one recovery: the steps that are listed, the stretches between pauses that are kept, and the causes named.
pub(super) const STEPS: usize = 500;
const SNAPSHOTS: usize = 64;
const CAUSES: usize = 3;

/// What a step's end is told by.
#[derive(Debug, Clone)]
pub(super) enum Fate {
    /// It was over when it was planned.
    Ended(End),
    Process(Link, TaskId, Effect),
    /// With how it has ended if it leaves the ledger without a word from its node.
    Chore(OrderId, End),
    Pause,
}

/// A run, its stretch after a `PAUSE`, or what a watchdog does by itself.
pub(super) struct Stretch {
    pub(super) snapshot: Option<Snapshot>,
    /// The first [`STEPS`] actions with their lines, and how many there are in all.
    pub(super) actions: Vec<(Action, Option<u32>)>,
    pub(super) count: usize,
    pub(super) fates: Vec<Fate>,
    /// The last step of its plan.
    pub(super) last: Option<Link>,
    /// The tasks whose recovery `outcomes` will judge.
    pub(super) tasks: Vec<TaskId>,
}

/// What a recovery is for.
#[derive(Default)]
pub(super) struct Causes {
    since: Option<Time>,
    named: Vec<String>,
    more: u64,
    has_error: bool,
    injected: bool,
}

impl Causes {
    pub(super) fn add(&mut self, now: Time, cause: &str, is_error: bool, injected: bool) {
        self.since.get_or_insert(now);
        (self.has_error, self.injected) = (self.has_error || is_error, self.injected || injected);
        if self.named.len() < CAUSES && !self.has(cause) {
            self.named.push(cause.to_owned());
        } else {
            self.more += 1;
        }
    }

    fn has(&self, cause: &str) -> bool {
        self.named.iter().any(|named| named == cause)
    }
}

struct Case {
    trace: Trace,
    /// The steps that have not ended, by their place.
    waiting: Vec<(usize, Fate)>,
    last: Option<Link>,
    /// Its tasks without a verdict, and what the verdicts so far come to.
    undecided: usize,
    verdict: Option<Outcome>,
    /// It starts something, and acts on what had an error.
    mends: bool,
}

pub(in crate::backbone) struct Chronicle {
    began: Time,
    count: u64,
    /// What the next run is for.
    pub(super) causes: Causes,
    cases: BTreeMap<u64, Case>,
    /// The cases whose plan is not done, and those that have changed since they were last told.
    busy: BTreeSet<u64>,
    changed: BTreeSet<u64>,
    /// The case whose run is in a `PAUSE`. It has no entry if there was no room.
    paused: Option<u64>,
    awaited: BTreeSet<(TaskId, u64)>,
    /// What nodes have said of their chores since the last review.
    chores: BTreeMap<OrderId, Option<String>>,
    reviewed: Version,
}

impl Chronicle {
    pub(super) fn new(station: &mut Station) -> Self {
        station.outputs.push(Output::History(News::Interrupted));
        let (causes, cases, busy, changed, paused, awaited, chores, reviewed) = Default::default();
        Self { began: station.now, count: 0, causes, cases, busy, changed, paused, awaited, chores, reviewed }
    }

    /// RINT has run. The ledger had `cause` for it, which may be of a swap or of another manager's time.
    pub(super) fn ran(&mut self, station: &mut Station, cause: &str, injected: bool, stretch: Stretch) {
        let mut causes = std::mem::take(&mut self.causes);
        if !causes.has(cause) {
            causes.add(station.now, cause, false, injected);
        }
        // A run that is in a pause holds up all others, so that one has been cut short.
        self.end_pause(station.now, End::Unknown("the run did not go on"), Some(Outcome::Interrupted));
        if stretch.count > 0 || causes.has_error {
            self.open(station, causes, stretch);
        }
    }

    /// RINT has gone on after a pause.
    pub(super) fn resumed(&mut self, station: &mut Station, injected: bool, stretch: Stretch) {
        match self.end_pause(station.now, End::Done(String::new()), None) {
            Some(number) => self.extend(station, number, stretch),
            None if stretch.count == 0 => {}
            None => {
                let mut causes = Causes::default();
                causes.add(station.now, "the end of a pause that began under an earlier manager", false, injected);
                self.open(station, causes, stretch);
            }
        }
    }

    fn end_pause(&mut self, now: Time, end: End, verdict: Option<Outcome>) -> Option<u64> {
        let number = self.paused.take()?;
        if let Some(case) = self.cases.get_mut(&number) {
            case.verdict = verdict.or(case.verdict);
            if let Some((place, _)) = case.waiting.pop_if(|(_, fate)| matches!(fate, Fate::Pause)) {
                case.trace.steps[place].end = Some((end, now));
            }
            self.changed.insert(number);
        }
        Some(number)
    }

    pub(super) fn open(&mut self, station: &mut Station, causes: Causes, mut stretch: Stretch) {
        self.count += 1;
        let (number, is_traced) = (self.count, self.cases.len() < OPEN);
        station.outputs.push(Output::History(News::Began { is_traced }));
        if is_traced {
            let mut trigger = causes.named.join("; ");
            if causes.more > 0 {
                trigger += &format!("; and {} more", causes.more);
            }
            let (detected, applet) = (causes.since.unwrap_or(station.now), station.applet().cloned());
            let trace = Trace::new((self.began, number), detected, trigger, causes.injected, applet);
            let verdict = (stretch.count == 0).then_some(Outcome::Unhandled);
            stretch.tasks.retain(|_| verdict.is_none());
            self.awaited.extend(stretch.tasks.iter().map(|task| (*task, number)));
            let undecided = stretch.tasks.len();
            self.cases
                .insert(number, Case { trace, waiting: Vec::new(), last: None, undecided, verdict, mends: false });
        }
        self.extend(station, number, stretch);
    }

    fn extend(&mut self, station: &Station, number: u64, stretch: Stretch) {
        if stretch.snapshot.is_some() && station.ledger.head().pause.is_some() {
            self.paused = Some(number);
        }
        let Some(case) = self.cases.get_mut(&number) else { return };
        let (room, trace) = (STEPS - case.trace.steps.len(), &mut case.trace);
        if let Some(snapshot) = stretch.snapshot {
            let was_faulty = |action: &Action| matches!(action, Action::On(_, entity) if snapshot.was_faulty(*entity));
            case.mends |= stretch.actions.iter().any(|(action, _)| was_faulty(action))
                && stretch.fates.iter().any(|fate| matches!(fate, Fate::Process(.., Effect::Launch)));
            trace.lacks_snapshots = trace.snapshots.len() >= SNAPSHOTS;
            trace.snapshots.extend((!trace.lacks_snapshots).then(|| Arc::new(snapshot)));
        }
        trace.more_steps += stretch.count.saturating_sub(room) as u64;
        for ((action, line), fate) in stretch.actions.into_iter().zip(stretch.fates).take(room) {
            let mut step = Step { act: Act::Scripted(action), line, end: None };
            match fate {
                Fate::Ended(end) => step.end = Some((end, station.now)),
                fate => case.waiting.push((trace.steps.len(), fate)),
            }
            trace.steps.push(step);
        }
        case.last = stretch.last.or(case.last);
        self.busy.insert(number);
        self.changed.insert(number);
    }

    /// A node has done a chore, or says why it could not.
    pub(in crate::backbone) fn chore_ended(&mut self, id: OrderId, failure: Option<String>) {
        self.chores.insert(id, failure);
    }

    /// Takes the verdicts of `outcomes`: whether each task has recovered, or none if that will never be known.
    pub(super) fn judge(&mut self, verdicts: Vec<(TaskId, Option<bool>)>) {
        for (task, recovered) in verdicts {
            for (_, number) in self.awaited.extract_if((task, 0)..=(task, u64::MAX), |_| true) {
                let Some(case) = self.cases.get_mut(&number) else { continue };
                case.undecided -= 1;
                case.verdict = Some(match (case.verdict, recovered) {
                    (Some(Outcome::Failed), _) | (_, Some(false)) => Outcome::Failed,
                    (Some(Outcome::Interrupted), _) | (_, None) => Outcome::Interrupted,
                    _ => Outcome::Recovered,
                });
                self.changed.extend((case.undecided == 0).then_some(number));
            }
        }
    }

    /// Looks which steps have ended, and tells of all that has changed.
    pub(super) fn review(&mut self, station: &mut Station) {
        if station.ledger.head().pause.is_none() {
            self.end_pause(station.now, End::Unknown("the run did not go on"), Some(Outcome::Interrupted));
        }
        let (ledger, now, chores) = (&station.ledger, station.now, std::mem::take(&mut self.chores));
        if std::mem::replace(&mut self.reviewed, ledger.version()) == ledger.version() && self.changed.is_empty() {
            return;
        }
        self.busy.retain(|number| {
            let Some(case) = self.cases.get_mut(number) else { return false };
            let (steps, before) = (&mut case.trace.steps, case.waiting.len());
            case.waiting.retain(|(place, fate)| {
                steps[*place].end = fate.end(ledger, &chores).map(|end| (end, now));
                steps[*place].end.is_none()
            });
            let is_done = case.waiting.is_empty() && self.paused != Some(*number) && plans::is_done(ledger, case.last);
            if is_done && !steps.is_empty() {
                case.trace.took = Some(now - case.trace.detected);
                station.outputs.push(Output::History(News::Took(now - case.trace.detected)));
            }
            self.changed.extend((is_done || case.waiting.len() < before).then_some(*number));
            !is_done
        });
        for number in std::mem::take(&mut self.changed) {
            let is_over = !self.busy.contains(&number) && self.cases.get(&number).is_some_and(|it| it.undecided == 0);
            let trace = match is_over {
                true => self.cases.remove(&number).map(Case::close),
                false => self.cases.get(&number).map(|case| case.trace.clone()),
            };
            station.outputs.extend(trace.map(|trace| Output::History(News::Trace(trace.into()))));
        }
    }
}

impl Case {
    fn close(self) -> Trace {
        let has =
            |wanted: fn(&End) -> bool| self.trace.steps.iter().flat_map(|step| &step.end).any(|(end, _)| wanted(end));
        let outcome = match self.verdict {
            Some(verdict) => verdict,
            None if has(|end| matches!(end, End::Failed(_))) => Outcome::Failed,
            None if self.mends && !has(|end| *end == End::Skipped(AWAY)) => Outcome::Recovered,
            None => Outcome::Done,
        };
        Trace { outcome, ..self.trace }
    }
}

const AWAY: &str = "its node is not up; the order stays for its return";

impl Fate {
    fn end(&self, ledger: &Ledger, chores: &BTreeMap<OrderId, Option<String>>) -> Option<End> {
        match self {
            Self::Ended(end) => Some(end.clone()),
            Self::Pause => None,
            Self::Chore(id, silent) => plans::is_done(ledger, Some(Link::Chore(*id))).then(|| match chores.get(id) {
                Some(None) => End::Done(String::new()),
                Some(Some(why)) => End::Failed(why.clone()),
                None => silent.clone(),
            }),
            Self::Process(link, ..) if !plans::is_done(ledger, Some(*link)) => None,
            Self::Process(_, task, effect) => {
                let entry = ledger.tasks().get(task).filter(|entry| entry.host.is_some_and(|host| ledger.is_up(host)));
                let Some(seen) = entry.and_then(|entry| entry.seen.as_ref()) else { return Some(End::Skipped(AWAY)) };
                match (effect, seen.condition) {
                    // It is backing off, which is part of the time to recover.
                    (Effect::Launch, Condition::Starting) => None,
                    (Effect::Launch, Condition::Failed) => {
                        Some(End::Failed(seen.last_failure.as_ref().map(|it| it.text.clone()).unwrap_or_default()))
                    }
                    (Effect::Launch, Condition::Off | Condition::Stopping) => {
                        Some(End::Unknown("a later action has stopped it"))
                    }
                    (Effect::Launch, _) => {
                        Some(End::Done(seen.pid.map(|pid| format!("pid {pid}")).unwrap_or_default()))
                    }
                    _ => Some(End::Done(String::new())),
                }
            }
        }
    }
}

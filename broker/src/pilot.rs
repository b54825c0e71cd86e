//! The decisions that the broker makes by itself, on profiles and trials, and its account of them.
//!
//! Every broker follows the readings and the evidence, so any can explain, and take over. One of them acts.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use rcode_proto::v1;
use tonic::Status;

use crate::{
    catalog::{Stamped, State, records::Trial},
    census::DERIVED,
    clock::{Instant, Moment, date, millis},
    hub::Hub,
    live::Topic,
    locks::lock,
    policy::{Policy, Values},
    selection::{Decision, Selector},
    trial::{self, Verdict},
};

/// How often reports are looked at; less often if that would take more than a tenth of the time.
const PERIOD: Duration = Duration::from_millis(250);
/// Longer than nodes wait between tries to reconnect.
pub(crate) const REGATHERING: Duration = Duration::from_secs(5);

pub(crate) struct Pilot {
    hub: Arc<Hub>,
    selectors: Mutex<BTreeMap<String, Selector>>,
    /// Held from a decision until it is stored.
    acting: tokio::sync::Mutex<()>,
    began: Instant,
}

impl Pilot {
    pub(crate) fn new(hub: Arc<Hub>) -> Self {
        Self { hub, selectors: Mutex::default(), acting: Default::default(), began: Instant::now() }
    }

    /// Decides whenever something is due, for ever.
    pub(crate) async fn run(&self) {
        loop {
            let began = Instant::now();
            let (profiles, trials) = (self.steer(None).await, self.judge_trials().await);
            let failures = [profiles.as_ref().err(), trials.as_ref().err()].into_iter().flatten();
            self.hub.set_problem(
                Topic::Decisions,
                failures.map(|it| format!("a decision is not carried out: {}", it.message())),
            );
            let took = began.elapsed();
            let due = profiles
                .ok()
                .flatten()
                .into_iter()
                .fold(Instant::now() + PERIOD.max(took * 9).min(PERIOD * 20), Instant::min);
            due.limit(self.hub.rethink.notified()).await;
        }
    }

    /// Switches one environment, or all, to what the readings say. Returns when that may next change by itself.
    pub(crate) async fn steer(&self, only: Option<&str>) -> Result<Option<Instant>, Status> {
        let _acting = self.acting.lock().await;
        let (mut due, mut switches) = (None, Vec::new());
        {
            let state = self.hub.state.read();
            lock(&self.selectors).retain(|environment, _| state.environments.contains_key(environment));
            for (environment, policy) in
                state.environments.iter().filter(|(name, _)| only.is_none_or(|only| only == *name))
            {
                let current = state.choice(environment);
                if current.is_some() || policy.profiles.iter().any(|profile| profile.when.is_some()) {
                    let is_derived = policy.readings().any(|name| DERIVED.contains(&name));
                    let (decision, _) = self.decide(&state, policy, is_derived);
                    due = due.into_iter().chain(decision.due).min();
                    let moves = decision.profile.as_deref() != current;
                    switches.extend(moves.then(|| (environment.clone(), current.map(str::to_owned), decision)));
                }
            }
        }
        let decides = self.hub.live().decides();
        for (environment, from, Decision { profile, why, .. }) in switches.into_iter().filter(|_| decides) {
            let act = self.hub.act(why);
            self.hub
                .with_catalog(move |catalog| catalog.choose(&environment, from.as_deref(), profile.as_deref(), &act))
                .await?;
        }
        Ok(due)
    }

    fn decide(&self, state: &State, policy: &Policy, with_derived: bool) -> (Decision, Values) {
        let (environment, now) = (&policy.environment, Moment::now());
        let current = state.choice(environment);
        let mut selectors = lock(&self.selectors);
        let is_partial = state.choices.get(environment).is_some_and(|choice| self.is_too_early_for(choice));
        let derive = || self.hub.live().census.readings(environment, policy.window, now.instant);
        let mut values = (with_derived && !is_partial).then(derive).unwrap_or_default();
        let fresh = state.readings.under(environment).filter(|(_, reading)| reading.is_fresh(now));
        values.extend(fresh.map(|(name, reading)| (name.to_owned(), reading.value)));
        (selectors.entry(environment.clone()).or_default().step(policy, current, &values, now.instant), values)
    }

    /// Whether `row` is from before this broker's start, and nodes are still coming back. The first to return must not
    /// pass for the whole fleet.
    fn is_too_early_for<T>(&self, row: &Stamped<T>) -> bool {
        row.arrived.moment.instant < self.began && self.began.elapsed() < REGATHERING
    }

    /// An environment's status, and what is wrong with it.
    pub(crate) fn explain(&self, state: &State, policy: &Policy) -> (v1::EnvironmentStatus, Vec<String>) {
        let (name, automatic, pin) = (&policy.environment, state.automatic(policy), state.pin(policy));
        let (decision, values) = self.decide(state, policy, true);
        let mut problems = Vec::new();
        let lost = state.pins.get(name).filter(|_| pin.is_none());
        problems.extend(lost.map(|pin| format!(
            "{name} is pinned to profile `{}`, which its policy no longer has; it is as if unpinned until that is back or it is switched",
            pin.profile
        )));
        let reason = match (pin, decision.profile.as_deref().unwrap_or(&policy.default)) {
            (Some((pin, _)), _) if pin.who.is_empty() => "it is pinned".to_owned(),
            (Some((pin, _)), _) => format!("it was pinned at {} by {}: {}", date(pin.unix_ms), pin.who, pin.why),
            (None, next) if next != automatic => format!("it is about to be switched to {next}: {}", decision.why),
            (None, _) => decision.why.clone(),
        };
        if decision.is_held && pin.is_none() {
            problems.push(format!("{name} is on profile {automatic}: {}", decision.why));
        }
        let set: BTreeMap<_, _> = state.readings.under(name).collect();
        let names: BTreeSet<_> =
            policy.readings().chain(values.keys().map(String::as_str)).chain(set.keys().copied()).collect();
        let readings = names.into_iter().map(|name| v1::Reading {
            name: name.to_owned(),
            value: values.get(name).copied().or(set.get(name).map(|reading| reading.value)),
            state: match (values.contains_key(name), set.contains_key(name)) {
                (true, _) => "fresh",
                (false, true) => "stale",
                (false, false) => "missing",
            }
            .to_owned(),
            derived: DERIVED.contains(&name),
            age_ms: set.get(name).map_or(0, |reading| millis(reading.age(Moment::now()))),
        });
        let status = v1::EnvironmentStatus {
            name: name.clone(),
            profile: state.profile(policy).to_owned(),
            pinned: pin.is_some(),
            profiles: policy.profiles.iter().map(|profile| profile.name.clone()).collect(),
            reason,
            automatic: automatic.to_owned(),
            readings: readings.collect(),
            conditions: decision.conditions,
        };
        (status, problems)
    }

    /// A trial as it stands, and if it is open, what its evidence says.
    pub(crate) fn assess(&self, trial: &Stamped<Trial>) -> (v1::Trial, Option<Verdict>) {
        if !trial.is_open() {
            return (trial.facts.clone(), None);
        }
        let now = Moment::now();
        let age = trial.arrived.age(trial.facts.started_unix_ms, now);
        let [tried, rest] = self.hub.live().census.evidence(&trial.facts, &trial.share(), age, now.instant);
        let (verdict, reason) = trial::judge(&trial.terms(), tried, rest, age);
        // It has not ended until that is stored.
        let state = if verdict == Verdict::Inconclusive { verdict } else { Verdict::Running }.name().to_owned();
        (v1::Trial { state, reason, tried: Some(tried), rest: Some(rest), ..trial.facts.clone() }, Some(verdict))
    }

    async fn judge_trials(&self) -> Result<(), Status> {
        let ripe: Vec<_> = {
            let (state, decides) = (self.hub.state.read(), self.hub.live().decides());
            let open = state.trials.iter().map(|(_, trial)| trial).filter(|trial| decides && trial.is_open());
            open.filter(|trial| !self.is_too_early_for(trial)).map(|trial| self.assess(trial)).collect()
        };
        let mut outcome = Ok(());
        for (trial, verdict) in ripe {
            if let Some(verdict @ (Verdict::Promoted | Verdict::Withdrawn)) = verdict {
                let act = self.hub.act(&trial.reason);
                outcome = outcome.and(
                    self.hub.with_catalog(move |catalog| catalog.end_trial(&trial, verdict, &act).map(drop)).await,
                );
            }
        }
        outcome
    }
}

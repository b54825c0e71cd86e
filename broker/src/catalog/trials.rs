//! Starting and ending trials.
//!
//! Nodes never go back a version, and the broker cannot sign. So a trial of version V comes with both its outcomes
//! signed as V + 1: the candidate again, and the current version again. The broker holds them back, publishes one, and
//! destroys the other. A node accepts only one applet for a version, so a copy of the other is of no use to a thief.

use std::sync::Arc;

use rcode_proto::v1;
use tonic::Status;

use super::{
    Act, Catalog, Change, Stamped, State,
    audit::Kind,
    library::{self, Published, version_key},
    records::Trial,
};
use crate::{
    clock::{Moment, millis},
    policy::MAX_DELAY,
    trial::{Share, Verdict},
};

pub(super) const OUTCOMES: [&str; 2] = ["promotion", "fallback"];

impl Trial {
    pub(crate) fn is_open(&self) -> bool {
        self.facts.state == Verdict::Running.name()
    }

    pub(crate) fn candidate(&self) -> v1::AppletRef {
        self.facts.candidate.clone().unwrap_or_default()
    }

    pub(crate) fn terms(&self) -> v1::TrialTerms {
        self.facts.terms.clone().unwrap_or_default()
    }

    pub(crate) fn share(&self) -> Share {
        Share { digest: self.candidate().digest, environment: self.terms().environment, cutoff: self.cutoff }
    }

    fn key(&self) -> String {
        version_key(&self.candidate().name, self.candidate().version)
    }

    /// Where the files of its [`OUTCOMES`] are held back.
    pub(super) fn held_keys(&self) -> [String; 2] {
        OUTCOMES.map(|outcome| format!("held/{}/{outcome}", self.key()))
    }

    fn end(&self, state: &State, change: &mut Change, facts: v1::Trial, act: &Act) {
        self.held_keys().into_iter().for_each(|key| change.write(key, None));
        let outcome = facts.outcome.clone().unwrap_or_default();
        let what = format!("the trial of {} is {}, and all get {outcome}", self.candidate(), facts.state);
        change.entries.push(act.entry(Kind::Trial, &self.terms().environment, what));
        state.trials.put(change, &self.key(), &Self { facts, cutoff: self.cutoff });
    }
}

impl State {
    pub(crate) fn open_trial(&self, name: &str) -> Option<&Stamped<Trial>> {
        self.trials.under(name).map(|(_, trial)| trial).rfind(|trial| trial.is_open())
    }
}

/// Ends any trial that the publishing of `later` makes pointless.
pub(super) fn supersede(state: &State, change: &mut Change, later: &v1::AppletRef, act: &Act) {
    if let Some(trial) = state.open_trial(&later.name) {
        let (reason, outcome) = (format!("{later} was published"), Some(later.clone()));
        trial.end(state, change, v1::Trial { state: "superseded".into(), reason, outcome, ..trial.facts.clone() }, act);
    }
}

pub(crate) fn check_terms(terms: &v1::TrialTerms) -> Result<(), Status> {
    let problem = if !(terms.share > 0.0 && terms.share < 1.0) {
        "the share must be above none and below all, since the rest are what it is compared with"
    } else if terms.evidence == 0 {
        "the evidence must be at least one recovery"
    } else if terms.duration_ms > millis(MAX_DELAY) {
        "the duration must be a year or less"
    } else {
        return Ok(());
    };
    Err(Status::invalid_argument(problem))
}

impl Catalog {
    /// `draw` chooses the clusters, given the candidate and the baseline.
    pub(crate) fn start_trial(
        &mut self,
        request: v1::StartTrialRequest,
        draw: impl Fn(&v1::AppletRef, &v1::AppletRef) -> Share,
        act: &Act,
    ) -> Result<v1::AppletRef, Status> {
        let v1::StartTrialRequest { candidate, promotion, fallback, terms, .. } = request;
        let (candidate, outcomes) = (self.admit(candidate)?, [self.admit(promotion)?, self.admit(fallback)?]);
        let (reference, terms) = (candidate.applet.reference(), terms.unwrap_or_default());
        let v1::AppletRef { name, version, .. } = &reference;
        self.change(|catalog, state, change| {
            if !terms.environment.is_empty() {
                state.policy(&terms.environment)?;
            }
            match state.open_trial(name).map(|trial| trial.candidate()) {
                // A client that lost the answer may ask again.
                Some(open) if open == reference => return Ok(()),
                Some(open) => {
                    let advice = "wait for its verdict, or promote or withdraw it first";
                    return Err(Status::failed_precondition(format!("{open} is on trial; {advice}")));
                }
                None => {}
            }
            catalog.check_free(state, name, *version)?;
            catalog.check_free(state, name, version.saturating_add(1))?;
            let current = catalog.current(state, name)?.unwrap_or_default();
            let baseline = catalog.load(state, name, current)?.map_err(|why| {
                Status::failed_precondition(format!("{name} has no version to compare with ({why}); publish one first"))
            })?;
            check_outcomes(&outcomes, [&candidate, &baseline])?;
            let facts = v1::Trial {
                candidate: Some(reference.clone()),
                baseline: Some(baseline.applet.reference()),
                terms: Some(terms.clone()),
                state: Verdict::Running.name().to_owned(),
                started_unix_ms: Moment::now().unix_ms,
                ..Default::default()
            };
            let trial = Trial { facts, cutoff: draw(&reference, &baseline.applet.reference()).cutoff };
            library::add(state, change, &candidate.applet, act);
            state.trials.put(change, &trial.key(), &trial);
            for (key, outcome) in trial.held_keys().into_iter().zip(&outcomes) {
                change.write(key, Some(outcome.applet.file().clone()));
            }
            let percent = (terms.share * 1e4).round() / 1e2;
            let what = format!("{reference} is on trial on {percent}% of the clusters, beside {name}@{current}");
            change.entries.push(act.entry(Kind::Trial, &terms.environment, what));
            Ok(())
        })?;
        Ok(reference)
    }

    /// Ends the trial that `judged` describes, with the evidence that it has there.
    pub(crate) fn end_trial(&mut self, judged: &v1::Trial, verdict: Verdict, act: &Act) -> Result<v1::Trial, Status> {
        let candidate = judged.candidate.clone().unwrap_or_default();
        self.change(|catalog, state, change| {
            let trial = state.open_trial(&candidate.name).filter(|trial| trial.candidate() == candidate);
            let trial = trial.ok_or_else(|| Status::aborted(format!("the trial of {candidate} has just ended")))?;
            let file = catalog.store.get(&trial.held_keys()[usize::from(verdict != Verdict::Promoted)])?;
            let outcome = catalog.verifier.check(file.unwrap_or_default()).map_err(|why| {
                let advice = format!("end the trial by publishing {} anew", candidate.name);
                Status::failed_precondition(format!(
                    "the outcome of the trial of {candidate} is refused: {why}; {advice}"
                ))
            })?;
            let reference = outcome.applet.reference();
            catalog.check_unused(state, &reference)?;
            library::add(state, change, &outcome.applet, act);
            let (ended, reason) = (verdict.name().to_owned(), format!("{}: {}", act.who, act.why));
            let facts = v1::Trial { state: ended, reason, outcome: Some(reference), ..judged.clone() };
            trial.end(state, change, facts.clone(), act);
            Ok(facts)
        })
    }

    /// An import may have brought the version that the trial had set aside.
    fn check_unused(&self, state: &State, outcome: &v1::AppletRef) -> Result<(), Status> {
        match state.applets.get(&version_key(&outcome.name, outcome.version)) {
            Some(_) => Err(Status::failed_precondition(format!(
                "{outcome} has been taken meanwhile; end the trial by publishing {} anew",
                outcome.name
            ))),
            None => Ok(()),
        }
    }
}

/// Each of the `outcomes` must be one of the `originals` again, under the version after the first's.
fn check_outcomes(outcomes: &[Arc<Published>; 2], originals: [&Published; 2]) -> Result<(), Status> {
    let candidate = originals[0].applet.content();
    for ((outcome, original), role) in outcomes.iter().zip(originals).zip(OUTCOMES) {
        let content = outcome.applet.content();
        if content.name != candidate.name || content.version.checked_sub(1) != Some(candidate.version) {
            let needed = format!("{}@{}", candidate.name, u64::from(candidate.version) + 1);
            return Err(Status::invalid_argument(format!("the {role} must be signed as {needed}")));
        }
        if content.rcode != original.applet.content().rcode {
            let original = original.applet.reference();
            return Err(Status::invalid_argument(format!(
                "the {role} must have the r-code of {original}; prepare it anew"
            )));
        }
    }
    Ok(())
}

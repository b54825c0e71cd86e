//! A trace becomes an incident.

use prost::Message;
use rcode_ariel::Recording;
use rcode_proto::v1;

use crate::trace::{Act, End, Outcome, Trace};

/// Of an incident, less some room for its steps to end.
const MAX_BYTES: usize = 240 << 10;
const DETAIL_CHARS: usize = 200;
const WAITING: &str = "waiting";

/// Fills in the guards and the scenario, by running RINT again.
pub(crate) fn explain(incident: &mut v1::Incident, trace: &Trace) {
    let source = trace.applet.as_ref().map_or("", |applet| &applet.signed.content().source);
    let Recording { guards, scenario, .. } = Recording::of(trace.snapshots.iter().map(AsRef::as_ref), source);
    incident.guards =
        guards.into_iter().map(|it| v1::Guard { line: it.line, text: it.text, because: it.because }).collect();
    incident.scenario = if trace.lacks_snapshots { String::new() } else { scenario };
}

/// Fills in all else that the trace says, and leaves out what makes the incident too large.
pub(crate) fn describe(incident: &mut v1::Incident, trace: &Trace) {
    let steps = trace.steps.iter().map(|step| {
        let (outcome, detail) = match step.end.as_ref().map(|(end, _)| end) {
            None => (WAITING, ""),
            Some(End::Done(detail)) => ("done", detail.as_str()),
            Some(End::Failed(detail)) => ("failed", detail.as_str()),
            Some(End::Skipped(detail)) => ("skipped", *detail),
            Some(End::Unknown(detail)) => ("unknown", *detail),
        };
        v1::Step {
            action: match &step.act {
                Act::Scripted(action) => action.to_string(),
                Act::Own(words) => words.clone(),
            },
            line: step.line,
            outcome: outcome.to_owned(),
            detail: detail.chars().take(DETAIL_CHARS).collect(),
            micros: step.end.as_ref().map(|(_, at)| (*at - trace.detected).as_micros() as u64),
        }
    });
    (incident.steps, incident.more_steps) = (steps.collect(), trace.more_steps);
    (incident.trigger, incident.injected) = (trace.trigger.chars().take(10 * DETAIL_CHARS).collect(), trace.injected);
    incident.applet = trace.applet.as_ref().map(|applet| (&applet.id).into());
    incident.outcome = trace.outcome.name().to_owned();
    incident.recovery_micros = trace.took.map(|time| time.as_micros() as u64);
    while incident.encoded_len() > MAX_BYTES {
        let (guards, steps) = (incident.guards.len(), incident.steps.len());
        if !incident.scenario.is_empty() {
            incident.scenario = String::new();
        } else if guards >= steps && guards > 0 {
            incident.guards.truncate(guards / 2);
        } else if steps > 0 {
            incident.steps.truncate(steps / 2);
            incident.more_steps += (steps - steps / 2) as u64;
        } else {
            break;
        }
    }
}

pub(super) fn is_under_way(incident: &v1::Incident) -> bool {
    incident.outcome == Outcome::UnderWay.name()
}

/// The next revision of an incident that nobody follows any more.
pub(super) fn interrupted(mut incident: v1::Incident) -> v1::Incident {
    (incident.revision, incident.outcome) = (incident.revision + 1, Outcome::Interrupted.name().to_owned());
    for step in incident.steps.iter_mut().filter(|step| step.outcome == WAITING) {
        "unknown".clone_into(&mut step.outcome);
    }
    incident
}

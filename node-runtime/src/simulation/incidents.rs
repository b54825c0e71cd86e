//! The incidents of a simulated cluster. Each is played again under its own applet, and must do the same.

use rcode_proto::v1;

use super::world::World;
use crate::{
    history::words,
    trace::{Outcome, Trace},
};

fn incident(trace: &Trace) -> v1::Incident {
    let mut incident = v1::Incident::default();
    words::explain(&mut incident, trace);
    words::describe(&mut incident, trace);
    incident
}

impl World {
    /// By node and process, and then in order.
    pub(super) fn incidents(&self) -> Vec<v1::Incident> {
        self.traces.0.values().map(incident).collect()
    }

    /// Checks that each run, from its scenario, yields the very actions that were planned.
    pub(super) fn audit_replays(&self) -> Result<(), String> {
        for trace in self.traces.0.values().filter(|trace| !trace.snapshots.is_empty()) {
            let incident = incident(trace);
            let replayed = rcode_ariel::replay(&trace.applet.as_ref().unwrap().program, &incident.scenario);
            if replayed != Ok(incident.steps.iter().map(|step| step.action.clone()).collect()) {
                return Err(format!("a replay gives {replayed:?} for {incident:#?}"));
            }
        }
        Ok(())
    }

    /// Checks that no node that lives has a recovery under way, in a cluster that has long been at rest.
    pub(super) fn audit_incidents_end(&self) -> Result<(), String> {
        let lives = |node, incarnation| self.nodes.get(node).is_some_and(|node| node.member.incarnation == incarnation);
        let mut open = self.traces.0.iter().filter(|(_, trace)| trace.outcome == Outcome::UnderWay);
        match open.find(|((node, incarnation, _), _)| lives(node, *incarnation)) {
            Some((_, trace)) => Err(format!("an incident never ends: {:#?}", incident(trace))),
            None => Ok(()),
        }
    }
}

//! The negotiation with this broker's nodes, as a state machine: messages and the time go in, assignments come out.
//! `session` is that with one node, and `choosing` finds its applet.

mod choosing;
mod session;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use choosing::{Chosen, Cohort};
use rcode_proto::{check_name, v1};
pub(crate) use session::Delivery;
use session::Session;
use tonic::Status;

use crate::{
    catalog::targets::Targets,
    census::{MAX_NODES, Sighting},
    clock::{Instant, Moment},
};

/// One stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SessionId(pub(crate) u64);

/// What the shell must do.
#[derive(Debug)]
pub(crate) enum Output {
    Assign(SessionId, v1::Assignment),
    /// For the audit log.
    Note(Delivery),
    /// For the census: there is a new [`Fleet::sighting`].
    Changed(SessionId),
    /// The stream is to be closed, if it is not. A node that is not expected back has a last sighting that says so.
    Ended(SessionId, Option<Box<Sighting>>),
}

/// App, cluster, node id and incarnation: one process, in whichever environment.
type Process = (String, String, u32, u64);

#[derive(Default)]
pub(crate) struct Fleet {
    targets: Targets,
    sessions: HashMap<SessionId, Session>,
    by_process: HashMap<Process, SessionId>,
    /// Those of the sessions, each with its usual choice once that is known.
    cohorts: HashMap<Arc<Cohort>, Option<Arc<Chosen>>>,
    retries: BTreeSet<(Instant, SessionId)>,
    next_id: u64,
    outputs: Vec<Output>,
}

impl Fleet {
    pub(crate) fn connect(&mut self, offer: v1::Offer, now: Moment) -> Result<SessionId, Status> {
        let cohort = Cohort::of(&offer);
        let cohort = self.cohorts.get_key_value(&cohort).map_or_else(|| cohort.into(), |(known, _)| Arc::clone(known));
        let session = Session::new(offer, cohort, now);
        let v1::NodeStatus { app, environment, cluster, .. } = &*session.seen.status;
        [app, environment, cluster]
            .into_iter()
            .try_for_each(|name| check_name(name))
            .map_err(Status::invalid_argument)?;
        if let Some(old) = self.by_process.get(&session.process()).copied() {
            self.end(old, true);
        }
        if self.sessions.len() >= MAX_NODES {
            return Err(Status::resource_exhausted(format!("this broker has its limit of {MAX_NODES} nodes")));
        }
        tracing::info!("{} connected", session.label());
        self.next_id += 1;
        let id = SessionId(self.next_id);
        self.by_process.insert(session.process(), id);
        self.cohorts.entry(Arc::clone(&session.cohort)).or_default();
        self.sessions.insert(id, session);
        self.step(id, true, now.instant);
        Ok(id)
    }

    pub(crate) fn receive(&mut self, id: SessionId, message: v1::node_message::Message, now: Instant) {
        if matches!(message, v1::node_message::Message::Leave(_)) {
            return self.end(id, true);
        }
        if let Some(session) = self.sessions.get_mut(&id) {
            let choose = session.receive(message, now, &mut self.outputs);
            self.step(id, choose, now);
        }
    }

    /// Changes that are within the noise are not passed on.
    pub(crate) fn measure(&mut self, id: SessionId, round_trip: Duration) {
        let is_news = |known: Duration| known.abs_diff(round_trip) > known / 10 + Duration::from_millis(1);
        if let Some(session) = self.sessions.get_mut(&id).filter(|session| session.seen.round_trip.is_none_or(is_news))
        {
            session.seen.round_trip = Some(round_trip);
            self.outputs.push(Output::Changed(id));
        }
    }

    pub(crate) fn disconnect(&mut self, id: SessionId) {
        self.end(id, false);
    }

    fn end(&mut self, id: SessionId, for_good: bool) {
        let Some(session) = self.sessions.remove(&id) else { return };
        tracing::info!("{} disconnected", session.label());
        self.by_process.remove(&session.process());
        if Arc::strong_count(&session.cohort) == 2 {
            self.cohorts.remove(&session.cohort);
        }
        self.outputs.push(Output::Ended(id, for_good.then(|| Sighting { is_last: true, ..session.sighting() }.into())));
    }

    /// Returns the streams that now need [`Self::choose_again`]: those of each environment whose target has changed.
    #[must_use]
    pub(crate) fn set_targets(&mut self, targets: Targets) -> Vec<SessionId> {
        let old = std::mem::replace(&mut self.targets, targets);
        let environments = old.keys().chain(self.targets.keys());
        let changed: BTreeSet<_> = environments.filter(|name| old.get(*name) != self.targets.get(*name)).collect();
        let is_concerned = |cohort: &Cohort| changed.contains(&cohort.environment);
        self.cohorts.iter_mut().filter(|(cohort, _)| is_concerned(cohort)).for_each(|(_, usual)| *usual = None);
        self.sessions.iter().filter(|(_, session)| is_concerned(&session.cohort)).map(|(id, _)| *id).collect()
    }

    pub(crate) fn choose_again(&mut self, ids: &[SessionId], now: Instant) {
        ids.iter().for_each(|id| self.step(*id, true, now));
    }

    pub(crate) fn sighting(&self, id: SessionId) -> Option<Sighting> {
        self.sessions.get(&id).map(Session::sighting)
    }

    /// When [`Self::tick`] next has work.
    pub(crate) fn next_tick(&self) -> Option<Instant> {
        self.retries.first().map(|(at, _)| *at)
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        while let Some((at, id)) = self.retries.first().copied().filter(|(at, _)| *at <= now) {
            self.retries.remove(&(at, id));
            self.step(id, false, now);
        }
    }

    pub(crate) fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    fn step(&mut self, id: SessionId, choose: bool, now: Instant) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let target = self.targets.get(&session.cohort.environment);
        if choose {
            session.choose(target, self.cohorts.get_mut(&session.cohort).unwrap_or(&mut None));
        }
        let assignment = session.assignment(target.map_or("", |target| &target.profile), now, &mut self.outputs);
        self.outputs.extend(assignment.map(|assignment| Output::Assign(id, assignment)));
        self.outputs.push(Output::Changed(id));
        self.retries.extend(session.retry_at().map(|at| (at, id)));
    }
}

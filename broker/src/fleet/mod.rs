//! The negotiation with every node, as a state machine: messages and the time go in, assignments come out.

mod session;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};

use rcode_proto::{check_name, v1};
use session::Session;

use crate::catalog::Targets;

const MAX_NODES: usize = 200_000;
/// How long status goes on showing a node that has left.
const REMEMBER: Duration = Duration::from_secs(24 * 3600);

/// One stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SessionId(u64);

/// What the shell must do with a stream.
#[derive(Debug, PartialEq)]
pub(crate) enum Output {
    Assign(SessionId, v1::Assignment),
    /// The node has opened a newer stream.
    Close(SessionId),
}

/// Environment, app, cluster and node id: the order of status.
type Identity = (String, String, String, u32);

fn identity(status: &v1::NodeStatus) -> Identity {
    (status.environment.clone(), status.app.clone(), status.cluster.clone(), status.id)
}

#[derive(Default)]
pub(crate) struct Fleet {
    targets: Targets,
    sessions: HashMap<SessionId, Session>,
    /// Several to one identity where a node has restarted unnoticed, or two sites share a cluster's name.
    by_identity: BTreeMap<Identity, Vec<SessionId>>,
    /// Connected sessions with something left to try, by environment.
    unsettled: HashMap<String, BTreeSet<SessionId>>,
    retries: BTreeSet<(Instant, SessionId)>,
    departures: BTreeSet<(Instant, SessionId)>,
    next_id: u64,
    outputs: Vec<Output>,
}

impl Fleet {
    pub(crate) fn connect(&mut self, offer: v1::Offer, now: Instant) -> Result<SessionId, String> {
        let session = Session::new(offer);
        let v1::NodeStatus { app, environment, cluster, .. } = &session.status;
        [app, environment, cluster].into_iter().try_for_each(|name| check_name(name))?;
        let identity = identity(&session.status);
        for old in self.by_identity.get(&identity).cloned().unwrap_or_default() {
            if self
                .sessions
                .get(&old)
                .is_some_and(|old| old.disconnected.is_some() || old.incarnation == session.incarnation)
            {
                self.forget(old);
                self.outputs.push(Output::Close(old));
            }
        }
        if self.sessions.len() >= MAX_NODES {
            let (_, oldest) =
                *self.departures.first().ok_or(format!("this broker has its limit of {MAX_NODES} nodes"))?;
            self.forget(oldest);
        }
        tracing::info!("{} connected", session.label());
        self.next_id += 1;
        let id = SessionId(self.next_id);
        self.sessions.insert(id, session);
        self.by_identity.entry(identity).or_default().push(id);
        self.step(id, true, now);
        Ok(id)
    }

    pub(crate) fn receive(&mut self, id: SessionId, message: v1::node_message::Message, now: Instant) {
        if let Some(choose) = self.sessions.get_mut(&id).map(|session| session.receive(message, now)) {
            self.step(id, choose, now);
        }
    }

    pub(crate) fn disconnect(&mut self, id: SessionId, now: Instant) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        tracing::info!("{} disconnected", session.label());
        if self.by_identity.get(&identity(&session.status)).is_some_and(|all| all.len() > 1) {
            return self.forget(id);
        }
        session.disconnected = Some(now);
        self.departures.insert((now, id));
        self.step(id, false, now);
    }

    pub(crate) fn set_targets(&mut self, targets: Targets, now: Instant) {
        self.targets = targets;
        for id in self.by_identity.values().flatten().copied().collect::<Vec<_>>() {
            self.step(id, true, now);
        }
    }

    /// When [`Self::tick`] next has work.
    pub(crate) fn next_tick(&self) -> Option<Instant> {
        let retry = self.retries.first().map(|(at, _)| *at);
        retry.into_iter().chain(self.departures.first().map(|(left, _)| *left + REMEMBER)).min()
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        while let Some((at, id)) = self.retries.first().copied().filter(|(at, _)| *at <= now) {
            self.retries.remove(&(at, id));
            self.step(id, false, now);
        }
        while let Some((_, id)) = self.departures.first().copied().filter(|(left, _)| *left + REMEMBER <= now) {
            self.forget(id);
        }
    }

    pub(crate) fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    fn step(&mut self, id: SessionId, choose: bool, now: Instant) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let target = self.targets.environments.get(&session.status.environment);
        if choose {
            session.choose(target);
        }
        let assignment = session.assignment(target.map_or("", |target| &target.status.profile), now);
        self.outputs.extend(assignment.map(|assignment| Output::Assign(id, assignment)));
        self.retries.extend(session.retry_at().map(|at| (at, id)));
        if session.disconnected.is_none() && !session.settled() {
            self.unsettled.entry(session.status.environment.clone()).or_default().insert(id);
        } else if let Some(unsettled) = self.unsettled.get_mut(&session.status.environment) {
            unsettled.remove(&id);
        }
    }

    fn forget(&mut self, id: SessionId) {
        let Some(session) = self.sessions.remove(&id) else { return };
        let identity = identity(&session.status);
        let others = self.by_identity.remove(&identity).unwrap_or_default().into_iter().filter(|other| *other != id);
        self.by_identity.extend(Some((identity, others.collect::<Vec<_>>())).filter(|(_, others)| !others.is_empty()));
        self.unsettled.get_mut(&session.status.environment).map(|unsettled| unsettled.remove(&id));
        session.disconnected.map(|left| self.departures.remove(&(left, id)));
    }

    pub(crate) fn environment(&self, name: &str) -> Option<&v1::EnvironmentStatus> {
        self.targets.environments.get(name).map(|target| &target.status)
    }

    /// Whether each connected node of `environment` runs its applet, or has none that it can run.
    pub(crate) fn settled(&self, environment: &str) -> bool {
        self.unsettled.get(environment).is_none_or(BTreeSet::is_empty)
    }

    /// The connected nodes of `environment`, without their tasks.
    pub(crate) fn connected(&self, environment: &str) -> Vec<v1::FleetNode> {
        let sessions = self.in_order().filter(|session| session.disconnected.is_none());
        sessions
            .filter(|session| session.status.environment == environment)
            .map(|session| session.describe(false))
            .collect()
    }

    pub(crate) fn status(&self) -> v1::GetStatusResponse {
        v1::GetStatusResponse {
            environments: self.targets.environments.values().map(|target| target.status.clone()).collect(),
            nodes: self.in_order().map(|session| session.describe(true)).collect(),
            problems: self.targets.problems.clone(),
        }
    }

    fn in_order(&self) -> impl Iterator<Item = &Session> {
        self.by_identity.values().flatten().filter_map(|id| self.sessions.get(id))
    }
}

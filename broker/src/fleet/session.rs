//! The negotiation with one node.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use rcode_ariel::{Cluster, NodeId, TaskId};
use rcode_proto::{Digest, v1};

use crate::catalog::{Candidate, Published, Target};

/// The waits before an applet that did not take is sent again: the first, and the longest.
const RETRY: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(5));
const MAX_REASON_BYTES: usize = 2048;

pub(super) struct Session {
    /// The node's last word.
    pub(super) status: v1::NodeStatus,
    pub(super) incarnation: u64,
    pub(super) disconnected: Option<Instant>,
    cluster: Cluster,
    rcode_versions: Vec<u32>,
    /// What the node has refused for good on this stream, among the present candidates.
    refused: HashMap<Digest, String>,
    /// The first candidate that is not passed over, or why there is none.
    chosen: Result<Arc<Published>, String>,
    passed_over: Vec<v1::PassedOver>,
    /// The number of the last assignment.
    number: u64,
    /// The applet of the last assignment, until that is answered.
    unanswered: Option<Digest>,
    /// How often the chosen applet was sent, and when it may be sent again.
    attempts: u32,
    not_before: Option<Instant>,
    setback: Option<String>,
}

impl Session {
    pub(super) fn new(offer: v1::Offer) -> Self {
        let mut cluster = Cluster::default();
        cluster.nodes.extend(offer.nodes.into_iter().map(NodeId));
        cluster.tasks.extend(offer.tasks.iter().map(|placement| (TaskId(placement.task), NodeId(placement.node))));
        cluster.hooks.extend(offer.hooks);
        cluster.metrics.extend(offer.metrics);
        cluster.features.extend(offer.features);
        Self {
            status: offer.status.unwrap_or_default(),
            incarnation: offer.incarnation,
            disconnected: None,
            cluster,
            rcode_versions: offer.rcode_versions,
            refused: HashMap::new(),
            chosen: Err(String::new()),
            passed_over: Vec::new(),
            number: 0,
            unanswered: None,
            attempts: 0,
            not_before: None,
            setback: None,
        }
    }

    /// How logs name it.
    pub(super) fn label(&self) -> String {
        format!("{}/{}/{} node {}", self.status.environment, self.status.app, self.status.cluster, self.status.id)
    }

    fn runs(&self, digest: &Digest) -> bool {
        self.status.applet.as_ref().is_some_and(|applet| applet.digest == digest[..])
    }

    fn chosen_digest(&self) -> Option<Digest> {
        self.chosen.as_ref().ok().map(|chosen| chosen.applet.digest())
    }

    /// Takes in a message. Returns whether the choice has to be made again.
    pub(super) fn receive(&mut self, message: v1::node_message::Message, now: Instant) -> bool {
        use v1::node_message::Message;
        let (number, nack) = match message {
            Message::Status(status) => {
                // Who it is was settled by the offer.
                let swapped = status.applet != self.status.applet;
                let v1::NodeStatus { id, app, environment, cluster, .. } = std::mem::take(&mut self.status);
                self.status = v1::NodeStatus { id, app, environment, cluster, ..status };
                return swapped;
            }
            Message::Ack(ack) => (ack.number, None),
            Message::Nack(nack) => (nack.number, Some(nack)),
            _ => return false,
        };
        let Some(digest) = self.unanswered.take_if(|_| number == self.number) else { return false };
        // After an ACK too: should its peers move it to another applet, the two must not race in a tight loop.
        self.not_before = Some(now + RETRY.0.saturating_mul(1 << (self.attempts.clamp(1, 16) - 1)).min(RETRY.1));
        let reason =
            nack.as_ref().map(|nack| nack.reason[..nack.reason.floor_char_boundary(MAX_REASON_BYTES)].to_owned());
        if let Ok(chosen) = &self.chosen {
            match &reason {
                None => tracing::info!("{} runs {}", self.label(), chosen.applet.reference()),
                Some(_) if reason == self.setback => {}
                Some(reason) => tracing::warn!("{} refused {}: {reason}", self.label(), chosen.applet.reference()),
            }
        }
        self.setback = reason;
        let lasting = nack.is_some_and(|nack| !nack.passing);
        self.refused.extend(self.setback.take_if(|_| lasting).map(|reason| (digest, reason)));
        lasting
    }

    /// Goes down the profile's list to the first applet that the node can run.
    pub(super) fn choose(&mut self, target: Option<&Target>) {
        let (before, v1::NodeStatus { app, environment, .. }) = (self.chosen_digest(), &self.status);
        let list = target.and_then(|target| target.list(app)).unwrap_or_default();
        let listed = |digest: &Digest| {
            list.iter().any(|entry| entry.applet.as_ref().is_ok_and(|it| it.applet.digest() == *digest))
        };
        let mut refused = std::mem::take(&mut self.refused);
        refused.retain(|digest, _| listed(digest) && !self.runs(digest));
        self.refused = refused;
        self.passed_over.clear();
        self.chosen = Err(match target.map(|target| &target.status.profile) {
            None => format!("no policy is for environment `{environment}`"),
            Some(profile) if list.is_empty() => format!("profile `{profile}` lists no applet for app `{app}`"),
            Some(profile) => format!("every applet of profile `{profile}` was passed over"),
        });
        for candidate in list {
            match self.consider(candidate) {
                Ok(applet) => {
                    self.chosen = Ok(applet);
                    break;
                }
                Err(reason) => self.passed_over.push(v1::PassedOver {
                    name: candidate.name.clone(),
                    version: candidate.version,
                    reason,
                }),
            }
        }
        if self.chosen_digest() != before {
            (self.attempts, self.not_before, self.setback) = (0, None, None);
        }
    }

    fn consider(&self, candidate: &Candidate) -> Result<Arc<Published>, String> {
        let published = candidate.applet.clone()?;
        let version = published.applet.content().rcode_version;
        if !self.rcode_versions.contains(&version) {
            return Err(format!("it is r-code version {version}, which this node does not run; upgrade the node"));
        }
        published.program.fits(&self.cluster).map_err(|misfit| misfit.to_string())?;
        match self.refused.get(&published.applet.digest()) {
            Some(reason) => Err(format!("refused: {reason}")),
            None => Ok(published),
        }
    }

    /// When [`Self::assignment`] has something to send that must wait until then.
    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.not_before.filter(|_| self.owed())
    }

    /// Whether the node lacks the chosen applet, or is busy with another, and has not been told.
    fn owed(&self) -> bool {
        let Some(digest) = self.chosen_digest().filter(|_| self.disconnected.is_none()) else { return false };
        self.unanswered.map_or(!self.runs(&digest) || self.setback.is_some(), |unanswered| unanswered != digest)
    }

    /// The assignment to send now, if one is due.
    pub(super) fn assignment(&mut self, profile: &str, now: Instant) -> Option<v1::Assignment> {
        if !self.owed() || self.not_before.is_some_and(|time| now < time) {
            return None;
        }
        let applet = &self.chosen.as_ref().ok()?.applet;
        self.number += 1;
        self.attempts = self.attempts.saturating_add(1);
        self.unanswered = Some(applet.digest());
        let (file, profile) = (applet.file().clone(), profile.to_owned());
        Some(v1::Assignment { number: self.number, applet: Some(applet.reference()), file, profile })
    }

    /// Whether nothing is left to try: it runs its applet, or there is none that it can run.
    pub(super) fn settled(&self) -> bool {
        self.chosen.is_err() || (self.unanswered.is_none() && !self.owed())
    }

    pub(super) fn describe(&self, with_tasks: bool) -> v1::FleetNode {
        let mut status = self.status.clone();
        if !with_tasks {
            status.tasks.clear();
        }
        let assigned = self.chosen.as_ref().ok().map(|chosen| chosen.applet.reference());
        let waiting = match (&self.chosen, &assigned, &self.setback) {
            _ if self.disconnected.is_some() => {
                "unknown".clone_into(&mut status.role);
                status.problems.clear();
                status.tasks.iter_mut().for_each(|task| (task.state, task.pid) = ("unknown".into(), None));
                status.watchdogs.iter_mut().for_each(|watchdog| "unknown".clone_into(&mut watchdog.state));
                "it is not connected to this broker".to_owned()
            }
            (Err(why), ..) => why.clone(),
            (_, Some(applet), Some(setback)) => format!("{applet} is being tried again: {setback}"),
            (_, Some(applet), None) if !self.settled() => format!("{applet} is on its way"),
            _ => String::new(),
        };
        let passed_over = self.passed_over.clone();
        v1::FleetNode { status: Some(status), connected: self.disconnected.is_none(), assigned, passed_over, waiting }
    }
}

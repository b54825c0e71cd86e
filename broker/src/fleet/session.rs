//! The negotiation with one node.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rcode_ariel::{Cluster, NodeId, TaskId};
use rcode_proto::v1;

use super::{Output, Process};
use crate::{
    catalog::targets::{Candidate, Target},
    census::Sighting,
    clock::Moment,
};

/// The waits before an applet that did not take is sent again: the first, and the longest.
const RETRY: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(5));
const MAX_REASON_BYTES: usize = 2048;
/// What is kept of a node's lists: held applets, floors, applets reported on, and the tallies of each.
const MAX_HELD: usize = 64;
const MAX_FLOORS: usize = 10_000;
const MAX_REPORTED: (usize, usize) = (16, 128);

/// An assignment, or a node's refusal of one.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Delivery {
    pub(crate) node: Arc<v1::NodeStatus>,
    pub(crate) applet: v1::AppletRef,
    pub(crate) is_refusal: bool,
    pub(crate) why: String,
}

struct Chosen {
    applet: v1::AppletRef,
    /// Empty if only the node has it.
    file: Bytes,
    why: String,
}

pub(super) struct Session {
    /// What the node has said. What the broker makes of it is filled in by [`Self::sighting`].
    pub(super) seen: Sighting,
    cluster: Cluster,
    rcode_versions: Vec<u32>,
    held: Vec<v1::AppletRef>,
    /// By digest: what the node has refused for good on this stream, among the present candidates.
    refused: HashMap<Bytes, String>,
    /// The first candidate that is not passed over, or why there is none.
    chosen: Result<Chosen, String>,
    /// The number of the last assignment.
    number: u64,
    /// The applet of the last assignment, until that is answered.
    unanswered: Option<v1::AppletRef>,
    /// How often the chosen applet was sent, and when it may be sent again.
    attempts: u32,
    not_before: Option<Instant>,
    setback: Option<String>,
}

impl Session {
    pub(super) fn new(offer: v1::Offer, now: Moment) -> Self {
        let mut cluster = Cluster::default();
        cluster.nodes.extend(offer.nodes.into_iter().map(NodeId));
        cluster.tasks.extend(offer.tasks.iter().map(|placement| (TaskId(placement.task), NodeId(placement.node))));
        cluster.hooks.extend(offer.hooks);
        cluster.metrics.extend(offer.metrics);
        cluster.features.extend(offer.features);
        let mut session = Self {
            seen: Sighting::new(offer.status.unwrap_or_default(), offer.incarnation, now),
            cluster,
            rcode_versions: offer.rcode_versions,
            held: Vec::new(),
            refused: HashMap::new(),
            chosen: Err(String::new()),
            number: 0,
            unanswered: None,
            attempts: 0,
            not_before: None,
            setback: None,
        };
        session.hold(offer.holdings.unwrap_or_default());
        session.report(offer.reports.unwrap_or_default(), now.instant);
        session
    }

    /// How logs name it.
    pub(super) fn label(&self) -> String {
        let v1::NodeStatus { environment, app, cluster, id, .. } = &*self.seen.status;
        format!("{environment}/{app}/{cluster} node {id}")
    }

    pub(super) fn process(&self) -> Process {
        let status = &self.seen.status;
        (status.app.clone(), status.cluster.clone(), status.id, self.seen.incarnation)
    }

    fn runs(&self, digest: &Bytes) -> bool {
        self.seen.status.applet.as_ref().is_some_and(|applet| applet.digest == *digest)
    }

    fn chosen(&self) -> Option<&v1::AppletRef> {
        self.chosen.as_ref().ok().map(|chosen| &chosen.applet)
    }

    fn hold(&mut self, v1::Holdings { held, floors }: v1::Holdings) {
        self.held = held.into_iter().take(MAX_HELD).collect();
        self.seen.floors = floors.into_iter().take(MAX_FLOORS).collect();
    }

    fn report(&mut self, mut reports: v1::Reports, now: Instant) {
        reports.applets.truncate(MAX_REPORTED.0);
        reports.applets.iter_mut().for_each(|applet| applet.tallies.truncate(MAX_REPORTED.1));
        (self.seen.reports, self.seen.reported) = (reports.into(), now);
    }

    /// Takes in a message. Returns whether the choice has to be made again.
    pub(super) fn receive(
        &mut self,
        message: v1::node_message::Message,
        now: Instant,
        outputs: &mut Vec<Output>,
    ) -> bool {
        use v1::node_message::Message;
        match message {
            Message::Status(status) => {
                // Who it is was settled by the offer.
                let old = &self.seen.status;
                let (app, environment, cluster) = (old.app.clone(), old.environment.clone(), old.cluster.clone());
                let swapped = status.applet != old.applet;
                self.seen.status = v1::NodeStatus { id: old.id, app, environment, cluster, ..status }.into();
                swapped
            }
            Message::Holdings(holdings) => {
                self.hold(holdings);
                true
            }
            Message::Reports(reports) => {
                self.report(reports, now);
                false
            }
            Message::Ack(ack) => self.answered(ack.number, None, now, outputs),
            Message::Nack(nack) => self.answered(nack.number, Some(nack), now, outputs),
            Message::Offer(_) | Message::Pong(_) | Message::Leave(_) | Message::History(_) => false,
        }
    }

    fn answered(&mut self, number: u64, nack: Option<v1::Nack>, now: Instant, outputs: &mut Vec<Output>) -> bool {
        let Some(applet) = self.unanswered.take_if(|_| number == self.number) else { return false };
        // After an ACK too: should its peers move it to another applet, the two must not race in a tight loop.
        self.not_before = Some(now + RETRY.0.saturating_mul(1 << (self.attempts.clamp(1, 16) - 1)).min(RETRY.1));
        let Some(mut nack) = nack else {
            tracing::info!("{} runs {applet}", self.label());
            self.setback = None;
            return false;
        };
        nack.reason.truncate(nack.reason.floor_char_boundary(MAX_REASON_BYTES));
        if self.setback.as_ref() != Some(&nack.reason) {
            tracing::warn!("{} refused {applet}: {}", self.label(), nack.reason);
            let (node, applet, why) = (Arc::clone(&self.seen.status), applet.clone(), nack.reason.clone());
            outputs.push(Output::Note(Delivery { node, applet, is_refusal: true, why }));
        }
        self.held.retain(|held| !nack.needs_file || *held != applet);
        self.setback = Some(nack.reason);
        self.refused.extend(self.setback.take_if(|_| !nack.passing).map(|reason| (applet.digest, reason)));
        !nack.passing || nack.needs_file
    }

    /// Goes down the profile's list to the first applet that the node can run.
    pub(super) fn choose(&mut self, target: Option<&Target>) {
        let (before, status) = (self.chosen().cloned(), Arc::clone(&self.seen.status));
        let (app, profile) = (&status.app, target.map_or("", |target| &target.profile));
        let list = target.and_then(|target| target.list(app)).unwrap_or_default();
        let listed = |digest: &Bytes| {
            list.iter().any(|entry| entry.applet.as_ref().is_ok_and(|it| it.applet.digest()[..] == *digest))
                || self.seen.floors.iter().any(|floor| floor.digest == *digest)
        };
        let mut refused = std::mem::take(&mut self.refused);
        refused.retain(|digest, _| listed(digest) && !self.runs(digest));
        self.refused = refused;
        self.seen.passed_over.clear();
        self.seen.remark.clear();
        self.chosen = Err(match target {
            None => format!("no policy is for environment `{}`", status.environment),
            Some(_) if list.is_empty() => format!("profile `{profile}` lists no applet for app `{app}`"),
            Some(_) => format!("every applet of profile `{profile}` was passed over"),
        });
        for candidate in list.iter().filter(|it| it.share.as_ref().is_none_or(|share| share.includes(&status))) {
            let (name, version) = (candidate.entry.name.clone(), candidate.version);
            match self.consider(candidate) {
                Ok((applet, file)) => {
                    let able = if self.seen.passed_over.is_empty() { "" } else { " that it can run" };
                    let mut why =
                        format!("`{}` is the first for app {app} in profile {profile}{able}", candidate.entry);
                    if file.is_empty() {
                        self.seen.remark = ahead(&applet, candidate);
                        why += ", and the node's version is newer than the library's";
                    } else if candidate.share.is_some() {
                        why += ", and the cluster is among those that try its new version";
                    }
                    self.chosen = Ok(Chosen { applet, file, why });
                    break;
                }
                Err(reason) => self.seen.passed_over.push(v1::PassedOver { name, version, reason }),
            }
        }
        if self.chosen() != before.as_ref() {
            (self.attempts, self.not_before, self.setback) = (0, None, None);
        }
    }

    fn consider(&self, candidate: &Candidate) -> Result<(v1::AppletRef, Bytes), String> {
        let (applet, file) = match self.own_version(candidate) {
            Some(own) => (own.clone(), Bytes::new()),
            None => {
                let published = candidate.applet.clone()?;
                let version = published.applet.content().rcode_version;
                if !self.rcode_versions.contains(&version) {
                    return Err(format!(
                        "it is r-code version {version}, which this node does not run; upgrade the node"
                    ));
                }
                published.program.fits(&self.cluster).map_err(|misfit| misfit.to_string())?;
                (published.applet.reference(), published.applet.file().clone())
            }
        };
        match self.refused.get(&applet.digest) {
            Some(reason) => Err(format!("refused: {reason}")),
            None => Ok((applet, file)),
        }
    }

    /// The node's own applet, if the entry means the highest version, and the library has lost that in a restore.
    fn own_version(&self, candidate: &Candidate) -> Option<&v1::AppletRef> {
        let floor = self.floor(&candidate.entry.name).filter(|_| candidate.entry.version.is_none())?;
        // A floor from an older release has no digest.
        let own = self.held.iter().find(|held| {
            (&held.name, held.version) == (&floor.name, floor.version)
                && (floor.digest.is_empty() || floor.digest == held.digest)
        })?;
        let is_rival =
            |applet: v1::AppletRef| applet.version == own.version && applet != *own && !floor.digest.is_empty();
        let has_rival = candidate.applet.as_ref().is_ok_and(|it| is_rival(it.applet.reference()));
        let is_lost = Some(own.version) > candidate.version && !candidate.higher.contains(&own.version);
        (is_lost || has_rival).then_some(own)
    }

    fn floor(&self, name: &str) -> Option<&v1::AppletRef> {
        self.seen.floors.iter().find(|floor| floor.name == name)
    }

    /// When [`Self::assignment`] has something to send that must wait until then.
    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.not_before.filter(|_| self.owed())
    }

    /// Whether the node lacks the chosen applet, or is busy with another, and has not been told.
    fn owed(&self) -> bool {
        let Some(applet) = self.chosen() else { return false };
        // An applet that it brought from another site raises its floor here only once it is assigned.
        let is_brought = self.attempts == 0
            && self.held.contains(applet)
            && self.floor(&applet.name).is_none_or(|it| it.version < applet.version);
        let lacks = !self.runs(&applet.digest) || self.setback.is_some() || is_brought;
        self.unanswered.as_ref().map_or(lacks, |unanswered| unanswered != applet)
    }

    /// The assignment to send now, if one is due.
    pub(super) fn assignment(
        &mut self,
        profile: &str,
        now: Instant,
        outputs: &mut Vec<Output>,
    ) -> Option<v1::Assignment> {
        if !self.owed() || self.not_before.is_some_and(|time| now < time) {
            return None;
        }
        let Chosen { applet, file, why } = self.chosen.as_ref().ok()?;
        if self.attempts == 0 {
            let passed =
                self.seen.passed_over.iter().map(|passed| format!("; passed over {}: {}", passed.name, passed.reason));
            let mut why: String = [why.clone()].into_iter().chain(passed).collect();
            why.truncate(why.floor_char_boundary(MAX_REASON_BYTES));
            let node = Arc::clone(&self.seen.status);
            outputs.push(Output::Note(Delivery { node, applet: applet.clone(), is_refusal: false, why }));
        }
        self.number += 1;
        self.attempts = self.attempts.saturating_add(1);
        self.unanswered = Some(applet.clone());
        let file = if self.held.contains(applet) { Bytes::new() } else { file.clone() };
        Some(v1::Assignment { number: self.number, applet: Some(applet.clone()), file, profile: profile.to_owned() })
    }

    pub(super) fn sighting(&self) -> Sighting {
        let is_settled = self.chosen.is_err() || (self.unanswered.is_none() && !self.owed());
        let waiting = match (&self.chosen, &self.setback) {
            (Err(why), _) => why.clone(),
            (Ok(chosen), Some(setback)) => format!("{} is being tried again: {setback}", chosen.applet),
            (Ok(chosen), None) if !is_settled => format!("{} is on its way", chosen.applet),
            _ => String::new(),
        };
        let reason = self.chosen.as_ref().map(|chosen| chosen.why.clone()).unwrap_or_default();
        Sighting { assigned: self.chosen().cloned(), reason, waiting, is_settled, ..self.seen.clone() }
    }
}

fn ahead(own: &v1::AppletRef, candidate: &Candidate) -> String {
    let library = match candidate.version {
        None => "no version of it".to_owned(),
        Some(current) if current < own.version => format!("only {}@{current}", own.name),
        _ => "another applet under that version".to_owned(),
    };
    format!(
        "it keeps {own}, which is newer than the library's: that has {library}, as after a restore from an old copy; publish {} again",
        own.name
    )
}

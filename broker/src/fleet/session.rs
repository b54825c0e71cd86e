//! The negotiation with one node.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use rcode_proto::v1;

use super::{
    Output, Process,
    choosing::{Applicant, Chosen, Cohort, MAX_REASON_BYTES, floor},
};
use crate::{
    catalog::targets::Target,
    census::Sighting,
    clock::{Instant, Moment},
};

/// The waits before an applet that did not take is sent again: the first, and the longest.
const RETRY: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(5));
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
    pub(crate) why: Arc<str>,
}

pub(super) struct Session {
    /// What the node has said. What the broker makes of it is filled in by [`Self::sighting`].
    pub(super) seen: Sighting,
    pub(super) cohort: Arc<Cohort>,
    held: Vec<v1::AppletRef>,
    /// By digest: what the node has refused for good on this stream, among the present candidates.
    refused: HashMap<Bytes, String>,
    chosen: Arc<Chosen>,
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
    pub(super) fn new(offer: v1::Offer, cohort: Arc<Cohort>, now: Moment) -> Self {
        let mut session = Self {
            seen: Sighting::new(offer.status.unwrap_or_default(), offer.incarnation, now),
            cohort,
            held: Vec::new(),
            refused: HashMap::new(),
            chosen: Arc::default(),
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
        self.chosen.pick.assigned.as_ref()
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
            let (node, applet, why) = (Arc::clone(&self.seen.status), applet.clone(), nack.reason.as_str().into());
            outputs.push(Output::Note(Delivery { node, applet, is_refusal: true, why }));
        }
        self.held.retain(|held| !nack.needs_file || *held != applet);
        self.setback = Some(nack.reason);
        self.refused.extend(self.setback.take_if(|_| !nack.passing).map(|reason| (applet.digest, reason)));
        !nack.passing || nack.needs_file
    }

    /// `usual` is as in [`Applicant::choose`].
    pub(super) fn choose(&mut self, target: Option<&Target>, usual: &mut Option<Arc<Chosen>>) {
        let (Sighting { status, floors, .. }, list) = (&self.seen, self.cohort.list(target));
        let listed = |digest: &Bytes| {
            list.iter().any(|entry| entry.applet.as_ref().is_ok_and(|it| it.applet.digest()[..] == *digest))
                || floors.iter().any(|floor| floor.digest == *digest)
        };
        let mut refused = std::mem::take(&mut self.refused);
        refused.retain(|digest, _| listed(digest) && !self.runs(digest));
        let applicant = Applicant { cohort: &self.cohort, status, held: &self.held, floors, refused: &refused };
        let chosen = applicant.choose(target, usual);
        if chosen.pick.assigned.as_ref() != self.chosen() {
            (self.attempts, self.not_before, self.setback) = (0, None, None);
        }
        (self.seen.pick, self.chosen, self.refused) = (Arc::clone(&chosen.pick), chosen, refused);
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
            && floor(&self.seen.floors, &applet.name).is_none_or(|it| it.version < applet.version);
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
        let applet = self.chosen()?.clone();
        if self.attempts == 0 {
            let (node, why) = (Arc::clone(&self.seen.status), Arc::clone(&self.chosen.account));
            outputs.push(Output::Note(Delivery { node, applet: applet.clone(), is_refusal: false, why }));
        }
        self.number += 1;
        self.attempts = self.attempts.saturating_add(1);
        self.unanswered = Some(applet.clone());
        let file = if self.held.contains(&applet) { Bytes::new() } else { self.chosen.file.clone() };
        Some(v1::Assignment { number: self.number, applet: Some(applet), file, profile: profile.to_owned() })
    }

    pub(super) fn sighting(&self) -> Sighting {
        let is_settled = self.chosen().is_none() || (self.unanswered.is_none() && !self.owed());
        let waiting = match (self.chosen(), &self.setback) {
            (Some(applet), Some(setback)) => format!("{applet} is being tried again: {setback}").into(),
            (Some(_), None) if is_settled => Arc::default(),
            _ => Arc::clone(&self.chosen.waiting),
        };
        Sighting { waiting, is_settled, ..self.seen.clone() }
    }
}

//! The applets that a backbone has, has refused, or waits for. `swapping` is its side of a swap, and `fetching` gets
//! the files that it lacks.

mod fetching;
mod swapping;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use rcode_proto::Digest;

use super::{
    ledger::{Bid, InForce, Proposal},
    message::AppletReport,
};
use crate::{
    applet::{AppletId, Refusal, Terms, Verified},
    site::Site,
    standing::Standing,
};

/// Applets kept ready besides the one in force, and refusals remembered.
const KEPT: usize = 4;
const FETCH_RETRY: Duration = Duration::from_millis(200);

pub(super) struct Holdings {
    terms: Arc<Terms>,
    standing: Standing,
    /// Verified and stored, newest last.
    staged: VecDeque<Arc<Verified>>,
    refused: VecDeque<(Digest, Refusal)>,
    request: Option<Request>,
    requests: u64,
    /// The applet in force in place of which it has already asked for its own.
    insisted: Option<(Digest, u64)>,
    /// The applet in force whose refusal it has logged.
    complained: Option<Digest>,
    /// The number of the last proposal that it has seen.
    considered: Option<u64>,
    vote: Option<(u64, Result<(), Refusal>)>,
    download: Option<Download>,
}

struct Request {
    number: u64,
    applet: Arc<Verified>,
    bid: Bid,
}

struct Download {
    digest: Digest,
    bytes: Vec<u8>,
    /// Counts the peers that were asked.
    tries: usize,
    examining: bool,
}

impl Holdings {
    pub(super) fn new(terms: Arc<Terms>, standing: Standing) -> Self {
        let (staged, refused) = Default::default();
        Self {
            terms,
            standing,
            considered: None,
            staged,
            refused,
            request: None,
            requests: 0,
            insisted: None,
            complained: None,
            vote: None,
            download: None,
        }
    }

    pub(super) fn standing(&self) -> &Standing {
        &self.standing
    }

    pub(super) fn report(&self) -> AppletReport {
        AppletReport {
            holds: self.standing.id().cloned(),
            generation: self.standing.generation,
            request: self.request.as_ref().map(|request| (request.number, request.bid.clone())),
            vote: self.vote.clone(),
        }
    }

    pub(super) fn find(&self, digest: &Digest) -> Option<&Arc<Verified>> {
        let requested = self.request.as_ref().map(|request| &request.applet);
        self.standing.applet.iter().chain(&self.staged).chain(requested).find(|applet| applet.id.digest == *digest)
    }

    fn admits(&self, id: &AppletId, site: &Site) -> Result<(), Refusal> {
        self.standing.floors.admits(site, id, &self.terms.trust)
    }

    /// An applet of `site`, or why this node refuses it; nothing if it has yet to see it.
    fn verdict(&self, id: &AppletId, site: &Site) -> Option<Result<Arc<Verified>, Refusal>> {
        // Before the floor is trusted to refuse it, its name and version need no proof: a lie would only refuse more.
        if let Err(refusal) = self.admits(id, site) {
            return Some(Err(refusal));
        }
        let refusal =
            || self.refused.iter().find(|(digest, _)| *digest == id.digest).map(|(_, refusal)| Err(refusal.clone()));
        self.find(&id.digest).filter(|applet| applet.id == *id).cloned().map(Ok).or_else(refusal)
    }

    /// While the nodes' files name different sites, no broker has its way. Otherwise two would take turns.
    fn vote_on(&self, proposal: &Proposal, in_force: Option<&InForce>) -> Option<Result<(), Refusal>> {
        let (Proposal { bid, by, .. }, here) = (proposal, self.standing.floors.site());
        let catches_up = !bid.assigned && in_force.is_none_or(|in_force| in_force.site.is(&bid.site));
        if !catches_up && !here.is(&bid.site) {
            return Some(Err(Refusal::passing(format_args!(
                "its cluster file names {here}, and that of node {} names {}; reload every node with the same file",
                by.0, bid.site
            ))));
        }
        let verdict = self.verdict(&bid.id, &bid.site)?;
        Some(verdict.and_then(|applet| if bid.assigned { self.check_names(&applet, in_force) } else { Ok(()) }))
    }

    /// Refuses an applet that names the tasks differently, unless this node or its cluster runs it already.
    fn check_names(&self, applet: &Verified, in_force: Option<&InForce>) -> Result<(), Refusal> {
        if self.standing.id() == Some(&applet.id) || in_force.is_some_and(|in_force| in_force.id == applet.id) {
            return Ok(());
        }
        self.terms.check_names(&applet.program)
    }

    fn stage(&mut self, applet: Arc<Verified>) {
        self.refused.retain(|(digest, _)| *digest != applet.id.digest);
        self.staged.retain(|staged| staged.id != applet.id);
        self.staged.drain(..self.staged.len().saturating_sub(KEPT - 1));
        self.staged.push_back(applet);
    }
}

//! One node's side of a swap: asking for an applet, voting on it, and putting it in force.

use std::{sync::Arc, time::Duration};

use rcode_ariel::NodeId;
use rcode_proto::Digest;

use super::{FETCH_RETRY, KEPT, Request};
use crate::{
    applet::{Refusal, Terms, Verified},
    backbone::{
        Output,
        ledger::{Bid, InForce},
        station::Station,
        timer::Timer,
    },
    site::Site,
};

const INSIST_RETRY: Duration = Duration::from_millis(500);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

impl Station {
    /// The broker of `site` has assigned `applet`, which is verified and stored.
    pub(in crate::backbone) fn assigned(&mut self, applet: Arc<Verified>, site: &Site) {
        if self.holdings.request.take().is_some_and(|request| !request.bid.assigned) {
            self.holdings.insisted = None;
        }
        let (digest, here) = (applet.id.digest, self.holdings.standing.floors.site().clone());
        // A reload may have come between its examination and now.
        let applet = Some(applet).filter(|_| here.is(site)).ok_or_else(|| Refusal::passing("this node has moved"));
        let applet = applet.and_then(|applet| applet.recheck(&self.holdings.terms));
        let applet = applet.and_then(|applet| {
            self.holdings.admits(&applet.id, &here)?;
            self.holdings.check_names(&applet, self.ledger.head().applet.as_ref())?;
            Ok(applet)
        });
        let applet = match applet {
            Ok(applet) => applet,
            Err(refusal) => return self.outputs.push(Output::Answer(digest, Err(refusal))),
        };
        self.take_signatures(&applet);
        let (head, standing) = (self.ledger.head(), &self.holdings.standing);
        let in_force = head.applet.as_ref().is_none_or(|in_force| in_force.id == applet.id && in_force.site.is(&here));
        if in_force && standing.id() == Some(&applet.id) && standing.origin.is(&here) && head.proposal.is_none() {
            self.outputs.push(Output::Answer(digest, Ok(())));
        } else {
            self.request(applet, here, true);
        }
    }

    /// Takes up a new cluster file. No applet that falls short of it stays in force, ready, or on offer to peers.
    pub(in crate::backbone) fn reload(&mut self, terms: Arc<Terms>) {
        let holdings = &mut self.holdings;
        holdings.standing.submit_to(&terms);
        holdings.staged = holdings.staged.drain(..).filter_map(|applet| applet.recheck(&terms).ok()).collect();
        holdings.refused.clear();
        (holdings.insisted, holdings.complained, holdings.vote, holdings.download) = Default::default();
        let is_sound = holdings.request.as_ref().is_none_or(|request| {
            holdings.standing.floors.site().is(&request.bid.site)
                && holdings.staged.iter().any(|it| it.id == request.bid.id)
        });
        self.outputs.push(Output::Activate(holdings.standing.clone().into()));
        (self.layout, holdings.terms) = (Arc::clone(&terms.layout), terms);
        if !is_sound {
            self.answer(Err(Refusal::passing("the cluster file was reloaded meanwhile")));
        }
    }

    /// If `applet` is the one in force with a new signature, keeps that file, so that it outlasts the old key.
    fn take_signatures(&mut self, applet: &Verified) {
        let standing = &mut self.holdings.standing;
        if let Some(own) = standing.applet.as_ref().filter(|own| own.id == applet.id)
            && applet.signed.signers().iter().any(|signer| !own.signed.signers().contains(signer))
        {
            let resigned = Verified { program: Arc::clone(&own.program), ..applet.clone() };
            standing.accept(resigned.into(), standing.origin.clone(), standing.generation);
            self.outputs.push(Output::Activate(standing.clone().into()));
        }
    }

    fn request(&mut self, applet: Arc<Verified>, site: Site, assigned: bool) {
        // The clock keeps the numbers growing through a revival.
        self.holdings.requests = (self.holdings.requests + 1).max(self.now.0);
        self.holdings.stage(Arc::clone(&applet));
        let bid = Bid { id: applet.id.clone(), site, assigned };
        self.holdings.request = Some(Request { number: self.holdings.requests, applet, bid });
        self.once(Timer::Request, REQUEST_TIMEOUT);
    }

    fn answer(&mut self, outcome: Result<(), Refusal>) {
        self.tom.delete(Timer::Request);
        let granted = outcome.is_ok();
        match self.holdings.request.take() {
            Some(request) if request.bid.assigned => {
                self.outputs.push(Output::Answer(request.applet.id.digest, outcome))
            }
            // No broker tries again for a request of the node's own.
            Some(_) if outcome.is_err_and(|refusal| refusal.passing) => self.once(Timer::Insist, INSIST_RETRY),
            // Should the swap be undone with the side that made it, the node asks again.
            Some(_) if granted => self.holdings.insisted = None,
            _ => {}
        }
    }

    /// The file that a peer sent has been checked.
    pub(in crate::backbone) fn examined(&mut self, digest: Digest, outcome: Result<Arc<Verified>, Refusal>) {
        let awaited = self.holdings.download.take_if(|download| download.digest == digest && download.examining);
        let other = || Refusal::passing("a peer sent another applet in its place");
        let outcome = outcome.and_then(|applet| applet.recheck(&self.holdings.terms));
        match outcome.and_then(|applet| Some(applet).filter(|applet| applet.id.digest == digest).ok_or_else(other)) {
            Ok(applet) => self.holdings.stage(applet),
            // It may have been held to an earlier cluster file.
            Err(_) if awaited.is_none() => {}
            Err(refusal) => {
                if refusal.passing {
                    self.once(Timer::Forgive, FETCH_RETRY);
                }
                let refused = &mut self.holdings.refused;
                refused.drain(..refused.len().saturating_sub(KEPT - 1));
                refused.push_back((digest, refusal));
            }
        }
    }

    pub(in crate::backbone) fn holdings_timer(&mut self, timer: Timer) {
        match timer {
            Timer::Forgive => self.holdings.refused.retain(|(_, refusal)| !refusal.passing),
            Timer::Insist => self.holdings.insisted = None,
            Timer::Request => self.answer(Err(Refusal::passing(match self.ledger.head().pause {
                Some(_) => "a recovery run is in a PAUSE, and ends under the applet that it began with",
                None => "the cluster did not agree on it in time; see whether it has a manager",
            }))),
            _ => {}
        }
    }

    /// Does this node's part for the applet in force and the proposal that the ledger shows.
    pub(in crate::backbone) fn follow_applets(&mut self) {
        let (in_force, proposal) = (self.ledger.head().applet.clone(), self.ledger.head().proposal.clone());
        let entry = self.ledger.nodes().get(&self.me).filter(|entry| entry.incarnation == Some(self.incarnation));
        let decided =
            entry.filter(|entry| self.holdings.request.as_ref().is_some_and(|request| request.number <= entry.served));
        let outcome = decided.map(|entry| entry.declined.clone().map_or(Ok(()), Err));
        let insisting =
            outcome.is_none() && self.holdings.request.as_ref().is_some_and(|request| !request.bid.assigned);
        let mut wanted = if insisting { None } else { self.adopt(in_force.as_ref()) };
        // After the activation, so that whoever acts on the answer finds it done.
        if let Some(outcome) = outcome {
            self.answer(outcome);
        }
        self.holdings.vote.take_if(|(number, _)| proposal.as_ref().is_none_or(|proposal| proposal.number != *number));
        if let Some(proposal) = proposal {
            if self.holdings.considered.replace(proposal.number) != Some(proposal.number) {
                // The file may have gained a signature since it was refused.
                self.holdings.refused.retain(|(digest, _)| *digest != proposal.bid.id.digest);
            }
            self.holdings.vote =
                self.holdings.vote_on(&proposal, in_force.as_ref()).map(|vote| (proposal.number, vote));
            if self.holdings.vote.is_none() {
                wanted = Some((proposal.bid.id.digest, Some(proposal.by)));
            }
        }
        self.fetch(wanted);
    }

    /// Puts the cluster's applet in force here. Returns what has to be fetched for that, and from whom first.
    fn adopt(&mut self, in_force: Option<&InForce>) -> Option<(Digest, Option<NodeId>)> {
        let standing = &self.holdings.standing;
        let mark = in_force.map(|in_force| (in_force.id.digest, in_force.generation)).unwrap_or_default();
        if standing.id().map(|id| (id.digest, standing.generation)).unwrap_or_default() == mark
            && in_force.is_none_or(|in_force| in_force.site == standing.origin)
        {
            return None;
        }
        // This node may have seen a swap that the others missed. Then it is they who should follow.
        let later = in_force.is_none_or(|in_force| {
            if in_force.site.is(&standing.origin) {
                standing.generation > in_force.generation || self.holdings.admits(&in_force.id, &in_force.site).is_err()
            } else {
                // Swaps at two sites have no order. Its own is the later only if all have come to its site.
                standing.floors.site().is(&standing.origin)
            }
        });
        if let Some(own) =
            standing.applet.clone().filter(|own| later && own.id.digest != mark.0 && self.ledger.exists())
            && self.holdings.insisted != Some(mark)
            && self.holdings.download.as_ref().is_none_or(|download| download.digest != mark.0)
        {
            if self.holdings.request.is_none() {
                let origin = standing.origin.clone();
                self.holdings.insisted = Some(mark);
                self.request(own, origin, false);
            }
            return None;
        }
        let in_force = in_force?;
        match self.holdings.verdict(&in_force.id, &in_force.site) {
            None => return Some((in_force.id.digest, self.ledger.version().epoch.manager)),
            Some(Ok(applet)) => {
                let standing = &mut self.holdings.standing;
                standing.accept(applet, in_force.site.clone(), in_force.generation);
                self.outputs.push(Output::Activate(standing.clone().into()));
                self.holdings.insisted = None;
            }
            Some(Err(refusal)) if self.holdings.complained.replace(mark.0) != Some(mark.0) => {
                self.warn(format!("the cluster runs {}, which this node refuses: {}", in_force.id, refusal.reason));
            }
            Some(Err(_)) => {}
        }
        None
    }
}

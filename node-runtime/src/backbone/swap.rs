//! The manager's side of a swap: one request at a time becomes a proposal, and is in force once every node has it.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::NodeId;

use super::{
    ledger::{Bid, InForce, Proposal},
    message::AppletReport,
    station::Station,
    timer::Timer,
};
use crate::{
    applet::{Refusal, Verified},
    site::Site,
};

/// How long a manager goes without the cluster's applet, and so without recovery, before it uses its own.
const STRANDED: Duration = Duration::from_secs(2);

/// The last word of each node that is up.
pub(super) type Reports = BTreeMap<NodeId, AppletReport>;

/// Moves swaps on as far as the reports allow.
pub(super) fn advance(station: &mut Station, reports: &Reports) {
    if station.rank().ready {
        station.tom.delete(Timer::Stranded);
    } else if !station.tom.is_pending(Timer::Stranded) {
        station.once(Timer::Stranded, STRANDED);
    }
    if let Some(proposal) = station.ledger.head().proposal.clone() {
        decide(station, reports, &proposal);
    }
    while station.ledger.head().proposal.is_none() {
        let Some((by, _, bid)) = waiting(station, reports).next() else { return };
        if station.ledger.head().applet.as_ref().is_some_and(|in_force| bid.is_for(&in_force.id, &in_force.site)) {
            serve(station, reports, bid, None);
        } else {
            // Revisions never repeat within one history, and a vote is dropped with its proposal.
            let number = station.ledger.version().revision ^ station.ledger.version().epoch.nonce;
            station.ledger.head_mut().proposal = Some(Proposal { number, bid: bid.clone(), by });
        }
    }
}

/// The requests that are not decided yet.
fn waiting<'a>(station: &Station, reports: &'a Reports) -> impl Iterator<Item = (NodeId, u64, &'a Bid)> + use<'a> {
    let served = |node| station.ledger.nodes().get(node).map_or(0, |entry| entry.served);
    let requests = reports.iter().filter_map(|(node, report)| {
        report.request.as_ref().filter(|(number, _)| *number > served(node)).map(|(number, bid)| (*node, *number, bid))
    });
    requests.collect::<Vec<_>>().into_iter()
}

fn decide(station: &mut Station, reports: &Reports, proposal: &Proposal) {
    let vote = |node: &NodeId| {
        reports.get(node)?.vote.as_ref().filter(|(number, _)| *number == proposal.number).map(|(_, vote)| vote)
    };
    let voters: Vec<_> = station.ledger.nodes().keys().copied().filter(|node| station.ledger.is_up(*node)).collect();
    let refusal = voters.iter().find_map(|node| {
        let refusal = vote(node)?.as_ref().err()?;
        Some(Refusal { reason: format!("node {} refuses it: {}", node.0, refusal.reason), ..*refusal })
    });
    if let Some(refusal) = refusal {
        serve(station, reports, &proposal.bid, Some(refusal));
    } else if !waiting(station, reports).any(|(.., bid)| bid.is_for(&proposal.bid.id, &proposal.bid.site)) {
        // Nobody wants it any more. A new manager first hears everyone out.
        if !voters.iter().all(|node| reports.contains_key(node)) {
            return;
        }
    } else if voters.iter().all(|node| vote(node).is_some()) && station.ledger.head().pause.is_none() {
        let Some(applet) = station.holdings.find(&proposal.bid.id.digest).cloned() else { return };
        let latest = reports.values().map(|report| report.generation).max().unwrap_or_default();
        put_in_force(station, &applet, proposal.bid.site.clone(), latest + 1);
        serve(station, reports, &proposal.bid, None);
    } else {
        return;
    }
    station.ledger.head_mut().proposal = None;
}

/// Answers all who asked for the same.
fn serve(station: &mut Station, reports: &Reports, bid: &Bid, refusal: Option<Refusal>) {
    for (node, number, _) in waiting(station, reports).filter(|(.., wanted)| wanted.is_for(&bid.id, &bid.site)) {
        let entry = station.ledger.node_mut(node);
        (entry.served, entry.declined) = (number, refusal.clone());
    }
}

/// Makes the manager's saved applet the cluster's: in a new ledger, or when the cluster's cannot be had.
pub(super) fn impose_own(station: &mut Station) {
    let standing = station.holdings.standing().clone();
    if let Some(applet) = standing.applet {
        put_in_force(station, &applet, standing.origin, standing.generation);
    }
}

/// The manager has gone without the cluster's applet for too long.
pub(super) fn give_up(station: &mut Station, reports: &Reports) {
    let Some(in_force) = station.ledger.head().applet.as_ref().map(|in_force| in_force.id.clone()) else { return };
    if station.holdings.standing().applet.is_some() {
        station.warn("the cluster's applet cannot be had on this node; its own takes over".to_owned());
        impose_own(station);
    } else if reports.values().all(|report| report.holds.as_ref() != Some(&in_force)) {
        // Its time-outs must not bind, nor its PAUSE hold up the next applet.
        station.warn(format!("no node that is up runs {in_force}, so the cluster has no applet"));
        let head = station.ledger.head_mut();
        (head.applet, head.memory, head.pause) = Default::default();
        station.tom.delete(Timer::Pause);
    }
}

fn put_in_force(station: &mut Station, applet: &Verified, site: Site, generation: u64) {
    let head = station.ledger.head_mut();
    let generation = head.applet.as_ref().map_or(generation, |old| generation.max(old.generation + 1));
    let (timeouts, manager) = (applet.program.timeouts(), applet.program.manager());
    let old = head.applet.replace(InForce { id: applet.id.clone(), site, generation, timeouts, manager });
    if old.is_some_and(|old| old.id == applet.id) {
        // Two sites have the very same applet, and it runs on.
        return;
    }
    (head.memory, head.pause) = Default::default();
    // Errors that are still pending are put to the new applet.
    head.wake = Some("a swap".to_owned());
    station.tom.delete(Timer::Pause);
}

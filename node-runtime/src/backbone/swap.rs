//! The manager's side of a swap: one request at a time becomes a proposal, and is in force once every node has it.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::NodeId;

use super::{
    ledger::{InForce, Proposal},
    message::AppletReport,
    station::Station,
    timer::Timer,
};
use crate::applet::{AppletId, Refusal, Verified};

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
        let Some((by, _, id)) = waiting(station, reports).next() else { return };
        if station.ledger.head().applet.as_ref().is_some_and(|in_force| in_force.id == *id) {
            serve(station, reports, id, None);
        } else {
            // Revisions never repeat within one history, and a vote is dropped with its proposal.
            let number = station.ledger.version().revision ^ station.ledger.version().epoch.nonce;
            station.ledger.head_mut().proposal = Some(Proposal { number, id: id.clone(), by });
        }
    }
}

/// The requests that are not decided yet.
fn waiting<'a>(station: &Station, reports: &'a Reports) -> impl Iterator<Item = (NodeId, u64, &'a AppletId)> + use<'a> {
    let served = |node| station.ledger.nodes().get(node).map_or(0, |entry| entry.served);
    let requests = reports.iter().filter_map(|(node, report)| {
        report.request.as_ref().filter(|(number, _)| *number > served(node)).map(|(number, id)| (*node, *number, id))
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
        serve(station, reports, &proposal.id, Some(refusal));
    } else if !waiting(station, reports).any(|(_, _, id)| *id == proposal.id) {
        // Nobody wants it any more. A new manager first hears everyone out.
        if !voters.iter().all(|node| reports.contains_key(node)) {
            return;
        }
    } else if voters.iter().all(|node| vote(node).is_some()) && station.ledger.head().pause.is_none() {
        let Some(applet) = station.holdings.find(&proposal.id.digest).cloned() else { return };
        let latest = reports.values().map(|report| report.generation).max().unwrap_or_default();
        put_in_force(station, &applet, latest + 1);
        serve(station, reports, &proposal.id, None);
    } else {
        return;
    }
    station.ledger.head_mut().proposal = None;
}

/// Answers all who asked for `id`.
fn serve(station: &mut Station, reports: &Reports, id: &AppletId, refusal: Option<Refusal>) {
    for (node, number, _) in waiting(station, reports).filter(|(.., wanted)| *wanted == id) {
        let entry = station.ledger.node_mut(node);
        (entry.served, entry.declined) = (number, refusal.clone());
    }
}

/// Makes the manager's saved applet the cluster's: in a new ledger, or when the cluster's cannot be had.
pub(super) fn impose_own(station: &mut Station) {
    let standing = station.holdings.standing().clone();
    if let Some(applet) = standing.applet {
        put_in_force(station, &applet, standing.generation);
    }
}

fn put_in_force(station: &mut Station, applet: &Verified, generation: u64) {
    let head = station.ledger.head_mut();
    let generation = head.applet.as_ref().map_or(generation, |old| generation.max(old.generation + 1));
    let (timeouts, manager) = (applet.program.timeouts(), applet.program.manager());
    head.applet = Some(InForce { id: applet.id.clone(), generation, timeouts, manager });
    (head.memory, head.pause) = Default::default();
    // Errors that are still pending are put to the new applet.
    head.wake = Some("a swap".to_owned());
    station.tom.delete(Timer::Pause);
}

//! The steps of a plan that are deeds: messages, log lines, hooks, and actions on nodes.
//!
//! Each is given to one node when its turn comes, and stays in the ledger until that node has done it or is gone.

use std::collections::BTreeSet;

use rcode_ariel::NodeId;

use super::{
    ledger::{Charge, Chore, Link},
    plans,
    station::Station,
};
use crate::{
    deed::{Deed, Power},
    task::OrderId,
};

/// Deeds that may wait. More are dropped, since a hook that hangs must not hold up all recovery.
const WAITING: usize = 1024;

/// Adds a deed after `previous` in its plan. Returns what the next step of the plan must wait for.
pub(super) fn append(station: &mut Station, deed: Deed, previous: Option<Link>) -> Option<Link> {
    if station.ledger.head().chores.len() >= WAITING {
        station.warn(format!("{WAITING} messages, hooks and actions on nodes are waiting, so one more is dropped"));
        return previous;
    }
    let id = station.ledger.next_id();
    station.ledger.head_mut().chores.push(Chore { id, deed, after: previous, then: None, given: None });
    Some(Link::Chore(id))
}

/// Takes a chore out of the ledger, and goes on with its plan.
pub(super) fn finish(station: &mut Station, id: OrderId) {
    if let Some(at) = station.ledger.head().chores.iter().position(|chore| chore.id == id) {
        let then = station.ledger.head_mut().chores.remove(at).then;
        plans::advance(&mut station.ledger, Vec::from_iter(then));
    }
}

/// Gives out the chores whose turn has come, and takes back those of nodes that are gone.
pub(super) fn advance(station: &mut Station) {
    // Messages to one task keep their order, also across plans.
    let (mut at, mut addressed) = (0, BTreeSet::new());
    while let Some(chore) = station.ledger.head().chores.get(at) {
        let ledger = &station.ledger;
        let mut is_due = match chore.given {
            Some(given) => !ledger.admits(given.node, given.incarnation),
            None => plans::is_done(ledger, chore.after),
        };
        if let Deed::Post(letters) = &chore.deed {
            is_due &= letters.iter().all(|letter| !addressed.contains(&letter.to));
            addressed.extend(letters.iter().map(|letter| letter.to));
        }
        if is_due && ledger.admits(station.me, station.incarnation) {
            let id = chore.id;
            match choose(station, at) {
                Some(node) => give(station, at, node),
                None => {
                    finish(station, id);
                    continue;
                }
            }
        }
        at += 1;
    }
}

/// The node that is to do a chore; none if there is nothing left to do.
fn choose(station: &mut Station, at: usize) -> Option<NodeId> {
    let (ledger, me) = (&station.ledger, station.me);
    let chore = &ledger.head().chores[at];
    match chore.deed {
        // The node that has all the mailboxes gets the letters with the ledger, which is the shortest way.
        Deed::Post(ref letters) => {
            let hosts = letters.iter().map(|letter| ledger.tasks().get(&letter.to).and_then(|entry| entry.host));
            let sole = hosts.reduce(|first, other| first.filter(|_| first == other)).flatten();
            sole.filter(|host| ledger.is_up(*host)).or(Some(me))
        }
        Deed::Log(ref lines) => {
            let clock = format!("the clock of node {} is at {} us", me.0, station.now.0);
            for line in lines.clone() {
                station.tell(format!("[script] {}", line.as_ref().unwrap_or(&clock)));
            }
            None
        }
        Deed::Hook(hook, _) => match station.layout.hooks.get(&hook).copied().flatten() {
            Some(node) if chore.given.is_some() || !ledger.is_up(node) => {
                station.warn(format!("hook {hook} is passed over: its node, {}, is lost", node.0));
                None
            }
            node => node.or(Some(me)),
        },
        Deed::Power(Power::Boot, node) => (!ledger.is_up(node)).then_some(me),
        Deed::Power(..) if chore.given.is_some() => None,
        Deed::Power(_, node) if ledger.is_up(node) => Some(node),
        Deed::Power(Power::Reboot, node) if ledger.nodes().get(&node).is_some_and(|entry| !entry.rebooting) => {
            station.ledger.head_mut().chores[at].deed = Deed::Power(Power::Boot, node);
            Some(me)
        }
        Deed::Power(..) => None,
    }
}

fn give(station: &mut Station, at: usize, node: NodeId) {
    if matches!(station.ledger.head().chores[at].deed, Deed::Power(Power::Reboot, _)) {
        station.ledger.node_mut(node).rebooting = true;
        if station.ledger.nodes().keys().all(|other| *other == node || !station.ledger.is_up(*other)) {
            station.warn(
                "no other node is up, so the reboot loses the fault database and the rest of this plan".to_owned(),
            );
        }
    }
    let incarnation = station.ledger.nodes()[&node].incarnation.unwrap_or_default();
    let revision = station.ledger.next_id().revision;
    station.ledger.head_mut().chores[at].given = Some(Charge { node, incarnation, revision });
}

//! All that a broker knows and does not store: its streams, the census, the other brokers, and what is wrong.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use rcode_proto::{tls::Validity, v1::broker_message::Message};

use crate::{
    catalog::targets::Targets,
    census::{Census, Sighting},
    clock::Instant,
    fleet::{Fleet, Output, SessionId},
    notes::Notes,
    outbox::Outbox,
};

/// Nodes whose assignments go out together. What is known of so few stays in the processor's cache meanwhile.
const BATCH: usize = 32;

/// What a problem is about. Each is logged once, and shows in status for as long as it lasts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Topic {
    Policies,
    Store,
    Upkeep,
    Tokens,
    Audit,
    Decisions,
    Reload,
    Certificates,
    #[cfg(feature = "etcd")]
    Etcd,
}

/// A broker that shares the store.
#[derive(Debug, Clone)]
pub(crate) struct Peer {
    pub(crate) name: Arc<str>,
    /// Its sightings take account of the store up to this revision.
    pub(crate) revision: u64,
    /// The lowest of all decides.
    pub(crate) seniority: i64,
    /// Its data folder, and whose signatures it asks for.
    pub(crate) home: String,
    pub(crate) trust: String,
}

/// A stream's last sighting, and whether it has ended.
pub(crate) type Unshared = (Option<Arc<Sighting>>, bool);

#[derive(Default)]
pub(crate) struct Live {
    pub(crate) fleet: Fleet,
    pub(crate) census: Census,
    /// By process; this one is 0, unless it has yet to join or is cut off.
    pub(crate) peers: BTreeMap<u64, Peer>,
    /// The fleet's targets take account of the store up to this revision.
    pub(crate) revision: u64,
    /// Whose signatures this broker asks for, in words.
    pub(crate) trust: String,
    /// What the other brokers have yet to be told, if there may be any.
    pub(crate) unshared: Option<BTreeMap<SessionId, Unshared>>,
    pub(crate) notes: Notes,
    pub(crate) problems: BTreeMap<Topic, Vec<String>>,
    /// Those that this broker shows, to its clients and to etcd.
    pub(crate) certificates: Vec<Validity>,
    pub(crate) outboxes: HashMap<SessionId, Arc<Outbox>>,
}

impl Live {
    pub(crate) fn next_tick(&self) -> Option<Instant> {
        self.fleet.next_tick().into_iter().chain(self.census.next_tick()).min()
    }

    /// The first nodes' assignments are on their way while the others' are still being chosen.
    pub(crate) fn set_targets(&mut self, targets: Targets, broker: &Arc<str>, now: Instant) {
        for batch in self.fleet.set_targets(targets).chunks(BATCH) {
            self.fleet.choose_again(batch, now);
            self.carry_out(broker, now);
        }
    }

    /// Does what the fleet of this `broker` asks.
    pub(crate) fn carry_out(&mut self, broker: &Arc<str>, now: Instant) {
        let mut outputs = self.fleet.take_outputs();
        // First what nodes wait for.
        outputs.extract_if(.., |it| matches!(it, Output::Assign(..))).for_each(|it| self.obey(it, broker, now));
        outputs.into_iter().for_each(|it| self.obey(it, broker, now));
    }

    fn obey(&mut self, output: Output, broker: &Arc<str>, now: Instant) {
        let (id, sighting, has_ended) = match output {
            Output::Assign(id, assignment) => {
                return self.outboxes.get(&id).map_or((), |outbox| outbox.post(Message::Assignment(assignment)));
            }
            Output::Note(delivery) => return self.notes.deliver(delivery, broker),
            Output::Changed(id) => (id, self.fleet.sighting(id).map(Arc::new), false),
            Output::Ended(id, last) => (id, last.map(Arc::from), true),
        };
        sighting.iter().for_each(|seen| self.census.see((0, id.0), broker, Arc::clone(seen)));
        if has_ended {
            self.outboxes.remove(&id).inspect(|outbox| outbox.close());
            self.census.lose((0, id.0), now);
        }
        if let Some(unshared) = &mut self.unshared {
            let (last, ended) = unshared.entry(id).or_default();
            (*last, *ended) = (sighting.or(last.take()), *ended || has_ended);
        }
    }

    /// What is wrong here, and between this broker and the others.
    pub(crate) fn all_problems(&self) -> Vec<String> {
        let mut problems: Vec<_> = self.problems.values().flatten().cloned().collect();
        for (own, other) in self.peers.get(&0).into_iter().flat_map(|own| self.peers.values().map(move |it| (own, it)))
        {
            let (name, trust) = (&other.name, &other.trust);
            if *trust != own.trust {
                problems.push(format!(
                    "broker {name} asks for {trust}, and {} for {}; give all the same",
                    own.name, own.trust
                ));
            }
            if other.home == own.home && *name != own.name {
                problems
                    .push(format!("the data folders of {name} and {} are copies; delete broker.id in one", own.name));
            }
        }
        problems
    }

    /// Whether this broker is the one that decides on profiles and trials.
    pub(crate) fn decides(&self) -> bool {
        self.peers.iter().min_by_key(|(_, peer)| peer.seniority).is_some_and(|(process, _)| *process == 0)
    }
}

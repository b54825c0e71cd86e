//! The incidents that a node keeps, and which of them the broker has.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use prost::Message;
use rcode_proto::v1;

/// Of all together. Each counts as [`LEAST_BYTES`] or more, so there are at most 4,096.
pub(super) const KEPT_BYTES: usize = 4 << 20;
const LEAST_BYTES: usize = 1 << 10;
/// The incidents and bytes of a message to the broker.
const BATCH: (usize, usize) = (100, 1 << 20);

/// All but the incidents.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Marks {
    /// Counts up with each filing.
    #[prost(uint64, tag = "1")]
    pub(super) position: u64,
    /// The broker has all up to this one.
    #[prost(uint64, tag = "2")]
    receipted: u64,
    /// Incidents that were never recorded, or are removed; and those of them that the broker has not heard of.
    #[prost(uint64, tag = "3")]
    pub(super) dropped: u64,
    #[prost(uint64, tag = "4")]
    unreported: u64,
    /// None up to this position is kept.
    #[prost(uint64, tag = "5")]
    pub(super) removed: u64,
}

/// An incident's latest revision, and the position of its first.
#[derive(Clone)]
pub(super) struct Filed {
    pub(super) incident: Arc<v1::Incident>,
    pub(super) first: u64,
}

/// A message to the broker that has no receipt yet.
#[derive(Clone, Copy, Default)]
struct Sent {
    position: u64,
    dropped: u64,
    /// Its incidents that have been removed since. They are lost only if it is.
    at_risk: u64,
}

#[derive(Default)]
pub(super) struct Archive {
    pub(super) marks: Marks,
    pub(super) filed: BTreeMap<u64, Filed>,
    positions: HashMap<String, u64>,
    bytes: usize,
    sent: Option<Sent>,
}

fn size(incident: &v1::Incident) -> usize {
    incident.encoded_len().max(LEAST_BYTES)
}

impl Archive {
    pub(super) fn get(&self, id: &str) -> Option<Arc<v1::Incident>> {
        Some(Arc::clone(&self.filed.get(self.positions.get(id)?)?.incident))
    }

    /// Puts an incident at `position`, in place of its earlier revision.
    pub(super) fn restore(&mut self, position: u64, filed: Filed) {
        let earlier = self.positions.get(&filed.incident.id).copied();
        earlier.into_iter().chain([position]).for_each(|position| drop(self.remove(position)));
        self.bytes += size(&filed.incident);
        self.positions.insert(filed.incident.id.clone(), position);
        self.filed.insert(position, filed);
        self.marks.position = self.marks.position.max(position);
    }

    fn remove(&mut self, position: u64) -> Option<Filed> {
        let filed = self.filed.remove(&position)?;
        self.positions.remove(&filed.incident.id);
        self.bytes -= size(&filed.incident);
        Some(filed)
    }

    /// Keeps a new incident or revision, and removes the oldest to make room.
    pub(super) fn file(&mut self, incident: v1::Incident) {
        let position = self.marks.position + 1;
        let first = self.positions.get(&incident.id).and_then(|at| self.filed.get(at)).map_or(position, |it| it.first);
        self.restore(position, Filed { incident: incident.into(), first });
        self.trim();
    }

    /// Removes what the marks have as removed, and then the oldest until the rest fit.
    pub(super) fn trim(&mut self) {
        while let Some((&oldest, _)) = self.filed.first_key_value()
            && (oldest <= self.marks.removed || self.bytes > KEPT_BYTES)
            && let Some(Filed { first, .. }) = self.remove(oldest)
        {
            if oldest > self.marks.removed {
                (self.marks.removed, self.marks.dropped) = (oldest, self.marks.dropped + 1);
                match &mut self.sent {
                    _ if first <= self.marks.receipted => {}
                    Some(sent) if first <= sent.position => sent.at_risk += 1,
                    _ => self.marks.unreported += 1,
                }
            }
        }
    }

    /// Counts incidents that were never recorded.
    pub(super) fn miss(&mut self, count: u64) {
        (self.marks.dropped, self.marks.unreported) = (self.marks.dropped + count, self.marks.unreported + count);
    }

    /// The next message for the broker, if there is news. One without a receipt is taken for lost.
    pub(super) fn unsent(&mut self) -> Option<v1::History> {
        self.marks.unreported += self.sent.take().map_or(0, |sent| sent.at_risk);
        let (mut position, mut room, mut incidents) = (self.marks.receipted, BATCH.1, Vec::new());
        for (at, Filed { incident, .. }) in self.filed.range(position + 1..).take(BATCH.0) {
            let Some(left) = room.checked_sub(size(incident)) else { break };
            (position, room) = (*at, left);
            incidents.push(v1::Incident::clone(incident));
        }
        let dropped = self.marks.unreported;
        self.sent = (dropped > 0 || !incidents.is_empty()).then_some(Sent { position, dropped, at_risk: 0 });
        self.sent.map(|_| v1::History { position, incidents, dropped })
    }

    /// Returns whether the receipt is for the message that waits for one.
    pub(super) fn receipt(&mut self, position: u64) -> bool {
        let Some(sent) = self.sent.take_if(|sent| sent.position == position) else { return false };
        (self.marks.receipted, self.marks.unreported) = (position, self.marks.unreported - sent.dropped);
        true
    }

    pub(super) fn list(&self, request: &v1::ListIncidentsRequest) -> v1::ListIncidentsResponse {
        let filed = self.filed.iter().map(|(at, filed)| (*at, &*filed.incident));
        request.page(filed, self.marks.position, self.marks.dropped).unwrap_or_default()
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::collections::BTreeSet;

    use super::*;

    pub(in crate::history) fn incident(number: u64, bytes: usize) -> v1::Incident {
        v1::Incident {
            id: format!("{number:012x}"),
            unix_ms: number,
            scenario: "#".repeat(bytes),
            ..Default::default()
        }
    }

    #[test]
    fn the_broker_gets_each_incident_or_its_count_whatever_messages_are_lost() {
        for seed in 0..20 {
            let (mut random, mut archive) = (fastrand::Rng::with_seed(seed), Archive::default());
            let (mut made, mut stored, mut counted) = (0, BTreeSet::new(), 0);
            for round in 0.. {
                let message = archive.unsent();
                for _ in 0..if round < 20 { random.usize(..60) } else { 0 } {
                    made += 1;
                    archive.file(incident(made, random.usize(..200 << 10)));
                    assert!(archive.bytes <= KEPT_BYTES);
                }
                match message {
                    Some(message) if random.bool() => {
                        assert!(message.encoded_len() <= BATCH.1 + 1000 && archive.receipt(message.position));
                        stored.extend(message.incidents.into_iter().map(|it| it.id));
                        counted += message.dropped;
                    }
                    None if round >= 20 => break,
                    _ => {}
                }
            }
            assert!(counted > 0 && stored.len() as u64 + counted == made, "seed {seed}");
            assert_eq!(archive.filed.len() as u64 + archive.marks.dropped, made);
        }
    }

    #[test]
    fn pages_go_back_in_time_and_a_follower_gets_each_change() {
        let mut archive = Archive::default();
        [1, 2, 3, 1].into_iter().for_each(|number| archive.file(incident(number, 0)));
        let list = |page_token: &str, after| {
            let request =
                v1::ListIncidentsRequest { page_size: 2, page_token: page_token.into(), after, ..Default::default() };
            let page = archive.list(&request);
            (Vec::from_iter(page.incidents.iter().map(|it| it.unix_ms)), page.next_page_token, page.position)
        };
        assert_eq!(list("", None), (vec![3, 2], "2/000000000002".into(), 4));
        assert_eq!(list("2/000000000002", None), (vec![1], String::new(), 4));
        assert_eq!([0, 3, 4].map(|after| list("", Some(after)).0), [vec![2, 3], vec![1], vec![]]);
    }
}

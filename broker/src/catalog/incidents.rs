//! The incidents that nodes forward. When there are too many, the cluster that takes the most room loses its oldest, so a
//! storm at one site does not wipe out the history of the others.

use std::collections::{BinaryHeap, HashMap};

use prost::Message;
use rcode_proto::{Listed, v1};
use tonic::Status;

use super::{
    Catalog, Change, State,
    records::{Archive, Filed},
};

/// Of all together. Each counts as [`LEAST_BYTES`] or more, so there are at most 32,768.
const KEPT_BYTES: usize = 32 << 20;
const LEAST_BYTES: usize = 1 << 10;
const MAX_BYTES: usize = 256 << 10;
/// Added in one transaction, beside those that it removes.
const BATCH: usize = 40;
const ARCHIVE: &str = "counts";

/// Whose stream incidents come on.
#[derive(Default)]
pub(crate) struct Origin {
    pub(crate) environment: String,
    app: String,
    cluster: String,
}

impl Origin {
    pub(crate) fn of(node: &v1::NodeStatus) -> Self {
        Self { environment: node.environment.clone(), app: node.app.clone(), cluster: node.cluster.clone() }
    }

    /// Counts as dropped what is malformed, or claims to be of another cluster. One from before a move keeps its
    /// environment.
    pub(crate) fn stamp(&self, mut history: v1::History) -> v1::History {
        let sent = history.incidents.len();
        history.incidents.retain(|incident| {
            let is_id = incident.id.len() <= 64
                && !incident.id.is_empty()
                && incident.id.bytes().all(|it| it.is_ascii_hexdigit());
            let is_own = (&incident.app, &incident.cluster) == (&self.app, &self.cluster);
            is_id
                && is_own
                && rcode_proto::check_name(&incident.environment).is_ok()
                && incident.encoded_len() <= MAX_BYTES
        });
        // The latest revision of each.
        history.incidents.sort_by(|a, b| (a.unix_ms, &a.id, b.revision).cmp(&(b.unix_ms, &b.id, a.revision)));
        let valid = history.incidents.len();
        history.incidents.dedup_by(|a, b| a.id == b.id);
        v1::History { dropped: history.dropped.saturating_add((sent - valid) as u64), ..history }
    }
}

impl State {
    fn archive(&self) -> Archive {
        self.archive.get(ARCHIVE).map(|archive| Archive::clone(archive)).unwrap_or_default()
    }

    pub(crate) fn incidents_dropped(&self) -> u64 {
        self.archive().dropped
    }

    /// Removes incidents until `needed` bytes are free, or the change is full. Returns how many.
    fn make_room(&self, change: &mut Change, needed: usize) -> u64 {
        let taken: u64 = self.incidents.iter().map(|it| it.filed.bytes).sum();
        let mut excess = (taken + needed as u64).saturating_sub(KEPT_BYTES as u64);
        let mut clusters: HashMap<_, (u64, Vec<_>)> = HashMap::new();
        for it in self.incidents.iter().take_while(|_| excess > 0) {
            let (bytes, all) = clusters.entry(it.whose()).or_default();
            *bytes += it.filed.bytes;
            all.push((std::cmp::Reverse(it.filed.position), it.filed.bytes, it.id()));
        }
        let heaps = clusters.into_values().map(|(bytes, all)| (bytes, BinaryHeap::from(all)));
        let (mut clusters, mut removed): (Vec<_>, _) = (heaps.collect(), 0);
        while excess > 0 && change.writes.len() < crate::store::MAX_WRITES - BATCH - 1 {
            let Some((room, oldest)) = clusters.iter_mut().max_by_key(|(bytes, _)| *bytes) else { break };
            let Some((_, bytes, id)) = oldest.pop() else { break };
            self.incidents.get(id).into_iter().for_each(|it| it.delete(change));
            (*room, excess, removed) = (*room - bytes, excess.saturating_sub(bytes), removed + 1);
        }
        removed
    }

    pub(crate) fn list_incidents(
        &self,
        request: &v1::ListIncidentsRequest,
    ) -> Result<v1::ListIncidentsResponse, Status> {
        let Archive { position, dropped } = self.archive();
        let page = request.page(self.incidents.iter().map(|it| (it.filed.position, it)), position, dropped);
        page.ok_or_else(|| Status::invalid_argument("that page_token is not from this listing"))
    }
}

impl Catalog {
    /// Keeps the incidents of `history` that are new, or of a later revision.
    pub(crate) fn file(&mut self, history: &v1::History) -> Result<(), Status> {
        let size = |incident: &v1::Incident| incident.encoded_len().max(LEAST_BYTES);
        let (mut rest, mut dropped) = (&history.incidents[..], history.dropped);
        while !rest.is_empty() || dropped > 0 {
            // As much as the removal of a batch of the smallest makes room for, or one large one.
            let mut total = 0;
            let count = rest.iter().take_while(|it| (total += size(it), total <= BATCH * LEAST_BYTES).1).count();
            let (batch, later) = rest.split_at(count.max(1).min(rest.len()));
            let is_filed = self.change(|_, state, change| {
                let is_news = |new: &&v1::Incident| {
                    let old = state.incidents.get(&new.id);
                    old.is_none_or(|old| old.revision < new.revision && old.whose() == new.whose())
                };
                let (news, mut archive): (Vec<_>, _) = (batch.iter().filter(is_news).collect(), state.archive());
                let grown = |new: &&v1::Incident| {
                    size(new).saturating_sub(state.incidents.get(&new.id).map_or(0, |old| old.filed.bytes as usize))
                };
                let removed = state.make_room(change, news.iter().map(grown).sum());
                let has_room = change.writes.len() < crate::store::MAX_WRITES - BATCH - 1;
                archive.dropped = archive.dropped.saturating_add(dropped).saturating_add(removed);
                for incident in news.into_iter().filter(|_| has_room) {
                    archive.position += 1;
                    let filed = Filed {
                        incident: incident.encode_to_vec().into(),
                        position: archive.position,
                        bytes: size(incident) as u64,
                    };
                    state.incidents.put(change, &incident.id, &filed);
                }
                if archive != state.archive() {
                    state.archive.put(change, ARCHIVE, &archive);
                }
                change.is_lazy = true;
                Ok(has_room)
            })?;
            (rest, dropped) = (if is_filed { later } else { rest }, 0);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::embedded::Embedded;

    fn open(folder: &tempfile::TempDir) -> Catalog {
        let store = Box::new(Embedded::open(&folder.path().join("store"), |_| Vec::new()).unwrap());
        let trust = rcode_proto::Trust::new(vec![rcode_proto::SigningKey::generate().unwrap().public()], 1).unwrap();
        Catalog::open(store, trust, String::new(), 10).unwrap()
    }

    #[test]
    fn rows_lie_in_the_order_of_their_first_filing_and_a_revision_takes_its_row() {
        let folder = tempfile::tempdir().unwrap();
        for (id, revision) in [("f0", 1), ("0a", 1), ("f0", 2), ("77", 1), ("0a", 2)] {
            let incidents = vec![v1::Incident { id: id.into(), revision, ..Default::default() }];
            open(&folder).file(&v1::History { incidents, ..Default::default() }).unwrap();
        }
        let rows = open(&folder).store.range("state/incident/".."state/incident0", 10).unwrap();
        let rows = rows.into_iter().map(|(_, row)| v1::Incident::decode(Filed::decode(row).unwrap().incident).unwrap());
        assert_eq!(Vec::from_iter(rows.map(|it| format!("{}@{}", it.id, it.revision))), ["f0@2", "0a@2", "77@1"]);
    }

    #[test]
    fn a_storm_at_one_cluster_drops_only_its_own_oldest_and_counts_them() {
        let folder = tempfile::tempdir().unwrap();
        let mut catalog = open(&folder);
        let incident = |cluster: &str, n: u64, revision, bytes| v1::Incident {
            id: format!("{n:012x}"),
            revision,
            cluster: cluster.into(),
            unix_ms: n,
            scenario: "#".repeat(bytes),
            ..Default::default()
        };
        let mut file = |incidents, dropped| catalog.file(&v1::History { position: 0, incidents, dropped }).unwrap();
        file(vec![incident("quiet", 1, 2, 0)], 5);
        file(vec![incident("quiet", 1, 1, 9), incident("stormy", 1, 3, 9)], 0);
        file((2..302).map(|n| incident("stormy", n, 1, 0)).collect(), 0);
        file((302..502).map(|n| incident("stormy", n, 1, 200 << 10)).collect(), 0);

        let state = catalog.state();
        let (state, mut request, mut kept) =
            (state.read(), v1::ListIncidentsRequest { page_size: 50, ..Default::default() }, Vec::new());
        let dropped = loop {
            let page = state.list_incidents(&request).unwrap();
            kept.extend(page.incidents.iter().map(|it| (it.unix_ms, it.revision)));
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break page.dropped;
            }
        };
        let expected = Vec::from_iter((339..502).rev().map(|n| (n, 1)).chain([(1, 2)]));
        assert_eq!((kept, dropped), (expected, 5 + 337));
        let followed =
            state.list_incidents(&v1::ListIncidentsRequest { after: Some(498), page_size: 2, ..request }).unwrap();
        assert_eq!(
            (Vec::from_iter(followed.incidents.iter().map(|it| it.unix_ms)), followed.position),
            (vec![499, 500], 500)
        );
    }
}

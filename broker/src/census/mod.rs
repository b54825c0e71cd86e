//! Every node that this broker or another has seen, for status and for waits. `reports` reckons with what they tell.

mod reports;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Bound,
    sync::Arc,
    time::{Duration, Instant},
};

use prost::Message;
use rcode_proto::v1;
pub(crate) use reports::{DERIVED, ROUND_TRIP};

use crate::clock::Moment;

pub(crate) const MAX_NODES: usize = 200_000;
/// How long a node that has left is remembered.
const REMEMBER: Duration = Duration::from_secs(24 * 3600);

/// All that one broker knows of one stream.
#[derive(Debug, Clone)]
pub(crate) struct Sighting {
    pub(crate) status: Arc<v1::NodeStatus>,
    pub(crate) incarnation: u64,
    pub(crate) opened_unix_ms: u64,
    pub(crate) floors: Arc<[v1::AppletRef]>,
    /// Their ages are as of `reported`.
    pub(crate) reports: Arc<v1::Reports>,
    pub(crate) reported: Instant,
    pub(crate) round_trip: Option<Duration>,
    /// These four are as in [`v1::FleetNode`].
    pub(crate) assigned: Option<v1::AppletRef>,
    pub(crate) reason: String,
    pub(crate) passed_over: Vec<v1::PassedOver>,
    pub(crate) waiting: String,
    /// A problem that the broker sees, and the node cannot.
    pub(crate) remark: String,
    /// It runs its applet, or there is none that it can run.
    pub(crate) is_settled: bool,
    /// It has moved, or opened another stream, so the end of this one is no loss.
    pub(crate) is_last: bool,
}

impl Sighting {
    pub(crate) fn new(status: v1::NodeStatus, incarnation: u64, now: Moment) -> Self {
        Self {
            status: status.into(),
            incarnation,
            opened_unix_ms: now.unix_ms,
            floors: Arc::default(),
            reports: Arc::default(),
            reported: now.instant,
            round_trip: None,
            assigned: None,
            reason: String::new(),
            passed_over: Vec::new(),
            waiting: String::new(),
            remark: String::new(),
            is_settled: false,
            is_last: false,
        }
    }
}

/// A stream: its broker's process, which is 0 for this one, and its number there.
pub(crate) type Source = (u64, u64);

/// Environment, app, cluster and node id: the order of status.
type Identity = (String, String, String, u32);

fn identity(status: &v1::NodeStatus) -> Identity {
    (status.environment.clone(), status.app.clone(), status.cluster.clone(), status.id)
}

pub(crate) struct Entry {
    source: Source,
    broker: Arc<str>,
    pub(crate) seen: Arc<Sighting>,
    left: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Census {
    /// Several to one identity where a node has come back unnoticed, or two sites share a cluster's name.
    nodes: BTreeMap<Identity, Vec<Entry>>,
    identities: HashMap<Source, Identity>,
    /// Connected streams with something left to try, by environment.
    unsettled: HashMap<String, BTreeSet<Source>>,
    departures: BTreeSet<(Instant, Source)>,
}

impl Census {
    pub(crate) fn see(&mut self, source: Source, broker: &Arc<str>, seen: Arc<Sighting>) {
        self.mark(source, &seen.status.environment, seen.is_settled);
        let known = self.identities.get(&source).and_then(|identity| self.nodes.get_mut(identity));
        if let Some(entry) = known.into_iter().flatten().find(|entry| entry.source == source && entry.left.is_none()) {
            entry.seen = seen;
            return;
        }
        let identity = identity(&seen.status);
        let gone = self.nodes.get(&identity).into_iter().flatten().filter(|entry| entry.left.is_some());
        let oldest = self.departures.first().filter(|_| self.identities.len() >= MAX_NODES).map(|(_, source)| *source);
        for source in gone.map(|entry| entry.source).chain(oldest).collect::<Vec<_>>() {
            self.forget(source);
        }
        self.identities.insert(source, identity.clone());
        self.nodes.entry(identity).or_default().push(Entry { source, broker: Arc::clone(broker), seen, left: None });
    }

    /// The stream has ended.
    pub(crate) fn lose(&mut self, source: Source, now: Instant) {
        let Some(entries) = self.identities.get(&source).and_then(|identity| self.nodes.get_mut(identity)) else {
            return;
        };
        let is_alone = entries.len() == 1;
        let Some(entry) = entries.iter_mut().find(|entry| entry.source == source && entry.left.is_none()) else {
            return;
        };
        let seen = Arc::clone(&entry.seen);
        if is_alone && !seen.is_last {
            entry.left = Some(now);
            self.departures.insert((now, source));
        } else {
            self.forget(source);
        }
        self.mark(source, &seen.status.environment, true);
    }

    /// The open streams of other brokers.
    #[cfg(feature = "etcd")]
    pub(crate) fn remote(&self) -> impl Iterator<Item = Source> {
        self.nodes
            .values()
            .flatten()
            .filter(|entry| entry.left.is_none() && entry.source.0 != 0)
            .map(|entry| entry.source)
    }

    fn mark(&mut self, source: Source, environment: &str, is_settled: bool) {
        if !is_settled {
            self.unsettled.entry(environment.to_owned()).or_default().insert(source);
        } else if self.unsettled.get_mut(environment).is_some_and(|all| all.remove(&source) && all.is_empty()) {
            self.unsettled.remove(environment);
        }
    }

    fn forget(&mut self, source: Source) {
        let Some(identity) = self.identities.remove(&source) else { return };
        let mut entries = self.nodes.remove(&identity).unwrap_or_default();
        for left in entries.extract_if(.., |entry| entry.source == source).filter_map(|entry| entry.left) {
            self.departures.remove(&(left, source));
        }
        self.nodes.extend((!entries.is_empty()).then_some((identity, entries)));
    }

    /// When [`Self::tick`] next has work.
    pub(crate) fn next_tick(&self) -> Option<Instant> {
        self.departures.first().map(|(left, _)| *left + REMEMBER)
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        while let Some((_, source)) = self.departures.first().copied().filter(|(left, _)| *left + REMEMBER <= now) {
            self.forget(source);
        }
    }

    /// Whether each connected node of `environment` runs its applet, or has none that it can run.
    pub(crate) fn is_settled(&self, environment: &str) -> bool {
        !self.unsettled.contains_key(environment)
    }

    /// The identities of an `environment`, or with an empty one of all, that come after `last`.
    fn identities(&self, environment: &str, last: Option<Identity>) -> impl Iterator<Item = (&Identity, &Vec<Entry>)> {
        let first = Bound::Included((environment.to_owned(), String::new(), String::new(), 0));
        let all = self.nodes.range((last.map_or(first, Bound::Excluded), Bound::Unbounded));
        all.take_while(move |((own, ..), _)| environment.is_empty() || own == environment)
    }

    /// Each node of an `environment`, or with an empty one of all, once.
    fn entries(&self, environment: &str) -> impl Iterator<Item = &Entry> {
        self.identities(environment, None).flat_map(|(_, entries)| distinct(entries))
    }

    pub(crate) fn connected(&self, environment: &str) -> impl Iterator<Item = &Entry> {
        self.entries(environment).filter(|entry| entry.is_connected())
    }

    /// The nodes of each cluster of an `environment`, or with an empty one of all.
    pub(crate) fn clusters(&self, environment: &str) -> Vec<Vec<&Entry>> {
        let entries: Vec<_> = self.entries(environment).collect();
        let is_same = |a: &&Entry, b: &&Entry| {
            let (a, b) = (&a.seen.status, &b.seen.status);
            (&a.cluster, &a.app, &a.environment) == (&b.cluster, &b.app, &b.environment)
        };
        entries.chunk_by(is_same).map(<[_]>::to_vec).collect()
    }

    /// The highest version of `name` that each node has accepted.
    pub(crate) fn accepted(&self, name: &str) -> Vec<u32> {
        let applets = self.entries("").flat_map(|entry| entry.seen.floors.iter().chain(&entry.seen.status.applet));
        applets.filter(|applet| applet.name == name).map(|applet| applet.version).collect()
    }

    /// A page of nodes, of about these `bytes` at most, and the token of the next. None if the token is not one.
    pub(crate) fn page(
        &self,
        request: &v1::GetStatusRequest,
        mut bytes: usize,
    ) -> Option<(Vec<v1::FleetNode>, String)> {
        let last = match request.page_token.split('/').collect::<Vec<_>>()[..] {
            [""] => None,
            [environment, app, cluster, id] => Some((environment.into(), app.into(), cluster.into(), id.parse().ok()?)),
            _ => return None,
        };
        let (mut nodes, mut token) = (Vec::new(), String::new());
        for ((environment, app, cluster, id), entries) in self.identities(&request.environment, last) {
            let described: Vec<_> = distinct(entries).map(|entry| entry.describe(!request.without_tasks)).collect();
            bytes = bytes.saturating_sub(described.iter().map(|node| node.encoded_len() + 8).sum());
            if request.page_size > 0 && !nodes.is_empty() && (bytes == 0 || nodes.len() >= request.page_size as usize) {
                return Some((nodes, token));
            }
            nodes.extend(described);
            token = format!("{environment}/{app}/{cluster}/{id}");
        }
        Some((nodes, String::new()))
    }
}

/// Leaves out a stream whose node has since opened one to another broker.
fn distinct(entries: &[Entry]) -> impl Iterator<Item = &Entry> {
    let rank = |entry: &Entry| (entry.seen.opened_unix_ms, entry.source);
    let is_later =
        move |it: &Entry, than: &Entry| it.seen.incarnation == than.seen.incarnation && rank(it) > rank(than);
    entries.iter().filter(move |entry| !entries.iter().any(|other| is_later(other, entry)))
}

impl Entry {
    pub(crate) fn is_connected(&self) -> bool {
        self.left.is_none()
    }

    pub(crate) fn describe(&self, with_tasks: bool) -> v1::FleetNode {
        let seen = &self.seen;
        let mut status = v1::NodeStatus::clone(&seen.status);
        if !with_tasks {
            (status.tasks, status.watchdogs) = Default::default();
        }
        status.problems.extend(Some(seen.remark.clone()).filter(|remark| !remark.is_empty()));
        let mut waiting = seen.waiting.clone();
        if self.left.is_some() {
            "unknown".clone_into(&mut status.role);
            (status.problems, status.down) = Default::default();
            status.tasks.iter_mut().for_each(|task| (task.state, task.pid) = ("unknown".into(), None));
            status.watchdogs.iter_mut().for_each(|watchdog| "unknown".clone_into(&mut watchdog.state));
            "it is not connected to a broker".clone_into(&mut waiting);
        }
        v1::FleetNode {
            status: Some(status),
            connected: self.left.is_none(),
            assigned: seen.assigned.clone(),
            passed_over: seen.passed_over.clone(),
            waiting,
            reason: seen.reason.clone(),
            broker: self.broker.to_string(),
            reported: Some(reports::sum(seen.reports.applets.iter().flat_map(|applet| &applet.tallies))),
            round_trip_micros: seen.round_trip.map(|time| time.as_micros() as u64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) fn sighting(cluster: &str, id: u32, incarnation: u64) -> Sighting {
        let status = v1::NodeStatus { environment: "plant".into(), cluster: cluster.into(), id, ..Default::default() };
        Sighting::new(status, incarnation, Moment::now())
    }

    fn listed(census: &Census) -> Vec<(String, bool)> {
        let (nodes, _) = census.page(&Default::default(), usize::MAX).unwrap();
        nodes.into_iter().map(|node| (node.broker, node.connected)).collect()
    }

    #[test]
    fn a_node_is_listed_once_however_it_comes_back() {
        let (mut census, now) = (Census::default(), Instant::now());
        census.see((0, 1), &"here".into(), sighting("c", 0, 1).into());
        census.see((7, 1), &"there".into(), sighting("c", 0, 1).into());
        assert_eq!(listed(&census), [("there".into(), true)]);
        census.lose((0, 1), now);
        census.see((0, 2), &"here".into(), sighting("c", 0, 2).into());
        census.lose((7, 1), now);
        assert!(!census.is_settled("plant"));
        census.lose((0, 2), now);
        assert!(listed(&census) == [("here".into(), false)] && census.is_settled("plant"));
        census.tick(now + REMEMBER);
        assert!(census.nodes.is_empty() && census.identities.is_empty());

        census.see((0, 3), &"here".into(), Sighting { is_last: true, ..sighting("c", 0, 3) }.into());
        census.lose((0, 3), now);
        assert!(census.nodes.is_empty() && census.departures.is_empty());
    }

    #[test]
    fn pages_give_each_node_once_by_count_or_by_size() {
        let mut census = Census::default();
        (0..25).for_each(|n| census.see((0, n.into()), &"here".into(), sighting(&format!("c{}", n / 10), n, 1).into()));
        for (page_size, bytes, pages) in [(0, 1, 1), (10, usize::MAX, 3), (25, usize::MAX, 1), (10, 1, 25)] {
            let (mut request, mut ids) = (v1::GetStatusRequest { page_size, ..Default::default() }, Vec::new());
            for page in 1..=pages {
                let (nodes, token) = census.page(&request, bytes).unwrap();
                assert_eq!(token.is_empty(), page == pages);
                ids.extend(nodes.into_iter().map(|node| node.status.unwrap().id));
                request.page_token = token;
            }
            assert_eq!(ids, Vec::from_iter(0..25));
        }
    }
}

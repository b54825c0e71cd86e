//! Every node that this broker or another has seen, for status and for waits. A `sighting` is what is known of one, and
//! `reports` reckons with what they tell.

mod reports;
mod sighting;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Bound,
    sync::Arc,
    time::Duration,
};

use prost::Message;
use rcode_proto::v1;
pub(crate) use reports::{DERIVED, ROUND_TRIP};
pub(crate) use sighting::{Pick, Sighting};

use crate::clock::Instant;

pub(crate) const MAX_NODES: usize = 200_000;
/// How long a node that has left is remembered.
const REMEMBER: Duration = Duration::from_secs(24 * 3600);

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
    streams: HashMap<Source, Entry>,
    /// Several to one identity where a node has come back unnoticed, or two sites share a cluster's name.
    nodes: BTreeMap<Identity, Vec<Source>>,
    /// How many connected streams have something left to try, by environment.
    unsettled: HashMap<String, usize>,
    departures: BTreeSet<(Instant, Source)>,
}

impl Census {
    pub(crate) fn see(&mut self, source: Source, broker: &Arc<str>, seen: Arc<Sighting>) {
        if let Some(entry) = self.streams.get_mut(&source).filter(|entry| entry.is_connected()) {
            let old = std::mem::replace(&mut entry.seen, Arc::clone(&seen));
            return self.recount(&seen.status, old.is_settled, seen.is_settled);
        }
        self.recount(&seen.status, true, seen.is_settled);
        let identity = identity(&seen.status);
        let gone = self.at(self.nodes.get(&identity).map_or(&[], Vec::as_slice)).filter(|entry| !entry.is_connected());
        let oldest = self.departures.first().filter(|_| self.streams.len() >= MAX_NODES).map(|(_, source)| *source);
        for source in gone.map(|entry| entry.source).chain(oldest).chain([source]).collect::<Vec<_>>() {
            self.forget(source);
        }
        self.nodes.entry(identity).or_default().push(source);
        self.streams.insert(source, Entry { source, broker: Arc::clone(broker), seen, left: None });
    }

    /// The stream has ended.
    pub(crate) fn lose(&mut self, source: Source, now: Instant) {
        let Some(entry) = self.streams.get_mut(&source).filter(|entry| entry.is_connected()) else { return };
        let seen = Arc::clone(&entry.seen);
        let is_alone = self.nodes.get(&identity(&seen.status)).is_some_and(|sources| sources.len() == 1);
        if is_alone && !seen.is_last {
            entry.left = Some(now);
            self.departures.insert((now, source));
        } else {
            self.forget(source);
        }
        self.recount(&seen.status, seen.is_settled, true);
    }

    /// The open streams of other brokers.
    #[cfg(feature = "etcd")]
    pub(crate) fn remote(&self) -> impl Iterator<Item = Source> {
        self.streams.values().filter(|entry| entry.is_connected() && entry.source.0 != 0).map(|entry| entry.source)
    }

    fn recount(&mut self, node: &v1::NodeStatus, was_settled: bool, is_settled: bool) {
        if was_settled == is_settled {
            return;
        }
        match self.unsettled.get_mut(&node.environment) {
            Some(1) if is_settled => drop(self.unsettled.remove(&node.environment)),
            Some(count) if is_settled => *count -= 1,
            Some(count) => *count += 1,
            None => self.unsettled.extend((!is_settled).then(|| (node.environment.clone(), 1))),
        }
    }

    fn forget(&mut self, source: Source) {
        let Some(Entry { seen, left, .. }) = self.streams.remove(&source) else { return };
        if let Some(left) = left {
            self.departures.remove(&(left, source));
        }
        let identity = identity(&seen.status);
        let mut sources = self.nodes.remove(&identity).unwrap_or_default();
        sources.retain(|other| *other != source);
        self.nodes.extend((!sources.is_empty()).then_some((identity, sources)));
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
    fn identities(&self, environment: &str, last: Option<Identity>) -> impl Iterator<Item = (&Identity, &Vec<Source>)> {
        let first = Bound::Included((environment.to_owned(), String::new(), String::new(), 0));
        let all = self.nodes.range((last.map_or(first, Bound::Excluded), Bound::Unbounded));
        all.take_while(move |((own, ..), _)| environment.is_empty() || own == environment)
    }

    /// Each node of an `environment`, or with an empty one of all, once.
    fn entries(&self, environment: &str) -> impl Iterator<Item = &Entry> {
        self.identities(environment, None).flat_map(|(_, sources)| self.distinct(sources))
    }

    fn at<'a>(&'a self, sources: &'a [Source]) -> impl Iterator<Item = &'a Entry> {
        sources.iter().filter_map(|source| self.streams.get(source))
    }

    /// Leaves out a stream whose node has since opened one to another broker.
    fn distinct<'a>(&'a self, sources: &'a [Source]) -> impl Iterator<Item = &'a Entry> {
        let rank = |entry: &Entry| (entry.seen.opened_unix_ms, entry.source);
        let is_later =
            move |it: &Entry, than: &Entry| it.seen.incarnation == than.seen.incarnation && rank(it) > rank(than);
        self.at(sources).filter(move |entry| sources.len() == 1 || !self.at(sources).any(|it| is_later(it, entry)))
    }

    pub(crate) fn connected(&self, environment: &str) -> impl Iterator<Item = &Entry> {
        self.entries(environment).filter(|entry| entry.is_connected())
    }

    /// The nodes of each cluster of an `environment`, or with an empty one of all.
    pub(crate) fn clusters(&self, environment: &str) -> Vec<Vec<&Entry>> {
        let entries: Vec<_> = self.entries(environment).collect();
        entries.chunk_by(|a, b| a.is_beside(b)).map(<[_]>::to_vec).collect()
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
        for ((environment, app, cluster, id), sources) in self.identities(&request.environment, last) {
            let described: Vec<_> =
                self.distinct(sources).map(|entry| entry.describe(!request.without_tasks)).collect();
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

impl Entry {
    pub(crate) fn is_connected(&self) -> bool {
        self.left.is_none()
    }

    /// Whether they are of one cluster.
    fn is_beside(&self, other: &Self) -> bool {
        let (a, b) = (&self.seen.status, &other.seen.status);
        (&a.cluster, &a.app, &a.environment) == (&b.cluster, &b.app, &b.environment)
    }

    pub(crate) fn describe(&self, with_tasks: bool) -> v1::FleetNode {
        let seen = &self.seen;
        let mut status = if with_tasks { v1::NodeStatus::clone(&seen.status) } else { without_tasks(&seen.status) };
        status.problems.extend(Some(seen.pick.remark.clone()).filter(|remark| !remark.is_empty()));
        let mut waiting = seen.waiting.to_string();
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
            assigned: seen.pick.assigned.clone(),
            passed_over: seen.pick.passed_over.clone(),
            waiting,
            reason: seen.pick.reason.clone(),
            broker: self.broker.to_string(),
            reported: Some(reports::sum(seen.reports.applets.iter().flat_map(|applet| &applet.tallies))),
            round_trip_micros: seen.round_trip.map(|time| time.as_micros() as u64),
        }
    }
}

/// Tasks and watchdogs are most of a status, so they are not copied first.
fn without_tasks(status: &v1::NodeStatus) -> v1::NodeStatus {
    v1::NodeStatus {
        id: status.id,
        app: status.app.clone(),
        environment: status.environment.clone(),
        cluster: status.cluster.clone(),
        role: status.role.clone(),
        applet: status.applet.clone(),
        tasks: Vec::new(),
        problems: status.problems.clone(),
        epoch: status.epoch,
        watchdogs: Vec::new(),
        down: status.down.clone(),
        counters: status.counters.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Moment;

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
        assert!(census.nodes.is_empty() && census.streams.is_empty());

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

//! The other brokers on the same etcd. Each keeps its name and its nodes' sightings there under a lease, and follows the
//! others'. So any of them knows the whole fleet, and the one that has been there longest decides.
//!
//! `live/PROCESS` is a broker's [`Presence`], and `live/PROCESS/STREAM` a [`Shared`] sighting.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use etcd_client::{PutOptions, Txn, TxnOp};
use prost::Message;
use rcode_proto::v1;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use crate::{
    census::{Pick, Sighting, Source},
    clock::{Instant, Moment, millis},
    fleet::SessionId,
    hub::{Health, Hub},
    live::{Live, Peer, Topic, Unshared},
    store::{
        MAX_WRITES, StoreError,
        etcd::{Batch, Members},
    },
};

const LIVE: &str = "live/";
/// A broker that has not renewed its lease for this long is gone, in its own eyes too.
const LEASE: Duration = Duration::from_secs(8);
const RENEWAL: Duration = Duration::from_secs(1);
/// A broker that has had nothing to write for this long asks whether etcd is full.
const PROBE: Duration = Duration::from_secs(5);
/// Between two rounds of writes, so that many changes count as one.
const PAUSE: Duration = Duration::from_millis(10);
/// Of one sighting, and of one transaction beyond its last sighting.
const MAX_BYTES: usize = 600 << 10;

#[derive(Clone, PartialEq, Message)]
struct Presence {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(uint64, tag = "2")]
    revision: u64,
    #[prost(string, tag = "3")]
    home: String,
    #[prost(string, tag = "4")]
    trust: String,
}

/// A [`Sighting`].
#[derive(Message)]
struct Shared {
    #[prost(message, required, tag = "1")]
    node: v1::FleetNode,
    #[prost(fixed64, tag = "2")]
    incarnation: u64,
    #[prost(uint64, tag = "3")]
    opened_unix_ms: u64,
    #[prost(message, repeated, tag = "4")]
    floors: Vec<v1::AppletRef>,
    #[prost(message, required, tag = "5")]
    reports: v1::Reports,
    #[prost(uint64, tag = "6")]
    reported_unix_ms: u64,
    #[prost(string, tag = "7")]
    remark: String,
    #[prost(bool, tag = "8")]
    is_settled: bool,
    #[prost(bool, tag = "9")]
    is_last: bool,
}

impl Shared {
    fn of(seen: &Sighting, broker: &str, now: Moment) -> Self {
        let Sighting { incarnation, opened_unix_ms, is_settled, is_last, .. } = *seen;
        let node = v1::FleetNode {
            status: Some(v1::NodeStatus::clone(&seen.status)),
            assigned: seen.pick.assigned.clone(),
            passed_over: seen.pick.passed_over.clone(),
            waiting: seen.waiting.to_string(),
            reason: seen.pick.reason.clone(),
            broker: broker.to_owned(),
            round_trip_micros: seen.round_trip.map(|time| time.as_micros() as u64),
            ..Default::default()
        };
        let reported_unix_ms = now.unix_ms.saturating_sub(millis(now.instant - seen.reported));
        let (floors, reports, remark) =
            (seen.floors.to_vec(), v1::Reports::clone(&seen.reports), seen.pick.remark.clone());
        let whole =
            Self { node, incarnation, opened_unix_ms, floors, reports, reported_unix_ms, remark, is_settled, is_last };
        if whole.encoded_len() <= MAX_BYTES {
            return whole;
        }
        let v1::NodeStatus { id, app, environment, cluster, .. } = v1::NodeStatus::clone(&seen.status);
        let status = v1::NodeStatus { id, app, environment, cluster, role: "unknown".into(), ..Default::default() };
        let node =
            v1::FleetNode { status: Some(status), assigned: None, broker: whole.node.broker, ..Default::default() };
        let remark = format!("its status is too large to share; ask broker {broker}");
        Self { node, incarnation, opened_unix_ms, remark, is_settled, is_last, ..Self::default() }
    }

    fn into_sighting(self, now: Moment) -> (Arc<str>, Sighting) {
        let Self {
            node,
            incarnation,
            opened_unix_ms,
            floors,
            mut reports,
            reported_unix_ms,
            remark,
            is_settled,
            is_last,
        } = self;
        let since = now.unix_ms.saturating_sub(reported_unix_ms);
        let tallies = reports.applets.iter_mut().flat_map(|applet| &mut applet.tallies);
        tallies.for_each(|tally| tally.age_ms = tally.age_ms.saturating_add(since));
        let sighting = Sighting {
            status: node.status.unwrap_or_default().into(),
            incarnation,
            opened_unix_ms,
            floors: floors.into(),
            reports: reports.into(),
            reported: now.instant,
            round_trip: node.round_trip_micros.map(Duration::from_micros),
            pick: Pick { assigned: node.assigned, reason: node.reason, passed_over: node.passed_over, remark }.into(),
            waiting: node.waiting.into(),
            is_settled,
            is_last,
        };
        (node.broker.into(), sighting)
    }
}

pub(crate) struct Peers {
    members: Members,
    /// This process, in its keys. It is also the id of its lease.
    process: u64,
    home: String,
}

impl Peers {
    pub(super) fn new(members: Members, process: u64, home: String) -> Self {
        Self { members, process, home }
    }

    /// Runs for ever.
    pub(crate) async fn run(&self, hub: &Hub) {
        let (batches, mut inbox) = mpsc::channel(16);
        let hear = async {
            while let Some(batch) = inbox.recv().await {
                hub.drive(|live, now| self.hear(live, batch, now));
            }
        };
        tokio::join!(self.members.clone().follow(LIVE, batches, Arc::default()), hear, self.take_part(hub));
    }

    /// Reads the certificates for etcd again.
    pub(crate) async fn reload(&self) -> Result<(), String> {
        self.members.load_certificates().await
    }

    /// Lets the others know at once.
    pub(crate) async fn leave(&self) {
        let lease = self.process as i64;
        let _ = timeout(RENEWAL, self.members.call(|mut client| async move { client.lease_revoke(lease).await })).await;
    }

    async fn take_part(&self, hub: &Hub) {
        let lease = self.process as i64;
        loop {
            // It may be there still, or from a try whose answer was lost.
            let grant = self.members.call(|mut client| async move {
                let options = etcd_client::LeaseGrantOptions::new().with_id(lease);
                let _ = client.lease_revoke(lease).await;
                client.lease_grant(LEASE.as_secs() as i64, Some(options)).await
            });
            let error = match grant.await {
                Ok(_) => {
                    hub.set_health(Health::Serving);
                    hub.set_problem(Topic::Etcd, None);
                    tokio::select! {
                        Err(error) = self.renew(lease) => error,
                        Err(error) = self.tell(hub, lease) => error,
                    }
                }
                // It grants no lease, but it can be read, and nodes would do no better at another broker.
                Err(full @ StoreError::Full(_)) => {
                    hub.set_health(Health::Serving);
                    hub.set_problem(Topic::Etcd, Some(unshared_since(&full)));
                    hub.live()
                        .unshared
                        .iter_mut()
                        .for_each(|unshared| unshared.retain(|_, (_, has_ended)| !*has_ended));
                    sleep(RENEWAL).await;
                    continue;
                }
                Err(error) => error,
            };
            hub.set_health(Health::CutOff);
            let problem = format!("this broker has sent its nodes away, and what it shows may be out of date: {error}");
            hub.set_problem(Topic::Etcd, Some(problem));
            hub.live().peers.remove(&0);
            sleep(RENEWAL).await;
        }
    }

    async fn renew(&self, lease: i64) -> Result<std::convert::Infallible, StoreError> {
        let mut renewed = Instant::now();
        loop {
            sleep(RENEWAL).await;
            let (began, lapsed) =
                (Instant::now(), || StoreError::Unreachable("its lease in etcd has run out".to_owned()));
            let renewal = self.members.call(|mut client| async move { client.lease_keep_alive(lease).await.map(drop) });
            (renewed + LEASE).limit(renewal).await.ok_or_else(lapsed)??;
            renewed = began;
        }
    }

    /// Writes the sightings as they change, and after them the revision that they take account of.
    async fn tell(&self, hub: &Hub, lease: i64) -> Result<std::convert::Infallible, StoreError> {
        let mut told = None;
        // When etcd last took a write, unless it has refused one since.
        let mut had_room = None::<Instant>;
        loop {
            let (unshared, presence) = {
                let mut live = hub.live();
                let (name, home, trust) = (hub.name.to_string(), self.home.clone(), live.trust.clone());
                (
                    live.unshared.replace(BTreeMap::new()).unwrap_or_default(),
                    Presence { name, revision: live.revision, home, trust },
                )
            };
            let news = Some(&presence).filter(|_| told.as_ref() != Some(&presence));
            let has_writes = news.is_some() || unshared.values().any(|(seen, _)| seen.is_some());
            let is_due = has_writes || had_room.is_none_or(|then| then.elapsed() >= PROBE);
            let mut outcome = self.share(&hub.name, &unshared, news, lease).await;
            if outcome.is_ok() && is_due && !has_writes {
                outcome = self.probe().await;
            }
            match outcome {
                Ok(()) => {
                    told = Some(presence);
                    if is_due && had_room.replace(Instant::now()).is_none() {
                        hub.set_problem(Topic::Etcd, None);
                    }
                    sleep(PAUSE).await;
                    let _ = timeout(PROBE, hub.share.notified()).await;
                }
                Err(full @ StoreError::Full(_)) => {
                    had_room = None;
                    hub.set_problem(Topic::Etcd, Some(unshared_since(&full)));
                    self.put_off(hub, unshared).await?;
                    sleep(RENEWAL).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn share(
        &self,
        broker: &str,
        unshared: &BTreeMap<SessionId, Unshared>,
        presence: Option<&Presence>,
        lease: i64,
    ) -> Result<(), StoreError> {
        let put = |key: String, value: Vec<u8>| {
            (value.len(), TxnOp::put(key, value, Some(PutOptions::new().with_lease(lease))))
        };
        let now = Moment::now();
        let seen = unshared.iter().filter_map(|(id, (seen, _))| Some((*id, seen.as_ref()?)));
        let seen = seen.map(|(id, seen)| put(self.stream_key(id), Shared::of(seen, broker, now).encode_to_vec()));
        self.write(seen.collect()).await?;
        // etcd takes a key only once in a transaction.
        let ended = unshared.iter().filter(|(_, (_, has_ended))| *has_ended);
        let mut writes: Vec<_> = ended.map(|(id, _)| (0, TxnOp::delete(self.stream_key(*id), None))).collect();
        writes.extend(presence.map(|presence| put(self.key(), presence.encode_to_vec())));
        self.write(writes).await
    }

    /// Changes nothing. A full etcd refuses a transaction with a put, even in the branch that is not taken.
    async fn probe(&self) -> Result<(), StoreError> {
        let transaction = &Txn::new().or_else([TxnOp::put(self.key(), "", None)]);
        self.members.kv(|mut kv| async move { kv.txn(transaction.clone()).await }).await.map(drop)
    }

    /// Keeps the sightings that a full etcd has refused for the next try. Those of streams that have ended would pile
    /// up, so they are deleted now, one by one, which it still allows.
    async fn put_off(&self, hub: &Hub, unshared: BTreeMap<SessionId, Unshared>) -> Result<(), StoreError> {
        for (id, (seen, has_ended)) in unshared {
            if has_ended {
                let key = &*self.stream_key(id);
                self.members.kv(|mut kv| async move { kv.delete(key, None).await }).await?;
            } else if let Some(unshared) = &mut hub.live().unshared {
                let (later, _) = unshared.entry(id).or_default();
                *later = later.take().or(seen);
            }
        }
        Ok(())
    }

    fn key(&self) -> String {
        self.members.key(&format!("{LIVE}{}", self.process))
    }

    fn stream_key(&self, id: SessionId) -> String {
        format!("{}/{}", self.key(), id.0)
    }

    /// Each of the `writes` comes with its size.
    async fn write(&self, writes: Vec<(usize, TxnOp)>) -> Result<(), StoreError> {
        let mut writes = writes.into_iter().peekable();
        while writes.peek().is_some() {
            let (mut bytes, mut batch) = (0, Vec::new());
            while let Some((size, write)) = writes.next_if(|_| bytes < MAX_BYTES && batch.len() < MAX_WRITES) {
                bytes += size;
                batch.push(write);
            }
            let transaction = &Txn::new().and_then(batch);
            self.members.kv(|mut kv| async move { kv.txn(transaction.clone()).await }).await?;
        }
        Ok(())
    }

    fn hear(&self, live: &mut Live, Batch { is_whole, events }: Batch, now: Moment) {
        let mut vanished: BTreeSet<Source> = live.census.remote().filter(|_| is_whole).collect();
        live.peers.retain(|_, _| !is_whole);
        for event in events {
            let mut numbers = event.key.strip_prefix(LIVE).unwrap_or_default().split('/').map(str::parse::<u64>);
            let Some(Ok(process)) = numbers.next() else { continue };
            let own = process == self.process;
            match (numbers.next(), event.value) {
                (None, value) => {
                    let process = if own { 0 } else { process };
                    live.peers.remove(&process);
                    if let Some(Presence { name, revision, home, trust }) =
                        value.and_then(|value| Presence::decode(value).ok())
                    {
                        live.peers.insert(
                            process,
                            Peer { name: name.into(), revision, seniority: event.created, home, trust },
                        );
                    }
                }
                (Some(Ok(stream)), Some(value)) if !own => {
                    if let Ok((broker, seen)) = Shared::decode(value).map(|shared| shared.into_sighting(now)) {
                        vanished.remove(&(process, stream));
                        live.census.see((process, stream), &broker, seen.into());
                    }
                }
                (Some(Ok(stream)), None) if !own => live.census.lose((process, stream), now.instant),
                _ => {}
            }
        }
        vanished.into_iter().for_each(|source| live.census.lose(source, now.instant));
    }
}

fn unshared_since(full: &StoreError) -> String {
    format!("changes are refused, and what is shown of other brokers and their nodes may be out of date: {full}")
}

//! Reaching etcd through whichever of its members answers, and following keys there.

use std::{error::Error as _, sync::Arc, time::Duration};

use bytes::Bytes;
use etcd_client::{Channel, Client, ConnectOptions, Error, EventType, GetOptions, KeyValue, KvClient, WatchOptions};
use rcode_proto::{
    client::{BrokerUrl, explain},
    tls::ClientTls,
};
use tokio::{
    sync::{Notify, mpsc, watch},
    time::{Instant, sleep, timeout},
};
use tonic::Code;

use crate::store::StoreError;

/// How long one member gets to answer, and all of them: enough for etcd to elect a leader twice.
const ATTEMPT: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(8);
const PAUSE: Duration = Duration::from_millis(100);
/// etcd hangs up on a client that pings more often than every five seconds.
const KEEPALIVE: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: usize = 1 << 30;

#[derive(Clone)]
pub(crate) struct Members {
    clients: Arc<[(BrokerUrl, Client)]>,
    /// The one in use.
    current: Arc<watch::Sender<usize>>,
    prefix: Arc<str>,
}

/// A key as it was put, or deleted.
pub(crate) struct Event {
    /// Without the prefix.
    pub(crate) key: String,
    pub(crate) value: Option<Bytes>,
    pub(crate) created: i64,
    pub(crate) modified: i64,
}

/// One step of [`Members::follow`].
pub(crate) struct Batch {
    /// The events are all the keys that there are.
    pub(crate) is_whole: bool,
    pub(crate) events: Vec<Event>,
}

impl Members {
    /// It connects when it is first used.
    pub(crate) async fn new(urls: &[BrokerUrl], tls: &ClientTls, prefix: &str) -> Result<Self, String> {
        let mut clients = Vec::new();
        for url in urls {
            let endpoint = url.endpoint(tls)?.http2_keep_alive_interval(KEEPALIVE).keep_alive_while_idle(false);
            // A member that is cut off from the others then refuses, where it would stall.
            let options = ConnectOptions::new().with_require_leader(true);
            let client = Client::from_channel(Channel::Tonic(endpoint.connect_lazy()), Some(options)).await;
            clients.push((url.clone(), client.map_err(|error| error.to_string())?));
        }
        if clients.is_empty() {
            return Err("name at least one member of etcd".to_owned());
        }
        let prefix = format!("{}/", prefix.trim_end_matches('/')).into();
        Ok(Self { clients: clients.into(), current: watch::Sender::new(0).into(), prefix })
    }

    pub(crate) fn key(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    pub(crate) fn event(&self, pair: &KeyValue, exists: bool) -> Event {
        Event {
            key: String::from_utf8_lossy(pair.key().get(self.prefix.len()..).unwrap_or_default()).into_owned(),
            value: exists.then(|| Bytes::copy_from_slice(pair.value())),
            created: pair.create_revision(),
            modified: pair.mod_revision(),
        }
    }

    /// Makes a call on the keys. It may be made more than once.
    pub(crate) async fn kv<T, F>(&self, call: impl Fn(KvClient) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.call(|client| call(client.kv_client().max_decoding_message_size(MAX_RESPONSE_BYTES))).await
    }

    /// Makes a call at one member after another, until it is answered.
    pub(crate) async fn call<T, F>(&self, call: impl Fn(Client) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let index = *self.current.borrow();
            let (url, client) = &self.clients[index];
            let why = match timeout(ATTEMPT, call(client.clone())).await {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) => passing(error)?,
                Err(_) => "it does not answer".to_owned(),
            };
            let next = (index + 1) % self.clients.len();
            self.current.send_if_modified(|current| *current == index && std::mem::replace(current, next) != next);
            if Instant::now() >= deadline {
                return Err(StoreError::Unreachable(format!(
                    "etcd is out of reach ({url}: {why}); see that a majority of its members runs"
                )));
            }
            if next == 0 {
                sleep(PAUSE).await;
            }
        }
    }

    /// Sends the keys under `folder`, and then their changes, until `batches` is closed, and notifies `sent` of each. Whenever the watch breaks, as
    /// when its member is lost or its revisions are compacted away, all the keys are read and sent anew.
    pub(crate) async fn follow(self, folder: &'static str, batches: mpsc::Sender<Batch>, sent: Arc<Notify>) {
        let prefix = self.key(folder);
        let follow = async {
            loop {
                self.watch(&prefix, &batches, &sent).await;
                sleep(PAUSE).await;
            }
        };
        tokio::select! {
            () = follow => {}
            () = batches.closed() => {}
        }
    }

    async fn watch(&self, prefix: &str, batches: &mpsc::Sender<Batch>, sent: &Notify) -> Option<()> {
        let send = |batch| async { batches.send(batch).await.map(|()| sent.notify_one()).ok() };
        let all = self.kv(|mut kv| async move { kv.get(prefix, Some(GetOptions::new().with_prefix())).await });
        let all = all.await.ok()?;
        let options = &WatchOptions::new().with_prefix().with_start_revision(all.header()?.revision() + 1);
        send(Batch { is_whole: true, events: all.kvs().iter().map(|pair| self.event(pair, true)).collect() }).await?;
        let open = self.call(|client| async move {
            let mut client = client.watch_client().max_decoding_message_size(MAX_RESPONSE_BYTES);
            client.watch(prefix, Some(options.clone())).await
        });
        let mut stream = open.await.ok()?;
        let mut member = self.current.subscribe();
        loop {
            let response = tokio::select! {
                response = stream.message() => response.ok()?.filter(|response| !response.canceled())?,
                // Other calls have given up on this member, which may hang.
                _ = member.changed() => return None,
            };
            let events = response.events().iter();
            let events = events.filter_map(|it| Some(self.event(it.kv()?, it.event_type() == EventType::Put)));
            send(Batch { is_whole: false, events: events.collect() }).await?;
        }
    }
}

/// The words for an error after which another member may do better. Any other is final.
fn passing(error: Error) -> Result<String, StoreError> {
    let status = match error {
        Error::GRpcStatus(status) if status.source().is_none() => status,
        Error::GRpcStatus(status) => return Ok(explain(&status)),
        Error::TransportError(_) | Error::IoError(_) | Error::WatchError(_) => return Ok(error.to_string()),
        error => return Err(StoreError::Failed(format!("etcd: {error}"))),
    };
    match (status.code(), status.message()) {
        (_, words) if words.contains("too large") || words.contains("larger than max") => Err(StoreError::Full(
            "that is more than etcd takes at once, 1.5 MiB unless its --max-request-bytes is raised".to_owned(),
        )),
        (_, words) if words.contains("database space exceeded") => {
            Err(StoreError::Full("etcd is full; compact and defragment it, disarm its alarm, and try again".to_owned()))
        }
        (Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled | Code::Unknown | Code::Internal, words) => {
            Ok(words.to_owned())
        }
        (_, words) => Err(StoreError::Failed(words.to_owned())),
    }
}

//! Reaching etcd through whichever of its members answers, and following keys there.

use std::{
    error::Error as _,
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use etcd_client::{
    Channel, Client, ConnectOptions, Error, EventType, GetOptions, GetResponse, KeyValue, KvClient, WatchOptions,
};
use rcode_proto::{client::BrokerUrl, tls::ClientTls};
use tokio::{
    sync::{Notify, mpsc, watch},
    time::{Instant, sleep, timeout},
};
use tonic::Code;

use crate::{
    locks::lock,
    store::{StoreError, end_of},
};

/// How long one member gets to answer, and all of them: enough for etcd to elect a leader twice.
const ATTEMPT: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(8);
const PAUSE: Duration = Duration::from_millis(100);
/// etcd hangs up on a client that pings more often than every five seconds.
const KEEPALIVE: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: usize = 1 << 30;
/// Keys are read in pages that a slow link carries well within an [`ATTEMPT`]. Only a single key may take more.
const PAGE_BYTES: usize = 1 << 20;
const FIRST_PAGE_KEYS: usize = 1024;
/// What etcd may send ahead for one call, and so the most that is wasted on a page that turns out too large.
const WINDOW_BYTES: u32 = 512 << 10;

#[derive(Clone)]
pub(crate) struct Members {
    urls: Arc<[BrokerUrl]>,
    tls: Arc<ClientTls>,
    /// One for each of the URLs.
    clients: Arc<Mutex<Vec<Client>>>,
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

/// One step of [`Members::follow`]. One that is empty and not whole says that another page has been read.
pub(crate) struct Batch {
    /// The events are all the keys that there are.
    pub(crate) is_whole: bool,
    pub(crate) events: Vec<Event>,
}

impl Members {
    /// It connects when it is first used.
    pub(crate) async fn new(urls: &[BrokerUrl], tls: &ClientTls, prefix: &str) -> Result<Self, String> {
        if urls.is_empty() {
            return Err("name at least one member of etcd".to_owned());
        }
        let members = Self {
            urls: urls.into(),
            tls: tls.clone().into(),
            clients: Arc::default(),
            current: watch::Sender::new(0).into(),
            prefix: format!("{}/", prefix.trim_end_matches('/')).into(),
        };
        members.load_certificates().await?;
        Ok(members)
    }

    /// Later calls make new connections, with the certificates as their files have them now. Watches that are open go
    /// on. If a file is wrong, nothing changes.
    pub(crate) async fn load_certificates(&self) -> Result<(), String> {
        let mut clients = Vec::new();
        for url in self.urls.iter() {
            let endpoint = url
                .endpoint(&self.tls)
                .map_err(|why| in_terms_of_etcd(&why))?
                .http2_keep_alive_interval(KEEPALIVE)
                .keep_alive_while_idle(false)
                .initial_stream_window_size(WINDOW_BYTES);
            // A member that is cut off from the others then refuses, where it would stall.
            let options = ConnectOptions::new().with_require_leader(true);
            let client = Client::from_channel(Channel::Tonic(endpoint.connect_lazy()), Some(options)).await;
            clients.push(client.map_err(|error| error.to_string())?);
        }
        *lock(&self.clients) = clients;
        Ok(())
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
            let (url, client) = (&self.urls[index], lock(&self.clients)[index].clone());
            let why = match timeout(ATTEMPT, call(client)).await {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) => passing(url, error)?,
                Err(_) => "it does not answer".to_owned(),
            };
            let next = (index + 1) % self.urls.len();
            self.current.send_if_modified(|current| *current == index && std::mem::replace(current, next) != next);
            if Instant::now() >= deadline {
                let advice = "see that a majority of its members runs, and that the --etcd options are right";
                return Err(StoreError::Unreachable(format!("etcd is out of reach ({url}: {why}); {advice}")));
            }
            if next == 0 {
                sleep(PAUSE).await;
            }
        }
    }

    /// The first `limit` of the `keys`, all as of one revision, and that revision. It calls `progress` between pages.
    pub(crate) async fn read(
        &self,
        keys: Range<&str>,
        limit: usize,
        progress: impl Fn(),
    ) -> Result<(Vec<Event>, i64), StoreError> {
        let mut start = self.key(keys.start).into_bytes();
        let mut options = GetOptions::new().with_range(self.key(keys.end));
        let mut events = Vec::new();
        let mut revision = None;
        // etcd limits a page by its keys and not by its bytes, so the right number is found by trying.
        let mut size = FIRST_PAGE_KEYS;
        loop {
            size = size.min(limit - events.len()).max(1);
            if let Some(page) = self.page(&start, &options, size).await? {
                let revision = *revision.get_or_insert(page.header().map_or(0, |header| header.revision()));
                events.extend(page.kvs().iter().take(limit - events.len()).map(|pair| self.event(pair, true)));
                let Some(last) = page.kvs().last().filter(|_| page.more() && events.len() < limit) else {
                    return Ok((events, revision));
                };
                start = [last.key(), b"\0"].concat();
                options = options.with_revision(revision);
                let bytes: usize = page.kvs().iter().map(|pair| pair.key().len() + pair.value().len()).sum();
                size *= if bytes < PAGE_BYTES / 3 { 2 } else { 1 };
            } else {
                size /= 8;
            }
            progress();
        }
    }

    /// So many keys from `start`; none if they are more than a page holds.
    async fn page(&self, start: &[u8], options: &GetOptions, size: usize) -> Result<Option<GetResponse>, StoreError> {
        let bytes = if size == 1 { MAX_RESPONSE_BYTES } else { PAGE_BYTES };
        self.call(|client| async move {
            let options = options.clone().with_limit(size as i64);
            match client.kv_client().max_decoding_message_size(bytes).get(start, Some(options)).await {
                Err(Error::GRpcStatus(status)) if size > 1 && status.message().contains("too large") => Ok(None),
                page => page.map(Some),
            }
        })
        .await
    }

    /// Sends the keys under `folder`, and then their changes, until `batches` is closed, and notifies `sent` of each.
    /// Whenever the watch breaks, as when its member is lost or its revisions are compacted away, all the keys are read
    /// and sent anew.
    pub(crate) async fn follow(self, folder: &'static str, batches: mpsc::Sender<Batch>, sent: Arc<Notify>) {
        let follow = async {
            loop {
                self.watch(folder, &batches, &sent).await;
                sleep(PAUSE).await;
            }
        };
        tokio::select! {
            () = follow => {}
            () = batches.closed() => {}
        }
    }

    async fn watch(&self, folder: &str, batches: &mpsc::Sender<Batch>, sent: &Notify) -> Option<()> {
        let send = |batch| async { batches.send(batch).await.map(|()| sent.notify_one()).ok() };
        let progress = || drop(batches.try_send(Batch { is_whole: false, events: Vec::new() }));
        let (events, revision) = self.read(folder..&end_of(folder), usize::MAX, progress).await.ok()?;
        send(Batch { is_whole: true, events }).await?;
        let prefix = &*self.key(folder);
        let options = &WatchOptions::new().with_prefix().with_start_revision(revision + 1);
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
fn passing(url: &BrokerUrl, error: Error) -> Result<String, StoreError> {
    let status = match error {
        Error::GRpcStatus(status) if status.source().is_none() => status,
        Error::GRpcStatus(status) => return Ok(in_terms_of_etcd(&url.explain_first(&status))),
        Error::TransportError(_) | Error::IoError(_) | Error::WatchError(_) => return Ok(error.to_string()),
        error => return Err(StoreError::Failed(format!("etcd: {error}"))),
    };
    match (status.code(), status.message()) {
        (_, words) if words.contains("too large") || words.contains("larger than max") => Err(StoreError::TooLarge),
        (_, words) if words.contains("database space exceeded") => {
            Err(StoreError::Full("etcd is full; compact and defragment it, disarm its alarm, and try again".to_owned()))
        }
        (Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled | Code::Unknown | Code::Internal, words) => {
            Ok(words.to_owned())
        }
        (_, words) => Err(StoreError::Failed(words.to_owned())),
    }
}

/// Advice on TLS names the options of a broker and its clients. Here the broker is the client.
fn in_terms_of_etcd(why: &str) -> String {
    why.replace("--tls-ca, or tls.ca", "--etcd-ca")
        .replace("--client-ca", "--trusted-ca-file")
        .replace("the broker's", "etcd's")
}

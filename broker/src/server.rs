//! Starting and stopping a broker.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rcode_files::{FileError, durable};
use rcode_proto::Trust;
use rcode_web::{http, listener};
use tokio::{
    net::TcpListener,
    sync::{Notify, watch},
};

use crate::{
    Options,
    catalog::{Act, Catalog, migration},
    clerk::Clerk,
    clock::{Moment, date},
    hub::{Health, Hub, RETRY},
    live::Topic,
    monitor::Monitor,
    options::{ID, STORE},
    policy::{folder, scanner::Scanned, watch::Watcher},
    reload::{Reloader, warn_of_expiry},
    service::{
        Service,
        routes::{report_health, route},
    },
    sharing::{self, Peers},
    store::{
        Store,
        embedded::{Embedded, mark},
    },
};

/// How long calls under way get to finish once the broker is asked to stop.
const DRAIN: Duration = Duration::from_millis(500);
const SAVED: &str = "it was saved in the policy folder";
const FILED: &str = "its file was new, or out of date, at a start";

/// Why a broker did not start, or stopped by itself.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

impl From<FileError> for StartError {
    fn from(error: FileError) -> Self {
        Self(error.to_string())
    }
}

/// A broker that has its port, its store and its policies, and is ready to serve.
pub struct Broker {
    listener: TcpListener,
    address: SocketAddr,
    http: Option<(TcpListener, SocketAddr)>,
    reloader: Reloader,
    rate: u32,
    data: PathBuf,
    policies: PathBuf,
    watcher: Watcher,
}

impl Broker {
    /// Checks all that can be checked before anything is written, then opens the store. It blocks, and must be called
    /// within a tokio runtime; for etcd, one with several threads.
    pub fn start(options: Options) -> Result<Self, StartError> {
        let Options { listen, data, policies, threshold, rate, .. } = options.clone();
        let exposed = [listen].into_iter().chain(options.http).find(|address| !address.ip().is_loopback());
        if let Some(address) = exposed.filter(|_| !options.insecure && options.tls.is_none()) {
            return Err(StartError(format!(
                "on {address}, tokens would cross the network unencrypted; pass --tls-cert and --tls-key, or --insecure"
            )));
        }
        let trust = Trust::new(options.trusted.clone(), threshold).map_err(StartError)?;
        let tls = options.tls.clone().map(|files| files.config().map(|it| (files, watch::Sender::new(it.into()))));
        let tls = tls.transpose().map_err(StartError)?;
        let (watcher, Scanned { files, unfinished }) = Watcher::start(&policies);
        let scan = Ok(files?);
        // A broker with a past starts whatever the folder holds, since other environments depend on it.
        if ![data.join(STORE), mark::path(&data.join(STORE)), data.join(ID)].iter().any(|path| path.exists()) {
            let fresh = folder::review(&policies, &scan, &unfinished, (&Default::default(), &Default::default()));
            fresh.problems.into_iter().next().map_or(Ok(()), |problem| Err(StartError(problem)))?;
        }
        let bind = |address, flag| {
            let failed =
                |error| format!("cannot listen on {address}: {}; choose another {flag}", rcode_files::describe(&error));
            listener::bind(address).map_err(failed).map_err(StartError)
        };
        let (listener, address) = bind(listen, "--listen")?;
        let http = options.http.map(|address| bind(address, "--http")).transpose()?;
        let name: Arc<str> = options.name.clone().unwrap_or_else(|| default_name(address)).into();
        let (has_news, act) =
            (Arc::new(Notify::new()), |why: &str| Act { who: format!("broker {name}"), why: why.to_owned() });
        let open = || {
            let (store, home, peers) = open_store(&options, &has_news)?;
            let clerk = Clerk::start()
                .map_err(|error| StartError(format!("cannot start a thread: {}", rcode_files::describe(&error))))?;
            let retention = options.audit_entries.max(1);
            let mut catalog = clerk
                .wait_for(move || Catalog::open(store, trust, home, retention))
                .map_err(|status| FileError::new(&data, status.message()))?;
            warn_if_behind(catalog.state().read().latest_unix_ms());
            let tokens = catalog.adopt_token_files(&data, &act(FILED))?;
            let upkeep = catalog.keep_up();
            let problems = catalog.take_policies(&policies, &scan, &unfinished, &act(SAVED));
            let hub =
                Arc::new(Hub::new(Arc::clone(&name), catalog, clerk, Arc::clone(&has_news), options.etcd.is_some()));
            hub.set_problem(Topic::Upkeep, upkeep);
            hub.set_problem(Topic::Tokens, tokens);
            hub.set_problem(Topic::Policies, problems);
            Ok::<_, StartError>((hub, peers))
        };
        let (hub, peers) = if options.etcd.is_some() { tokio::task::block_in_place(open) } else { open() }?;
        if hub.state.read().environments.is_empty() {
            let folder = policies.display();
            tracing::warn!("{folder} has no policy yet; no node gets an applet until a *.toml is saved there");
        }
        Ok(Self {
            reloader: Reloader::new(hub, threshold, tls, options.etcd.map(|etcd| etcd.tls).zip(peers)),
            listener,
            address,
            http,
            rate,
            data,
            policies,
            watcher,
        })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address of its monitor.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http.as_ref().map(|(_, address)| *address)
    }

    /// What reloads it while it serves.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Something to ask while it serves, which returns unless its threads or its fleet are stuck. It does not wait for
    /// the store, without which nodes are still served.
    pub fn probe(&self) -> impl AsyncFn() + use<> {
        let hub = Arc::clone(&self.reloader.hub);
        async move || {
            let hub = Arc::clone(&hub);
            let _ = tokio::spawn(async move { drop(hub.live()) }).await;
        }
    }

    /// Serves until `stop` completes, then ends all streams and returns.
    pub async fn serve(self, stop: impl Future<Output = ()>) -> Result<(), StartError> {
        let Reloader { hub, tls, .. } = &self.reloader;
        let service = Arc::new(Service::new(Arc::clone(hub), self.watcher.freshness(), self.data.clone()));
        let (router, reporter) = route(hub, &service, self.rate).map_err(StartError)?;
        let mut health = hub.health.subscribe();
        let stopping = async move { drop(health.wait_for(|health| *health == Health::Stopping).await) };
        let server = async {
            match tls {
                Some((_, config)) => {
                    router
                        .serve_with_incoming_shutdown(
                            listener::secure(self.listener, config.subscribe(), b"h2"),
                            stopping,
                        )
                        .await
                }
                None => router.serve_with_incoming_shutdown(listener::plain(self.listener), stopping).await,
            }
        };
        let drain = async {
            stop.await;
            hub.set_health(Health::Stopping);
            tokio::time::sleep(DRAIN).await;
        };
        let peers = async {
            if let Some((_, peers)) = self.reloader.etcd.as_deref() {
                peers.run(hub).await;
            }
        };
        let monitor = async {
            if let Some((listener, _)) = self.http {
                let monitor = Monitor::new(Arc::clone(hub), Arc::clone(&service), self.rate);
                let tls = tls.as_ref().map(|(_, config)| config.subscribe());
                tokio::join!(http::serve(listener, tls, monitor.routes()), monitor.sample());
            }
        };
        let chores = async {
            let policies = follow_policies(hub, &self.policies, self.watcher);
            let health = report_health(hub, reporter);
            tokio::join!(
                hub.keep_time(),
                hub.follow_store(),
                hub.keep_log(),
                keep_up(hub, &self.data),
                service.pilot.run(),
                policies,
                health,
                monitor,
                peers
            )
        };
        let outcome = tokio::select! {
            outcome = server => outcome.map_err(|error| StartError(format!("the gRPC server failed: {error}"))),
            () = drain => Ok(()),
            _ = chores => Ok(()),
        };
        let _ = tokio::time::timeout(DRAIN * 4, async { tokio::join!(hub.write_notes(), hub.keep_up()) }).await;
        if let Some((_, peers)) = self.reloader.etcd.as_deref() {
            peers.leave().await;
        }
        outcome
    }
}

/// The store, this broker's home in it, and its place among any others.
type Opened = (Box<dyn Store>, String, Option<Peers>);

fn open_store(options: &Options, has_news: &Arc<Notify>) -> Result<Opened, StartError> {
    let [has_store, has_id] = [STORE, ID].map(|name| options.data.join(name).exists());
    if options.etcd.is_none() && has_id {
        let problem = format!("it has been used with etcd; pass --etcd, or to go on without, delete its {ID}");
        return Err(FileError::new(&options.data, problem).into());
    }
    if let Some(etcd) = &options.etcd {
        if has_store && !has_id {
            tracing::warn!(
                "the embedded store is not used with --etcd; `rcode export` and `rcode import` bring it over"
            );
        }
        let (store, home, peers) = sharing::open(options, etcd, Arc::clone(has_news)).map_err(StartError)?;
        return Ok((store, home, Some(peers)));
    }
    durable::create_folder(&options.data)?;
    let store = Embedded::open(&options.data.join(STORE), migration::from_format_1);
    let store = store.map_err(|error| FileError::new(&options.data, error))?;
    Ok((Box::new(store), migration::EMBEDDED_HOME.to_owned(), None))
}

fn default_name(address: SocketAddr) -> String {
    match address.ip().is_unspecified() {
        true => format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), address.port()),
        false => address.to_string(),
    }
}

fn warn_if_behind(latest_unix_ms: u64) {
    const TOLERANCE_MS: u64 = 60_000;
    let now = Moment::now().unix_ms;
    if now + TOLERANCE_MS < latest_unix_ms {
        let (now, latest) = (date(now), date(latest_unix_ms));
        tracing::warn!("the clock shows {now}, and the store was last written at {latest}; set it, if it is behind");
    }
}

/// Looks after the store and the certificates, and takes up the token files in `data` that found it full, for ever.
async fn keep_up(hub: &Arc<Hub>, data: &Path) {
    loop {
        tokio::time::sleep(RETRY).await;
        warn_of_expiry(hub);
        hub.keep_up().await;
        if hub.live().problems.get(&Topic::Tokens).is_some_and(|waiting| !waiting.is_empty()) {
            let (data, act) = (data.to_owned(), hub.act(FILED));
            if let Ok(adopted) = hub.with_catalog(move |catalog| Ok(catalog.adopt_token_files(&data, &act))).await {
                hub.set_problem(Topic::Tokens, adopted.unwrap_or_else(|error| vec![error.to_string()]));
            }
        }
    }
}

async fn follow_policies(hub: &Arc<Hub>, folder: &Path, mut watcher: Watcher) {
    loop {
        let (Scanned { files, unfinished }, folder, act) =
            (watcher.next_scan().await, folder.to_owned(), hub.act(SAVED));
        let take = move |catalog: &mut Catalog| Ok(catalog.take_policies(&folder, &files, &unfinished, &act));
        if let Ok(problems) = hub.with_catalog(take).await {
            hub.set_problem(Topic::Policies, problems);
        }
    }
}

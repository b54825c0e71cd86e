//! Starting and stopping a broker.

use std::{
    collections::BTreeSet,
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rcode_files::{FileError, durable};
use rcode_proto::{
    MAX_MESSAGE_BYTES, PublicKey,
    client::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT},
    v1::{admin_server::AdminServer, negotiation_server::NegotiationServer},
};
use tokio::net::{TcpListener, TcpSocket};
use tonic::{
    service::interceptor::InterceptedService,
    transport::{Server, server::TcpIncoming},
};

use crate::{
    access::Gate,
    catalog::Catalog,
    folder::{self, Policies},
    hub::Hub,
    service::Service,
    store::Store,
    watch::Watcher,
};

/// Connections that may wait to be accepted: after a restart, a whole fleet comes at once.
const BACKLOG: u32 = 4096;
/// The largest offer or status from a node.
const MAX_NODE_MESSAGE_BYTES: usize = 16 << 20;
/// How long calls under way get to finish once the broker is asked to stop.
const DRAIN: Duration = Duration::from_millis(500);

/// How to run a broker.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The address for gRPC. Port 0 takes a free one.
    pub listen: SocketAddr,
    /// The folder for the store and the tokens.
    pub data: PathBuf,
    /// The folder of policies.
    pub policies: PathBuf,
    /// The keys whose applets may be published.
    pub trusted: Vec<PublicKey>,
    /// Allows an address beyond loopback, where tokens cross the network in the clear.
    pub insecure: bool,
}

impl Options {
    /// Options with only what is required.
    pub fn new(listen: SocketAddr, data: PathBuf, policies: PathBuf, trusted: Vec<PublicKey>) -> Self {
        Self { listen, data, policies, trusted, insecure: false }
    }
}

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
    hub: Arc<Hub>,
    gate: Gate,
    policies: PathBuf,
    watcher: Watcher,
}

impl Broker {
    /// Checks all that can be checked before anything is written, then opens the data folder. It blocks, and must be
    /// called within a tokio runtime.
    pub fn start(options: Options) -> Result<Self, StartError> {
        let Options { listen, data, policies, trusted, insecure } = options;
        if !listen.ip().is_loopback() && !insecure {
            return Err(StartError(format!(
                "on {listen}, tokens would cross the network unencrypted; listen on 127.0.0.1 behind a tunnel, or pass --insecure"
            )));
        }
        let watcher = Watcher::new(&policies);
        let scan = folder::scan(&policies)?;
        let store_folder = data.join("store");
        // A broker with a past starts whatever the folder holds, since other environments depend on it.
        if !store_folder.exists() {
            let fresh = Policies::default().updated(&policies, Ok(scan.clone()), &BTreeSet::new());
            fresh.problems.into_iter().next().map_or(Ok(()), |problem| Err(StartError(problem)))?;
        }
        let (listener, address) = bind(listen).map_err(|error| {
            StartError(format!("cannot listen on {listen}: {}; choose another --listen", rcode_files::describe(&error)))
        })?;
        durable::create_folder(&data)?;
        let in_store = |error| FileError::new(&data, error);
        let mut catalog =
            Store::open(&store_folder).and_then(|store| Catalog::open(store, trusted)).map_err(in_store)?;
        let gate = Gate::open(&data)?;
        catalog.set_policies(catalog.policies().updated(&policies, Ok(scan), &BTreeSet::new())).map_err(in_store)?;
        if catalog.policies().files.is_empty() {
            tracing::warn!(
                "{} has no policy yet; no node gets an applet until a *.toml is saved there",
                policies.display()
            );
        }
        Ok(Self { listener, address, hub: Hub::new(catalog).into(), gate, policies, watcher })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop` completes, then ends all streams and returns.
    pub async fn serve(self, stop: impl Future<Output = ()>) -> Result<(), StartError> {
        let Self { listener, hub, gate, policies, watcher, .. } = self;
        let service = Service { hub: Arc::clone(&hub), policies: watcher.freshness() };
        let nodes = NegotiationServer::new(service.clone()).max_decoding_message_size(MAX_NODE_MESSAGE_BYTES);
        let admin = AdminServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let (_reporter, health) = tonic_health::server::health_reporter();
        let mut stopping = hub.stopping.subscribe();
        let server = Server::builder()
            .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
            .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
            .add_service(health)
            .add_service(InterceptedService::new(nodes, gate.for_nodes()))
            .add_service(InterceptedService::new(admin, gate))
            // With a listener of our own, the builder's nodelay is ignored.
            .serve_with_incoming_shutdown(TcpIncoming::from(listener).with_nodelay(Some(true)), async move {
                let _ = stopping.wait_for(|stopping| *stopping).await;
            });
        let drain = async {
            stop.await;
            hub.stop();
            tokio::time::sleep(DRAIN).await;
        };
        tokio::select! {
            outcome = server => outcome.map_err(|error| StartError(format!("the gRPC server failed: {error}"))),
            () = drain => Ok(()),
            () = hub.keep_time() => Ok(()),
            () = follow_policies(&hub, &policies, watcher) => Ok(()),
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let bound = socket.local_addr()?;
    Ok((socket.listen(BACKLOG)?, bound))
}

async fn follow_policies(hub: &Arc<Hub>, folder: &Path, mut watcher: Watcher) {
    loop {
        let (writes, folder) = (watcher.due().await, folder.to_owned());
        // A failure is logged, and the next scan tries again.
        let _ = hub
            .with_catalog(move |catalog| {
                let scan = folder::scan(&folder);
                // Asked after the scan, so that a write which began during it is known.
                let next = catalog.policies().updated(&folder, scan, &writes.unfinished());
                let changed = next != *catalog.policies();
                catalog.set_policies(next)?;
                Ok(((), changed))
            })
            .await;
    }
}

//! A node's `/metrics`. It asks the node for its status, so a scrape never touches recovery's state. It shares the
//! node's main thread, so it reads files on others.

mod figures;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{anyhow, ensure};
use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::get,
};
use rcode_files::{FileError, durable, secret};
use rcode_node::{FileReader, Handle};
use rcode_proto::tls::{ServerTls, Validity};
use rcode_web::{Metrics, http, listener};
use rustls::ServerConfig;
use subtle::ConstantTimeEq;
use tokio::{net::TcpListener, sync::watch};
use tokio_stream::{StreamExt, wrappers::SignalStream};

use crate::{
    listening, signals,
    values::{ListenAddress, listen_address},
};

const READ_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(next_help_heading = "Metrics")]
pub(crate) struct MetricsArgs {
    /// Serve Prometheus's /metrics at this address
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    http: Option<ListenAddress>,
    /// The file with the bearer token that it takes [default: metrics.token in the data folder, made if need be]
    #[arg(long, value_name = "FILE", requires = "http")]
    http_token_file: Option<PathBuf>,
    #[command(flatten)]
    tls: listening::TlsArgs,
}

/// It has its port, and waits for a node to serve the metrics of.
pub(crate) struct Server {
    listener: TcpListener,
    token_file: PathBuf,
    tls: Option<Tls>,
}

struct Tls {
    files: ServerTls,
    config: watch::Sender<Arc<ServerConfig>>,
    validity: Option<Validity>,
    hangups: SignalStream,
}

struct Endpoint {
    node: Handle,
    token_file: PathBuf,
    reader: FileReader,
}

impl MetricsArgs {
    pub(crate) fn bind(self, data: &Path, insecure: bool) -> anyhow::Result<Option<Server>> {
        let Some(address) = self.http else { return Ok(None) };
        let (address, files) = (address.resolve("--http")?, self.tls.files());
        ensure!(
            address.ip().is_loopback() || files.is_some() || insecure,
            "on {address}, the token would cross the network unencrypted; pass --tls-cert and --tls-key, or --insecure"
        );
        let tls = files.map(Tls::read).transpose()?;
        let (listener, address) = listener::bind(address).map_err(|error| {
            anyhow!("cannot listen on {address}: {}; choose another --http", rcode_files::describe(&error))
        })?;
        let token_file = self.http_token_file.clone().unwrap_or_else(|| data.join("metrics.token"));
        if self.http_token_file.is_some() || token_file.exists() {
            secret::read_token(&token_file)?;
        } else {
            durable::create_folder(data)?;
            // A full disk must not keep the tasks from starting.
            if let Err(error) = durable::replace(&token_file, secret::generate()?.as_bytes(), durable::PRIVATE) {
                tracing::warn!("nobody can read the metrics until there is a token in {error}");
            }
        }
        tracing::info!("metrics are at http{}://{address}/metrics", if tls.is_some() { "s" } else { "" });
        Ok(Some(Server { listener, token_file, tls }))
    }
}

impl Server {
    pub(crate) async fn serve(self, node: Handle) {
        let endpoint = Endpoint { node: node.clone(), token_file: self.token_file, reader: FileReader::default() };
        let routes = Router::new().route("/metrics", get(scrape)).with_state(endpoint.into());
        let server = http::serve(self.listener, self.tls.as_ref().map(|tls| tls.config.subscribe()), routes);
        match self.tls {
            Some(tls) => tokio::join!(server, tls.renew_at_hangups(node)).0,
            None => server.await,
        }
    }
}

impl Tls {
    fn read(files: ServerTls) -> anyhow::Result<Self> {
        let config = watch::Sender::new(files.config().map_err(anyhow::Error::msg)?.into());
        Ok(Self { config, validity: files.validity(), files, hangups: signals::hangups()? })
    }

    async fn renew_at_hangups(mut self, node: Handle) {
        let reader = FileReader::default();
        node.set_metrics_certificate(self.validity.clone());
        while self.hangups.next().await.is_some() {
            let (files, in_use) = (self.files.clone(), self.validity.clone());
            let read = reader.run(READ_TIMEOUT, move || renew(&files, in_use.as_ref())).await;
            match read.unwrap_or_else(|why| Err(format!("the new one, or its key, {why}"))) {
                Ok((config, validity)) => {
                    self.config.send_replace(config.into());
                    node.set_metrics_certificate(validity.clone());
                    self.validity = validity;
                }
                Err(why) => tracing::warn!("the metrics keep their certificate: {why}"),
            }
        }
    }
}

fn renew(files: &ServerTls, in_use: Option<&Validity>) -> Result<(ServerConfig, Option<Validity>), String> {
    let (config, validity) = (files.config()?, files.validity());
    if let Some(validity) = &validity {
        validity.check_renewal(in_use)?;
    }
    Ok((config, validity))
}

async fn scrape(State(endpoint): State<Arc<Endpoint>>, headers: HeaderMap) -> Result<Metrics, (StatusCode, String)> {
    let unauthorized =
        || (StatusCode::UNAUTHORIZED, "this needs the node's token, as `authorization: Bearer TOKEN`\n".to_owned());
    let unavailable = |why: &str| (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n"));
    let given = http::bearer(http::authorization(&headers)).ok_or_else(unauthorized)?;
    // Read each time, so that a new token needs no restart.
    let path = endpoint.token_file.clone();
    let own = endpoint.reader.run(READ_TIMEOUT, move || secret::read_token(&path)).await;
    let own: Result<_, FileError> = own.map_err(|why| unavailable(&format!("the node's token {why}")))?;
    if !own.is_ok_and(|own| given.as_bytes().ct_eq(own.as_bytes()).into()) {
        return Err(unauthorized());
    }
    let nodes = endpoint.node.status().await.ok_or_else(|| unavailable("the node has stopped"))?;
    let mut metrics = figures::of(&nodes);
    for certificate in endpoint.node.certificates() {
        metrics.certificate(certificate.file(), certificate.expiry_seconds());
    }
    Ok(metrics)
}

//! A node's `/metrics`. It asks the node as `rcode status --node` does, so a scrape never touches recovery's state.

mod figures;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{anyhow, ensure};
use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::get,
};
use rcode_files::{durable, secret};
use rcode_proto::tls::ServerTls;
use rcode_web::{Metrics, http, listener};
use subtle::ConstantTimeEq;
use tokio_stream::StreamExt;

use crate::{listening, signals, values::socket_address};

#[derive(clap::Args)]
#[command(next_help_heading = "Metrics")]
pub(crate) struct MetricsArgs {
    /// Serve Prometheus's /metrics at this address
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    http: Option<SocketAddr>,
    /// The file with the bearer token that it takes [default: metrics.token in the data folder, made if need be]
    #[arg(long, value_name = "FILE", requires = "http")]
    http_token_file: Option<PathBuf>,
    #[command(flatten)]
    tls: listening::TlsArgs,
}

struct Endpoint {
    data: PathBuf,
    token_file: PathBuf,
}

impl MetricsArgs {
    /// Takes the port now, and gives what serves on it.
    pub(crate) fn bind(self, data: &Path, insecure: bool) -> anyhow::Result<Option<impl Future<Output = ()> + use<>>> {
        let Some(address) = self.http else { return Ok(None) };
        let files = self.tls.files();
        ensure!(
            address.ip().is_loopback() || files.is_some() || insecure,
            "on {address}, the token would cross the network unencrypted; pass --tls-cert and --tls-key, or --insecure"
        );
        let config = files.as_ref().map(ServerTls::config).transpose().map_err(anyhow::Error::msg)?;
        let config = config.map(|config| tokio::sync::watch::Sender::new(Arc::new(config)));
        let (listener, address) = listener::bind(address).map_err(|error| {
            anyhow!("cannot listen on {address}: {}; choose another --http", rcode_files::describe(&error))
        })?;
        let token_file = self.http_token_file.clone().unwrap_or_else(|| data.join("metrics.token"));
        if self.http_token_file.is_none() && !token_file.exists() {
            durable::create_folder(data)?;
            durable::replace(&token_file, secret::generate()?.as_bytes(), durable::PRIVATE)?;
        }
        secret::read_token(&token_file)?;
        tracing::info!("metrics are at http{}://{address}/metrics", if config.is_some() { "s" } else { "" });
        let routes =
            Router::new().route("/metrics", get(scrape)).with_state(Endpoint { data: data.into(), token_file }.into());
        let (server, mut hangups) =
            (http::serve(listener, config.as_ref().map(|it| it.subscribe()), routes), signals::hangups()?);
        let renew = async move {
            while let Some((((), files), config)) = hangups.next().await.zip(files.as_ref()).zip(config.as_ref()) {
                match files.config() {
                    Ok(renewed) => drop(config.send_replace(renewed.into())),
                    Err(why) => tracing::warn!("the metrics keep their certificate: {why}"),
                }
            }
        };
        Ok(Some(async { tokio::join!(server, renew).0 }))
    }
}

async fn scrape(State(endpoint): State<Arc<Endpoint>>, headers: HeaderMap) -> Result<Metrics, (StatusCode, String)> {
    // Read each time, so that a new token needs no restart.
    let tokens = http::bearer(http::authorization(&headers))
        .and_then(|it| Some((it, secret::read_token(&endpoint.token_file).ok()?)));
    if !tokens.is_some_and(|(given, own)| given.as_bytes().ct_eq(own.as_bytes()).into()) {
        return Err((
            StatusCode::UNAUTHORIZED,
            "this needs the node's token, as `authorization: Bearer TOKEN`\n".to_owned(),
        ));
    }
    let nodes = rcode_node::query_status(&endpoint.data).await;
    let nodes = nodes.map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, format!("{}\n", error.problem())))?;
    Ok(figures::of(&nodes))
}

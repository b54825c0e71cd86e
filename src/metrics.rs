//! A node's `/metrics`. It asks the node as `rcode status --node` does, so a scrape never touches recovery's state.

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
use rcode_proto::{tls::ServerTls, v1};
use rcode_web::{Metrics, http, listener};
use subtle::ConstantTimeEq;
use tokio_stream::StreamExt;

use crate::{listening, signals};

#[derive(clap::Args)]
#[command(next_help_heading = "Metrics")]
pub(crate) struct MetricsArgs {
    /// Serve Prometheus's /metrics at this address
    #[arg(long, value_name = "ADDR", value_parser = listening::address)]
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
    let mut metrics = Metrics::of_version(env!("CARGO_PKG_VERSION"));
    if let Some((own, peers)) = nodes.split_first() {
        add_node(&mut metrics, own, peers);
        add_counters(&mut metrics, &own.counters.clone().unwrap_or_default());
        own.tasks.iter().for_each(|task| add_task(&mut metrics, task));
    }
    Ok(metrics)
}

fn add_node(metrics: &mut Metrics, own: &v1::NodeStatus, peers: &[v1::NodeStatus]) {
    let id = own.id.to_string();
    let identity =
        [("environment", own.environment.as_str()), ("app", &own.app), ("cluster", &own.cluster), ("node", &id)];
    metrics.gauge("node_info", "Always 1, with who the node is.", &identity, 1);
    for role in ["manager", "assistant", "electing"] {
        metrics.gauge("node_role", "1 for its role.", &[("role", role)], own.role == role);
    }
    metrics.gauge("node_epoch", "Grows with every election.", &[], own.epoch as f64);
    metrics.gauge("node_problems", "The problems that status shows of it.", &[], own.problems.len() as f64);
    let down = peers.iter().filter(|peer| peer.role == "down").count();
    metrics.gauge("node_peers_down", "The nodes of its cluster that are down.", &[], down as f64);
    let applet = own.applet.clone().unwrap_or_default();
    metrics.gauge(
        "node_applet_version",
        "The version in force; 0 with no applet.",
        &[("applet", &applet.name)],
        applet.version,
    );
    for watchdog in &own.watchdogs {
        let labels = [("watchdog", &*watchdog.id.to_string())];
        metrics.gauge("watchdog_expired", "1 while it misses its heartbeats.", &labels, watchdog.state == "expired");
    }
}

fn add_counters(metrics: &mut Metrics, counters: &v1::Counters) {
    metrics.counter("node_runs_total", "Recovery runs, as manager.", &[], counters.runs);
    metrics.counter("node_errors_total", "Errors of tasks, as manager.", &[], counters.errors);
    metrics.counter("node_swaps_total", "Applets put in force.", &[], counters.swaps);
    metrics.counter(
        "node_incidents_dropped_total",
        "Incidents that its history lacks.",
        &[],
        counters.incidents_dropped,
    );
    for (outcome, count) in [("recovered", counters.recovered), ("failed", counters.failed)] {
        metrics.counter(
            "node_recoveries_total",
            "Recoveries that have ended, as manager.",
            &[("outcome", outcome)],
            count,
        );
    }
    let bounds = (0..8).map(|power| f64::from(4u32.pow(power)) / 1e3).chain([f64::INFINITY]);
    let buckets = bounds.zip(counters.recovery_buckets.iter().copied().chain(std::iter::repeat(0))).collect();
    let help = "From an error's detection until the run's last action was done.";
    metrics.histogram("node_recovery_seconds", help, buckets, counters.recovery_micros as f64 / 1e6);
}

fn add_task(metrics: &mut Metrics, task: &v1::TaskStatus) {
    let labels = [("task", &*task.id.to_string()), ("name", &task.name)];
    metrics.gauge("task_running", "1 while its process runs.", &labels, task.state == "running");
    metrics.gauge("task_failed", "1 while it has failed, and is not recovered.", &labels, task.state == "failed");
    metrics.gauge("task_pending_errors", "Its errors that no section has handled.", &labels, task.pending.len() as f64);
    metrics.gauge("task_alpha_score", "Its alpha-count score.", &labels, task.score_now);
    metrics.gauge(
        "task_alpha_threshold",
        "The score above which its faults are not transient.",
        &labels,
        task.threshold,
    );
    metrics.gauge("task_mailbox_messages", "Messages that wait for it.", &labels, task.mailbox);
    metrics.counter("task_restarts_total", "How often recovery has restarted it.", &labels, task.restarts);
}

//! How operators' commands reach the broker.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use rcode_proto::{
    client::{BrokerUrl, Connection, explain},
    v1::admin_client::AdminClient,
};
use tonic::{Code, Response, Status};

use crate::terminal::Usage;

/// The status of the largest fleet.
const MAX_RESPONSE_BYTES: usize = 1 << 30;
/// A broker that keeps the connection alive and never answers has a stuck disk, most likely.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
const STARTING: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Broker")]
pub(crate) struct BrokerArgs {
    /// The broker
    #[arg(long, env = "RCODE_BROKER", value_name = "URL", default_value = "http://127.0.0.1:7400")]
    broker: String,
    /// The file with its admin token: admin.token in its data folder
    #[arg(long, env = "RCODE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Send the token unencrypted to a broker beyond loopback
    #[arg(long)]
    insecure: bool,
}

pub(crate) struct Admin {
    url: BrokerUrl,
    client: AdminClient<Connection>,
}

impl BrokerArgs {
    pub(crate) async fn connect(&self) -> anyhow::Result<Admin> {
        let url = self.broker.parse().map_err(|why| Usage(format!("--broker: {why}")))?;
        let missing = || {
            Usage("the broker needs a token: pass --token-file DATA/admin.token, or set RCODE_TOKEN_FILE".to_owned())
        };
        let token = rcode_files::secret::read_token(self.token_file.as_ref().ok_or_else(missing)?)?;
        BrokerUrl::check_private(&url, self.insecure).map_err(anyhow::Error::msg)?;
        // A broker that was started a moment ago, as by the line before in a script, gets time to listen.
        let began = Instant::now();
        loop {
            match Admin::connect(url.clone(), &token).await {
                Err(_) if began.elapsed() < STARTING => tokio::time::sleep(STARTING / 40).await,
                outcome => return outcome,
            }
        }
    }
}

impl Admin {
    pub(crate) async fn connect(url: BrokerUrl, token: &str) -> anyhow::Result<Self> {
        let connection = url.connect(token).await;
        let connection = connection.map_err(|why| {
            anyhow!("cannot reach a broker at {url}: {why}; start one, or name another with --broker")
        })?;
        Ok(Self { url, client: AdminClient::new(connection).max_decoding_message_size(MAX_RESPONSE_BYTES) })
    }

    /// Makes one call.
    pub(crate) async fn call<T>(
        &mut self,
        call: impl AsyncFnOnce(&mut AdminClient<Connection>) -> Result<Response<T>, Status>,
    ) -> Result<T, Refused> {
        self.call_waiting(Duration::ZERO, call).await
    }

    /// Makes a call that may rightly take `wait`.
    pub(crate) async fn call_waiting<T>(
        &mut self,
        wait: Duration,
        call: impl AsyncFnOnce(&mut AdminClient<Connection>) -> Result<Response<T>, Status>,
    ) -> Result<T, Refused> {
        let outcome = tokio::time::timeout(wait + CALL_TIMEOUT, call(&mut self.client)).await;
        outcome
            .unwrap_or_else(|_| Err(Status::deadline_exceeded("it does not answer")))
            .map(Response::into_inner)
            .map_err(|status| {
                let about_the_request = matches!(
                    status.code(),
                    Code::NotFound | Code::AlreadyExists | Code::InvalidArgument | Code::Aborted
                );
                let place = if about_the_request { String::new() } else { format!("broker {}: ", self.url) };
                Refused { code: status.code(), message: place + &explain(&status) }
            })
    }
}

/// A call that failed.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Refused {
    pub(crate) code: Code,
    message: String,
}

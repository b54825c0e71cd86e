//! How operators' commands reach the broker.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::bail;
use rcode_proto::{
    client::{BrokerUrl, Connection, KEEPALIVE_TIMEOUT, explain},
    tls::ClientTls,
    v1::{self, admin_client::AdminClient},
};
use tonic::{Code, Response, Status};
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};

use crate::failure::Usage;

/// The end of a wait for the largest fleet.
const MAX_RESPONSE_BYTES: usize = 1 << 30;
/// A broker that keeps the connection alive and never answers has a stuck disk, most likely.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
const STARTING: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Broker")]
pub(crate) struct BrokerArgs {
    /// The broker; or several, with commas between them, of which the first that serves is used
    #[arg(long, env = "RCODE_BROKER", value_name = "URL", default_value = "http://127.0.0.1:7400")]
    broker: String,
    /// The file with its token: admin.token in its data folder, or read.token to look only
    #[arg(long, env = "RCODE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authority that signed an https broker's certificate [default: the system's]
    #[arg(long, env = "RCODE_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Your certificate, for a broker that asks for one
    #[arg(long, env = "RCODE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, env = "RCODE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Send the token unencrypted to a broker beyond loopback
    #[arg(long)]
    insecure: bool,
}

/// For commands that change something.
#[derive(clap::Args)]
pub(crate) struct Why {
    /// The reason, for the audit log
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub(crate) why: String,
}

pub(crate) struct Admin {
    url: BrokerUrl,
    client: AdminClient<Connection>,
    has_answered: bool,
}

impl BrokerArgs {
    pub(crate) fn names_several(&self) -> bool {
        self.broker.contains(',')
    }

    pub(crate) async fn connect(&self) -> anyhow::Result<Admin> {
        let urls =
            self.broker.split(',').map(|url| url.trim().parse().map_err(|why| Usage(format!("--broker: {why}"))));
        let urls: Vec<BrokerUrl> = urls.collect::<Result<_, _>>()?;
        let missing = || {
            Usage("the broker needs a token: pass --token-file DATA/admin.token, or set RCODE_TOKEN_FILE".to_owned())
        };
        let token = rcode_files::secret::read_token(self.token_file.as_ref().ok_or_else(missing)?)?;
        let mut tls = ClientTls::default();
        (tls.ca, tls.identity) = (self.tls_ca.clone(), self.tls_cert.clone().zip(self.tls_key.clone()));
        for url in &urls {
            url.check_private(self.insecure).and_then(|()| url.endpoint(&tls)).map_err(anyhow::Error::msg)?;
        }
        // A broker that was started a moment ago, as by the line before in a script, gets time to listen.
        let began = Instant::now();
        loop {
            let mut failures = Vec::new();
            for (url, is_last) in urls.iter().zip((1..).map(|count| count == urls.len())) {
                match url.connect_with(&token, &tls).await {
                    Ok(connection) if is_last || is_serving(connection.clone()).await => {
                        return Ok(Admin::new(url, connection));
                    }
                    Ok(_) => failures.push(format!("{url}: it is not serving")),
                    Err(why) => failures.push(format!("{url}: {why}")),
                }
            }
            if began.elapsed() > STARTING {
                let advice = if failures.iter().any(|it| it.contains("; ")) {
                    ""
                } else {
                    "; start one, or name another with --broker"
                };
                bail!("cannot reach a broker at {}{advice}", failures.join(", or at "));
            }
            tokio::time::sleep(STARTING / 40).await;
        }
    }
}

async fn is_serving(connection: Connection) -> bool {
    let check = async { HealthClient::new(connection).check(HealthCheckRequest::default()).await };
    let answer = tokio::time::timeout(KEEPALIVE_TIMEOUT, check).await;
    answer.is_ok_and(|answer| answer.is_ok_and(|answer| answer.get_ref().status() == ServingStatus::Serving))
}

impl Admin {
    pub(crate) fn new(url: &BrokerUrl, connection: Connection) -> Self {
        Self {
            url: url.clone(),
            has_answered: false,
            client: AdminClient::new(connection).max_decoding_message_size(MAX_RESPONSE_BYTES),
        }
    }

    /// Gathers a listing. `page` asks for the page of a token, and gives its items and the next token.
    pub(crate) async fn list<T>(
        &mut self,
        mut page: impl AsyncFnMut(&mut AdminClient<Connection>, String) -> Result<(Vec<T>, String), Status>,
    ) -> Result<Vec<T>, Refused> {
        let (mut all, mut token) = (Vec::new(), String::new());
        loop {
            let (items, next) = self.call(async |client| page(client, token).await.map(Response::new)).await?;
            all.extend(items);
            if next.is_empty() {
                return Ok(all);
            }
            token = next;
        }
    }

    /// All the pages of status, as one.
    pub(crate) async fn status(&mut self, request: v1::GetStatusRequest) -> Result<v1::GetStatusResponse, Refused> {
        let mut first = None;
        let page = async |client: &mut AdminClient<_>, page_token| {
            let request = v1::GetStatusRequest { page_size: 1000, page_token, ..request.clone() };
            let mut page = client.get_status(request).await?.into_inner();
            let rest = (std::mem::take(&mut page.nodes), std::mem::take(&mut page.next_page_token));
            first.get_or_insert(page);
            Ok(rest)
        };
        let nodes = self.list(page).await?;
        Ok(v1::GetStatusResponse { nodes, ..first.unwrap_or_default() })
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
        let is_first = !std::mem::replace(&mut self.has_answered, true);
        outcome
            .unwrap_or_else(|_| Err(Status::deadline_exceeded("it does not answer")))
            .map(Response::into_inner)
            .map_err(|status| {
                let about_the_request = matches!(
                    status.code(),
                    Code::NotFound
                        | Code::AlreadyExists
                        | Code::InvalidArgument
                        | Code::Aborted
                        | Code::FailedPrecondition
                );
                let place = if about_the_request { String::new() } else { format!("broker {}: ", self.url) };
                let is_lost = std::error::Error::source(&status).is_some();
                let why = if is_first { self.url.explain_first(&status) } else { explain(&status) };
                Refused { code: if is_lost { Code::Unavailable } else { status.code() }, message: place + &why }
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

//! Probes over the network. An error goes on a sentence about the probe.

use std::time::Duration;

use hyper::{Request, Uri, header};
use hyper_util::rt::TokioIo;
use rcode_files::describe;
use tokio::net::TcpStream;

use crate::resolver::Resolver;

/// The caller limits the time.
pub(super) async fn connect(resolver: &Resolver, address: &str) -> Result<TcpStream, String> {
    resolver
        .connect(address, Duration::MAX)
        .await
        .map_err(|error| format!("cannot connect to {address}: {}", describe(&error)))
}

/// Succeeds on a status from 200 to 399.
pub(super) async fn get(resolver: &Resolver, url: &Uri) -> Result<(), String> {
    let (host, port) = (url.host().unwrap_or_default(), url.port_u16().unwrap_or(80));
    let socket = connect(resolver, &format!("{host}:{port}")).await?;
    let failed = |error: &dyn std::error::Error| format!("has no HTTP response from {url}: {error}");
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket)).await.map_err(|error| failed(&error))?;
    let request = Request::get(url.path_and_query().map_or("/", |path| path.as_str()))
        .header(header::HOST, url.authority().map_or(host, |authority| authority.as_str()))
        .header(header::USER_AGENT, "rcode")
        .header(header::CONNECTION, "close");
    let response = sender.send_request(request.body(String::new()).map_err(|error| failed(&error))?);
    let response = tokio::select! {
        biased;
        response = response => response,
        () = async { drop(connection.await); std::future::pending().await } => unreachable!("it never ends"),
    };
    let response = response.map_err(|error| failed(&error))?;
    let status = response.status();
    if status.is_success() || status.is_redirection() { Ok(()) } else { Err(format!("got {status} from {url}")) }
}

//! Reaching a broker.

use std::{error::Error, fmt, net::IpAddr, time::Duration};

use tonic::{
    Request, Status,
    metadata::{Ascii, MetadataValue},
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, Endpoint, Uri},
};

use crate::tls::ClientTls;

/// How often an idle connection is tried, at both ends. gRPC does not do it unless asked.
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
/// How long a connection may leave that unanswered before it counts as lost.
pub const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(3);

/// A connection that presents a token with each call.
pub type Connection = InterceptedService<Channel, Bearer>;

/// Where a broker listens.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BrokerUrl(Uri);

impl std::str::FromStr for BrokerUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = |why: &str| format!("`{}` {why}; write it as in http://127.0.0.1:7400", text.escape_debug());
        let uri: Uri = text.parse().map_err(|_| wrong("is not a URL"))?;
        match (uri.scheme_str(), uri.authority()) {
            (Some("http" | "https"), Some(authority)) if !authority.host().is_empty() && uri.path() == "/" => {
                let valid = authority.as_str() == authority.host() || authority.port_u16().is_some();
                if valid { Ok(Self(uri)) } else { Err(wrong("has no valid port")) }
            }
            _ => Err(wrong("is not a broker's URL")),
        }
    }
}

impl fmt::Display for BrokerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.to_string().trim_end_matches('/'))
    }
}

impl BrokerUrl {
    /// Its host, in lower case, and its port: what stays when a broker takes up TLS.
    pub fn address(&self) -> String {
        let port = self.0.port_u16().unwrap_or(if self.is_tls() { 443 } else { 80 });
        format!("{}:{port}", self.0.host().unwrap_or_default().to_ascii_lowercase())
    }

    fn is_tls(&self) -> bool {
        self.0.scheme_str() == Some("https")
    }

    fn host(&self) -> &str {
        self.0.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    /// Refuses a URL to which the token would cross a network in the clear, unless that is `insecure`ly accepted.
    pub fn check_private(&self, insecure: bool) -> Result<(), String> {
        let host = self.host();
        let is_loopback =
            host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        if insecure || is_loopback || self.is_tls() {
            return Ok(());
        }
        Err(format!("the token would go to {self} unencrypted; use https, or pass --insecure"))
    }

    /// As [`explain`], for the first call on a connection. A mismatch about TLS shows only then, and only as a hang-up.
    pub fn explain_first(&self, status: &Status) -> String {
        let explained = explain(status);
        match (status.source().is_some() && !explained.contains("; "), self.is_tls()) {
            (true, true) => {
                format!("{explained}; if it asks for a client certificate, name one that its --client-ca signed")
            }
            (true, false) => format!("{explained}; if it speaks TLS, write its URL with https://"),
            (false, _) => explained,
        }
    }

    /// The endpoint, with keepalive; and for an `https` URL, with `tls`.
    pub fn endpoint(&self, tls: &ClientTls) -> Result<Endpoint, String> {
        let endpoint = Endpoint::from(self.0.clone())
            .connect_timeout(KEEPALIVE_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .keep_alive_while_idle(true);
        if !self.is_tls() {
            return Ok(endpoint);
        }
        let config = tls.config()?.domain_name(self.host()).timeout(KEEPALIVE_TIMEOUT);
        endpoint.tls_config(config).map_err(|error| root_cause(&error))
    }

    /// Connects, trusting the system's certificates. The error is the root cause, in words.
    pub async fn connect(&self, token: &str) -> Result<Connection, String> {
        self.connect_with(token, &ClientTls::default()).await
    }

    /// Connects, with these certificates if the URL is `https`.
    pub async fn connect_with(&self, token: &str, tls: &ClientTls) -> Result<Connection, String> {
        connect_through(token, self.endpoint(tls)?.connect()).await
    }
}

/// For a node, which makes its own channel; it may change in any release.
#[doc(hidden)]
pub async fn connect_through(
    token: &str,
    channel: impl Future<Output = Result<Channel, tonic::transport::Error>>,
) -> Result<Connection, String> {
    let mut bearer: MetadataValue<Ascii> =
        format!("Bearer {token}").parse().map_err(|_| "the token is not printable ASCII".to_owned())?;
    bearer.set_sensitive(true);
    Ok(InterceptedService::new(channel.await.map_err(|error| root_cause(&error))?, Bearer(bearer)))
}

/// Adds the token to each call.
#[derive(Debug, Clone)]
pub struct Bearer(MetadataValue<Ascii>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert("authorization", self.0.clone());
        Ok(request)
    }
}

/// What a failed call has to tell a person: the broker's own words, or what happened to the connection.
pub fn explain(status: &Status) -> String {
    match (status.source(), status.code()) {
        (Some(source), _) => format!("the connection failed ({})", root_cause(source)),
        (None, tonic::Code::Unimplemented) => {
            "what answers there is not an rcode broker, or is an older one".to_owned()
        }
        (None, _) => status.message().to_owned(),
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error).to_string();
    crate::tls::advice(&root)
        .map_or_else(|| root.split(" (os error").next().unwrap_or_default().to_lowercase(), str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_tls_are_private() {
        let private = |url: &str| url.parse::<BrokerUrl>().unwrap().check_private(false).is_ok();
        assert!(private("http://127.0.0.1:7400") && private("http://localhost:1/") && private("http://[::1]:7400"));
        assert!(private("https://broker.example:7400"));
        assert!(!private("http://broker.example:7400") && !private("http://127.0.0.1.example"));
    }

    #[test]
    fn other_urls_are_refused() {
        for url in ["", "127.0.0.1:7400", "http://localhost:99999", "http://localhost:1/x", "ftp://x"] {
            assert!(url.parse::<BrokerUrl>().is_err(), "{url}");
        }
    }
}

//! Connecting to a broker. The token and the certificates are read each time, so that new ones need no reload.

use std::time::Duration;

use hyper_util::rt::TokioIo;
use rcode_files::{FileError, secret};
use rcode_proto::client::{BrokerUrl, Connection, KEEPALIVE_TIMEOUT, connect_through};

use super::Approach;
use crate::{file_reader::FileReader, resolver::Resolver};

/// It doubles with each read that still hangs, so that a mount which hangs for long does not use up the threads soon.
const READ_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Dialer {
    reader: FileReader,
    resolver: Resolver,
}

impl Dialer {
    pub(super) async fn connect(&self, url: &BrokerUrl, approach: &Approach) -> Result<Connection, String> {
        let (limit, path) = (READ_TIMEOUT * (1 << self.reader.unfinished()), approach.token_file.clone());
        let token = self.reader.run(limit, move || secret::read_token(&path)).await;
        let token = token.unwrap_or_else(|why| Err(FileError::new(&approach.token_file, format_args!("it {why}"))));
        let token = token.map_err(|error| error.to_string())?;
        let (broker, tls) = (url.clone(), approach.tls.clone());
        let endpoint = self.reader.run(limit, move || broker.endpoint(&tls)).await;
        let endpoint = endpoint.map_err(|why| format!("a certificate or key {why}"))??;
        let (resolver, host) = (self.resolver.clone(), url.address());
        let connector = tower::service_fn(move |_| {
            let (resolver, host) = (resolver.clone(), host.clone());
            async move { resolver.connect(&host, KEEPALIVE_TIMEOUT).await.map(TokioIo::new) }
        });
        connect_through(&token, endpoint.connect_with_connector(connector)).await
    }
}

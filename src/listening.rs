//! The options of the commands that listen.

use std::path::PathBuf;

use rcode_proto::tls::ServerTls;

#[derive(clap::Args)]
#[command(next_help_heading = "TLS")]
pub(crate) struct TlsArgs {
    /// The certificate in PEM, followed by any intermediate ones
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate that this authority signed
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    client_ca: Option<PathBuf>,
}

impl TlsArgs {
    pub(crate) fn files(&self) -> Option<ServerTls> {
        let mut files = ServerTls::new(self.tls_cert.clone()?, self.tls_key.clone()?);
        files.client_ca.clone_from(&self.client_ca);
        Some(files)
    }
}

//! Certificates in PEM files. They are read at each use, so a renewed one needs no restart.

mod validity;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    RootCertStore, ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
    sign::CertifiedKey,
};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

#[doc(hidden)]
pub use self::validity::Validity;

/// Room for a system's whole bundle of authorities.
const MAX_BYTES: u64 = 4 << 20;

/// The certificates with which a client meets an `https` server.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientTls {
    /// The authority that signed the server's certificate. Without it, the system's are trusted.
    pub ca: Option<PathBuf>,
    /// The client's own certificate and private key, for a server that asks for one.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// The certificates of a broker.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ServerTls {
    /// Its certificate, followed by any intermediate ones.
    pub cert: PathBuf,
    /// The private key.
    pub key: PathBuf,
    /// If set, every client must show a certificate that this authority signed.
    pub client_ca: Option<PathBuf>,
}

impl ClientTls {
    /// When its own certificate is valid, if it has one that can be read.
    #[doc(hidden)]
    pub fn validity(&self) -> Option<Validity> {
        Validity::read(&self.identity.as_ref()?.0)
    }

    /// Reads the files. The error names the one that is wrong, and says what to do.
    pub fn config(&self) -> Result<ClientTlsConfig, String> {
        let mut config = match &self.ca {
            Some(ca) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authorities(ca).and(read(ca))?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some((cert, key)) = &self.identity {
            identity(cert, key)?;
            config = config.identity(Identity::from_pem(read(cert)?, read(key)?));
        }
        Ok(config)
    }
}

impl ServerTls {
    /// A server that asks clients for no certificate.
    pub fn new(cert: PathBuf, key: PathBuf) -> Self {
        Self { cert, key, client_ca: None }
    }

    /// When its certificate is valid, if that can be read.
    #[doc(hidden)]
    pub fn validity(&self) -> Option<Validity> {
        Validity::read(&self.cert)
    }

    /// Reads the files. The error names the one that is wrong, and says what to do.
    pub fn config(&self) -> Result<ServerConfig, String> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let clients = match &self.client_ca {
            Some(ca) => WebPkiClientVerifier::builder_with_provider(authorities(ca)?.into(), Arc::clone(&provider))
                .build()
                .map_err(|error| wrong(ca, error))?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let own = rustls::sign::SingleCertAndKey::from(identity(&self.cert, &self.key)?);
        Ok(ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(clients)
            .with_cert_resolver(Arc::new(own)))
    }
}

fn wrong(path: &Path, problem: impl std::fmt::Display) -> String {
    format!("{}: {problem}", path.display())
}

fn read(path: &Path) -> Result<String, String> {
    let read = || {
        let metadata = path.metadata()?;
        let fits = metadata.is_file() && metadata.len() <= MAX_BYTES;
        fits.then(|| std::fs::read(path)).transpose()
    };
    match read() {
        Ok(Some(bytes)) => Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned()),
        Ok(None) => Err(wrong(path, "it is not a file of up to 4 MiB; name a PEM file")),
        Err(error) => Err(wrong(path, format_args!("cannot read it: {}; check its path and mode", error.kind()))),
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect();
    let none = || wrong(path, "it holds no certificate; name a PEM file with `BEGIN CERTIFICATE`");
    all.ok().filter(|all| !all.is_empty()).ok_or_else(none)
}

fn authorities(path: &Path) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates(path)?) {
        (0, _) => Err(wrong(path, "its certificate is damaged; get it afresh")),
        _ => Ok(roots),
    }
}

fn identity(cert: &Path, key: &Path) -> Result<CertifiedKey, String> {
    let chain = certificates(cert)?;
    let private = PrivateKeyDer::from_pem_slice(read(key)?.as_bytes())
        .map_err(|_| wrong(key, "it holds no private key; name an unencrypted one in PEM"))?;
    CertifiedKey::from_der(chain, private, &aws_lc_rs::default_provider()).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            wrong(key, format_args!("it is not the key of {}; name the pair that was made together", cert.display()))
        }
        rustls::Error::InvalidCertificate(_) => {
            wrong(cert, "it is not an X.509 version 3 certificate; issue it again, with a subjectAltName")
        }
        error => wrong(key, error),
    })
}

/// What to do about a failed handshake, going by the words in which rustls and tonic pass it on.
pub(crate) fn advice(cause: &str) -> Option<&'static str> {
    const KNOWN: [(&str, &str); 9] = [
        (
            "UnknownIssuer",
            "its certificate is from an authority that is not trusted; name that with --tls-ca, or tls.ca",
        ),
        ("BadSignature", "its certificate is not signed by the ca that is named; name the right one"),
        ("CaUsedAsEndEntity", "its certificate is an authority's; give it one with basicConstraints=CA:FALSE"),
        ("CertificateRequired", "it asks for a client certificate; name one, with its key"),
        ("UnknownCA", "it does not trust this client certificate; use one that its --client-ca signed"),
        ("InvalidContentType", "it does not speak TLS; write its URL with http://"),
        ("no native certs", "this machine trusts no authority; name the broker's with --tls-ca, or tls.ca"),
        ("without sending TLS close_notify", "it hung up"),
        ("deadline has elapsed", "it does not answer"),
    ];
    KNOWN.iter().find(|(sign, _)| cause.contains(sign)).map(|(_, advice)| *advice)
}

//! What the metrics' server, which shares a node's process, can ask of it.

use rcode_proto::{tls::Validity, v1};
use tokio::sync::{mpsc, oneshot};

use crate::{certificates::Certificates, control::server::StatusRequest, problems::CertificateRole};

/// A way to a running node that touches no file. It may change in any release.
#[derive(Clone)]
pub struct Handle {
    pub(super) requests: mpsc::Sender<StatusRequest>,
    pub(super) certificates: Certificates,
}

impl Handle {
    /// What the node knows of its cluster, with itself first; nothing once it has stopped.
    pub async fn status(&self) -> Option<Vec<v1::NodeStatus>> {
        let (tell, told) = oneshot::channel();
        self.requests.send(tell).await.ok()?;
        Some(told.await.ok()?.nodes)
    }

    /// The certificates that the node has in use.
    pub fn certificates(&self) -> Vec<Validity> {
        self.certificates.list()
    }

    /// Has the node warn when the certificate of its metrics is about to expire.
    pub fn set_metrics_certificate(&self, certificate: Option<Validity>) {
        self.certificates.set(CertificateRole::Metrics, certificate);
    }
}

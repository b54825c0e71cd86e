//! Giving a running broker other keys and certificates.

use std::sync::Arc;

use rcode_proto::{
    PublicKey, Trust,
    tls::{ClientTls, ServerTls, Validity},
};
use tokio::sync::watch;
use tokio_rustls::rustls::ServerConfig;

use crate::{hub::Hub, live::Topic, sharing::Peers};

type Tls = (ServerTls, watch::Sender<Arc<ServerConfig>>);

/// Gives a running broker other keys, and has it read its certificates again.
#[derive(Clone)]
pub struct Reloader {
    pub(crate) hub: Arc<Hub>,
    threshold: usize,
    pub(crate) tls: Option<Tls>,
    pub(crate) etcd: Option<Arc<(ClientTls, Peers)>>,
}

impl Reloader {
    pub(crate) fn new(hub: Arc<Hub>, threshold: usize, tls: Option<Tls>, etcd: Option<(ClientTls, Peers)>) -> Self {
        let reloader = Self { hub, threshold, tls, etcd: etcd.map(Arc::new) };
        reloader.set_certificates(reloader.read_certificates());
        reloader
    }

    /// Takes up the `keys` and the certificates, or if anything is wrong with either, neither. What is wrong is logged,
    /// and shows in status until the next reload.
    pub async fn reload(&self, keys: Result<Vec<PublicKey>, String>) {
        let outcome = self.take_up(keys).await;
        let refused = |why| format!("the reload is refused, and nothing has changed: {why}");
        self.hub.set_problem(Topic::Reload, outcome.as_ref().err().map(refused));
        if outcome.is_ok() {
            let has_certificates = self.tls.is_some() || self.etcd.is_some();
            tracing::info!("reloaded the keys{}", if has_certificates { " and the certificates" } else { "" });
        }
    }

    async fn take_up(&self, keys: Result<Vec<PublicKey>, String>) -> Result<(), String> {
        let trust = Trust::new(keys?, self.threshold)?;
        let config = self.tls.as_ref().map(|(files, _)| files.config()).transpose()?;
        let (certificates, in_use) = (self.read_certificates(), self.hub.live().certificates.clone());
        for certificate in &certificates {
            certificate.check_renewal(in_use.iter().find(|old| old.file() == certificate.file()))?;
        }
        // Last, since these are taken up as they are read.
        if let Some((_, peers)) = self.etcd.as_deref() {
            peers.reload().await?;
        }
        if let Some(((_, current), config)) = self.tls.as_ref().zip(config) {
            current.send_replace(config.into());
        }
        self.set_certificates(certificates);
        self.hub.set_trust(trust).await;
        Ok(())
    }

    fn read_certificates(&self) -> Vec<Validity> {
        let own = self.tls.as_ref().and_then(|(files, _)| files.validity());
        let mut all = Vec::from_iter(own.into_iter().chain(self.etcd.as_ref().and_then(|etcd| etcd.0.validity())));
        all.dedup();
        all
    }

    fn set_certificates(&self, certificates: Vec<Validity>) {
        self.hub.live().certificates = certificates;
        warn_of_expiry(&self.hub);
    }
}

pub(crate) fn warn_of_expiry(hub: &Hub) {
    let warnings = Vec::from_iter(hub.live().certificates.iter().filter_map(Validity::warning));
    hub.set_problem(Topic::Certificates, warnings);
}

//! Warning, in status and in the log, of a node's certificates that are about to expire.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use rcode_proto::tls::Validity;
use tokio::{sync::watch, time::sleep};

use crate::{
    file_reader::FileReader,
    locks::lock,
    negotiation::Approach,
    problems::{CertificateRole, Problems, Topic},
};

const CHECK_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Certificates {
    in_use: Arc<Mutex<BTreeMap<CertificateRole, Validity>>>,
    problems: Problems,
}

impl Certificates {
    pub(crate) fn new(problems: Problems) -> Self {
        Self { in_use: Arc::default(), problems }
    }

    pub(crate) fn set(&self, role: CertificateRole, certificate: Option<Validity>) {
        self.problems.set(Topic::Certificate(role), certificate.as_ref().and_then(Validity::warning));
        match certificate {
            Some(certificate) => lock(&self.in_use).insert(role, certificate),
            None => lock(&self.in_use).remove(&role),
        };
    }

    pub(crate) fn list(&self) -> Vec<Validity> {
        lock(&self.in_use).values().cloned().collect()
    }

    /// Keeps the warnings true as time passes. The client certificate is read for each connection, so one that is
    /// renewed counts without a reload.
    pub(crate) async fn keep_checking(self, approach: watch::Receiver<Arc<Approach>>) {
        let reader = FileReader::default();
        loop {
            sleep(CHECK_EVERY).await;
            let tls = approach.borrow().tls.clone();
            if tls.identity.is_some()
                && let Ok((Some(renewed), tls)) = reader.run(CHECK_EVERY, move || (tls.validity(), tls)).await
                && approach.borrow().tls == tls
            {
                self.set(CertificateRole::Client, Some(renewed));
            }
            for (role, certificate) in lock(&self.in_use).iter() {
                self.problems.set(Topic::Certificate(*role), certificate.warning());
            }
        }
    }
}

//! What is wrong around a node now. Each problem is logged once, and shows in status for as long as it lasts.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use rcode_ariel::{NodeId, TaskId};
use tokio::sync::Notify;

use crate::locks::lock;

const LISTED_KEEPERS: usize = 20;

/// What a certificate is used for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CertificateRole {
    Client,
    Metrics,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Topic {
    Reload,
    Disk,
    Journal,
    History,
    Socket,
    Broker,
    Certificate(CertificateRole),
    Peer(NodeId),
    /// The last, so that many of them crowd out no other.
    Keeper(TaskId),
}

#[derive(Clone, Default)]
pub(crate) struct Problems(Arc<(Mutex<BTreeMap<Topic, String>>, Notify)>);

impl Problems {
    /// Sets or clears the problem on `topic`.
    pub(crate) fn set(&self, topic: Topic, problem: Option<String>) {
        let mut all = lock(&self.0.0);
        if all.get(&topic) != problem.as_ref() {
            problem.iter().for_each(|problem| tracing::warn!("{problem}"));
            all.remove(&topic);
            all.extend(problem.map(|problem| (topic, problem)));
            self.0.1.notify_one();
        }
    }

    pub(crate) fn list(&self) -> Vec<String> {
        let all = lock(&self.0.0);
        let more = all.range(Topic::Keeper(TaskId(0))..).count().saturating_sub(LISTED_KEEPERS);
        let rest = (more > 0).then(|| format!("the processes of {more} more tasks have problems; the log has them"));
        all.values().take(all.len() - more).cloned().chain(rest).collect()
    }

    pub(crate) async fn changed(&self) {
        self.0.1.notified().await;
    }
}

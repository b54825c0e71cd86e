//! What is wrong around a node now. Each problem is logged once, and shows in status for as long as it lasts.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use rcode_ariel::NodeId;
use tokio::sync::Notify;

use crate::locks::lock;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Topic {
    Reload,
    Disk,
    Journal,
    History,
    Broker,
    Peer(NodeId),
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
        lock(&self.0.0).values().cloned().collect()
    }

    pub(crate) async fn changed(&self) {
        self.0.1.notified().await;
    }
}

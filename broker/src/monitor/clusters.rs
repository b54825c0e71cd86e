//! Clusters for the page: a few at a time, and those in trouble first, so that a large fleet is as quick to read as a
//! small one.

use rcode_files::text::counted;
use rcode_proto::v1;
use serde::Serialize;
use serde_json::{Value, json};

use super::api::Asked;
use crate::census::{Census, Entry};

const CLUSTERS: usize = 12;
/// Of one node.
const TASKS: usize = 8;

#[derive(Serialize, Default)]
pub(super) struct Counts {
    clusters: usize,
    troubled: usize,
    nodes: usize,
    connected: usize,
}

pub(super) fn is_faulty(task: &v1::TaskStatus) -> bool {
    task.state == "failed" || !task.pending.is_empty()
}

pub(super) fn has_manager(cluster: &[&Entry]) -> bool {
    cluster.iter().any(|node| node.is_connected() && node.seen.status.role == "manager")
}

/// What is wrong with a cluster, in a few words each.
fn troubles(cluster: &[&Entry]) -> Vec<String> {
    let connected = || cluster.iter().filter(|node| node.is_connected()).map(|node| &node.seen);
    let counts = [
        (cluster.len() - connected().count(), "node", "not connected"),
        (connected().flat_map(|seen| &seen.status.tasks).filter(|task| is_faulty(task)).count(), "task", "faulty"),
        (connected().filter(|seen| !seen.waiting.is_empty()).count(), "node", "not on the profile"),
        (
            connected().filter(|seen| !seen.status.problems.is_empty() || !seen.pick.remark.is_empty()).count(),
            "node",
            "with problems",
        ),
    ];
    let counts = counts.into_iter().filter(|(count, ..)| *count > 0);
    let counts = counts.map(|(count, noun, what)| format!("{} {what}", counted(count, noun)));
    counts.chain((connected().next().is_some() && !has_manager(cluster)).then(|| "no manager".to_owned())).collect()
}

fn draw_node(entry: &Entry) -> Value {
    let mut node = entry.describe(true);
    let status = node.status.get_or_insert_default();
    let more_tasks = status.tasks.len().saturating_sub(TASKS);
    if more_tasks > 0 {
        status.tasks.sort_by(|a, b| is_faulty(b).cmp(&is_faulty(a)).then(b.score_now.total_cmp(&a.score_now)));
        status.tasks.truncate(TASKS);
    }
    status.watchdogs.retain(|watchdog| watchdog.state == "expired");
    status.watchdogs.truncate(TASKS);
    json!({"node": node, "more_tasks": more_tasks})
}

impl Census {
    /// Of one `environment`, or with an empty one of all.
    pub(super) fn count(&self, environment: &str) -> Counts {
        self.clusters(environment).iter().fold(Counts::default(), |sum, cluster| Counts {
            clusters: sum.clusters + 1,
            troubled: sum.troubled + usize::from(!troubles(cluster).is_empty()),
            nodes: sum.nodes + cluster.len(),
            connected: sum.connected + cluster.iter().filter(|node| node.is_connected()).count(),
        })
    }

    pub(super) fn draw_clusters(&self, asked: &Asked) -> Value {
        let clusters = self.clusters("").into_iter().filter_map(|cluster| {
            let own = &cluster.first()?.seen.status;
            asked
                .finds(&format!("{}/{}/{}", own.environment, own.app, own.cluster))
                .then(|| (own, troubles(&cluster), cluster))
        });
        let mut clusters: Vec<_> = clusters.collect();
        clusters.sort_by_key(|(_, troubles, _)| troubles.is_empty());
        let shown = clusters.iter().skip(asked.page.saturating_mul(CLUSTERS)).take(CLUSTERS).map(|(own, troubles, nodes)| {
            let nodes: Value = nodes.iter().map(|node| draw_node(node)).collect();
            json!({"environment": own.environment, "app": own.app, "name": own.cluster, "troubles": troubles, "nodes": nodes})
        });
        json!({
            "clusters": shown.collect::<Value>(), "found": clusters.len(), "pages": clusters.len().div_ceil(CLUSTERS),
            "troubled": clusters.iter().filter(|(_, troubles, _)| !troubles.is_empty()).count(),
        })
    }
}

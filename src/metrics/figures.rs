//! What a node's status comes to in metrics.

use rcode_proto::v1;
use rcode_web::Metrics;

/// `nodes` is a node's status, with that node first.
pub(super) fn of(nodes: &[v1::NodeStatus]) -> Metrics {
    let mut metrics = Metrics::of_version(env!("CARGO_PKG_VERSION"));
    if let Some((own, peers)) = nodes.split_first() {
        add_node(&mut metrics, own, peers);
        add_counters(&mut metrics, &own.counters.clone().unwrap_or_default());
        own.tasks.iter().for_each(|task| add_task(&mut metrics, task));
    }
    metrics
}

fn add_node(metrics: &mut Metrics, own: &v1::NodeStatus, peers: &[v1::NodeStatus]) {
    let id = own.id.to_string();
    let identity =
        [("environment", own.environment.as_str()), ("app", &own.app), ("cluster", &own.cluster), ("node", &id)];
    metrics.gauge("node_info", "Always 1, with who the node is.", &identity, 1);
    for role in ["manager", "assistant", "electing"] {
        metrics.gauge("node_role", "1 for its role.", &[("role", role)], own.role == role);
    }
    metrics.gauge("node_epoch", "Grows with every election.", &[], own.epoch as f64);
    metrics.gauge("node_problems", "The problems that status shows of it.", &[], own.problems.len() as f64);
    let down = peers.iter().filter(|peer| peer.role == "down").count();
    metrics.gauge("node_peers_down", "The nodes of its cluster that are down.", &[], down as f64);
    let applet = own.applet.clone().unwrap_or_default();
    metrics.gauge(
        "node_applet_version",
        "The version in force; 0 with no applet.",
        &[("applet", &applet.name)],
        applet.version,
    );
    for watchdog in &own.watchdogs {
        let labels = [("watchdog", &*watchdog.id.to_string())];
        metrics.gauge("watchdog_expired", "1 while it misses its heartbeats.", &labels, watchdog.state == "expired");
    }
}

fn add_counters(metrics: &mut Metrics, counters: &v1::Counters) {
    metrics.counter("node_runs_total", "Recovery runs, as manager.", &[], counters.runs);
    metrics.counter("node_errors_total", "Errors of tasks, as manager.", &[], counters.errors);
    metrics.counter("node_swaps_total", "Applets put in force.", &[], counters.swaps);
    metrics.counter(
        "node_incidents_dropped_total",
        "Incidents that its history lacks.",
        &[],
        counters.incidents_dropped,
    );
    for (outcome, count) in [("recovered", counters.recovered), ("failed", counters.failed)] {
        metrics.counter(
            "node_recoveries_total",
            "Recoveries that have ended, as manager.",
            &[("outcome", outcome)],
            count,
        );
    }
    let bounds = (0..8).map(|power| f64::from(4u32.pow(power)) / 1e3).chain([f64::INFINITY]);
    let buckets = bounds.zip(counters.recovery_buckets.iter().copied().chain(std::iter::repeat(0))).collect();
    let help = "From an error's detection until the run's last action was done.";
    metrics.histogram("node_recovery_seconds", help, buckets, counters.recovery_micros as f64 / 1e6);
}

fn add_task(metrics: &mut Metrics, task: &v1::TaskStatus) {
    let labels = [("task", &*task.id.to_string()), ("name", &task.name)];
    metrics.gauge("task_running", "1 while its process runs.", &labels, task.state == "running");
    metrics.gauge("task_failed", "1 while it has failed, and is not recovered.", &labels, task.state == "failed");
    metrics.gauge("task_pending_errors", "Its errors that no section has handled.", &labels, task.pending.len() as f64);
    metrics.gauge("task_alpha_score", "Its alpha-count score.", &labels, task.score_now);
    metrics.gauge(
        "task_alpha_threshold",
        "The score above which its faults are not transient.",
        &labels,
        task.threshold,
    );
    metrics.gauge("task_mailbox_messages", "Messages that wait for it.", &labels, task.mailbox);
    metrics.counter("task_restarts_total", "How often recovery has restarted it.", &labels, task.restarts);
}

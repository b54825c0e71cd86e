//! The broker's metrics. They go by environment and app, so their number does not grow with the fleet.

use rcode_proto::v1;
use rcode_web::Metrics;
use tonic::Status;

use super::{
    Monitor,
    clusters::{has_manager, is_faulty},
};
use crate::{census::Entry, clock::Instant, hub::Health};

impl Monitor {
    pub(super) fn metrics(&self) -> Result<Metrics, Status> {
        let (status, mut metrics) = (self.service.overview("")?, Metrics::of_version(env!("CARGO_PKG_VERSION")));
        let is_serving = *self.hub.health.borrow() == Health::Serving;
        metrics.gauge("broker_serving", "1 unless it is stopping, or cut off from etcd.", &[], is_serving);
        metrics.gauge(
            "broker_problems",
            "The problems that status shows of the broker.",
            &[],
            status.problems.len() as f64,
        );
        metrics.gauge("brokers", "The brokers that share the store.", &[], status.brokers.len() as f64);
        status.environments.iter().for_each(|environment| add_environment(&mut metrics, environment));
        status.trials.iter().for_each(|trial| add_trial(&mut metrics, trial));

        let state = self.hub.state.read();
        metrics.gauge("applet_versions", "The versions in the library.", &[], state.applets.iter().len() as f64);
        metrics.gauge("incidents_kept", "The incidents in the store.", &[], state.incidents.count() as f64);
        metrics.counter(
            "incidents_dropped_total",
            "Incidents that were removed, or never arrived.",
            &[],
            state.incidents_dropped(),
        );
        let live = self.hub.live();
        metrics.gauge("broker_decides", "1 if it is the one that decides on profiles and trials.", &[], live.decides());
        for certificate in &live.certificates {
            metrics.certificate(certificate.file(), certificate.expiry_seconds());
        }
        live.census.clusters("").iter().for_each(|cluster| add_cluster(&mut metrics, cluster));
        for (environment, policy) in &state.environments {
            let recent = live.census.recent(environment, policy.window, Instant::now());
            for (outcome, count) in [("recovered", recent.recovered), ("failed", recent.failed)] {
                let labels = [("environment", environment.as_str()), ("outcome", outcome)];
                metrics.gauge(
                    "recent_recoveries",
                    "Recoveries that ended within the policy's window.",
                    &labels,
                    count as f64,
                );
            }
        }
        Ok(metrics)
    }
}

fn add_environment(metrics: &mut Metrics, status: &v1::EnvironmentStatus) {
    let environment = ("environment", status.name.as_str());
    metrics.gauge("environment_pinned", "1 if an operator has pinned its profile.", &[environment], status.pinned);
    for profile in &status.profiles {
        let labels = [environment, ("profile", profile)];
        metrics.gauge("environment_profile", "1 for the profile in force.", &labels, *profile == status.profile);
    }
    for condition in &status.conditions {
        let (labels, help) =
            ([environment, ("profile", &condition.profile)], "1 if it cannot be told, for want of a reading.");
        metrics.gauge("condition_unknown", help, &labels, condition.holds.is_none());
    }
    for reading in status.readings.iter().filter(|reading| reading.state == "fresh") {
        let labels = [environment, ("name", &reading.name)];
        metrics.gauge("reading", "A fresh reading, set or derived.", &labels, reading.value.unwrap_or_default());
    }
}

fn add_trial(metrics: &mut Metrics, trial: &v1::Trial) {
    let name = trial.candidate.as_ref().map(ToString::to_string).unwrap_or_default();
    metrics.gauge("trial", "1 for an open trial.", &[("applet", &name), ("state", &trial.state)], 1);
    for (side, evidence) in [("tried", trial.tried.unwrap_or_default()), ("rest", trial.rest.unwrap_or_default())] {
        for (outcome, count) in [("recovered", evidence.recovered), ("failed", evidence.failed)] {
            let labels = [("applet", name.as_str()), ("side", side), ("outcome", outcome)];
            metrics.gauge("trial_recoveries", "The evidence of an open trial.", &labels, count as f64);
        }
    }
}

fn add_cluster(metrics: &mut Metrics, cluster: &[&Entry]) {
    let Some(first) = cluster.first().map(|node| &node.seen.status) else { return };
    let [environment, app] = [("environment", first.environment.as_str()), ("app", &first.app)];
    let place = [environment, app];
    metrics.gauge("clusters", "Clusters that a broker knows of.", &place, 1);
    metrics.gauge("clusters_without_manager", "Those with no connected manager.", &place, !has_manager(cluster));
    for node in cluster {
        metrics.gauge("nodes_connected", "Nodes that have a stream to a broker.", &place, node.is_connected());
        metrics.gauge("nodes_disconnected", "Nodes that had one within a day.", &place, !node.is_connected());
    }
    for seen in cluster.iter().filter(|node| node.is_connected()).map(|node| &node.seen) {
        let (applet, tasks) = (seen.status.applet.as_ref().map(ToString::to_string), &seen.status.tasks);
        let labels = [environment, app, ("applet", applet.as_deref().unwrap_or("none"))];
        metrics.gauge("nodes_running", "Connected nodes, by the applet that they run.", &labels, 1);
        metrics.gauge(
            "nodes_off_profile",
            "Connected nodes that run no applet of their profile.",
            &place,
            !seen.waiting.is_empty(),
        );
        let faulty = tasks.iter().filter(|task| is_faulty(task)).count();
        metrics.gauge("tasks_faulty", "Tasks that have failed, or have an error pending.", &place, faulty as f64);
        for task in tasks {
            metrics.gauge("tasks", "The tasks of connected nodes.", &[environment, app, ("state", &task.state)], 1);
        }
    }
}

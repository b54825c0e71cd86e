use std::path::PathBuf;

use rcode_files::text::printable;
use rcode_proto::v1;
use serde_json::{Value, json};

use crate::{
    admin::BrokerArgs,
    library::{applet_json, trial_json},
    terminal::{filled, say, say_json, table},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rcode status\n  rcode status --node node0 --json")]
pub(crate) struct Args {
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    /// Ask the node with this data folder about its cluster, without a broker
    #[arg(long, value_name = "DIR")]
    node: Option<PathBuf>,
    #[command(flatten)]
    broker: BrokerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        if let Some(data) = &self.node {
            let nodes = rcode_node::query_status(data).await?;
            if self.json {
                return say_json(&json!({"nodes": nodes.iter().map(node_json).collect::<Vec<_>>()}));
            }
            let nodes = nodes.into_iter().map(|status| v1::FleetNode { status: Some(status), ..Default::default() });
            return say(&render(&v1::GetStatusResponse { nodes: nodes.collect(), ..Default::default() }));
        }
        let mut broker = self.broker.connect().await?;
        let status = broker.status(v1::GetStatusRequest::default()).await?;
        if self.json { say_json(&fleet_json(&status)) } else { say(&render(&status)) }
    }
}

fn fleet_json(status: &v1::GetStatusResponse) -> Value {
    let environments = status.environments.iter().map(environment_json);
    let nodes = status.nodes.iter().map(|node| {
        let mut value = node_json(&node.status.clone().unwrap_or_default());
        let v1::Tally { errors, transient, recovered, failed, .. } = node.reported.unwrap_or_default();
        value["connected"] = json!(node.connected);
        value["assigned"] = json!(node.assigned.as_ref().map(applet_json));
        value["reason"] = json!(filled(&node.reason));
        value["passed_over"] = node.passed_over.iter().map(passed_over_json).collect();
        value["broker"] = json!(node.broker);
        value["round_trip_us"] = json!(node.round_trip_micros);
        value["reported"] = json!({"errors": errors, "transient": transient, "recovered": recovered, "failed": failed});
        value["waiting"] = json!(filled(&node.waiting));
        value
    });
    json!({
        "environments": environments.collect::<Value>(), "nodes": nodes.collect::<Value>(), "problems": status.problems,
        "trials": status.trials.iter().map(trial_json).collect::<Value>(), "brokers": status.brokers,
    })
}

pub(super) fn passed_over_json(passed: &v1::PassedOver) -> Value {
    json!({"applet": passed.name, "version": passed.version, "reason": passed.reason})
}

pub(super) fn environment_json(environment: &v1::EnvironmentStatus) -> Value {
    let readings = environment.readings.iter().map(
        |it| json!({"name": it.name, "value": it.value, "state": it.state, "derived": it.derived, "age_ms": it.age_ms}),
    );
    let conditions = environment.conditions.iter().map(|it| {
        json!({"profile": it.profile, "when": it.when, "holds": it.holds, "active": it.active, "detail": it.detail})
    });
    json!({
        "name": environment.name, "profile": environment.profile, "pinned": environment.pinned, "profiles": environment.profiles,
        "reason": environment.reason, "automatic": environment.automatic,
        "readings": readings.collect::<Value>(), "conditions": conditions.collect::<Value>(),
    })
}

fn node_json(node: &v1::NodeStatus) -> Value {
    let tasks = node.tasks.iter().map(|task| {
        json!({
            "id": task.id, "name": filled(&task.name), "state": task.state, "pid": task.pid, "restarts": task.restarts,
            "errors": task.errors, "pending": task.pending, "isolated": task.isolated, "last_error": filled(&task.last_error),
            "phase": task.phase, "score": task.score, "score_now": task.score_now, "threshold": task.threshold, "mailbox": task.mailbox,
        })
    });
    let watchdogs = node.watchdogs.iter().map(|it| {
        json!({"id": it.id, "watches": it.watches, "period_us": it.period_micros, "state": it.state, "pending": it.pending})
    });
    json!({
        "id": node.id, "app": node.app, "environment": node.environment, "cluster": node.cluster, "role": node.role, "epoch": node.epoch,
        "applet": node.applet.as_ref().map(|applet| &applet.name), "version": node.applet.as_ref().map(|applet| applet.version),
        "tasks": tasks.collect::<Value>(), "watchdogs": watchdogs.collect::<Value>(), "problems": node.problems,
    })
}

pub(super) fn node_label(node: &v1::NodeStatus) -> String {
    format!("{}/{} node {}", node.app, node.cluster, node.id)
}

pub(super) fn passed_over(passed: &v1::PassedOver) -> String {
    let version = passed.version.map(|version| format!("@{version}")).unwrap_or_default();
    printable(&format!("passed over {}{version}: {}", passed.name, passed.reason)).into_owned()
}

fn render(status: &v1::GetStatusResponse) -> String {
    let or_dash = |text: Option<String>| text.filter(|text| !text.is_empty()).unwrap_or_else(|| "-".to_owned());
    let mut environments = vec![["ENVIRONMENT", "PROFILE", "PINNED", "WHY"].map(str::to_owned)];
    for environment in &status.environments {
        environments.push(
            [
                environment.name.as_str(),
                &environment.profile,
                if environment.pinned { "yes" } else { "no" },
                &environment.reason,
            ]
            .map(str::to_owned),
        );
    }
    let mut nodes = vec![["ENVIRONMENT", "APP", "CLUSTER", "NODE", "ROLE", "APPLET"].map(str::to_owned)];
    let mut tasks = vec![
        ["APP", "CLUSTER", "NODE", "TASK", "NAME", "STATE", "PID", "RESTARTS", "ERRORS", "LAST ERROR"]
            .map(str::to_owned),
    ];
    let mut watchdogs = vec![["APP", "CLUSTER", "NODE", "WATCHDOG", "WATCHES", "PERIOD", "STATE"].map(str::to_owned)];
    let mut notes = status.problems.clone();
    notes.extend(status.trials.iter().map(|trial| {
        format!("the trial of {} is {}: {}", trial.candidate.clone().unwrap_or_default(), trial.state, trial.reason)
    }));
    notes.extend((status.brokers.len() > 1).then(|| format!("brokers: {}", status.brokers.join(", "))));
    for (fleet, node) in status.nodes.iter().filter_map(|fleet| Some((fleet, fleet.status.as_ref()?))) {
        let (app, cluster, id) = (&node.app, &node.cluster, &node.id.to_string());
        nodes.push(
            [&node.environment, app, cluster, id, &node.role, &or_dash(node.applet.as_ref().map(ToString::to_string))]
                .map(String::clone),
        );
        let mut about = Vec::from_iter(filled(&fleet.waiting).map(str::to_owned));
        about.extend(fleet.passed_over.iter().map(passed_over).chain(node.problems.iter().cloned()));
        for task in &node.tasks {
            let state = if task.isolated { format!("{}, isolated", task.state) } else { task.state.clone() };
            let (name, pid, last) =
                (Some(task.name.clone()), task.pid.map(|pid| pid.to_string()), Some(task.last_error.clone()));
            let counts = [task.restarts.to_string(), task.errors.to_string()];
            tasks.push(
                [
                    app,
                    cluster,
                    id,
                    &task.id.to_string(),
                    &or_dash(name),
                    &state,
                    &or_dash(pid),
                    &counts[0],
                    &counts[1],
                    &or_dash(last),
                ]
                .map(String::clone),
            );
            about.extend(
                task.pending
                    .last()
                    .map(|code| format!("task {} has error {code} pending, which no section has handled yet", task.id)),
            );
        }
        for watchdog in &node.watchdogs {
            let watches = or_dash(watchdog.watches.map(|task| task.to_string()));
            let period =
                humantime::format_duration(std::time::Duration::from_micros(watchdog.period_micros)).to_string();
            watchdogs.push(
                [app, cluster, id, &watchdog.id.to_string(), &watches, &period, &watchdog.state].map(String::clone),
            );
        }
        notes.extend(about.into_iter().map(|note| format!("{}: {note}", node_label(node))));
    }
    notes.extend(status.nodes.is_empty().then(|| "no node has connected".to_owned()));
    let notes = notes.iter().map(|note| format!("{}\n", printable(note))).collect();
    let parts = [table(environments), table(nodes), table(tasks), table(watchdogs)]
        .into_iter()
        .filter(|table| table.lines().count() > 1);
    parts.chain([notes]).filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

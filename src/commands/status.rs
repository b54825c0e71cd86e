use std::path::PathBuf;

use rcode_files::text::printable;
use rcode_proto::v1;
use serde_json::json;

use crate::{
    admin::BrokerArgs,
    json::{fleet_json, node_json},
    terminal::{headed, paragraphs, say, say_json},
    words::{filled, node_label, passed_over},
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

fn render(status: &v1::GetStatusResponse) -> String {
    let or_dash = |text: Option<String>| text.filter(|text| !text.is_empty()).unwrap_or_else(|| "-".to_owned());
    let (mut environments, mut nodes, mut tasks, mut watchdogs) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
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
    paragraphs([
        headed(["ENVIRONMENT", "PROFILE", "PINNED", "WHY"], environments),
        headed(["ENVIRONMENT", "APP", "CLUSTER", "NODE", "ROLE", "APPLET"], nodes),
        headed(["APP", "CLUSTER", "NODE", "TASK", "NAME", "STATE", "PID", "RESTARTS", "ERRORS", "LAST ERROR"], tasks),
        headed(["APP", "CLUSTER", "NODE", "WATCHDOG", "WATCHES", "PERIOD", "STATE"], watchdogs),
        notes,
    ])
}

//! `rcode profile explain`.

use std::collections::BTreeMap;

use rcode_files::text::printable;
use rcode_proto::v1;
use serde_json::{Value, json};

use crate::{
    admin::BrokerArgs,
    json::{applet_json, environment_json, passed_over_json},
    terminal::{headed, paragraphs, say, say_json},
    words::{applet_or_none, filled, passed_over, span},
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  rcode profile explain plant")]
pub(crate) struct Args {
    /// The environment
    #[arg(value_name = "ENV", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    environment: String,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    broker: BrokerArgs,
}

/// Nodes of one cluster that have the same story: the first of them, and the ids of all.
type Group<'a> = (&'a v1::FleetNode, &'a v1::NodeStatus, Vec<u32>);

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = v1::GetStatusRequest { environment: self.environment, without_tasks: true, ..Default::default() };
        let status = self.broker.connect().await?.status(request).await?;
        let environment = status.environments.first().cloned().unwrap_or_default();
        let mut groups: BTreeMap<_, Group> = BTreeMap::new();
        for (node, own) in status.nodes.iter().filter_map(|node| Some((node, node.status.as_ref()?))) {
            groups.entry((&own.app, &own.cluster, story(node, own))).or_insert((node, own, Vec::new())).2.push(own.id);
        }
        if self.json {
            let mut value = environment_json(&environment);
            value["clusters"] = groups.values().map(group_json).collect();
            return say_json(&value);
        }
        let clusters = groups.iter().map(|((app, cluster, story), (.., ids))| {
            let (nodes, ids) =
                (if ids.len() == 1 { "node" } else { "nodes" }, Vec::from_iter(ids.iter().map(u32::to_string)));
            format!("{app}/{cluster}, {nodes} {}: {story}", ids.join(", "))
        });
        let clusters = if groups.is_empty() { "No node of it has connected.".to_owned() } else { clusters.collect() };
        say(&[describe(&environment), clusters].join("\n"))
    }
}

fn describe(environment: &v1::EnvironmentStatus) -> String {
    let v1::EnvironmentStatus { name, profile, reason, automatic, .. } = environment;
    let mut opening = format!("{name} is on profile {profile}: {}.\n", printable(reason));
    if environment.pinned {
        opening += &format!("After `rcode profile auto {name}` it would be on {automatic}.\n");
    }
    let conditions = environment.conditions.iter();
    let conditions =
        conditions.map(|it| [&*it.profile, if it.active { "yes" } else { "no" }, &it.detail].map(str::to_owned));
    let readings = environment.readings.iter().map(|reading| {
        let origin = match (reading.derived, reading.value) {
            (true, _) => "derived from nodes' reports".to_owned(),
            (false, Some(_)) => format!("set {} ago", span(reading.age_ms)),
            (false, None) => "never set".to_owned(),
        };
        [
            reading.name.clone(),
            reading.value.map_or("-".to_owned(), |value| value.to_string()),
            reading.state.clone(),
            origin,
        ]
    });
    paragraphs([
        opening,
        headed(["PROFILE", "ACTIVE", "CONDITION"], conditions),
        headed(["READING", "VALUE", "STATE", "ORIGIN"], readings),
    ])
}

fn story(node: &v1::FleetNode, own: &v1::NodeStatus) -> String {
    let running = applet_or_none(own.applet.as_ref());
    let assigned = node.assigned.as_ref().map(|applet| format!("assigned {applet}: {}", node.reason));
    let reasons =
        node.passed_over.iter().map(passed_over).chain(assigned).chain(filled(&node.waiting).map(str::to_owned));
    format!("{running}\n") + &reasons.map(|reason| format!("  {}\n", printable(&reason))).collect::<String>()
}

fn group_json((node, own, ids): &Group) -> Value {
    json!({
        "app": own.app, "cluster": own.cluster, "nodes": ids, "connected": node.connected,
        "applet": own.applet.as_ref().map(|it| &it.name), "version": own.applet.as_ref().map(|it| it.version),
        "assigned": node.assigned.as_ref().map(applet_json), "reason": filled(&node.reason),
        "passed_over": node.passed_over.iter().map(passed_over_json).collect::<Value>(), "waiting": filled(&node.waiting),
    })
}

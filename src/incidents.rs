//! Fetching incidents from a broker or a node, and the forms in which commands show them.

use std::path::PathBuf;

use anyhow::bail;
use rcode_proto::v1;
use serde_json::{Value, json};

use crate::{
    admin::{Admin, BrokerArgs},
    terminal::remark,
    words::{applet_or_none, date, filled},
};

/// Where incidents come from.
#[derive(clap::Args)]
pub(crate) struct SourceArgs {
    /// Ask the node with this data folder for those that it recorded as manager, without a broker
    #[arg(long, value_name = "DIR")]
    node: Option<PathBuf>,
    #[command(flatten)]
    broker: BrokerArgs,
}

#[derive(clap::Args)]
pub(crate) struct FilterArgs {
    /// Only those of this environment
    #[arg(long, value_name = "ENV")]
    environment: Option<String>,
    /// Only those of this app
    #[arg(long)]
    app: Option<String>,
    /// Only those of the cluster that `rcode status` lists under this name
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
}

impl FilterArgs {
    pub(crate) fn request(&self) -> v1::ListIncidentsRequest {
        let [environment, app, cluster] =
            [&self.environment, &self.app, &self.cluster].map(|it| it.clone().unwrap_or_default());
        v1::ListIncidentsRequest { environment, app, cluster, ..Default::default() }
    }
}

pub(crate) enum Source {
    Node(PathBuf),
    Broker(Box<Admin>),
}

/// The newest incidents, oldest first.
pub(crate) struct Listing {
    pub(crate) incidents: Vec<v1::Incident>,
    pub(crate) has_earlier: bool,
    pub(crate) position: u64,
    pub(crate) dropped: u64,
}

impl SourceArgs {
    pub(crate) async fn open(&self) -> anyhow::Result<Source> {
        Ok(match &self.node {
            Some(data) => Source::Node(data.clone()),
            None => Source::Broker(self.broker.connect().await?.into()),
        })
    }
}

impl Source {
    pub(crate) async fn page(
        &mut self,
        request: v1::ListIncidentsRequest,
    ) -> anyhow::Result<v1::ListIncidentsResponse> {
        Ok(match self {
            Self::Node(data) => rcode_node::list_incidents(data, request).await?,
            Self::Broker(broker) => broker.call(async |client| client.list_incidents(request).await).await?,
        })
    }

    pub(crate) async fn newest(
        &mut self,
        mut request: v1::ListIncidentsRequest,
        limit: usize,
    ) -> anyhow::Result<Listing> {
        request.page_size = limit.clamp(1, 1000) as u32;
        let v1::ListIncidentsResponse { mut incidents, next_page_token, position, dropped } =
            self.page(request.clone()).await?;
        request.page_token = next_page_token;
        while incidents.len() < limit && !request.page_token.is_empty() {
            let page = self.page(request.clone()).await?;
            incidents.extend(page.incidents);
            request.page_token = page.next_page_token;
        }
        let has_earlier = incidents.len() > limit || !request.page_token.is_empty();
        incidents.truncate(limit);
        incidents.reverse();
        Ok(Listing { incidents, has_earlier, position, dropped })
    }

    /// The one whose id begins with `id`, with its scenario.
    pub(crate) async fn find(&mut self, id: &str, filter: v1::ListIncidentsRequest) -> anyhow::Result<v1::Incident> {
        let request = v1::ListIncidentsRequest { id: id.to_owned(), with_scenarios: true, ..filter };
        match self.newest(request, 2).await?.incidents.as_mut_slice() {
            [incident] => Ok(std::mem::take(incident)),
            [a, b] => bail!("several incidents begin with {id}, such as {} and {}; give more digits", a.id, b.id),
            _ => {
                self.point_to_manager().await;
                bail!("there is no incident {id} here; `rcode events` lists those that are kept")
            }
        }
    }

    /// Says so if this is a node that records nothing now.
    pub(crate) async fn point_to_manager(&self) {
        let Self::Node(data) = self else { return };
        let nodes = rcode_node::query_status(data).await.unwrap_or_default();
        if let Some(manager) = nodes.iter().skip(1).find(|node| node.role == "manager") {
            remark(&format!(
                "a node has the incidents of its own time as manager; node {} manages now, and a broker has them all",
                manager.id
            ));
        }
    }
}

pub(crate) fn applet(incident: &v1::Incident) -> String {
    applet_or_none(incident.applet.as_ref())
}

pub(crate) fn trigger(incident: &v1::Incident) -> String {
    format!("{}{}", if incident.injected { "[injected] " } else { "" }, incident.trigger)
}

/// All but its scenario.
pub(crate) fn incident_json(it: &v1::Incident) -> Value {
    let guards =
        it.guards.iter().map(|guard| json!({"line": guard.line, "text": guard.text, "because": guard.because}));
    let steps = it.steps.iter().map(|step| {
        json!({"action": step.action, "line": step.line, "outcome": step.outcome, "detail": filled(&step.detail), "us": step.micros})
    });
    json!({
        "id": it.id, "revision": it.revision, "time": date(it.unix_ms), "unix_ms": it.unix_ms,
        "environment": it.environment, "app": it.app, "cluster": it.cluster, "node": it.node,
        "trigger": it.trigger, "injected": it.injected,
        "applet": it.applet.as_ref().map(|applet| &applet.name), "version": it.applet.as_ref().map(|applet| applet.version),
        "guards": guards.collect::<Value>(), "steps": steps.collect::<Value>(), "more_steps": it.more_steps,
        "outcome": it.outcome, "recovery_us": it.recovery_micros,
    })
}

/// Why an incident has no scenario.
pub(crate) fn lack_of_scenario(incident: &v1::Incident) -> &'static str {
    if incident.guards.is_empty() && !incident.steps.is_empty() && incident.steps.iter().all(|step| step.line.is_none())
    {
        "no section took part in it"
    } else {
        "its state was too large to keep"
    }
}

use std::{collections::HashMap, time::Duration};

use rcode_proto::v1;
use serde_json::json;
use tonic::Code;

use crate::{
    admin::Refused,
    incidents::{self, FilterArgs, Listing, Source, SourceArgs, incident_json},
    terminal::{headed, remark, say, say_json, table, write_out},
    words::{counted, date, elapsed},
};

/// Actions that a line names.
const NAMED: usize = 4;
const RETRY: Duration = Duration::from_millis(250);
/// A source that has crashed may give its last positions again, so a follower goes back this far; and it remembers at
/// least this many incidents, so as to show none twice.
const REWIND: u64 = 1000;
const REMEMBERED: usize = 10_000;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  rcode events\n  rcode events --follow --json --app sorter\n  rcode events --node node0 -n 5"
)]
pub(crate) struct Args {
    /// How many of the newest to show
    #[arg(short = 'n', long, value_name = "N", default_value = "100")]
    limit: usize,
    /// Show all that are kept
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// Go on, and show each incident whenever it is new or has changed
    #[arg(short, long)]
    follow: bool,
    /// Print it as JSON; with --follow, one object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    source: SourceArgs,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut source = self.source.open().await?;
        let listing = source.newest(self.filter.request(), if self.all { usize::MAX } else { self.limit }).await?;
        let Listing { incidents, has_earlier, dropped, .. } = &listing;
        source.point_to_manager().await;
        if self.follow {
            return self.follow(source, listing).await;
        } else if self.json {
            return say_json(
                &json!({"incidents": Vec::from_iter(incidents.iter().map(incident_json)), "has_earlier": has_earlier, "dropped": dropped}),
            );
        }
        if *has_earlier {
            remark("there are earlier incidents; --all shows them");
        }
        if *dropped > 0 {
            remark(&format!("the history has dropped {}", counted(*dropped as usize, "incident")));
        }
        if incidents.is_empty() {
            return if *has_earlier { Ok(()) } else { say("no incidents") };
        }
        say(&headed(["TIME", "RUN", "CLUSTER", "APPLET", "OUTCOME", "TOOK", "WHAT"], incidents.iter().map(row)))
    }

    async fn follow(&self, mut source: Source, listing: Listing) -> anyhow::Result<()> {
        let Listing { mut incidents, position: first, .. } = listing;
        let (mut position, mut shown, mut is_away) = (first, [HashMap::new(), HashMap::new()], false);
        loop {
            for incident in incidents.drain(..) {
                if shown.iter().all(|shown| shown.get(&incident.id) < Some(&incident.revision)) {
                    self.show(&incident)?;
                    shown[0].insert(incident.id, incident.revision);
                }
                if shown[0].len() >= REMEMBERED {
                    shown[1] = std::mem::take(&mut shown[0]);
                }
            }
            // A follower waits for news, so the first request after a loss is one that is answered at once.
            let after = Some(position).filter(|_| !is_away);
            match source
                .page(v1::ListIncidentsRequest { after, page_size: is_away.into(), ..self.filter.request() })
                .await
            {
                Ok(page) if std::mem::take(&mut is_away) => {
                    remark("following again");
                    position = position.min(page.position).saturating_sub(REWIND).max(first.min(page.position));
                }
                Ok(page) => (incidents, position) = (page.incidents, page.position),
                Err(error) if is_final(&error) => return Err(error),
                Err(error) => {
                    if !std::mem::replace(&mut is_away, true) {
                        remark(&format!("warning: {error}; trying again"));
                    }
                    tokio::time::sleep(RETRY).await;
                    source = self.source.open().await.unwrap_or(source);
                }
            }
        }
    }

    fn show(&self, incident: &v1::Incident) -> anyhow::Result<()> {
        if self.json {
            return write_out(format!("{}\n", incident_json(incident)).as_bytes());
        }
        let [time, id, cluster, applet, outcome, took, what] = row(incident);
        say(&table([[time, id, cluster, applet, format!("{outcome:11}"), format!("{took:>8}"), what]]))
    }
}

fn is_final(error: &anyhow::Error) -> bool {
    let is_refusal =
        |it: &Refused| matches!(it.code, Code::Unauthenticated | Code::PermissionDenied | Code::Unimplemented);
    error.downcast_ref().is_some_and(is_refusal)
}

fn row(incident: &v1::Incident) -> [String; 7] {
    let mut actions: Vec<_> = incident.steps.iter().take(NAMED).map(|step| step.action.clone()).collect();
    let more = incident.more_steps.saturating_add((incident.steps.len() - actions.len()) as u64);
    actions.extend((more > 0).then(|| format!("and {more} more")));
    actions.extend(actions.is_empty().then(|| "no action".to_owned()));
    [
        date(incident.unix_ms).unwrap_or_default(),
        incident.id.clone(),
        format!("{}/{}/{}", incident.environment, incident.app, incident.cluster),
        incidents::applet(incident),
        incident.outcome.clone(),
        incident.recovery_micros.map_or("-".to_owned(), elapsed),
        format!("{} -> {}", incidents::trigger(incident), actions.join(", ")),
    ]
}

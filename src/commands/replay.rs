use std::{path::PathBuf, time::Duration};

use rcode_files::text::printable;
use rcode_proto::v1;
use serde_json::{Value, json};
use similar::{Algorithm, TextDiff};

use crate::{
    failure::Reported,
    incidents::{self, FilterArgs, SourceArgs, lack_of_scenario},
    script::Script,
    terminal::{remark, say, say_json},
    values::run_id,
    words::{counted, date},
};

/// Equal actions that are shown around a difference, and lines of one incident's diff.
const CONTEXT: usize = 3;
const DIFF_LINES: usize = 40;

#[derive(clap::Args)]
#[command(after_help = "In a diff, - is an action that was taken, and + one that the script would take.\n\n\
    Examples:\n  rcode replay applets/failover.ariel --app sorter\n  rcode replay new.ariel 3fa9 --node node0 --check")]
pub(crate) struct Args {
    /// The candidate: a script, or an applet
    script: PathBuf,
    /// Only these incidents
    #[arg(value_name = "RUN", value_parser = run_id)]
    ids: Vec<String>,
    /// Only so many of the newest [default: all that are kept]
    #[arg(short = 'n', long, value_name = "N", conflicts_with = "ids")]
    limit: Option<usize>,
    /// Fail if an incident would go differently, or if none can be replayed
    #[arg(long)]
    check: bool,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    source: SourceArgs,
}

/// The actions of a run as they are compared: those that an incident lists, and a line for the count of the rest.
type Actions = Vec<String>;

enum Verdict {
    Same,
    Differs(Actions),
    Skipped(String),
}

fn listed(mut actions: Actions, more: u64) -> Actions {
    actions.extend((more > 0).then(|| format!("and {more} more")));
    actions
}

fn taken(incident: &v1::Incident) -> Actions {
    listed(incident.steps.iter().map(|step| step.action.clone()).collect(), incident.more_steps)
}

fn judge(script: &Script, incident: &v1::Incident) -> Verdict {
    if incident.scenario.is_empty() {
        return Verdict::Skipped(lack_of_scenario(incident).to_owned());
    }
    match rcode_ariel::replay(&script.program, &incident.scenario) {
        Err(why) => Verdict::Skipped(why),
        Ok(mut actions) => {
            let compared =
                if incident.more_steps > 0 { incident.steps.len().min(actions.len()) } else { actions.len() };
            let more = actions.split_off(compared).len() as u64;
            let actions = listed(actions, more);
            if actions == taken(incident) { Verdict::Same } else { Verdict::Differs(actions) }
        }
    }
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let script = Script::load(&self.script, &[])?;
        let (mut source, mut incidents) = (self.source.open().await?, Vec::new());
        let request = v1::ListIncidentsRequest { with_scenarios: true, ..self.filter.request() };
        for id in &self.ids {
            incidents.push(source.find(id, request.clone()).await?);
        }
        if self.ids.is_empty() {
            incidents = source.newest(request, self.limit.unwrap_or(usize::MAX)).await?.incidents;
            source.point_to_manager().await;
        }
        let results: Vec<_> = incidents.iter().map(|incident| (incident, judge(&script, incident))).collect();
        let count = |wanted: fn(&Verdict) -> bool| results.iter().filter(|(_, verdict)| wanted(verdict)).count();
        let (same, different) =
            (count(|it| matches!(it, Verdict::Same)), count(|it| matches!(it, Verdict::Differs(_))));
        let skipped = results.len() - same - different;
        if self.json {
            let each = Value::from_iter(results.iter().map(|(incident, verdict)| result_json(incident, verdict)));
            say_json(&json!({"same": same, "different": different, "skipped": skipped, "incidents": each}))?;
        } else {
            results
                .iter()
                .filter_map(|(incident, verdict)| render(incident, verdict))
                .try_for_each(|text| say(&text))?;
            let outcome =
                if different == 0 { "no difference".to_owned() } else { format!("{different} would go differently") };
            let rest = if skipped == 0 { String::new() } else { format!("; {skipped} skipped") };
            say(&format!("{} replayed: {outcome}{rest}", counted(same + different, "incident")))?;
        }
        if self.check && same + different == 0 {
            remark("error: there was nothing to check; `rcode events` lists the incidents that are kept");
        }
        if self.check && (different > 0 || same == 0) { Err(Reported.into()) } else { Ok(()) }
    }
}

fn result_json(incident: &v1::Incident, verdict: &Verdict) -> Value {
    let (result, replayed, why) = match verdict {
        Verdict::Same => ("same", Some(taken(incident)), None),
        Verdict::Differs(actions) => ("different", Some(actions.clone()), None),
        Verdict::Skipped(why) => ("skipped", None, Some(why)),
    };
    json!({
        "id": incident.id, "time": date(incident.unix_ms), "trigger": incident.trigger, "injected": incident.injected,
        "applet": incident.applet.as_ref().map(|it| &it.name), "version": incident.applet.as_ref().map(|it| it.version),
        "outcome": incident.outcome, "result": result, "why": why, "recorded": taken(incident), "replayed": replayed,
    })
}

fn render(incident: &v1::Incident, verdict: &Verdict) -> Option<String> {
    let mut lines = match verdict {
        Verdict::Same => return None,
        Verdict::Skipped(why) => vec![format!("skipped: {why}")],
        Verdict::Differs(replayed) => diff(&taken(incident), replayed),
    };
    if lines.len() > DIFF_LINES {
        let more = lines.split_off(DIFF_LINES).len();
        lines.push(format!("and {more} more lines, which --json has"));
    }
    let (time, applet) = (date(incident.unix_ms).unwrap_or_default(), incidents::applet(incident));
    let title = format!("{}  {time}  {applet}, {}: {}", incident.id, incident.outcome, incidents::trigger(incident));
    Some(format!(
        "{}\n{}\n",
        printable(&title),
        String::from_iter(lines.iter().map(|line| format!("  {}\n", printable(line))))
    ))
}

fn diff(taken: &Actions, replayed: &Actions) -> Vec<String> {
    let [old, new] = [taken, replayed].map(|actions| match actions.as_slice() {
        [] => vec!["(no action)"],
        actions => actions.iter().map(String::as_str).collect(),
    });
    let diff =
        TextDiff::configure().algorithm(Algorithm::Patience).timeout(Duration::from_secs(1)).diff_slices(&old, &new);
    let hunks = diff.grouped_ops(CONTEXT).into_iter().map(|hunk| {
        Vec::from_iter(
            hunk.iter().flat_map(|op| diff.iter_changes(op)).map(|it| format!("{} {}", it.tag(), it.value())),
        )
    });
    hunks.collect::<Vec<_>>().join(&"  ...".to_owned())
}

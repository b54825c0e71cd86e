use anyhow::bail;
use rcode_files::text::printable;
use rcode_proto::v1;

use crate::{
    incidents::{self, SourceArgs, incident_json, lack_of_scenario},
    terminal::{say, say_json, table},
    values::run_id,
    words::{date, elapsed, filled},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rcode explain 3fa9\n  \
    rcode explain 3fa9 --scenario > night.events; rcode simulate new.ariel --events night.events")]
pub(crate) struct Args {
    /// Its id in `rcode events`, or enough of its first digits
    #[arg(value_name = "RUN", value_parser = run_id)]
    id: String,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    /// Print it as an events file for `rcode simulate`, with the state that it began in
    #[arg(long, conflicts_with = "json")]
    scenario: bool,
    #[command(flatten)]
    source: SourceArgs,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let incident = self.source.open().await?.find(&self.id, Default::default()).await?;
        if self.json {
            let mut value = incident_json(&incident);
            value["scenario"] = filled(&incident.scenario).into();
            say_json(&value)
        } else if !self.scenario {
            say(&render(&incident))
        } else if incident.scenario.is_empty() {
            bail!("incident {} has no scenario: {}", incident.id, lack_of_scenario(&incident))
        } else {
            let title = format!(
                "incident {} under {}: {}",
                incident.id,
                incidents::applet(&incident),
                incidents::trigger(&incident)
            );
            say(&format!("# {}\n{}", printable(&title), incident.scenario))
        }
    }
}

fn render(it: &v1::Incident) -> String {
    let took = it.recovery_micros.map(|micros| format!("; its actions were done {} after detection", elapsed(micros)));
    let facts = [
        ("Incident", it.id.clone()),
        ("Detected", date(it.unix_ms).unwrap_or_default()),
        ("Where", format!("{}/{}/{}, by node {}", it.environment, it.app, it.cluster, it.node)),
        ("Trigger", incidents::trigger(it)),
        ("Applet", incidents::applet(it)),
        ("Outcome", format!("{}{}", it.outcome, took.unwrap_or_default())),
    ];
    let mut text = table(facts.map(|(name, value)| [name.to_owned(), value]));
    text += if it.guards.is_empty() { "\nNo section's guard held.\n" } else { "\nGuards that held:\n" };
    for guard in &it.guards {
        let label = format!("  line {}: ", guard.line);
        let margin = " ".repeat(label.len());
        let lines: Vec<_> = guard.text.split('\n').map(printable).collect();
        text += &format!("{label}{}\n", lines.join(&format!("\n{margin}")));
        text.extend(guard.because.iter().map(|reason| format!("{margin}- {}\n", printable(reason))));
    }
    if it.steps.is_empty() {
        return text
            + "\nNo action was taken, so the errors stayed pending.\nTo see what each guard saw, give its --scenario to `rcode simulate --trace`.\n";
    }
    let steps = it.steps.iter().map(|step| {
        let own = if it.scenario.is_empty() { "-" } else { "DA" };
        [
            format!("  {}", step.action),
            step.line.map_or(own.to_owned(), |line| format!("line {line}")),
            step.micros.map_or("-".to_owned(), |micros| format!("+{}", elapsed(micros))),
            filled(&step.detail).map_or(step.outcome.clone(), |detail| format!("{}: {detail}", step.outcome)),
        ]
    });
    text += &format!("\nActions:\n{}", table(steps));
    text.extend((it.more_steps > 0).then(|| format!("  and {} more, which are not recorded\n", it.more_steps)));
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_field_steers_the_terminal_or_forges_a_line() {
        let render = |text: &str| {
            let own = || text.to_owned();
            render(&v1::Incident {
                id: own(),
                app: own(),
                trigger: own(),
                outcome: own(),
                applet: Some(v1::AppletRef { name: own(), ..Default::default() }),
                guards: vec![v1::Guard { line: 1, text: own().replace('\n', ""), because: vec![own()] }],
                steps: vec![v1::Step { action: own(), outcome: own(), detail: own(), ..Default::default() }],
                ..Default::default()
            })
        };
        let hostile = render("a\u{1b}[2J\r\nOutcome\u{9b}");
        assert!(!hostile.contains(|c: char| c.is_control() && c != '\n'), "{hostile:?}");
        assert_eq!(hostile.lines().count(), render("a").lines().count());
    }
}

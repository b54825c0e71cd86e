use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use rcode_ariel::{Exploration, Explorer, Finding, FindingKind};
use rcode_files::{FileError, durable};
use serde_json::json;

use crate::{
    failure::Reported,
    script::{Script, SettingArgs},
    terminal::{remark, say, say_json},
    words::{counted, quoted},
};

const PROGRESS_EVERY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(after_help = "It fails if it finds something, or stops at --max-states.\n\n\
    Example:\n  rcode verify applets/failover.ariel --waiting T2 --always 'RUNNING T1 OR RUNNING T2'")]
pub(crate) struct Args {
    /// The script, or an applet
    script: PathBuf,
    /// The most faults in one scenario
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..))]
    faults: u8,
    /// A guard that must hold after each recovery; may be given several times
    #[arg(long, value_name = "GUARD", allow_hyphen_values = true)]
    always: Vec<String>,
    /// Also try faults that come together, before one run
    #[arg(long)]
    bursts: bool,
    /// Stop after this many states; each takes about 100 bytes
    #[arg(long, value_name = "N", default_value_t = Explorer::default().max_states)]
    max_states: usize,
    /// Write each finding's events file into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    setting: SettingArgs,
}

fn name(kind: FindingKind) -> &'static str {
    match kind {
        FindingKind::Invariant => "invariant",
        FindingKind::Unhandled => "unhandled",
        FindingKind::Refires => "refires",
        FindingKind::Unreached => "unreached",
        _ => "finding",
    }
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let Script { source, program, invariants } = Script::load(&self.script, &self.always)?;
        let mut explorer = Explorer::default();
        (explorer.faults, explorer.bursts, explorer.max_states) = (self.faults.into(), self.bursts, self.max_states);
        (explorer.invariants, explorer.setting) = (invariants, self.setting.load(&program)?);
        let (began, mut reports) = (Instant::now(), 1);
        let outcome = explorer.explore(&program, |states| {
            if began.elapsed() >= PROGRESS_EVERY * reports {
                remark(&format!(
                    "{states} states after {} s; it stops at {}",
                    began.elapsed().as_secs(),
                    self.max_states
                ));
                reports += 1;
            }
        });
        let files = outcome.findings.iter().enumerate().map(|(index, finding)| self.save(index + 1, finding));
        let files = files.collect::<Result<Vec<_>, _>>()?;
        if self.json {
            let findings = outcome.findings.iter().zip(&files).map(|(Finding { kind, message, line, events, .. }, file)| {
                json!({"kind": name(*kind), "message": message, "line": line, "events": events, "file": file.as_ref().map(|file| file.to_string_lossy())})
            });
            let Exploration { states, complete, unreported, .. } = outcome;
            say_json(
                &json!({"faults": self.faults, "states": states, "complete": complete, "unreported": unreported, "findings": findings.collect::<Vec<_>>()}),
            )?;
        } else {
            outcome
                .findings
                .iter()
                .zip(&files)
                .try_for_each(|(finding, file)| say(&self.describe(finding, file.as_ref(), &source)))?;
            say(&self.summary(&outcome))?;
        }
        if outcome.findings.is_empty() && outcome.complete { Ok(()) } else { Err(Reported.into()) }
    }

    fn save(&self, number: usize, finding: &Finding) -> Result<Option<PathBuf>, FileError> {
        let Some((folder, events)) = self.out.as_ref().zip(finding.events.as_ref()) else { return Ok(None) };
        std::fs::create_dir_all(folder).map_err(|error| FileError::io(folder, "make a folder of", &error))?;
        let path = folder.join(format!("{number}-{}.events", name(finding.kind)));
        durable::replace(&path, events.as_bytes(), durable::PUBLIC).map(|()| Some(path))
    }

    fn describe(&self, finding: &Finding, file: Option<&PathBuf>, source: &str) -> String {
        let mut text = format!("{}: {}\n", name(finding.kind), finding.message);
        if let Some(line) = finding.line {
            let shown = source.lines().nth((line as usize).saturating_sub(1)).unwrap_or_default().trim();
            text += &format!("  at {}:{line}: {}\n", self.script.display(), &shown[..shown.floor_char_boundary(200)]);
        }
        text += &match &finding.events {
            Some(events) => events.lines().fold("  events:\n".to_owned(), |text, line| format!("{text}    {line}\n")),
            None => "  it may take more --faults, or a spare that is --waiting\n".to_owned(),
        };
        if let Some(file) = file {
            let cluster =
                self.setting.cluster.as_ref().map(|path| format!(" --cluster {}", quoted(path))).unwrap_or_default();
            text += &format!(
                "  replay: rcode simulate {} --events {}{cluster} --trace\n",
                quoted(&self.script),
                quoted(file)
            );
        }
        text + "\n"
    }

    fn summary(&self, outcome: &Exploration) -> String {
        let (states, faults) = (counted(outcome.states, "state"), counted(self.faults.into(), "fault"));
        let mut findings = counted(outcome.findings.len() + outcome.unreported, "finding");
        if outcome.unreported > 0 {
            findings += &format!(", {} of them not shown", outcome.unreported);
        }
        if outcome.complete {
            format!("{findings}; covered {states}: every order of up to {faults}")
        } else {
            format!(
                "{findings}; stopped at the bound of {states}, before every order of up to {faults} was tried; raise --max-states, or lower --faults"
            )
        }
    }
}

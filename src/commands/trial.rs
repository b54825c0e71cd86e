use std::path::{Path, PathBuf};

use anyhow::Context;
use rcode_files::FileError;
use rcode_proto::{Applet, v1};
use serde_json::json;

use crate::{
    admin::{Admin, BrokerArgs, Why},
    failure::Usage,
    json::trial_json,
    signing::{self, Signer},
    terminal::{headed, remark, say, say_json},
    values::milliseconds,
    words::{date, filled, quoted, span},
};

/// The files of a prepared trial, in the order of the request.
const PARTS: [&str; 3] = ["candidate.applet", "promotion.applet", "fallback.applet"];

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:\n  rcode trial start applets/restart.ariel --key release.key\n  rcode trial list")]
pub(crate) enum Command {
    /// Give a new version to a share of the clusters; the broker then promotes or withdraws it by how recoveries end
    Start(Start),
    /// List the trials, with their evidence
    #[command(after_help = "Example:\n  rcode trial list")]
    List {
        /// Only this applet's
        name: Option<String>,
        /// Print it as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        broker: BrokerArgs,
    },
    /// Give the version on trial to all, without waiting for evidence
    #[command(after_help = "Example:\n  rcode trial promote restart")]
    Promote(End),
    /// Put all on the version from before the trial
    #[command(after_help = "Example:\n  rcode trial withdraw restart")]
    Withdraw(End),
}

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rcode trial start applets/restart.ariel --key release.key --share 20% --duration 6h"
)]
pub(crate) struct Start {
    /// The new script or applet; or a folder from --prepare
    file: PathBuf,
    /// A private key to sign it and both its outcomes with. Repeat it for a threshold
    #[arg(long)]
    key: Vec<PathBuf>,
    /// The public key that signed the current version, if that was not --key
    #[arg(long, value_name = "KEY.pub")]
    trust: Vec<PathBuf>,
    /// The applet that it is a new version of [default: the file's stem]
    #[arg(long)]
    name: Option<String>,
    /// The share of the clusters that get it: at least one, and if there are two, not all
    #[arg(long, value_name = "PERCENT", default_value = "10%", value_parser = share)]
    share: f64,
    /// It is not promoted sooner
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = milliseconds)]
    duration: u64,
    /// The recoveries that each side must have seen for a verdict at that time
    #[arg(long, value_name = "N", default_value = "10", value_parser = clap::value_parser!(u32).range(1..))]
    evidence: u32,
    /// Only this environment's clusters take part. The outcome goes to all
    #[arg(long, value_name = "ENV")]
    environment: Option<String>,
    /// Write its three applets to this folder for others to sign, and do not start it
    #[arg(long, value_name = "DIR", conflicts_with_all = ["share", "duration", "evidence", "environment", "why"])]
    prepare: Option<PathBuf>,
    #[command(flatten)]
    why: Why,
    #[command(flatten)]
    broker: BrokerArgs,
}

#[derive(clap::Args)]
pub(crate) struct End {
    /// The applet that is on trial
    name: String,
    #[command(flatten)]
    why: Why,
    #[command(flatten)]
    broker: BrokerArgs,
}

fn share(text: &str) -> Result<f64, &'static str> {
    let share = text.strip_suffix('%').map_or(text.parse(), |percent| percent.trim().parse().map(|it: f64| it / 100.0));
    share.ok().filter(|share| *share > 0.0 && *share < 1.0).ok_or("write it as in 10% or 0.1, above none and below all")
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (End { name, why, broker }, promote) = match self {
            Self::Start(args) => return args.run().await,
            Self::List { name, json, broker } => {
                return list(&broker.connect().await?.trials(&name.unwrap_or_default()).await?, json);
            }
            Self::Promote(args) => (args, true),
            Self::Withdraw(args) => (args, false),
        };
        let request = v1::EndTrialRequest { name, promote, why: why.why };
        let ended = broker.connect().await?.call(async |client| client.end_trial(request).await).await?;
        let v1::Trial { candidate, baseline, outcome, state, .. } = ended.trial.unwrap_or_default();
        let [candidate, baseline, outcome] = [candidate, baseline, outcome].map(Option::unwrap_or_default);
        say(&format!(
            "{candidate} is {state}; all get {outcome}, which is {} again",
            if promote { &candidate } else { &baseline }
        ))
    }
}

impl Start {
    async fn run(self) -> anyhow::Result<()> {
        let signer = Signer::read(&self.key)?;
        if self.file.metadata().map_err(|error| FileError::io(&self.file, "read", &error))?.is_dir() {
            let read = |part| {
                let path = self.file.join(part);
                let missing = || FileError::new(&path, "it is missing; `rcode trial start --prepare` writes it");
                signer.countersign(signing::versioned(&path, None, None)?.ok_or_else(missing)?)
            };
            let [candidate, promotion, fallback] = PARTS.map(read);
            let applets = [candidate?, promotion?, fallback?];
            return self.begin(&mut self.broker.connect().await?, applets).await;
        }
        if self.key.is_empty() && self.prepare.is_none() {
            return Err(
                Usage("it must be signed: pass --key KEY, or --prepare DIR for others to sign".to_owned()).into()
            );
        }
        let content = signing::content_of(&self.file, self.name.clone())?;
        let mut broker = self.broker.connect().await?;
        let start = async |broker: &mut Admin, version: u32| {
            let current = broker.applet(&content.name, None).await;
            let (current, _) =
                current.context("a trial needs a published version to compare with; name it with --name")?;
            signer.vet(&current, &self.trust)?;
            remark(&format!("if this trial is withdrawn, all get {} again", current.reference()));
            let outcome = version.checked_add(1).context("this name has no version left")?;
            let applets = [
                signer.sign(&content, version)?,
                signer.sign(&content, outcome)?,
                signer.sign(current.content(), outcome)?,
            ];
            self.begin(broker, applets).await
        };
        broker.with_next_version(&content.name, start).await
    }

    async fn begin(&self, broker: &mut Admin, applets: [Applet; 3]) -> anyhow::Result<()> {
        if let Some(folder) = &self.prepare {
            return prepare(folder, &applets);
        }
        let [candidate, promotion, fallback] = applets.map(|applet| applet.file().clone());
        let environment = self.environment.clone().unwrap_or_default();
        let terms = Some(v1::TrialTerms {
            share: self.share,
            duration_ms: self.duration,
            evidence: self.evidence,
            environment,
        });
        let request = v1::StartTrialRequest { candidate, promotion, fallback, terms, why: self.why.why.clone() };
        let trial = broker.call(async |client| client.start_trial(request).await).await?.trial.unwrap_or_default();
        say(&format!(
            "{} is on trial beside {}, on {} of the clusters, for at least {}; `rcode trial list` shows how it goes",
            trial.candidate.unwrap_or_default(),
            trial.baseline.unwrap_or_default(),
            percent(self.share),
            span(self.duration)
        ))
    }
}

fn prepare(folder: &Path, applets: &[Applet; 3]) -> anyhow::Result<()> {
    rcode_files::durable::create_folder(folder)?;
    PARTS.iter().zip(applets).try_for_each(|(part, applet)| say(&signing::write(&folder.join(part), applet)?))?;
    let folder = quoted(folder);
    say(&format!(
        "Each signer runs `rcode sign {folder}/*.applet --key KEY`. Then `rcode trial start {folder}`, and delete it."
    ))
}

fn percent(share: f64) -> String {
    format!("{}%", (share * 1e4).round() / 1e2)
}

fn list(trials: &[v1::Trial], as_json: bool) -> anyhow::Result<()> {
    if as_json {
        return say_json(&json!({"trials": Vec::from_iter(trials.iter().map(trial_json))}));
    }
    if trials.is_empty() {
        return say("there has been no trial; `rcode trial start` begins one");
    }
    let rows = trials.iter().map(|trial| {
        let terms = trial.terms.clone().unwrap_or_default();
        let [tried, rest] = [trial.tried, trial.rest].map(|side| side.unwrap_or_default().clusters);
        let outcome = trial.outcome.as_ref().map(|outcome| format!(", as {outcome}")).unwrap_or_default();
        [
            trial.candidate.clone().unwrap_or_default().to_string(),
            date(trial.started_unix_ms).unwrap_or_default(),
            percent(terms.share) + &filled(&terms.environment).map(|it| format!(" of {it}")).unwrap_or_default(),
            trial.tried.map_or("-".to_owned(), |_| format!("{tried} of {}", tried.saturating_add(rest))),
            format!("{}{outcome}", trial.state),
            trial.reason.clone(),
        ]
    });
    say(&headed(["TRIAL", "STARTED", "SHARE", "CLUSTERS", "STATE", "WHY"], rows))
}

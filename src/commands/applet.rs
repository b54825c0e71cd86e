use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use rcode_proto::{Applet, v1};
use serde_json::json;

use crate::{
    admin::{Admin, BrokerArgs, Why},
    library,
    script::Script,
    signing::{self, Signer},
    terminal::{headed, say, say_json},
    words::{date, filled},
};

/// How many versions are looked through for an earlier one.
const PAST: usize = 100;

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:\n  rcode applet list\n  rcode applet rollback restart --key release.key")]
pub(crate) enum Command {
    /// List the published versions
    #[command(after_help = "Example:\n  rcode applet list restart")]
    List {
        /// Only this applet's
        name: Option<String>,
        /// Print it as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        broker: BrokerArgs,
    },
    /// Show a version: who published it and why, what it requires, and its r-code
    #[command(after_help = "Example:\n  rcode applet show restart@3")]
    Show(super::inspect::Args),
    /// Compare the scripts of two versions, or of a version and a file
    #[command(after_help = "Examples:\n  rcode applet diff restart@2 restart@3\n  \
                            rcode applet diff restart applets/restart.ariel\n  rcode applet diff restart")]
    Diff {
        /// NAME, NAME@VERSION or a file. Alone, a version is compared with the one before, and a file with the current one
        old: String,
        /// The same
        new: Option<String>,
        #[command(flatten)]
        broker: BrokerArgs,
    },
    /// Sign an earlier version again as the next one, since nodes never go back a version
    Rollback(Rollback),
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rcode applet rollback restart --key release.key\n  \
                        rcode applet rollback restart@3 --key release.key")]
pub(crate) struct Rollback {
    /// NAME@VERSION; or NAME, for the one from before the current content was first published
    applet: String,
    /// A private key to sign with. Repeat it for a threshold
    #[arg(long, required = true)]
    key: Vec<PathBuf>,
    /// The public key that signed the earlier version, if that was not --key
    #[arg(long, value_name = "KEY.pub")]
    trust: Vec<PathBuf>,
    /// Write it to this file for others to sign, and do not publish it
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    why: Why,
    #[command(flatten)]
    broker: BrokerArgs,
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::List { name, json, broker } => {
                list(&broker.connect().await?.applets(&name.unwrap_or_default()).await?, json)
            }
            Self::Show(args) => args.run().await,
            Self::Diff { old, new: Some(new), broker } => {
                let [first, second] = [library::find(&old, &broker).await?.0, library::find(&new, &broker).await?.0];
                diff([(&first, &old), (&second, &new)])
            }
            Self::Diff { old, new: None, broker } if Path::new(&old).is_file() => {
                let name = Path::new(&old).file_stem().unwrap_or_default().to_string_lossy();
                let (current, _) = broker.connect().await?.applet(&name, None).await?;
                diff([(&current, &name), (&library::find(&old, &broker).await?.0, &old)])
            }
            Self::Diff { old, new: None, broker } => {
                let (mut broker, (name, version)) = (broker.connect().await?, library::parse_entry(&old)?);
                let (applet, _) = broker.applet(name, version).await?;
                let earlier = past(&mut broker, &applet).await?.into_iter().find(|it| !is_alike(it, &applet));
                diff([(&earlier.with_context(|| nothing_before(&applet))?, &old), (&applet, &old)])
            }
            Self::Rollback(args) => args.run().await,
        }
    }
}

impl Rollback {
    async fn run(self) -> anyhow::Result<()> {
        let ((name, version), signer) = (library::parse_entry(&self.applet)?, Signer::read(&self.key)?);
        let mut broker = self.broker.connect().await?;
        let (mut earlier, _) = broker.applet(name, version).await?;
        if version.is_none() {
            if let Some(open) = broker.trials(name).await?.into_iter().find(|trial| trial.outcome.is_none()) {
                let candidate = open.candidate.unwrap_or_default();
                bail!(
                    "{candidate} is on trial; `rcode trial withdraw {name}` takes it back, or name a version to go back to"
                );
            }
            // From where its content first came, so that a second rollback goes further back, and not to and fro.
            let past = past(&mut broker, &earlier).await?;
            let first = past.iter().rposition(|it| is_alike(it, &earlier)).map_or(0, |index| index + 1);
            earlier = past.get(first).cloned().with_context(|| match past[..first].last() {
                Some(it) => format!("{} is {} again, and {}", earlier.reference(), it.reference(), nothing_before(it)),
                None => nothing_before(&earlier),
            })?;
        }
        signer.vet(&earlier, &self.trust)?;
        let origin = earlier.reference();
        let why = format!(
            "a rollback to {origin}{}",
            filled(&self.why.why).map(|why| format!(": {why}")).unwrap_or_default()
        );
        let sign = async |broker: &mut Admin, version| {
            let applet = signer.sign(earlier.content(), version)?;
            match &self.output {
                Some(path) => signing::write(path, &applet),
                None => Ok(format!("{}, which is {origin} again", broker.publish(&applet, &why).await?)),
            }
        };
        say(&broker.with_next_version(name, sign).await?)
    }
}

/// The last versions below `applet` that were released to all, highest first.
async fn past(broker: &mut Admin, applet: &Applet) -> anyhow::Result<Vec<Applet>> {
    let v1::AppletContent { name, version, .. } = applet.content();
    let released =
        broker.applets(name).await?.into_iter().rev().filter(|info| ["current", "earlier"].contains(&&*info.state));
    let mut past = Vec::new();
    for earlier in released.filter_map(|info| info.applet).filter(|it| it.version < *version).take(PAST) {
        past.push(broker.applet(name, Some(earlier.version)).await?.0);
    }
    Ok(past)
}

fn is_alike(a: &Applet, b: &Applet) -> bool {
    (&a.content().source, &a.content().rcode) == (&b.content().source, &b.content().rcode)
}

fn nothing_before(applet: &Applet) -> String {
    format!(
        "no trusted version before {} differs from it; name one of those that `rcode applet list` shows",
        applet.reference()
    )
}

fn list(applets: &[v1::AppletInfo], as_json: bool) -> anyhow::Result<()> {
    let rows = applets.iter().map(|info| (info, info.applet.clone().unwrap_or_default()));
    if as_json {
        let rows = rows.map(|(info, applet)| {
            json!({
                "name": applet.name, "version": applet.version, "digest": hex::encode(&applet.digest), "state": info.state,
                "nodes": info.nodes, "signers": info.signers, "published": date(info.published_unix_ms),
                "who": filled(&info.who), "why": filled(&info.why),
            })
        });
        return say_json(&json!({"applets": Vec::from_iter(rows)}));
    }
    if applets.is_empty() {
        return say("nothing is published; `rcode publish` adds an applet");
    }
    let rows = rows.map(|(info, applet)| {
        let published = date(info.published_unix_ms).unwrap_or_else(|| "-".to_owned());
        let (nodes, signers) = (info.nodes.to_string(), info.signers.join(","));
        [applet.to_string(), info.state.clone(), nodes, published, signers, info.who.clone(), info.why.clone()]
    });
    say(&headed(["APPLET", "STATE", "NODES", "PUBLISHED", "KEYS", "BY", "WHY"], rows))
}

/// Each applet comes with what the user called it.
fn diff(sides: [(&Applet, &str); 2]) -> anyhow::Result<()> {
    let [old, new] = sides.map(|(applet, _)| applet.content());
    let [from, to] =
        sides.map(
            |(applet, said)| {
                if applet.content().version > 0 { applet.reference().to_string() } else { said.to_owned() }
            },
        );
    let unified = |old: &str, new: &str| {
        let [old, new] = [old, new].map(|text| text.lines().flat_map(|line| [line, "\n"]).collect::<String>());
        let diff = similar::TextDiff::configure().timeout(std::time::Duration::from_secs(5)).diff_lines(&old, &new);
        diff.unified_diff().header(&from, &to).to_string()
    };
    match (unified(&old.source, &new.source), old.rcode == new.rcode) {
        (scripts, true) if scripts.is_empty() => say(&format!("{from} and {to} have the same script and r-code")),
        (scripts, true) => say(&format!("{scripts}\nTheir r-code is the same.")),
        (scripts, false) if !scripts.is_empty() => say(&scripts),
        // A header has changed, or a script is not the one that was compiled.
        _ => {
            let [old, new] = sides.map(|(applet, _)| Script::of(applet).map(|it| it.program.listing(&it.source)));
            say(&format!("Their scripts are the same, but their r-code is not.\n\n{}", unified(&old?, &new?)))
        }
    }
}

use std::path::PathBuf;

use anyhow::Context;
use rcode_proto::{Applet, v1};
use serde_json::json;

use crate::{
    admin::{Admin, BrokerArgs, Why},
    library,
    script::Script,
    signing::{self, Signer},
    terminal::{date, filled, say, say_json, table},
};

#[derive(clap::Subcommand)]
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
        /// NAME, NAME@VERSION or a file. Alone, it is compared with what a rollback would go back to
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
    /// NAME@VERSION; or NAME, for the last one before the current that differs from it and did not fail a trial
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
            Self::Diff { old, new: None, broker } => {
                let (mut broker, (name, version)) = (broker.connect().await?, library::parse_entry(&old)?);
                let (applet, _) = broker.applet(name, version).await?;
                diff([(&predecessor(&mut broker, &applet).await?, &old), (&applet, &old)])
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
            earlier = predecessor(&mut broker, &earlier).await?;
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
                None => Ok(format!("published {}, which is {origin} again", broker.publish(&applet, &why).await?)),
            }
        };
        say(&broker.with_next_version(name, sign).await?)
    }
}

/// The highest version below `applet` that has another script or r-code, and that was ever released to all.
async fn predecessor(broker: &mut Admin, applet: &Applet) -> anyhow::Result<Applet> {
    let v1::AppletContent { name, version, .. } = applet.content();
    let tried: Vec<_> = broker.trials(name).await?.into_iter().filter_map(|trial| trial.candidate).collect();
    let released = broker.applets(name).await?.into_iter().rev().filter(|info| info.state != "untrusted");
    for earlier in released.filter_map(|info| info.applet).filter(|it| it.version < *version && !tried.contains(it)) {
        let (earlier, _) = broker.applet(name, Some(earlier.version)).await?;
        if (v1::AppletContent { version: *version, ..earlier.content().clone() }) != *applet.content() {
            return Ok(earlier);
        }
    }
    None.with_context(|| {
        format!("no trusted version before {name}@{version} differs from it; `rcode applet list` shows them")
    })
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
    say(&table(
        [["APPLET", "STATE", "NODES", "PUBLISHED", "KEYS", "BY", "WHY"].map(str::to_owned)].into_iter().chain(rows),
    ))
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

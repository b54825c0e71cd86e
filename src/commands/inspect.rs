use std::path::Path;

use anyhow::Context;
use rcode_proto::{Applet, check_name, v1};
use serde_json::json;

use crate::{
    admin::BrokerArgs,
    script::{Input, Script},
    terminal::{counted, say, say_json, table},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rcode inspect restart.applet\n  rcode inspect restart@3")]
pub(crate) struct Args {
    /// An applet file or a script; if there is no such file, NAME or NAME@VERSION in the broker's library
    applet: String,
    /// Print its script, and nothing else
    #[arg(long, conflicts_with = "json")]
    source: bool,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    broker: BrokerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let applet = self.find().await?;
        let Script { source, program, .. } = Script::of(&applet).with_context(|| self.applet.clone())?;
        let (content, bound, digest) = (applet.content(), program.bound(), hex::encode(applet.digest()));
        if self.source {
            return say(&source);
        }
        if self.json {
            return say_json(&json!({
                "name": (content.version > 0).then_some(&content.name),
                "version": (content.version > 0).then_some(content.version),
                "digest": digest,
                "signers": applet.signers(),
                "rcode_version": content.rcode_version,
                "instructions": program.instructions(),
                "bound": {"steps": bound.steps, "actions": bound.actions},
                "requires": program.requirements().into_iter().map(|(kind, all)| (kind.to_owned(), json!(all))).collect::<serde_json::Map<_, _>>(),
                "declarations": program.declarations().iter().map(ToString::to_string).collect::<Vec<_>>(),
                "listing": program.listing(&source),
                "source": source,
            }));
        }
        let signers = applet.signers().join(", ");
        let facts = [
            ("applet", if content.version > 0 { applet.reference().to_string() } else { "not published".to_owned() }),
            ("digest", digest),
            (
                "signed by",
                if signers.is_empty() { "nobody".to_owned() } else { format!("key {signers} (not checked here)") },
            ),
            (
                "r-code",
                format!(
                    "version {}, {}, verified",
                    content.rcode_version,
                    counted(program.instructions(), "instruction")
                ),
            ),
            (
                "one run",
                format!("at most {} steps and {} actions, among the tasks that it names", bound.steps, bound.actions),
            ),
        ];
        let required = program.requirements().into_iter().filter(|(_, all)| !all.is_empty());
        let required = required.map(|(kind, all)| [format!("needs {kind}"), all.join(" ")]);
        let facts = table(facts.into_iter().map(|(heading, fact)| [heading.to_owned(), fact]).chain(required));
        say(&format!("{facts}\n{}", program.listing(&source)))
    }

    async fn find(&self) -> anyhow::Result<Applet> {
        let path = Path::new(&self.applet);
        let (name, version) =
            self.applet.split_once('@').map_or((&*self.applet, None), |(name, version)| (name, Some(version)));
        let looks_like_a_file = path.extension().is_some_and(|extension| extension == "applet" || extension == "ariel");
        if path.is_file() || looks_like_a_file || check_name(name).is_err() {
            return match Input::read(path)? {
                Input::Applet(applet) => Ok(applet),
                Input::Text(_) => Ok(Applet::seal(&Script::load(path, &[])?.content(), None)?),
            };
        }
        let version = version.map(str::parse).transpose().ok().context("a version is a number, as in restart@3")?;
        let request = v1::GetAppletRequest { name: name.to_owned(), version, ..Default::default() };
        let mut broker = self.broker.connect().await.with_context(|| format!("there is no file {}", self.applet))?;
        Ok(Applet::open(broker.call(async |client| client.get_applet(request).await).await?.file)?)
    }
}

use anyhow::Context;
use rcode_proto::v1;
use serde_json::json;

use crate::{
    admin::BrokerArgs,
    library,
    script::Script,
    terminal::{say, say_json, table},
    words::{counted, date, filled},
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
        let (applet, info) = library::find(&self.applet, &self.broker).await?;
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
                "state": info.as_ref().map(|info| &info.state),
                "published": info.as_ref().and_then(|info| date(info.published_unix_ms)),
                "who": info.as_ref().and_then(|info| filled(&info.who)),
                "why": info.as_ref().and_then(|info| filled(&info.why)),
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
                format!(
                    "at most {} and {}, among the tasks that it names",
                    counted(bound.steps as usize, "step"),
                    counted(bound.actions as usize, "action")
                ),
            ),
        ];
        let required = program.requirements().into_iter().filter(|(_, all)| !all.is_empty());
        let required = required.map(|(kind, all)| [format!("needs {kind}"), all.join(" ")]);
        let facts = table(
            facts
                .into_iter()
                .map(|(heading, fact)| [heading.to_owned(), fact])
                .chain(info.iter().flat_map(history))
                .chain(required),
        );
        say(&format!("{facts}\n{}", program.listing(&source)))
    }
}

fn history(info: &v1::AppletInfo) -> impl Iterator<Item = [String; 2]> {
    let published = date(info.published_unix_ms).map(|date| format!("at {date} by {}: {}", info.who, info.why));
    let state = format!("{}, and runs on {}", info.state, counted(info.nodes as usize, "node"));
    published.map(|published| ["published".to_owned(), published]).into_iter().chain([["state".to_owned(), state]])
}

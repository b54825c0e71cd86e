use std::path::PathBuf;

use anyhow::{Context, anyhow};
use rcode_proto::{Applet, SigningKey, check_name, v1};
use tonic::Code;

use crate::{
    admin::{Admin, BrokerArgs},
    keys,
    script::Script,
    terminal::say,
};

/// How often the next version is tried for, while other publishers keep taking it first.
const ATTEMPTS: usize = 100;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  rcode publish applets/restart.ariel --key release.key")]
pub(crate) struct Args {
    /// A script, or an applet
    file: PathBuf,
    /// The private key to sign with; it never leaves this process
    #[arg(long)]
    key: PathBuf,
    /// The name that policies know it by [default: the file's stem]
    #[arg(long)]
    name: Option<String>,
    /// Its version: above any published, or one that holds this very applet [default: the next]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    version: Option<u32>,
    #[command(flatten)]
    broker: BrokerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let script = Script::load(&self.file, &[])?;
        let name =
            self.name.unwrap_or_else(|| self.file.file_stem().unwrap_or_default().to_string_lossy().into_owned());
        check_name(&name).map_err(|why| anyhow!("{why}; give the applet another with --name"))?;
        let key = keys::read(&self.key, SigningKey::from_pem)?;
        let mut broker = self.broker.connect().await?;
        let mut content = v1::AppletContent { name, ..script.content() };
        for attempt in 1.. {
            content.version = match self.version {
                Some(version) => version,
                None => next_version(&mut broker, &content.name).await?,
            };
            let request = v1::PublishRequest { file: Applet::seal(&content, Some(&key))?.file().clone() };
            match broker.call(async |client| client.publish(request).await).await {
                Err(refused) if refused.code == Code::AlreadyExists && self.version.is_none() && attempt < ATTEMPTS => {
                }
                Err(refused) => return Err(refused.into()),
                Ok(_) => break,
            }
        }
        say(&format!("published {}@{}", content.name, content.version))
    }
}

async fn next_version(broker: &mut Admin, name: &str) -> anyhow::Result<u32> {
    let request = v1::GetAppletRequest { name: name.to_owned(), version: None, without_file: true };
    match broker.call(async |client| client.get_applet(request).await).await {
        Ok(latest) => latest
            .applet
            .unwrap_or_default()
            .version
            .checked_add(1)
            .context("this name has no version left; choose another with --name"),
        Err(refused) if refused.code == Code::NotFound => Ok(1),
        Err(refused) => Err(refused.into()),
    }
}

use std::path::PathBuf;

use crate::{
    admin::{Admin, BrokerArgs, Why},
    failure::Usage,
    signing::{self, Signer},
    terminal::say,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rcode publish applets/restart.ariel --key release.key\n  \
                        rcode publish restart.applet    # as `rcode sign` left it")]
pub(crate) struct Args {
    /// A script, or an applet. One from `rcode sign` keeps its name, version and signatures
    file: PathBuf,
    /// A private key to sign with; it never leaves this process. Repeat it for a threshold
    #[arg(long)]
    key: Vec<PathBuf>,
    /// The name that policies know it by [default: the file's stem]
    #[arg(long)]
    name: Option<String>,
    /// Its version: above any published, or one that holds this very applet [default: the next]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    version: Option<u32>,
    #[command(flatten)]
    why: Why,
    #[command(flatten)]
    broker: BrokerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let why = &self.why.why;
        let published = if let Some(applet) = signing::versioned(&self.file, self.name.as_deref(), self.version)? {
            let applet = Signer::read(&self.key)?.countersign(applet)?;
            self.broker.connect().await?.publish(&applet, why).await?
        } else if self.key.is_empty() {
            return Err(
                Usage("it must be signed: pass --key KEY, or publish a file from `rcode sign`".to_owned()).into()
            );
        } else {
            let (content, signer) = (signing::content_of(&self.file, self.name)?, Signer::read(&self.key)?);
            let mut broker = self.broker.connect().await?;
            let publish =
                async |broker: &mut Admin, version| broker.publish(&signer.sign(&content, version)?, why).await;
            match self.version {
                Some(version) => publish(&mut broker, version).await?,
                None => broker.with_next_version(&content.name, publish).await?,
            }
        };
        say(&published)
    }
}

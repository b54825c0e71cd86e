use std::{net::SocketAddr, path::PathBuf};

use rcode_files::FileError;

use crate::{failure::Usage, terminal::say, words::quoted};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  rcode init site")]
pub(crate) struct Args {
    /// A folder that is new or empty
    dir: PathBuf,
    /// Where the broker is to listen
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400")]
    broker_address: SocketAddr,
    /// Where the node is to listen
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7500")]
    node_address: SocketAddr,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let Self { dir, broker_address: broker, node_address: node } = self;
        if broker == node || [broker, node].iter().any(|address| !address.ip().is_loopback() || address.port() == 0) {
            return Err(
                Usage("a starter takes two different addresses on loopback, each with a port".to_owned()).into()
            );
        }
        if dir.exists() && dir.read_dir().map_err(|error| FileError::io(&dir, "list", &error))?.next().is_some() {
            return Err(FileError::new(&dir, "it is not empty; name a new folder").into());
        }
        crate::starter::write(&dir, broker, node)?;
        let folder = quoted(&std::path::Path::new(".").join(&dir));
        say(&format!(
            "Wrote a starter. Run it:

  cd {folder}
  export RCODE_BROKER=http://{broker} RCODE_TOKEN_FILE=broker/admin.token
  rcode broker --listen {broker} --data broker --policies policies --trust release.pub &
  rcode node --config cluster.toml --id 0 --data node0 &
  rcode publish applets/restart.ariel --key release.key
  rcode publish applets/failover.ariel --key release.key
  rcode status

Kill task 1 by the pid that status shows, and it is restarted. Then change how it recovers:

  rcode profile switch plant storm --wait

Kill it again, and its spare takes over. Your own programs go in cluster.toml, and your strategies in applets/."
        ))
    }
}

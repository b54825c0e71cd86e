use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
};

use rcode_broker::{Broker, Options};
use rcode_proto::PublicKey;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_stream::StreamExt;

use crate::{keys, logging::Log, signals, terminal::say};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rcode broker --listen 127.0.0.1:7400 --data broker --policies policies --trust release.pub"
)]
pub(crate) struct Args {
    /// The address for gRPC; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = address)]
    listen: SocketAddr,
    /// The folder for the applet library and the tokens; it is made if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The folder of policies, *.toml, which are reloaded as they are saved
    #[arg(long, value_name = "DIR")]
    policies: PathBuf,
    /// The public keys whose applets may be published
    #[arg(long, value_name = "KEY.pub", required = true, num_args = 1..)]
    trust: Vec<PathBuf>,
    /// Listen beyond loopback, although tokens then cross the network unencrypted
    #[arg(long)]
    insecure: bool,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().into_iter().flatten().min_by_key(SocketAddr::is_ipv6);
    found.ok_or("write a host and a port up to 65535, as in 127.0.0.1:7400")
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let trusted = self.trust.iter().map(|path| keys::read(path, PublicKey::from_pem)).collect::<Result<_, _>>()?;
        let mut options = Options::new(self.listen, self.data, self.policies, trusted);
        options.insecure = self.insecure;
        // Each node takes a descriptor.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let _log = Log::start()?;
        tokio::runtime::Runtime::new()?.block_on(async {
            let mut stops = signals::stops()?;
            let broker = Broker::start(options)?;
            // Nobody need be reading.
            let _ = say(&format!("listening on http://{}", broker.address()));
            broker.serve(async { stops.next().await.unwrap_or_default() }).await?;
            tracing::info!("stopped");
            Ok(())
        })
    }
}

use std::{
    num::{NonZeroU32, NonZeroU64, NonZeroUsize},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use rcode_broker::{Broker, Etcd, Options};
use rcode_proto::client::BrokerUrl;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_stream::StreamExt;

use crate::{
    keys,
    listening::TlsArgs,
    logging::LogArgs,
    signals,
    systemd::Manager,
    terminal::say,
    values::{ListenAddress, listen_address},
};

#[derive(clap::Args)]
#[command(after_help = "SIGHUP reads the keys and the certificates again.\n\n\
                  Example:\n  rcode broker --listen 127.0.0.1:7400 --data broker --policies policies --trust release.pub")]
pub(crate) struct Args {
    /// The address for gRPC; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = listen_address)]
    listen: ListenAddress,
    /// The address for the monitor page and /metrics
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    http: Option<ListenAddress>,
    /// The folder for the applet library and the tokens; it is made if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The folder of policies, *.toml, which are reloaded as they are saved
    #[arg(long, value_name = "DIR")]
    policies: PathBuf,
    /// The public keys whose applets may be published, or folders of them
    #[arg(long, value_name = "KEY.pub", required = true, num_args = 1..)]
    trust: Vec<PathBuf>,
    /// How many of those keys must have signed an applet
    #[arg(long, value_name = "K", default_value = "1")]
    threshold: NonZeroUsize,
    /// What status and the audit log call this broker [default: its address]
    #[arg(long, value_parser = name)]
    name: Option<String>,
    /// The calls each second that one token may make [default: 500]
    #[arg(long, value_name = "N")]
    rate: Option<NonZeroU32>,
    /// The entries that each of the audit log's three parts keeps [default: 100000]
    #[arg(long, value_name = "N")]
    audit_entries: Option<NonZeroU64>,
    /// Allow addresses beyond loopback without TLS, although tokens then cross the network unencrypted
    #[arg(long)]
    insecure: bool,
    #[command(flatten)]
    log: LogArgs,
    #[command(flatten)]
    tls: TlsArgs,
    #[command(flatten)]
    etcd: EtcdArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Several brokers (in a build with --features etcd)")]
struct EtcdArgs {
    /// Keep the store in etcd, at these members, and share it with the other brokers there
    #[arg(long, value_name = "URL", num_args = 1.., value_delimiter = ',')]
    etcd: Vec<BrokerUrl>,
    /// What its keys begin with [default: rcode]
    #[arg(long, value_name = "PREFIX", requires = "etcd")]
    etcd_prefix: Option<String>,
    /// The authority that signed the members' certificates [default: the system's]
    #[arg(long, value_name = "FILE", requires = "etcd")]
    etcd_ca: Option<PathBuf>,
    /// The broker's certificate, for members that ask for one
    #[arg(long, value_name = "FILE", requires_all = ["etcd", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
}

fn name(text: &str) -> Result<String, String> {
    rcode_proto::check_name(text).map(|()| text.to_owned())
}

impl EtcdArgs {
    fn options(self) -> Option<Etcd> {
        let mut etcd = Some(self.etcd).filter(|members| !members.is_empty()).map(Etcd::new)?;
        etcd.prefix = self.etcd_prefix.unwrap_or(etcd.prefix);
        (etcd.tls.ca, etcd.tls.identity) = (self.etcd_ca, self.etcd_cert.zip(self.etcd_key));
        Some(etcd)
    }
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let _log = self.log.start()?;
        let listen = self.listen.resolve("--listen")?;
        let mut options = Options::new(listen, self.data, self.policies, keys::read_trusted(&self.trust)?);
        (options.threshold, options.name, options.insecure) = (self.threshold.get(), self.name, self.insecure);
        options.rate = self.rate.map_or(options.rate, NonZeroU32::get);
        options.audit_entries = self.audit_entries.map_or(options.audit_entries, NonZeroU64::get);
        options.etcd = self.etcd.options();
        options.http = self.http.map(|address| address.resolve("--http")).transpose()?;
        options.tls = self.tls.files();
        let scheme = if options.tls.is_some() { "https" } else { "http" };
        // Each node takes a descriptor.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let runtime = tokio::runtime::Runtime::new()?;
        let outcome = runtime.block_on(async {
            let (mut stops, mut hangups) = (signals::stops()?, signals::hangups()?);
            let broker = Broker::start(options)?;
            let (reloader, probe, manager) = (broker.reloader(), broker.probe(), Arc::new(Manager::from_environment()));
            let told = Arc::clone(&manager);
            tokio::spawn(async move {
                while hangups.next().await.is_some() {
                    told.reloading();
                    reloader.reload(keys::read_trusted(&self.trust).map_err(|error| error.to_string())).await;
                    told.ready().await;
                }
            });
            let monitor = broker.http_address().map(|address| format!("\nthe monitor is at {scheme}://{address}/"));
            // Nobody need be reading.
            let _ = say(&format!("listening on {scheme}://{}{}", broker.address(), monitor.unwrap_or_default()));
            let stop = async {
                stops.next().await;
                manager.stopping();
            };
            manager.attend(broker.serve(stop), probe).await?;
            tracing::info!("stopped");
            Ok(())
        });
        // A call to an etcd that is out of reach is not waited for.
        runtime.shutdown_timeout(Duration::from_secs(1));
        outcome
    }
}

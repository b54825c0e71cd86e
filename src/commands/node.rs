use std::{os::unix::process::CommandExt, path::PathBuf, process::Command, time::Duration};

use rcode_node::{Ending, Node, Options};
use tokio::time::{Instant, timeout_at};
use tokio_stream::StreamExt;

use crate::{failure::Usage, logging::LogArgs, metrics::MetricsArgs, signals, systemd::Manager};

/// A script that keeps rebooting a node does so at most this often.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(after_help = "SIGTERM or Ctrl-C stops the tasks and then the node; a second one cuts their grace short.\n\
                        SIGHUP reloads the cluster file, whole or not at all.\n\n\
                        Example:\n  rcode node --config cluster.toml --id 0 --data node0")]
pub(crate) struct Args {
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Which of its nodes this is
    #[arg(long, value_name = "N")]
    id: u32,
    /// This node's own folder, for its saved applet; it is made if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Let tokens cross the network unencrypted, to a broker or to --http beyond loopback
    #[arg(long)]
    insecure: bool,
    #[command(flatten)]
    log: LogArgs,
    #[command(flatten)]
    metrics: MetricsArgs,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut options = Options::new(self.config, self.id, self.data);
        options.insecure = self.insecure;
        let log = self.log.start()?;
        let metrics = self.metrics.bind(&options.data, options.insecure)?;
        let manager = Manager::from_environment();
        let (mut stops, hangups) = (signals::stops()?.map(|()| manager.stopping()), signals::hangups()?);
        // Asked now, it names the file that an upgrade will replace.
        let (installed, earliest) = (std::env::current_exe(), Instant::now() + SHORTEST_LIFE);
        let _reaping = tokio::spawn(rcode_node::reap_orphans());
        let node = match Node::start(options).await {
            Err(error) if error.is_usage() => return Err(Usage(error.to_string()).into()),
            started => started?,
        };
        let _serving = metrics.map(|metrics| tokio::spawn(metrics.serve(node.handle())));
        // It has one loop, so there is nothing else to probe.
        let ending = manager.attend(node.run_reloading(&mut stops, hangups), async || ()).await?;
        if ending != Ending::Restart || timeout_at(earliest, stops.next()).await.is_ok() {
            return Ok(());
        }
        drop(log);
        // The pid stays, so a service manager sees no exit.
        manager.reloading();
        let again = |program: PathBuf| {
            let mut arguments = std::env::args_os();
            Command::new(program).arg0(arguments.next().unwrap_or_default()).args(arguments).exec()
        };
        let _ = installed.map(again);
        anyhow::bail!("the node cannot start itself again: {}", rcode_files::describe(&again("/proc/self/exe".into())))
    }
}

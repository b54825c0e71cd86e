mod explain;

use std::{collections::BTreeMap, time::Duration};

use rcode_proto::v1;
use tonic::Code;

use crate::{
    admin::{Admin, BrokerArgs, Why},
    failure::Reported,
    terminal::{remark, say},
    words::{applet_or_none, counted, node_label, passed_over},
};

/// Nodes that are named when some do not follow.
const NAMED: usize = 20;

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:\n  rcode profile switch plant storm --wait\n  rcode profile explain plant")]
pub(crate) enum Command {
    /// Pin an environment to a profile
    #[command(after_help = "Example:\n  rcode profile switch plant storm --wait")]
    Switch {
        /// The environment
        #[arg(value_name = "ENV")]
        environment: String,
        /// One of its policy's profiles
        profile: String,
        #[command(flatten)]
        options: Options,
    },
    /// Unpin an environment, so that its readings choose its profile
    #[command(after_help = "Example:\n  rcode profile auto plant")]
    Auto {
        /// The environment
        #[arg(value_name = "ENV")]
        environment: String,
        #[command(flatten)]
        options: Options,
    },
    /// Say why an environment has its profile, and each cluster its applet
    Explain(explain::Args),
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Return once every connected node runs an applet of the profile, and fail if one cannot
    #[arg(long)]
    wait: bool,
    /// The longest to wait, up to 1h
    #[arg(long, value_name = "TIME", default_value = "30s", requires = "wait", value_parser = timeout)]
    timeout: Duration,
    #[command(flatten)]
    why: Why,
    #[command(flatten)]
    broker: BrokerArgs,
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 3600).ok_or("write a time up to 1h, as in 30s")
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (environment, profile, options) = match self {
            Self::Switch { environment, profile, options } => (environment, Some(profile), options),
            Self::Auto { environment, options } => (environment, None, options),
            Self::Explain(args) => return args.run().await,
        };
        let mut broker = options.broker.connect().await?;
        let request = v1::SwitchProfileRequest {
            environment: environment.clone(),
            profile: profile.clone(),
            why: options.why.why,
        };
        let now =
            broker.call(async |client| client.switch_profile(request).await).await?.environment.unwrap_or_default();
        let (how, profile) = profile.map_or(("unpinned, and on", now.profile), |profile| ("pinned to", profile));
        say(&format!("{environment} is {how} profile {profile}"))?;
        if !options.wait {
            return Ok(());
        }
        let request = v1::AwaitProfileRequest { environment, profile, timeout_ms: options.timeout.as_millis() as u64 };
        let wait = async |broker: &mut Admin| {
            broker.call_waiting(options.timeout, async |client| client.await_profile(request.clone()).await).await
        };
        let waited = match wait(&mut broker).await {
            Err(lost) if lost.code == Code::Unavailable && options.broker.names_several() => {
                wait(&mut options.broker.connect().await?).await
            }
            waited => waited,
        };
        report(&waited?.nodes)
    }
}

fn report(nodes: &[v1::FleetNode]) -> anyhow::Result<()> {
    let (following, lagging): (Vec<_>, Vec<_>) = nodes.iter().partition(|node| node.waiting.is_empty());
    let mut groups: BTreeMap<_, usize> = BTreeMap::new();
    for node in following {
        let reasons: String = node.passed_over.iter().map(|passed| format!("\n  {}", passed_over(passed))).collect();
        *groups.entry((node.assigned.clone().unwrap_or_default().to_string(), reasons)).or_default() += 1;
    }
    for ((applet, reasons), count) in groups {
        say(&format!("{applet} runs on {}{reasons}", counted(count, "node")))?;
    }
    if lagging.is_empty() {
        return if nodes.is_empty() { say("no node of it is connected") } else { Ok(()) };
    }
    remark(&format!("error: the profile is switched, but is not in force on {}", counted(lagging.len(), "node")));
    for node in lagging.iter().take(NAMED) {
        let status = node.status.clone().unwrap_or_default();
        let running = applet_or_none(status.applet.as_ref());
        remark(&format!("  {} still runs {running}: {}", node_label(&status), node.waiting));
        node.passed_over.iter().for_each(|passed| remark(&format!("    {}", passed_over(passed))));
    }
    Err(Reported.into())
}

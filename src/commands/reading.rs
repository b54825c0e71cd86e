use rcode_proto::v1;

use crate::{
    admin::BrokerArgs,
    terminal::{remark, say},
    values::milliseconds,
};

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  rcode reading set plant emi 0.9 --ttl 1m")]
pub(crate) enum Command {
    /// Give an environment a reading, for the conditions of its policy
    #[command(
        after_help = "`rcode profile explain ENV` shows the readings.\n\nExample:\n  rcode reading set plant emi 0.9"
    )]
    Set {
        /// The environment
        #[arg(value_name = "ENV")]
        environment: String,
        /// What the conditions call it
        name: String,
        /// A number; true and false count as 1 and 0
        #[arg(allow_hyphen_values = true, value_parser = number)]
        value: f64,
        /// How long it counts [default: the policy's reading_ttl, or 5m]
        #[arg(long, value_name = "TIME", value_parser = ttl)]
        ttl: Option<u64>,
        #[command(flatten)]
        broker: BrokerArgs,
    },
}

fn number(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().parse().ok().or_else(|| text.trim().parse::<bool>().ok().map(f64::from));
    number.filter(|number| number.is_finite()).ok_or("write a number with a point and no unit, as in 0.7")
}

fn ttl(text: &str) -> Result<u64, &'static str> {
    Some(milliseconds(text)?).filter(|ms| *ms > 0).ok_or("with no time it would never count; give it some")
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let Self::Set { environment, name, value, ttl, broker } = self;
        let request = v1::SetReadingRequest { environment, name: name.clone(), value, ttl_ms: ttl.unwrap_or(0) };
        let set = broker.connect().await?.call(async |client| client.set_reading(request).await).await?;
        let now = set.environment.unwrap_or_default();
        if !set.used {
            remark(&format!("warning: no condition in the policy of {} names `{name}`", now.name));
        }
        say(&format!("{name} is {value}, and {} is on profile {}: {}", now.name, now.profile, now.reason))
    }
}

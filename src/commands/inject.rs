use std::path::PathBuf;

use rcode_ariel::{NodeId, TaskId};
use rcode_proto::v1::{self, inject_request::Fault};

use crate::{
    terminal::say,
    values::{milliseconds, node_id, task_id},
};

#[derive(clap::Subcommand)]
#[command(
    after_help = "The cluster file must have `allow_injection = true`.\n\nExample:\n  rcode inject crash T1 --node node0"
)]
pub(crate) enum Command {
    /// Kill a task's processes
    #[command(after_help = "Example:\n  rcode inject crash T1 --node node0")]
    Crash(OnTask),
    /// Freeze a task's processes
    #[command(after_help = "Example:\n  rcode inject hang T1 --for 5s --node node0")]
    Hang {
        #[command(flatten)]
        on: OnTask,
        /// Let it go on after this long [default: it hangs until it is stopped or restarted]
        #[arg(long = "for", value_name = "TIME", value_parser = milliseconds)]
        millis: Option<u64>,
    },
    /// Make a task's next answers to a vote wrong
    #[command(after_help = "Example:\n  rcode inject falsify T1 --times 3 --node node0")]
    Falsify {
        #[command(flatten)]
        on: OnTask,
        /// How many answers
        #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..))]
        times: u32,
    },
    /// Hang a node's backbone, until its guard revives it
    #[command(after_help = "Example:\n  rcode inject backbone N1 --node node0")]
    Backbone(OnNode),
    /// Crash a node with its tasks, and bring it back later
    #[command(after_help = "Example:\n  rcode inject drop N1 --for 30s --node node0")]
    Drop {
        #[command(flatten)]
        on: OnNode,
        /// How long it stays away [default: 10s]
        #[arg(long = "for", value_name = "TIME", value_parser = milliseconds)]
        millis: Option<u64>,
    },
}

#[derive(clap::Args)]
pub(crate) struct OnTask {
    /// The task, on any node
    #[arg(value_name = "TASK", value_parser = task_id)]
    id: TaskId,
    #[command(flatten)]
    through: Through,
}

#[derive(clap::Args)]
pub(crate) struct OnNode {
    /// The node
    #[arg(value_name = "NODE", value_parser = node_id)]
    id: NodeId,
    #[command(flatten)]
    through: Through,
}

#[derive(clap::Args)]
struct Through {
    /// The data folder of any running node of the cluster
    #[arg(long, value_name = "DIR")]
    node: PathBuf,
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (fault, through, millis, times) = match self {
            Self::Crash(on) => (Fault::Crash(on.id.0), on.through, None, 0),
            Self::Hang { on, millis } => (Fault::Hang(on.id.0), on.through, millis, 0),
            Self::Falsify { on, times } => (Fault::Falsify(on.id.0), on.through, None, times),
            Self::Backbone(on) => (Fault::Backbone(on.id.0), on.through, None, 0),
            Self::Drop { on, millis } => (Fault::Drop(on.id.0), on.through, millis, 0),
        };
        let outcome =
            rcode_node::inject(&through.node, v1::InjectRequest { fault: Some(fault), millis, times }).await?;
        say(&outcome.map_err(anyhow::Error::msg)?)
    }
}

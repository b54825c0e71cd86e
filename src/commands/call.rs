use std::{ffi::OsString, path::PathBuf};

use rcode_ariel::TaskId;

use crate::{payload, values::callee};

#[derive(clap::Args)]
#[command(after_help = "Without agreement it says what each version answered, and exits with status 1.\n\n\
                        Example:\n  rcode call --node node0 20 \"6 7\"")]
pub(crate) struct Args {
    /// The data folder of any node of the cluster
    #[arg(long, value_name = "DIR")]
    node: PathBuf,
    /// The number of an N-version or replicated task, or of a retry or recovery block
    #[arg(value_parser = callee)]
    id: u32,
    /// The request; - reads it from standard input
    #[arg(allow_hyphen_values = true)]
    input: OsString,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let outcome = rcode_node::call(&self.node, TaskId(self.id), payload::read(self.input)?).await?;
        payload::print(&outcome.map_err(anyhow::Error::msg)?)
    }
}

use std::path::PathBuf;

use crate::{failure::Usage, terminal::say};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  rcode keygen release")]
pub(crate) struct Args {
    /// Writes PATH.key, which stays with the publisher, and PATH.pub, for brokers and nodes
    path: PathBuf,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        if self.path.file_name().is_none() || self.path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(Usage(format!("give the key a name, as in {}", self.path.join("release").display())).into());
        }
        let (private, public, key) = crate::keys::generate(&self.path)?;
        say(&format!("wrote {} and {} (key {key})", private.display(), public.display()))
    }
}

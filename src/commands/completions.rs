use clap::CommandFactory;

use crate::{Cli, terminal::write_out};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  \
    rcode completions bash > ~/.rcode.bash    # and source that in ~/.bashrc\n  \
    rcode completions zsh > _rcode            # in a folder of your fpath\n  \
    rcode completions fish > rcode.fish       # in ~/.config/fish/completions")]
pub(crate) struct Args {
    /// The shell that is to read them
    shell: clap_complete::Shell,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        // The generator panics if it cannot write.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "rcode", &mut script);
        write_out(&script)
    }
}

use std::path::PathBuf;

use rcode_files::{FileError, durable};
use rcode_proto::Applet;

use crate::{
    script::{Script, may_replace},
    terminal::say,
    words::counted,
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  rcode compile applets/restart.ariel -o restart.applet")]
pub(crate) struct Args {
    /// The script
    script: PathBuf,
    /// Where to write the applet [default: beside the script, as *.applet; with --listing, nowhere]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print the r-code beside its source lines
    #[arg(long)]
    listing: bool,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let script = Script::load(&self.script, &[])?;
        let output = self.output.or_else(|| (!self.listing).then(|| self.script.with_extension("applet")));
        if let Some(output) = output {
            if output.is_file() && !may_replace(&output) {
                return Err(FileError::new(
                    &output,
                    "it is not an applet, and would be overwritten; name another file with -o",
                )
                .into());
            }
            let applet = Applet::seal(&script.content(), None)?;
            // A rename would put a file in the place of a device or a link, such as /dev/stdout.
            if output.symlink_metadata().is_ok_and(|there| !there.is_file()) {
                return Ok(
                    std::fs::write(&output, applet.file()).map_err(|error| FileError::io(&output, "write", &error))?
                );
            }
            durable::replace(&output, applet.file(), durable::PUBLIC)?;
            if !self.listing {
                say(&format!("wrote {}: {}", output.display(), counted(script.program.instructions(), "instruction")))?;
            }
        }
        if self.listing { say(&script.program.listing(&script.source)) } else { Ok(()) }
    }
}

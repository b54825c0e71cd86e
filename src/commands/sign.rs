use std::path::PathBuf;

use crate::{
    failure::Usage,
    script::Script,
    signing::{self, Signer},
    terminal::say,
};

#[derive(clap::Args)]
#[command(after_help = "`rcode inspect` shows what you are about to sign.\n\n\
                        Example:\n  rcode sign restart.ariel --version 4 --key first.key    # writes restart.applet\n  \
                        rcode sign restart.applet --key second.key\n  rcode publish restart.applet")]
pub(crate) struct Args {
    /// A script or a compiled applet; or applets with a version, which gain a signature in place
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The private key to sign with
    #[arg(long, required = true)]
    key: Vec<PathBuf>,
    /// The name that policies know it by [default: the file's stem]
    #[arg(long)]
    name: Option<String>,
    /// Its version, above any that `rcode applet list` shows
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    version: Option<u32>,
    /// Where to write it [default: FILE, with the extension .applet]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        if self.files.len() > 1 && (self.output.is_some() || self.name.is_some()) {
            return Err(Usage("--output and --name are for one file; sign these one by one".to_owned()).into());
        }
        let signer = Signer::read(&self.key)?;
        let sign = |file: &PathBuf| match (signing::versioned(file, self.name.as_deref(), self.version)?, self.version)
        {
            (Some(applet), _) => {
                Script::of(&applet).map_err(|why| rcode_files::FileError::new(file, why))?;
                Ok((file.clone(), signer.countersign(applet)?))
            }
            (None, Some(version)) => Ok((
                file.with_extension("applet"),
                signer.sign(&signing::content_of(file, self.name.clone())?, version)?,
            )),
            (None, None) => {
                let advice = "pass --version with one above any that `rcode applet list` shows";
                Err(Usage(format!("{}: a signature covers the version, so {advice}", file.display())).into())
            }
        };
        for (path, applet) in self.files.iter().map(sign).collect::<anyhow::Result<Vec<_>>>()? {
            let path = self.output.as_ref().unwrap_or(&path);
            // Others may have signed the very same there.
            let there =
                signing::versioned(path, None, None).ok().flatten().filter(|there| there.digest() == applet.digest());
            say(&signing::write(path, &there.map_or(Ok(applet), |there| signer.countersign(there))?)?)?;
        }
        Ok(())
    }
}

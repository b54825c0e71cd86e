use std::{
    io,
    path::{Path, PathBuf},
};

use clap::{Command, CommandFactory};
use clap_mangen::{
    Man,
    roff::{Roff, roman},
};
use rcode_files::FileError;

use crate::{Cli, terminal::say, words::counted};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  rcode man ~/.local/share/man/man1")]
pub(crate) struct Args {
    /// The folder for rcode.1 and a page for each command; it is made if need be
    dir: PathBuf,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        std::fs::create_dir_all(&self.dir).map_err(|error| FileError::io(&self.dir, "make a folder of", &error))?;
        let mut root = Cli::command().disable_help_subcommand(true);
        root.build();
        say(&format!("wrote {} into {}", counted(write(&root, &self.dir)?, "page"), self.dir.display()))
    }
}

/// Writes the pages of `command` and of all below it. Returns how many.
fn write(command: &Command, folder: &Path) -> Result<usize, FileError> {
    let title = command.get_display_name().unwrap_or(command.get_name());
    let path = folder.join(format!("{title}.1"));
    page(command, title)
        .and_then(|page| std::fs::write(&path, page))
        .map_err(|error| FileError::io(&path, "write", &error))?;
    command.get_subcommands().try_fold(1, |pages, command| Ok(pages + write(command, folder)?))
}

fn page(command: &Command, title: &str) -> io::Result<Vec<u8>> {
    // An empty argument of a request has to be written as two quotes.
    let man = Man::new(command.clone()).title(title.to_uppercase()).date("\"\"");
    let man = man.source(concat!("rcode ", env!("CARGO_PKG_VERSION"))).manual("rcode manual");
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    // The generator's own synopsis leaves out the options' values.
    let usage = command.clone().render_usage().to_string();
    Roff::new().control("SH", ["SYNOPSIS"]).text([roman(usage.trim_start_matches("Usage: "))]).to_writer(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    closing(&command.get_after_help().map(ToString::to_string).unwrap_or_default()).to_writer(&mut page)?;
    Ok(page)
}

/// The text that ends a `--help`, as sections. Its indented lines are to be typed, so they are not filled.
fn closing(text: &str) -> Roff {
    let mut roff = Roff::new();
    for (index, paragraph) in text.split("\n\n").enumerate() {
        let mut lines = paragraph.lines().peekable();
        if lines.next_if(|line| line.starts_with("Example")).is_some() {
            roff.control("SH", ["EXAMPLES"]);
        } else if index == 0 {
            roff.control("SH", ["NOTES"]);
        } else {
            roff.control("PP", []);
        }
        for line in lines {
            match line.strip_prefix("  ") {
                Some(typed) => roff.control("EX", []).text([roman(typed)]).control("EE", []),
                None => roff.text([roman(line)]),
            };
        }
    }
    roff
}

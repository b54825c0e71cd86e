//! The `rcode` command. `commands` has a thin file for each subcommand; the rest is what several of them share.

mod admin;
mod commands;
mod demo;
mod incidents;
mod keys;
mod library;
mod listening;
mod logging;
mod metrics;
mod payload;
mod script;
mod signals;
mod signing;
mod starter;
mod terminal;

use std::process::ExitCode;

use clap::Parser;

use crate::terminal::{Reported, Usage};

/// Programmable recovery for ordinary programs. `rcode demo` shows it; `rcode init DIR` starts you off.
#[derive(Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 refused or failed, 2 wrong usage.")]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    rcode_node::serve_as_keeper();
    let Err(error) = Cli::parse().command.run() else { return ExitCode::SUCCESS };
    if let Some(Usage(message)) = error.downcast_ref() {
        terminal::remark(&format!("error: {}", rcode_files::text::printable(message)));
        return ExitCode::from(2);
    }
    if !error.is::<Reported>() {
        terminal::remark(&format!("error: {}", rcode_files::text::printable(&format!("{error:#}"))));
    }
    ExitCode::FAILURE
}

#[test]
fn the_command_line_is_consistent() {
    <Cli as clap::CommandFactory>::command().debug_assert();
}

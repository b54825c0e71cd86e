//! The `rcode` command. `commands` has a thin file for each subcommand, and `demo` and `starter` are the larger two.
//! The rest is what several of them share:
//! - Input: `values` of arguments, `script`s and applets, `keys`, and the `payload` of a message.
//! - Output: the `terminal`, the `words` and the `json` of results, and a `failure`.
//! - The broker: `admin` reaches it, for its `library`, which takes `signing`, and for `incidents`.
//! - Daemons: `listening`, `logging`, `metrics`, `signals`, `systemd`, and the `runtime` that a node runs on.

mod admin;
mod commands;
mod demo;
mod failure;
#[cfg(test)]
mod help;
mod incidents;
mod json;
mod keys;
mod library;
mod listening;
mod logging;
mod metrics;
mod payload;
mod runtime;
mod script;
mod signals;
mod signing;
mod starter;
mod systemd;
mod terminal;
mod values;
mod words;

use std::process::ExitCode;

use clap::Parser;

/// Programmable recovery for ordinary programs
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 done, 1 refused or failed, 2 wrong usage.\n\n\
                  Examples:\n  rcode demo         # shows it at work\n  rcode init site    # starts you off"
)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    rcode_node::serve_as_keeper();
    let command = Cli::parse().command;
    // For any other command, an alarm is its caller's time-out.
    if matches!(command, commands::Command::Node(_) | commands::Command::Broker(_)) {
        rcode_node::cancel_timers();
    }
    rcode_node::reset_signals();
    command.run().map_or_else(|error| terminal::report(&error), |()| ExitCode::SUCCESS)
}

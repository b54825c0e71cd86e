//! Tests of what every `--help` says.

use clap::{Command, CommandFactory, Parser};

use crate::Cli;

/// Each command, with the words that call it.
fn commands(command: &Command, path: Vec<String>) -> Vec<(Vec<String>, Command)> {
    let path = [path, vec![command.get_name().to_owned()]].concat();
    let below = command.get_subcommands().flat_map(|command| commands(command, path.clone()));
    below.chain([(path.clone(), command.clone())]).collect()
}

/// The arguments of each `rcode` in a line for a shell, as a real shell passes them. No other program is run.
fn calls(line: &str) -> Vec<Vec<String>> {
    let stubs = r#"rcode() { printf '%s\t' rcode "$@" >&3; echo >&3; }; work() { [ -z "$worked" ] && worked=1; }"#;
    let home = tempfile::tempdir().unwrap();
    let mut shell = std::process::Command::new("/bin/sh");
    shell.args(["-ec", &format!("{stubs}; exec 3>&1; {line}")]).current_dir(&home);
    let output = shell.env("HOME", home.path()).env("PATH", home.path()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    let printed = String::from_utf8(output.stdout).unwrap();
    printed.lines().map(|call| call.split_terminator('\t').map(str::to_owned).collect()).collect()
}

#[test]
fn the_command_line_is_consistent() {
    Cli::command().debug_assert();
}

#[test]
fn every_help_ends_in_an_example_of_its_own_command_that_parses() {
    for (path, mut command) in commands(&Cli::command(), Vec::new()) {
        let (name, help) = (path.join(" "), command.render_long_help().to_string());
        let (_, examples) = help.split_once("\nExample").unwrap_or_else(|| panic!("`{name}` has no example"));
        let calls: Vec<_> = examples.lines().skip(1).flat_map(calls).collect();
        assert!(calls.iter().any(|call| call.starts_with(&path)), "no example of `{name}` runs it: {calls:?}");
        for call in calls {
            Cli::try_parse_from(&call).unwrap_or_else(|error| panic!("`{name}` has the example {call:?}: {error}"));
        }
    }
}

#[test]
fn every_argument_is_explained() {
    let bare = |(path, command): (Vec<String>, Command)| {
        let bare = command.get_arguments().filter(|argument| argument.get_help().is_none());
        Vec::from_iter(bare.map(|argument| format!("{} {}", path.join(" "), argument.get_id())))
    };
    assert_eq!(Vec::from_iter(commands(&Cli::command(), Vec::new()).into_iter().flat_map(bare)), [""; 0]);
}

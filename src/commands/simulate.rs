use std::path::{Path, PathBuf};

use rcode_ariel::{Line, Scenario, limits};
use rcode_files::{stdio, text};
use similar::TextDiff;

use crate::{
    failure::Reported,
    script::{self, Script, SettingArgs},
    terminal::{remark, say},
};

const MAX_EXPECTED_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
#[command(after_help = "Events, one to a line or joined by `;`:\n  \
    error T1 [CODE]   ok T1   phase T1 N   down N2   up N2   waiting T5   crash T1 [CODE]   deadlock T1 T2   wake\n\n\
    Lines that set the state, as `rcode explain RUN --scenario` writes them:\n  \
    reset   set T1,3-5 on N0 errors 2 score 1.4 pending 137   unset T1   let a = 3   resume   abandon\n\n\
    Example:\n  echo 'error T1' | rcode simulate applets/restart.ariel --events - --trace")]
pub(crate) struct Args {
    /// The script, or an applet
    script: PathBuf,
    /// The events; - is standard input
    #[arg(long, value_name = "FILE")]
    events: PathBuf,
    /// Also show each guard's value, and why
    #[arg(long)]
    trace: bool,
    /// Fail, with a diff, unless the output is as in this file
    #[arg(long, value_name = "FILE")]
    expect: Option<PathBuf>,
    #[command(flatten)]
    setting: SettingArgs,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let Script { source, program, .. } = Script::load(&self.script, &[])?;
        let setting = self.setting.load(&program)?;
        let expected = self.expect.as_deref().map(|path| text::read(path, MAX_EXPECTED_BYTES)).transpose()?;
        let events = if self.events == Path::new("-") {
            text::decode(&text::read_bounded(stdio::input(), &self.events, limits::SOURCE_BYTES)?, &self.events)
        } else {
            text::read(&self.events, limits::SOURCE_BYTES)
        }?;
        let (scenario, diagnostics) = Scenario::parse(&self.events, &events, &mut script::header, &program);
        script::show(&diagnostics);
        let mut transcript = String::new();
        rcode_ariel::simulate(&program, &setting, &scenario.ok_or(Reported)?, self.trace.then_some(&source), |line| {
            match line {
                Line::Transcript(line) => {
                    // One line more than can be expected is enough to differ.
                    if expected.is_some() && transcript.len() <= MAX_EXPECTED_BYTES {
                        transcript.extend([&line, "\n"]);
                    }
                    say(&line)
                }
                Line::Trace(line) => say(&line),
                Line::Warning(line) => {
                    remark(&format!("warning: {line}"));
                    Ok(())
                }
                _ => Ok(()),
            }
        })?;
        match self.expect.zip(expected) {
            Some((path, expected)) => compare(&path, &expected, &transcript),
            None => Ok(()),
        }
    }
}

/// Blank lines, comments (so also a saved trace) and the amount of space between words do not count.
fn compare(path: &Path, expected: &str, actual: &str) -> anyhow::Result<()> {
    let essence = |text: &str| -> String {
        let lines = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
        lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(|line| line + "\n").collect()
    };
    let (expected, actual) = (essence(expected), essence(actual));
    if expected == actual {
        return Ok(());
    }
    let diff = TextDiff::configure().timeout(std::time::Duration::from_secs(1)).diff_lines(&expected, &actual);
    let name = path.display().to_string();
    remark(&format!("error: the output is not as {name} expects\n{}", diff.unified_diff().header(&name, "actual")));
    Err(Reported.into())
}

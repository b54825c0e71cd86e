use std::path::{Path, PathBuf};

use rcode_ariel::{Diagnostics, Location, Severity};
use rcode_files::{FileError, settings, text};
use rcode_node::ClusterFile;
use serde_json::{Value, json};

use crate::{
    failure::Reported,
    script::{self, Input, Script},
    terminal::{remark, say, say_json},
    words::counted,
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  rcode check applets/*.ariel policies/plant.toml cluster.toml")]
pub(crate) struct Args {
    /// Scripts or applets; a *.toml is taken as a policy or a cluster file
    #[arg(value_name = "SCRIPT", required = true)]
    files: Vec<PathBuf>,
    /// Print the diagnostics as JSON, for editors
    #[arg(long)]
    json: bool,
    /// Fail on warnings too
    #[arg(long)]
    deny_warnings: bool,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let (mut errors, mut warnings, mut listed) = (0, 0, Vec::new());
        for path in &self.files {
            match check(path) {
                Ok(diagnostics) => {
                    (errors, warnings) = (errors + diagnostics.errors(), warnings + diagnostics.warnings());
                    if self.json { listed.extend(describe(&diagnostics)) } else { script::show(&diagnostics) }
                }
                Err(error) => {
                    errors += 1;
                    if self.json {
                        listed.push(json!({"severity": "error", "code": "file", "message": error.to_string(), "file": path.to_string_lossy()}));
                    } else {
                        remark(&format!("error: {error}"));
                    }
                }
            }
        }
        if self.json {
            say_json(&json!({"errors": errors, "warnings": warnings, "diagnostics": listed}))?;
        } else {
            say(&format!(
                "checked {}: {}, {}",
                counted(self.files.len(), "file"),
                counted(errors, "error"),
                counted(warnings, "warning")
            ))?;
        }
        if errors > 0 || (self.deny_warnings && warnings > 0) { Err(Reported.into()) } else { Ok(()) }
    }
}

fn check(path: &Path) -> Result<Diagnostics, FileError> {
    if settings::is_toml(path) {
        let content = text::read(path, settings::MAX_BYTES)?;
        if is_policy(&content) {
            rcode_broker::check_policy(path, &content)
        } else {
            let file = ClusterFile::load(path)?;
            file.check_token(path)?;
            file.check_certificate().map_err(|error| FileError::new(path, format_args!("tls.cert: {error}")))
        }?;
        return Ok(Diagnostics::default());
    }
    match Input::read(path)? {
        Input::Text(source) => Ok(script::compile(path, &source, &[]).diagnostics),
        Input::Applet(applet) => {
            Script::of(&applet).map(|_| Diagnostics::default()).map_err(|why| FileError::new(path, why))
        }
    }
}

/// Only the top of the file and its tables' names count: a task's `env` may have keys of any name.
fn is_policy(content: &str) -> bool {
    let lines = content.lines().map(str::trim_start);
    let mut top = lines.clone().take_while(|line| !line.starts_with('['));
    let mut tables = lines.filter_map(|line| line.strip_prefix('[')).map(|name| name.trim_start_matches(['[', ' ']));
    top.any(|line| line.starts_with("default") || line.starts_with("profile"))
        || tables.any(|name| name.starts_with("profile"))
}

fn describe(diagnostics: &Diagnostics) -> impl Iterator<Item = Value> {
    let at = |Location { file, line, column, end_line, end_column, .. }, message: &str| json!({"message": message, "file": file.to_string_lossy(), "line": line, "column": column, "end_line": end_line, "end_column": end_column});
    diagnostics.iter().map(move |diagnostic| {
        let mut value = at(diagnostics.location(diagnostic), &diagnostic.message);
        value["severity"] = json!(if diagnostic.severity == Severity::Error { "error" } else { "warning" });
        value["code"] = json!(diagnostic.code);
        value["help"] = json!(diagnostic.help);
        value["related"] =
            json!(Vec::from_iter(diagnostics.related(diagnostic).map(|(location, label)| at(location, label))));
        value
    })
}

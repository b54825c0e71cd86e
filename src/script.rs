//! Reading scripts and applets for the commands that take them.

use std::{
    io::{IsTerminal, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use rcode_ariel::{Compilation, Diagnostics, Invariant, Program, RCODE_VERSION, Setting, TaskId, limits};
use rcode_files::{FileError, stdio, text};
use rcode_node::ClusterFile;
use rcode_proto::{Applet, MAX_APPLET_BYTES, v1::AppletContent};

use crate::{failure::Reported, terminal::remark, values::task_id};

/// A program, with the text that it came from.
pub(crate) struct Script {
    pub(crate) source: String,
    pub(crate) program: Arc<Program>,
    pub(crate) invariants: Vec<Invariant>,
}

pub(crate) enum Input {
    Text(String),
    Applet(Applet),
}

impl Input {
    /// Reads a script or an applet, whichever the file is.
    pub(crate) fn read(path: &Path) -> Result<Self, FileError> {
        let bytes = text::read_bytes(path, MAX_APPLET_BYTES)?;
        if Applet::is_one(&bytes) || path.extension().is_some_and(|extension| extension == "applet") {
            return Applet::open(bytes.into()).map(Self::Applet).map_err(|error| FileError::new(path, error));
        }
        text::decode(&bytes, path).map(Self::Text)
    }
}

/// Whether an applet may be written over what is at `path`: nothing, an empty file, or another applet.
pub(crate) fn may_replace(path: &Path) -> bool {
    let is_spare = |bytes: Vec<u8>| bytes.is_empty() || Applet::is_one(&bytes);
    !path.exists() || (path.is_file() && text::read_bytes(path, MAX_APPLET_BYTES).is_ok_and(is_spare))
}

/// Gives the compiler a header.
pub(crate) fn header(path: &Path) -> Result<String, String> {
    text::read_regular(path, limits::SOURCE_BYTES).map_err(|error| error.problem().replace("cannot read it: ", ""))
}

pub(crate) fn compile(path: &Path, source: &str, invariants: &[String]) -> Compilation {
    rcode_ariel::compile_with_invariants(path, source, &mut header, invariants)
}

/// Prints diagnostics on standard error.
pub(crate) fn show(diagnostics: &Diagnostics) {
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let _ = stdio::errors().write_all(diagnostics.render(colour).as_bytes());
    let unshown = diagnostics.errors() + diagnostics.warnings() - diagnostics.iter().count();
    if unshown > 0 {
        remark(&format!("{unshown} more warnings are not shown"));
    }
    if diagnostics.abandoned() {
        remark("the rest of the file was not checked");
    }
}

impl Script {
    /// Compiles the script at `path`, showing its diagnostics, or takes the applet there as it is.
    pub(crate) fn load(path: &Path, invariants: &[String]) -> anyhow::Result<Self> {
        match Input::read(path)? {
            Input::Text(source) => {
                let Compilation { program, invariants, diagnostics, .. } = compile(path, &source, invariants);
                show(&diagnostics);
                Ok(Self { source, program: program.ok_or(Reported)?.into(), invariants })
            }
            Input::Applet(_) if !invariants.is_empty() => {
                Err(FileError::new(path, "a guard needs the script's names, which an applet lacks; name the script")
                    .into())
            }
            Input::Applet(applet) => Ok(Self::of(&applet).map_err(|why| FileError::new(path, why))?),
        }
    }

    pub(crate) fn of(applet: &Applet) -> Result<Self, rcode_ariel::InvalidProgram> {
        let AppletContent { rcode, source, .. } = applet.content();
        Ok(Self { source: source.clone(), program: Program::decode(rcode)?.into(), invariants: Vec::new() })
    }

    /// What an applet holds, before it has a name and a version.
    pub(crate) fn content(&self) -> AppletContent {
        AppletContent {
            rcode_version: RCODE_VERSION,
            rcode: self.program.encode().into(),
            source: self.source.clone(),
            ..Default::default()
        }
    }
}

/// The cluster in which a script is tried out.
#[derive(clap::Args)]
pub(crate) struct SettingArgs {
    /// Take the tasks, their nodes, and which of them wait, from this cluster file
    #[arg(long, value_name = "FILE")]
    pub(crate) cluster: Option<PathBuf>,
    /// A task that begins as never started, such as a spare
    #[arg(long, value_name = "TASK", value_delimiter = ',', value_parser = task_id)]
    waiting: Vec<TaskId>,
}

impl SettingArgs {
    pub(crate) fn load(&self, program: &Program) -> anyhow::Result<Setting> {
        let mut setting = Setting::default();
        setting.waiting.extend(&self.waiting);
        if let Some(path) = &self.cluster {
            let file = ClusterFile::load(path)?;
            setting.waiting.extend(file.waiting());
            setting.cluster = file.cluster();
            if let Err(misfit) = program.fits(&setting.cluster) {
                remark(&format!("warning: the nodes of {} would refuse this script: {misfit}", path.display()));
            }
        }
        Ok(setting)
    }
}

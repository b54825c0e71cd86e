//! What a task, a hook or a probe runs, and how to say that it could not be run.

use std::{collections::BTreeMap, io, os::fd::OwnedFd, path::PathBuf, process::Command};

use serde::{Deserialize, Serialize};

use crate::task::Failure;

/// What the node may have been given by its own service manager, and is not meant for its programs.
pub(super) const NOT_INHERITED: [&str; 16] = [
    "FDSTORE",
    "INVOCATION_ID",
    "JOURNAL_STREAM",
    "LISTEN_FDNAMES",
    "LISTEN_FDS",
    "LISTEN_PID",
    "LISTEN_PIDFDID",
    "MAINPID",
    "MEMORY_PRESSURE_WATCH",
    "MEMORY_PRESSURE_WRITE",
    "NOTIFY_SOCKET",
    "PIDFILE",
    "RCODE_SOCKET",
    "SYSTEMD_EXEC_PID",
    "WATCHDOG_PID",
    "WATCHDOG_USEC",
];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Program {
    pub(crate) path: PathBuf,
    pub(crate) arguments: Vec<String>,
    pub(crate) env: BTreeMap<String, String>,
    pub(crate) folder: PathBuf,
}

/// What is new in each run of a task.
pub(crate) struct Wiring {
    pub(crate) input: OwnedFd,
    pub(crate) output: OwnedFd,
    pub(crate) variables: Variables,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Variables {
    pub(crate) texts: Vec<(String, String)>,
    /// The names of those that hold the pid of the run's first process, unless the cluster file sets them.
    pub(crate) own_pid: Vec<String>,
}

impl Program {
    pub(super) fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        for name in NOT_INHERITED {
            command.env_remove(name);
        }
        command.args(&self.arguments).envs(&self.env).current_dir(&self.folder);
        command
    }

    /// With the codes that a shell gives. It looks at files, so it may block.
    pub(super) fn unstartable(&self, error: &io::Error) -> Failure {
        let (path, folder) = (&self.path, &self.folder);
        let (code, advice) = match error.kind() {
            _ if !folder.is_dir() => {
                return Failure { code: 126, text: format!("its working folder {} does not exist", folder.display()) };
            }
            io::ErrorKind::NotFound if path.is_absolute() && path.exists() => {
                (127, "; check its #! line, and that its lines do not end in CRLF")
            }
            io::ErrorKind::NotFound if path.to_string_lossy().contains(' ') => {
                (127, "; each argument is an item of its own in `command`")
            }
            io::ErrorKind::NotFound if path.is_relative() => {
                (127, "; it is not on the PATH, and a file beside the cluster file takes ./")
            }
            io::ErrorKind::NotFound => (127, ""),
            io::ErrorKind::PermissionDenied => (126, "; is it executable?"),
            _ => (126, ""),
        };
        Failure { code, text: format!("cannot run {}: {}{advice}", path.display(), rcode_files::describe(error)) }
    }
}

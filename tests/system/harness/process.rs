//! Processes that a test has started.

use std::{
    fs,
    path::Path,
    process::{Child, Command},
};

use rustix::process::{Pid, Signal, kill_process};

/// The variable by which a site knows its processes.
pub(super) const MARK: &str = "RCODE_TEST_SITE";

pub(crate) fn signal(pid: u32, signal: Signal) {
    let _ = kill_process(Pid::from_raw(pid as i32).unwrap(), signal);
}

/// What the kernel says of a process.
#[derive(Debug, Clone)]
#[allow(dead_code, reason = "the soak reads the rest")]
pub(crate) struct Stat {
    pub(crate) name: String,
    state: char,
    pub(crate) parent: u32,
    pub(crate) session: u32,
}

impl Stat {
    pub(crate) fn of(pid: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let (name, fields) = stat.split_once(" (")?.1.rsplit_once(") ")?;
        let [state, parent, _, session, ..] = Vec::from_iter(fields.split(' '))[..] else { return None };
        let (state, parent, session) = (state.parse().ok()?, parent.parse().ok()?, session.parse().ok()?);
        Some(Self { name: name.to_owned(), state, parent, session })
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.state == 'T'
    }
}

pub(crate) fn is_alive(pid: u32) -> bool {
    Stat::of(pid).is_some_and(|stat| !matches!(stat.state, 'Z' | 'X'))
}

pub(crate) fn marked(folder: &Path) -> Vec<u32> {
    let mark = format!("{MARK}={}", folder.display());
    let pids = fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let has_mark =
        |environment: Vec<u8>| environment.split(|byte| *byte == 0).any(|variable| variable == mark.as_bytes());
    pids.filter(|pid| fs::read(format!("/proc/{pid}/environ")).is_ok_and(has_mark)).collect()
}

/// A process that is killed when this is dropped.
pub(crate) struct Daemon(pub(crate) Child);

impl Daemon {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub(crate) fn pid(&self) -> u32 {
        self.0.id()
    }

    pub(crate) fn signal(&self, which: Signal) {
        signal(self.pid(), which);
    }

    /// Its exit status, once it has ended.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> Option<i32> {
        super::wait_for("the process exits", || self.0.try_wait().unwrap()).code()
    }

    #[track_caller]
    pub(crate) fn stop(mut self) -> Option<i32> {
        self.signal(Signal::TERM);
        self.wait()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// How a command ended.
#[derive(Debug)]
#[must_use]
pub(crate) struct Outcome {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Outcome {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// Its standard output; it must have succeeded.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    /// It must have ended with `code`, and said `message` on standard error.
    #[track_caller]
    pub(crate) fn fails(self, code: i32, message: &str) -> String {
        assert!(self.code == Some(code) && self.stderr.contains(message), "expected {code} and `{message}`: {self:#?}");
        self.stderr
    }
}

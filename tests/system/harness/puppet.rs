//! Tasks that run whatever a test tells them to, so that it can speak as them.

use std::{
    io::Write,
    sync::atomic::{AtomicU32, Ordering},
};

use super::{Outcome, Site, task, wait_for, wait_until};

pub(crate) fn puppet(id: u32, node: u32, keys: &str) -> String {
    let script = "[ -p strings-$RCODE_TASK_ID ] || mkfifo strings-$RCODE_TASK_ID; exec 3<>strings-$RCODE_TASK_ID; \
                  while read -r job <&3; do (sh $job 3<&- >$job.out 2>$job.err; echo $? >$job.code) & done";
    task(id, node, script, keys)
}

#[must_use]
pub(crate) struct Job<'a> {
    site: &'a Site,
    name: String,
}

impl Job<'_> {
    pub(crate) fn is_done(&self) -> bool {
        self.site.read(&format!("{}.code", self.name)).ends_with('\n')
    }

    #[track_caller]
    pub(crate) fn outcome(self) -> Outcome {
        wait_until(&format!("`{}` ends", self.site.read(&self.name)), || self.is_done());
        let read = |suffix: &str| self.site.read(&format!("{}.{suffix}", self.name));
        Outcome { code: read("code").trim().parse().ok(), stdout: read("out"), stderr: read("err") }
    }
}

impl Site {
    /// Has a [`puppet`] begin a shell script.
    #[track_caller]
    pub(crate) fn begin(&self, task: u32, script: &str) -> Job<'_> {
        static JOBS: AtomicU32 = AtomicU32::new(0);
        let name = format!("job-{}", JOBS.fetch_add(1, Ordering::Relaxed));
        self.write(&name, script);
        let open = || {
            let flags = rustix::fs::OFlags::WRONLY | rustix::fs::OFlags::NONBLOCK | rustix::fs::OFlags::CLOEXEC;
            rustix::fs::open(self.path(&format!("strings-{task}")), flags, rustix::fs::Mode::empty()).ok()
        };
        let mut strings = std::fs::File::from(wait_for("the puppet listens", open));
        strings.write_all(format!("{name}\n").as_bytes()).unwrap();
        Job { site: self, name }
    }

    /// Runs `rcode task` with these `arguments` in a [`puppet`].
    #[track_caller]
    pub(crate) fn as_task(&self, task: u32, arguments: &str) -> Outcome {
        self.begin(task, &format!("rcode task {arguments}")).outcome()
    }

    /// The next message of a [`puppet`], as `kind from text`.
    #[track_caller]
    pub(crate) fn next_message(&self, task: u32) -> String {
        let message: serde_json::Value = serde_json::from_str(&self.as_task(task, "recv --json").ok()).unwrap();
        format!("{} {} {}", message["kind"].as_str().unwrap(), message["from"], message["text"].as_str().unwrap())
    }

    #[track_caller]
    pub(crate) fn assert_no_message(&self, task: u32) {
        self.as_task(task, "recv --timeout 0s").fails(1, "no message came");
    }
}

//! The one thread that works on the catalog.
//!
//! Changes are made one at a time anyway, so calls wait in its queue, each with one job at most, and not on a thread
//! each. And since glibc gives memory back only to the thread that took it, a new incident then fills the room of the
//! one that it pushes out.

use std::{io, sync::mpsc};

use tokio::{runtime::Handle, sync::oneshot};

type Job = Box<dyn FnOnce() + Send>;

/// The thread ends when this is dropped, and its jobs are done.
///
/// A job that panics ends the process, since it may have left the catalog half changed. The next start reads the store.
pub(crate) struct Clerk(mpsc::Sender<Job>);

/// Makes a build that unwinds do what a release build does.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}

impl Clerk {
    /// Must be called within a tokio runtime, which jobs may then use.
    pub(crate) fn start() -> io::Result<Self> {
        let ((sender, jobs), runtime) = (mpsc::channel::<Job>(), Handle::current());
        std::thread::Builder::new().name("catalog".to_owned()).spawn(move || {
            let _within = runtime.enter();
            jobs.into_iter().for_each(|job| job());
        })?;
        Ok(Self(sender))
    }

    /// A job that is queued is done, even if its caller has gone.
    pub(crate) async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let (reply, outcome) = oneshot::channel();
        self.queue(job, |outcome| drop(reply.send(outcome)));
        outcome.await.expect("the thread answers each job, or ends the process")
    }

    /// The same, for a caller that may block.
    pub(crate) fn wait_for<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let (reply, outcome) = mpsc::channel();
        self.queue(job, move |outcome| drop(reply.send(outcome)));
        outcome.recv().expect("the thread answers each job, or ends the process")
    }

    fn queue<T>(&self, job: impl FnOnce() -> T + Send + 'static, reply: impl FnOnce(T) + Send + 'static) {
        let _ = self.0.send(Box::new(move || {
            let _abort = AbortOnPanic;
            reply(job());
        }));
    }
}

#[cfg(test)]
mod tests {
    use std::{os::unix::process::ExitStatusExt, process::Command};

    use rustix::process::{Resource, Rlimit, Signal, setrlimit};

    use super::*;

    #[tokio::test]
    async fn all_jobs_run_on_one_thread() {
        let (clerk, thread) = (Clerk::start().unwrap(), || std::thread::current().id());
        let first = clerk.wait_for(thread);
        assert_eq!(clerk.run(thread).await, first);
        assert_ne!(first, thread());
    }

    #[tokio::test]
    async fn a_job_that_panics_ends_the_process() {
        const IS_CHILD: &str = "RCODE_TEST_PANIC";
        if std::env::var_os(IS_CHILD).is_some() {
            setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
            return Clerk::start().unwrap().run(|| panic!("on purpose")).await;
        }
        let mut this_test = Command::new(std::env::current_exe().unwrap());
        let child = this_test.arg("a_job_that_panics_ends_the_process").env(IS_CHILD, "1").output().unwrap();
        assert_eq!(child.status.signal(), Some(Signal::ABORT.as_raw()), "{child:?}");
    }
}

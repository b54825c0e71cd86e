//! The one thread that works on the catalog.
//!
//! Changes are made one at a time anyway, so calls wait in its queue, each with one job at most, and not on a thread
//! each. And since glibc gives memory back only to the thread that took it, a new incident then fills the room of the
//! one that it pushes out.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::mpsc,
};

use tokio::{runtime::Handle, sync::oneshot};

type Job = Box<dyn FnOnce() + Send>;

/// The thread ends when this is dropped, and its jobs are done.
pub(crate) struct Clerk(mpsc::Sender<Job>);

impl Clerk {
    /// Must be called within a tokio runtime, which jobs may then use.
    pub(crate) fn start() -> io::Result<Self> {
        let ((sender, jobs), runtime) = (mpsc::channel::<Job>(), Handle::current());
        std::thread::Builder::new().name("catalog".to_owned()).spawn(move || {
            let _within = runtime.enter();
            // One failed call must not fail all that follow.
            jobs.into_iter().for_each(|job| drop(catch_unwind(AssertUnwindSafe(job))));
        })?;
        Ok(Self(sender))
    }

    /// Gives nothing if the job panics. A job that is queued is done, even if its caller has gone.
    pub(crate) async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let (reply, outcome) = oneshot::channel();
        self.0.send(Box::new(move || drop(reply.send(job())))).ok()?;
        outcome.await.ok()
    }

    /// The same, for a caller that may block.
    pub(crate) fn wait_for<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let (reply, outcome) = mpsc::channel();
        self.0.send(Box::new(move || drop(reply.send(job())))).ok()?;
        outcome.recv().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn all_jobs_run_on_one_thread_even_after_one_has_panicked() {
        let (clerk, thread) = (Clerk::start().unwrap(), || std::thread::current().id());
        let first = clerk.wait_for(thread).unwrap();
        assert_eq!(clerk.run(|| -> u8 { panic!("on purpose") }).await, None);
        assert_eq!(clerk.run(thread).await, Some(first));
        assert_ne!(first, thread());
    }
}

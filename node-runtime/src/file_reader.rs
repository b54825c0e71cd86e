//! Reading files on other threads, so that a mount that hangs holds up only the caller.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

/// A read cannot be cancelled, so each one that hangs keeps a thread. With this many, the next waits for one of them.
const THREADS: usize = 8;

/// Runs blocking reads, on a bounded number of threads. It may change in any release.
#[derive(Clone)]
pub struct FileReader(Arc<Semaphore>);

impl Default for FileReader {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(THREADS)))
    }
}

impl FileReader {
    /// Runs `read`. If it takes longer than `limit`, the error says so, as the end of a sentence about the file.
    pub async fn run<T: Send + 'static>(
        &self,
        limit: Duration,
        read: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, &'static str> {
        let reading = async {
            let permit = Arc::clone(&self.0).acquire_owned().await.ok()?;
            spawn_blocking(move || (read(), permit).0).await.ok()
        };
        timeout(limit, reading)
            .await
            .ok()
            .flatten()
            .ok_or("takes too long to read; check the disk or mount that holds it")
    }

    /// The reads that have not returned.
    pub(crate) fn unfinished(&self) -> usize {
        THREADS - self.0.available_permits()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn reads_that_hang_keep_a_bounded_number_of_threads() {
        let (reader, mut releases) = (FileReader::default(), Vec::new());
        for _ in 0..3 * THREADS {
            let (release, released) = std::sync::mpsc::channel::<()>();
            releases.push(release);
            assert!(reader.run(Duration::from_millis(1), move || released.recv()).await.is_err());
        }
        assert_eq!(reader.unfinished(), THREADS);
        drop(releases);
        assert_eq!(reader.run(Duration::from_secs(60), || 7).await, Ok(7));
    }
}

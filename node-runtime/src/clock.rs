//! The node's clock, from which the shells give the state machines their time. It never goes back, and it runs on while
//! the machine is suspended, as the peers' clocks do: a lease must not outlast a suspend.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::tom::Time;

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    start: Duration,
}

impl Clock {
    pub(crate) fn start() -> Self {
        Self { start: since_boot() }
    }

    pub(crate) fn now(self) -> Time {
        Time(0) + since_boot().saturating_sub(self.start)
    }

    /// When to wake for `time`. A suspend on the way delays that, so a sleeper must also wake now and then.
    pub(crate) fn instant(self, time: Time) -> Instant {
        let wait = time - self.now();
        Instant::now() + wait
    }
}

fn since_boot() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}

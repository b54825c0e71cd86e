//! The node's monotonic clock, from which the shells give the state machines their time.

use std::time::Instant;

use crate::tom::Time;

#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> Time {
        Time(0) + self.0.elapsed()
    }

    pub(crate) fn instant(self, time: Time) -> Instant {
        self.0 + (time - Time(0))
    }
}

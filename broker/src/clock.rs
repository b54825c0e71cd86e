//! Stored times are the wall clock's. Ages and waits are the boot clock's, which does not move when the wall clock is
//! set, and goes on while the machine is suspended.

use std::{
    ops::{Add, AddAssign, Sub},
    time::{Duration, SystemTime},
};

use rustix::time::{ClockId, clock_gettime};

/// The runtime's timers stand still in a suspend, so a long wait looks at the clock this often.
pub(crate) const RECHECK: Duration = Duration::from_secs(1);

/// A time on `CLOCK_BOOTTIME`. The standard library's stands still in a suspend.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Instant(Duration);

impl Instant {
    pub(crate) fn now() -> Self {
        Self(clock_gettime(ClockId::Boottime).try_into().unwrap_or_default())
    }

    pub(crate) fn elapsed(self) -> Duration {
        Self::now() - self
    }

    pub(crate) async fn reached(self) {
        while Self::now() < self {
            tokio::time::sleep(RECHECK.min(self - Self::now())).await;
        }
    }

    /// What `future` gives, unless this time comes first.
    pub(crate) async fn limit<T>(self, future: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = future => Some(outcome),
            () = self.reached() => None,
        }
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

/// Zero, if the other is the later one.
impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// One moment on both clocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) instant: Instant,
    pub(crate) unix_ms: u64,
}

impl Moment {
    pub(crate) fn now() -> Self {
        Self { instant: Instant::now(), unix_ms: SystemTime::UNIX_EPOCH.elapsed().map_or(0, millis) }
    }
}

/// When a broker learnt of a stored row. The row's times are counted on from there.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) moment: Moment,
    /// A time that the store knew to have passed. A wall clock that shows less is behind.
    pub(crate) known_unix_ms: u64,
    /// The row is from earlier, so only the wall clock tells how old it is. If that is then set forward, it was behind.
    pub(crate) is_reread: bool,
}

impl Arrival {
    /// How long before `now` a time was that had passed at the arrival.
    pub(crate) fn age(self, unix_ms: u64, now: Moment) -> Duration {
        let counted = span(unix_ms, self.unix_ms()) + (now.instant - self.moment.instant);
        if self.is_reread { counted.max(span(unix_ms, now.unix_ms)) } else { counted }
    }

    /// How long after `now` a time comes; zero if it has passed.
    pub(crate) fn time_until(self, unix_ms: u64, now: Moment) -> Duration {
        let counted = span(self.unix_ms(), unix_ms).saturating_sub(now.instant - self.moment.instant);
        if self.is_reread { counted.min(span(now.unix_ms, unix_ms)) } else { counted }
    }

    fn unix_ms(self) -> u64 {
        self.moment.unix_ms.max(self.known_unix_ms)
    }
}

fn span(from_unix_ms: u64, to_unix_ms: u64) -> Duration {
    Duration::from_millis(to_unix_ms.saturating_sub(from_unix_ms))
}

pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// For people: to the millisecond below a second, and to the second above.
pub(crate) fn roughly(duration: Duration) -> String {
    let rounded = match duration.as_secs() {
        0 => Duration::from_millis(millis(duration)),
        _ => Duration::from_secs(duration.as_secs_f64().round() as u64),
    };
    humantime::format_duration(rounded).to_string()
}

/// As RFC 3339, in UTC.
pub(crate) fn date(unix_ms: u64) -> String {
    const YEAR_9999: u64 = 253_370_764_800_000;
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_millis(unix_ms.min(YEAR_9999)))
        .to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(boot: u64, wall: u64) -> Moment {
        Moment { instant: Instant(Duration::from_secs(boot)), unix_ms: wall * 1000 }
    }

    #[test]
    fn only_a_row_that_was_reread_follows_the_wall_clock_and_only_forward() {
        // The row is from second 100 and ends at 200. It arrives at boot second 0, and is asked about at 10.
        for (wall_then, known, is_reread, wall_now, expected) in [
            (120, 0, false, 130, (30, 70)),
            (120, 0, false, 9000, (30, 70)),
            (120, 0, false, 5, (30, 70)),
            (120, 0, true, 5, (30, 70)),
            (0, 120, true, 10, (30, 70)),
            (0, 120, true, 180, (80, 20)),
            (0, 120, true, 9000, (8900, 0)),
        ] {
            let arrival = Arrival { moment: at(0, wall_then), known_unix_ms: known * 1000, is_reread };
            let now = at(10, wall_now);
            let found = (arrival.age(100_000, now).as_secs(), arrival.time_until(200_000, now).as_secs());
            assert_eq!(found, expected, "{arrival:?} {now:?}");
        }
    }
}

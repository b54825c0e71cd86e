//! Stored times are the wall clock's, and waits must not move when that jumps.

use std::time::{Duration, Instant, SystemTime};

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

    /// How long before `now` a time was that had passed when it was learnt of, at this moment.
    pub(crate) fn age(self, unix_ms: u64, now: Instant) -> Duration {
        Duration::from_millis(self.unix_ms.saturating_sub(unix_ms)) + now.saturating_duration_since(self.instant)
    }

    /// When a time comes that was learnt of at this moment; this moment, if it had passed.
    pub(crate) fn deadline(self, unix_ms: u64) -> Instant {
        self.instant + Duration::from_millis(unix_ms.saturating_sub(self.unix_ms).min(u64::from(u32::MAX) << 8))
    }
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

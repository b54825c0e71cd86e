//! How one run of a local task beats.

use std::{sync::Arc, time::Duration};

use crate::{task::RunId, tom::Time, toolset::interface::Pulse};

/// What a daemon has last said that it is doing.
#[derive(Default, Clone, Copy, PartialEq)]
pub(super) enum Stage {
    #[default]
    Running,
    Reloading,
    Stopping,
}

#[derive(Default)]
pub(super) struct Heart {
    pub(super) run: RunId,
    pub(super) pulse: Option<Arc<dyn Pulse>>,
    /// The last stamp that was read from it.
    stamp: u64,
    pub(super) has_beaten: bool,
    /// The period that it was told at its start.
    told: Duration,
    /// Its first and its last heartbeat by systemd's protocol.
    notified: Option<(Time, Time)>,
    /// The longest time between two of those: since `window`, and in the window before. Each is as long as `told`, so a
    /// daemon that keeps to that has a long gap in every one, and a single pause is forgotten.
    slowest: [Duration; 2],
    window: Time,
    pub(super) stage: Stage,
    /// No heartbeat is due before this.
    pub(super) excused_until: Time,
    /// That time in words, until a heartbeat ends it.
    pub(super) excuse: Option<&'static str>,
    /// What it has asked for, in place of the script's period. Zero is for none at all.
    pub(super) own_period: Option<Duration>,
    pub(super) is_probing: bool,
    pub(super) probe_failure: Option<String>,
}

impl Heart {
    pub(super) fn new(run: RunId, told: Duration) -> Self {
        Self { run, told, ..Self::default() }
    }

    /// The time of a heartbeat in its pulse that has not been taken yet.
    pub(super) fn feel(&mut self, now: Time) -> Option<Time> {
        let (stamp, age) = self.pulse.as_ref()?.last()?;
        (std::mem::replace(&mut self.stamp, stamp) != stamp).then(|| now.before(age))
    }

    pub(super) fn excuse(&mut self, until: Time, words: &'static str) {
        if until > self.excused_until {
            self.excused_until = until;
            self.excuse = Some(words);
        }
    }

    pub(super) fn set_relay(&self, wanted: bool) {
        self.pulse.iter().for_each(|pulse| pulse.relay(wanted));
    }

    pub(super) fn note_notification(&mut self, now: Time) {
        let (first, last) = self.notified.unwrap_or((now, now));
        self.notified = Some((first, now));
        self.slowest[0] = self.slowest[0].max(now - last);
        if now - self.window.max(first) >= self.told {
            (self.slowest, self.window) = ([Duration::ZERO, self.slowest[0]], now);
        }
    }

    /// A daemon reads its period once. It is held to that, unless it has kept well within a `wanted` one of late.
    pub(super) fn period(&self, wanted: Duration) -> Duration {
        if let Some(own) = self.own_period.filter(|own| !own.is_zero()) {
            return own;
        }
        let lags =
            |(first, last): (Time, Time)| last - first < wanted || self.slowest.iter().any(|gap| *gap * 5 / 4 > wanted);
        if self.notified.is_some_and(lags) { self.told.max(wanted) } else { wanted }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The period of a run that was told 1000 ms and is wanted at 300, after pings that are these `gaps` apart.
    fn period_after(gaps: impl IntoIterator<Item = u64>) -> u128 {
        let (mut heart, mut now) = (Heart::new(RunId::default(), Duration::from_secs(1)), Time(5_000_000));
        for gap in [0].into_iter().chain(gaps) {
            now = now + Duration::from_millis(gap);
            heart.note_notification(now);
        }
        heart.period(Duration::from_millis(300)).as_millis()
    }

    #[test]
    fn a_daemon_is_held_to_what_it_was_told_only_while_it_beats_no_faster() {
        assert_eq!([period_after([20]), period_after([20, 500]), period_after([500, 1, 1].repeat(20))], [1000; 3]);
        assert_eq!(period_after([100; 3]), 300);
        assert_eq!(period_after([100, 100, 900, 100, 100]), 1000);
        assert_eq!(period_after([100, 100, 900].into_iter().chain([100; 20])), 300);
    }
}

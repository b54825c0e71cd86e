//! How one run of a local task beats.

use std::{sync::Arc, time::Duration};

use crate::{task::RunId, tom::Time, toolset::interface::Pulse};

#[derive(Default)]
pub(super) struct Heart {
    pub(super) run: RunId,
    pub(super) pulse: Option<Arc<dyn Pulse>>,
    /// The last stamp that was read from it.
    stamp: u64,
    pub(super) has_beaten: bool,
    /// The period that it was told at its start.
    told: Duration,
    /// Its first and its last heartbeat by systemd's protocol, and the longest time between two.
    notified: Option<(Time, Time)>,
    slowest: Duration,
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

    pub(super) fn set_relay(&self, wanted: bool) {
        self.pulse.iter().for_each(|pulse| pulse.relay(wanted));
    }

    pub(super) fn note_notification(&mut self, now: Time) {
        let (first, last) = self.notified.unwrap_or((now, now));
        (self.notified, self.slowest) = (Some((first, now)), self.slowest.max(now - last));
    }

    /// A daemon reads its period once. It is held to that, unless it has kept well within a `wanted` one throughout.
    pub(super) fn period(&self, wanted: Duration) -> Duration {
        let lags = |(first, last): (Time, Time)| last - first < wanted || self.slowest * 5 / 4 > wanted;
        if self.notified.is_some_and(lags) { self.told.max(wanted) } else { wanted }
    }
}

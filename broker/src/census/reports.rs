//! What nodes' reports add up to: an environment's derived readings, and a trial's evidence.
//!
//! A node sends all its tallies each time, with their ages. So nothing here is stored, any broker reaches the same
//! figures, and errors that arrive late count for when they happened.

use std::{collections::BTreeSet, time::Duration};

use rcode_proto::v1;

use super::{Census, Sighting};
use crate::{clock::Instant, policy::Values, trial::Share};

pub(crate) const ROUND_TRIP: &str = "round_trip_ms";
/// The readings that the broker works out.
pub(crate) const DERIVED: [&str; 5] = ["error_rate", "transient_share", "nodes_down", "nodes_up", ROUND_TRIP];

pub(super) fn sum<'a>(tallies: impl Iterator<Item = &'a v1::Tally>) -> v1::Tally {
    tallies.fold(v1::Tally::default(), |sum, tally| v1::Tally {
        age_ms: 0,
        errors: sum.errors.saturating_add(tally.errors),
        transient: sum.transient.saturating_add(tally.transient),
        recovered: sum.recovered.saturating_add(tally.recovered),
        failed: sum.failed.saturating_add(tally.failed),
    })
}

impl Sighting {
    /// The tallies of the last `span`, under one `applet` or any.
    fn tallies(
        &self,
        applet: Option<&v1::AppletRef>,
        span: Duration,
        now: Instant,
    ) -> impl Iterator<Item = &v1::Tally> {
        let span = span.saturating_sub(now - self.reported);
        let reports =
            self.reports.applets.iter().filter(move |report| applet.is_none() || report.applet.as_ref() == applet);
        reports.flat_map(|report| &report.tallies).filter(move |tally| Duration::from_millis(tally.age_ms) < span)
    }
}

impl Census {
    /// All that was reported in the last `window`.
    pub(crate) fn recent(&self, environment: &str, window: Duration, now: Instant) -> v1::Tally {
        sum(self.entries(environment).flat_map(|entry| entry.seen.tallies(None, window, now)))
    }

    /// Those of the [`DERIVED`] readings that can be told.
    pub(crate) fn readings(&self, environment: &str, window: Duration, now: Instant) -> Values {
        let (entries, mut round_trips) = (Vec::from_iter(self.entries(environment)), Vec::new());
        let (mut up, mut down) = (0, 0);
        for cluster in entries.chunk_by(|a, b| a.is_beside(b)) {
            let nodes = || cluster.chunk_by(|a, b| a.seen.status.id == b.seen.status.id);
            let connected = || cluster.iter().filter(|entry| entry.is_connected()).map(|entry| &entry.seen);
            let mut lost = BTreeSet::<&u32>::from_iter(connected().flat_map(|seen| &seen.status.down));
            connected().for_each(|seen| _ = lost.remove(&seen.status.id));
            let here = nodes().filter(|streams| streams.iter().any(|entry| entry.is_connected())).count();
            // A node that has only lost its broker is not down, but only its peers can tell.
            (up, down) = (up + here, down + if here == 0 { nodes().count() } else { lost.len() });
            round_trips.extend(connected().filter_map(|seen| seen.round_trip));
        }
        let recent = sum(entries.iter().flat_map(|entry| entry.seen.tallies(None, window, now)));
        round_trips.sort_unstable();
        let values = [
            (up > 0).then(|| recent.errors as f64 * 60.0 / window.as_secs_f64()),
            (up > 0).then(|| (recent.transient as f64 / recent.errors.max(1) as f64).min(1.0)),
            (!entries.is_empty()).then_some(down as f64),
            (!entries.is_empty()).then_some(up as f64),
            round_trips.get(round_trips.len() / 2).map(|median| median.as_secs_f64() * 1e3),
        ];
        let rounded = |value: f64| (value * 1e3).round() / 1e3;
        DERIVED.iter().zip(values).filter_map(|(name, value)| Some((name.to_string(), rounded(value?)))).collect()
    }

    /// The two sides of a trial of this `age`: all under the candidate, and the others' under the baseline meanwhile.
    pub(crate) fn evidence(&self, trial: &v1::Trial, share: &Share, age: Duration, now: Instant) -> [v1::Evidence; 2] {
        let mut sides = [(&trial.candidate, Duration::MAX), (&trial.baseline, age)]
            .map(|(applet, span)| (applet.as_ref(), span, BTreeSet::new(), v1::Tally::default()));
        for seen in self.entries(&share.environment).map(|entry| &entry.seen) {
            let status = &seen.status;
            let (applet, span, clusters, total) = &mut sides[usize::from(!share.includes(status))];
            *total = sum(seen.tallies(*applet, *span, now).chain([&*total]));
            clusters.extend((status.applet.as_ref() == *applet).then_some((
                &status.environment,
                &status.app,
                &status.cluster,
            )));
        }
        sides.map(|(.., clusters, total)| v1::Evidence {
            clusters: clusters.len() as u32,
            recovered: total.recovered,
            failed: total.failed,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::{super::tests::sighting, *};

    #[test]
    fn readings_count_errors_for_when_they_happened_and_nodes_by_their_manager_s_word() {
        let (mut census, mut manager) = (Census::default(), sighting("a", 0, 1));
        let (window, now) = (Duration::from_secs(30), manager.reported);
        assert_eq!(census.readings("plant", window, now), Values::new());
        let tally = |age_ms, errors, transient| v1::Tally { age_ms, errors, transient, ..Default::default() };
        let tallies = vec![tally(3_600_000, 500, 0), tally(20_000, 3, 3), tally(0, 1, 0)];
        manager.reports = v1::Reports { applets: vec![v1::AppletReport { applet: None, tallies }] }.into();
        manager.round_trip = Some(Duration::from_micros(1500));
        Arc::make_mut(&mut manager.status).down = vec![1];
        // Node 2 has only lost its broker, and cluster b is gone whole.
        for (n, seen) in (0..).zip([manager, sighting("a", 2, 1), sighting("b", 0, 1), sighting("b", 1, 1)]) {
            census.see((0, n), &"here".into(), seen.into());
        }
        (1..4).for_each(|n| census.lose((0, n), now));
        let at =
            |seconds| DERIVED.map(|name| census.readings("plant", window, now + Duration::from_secs(seconds))[name]);
        assert_eq!(
            [at(0), at(15), at(30)],
            [[8.0, 0.75, 3.0, 1.0, 1.5], [2.0, 0.0, 3.0, 1.0, 1.5], [0.0, 0.0, 3.0, 1.0, 1.5]]
        );
    }
}

//! What a node has to report of the errors that it has handled as manager: counts by applet and by time, in a bounded
//! space however long no broker has listened.

use std::ops::AddAssign;

use rcode_proto::v1;
use serde::{Deserialize, Serialize};

use crate::{applet::AppletId, site::Site, tom::Time};

/// Applets that are kept. One more displaces the one under which nothing has happened for longest.
const APPLETS: usize = 8;
/// Tallies of all applets together. One more has two neighbours merged.
const TALLIES: usize = 64;
/// What a tally covers until it is merged.
const STRETCH_MS: i64 = 1000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub(crate) errors: u64,
    pub(crate) transient: u64,
    pub(crate) recovered: u64,
    pub(crate) failed: u64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.errors = self.errors.saturating_add(more.errors);
        self.transient = self.transient.saturating_add(more.transient);
        self.recovered = self.recovered.saturating_add(more.recovered);
        self.failed = self.failed.saturating_add(more.failed);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Tally {
    /// Its first and its last count, in milliseconds on the node's clock; negative if that was before the node started.
    began: i64,
    ended: i64,
    counts: Counts,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tallies {
    /// Where it all happened.
    site: Site,
    /// The one that was counted under last is at the end. Each has its tallies oldest first.
    applets: Vec<(Option<AppletId>, Vec<Tally>)>,
}

fn millis(time: Time) -> i64 {
    (time.0 / 1000) as i64
}

impl Tallies {
    /// The node is at `site`. What happened at another would mislead this one's broker, and is dropped.
    pub(crate) fn enter(&mut self, site: &Site) {
        if !self.site.is(site) {
            self.applets.clear();
        }
        self.site.clone_from(site);
    }

    pub(crate) fn count(&mut self, applet: Option<AppletId>, counts: Counts, now: Time) {
        let (now, known) = (millis(now), self.applets.iter().position(|(id, _)| *id == applet));
        let mut tallies = known.map(|at| self.applets.remove(at).1).unwrap_or_default();
        match tallies.last_mut().filter(|last| now.saturating_sub(last.began) < STRETCH_MS) {
            Some(last) => {
                last.ended = now;
                last.counts += counts;
            }
            None => tallies.push(Tally { began: now, ended: now, counts }),
        }
        self.applets.push((applet, tallies));
        self.applets.drain(..self.applets.len().saturating_sub(APPLETS));
        if !self.is_within_bounds() {
            self.merge(now);
        }
    }

    pub(crate) fn is_within_bounds(&self) -> bool {
        self.applets.len() <= APPLETS && self.applets.iter().map(|(_, tallies)| tallies.len()).sum::<usize>() <= TALLIES
    }

    /// Merges the two neighbours that together are shortest for their age, which blurs the least.
    fn merge(&mut self, now: i64) {
        let blur = |pair: &[Tally]| {
            pair[1].ended.saturating_sub(pair[0].began) as f64 / now.saturating_sub(pair[1].ended).max(1) as f64
        };
        let pairs = self.applets.iter().enumerate().flat_map(|(applet, (_, tallies))| {
            tallies.windows(2).enumerate().map(move |(at, pair)| (blur(pair), applet, at))
        });
        if let Some((_, applet, at)) = pairs.min_by(|a, b| a.0.total_cmp(&b.0)) {
            let tallies = &mut self.applets[applet].1;
            let older = tallies.remove(at);
            tallies[at].began = older.began;
            tallies[at].counts += older.counts;
        }
    }

    /// Puts it on a clock that starts this many milliseconds later.
    pub(crate) fn shift(&mut self, later: u64) {
        for tally in self.applets.iter_mut().flat_map(|(_, tallies)| tallies) {
            tally.began = tally.began.saturating_sub_unsigned(later);
            tally.ended = tally.ended.saturating_sub_unsigned(later);
        }
    }

    pub(crate) fn reports(&self, now: Time) -> v1::Reports {
        let tally = |tally: &Tally| {
            let Counts { errors, transient, recovered, failed } = tally.counts;
            let age_ms = millis(now).saturating_sub(tally.ended).max(0).unsigned_abs();
            v1::Tally { age_ms, errors, transient, recovered, failed }
        };
        let applets = self.applets.iter().map(|(applet, tallies)| v1::AppletReport {
            applet: applet.as_ref().map(Into::into),
            tallies: tallies.iter().map(tally).collect(),
        });
        v1::Reports { applets: applets.collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ERROR: Counts = Counts { errors: 1, transient: 0, recovered: 0, failed: 0 };

    fn applet(version: u32) -> Option<AppletId> {
        Some(AppletId { name: "restart".into(), version, digest: [0; 32] })
    }

    #[test]
    fn a_day_of_errors_fits_with_none_lost_and_the_recent_ones_by_the_second() {
        let (mut tallies, day) = (Tallies::default(), 24 * 3600);
        (0..day * 2).for_each(|half| tallies.count(applet(1), ERROR, Time(half * 500_000)));
        let kept = &tallies.reports(Time(day * 1_000_000)).applets[0].tallies;
        assert_eq!((kept.len(), kept.iter().map(|tally| tally.errors).sum()), (TALLIES, day * 2));
        assert!(kept.iter().rev().take(3).map(|tally| (tally.age_ms, tally.errors)).eq([
            (500, 2),
            (1500, 2),
            (2500, 2)
        ]));
        // No error looks less than half as old as it is.
        assert!(kept.windows(2).rev().skip(3).all(|pair| pair[0].age_ms < pair[1].age_ms * 2), "{kept:?}");
    }

    #[test]
    fn the_applet_that_was_quiet_for_longest_makes_room() {
        let mut tallies = Tallies::default();
        for (second, version) in (0..).zip([1, 2, 3, 4, 5, 6, 7, 8, 1, 9]) {
            tallies.count(applet(version), ERROR, Time(second * 1_000_000));
        }
        let kept = tallies.reports(Time(0)).applets.into_iter().map(|report| report.applet.unwrap().version);
        assert_eq!(kept.collect::<Vec<_>>(), [3, 4, 5, 6, 7, 8, 1, 9]);
    }
}

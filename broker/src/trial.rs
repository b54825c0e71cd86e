//! Which clusters a trial takes, and what its evidence says.

use std::time::Duration;

use rcode_proto::v1::{self, Evidence};
use sha2::{Digest, Sha256};

use crate::clock::roughly;

/// A trial is withdrawn before its time if chance alone would give results this bad less often than this.
const SIGNIFICANCE: f64 = 0.01;
/// At its end, its share of failed recoveries may exceed the rest's by this much.
const TOLERANCE: f64 = 0.05;

/// The clusters that get the candidate. Each draws a lot that depends on nothing but its name and the candidate, so all
/// brokers agree, and a cluster that connects later needs no decision.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Share {
    pub(crate) digest: bytes::Bytes,
    /// Empty for all.
    pub(crate) environment: String,
    /// The highest lot that wins.
    pub(crate) cutoff: u64,
}

impl Share {
    /// A `share` of the clusters of these `nodes`, rounded up but leaving one; and about that share of any others.
    pub(crate) fn of<'a>(
        digest: bytes::Bytes,
        terms: &v1::TrialTerms,
        nodes: impl Iterator<Item = &'a v1::NodeStatus>,
    ) -> Self {
        let by_chance = (terms.share * u64::MAX as f64) as u64;
        let mut share = Self { digest, environment: terms.environment.clone(), cutoff: by_chance };
        let mut lots: Vec<_> = nodes.filter(|node| share.concerns(node)).map(|node| share.lot(node)).collect();
        lots.sort_unstable();
        lots.dedup();
        // 0.1 * 30.0 is a little over 3.
        let count = ((terms.share * lots.len() as f64 - 1e-9).ceil() as usize).min(lots.len().saturating_sub(1)).max(1);
        if let Some(last) = lots.get(count - 1) {
            share.cutoff = by_chance.clamp(*last, lots.get(count).map_or(u64::MAX, |next| next - 1));
        }
        share
    }

    /// Whether its cluster is on either side.
    pub(crate) fn concerns(&self, node: &v1::NodeStatus) -> bool {
        self.environment.is_empty() || self.environment == node.environment
    }

    pub(crate) fn includes(&self, node: &v1::NodeStatus) -> bool {
        self.concerns(node) && self.lot(node) <= self.cutoff
    }

    fn lot(&self, node: &v1::NodeStatus) -> u64 {
        let name = format!("{}/{}/{}", node.environment, node.app, node.cluster);
        let hash = Sha256::new_with_prefix(&self.digest).chain_update(name).finalize();
        hash.first_chunk().map_or(0, |start| u64::from_be_bytes(*start))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Running,
    Inconclusive,
    Promoted,
    Withdrawn,
}

impl Verdict {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Inconclusive => "inconclusive",
            Self::Promoted => "promoted",
            Self::Withdrawn => "withdrawn",
        }
    }
}

/// The verdict on a trial of this `age`, and why.
pub(crate) fn judge(terms: &v1::TrialTerms, tried: Evidence, rest: Evidence, age: Duration) -> (Verdict, String) {
    let total = |side: Evidence| side.recovered.saturating_add(side.failed);
    let failing = |side: Evidence| side.failed as f64 / total(side) as f64;
    let counts = format!(
        "{} of {} recoveries failed on trial, and {} of {} on the rest",
        tried.failed,
        total(tried),
        rest.failed,
        total(rest)
    );
    let left = Duration::from_millis(terms.duration_ms).saturating_sub(age);
    let is_worse = failing(tried) > failing(rest) + TOLERANCE;
    if is_worse && chance_of_no_better(tried, rest) < SIGNIFICANCE {
        (Verdict::Withdrawn, format!("{counts}, which chance would give less than once in a hundred"))
    } else if !left.is_zero() {
        (Verdict::Running, format!("{counts}; it runs for {} more", roughly(left)))
    } else if total(tried).min(total(rest)) < terms.evidence.into() {
        let needed = terms.evidence;
        (
            Verdict::Inconclusive,
            format!("{counts}; each side needs {needed}, so it waits for more, or for you to decide"),
        )
    } else if is_worse {
        (Verdict::Withdrawn, format!("{counts}, which is more than 5 points worse"))
    } else {
        (Verdict::Promoted, format!("{counts}, which is within 5 points or better"))
    }
}

/// Fisher's exact test, one-sided: the chance that this many of the failures, or more, fall to the trial if the applets
/// are alike. Counts beyond ten thousand are scaled down, which bounds the work and only makes it more cautious.
fn chance_of_no_better(tried: Evidence, rest: Evidence) -> f64 {
    let [[a, b], [c, d]] = [tried, rest].map(|side| {
        let scale = (1e4 / (side.failed as f64 + side.recovered as f64)).min(1.0);
        [side.failed, side.recovered].map(|count| (count as f64 * scale).round() as usize)
    });
    let mut ln_factorials = vec![0.0];
    (1..=a + b + c + d).for_each(|n| ln_factorials.push(ln_factorials[n - 1] + (n as f64).ln()));
    let ln_choose = |n: usize, k: usize| ln_factorials[n] - ln_factorials[k] - ln_factorials[n - k];
    let chance = |k| (ln_choose(a + b, k) + ln_choose(c + d, a + c - k) - ln_choose(a + b + c + d, a + c)).exp();
    (a..=a + b.min(c)).map(chance).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn side(failed: u64, recovered: u64) -> Evidence {
        Evidence { clusters: 1, failed, recovered }
    }

    #[test]
    fn fisher_s_test_gives_the_known_values() {
        // The lady with the tea, right on all eight cups and on six.
        assert!((chance_of_no_better(side(4, 0), side(0, 4)) - 1.0 / 70.0).abs() < 1e-12);
        assert!((chance_of_no_better(side(3, 1), side(1, 3)) - 17.0 / 70.0).abs() < 1e-12);
        assert!(chance_of_no_better(side(u64::MAX, u64::MAX), side(0, u64::MAX)) < 1e-100);
    }

    #[test]
    fn verdicts_need_evidence() {
        let terms = v1::TrialTerms { duration_ms: 1000, evidence: 10, ..Default::default() };
        for (tried, rest, early, late) in [
            (side(0, 0), side(0, 0), Verdict::Running, Verdict::Inconclusive),
            (side(0, 0), side(0, 500), Verdict::Running, Verdict::Inconclusive),
            (side(0, 500), side(0, 9), Verdict::Running, Verdict::Inconclusive),
            (side(1, 0), side(0, 20), Verdict::Running, Verdict::Inconclusive),
            (side(3, 0), side(0, 10), Verdict::Withdrawn, Verdict::Withdrawn),
            (side(2, 8), side(1, 19), Verdict::Running, Verdict::Withdrawn),
            (side(0, 10), side(0, 10), Verdict::Running, Verdict::Promoted),
            (side(5, 5), side(50, 50), Verdict::Running, Verdict::Promoted),
        ] {
            let verdict = |age| judge(&terms, tried, rest, Duration::from_millis(age)).0;
            assert_eq!((verdict(999), verdict(1000)), (early, late), "{tried:?} {rest:?}");
        }
    }

    #[test]
    fn the_share_is_exact_among_known_clusters_and_leaves_one() {
        let node = |n: usize| v1::NodeStatus { cluster: (n / 3).to_string(), ..Default::default() };
        for (clusters, share, expected) in [(1, 0.1, 1), (2, 0.1, 1), (2, 0.9, 1), (30, 0.1, 3), (7, 0.5, 4)] {
            for digest in ["a", "b", "c", "d"] {
                let nodes: Vec<_> = (0..clusters * 3).map(node).collect();
                let share = Share::of(digest.into(), &v1::TrialTerms { share, ..Default::default() }, nodes.iter());
                assert_eq!(nodes.iter().filter(|node| share.includes(node)).count(), expected * 3);
            }
        }
        let unknown = Share::of("a".into(), &v1::TrialTerms { share: 0.25, ..Default::default() }, [].iter());
        assert!((200..300).contains(&(0..1000).filter(|n| unknown.includes(&node(n * 3))).count()));
    }
}

//! What a node's process has done since it started, for the broker's metrics.

use rcode_proto::v1;

use crate::{tallies::Counts, trace::News};

/// Up to 1 ms, up to 4 ms, and so on to 16,384 ms; and beyond.
const BUCKETS: usize = 9;

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) counts: Counts,
    pub(crate) swaps: u64,
    runs: u64,
    buckets: [u64; BUCKETS],
    micros: u64,
}

impl Counters {
    pub(crate) fn hear(&mut self, news: &News) {
        match news {
            News::Began { .. } => self.runs += 1,
            News::Took(time) => {
                let micros = time.as_micros() as u64;
                self.buckets[(0..BUCKETS - 1).take_while(|bucket| micros > 1000 << (2 * bucket)).count()] += 1;
                self.micros = self.micros.saturating_add(micros);
            }
            News::Trace(_) | News::Interrupted => {}
        }
    }

    pub(crate) fn report(&self, incidents_dropped: u64) -> v1::Counters {
        v1::Counters {
            runs: self.runs,
            errors: self.counts.errors,
            recovered: self.counts.recovered,
            failed: self.counts.failed,
            swaps: self.swaps,
            incidents_dropped,
            recovery_buckets: self.buckets.to_vec(),
            recovery_micros: self.micros,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn each_time_is_in_the_first_bucket_that_holds_it() {
        let mut counters = Counters::default();
        for micros in [0, 1000, 1001, 4000, 16_384_000, 16_384_001] {
            counters.hear(&News::Took(Duration::from_micros(micros)));
        }
        assert_eq!(counters.report(0).recovery_buckets, [2, 2, 0, 0, 0, 0, 0, 1, 1]);
    }
}

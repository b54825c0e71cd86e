//! How long a call is waited for, and when the nodes that owe a word on it are asked.
//!
//! A node drops its parcels for one that it takes for down, and that one may never learn of it. Silence proves nothing,
//! since a request may wait long for its turn. So whoever waits sends a `Parcel::Inquiry`, ever more rarely.

use std::time::Duration;

use rcode_ariel::config::Scheme;

use super::parcel::Request;
use crate::tom::Time;

/// What a call is given beyond twice its time-outs.
const TURN: Duration = Duration::from_secs(30);
const EARLIEST_INQUIRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Patience {
    began: Time,
    first: Duration,
    whole: Duration,
}

impl Patience {
    pub(super) fn with(request: &Request, now: Time) -> Self {
        let longest = request.seats.iter().map(|seat| seat.timeout).max().unwrap_or_default();
        let tries = if let Scheme::Retry(retries) = request.scheme { retries.saturating_add(1) } else { 1 };
        let whole = TURN + longest.saturating_mul(tries).saturating_mul(2);
        Self { began: now, first: longest.max(EARLIEST_INQUIRY), whole }
    }

    /// The wait until the next inquiry, or until the call is given up. It is zero when that time has come.
    pub(super) fn pause(self, now: Time) -> Duration {
        let waited = now - self.began;
        waited.max(self.first).min(self.whole.saturating_sub(waited))
    }
}

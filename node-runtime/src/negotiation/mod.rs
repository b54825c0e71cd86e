//! The node's dealings with its brokers: this file keeps a stream open to one of them, which the `dialer` reaches, and
//! `conversation` speaks on it. What to answer is decided by the shelf, which verifies, and by the backbone, which
//! swaps.

mod conversation;
mod dialer;

use std::{path::PathBuf, sync::Arc, time::Duration};

use rcode_proto::{Digest, Trust, client::BrokerUrl, tls::ClientTls, v1};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep},
};

use self::conversation::Conversation;
pub(crate) use self::dialer::Dialer;
use crate::{
    applet::Refusal,
    backbone::Input,
    clock::Clock,
    history::History,
    problems::{Problems, Topic},
    shelf::Shelf,
    site::Site,
    tallies::Tallies,
};

/// Each wait before a reconnection is random, up to a ceiling that doubles from the first of these to the second.
const RECONNECT: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(4));
/// A stream that ends sooner counts as a failed try, so brokers that all hang up are not called in a tight loop.
const ESTABLISHED: Duration = Duration::from_millis(250);

pub(crate) type Answer = (Digest, Result<(), Refusal>);

/// What the cluster file says about brokers. A new one ends the stream.
#[derive(PartialEq)]
pub(crate) struct Approach {
    pub(crate) brokers: Vec<BrokerUrl>,
    pub(crate) token_file: PathBuf,
    pub(crate) tls: ClientTls,
    /// Under another, the broker must choose afresh: what was refused may do now.
    pub(crate) trust: Trust,
    /// With all the addresses that the node remembers of it.
    pub(crate) site: Site,
    /// All of the offer but the status, the holdings and the reports.
    pub(crate) offer: v1::Offer,
}

pub(crate) struct Negotiator {
    pub(crate) approach: watch::Receiver<Arc<Approach>>,
    pub(crate) status: watch::Receiver<v1::NodeStatus>,
    pub(crate) tallies: watch::Receiver<Tallies>,
    pub(crate) history: History,
    pub(crate) clock: Clock,
    pub(crate) shelf: Shelf,
    pub(crate) inputs: mpsc::Sender<Input>,
    pub(crate) answers: mpsc::Receiver<Answer>,
    pub(crate) problems: Problems,
    pub(crate) dialer: Dialer,
}

/// The wait before the next try, after `failures` in a row. Being random, it spreads a fleet's return.
fn reconnect_delay(failures: u32, random: &mut fastrand::Rng) -> Duration {
    (RECONNECT.0 * (1 << failures.min(8))).min(RECONNECT.1).mul_f64(0.05 + 0.95 * random.f64())
}

impl Negotiator {
    pub(crate) async fn run(mut self) {
        let mut approaches = self.approach.clone();
        loop {
            let (approach, mut open) = (Arc::clone(&approaches.borrow_and_update()), None);
            self.problems.set(Topic::Broker, None);
            tokio::select! {
                biased;
                changed = approaches.changed() => if changed.is_err() {
                    return;
                },
                never = self.stay_connected(&approach, &mut open) => match never {},
            }
            let has_moved = !approach.site.is(&approaches.borrow().site);
            if let Some(conversation) = open.filter(|_| has_moved) {
                conversation.leave().await;
            }
            // The next offer must have the holdings that follow from the new file.
            let (tell, caught_up) = oneshot::channel();
            self.shelf.confirm(|_| tell.send(()).unwrap_or_default());
            let _ = caught_up.await;
        }
    }

    /// Goes round the brokers, and waits only when all have failed in a row. The stream is left in `open`.
    async fn stay_connected(
        &mut self,
        approach: &Approach,
        open: &mut Option<Conversation>,
    ) -> std::convert::Infallible {
        let (mut failures, mut random) = (0u32, fastrand::Rng::with_seed(approach.offer.incarnation));
        while !approach.brokers.is_empty() {
            let mut reasons = Vec::new();
            for url in approach.brokers.iter().cycle() {
                let reason = match Conversation::open(open, self, approach, url).await {
                    Ok(conversation) => {
                        let began = Instant::now();
                        let Err(reason) = conversation.hold(self, &approach.site).await;
                        if began.elapsed() > ESTABLISHED {
                            reasons.clear();
                        }
                        if began.elapsed() > RECONNECT.1 * 2 {
                            failures = 0;
                        }
                        reason
                    }
                    Err(reason) => reason,
                };
                *open = None;
                reasons.push(format!("{url}: {reason}"));
                if reasons.len() >= approach.brokers.len() {
                    break;
                }
            }
            self.problems
                .set(Topic::Broker, Some(format!("no broker; recovery goes on without one ({})", reasons.join("; "))));
            sleep(reconnect_delay(failures, &mut random)).await;
            failures = failures.saturating_add(1);
        }
        std::future::pending().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fleet_returns_spread_out_and_never_gives_up() {
        let delays =
            |failures| (0..1000).map(move |seed| reconnect_delay(failures, &mut fastrand::Rng::with_seed(seed)));
        let mut per_50_ms = [0; 10];
        delays(0).for_each(|delay| per_50_ms[delay.as_millis() as usize / 50] += 1);
        assert!(per_50_ms.iter().all(|count| (30..150).contains(count)), "{per_50_ms:?}");
        assert!(delays(u32::MAX).all(|delay| delay <= RECONNECT.1));
    }
}

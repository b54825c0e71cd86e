//! A node's stream.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rcode_proto::v1::{self, broker_message, node_message::Message};
use tokio::{
    sync::{Semaphore, mpsc},
    time::{sleep, sleep_until},
};
use tonic::{Status, Streaming};

use super::Service;
use crate::{
    access::{Caller, Pace},
    catalog::incidents::Origin,
    census::ROUND_TRIP,
    clock::RECHECK,
    fleet::SessionId,
    hub::Hub,
    outbox::Outbox,
};

const OFFER_TIMEOUT: Duration = Duration::from_secs(10);
const FILING_RETRY: Duration = Duration::from_secs(2);
/// Messages each second from one node. More wait in its own buffers.
const NODE_RATE: u32 = 200;
/// Before the first ping, so that it does not queue behind an applet.
const FIRST_PING: Duration = Duration::from_millis(500);
/// Between pings: where a condition asks for the round trip, and elsewhere.
const PINGS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(15));

impl Service {
    /// Takes a node's offer, and goes on listening to it. Returns what is to be sent to it.
    pub(super) async fn negotiate(
        &self,
        caller: Caller,
        mut incoming: Streaming<v1::NodeMessage>,
    ) -> Result<Arc<Outbox>, Status> {
        let first = tokio::time::timeout(OFFER_TIMEOUT, incoming.message()).await.unwrap_or(Ok(None))?;
        let Some(Message::Offer(offer)) = first.and_then(|first| first.message) else {
            return Err(Status::invalid_argument("a stream opens with an Offer"));
        };
        let origin = offer.status.as_ref().map(Origin::of).unwrap_or_default();
        let refused = |status: &_| self.hub.refused(&caller.who, "a node's stream", &origin.environment, status);
        let (id, outbox) = self.hub.connect(offer).inspect_err(refused)?;
        let (hub, filing, outgoing) = (Arc::clone(&self.hub), Arc::clone(&self.filing), Arc::clone(&outbox));
        let (histories, unfiled) = mpsc::channel(1);
        tokio::spawn(async move {
            tokio::select! {
                _ = listen(&hub, id, &mut incoming, &origin.environment, &outbox, histories) => {}
                () = file(&hub, &filing, &origin, unfiled, &outbox) => {}
                () = token_ends(&hub, &caller.secret) => {}
                () = outbox.closed() => {}
            }
            hub.drive(|live, _| live.fleet.disconnect(id));
        });
        Ok(outgoing)
    }
}

async fn listen(
    hub: &Hub,
    id: SessionId,
    incoming: &mut Streaming<v1::NodeMessage>,
    environment: &str,
    outbox: &Outbox,
    histories: mpsc::Sender<v1::History>,
) -> Option<()> {
    let (mut pace, mut next_ping) = (Pace::new(NODE_RATE, Instant::now()), Instant::now() + FIRST_PING);
    let (mut number, mut unanswered) = (0, None);
    loop {
        tokio::select! {
            // A message that this release does not know is empty here, and passed over.
            next = incoming.message() => match next.ok()??.message {
                Some(Message::Pong(pong)) => {
                    let sent = unanswered.take_if(|_| pong.number == number);
                    sent.into_iter().for_each(|sent: Instant| hub.drive(|live, _| live.fleet.measure(id, sent.elapsed())));
                }
                // One that is sent before the last has its receipt is not taken.
                Some(Message::History(history)) => drop(histories.try_send(history)),
                message => message.into_iter().for_each(|it| hub.drive(|live, now| live.fleet.receive(id, it, now.instant))),
            },
            () = sleep_until(next_ping.into()) => {
                if unanswered.is_none() {
                    (number, unanswered) = (number + 1, Some(Instant::now()));
                    outbox.post(broker_message::Message::Ping(v1::Ping { number }));
                }
                let policy = hub.state.read().environments.get(environment).cloned();
                let is_asked = policy.is_some_and(|policy| policy.readings().any(|name| name == ROUND_TRIP));
                next_ping = Instant::now() + if is_asked { PINGS.0 } else { PINGS.1 };
            }
        }
        while let Err(allowed) = pace.take(Instant::now()) {
            sleep_until(allowed.into()).await;
        }
    }
}

/// Stores each of a node's `histories`, trying until that works, and gives the node its receipt.
async fn file(
    hub: &Arc<Hub>,
    turns: &Semaphore,
    origin: &Origin,
    mut histories: mpsc::Receiver<v1::History>,
    outbox: &Outbox,
) {
    while let Some(history) = histories.recv().await {
        let (position, history) = (history.position, Arc::new(origin.stamp(history)));
        loop {
            let (turn, history) = (turns.acquire().await, Arc::clone(&history));
            if hub.with_catalog(move |catalog| catalog.file(&history)).await.is_ok() {
                break;
            }
            drop(turn);
            sleep(FILING_RETRY).await;
        }
        outbox.post(broker_message::Message::Receipt(v1::Receipt { position }));
    }
}

async fn token_ends(hub: &Hub, secret: &str) {
    let mut changes = hub.secrets.subscribe();
    loop {
        let left = hub.state.read().secrets.get(secret).map_or(Some(Duration::ZERO), |known| known.time_left());
        if left == Some(Duration::ZERO) {
            return;
        }
        tokio::select! {
            () = sleep(left.unwrap_or_default().min(RECHECK)), if left.is_some() => {}
            _ = changes.changed() => {}
        }
    }
}

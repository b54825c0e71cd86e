//! A node's stream.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rcode_proto::v1::{self, broker_message, negotiation_server::Negotiation, node_message::Message};
use tokio::{
    sync::{Semaphore, mpsc, watch},
    time::sleep_until,
};
use tokio_stream::{StreamExt, wrappers::WatchStream};
use tonic::{Request, Response, Status, Streaming};

use super::{Replies, Reply, Service};
use crate::{
    access::{Caller, Pace},
    catalog::incidents::Origin,
    census::ROUND_TRIP,
    fleet::SessionId,
    hub::Hub,
};

const OFFER_TIMEOUT: Duration = Duration::from_secs(10);
const FILING_RETRY: Duration = Duration::from_secs(2);
/// Messages each second from one node. More wait in its own buffers.
const NODE_RATE: u32 = 200;
/// Before the first ping, so that it does not queue behind an applet.
const FIRST_PING: Duration = Duration::from_millis(500);
/// Between pings: where a condition asks for the round trip, and elsewhere.
const PINGS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(15));

#[tonic::async_trait]
impl Negotiation for Service {
    type NegotiateStream = Replies<v1::BrokerMessage>;

    async fn negotiate(&self, request: Request<Streaming<v1::NodeMessage>>) -> Reply<Self::NegotiateStream> {
        let caller = Caller::of(&request)?.clone();
        let mut incoming = request.into_inner();
        let first = tokio::time::timeout(OFFER_TIMEOUT, incoming.message()).await.unwrap_or(Ok(None))?;
        let Some(Message::Offer(offer)) = first.and_then(|first| first.message) else {
            return Err(Status::invalid_argument("a stream opens with an Offer"));
        };
        let origin = offer.status.as_ref().map(Origin::of).unwrap_or_default();
        let refused = |status: &_| self.hub.refused(&caller.who, "a node's stream", &origin.environment, status);
        let (id, outbox) = self.hub.connect(offer).inspect_err(refused)?;
        let (hub, mut closed, (pings, pinged)) = (Arc::clone(&self.hub), outbox.clone(), watch::channel(None));
        let ((histories, unfiled), (receipts, receipted)) = (mpsc::channel(1), watch::channel(None));
        let filing = Arc::clone(&self.filing);
        tokio::spawn(async move {
            tokio::select! {
                _ = listen(&hub, id, incoming, &origin.environment, pings, histories) => {}
                () = file(&hub, &filing, &origin, unfiled, receipts) => {}
                () = token_ends(&hub, &caller.secret) => {}
                _ = closed.wait_for(|_| false) => {}
            }
            hub.drive(|live, _| live.fleet.disconnect(id));
        });
        let assignments = WatchStream::new(outbox).filter_map(|it| it.map(broker_message::Message::Assignment));
        let pings = WatchStream::new(pinged).filter_map(|it| it.map(broker_message::Message::Ping));
        let receipts = WatchStream::new(receipted).filter_map(|it| it.map(broker_message::Message::Receipt));
        Ok(Response::new(Box::pin(
            assignments.merge(pings).merge(receipts).map(|it| Ok(v1::BrokerMessage { message: Some(it) })),
        )))
    }
}

async fn listen(
    hub: &Hub,
    id: SessionId,
    mut incoming: Streaming<v1::NodeMessage>,
    environment: &str,
    pings: watch::Sender<Option<v1::Ping>>,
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
                    sent.into_iter().for_each(|sent: Instant| hub.drive(|live, now| live.fleet.measure(id, now.instant - sent)));
                }
                // One that is sent before the last has its receipt is not taken.
                Some(Message::History(history)) => drop(histories.try_send(history)),
                message => message.into_iter().for_each(|it| hub.drive(|live, now| live.fleet.receive(id, it, now.instant))),
            },
            () = sleep_until(next_ping.into()) => {
                if unanswered.is_none() {
                    (number, unanswered) = (number + 1, Some(Instant::now()));
                    pings.send_replace(Some(v1::Ping { number }));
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
    receipts: watch::Sender<Option<v1::Receipt>>,
) {
    while let Some(history) = histories.recv().await {
        let (position, history) = (history.position, Arc::new(origin.stamp(history)));
        loop {
            let (turn, history) = (turns.acquire().await, Arc::clone(&history));
            if hub.with_catalog(move |catalog| catalog.file(&history)).await.is_ok() {
                break;
            }
            drop(turn);
            tokio::time::sleep(FILING_RETRY).await;
        }
        receipts.send_replace(Some(v1::Receipt { position }));
    }
}

async fn token_ends(hub: &Hub, secret: &str) {
    let mut changes = hub.secrets.subscribe();
    loop {
        let Some(end) = hub.state.read().secrets.get(secret).map(|known| known.ends()) else { return };
        tokio::select! {
            () = sleep_until(end.unwrap_or_else(Instant::now).into()), if end.is_some() => return,
            _ = changes.changed() => {}
        }
    }
}

//! The node's stream to its broker: it offers, reports, and answers each assignment. What to answer is decided by the
//! shelf, which verifies, and by the backbone, which swaps.

use std::{path::PathBuf, sync::Arc, time::Duration};

use rcode_files::secret;
use rcode_proto::{
    Digest, MAX_MESSAGE_BYTES,
    client::{BrokerUrl, KEEPALIVE_TIMEOUT, explain},
    v1::{self, broker_message, negotiation_client::NegotiationClient, node_message::Message},
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    applet::{Refusal, Verified},
    backbone::Input,
    problems::{Problems, Topic},
    shelf::Shelf,
};

/// Each wait before a reconnection is random, up to a ceiling that doubles from the first of these to the second.
const RECONNECT: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(4));
/// Longer than the backbone takes to give up: this is for one that hung with the request in it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(12);

pub(crate) type Answer = (Digest, Result<(), Refusal>);

pub(crate) struct Negotiator {
    pub(crate) brokers: Vec<BrokerUrl>,
    pub(crate) token_file: PathBuf,
    /// All of the offer but the status.
    pub(crate) offer: v1::Offer,
    pub(crate) status: watch::Receiver<v1::NodeStatus>,
    pub(crate) shelf: Shelf,
    pub(crate) inputs: mpsc::Sender<Input>,
    pub(crate) answers: mpsc::Receiver<Answer>,
    pub(crate) problems: Problems,
}

/// An assignment that the backbone has yet to answer.
struct Pending {
    number: u64,
    applet: Arc<Verified>,
    deadline: Instant,
}

/// The wait before the next try, after `failures` in a row. Being random, it spreads a fleet's return.
fn reconnect_delay(failures: u32, random: &mut fastrand::Rng) -> Duration {
    (RECONNECT.0 * (1 << failures.min(8))).min(RECONNECT.1).mul_f64(0.05 + 0.95 * random.f64())
}

impl Negotiator {
    pub(crate) async fn run(mut self) {
        let (mut failures, mut random) = (0, fastrand::Rng::with_seed(self.offer.incarnation));
        while !self.brokers.is_empty() {
            let mut reasons = Vec::new();
            for url in self.brokers.clone() {
                let began = Instant::now();
                let Err(reason) = self.converse(&url).await;
                reasons.push(format!("{url}: {reason}"));
                if began.elapsed() > RECONNECT.1 * 2 {
                    failures = 0;
                }
            }
            self.problems
                .set(Topic::Broker, Some(format!("no broker; recovery goes on without one ({})", reasons.join("; "))));
            sleep(reconnect_delay(failures, &mut random)).await;
            failures += 1;
        }
    }

    async fn converse(&mut self, url: &BrokerUrl) -> Result<std::convert::Infallible, String> {
        // Read each time, so that a corrected file needs no restart.
        let token = secret::read_token(&self.token_file).map_err(|error| error.to_string())?;
        let (outbox, outgoing) = mpsc::channel(4);
        let offer = v1::Offer { status: Some(self.status.borrow_and_update().clone()), ..self.offer.clone() };
        let open = async {
            send(&outbox, Message::Offer(offer)).await?;
            let mut client =
                NegotiationClient::new(url.connect(&token).await?).max_decoding_message_size(MAX_MESSAGE_BYTES);
            client.negotiate(ReceiverStream::new(outgoing)).await.map_err(|status| explain(&status))
        };
        let mut incoming = timeout(KEEPALIVE_TIMEOUT * 2, open).await.map_err(|_| "it does not answer")??.into_inner();
        tracing::info!("connected to the broker at {url}");
        self.problems.set(Topic::Broker, None);
        let mut pending: Option<Pending> = None;
        loop {
            let deadline = pending.as_ref().map(|pending| pending.deadline);
            let answer = tokio::select! {
                next = incoming.message() => match next.map_err(|status| explain(&status))?.ok_or("it ended the stream")?.message {
                    Some(broker_message::Message::Assignment(assignment)) => self.begin(assignment, &mut pending).await,
                    Some(broker_message::Message::Ping(ping)) => Some(Message::Pong(ping)),
                    None => None,
                },
                Some((digest, outcome)) = self.answers.recv() => {
                    let answered = pending.take_if(|pending| pending.applet.id.digest == digest);
                    answered.map(|pending| reply(pending.number, &pending.applet.id, outcome))
                }
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    pending.take().map(|pending| reply(pending.number, &pending.applet.id, Err(Refusal::passing("the backbone did not answer"))))
                }
                Ok(()) = self.status.changed() => {
                    self.status.mark_changed();
                    None
                }
            };
            // The status first: the broker judges an answer by what the node then runs.
            if self.status.has_changed().unwrap_or(false) {
                let status = self.status.borrow_and_update().clone();
                send(&outbox, Message::Status(status)).await?;
            }
            if let Some(answer) = answer {
                send(&outbox, answer).await?;
            }
        }
    }

    /// Verifies an assignment and puts it to the backbone. Returns the refusal, if it gets no further.
    async fn begin(&mut self, assignment: v1::Assignment, pending: &mut Option<Pending>) -> Option<Message> {
        let (number, claimed) = (assignment.number, assignment.applet.unwrap_or_default());
        let (tell, examined) = oneshot::channel();
        self.shelf.examine(assignment.file, |outcome| drop(tell.send(outcome)));
        *pending = None;
        match examined.await.ok()? {
            Ok(applet) if v1::AppletRef::from(&applet.id) == claimed => {
                let _ = self.inputs.send(Input::Assigned(Arc::clone(&applet))).await;
                *pending = Some(Pending { number, applet, deadline: Instant::now() + ANSWER_TIMEOUT });
                None
            }
            Ok(applet) => Some(reply(
                number,
                &claimed,
                Err(Refusal::lasting(format_args!("the file is another applet, {}", applet.id))),
            )),
            Err(refusal) => Some(reply(number, &claimed, Err(refusal))),
        }
    }
}

fn reply(number: u64, applet: &impl std::fmt::Display, outcome: Result<(), Refusal>) -> Message {
    let Err(Refusal { reason, passing }) = outcome else { return Message::Ack(v1::Ack { number }) };
    tracing::warn!("refused {applet}{}: {reason}", if passing { " for now" } else { "" });
    Message::Nack(v1::Nack { number, reason, passing, needs_file: false })
}

async fn send(outbox: &mpsc::Sender<v1::NodeMessage>, message: Message) -> Result<(), String> {
    outbox.send(v1::NodeMessage { message: Some(message) }).await.map_err(|_| "the connection failed".to_owned())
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

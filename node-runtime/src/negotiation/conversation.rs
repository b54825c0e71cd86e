//! One stream to a broker: the node offers, reports, and answers each assignment.

use std::{convert::Infallible, pin::Pin, time::Duration};

use rcode_proto::{
    Digest, MAX_MESSAGE_BYTES,
    client::{BrokerUrl, KEEPALIVE_TIMEOUT, explain},
    v1::{self, broker_message, negotiation_client::NegotiationClient, node_message::Message},
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep_until, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Response, Status, Streaming};

use super::{Approach, Negotiator};
use crate::{
    applet::{AppletId, Refusal},
    backbone::Input,
    problems::Topic,
    shelf::{Examined, Shelf},
    site::Site,
};

/// Longer than the backbone takes to give up: this is for one that hung with the request in it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(12);
/// Reports go this long after a change, so at most ten times a second, and never in the way of a restart.
const REPORTS_DELAY: Duration = Duration::from_millis(100);
/// How long the next broker waits for the last one to take a `Leave`.
const FAREWELL: Duration = Duration::from_millis(500);

pub(super) struct Conversation {
    outbox: mpsc::Sender<v1::NodeMessage>,
    incoming: Incoming,
    /// The last assignment, if the shelf is still busy with an earlier one. So it never has more than one of them.
    queued: Option<v1::Assignment>,
    examining: Option<Examining>,
    pending: Option<Pending>,
    reports_due: Option<Instant>,
    history: Forwarding,
}

type Messages = Streaming<v1::BrokerMessage>;

/// What the broker says. It may know of the node before it has answered the call.
enum Incoming {
    Called(Pin<Box<dyn Future<Output = Result<Response<Messages>, Status>> + Send>>),
    Answered(Box<Messages>),
}

impl Incoming {
    /// Waiting may be cancelled and taken up again, but not after an error.
    async fn answered(&mut self) -> Result<&mut Messages, Status> {
        loop {
            match self {
                Self::Called(call) => *self = Self::Answered(call.await?.into_inner().into()),
                Self::Answered(messages) => return Ok(messages),
            }
        }
    }

    async fn message(&mut self) -> Result<Option<v1::BrokerMessage>, Status> {
        self.answered().await?.message().await
    }
}

/// Where the stream is with the node's incidents.
#[derive(Clone, Copy, PartialEq)]
enum Forwarding {
    Due(Instant),
    AwaitsReceipt,
    UpToDate,
}

/// An assignment that the shelf has yet to answer. It gives nothing if it needs the file.
struct Examining {
    number: u64,
    claimed: v1::AppletRef,
    outcome: oneshot::Receiver<Option<Examined>>,
}

/// An assignment that the backbone has yet to answer.
struct Pending {
    number: u64,
    id: AppletId,
    deadline: Instant,
}

impl Conversation {
    /// It is in `slot` from before the offer goes, so that a node that moves meanwhile can still take its leave.
    pub(super) async fn open<'a>(
        slot: &'a mut Option<Self>,
        node: &mut Negotiator,
        approach: &Approach,
        url: &BrokerUrl,
    ) -> Result<&'a mut Self, String> {
        let connection = node.dialer.connect(url, approach).await?;
        let (outbox, outgoing) = mpsc::channel(4);
        let open = async {
            let offer = v1::Offer {
                status: Some(node.status.borrow_and_update().clone()),
                holdings: Some(node.shelf.holdings.borrow_and_update().clone()),
                reports: Some(node.tallies.borrow_and_update().reports(node.clock.now())),
                ..approach.offer.clone()
            };
            send(&outbox, Message::Offer(offer)).await?;
            let mut client = NegotiationClient::new(connection).max_decoding_message_size(MAX_MESSAGE_BYTES);
            let call = async move { client.negotiate(ReceiverStream::new(outgoing)).await };
            let conversation = slot.insert(Self {
                outbox,
                incoming: Incoming::Called(Box::pin(call)),
                queued: None,
                examining: None,
                pending: None,
                reports_due: None,
                history: Forwarding::Due(Instant::now()),
            });
            conversation.incoming.answered().await.map_err(|status| url.explain_first(&status))?;
            Ok::<_, String>(conversation)
        };
        let conversation = timeout(KEEPALIVE_TIMEOUT * 2, open).await.map_err(|_| "it does not answer")??;
        tracing::info!("connected to the broker at {url}");
        node.problems.set(Topic::Broker, None);
        Ok(conversation)
    }

    /// Goes on until the stream ends, and says why it did.
    pub(super) async fn hold(&mut self, node: &mut Negotiator, site: &Site) -> Result<Infallible, String> {
        loop {
            let deadline = self.pending.as_ref().map(|pending| pending.deadline);
            let history_due = if let Forwarding::Due(time) = self.history { Some(time) } else { None };
            let answer = tokio::select! {
                next = self.incoming.message() => {
                    match next.map_err(|status| explain(&status))?.ok_or("it ended the stream")?.message {
                        Some(broker_message::Message::Assignment(assignment)) => {
                            (self.queued, self.pending) = (Some(assignment), None);
                        }
                        Some(broker_message::Message::Ping(ping)) => send(&self.outbox, Message::Pong(ping)).await?,
                        Some(broker_message::Message::Receipt(receipt)) if node.history.receipt(receipt) => {
                            self.history = Forwarding::Due(Instant::now() + REPORTS_DELAY);
                        }
                        Some(broker_message::Message::Receipt(_)) | None => {}
                    }
                    None
                }
                Some(outcome) = async { Some((&mut self.examining.as_mut()?.outcome).await) } => {
                    self.examined(outcome.map_err(|_| "the node is stopping")?, node, site).await
                }
                Some((digest, outcome)) = node.answers.recv() => {
                    let answered = self.pending.take_if(|pending| pending.id.digest == digest);
                    answered.map(|pending| reply(pending.number, &pending.id, outcome))
                }
                () = until(deadline) => {
                    let refusal = Refusal::passing("the backbone did not answer");
                    self.pending.take().map(|pending| reply(pending.number, &pending.id, Err(refusal)))
                }
                Ok(()) = node.tallies.changed(), if self.reports_due.is_none() => {
                    self.reports_due = Some(Instant::now() + REPORTS_DELAY);
                    None
                }
                () = until(self.reports_due) => {
                    self.reports_due = None;
                    Some(Message::Reports(node.tallies.borrow_and_update().reports(node.clock.now())))
                }
                Ok(()) = node.history.changes.changed(), if self.history == Forwarding::UpToDate => {
                    self.history = Forwarding::Due(Instant::now());
                    None
                }
                () = until(history_due) => {
                    let unsent = node.history.unsent();
                    self.history = if unsent.is_some() { Forwarding::AwaitsReceipt } else { Forwarding::UpToDate };
                    unsent.map(Message::History)
                }
                Ok(()) = node.status.changed() => {
                    node.status.mark_changed();
                    None
                }
                Ok(()) = node.shelf.holdings.changed() => {
                    node.shelf.holdings.mark_changed();
                    None
                }
            };
            if self.examining.is_none() {
                self.examining = self.queued.take().map(|assignment| Examining::begin(assignment, &node.shelf));
            }
            // These first: the broker judges an answer by what the node then holds and runs.
            let news =
                [news(&mut node.shelf.holdings).map(Message::Holdings), news(&mut node.status).map(Message::Status)];
            for message in news.into_iter().chain([answer]).flatten() {
                send(&self.outbox, message).await?;
            }
        }
    }

    /// Puts an applet that the shelf has passed to the backbone. Returns the refusal, if it gets no further.
    async fn examined(&mut self, outcome: Option<Examined>, node: &Negotiator, site: &Site) -> Option<Message> {
        let Examining { number, claimed, .. } = self.examining.take().filter(|_| self.queued.is_none())?;
        let refusal = match outcome {
            Some(Ok(applet)) if v1::AppletRef::from(&applet.id) == claimed => {
                let id = applet.id.clone();
                let _ = node.inputs.send(Input::Assigned(applet, site.clone())).await;
                self.pending = Some(Pending { number, id, deadline: Instant::now() + ANSWER_TIMEOUT });
                return None;
            }
            Some(Ok(applet)) => Refusal::lasting(format_args!("the file is another applet, {}", applet.id)),
            Some(Err(refusal)) => refusal,
            None => {
                let reason = "its file is missing or damaged on this node, or lacks a signature".to_owned();
                tracing::warn!("asking for {claimed} again: {reason}");
                return Some(Message::Nack(v1::Nack { number, reason, passing: true, needs_file: true }));
            }
        };
        Some(reply(number, &claimed, Err(refusal)))
    }

    /// Tells the broker that this node has moved, and gives it a moment to hear that.
    pub(super) async fn leave(self) {
        let Self { outbox, mut incoming, .. } = self;
        let farewell = async move {
            let _ = send(&outbox, Message::Leave(v1::Leave {})).await;
            drop(outbox);
            while let Ok(Some(_)) = incoming.message().await {}
        };
        let _ = timeout(FAREWELL, farewell).await;
    }
}

impl Examining {
    fn begin(assignment: v1::Assignment, shelf: &Shelf) -> Self {
        let (claimed, (tell, outcome)) = (assignment.applet.unwrap_or_default(), oneshot::channel());
        match Digest::try_from(&claimed.digest[..]) {
            Ok(digest) if assignment.file.is_empty() => shelf.recall(digest, |outcome| drop(tell.send(outcome))),
            _ => shelf.examine(assignment.file, |outcome| drop(tell.send(Some(outcome)))),
        }
        Self { number: assignment.number, claimed, outcome }
    }
}

fn news<T: Clone>(source: &mut watch::Receiver<T>) -> Option<T> {
    source.has_changed().unwrap_or(false).then(|| source.borrow_and_update().clone())
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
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

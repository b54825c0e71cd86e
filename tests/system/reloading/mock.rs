//! A broker whose every word is the test's.

use std::{net::SocketAddr, pin::Pin, time::Duration};

use rcode_proto::{
    Applet,
    v1::{
        self, broker_message,
        negotiation_server::{Negotiation, NegotiationServer},
        node_message::Message,
    },
};
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::{Stream, wrappers::ReceiverStream};
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Server, ServerTlsConfig},
};

use crate::{applets, harness::Site};

const PATIENCE: Duration = Duration::from_secs(60);

/// `source` as that version of `restart`, signed with each of these keys.
pub(crate) fn signed(site: &Site, version: u32, source: &str, keys: &[&str]) -> Applet {
    let bare = Applet::seal(&applets::content(version, source), None).unwrap();
    keys.iter().fold(bare, |applet, key| applet.countersign(&applets::key(site, key)).unwrap())
}

/// One node's stream, with the last that it has said of each kind.
pub(crate) struct Caller {
    pub(crate) token: String,
    pub(crate) offer: v1::Offer,
    pub(crate) status: v1::NodeStatus,
    pub(crate) holdings: v1::Holdings,
    pub(crate) reports: v1::Reports,
    incoming: Streaming<v1::NodeMessage>,
    outgoing: mpsc::Sender<Result<v1::BrokerMessage, Status>>,
}

impl Caller {
    /// The next message; none if the stream has ended.
    pub(crate) async fn next(&mut self) -> Option<Message> {
        let message = timeout(PATIENCE, self.incoming.message()).await.expect("the node speaks").ok()??.message?;
        match &message {
            Message::Status(status) => self.status = status.clone(),
            Message::Holdings(holdings) => self.holdings = holdings.clone(),
            Message::Reports(reports) => self.reports = reports.clone(),
            _ => {}
        }
        Some(message)
    }

    pub(crate) async fn until(&mut self, condition: impl Fn(&Self) -> bool) {
        while !condition(self) {
            self.next().await.expect("the stream stays open");
        }
    }

    /// Waits for the end of the stream. Returns whether the node took its leave.
    pub(crate) async fn leaves(mut self) -> bool {
        while let Some(message) = self.next().await {
            if matches!(message, Message::Leave(_)) {
                return true;
            }
        }
        false
    }

    pub(crate) async fn say(&self, message: broker_message::Message) {
        self.outgoing.send(Ok(v1::BrokerMessage { message: Some(message) })).await.unwrap();
    }

    pub(crate) async fn fail(self, status: Status) {
        self.outgoing.send(Err(status)).await.unwrap();
    }

    pub(crate) async fn send(&self, applet: &Applet, with_file: bool) {
        let file = if with_file { applet.file().clone() } else { Default::default() };
        let assignment = v1::Assignment { number: 1, applet: Some(applet.reference()), file, profile: "mock".into() };
        self.say(broker_message::Message::Assignment(assignment)).await;
    }

    pub(crate) async fn assign(&mut self, applet: &Applet, with_file: bool) -> Result<(), v1::Nack> {
        self.send(applet, with_file).await;
        loop {
            match self.next().await.expect("the node answers") {
                Message::Ack(_) => return Ok(()),
                Message::Nack(nack) => return Err(nack),
                _ => {}
            }
        }
    }
}

struct Service {
    callers: mpsc::Sender<Caller>,
    answers: bool,
}

#[tonic::async_trait]
impl Negotiation for Service {
    type NegotiateStream = Pin<Box<dyn Stream<Item = Result<v1::BrokerMessage, Status>> + Send>>;

    async fn negotiate(
        &self,
        request: Request<Streaming<v1::NodeMessage>>,
    ) -> Result<Response<Self::NegotiateStream>, Status> {
        let token = request.metadata().get("authorization").unwrap().to_str().unwrap().replace("Bearer ", "");
        let (mut incoming, (outgoing, stream)) = (request.into_inner(), mpsc::channel(4));
        let Some(Message::Offer(offer)) = incoming.message().await?.and_then(|first| first.message) else {
            return Err(Status::invalid_argument("no offer"));
        };
        let v1::Offer { status: Some(status), holdings: Some(holdings), reports: Some(reports), .. } = offer.clone()
        else {
            return Err(Status::invalid_argument("a part of the offer is missing"));
        };
        let caller = Caller { token, offer, status, holdings, reports, incoming, outgoing };
        self.callers.send(caller).await.map_err(|_| Status::unavailable("this broker is not the leader"))?;
        if !self.answers {
            std::future::pending::<()>().await;
        }
        Ok(Response::new(Box::pin(ReceiverStream::new(stream))))
    }
}

/// Once it is dropped, its address answers UNAVAILABLE.
pub(crate) struct Mock(mpsc::Receiver<Caller>);

impl Mock {
    pub(crate) fn at(address: SocketAddr, tls: Option<ServerTlsConfig>) -> Self {
        Self::serve(address, tls, true)
    }

    /// It hears its callers, and never answers the call.
    pub(crate) fn mute(address: SocketAddr) -> Self {
        Self::serve(address, None, false)
    }

    fn serve(address: SocketAddr, tls: Option<ServerTlsConfig>, answers: bool) -> Self {
        let ((sender, callers), listener) = (mpsc::channel(1), tonic::transport::server::TcpIncoming::bind(address));
        let server = tls.into_iter().fold(Server::builder(), |server, tls| server.tls_config(tls).unwrap());
        tokio::spawn(
            server.serve_with_incoming(NegotiationServer::new(Service { callers: sender, answers }), listener.unwrap()),
        );
        Self(callers)
    }

    pub(crate) async fn caller(&mut self) -> Caller {
        timeout(PATIENCE, self.0.recv()).await.expect("a node connects").unwrap()
    }
}

/// Runs a test whose mocks go on serving while it waits for a condition.
pub(crate) fn run(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap().block_on(test);
}

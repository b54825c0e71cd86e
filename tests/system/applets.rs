//! Applets made by hand, and a broker that sends whatever it is told to.

use std::{pin::Pin, sync::Arc};

use rcode_proto::{
    Applet, SigningKey,
    v1::{
        self,
        admin_client::AdminClient,
        negotiation_server::{Negotiation, NegotiationServer},
        node_message::Message,
    },
};
use tokio::sync::mpsc;
use tokio_stream::{Stream, wrappers::ReceiverStream};
use tonic::{Request, Response, Status, Streaming, transport::Server};

use crate::harness::Site;

pub(crate) const RESTART: &str = "IF [ FAULTY T* ] THEN RESTART @1 FI\n";

pub(crate) fn key(site: &Site, name: &str) -> SigningKey {
    SigningKey::from_pem(&site.read(&format!("{name}.key"))).unwrap()
}

pub(crate) fn content(version: u32, source: &str) -> v1::AppletContent {
    let program = rcode_ariel::compile("x".as_ref(), source, &mut |_: &_| Err(String::new())).program.unwrap();
    v1::AppletContent {
        name: "restart".into(),
        version,
        rcode_version: 1,
        rcode: program.encode().into(),
        source: source.into(),
    }
}

/// Files that nobody who trusts `key` may accept, each with the reason. The first is unsigned.
pub(crate) fn bad_files(key: &SigningKey) -> Vec<(Vec<u8>, &'static str)> {
    let seal = |content, key| Applet::seal(&content, key).unwrap().file().to_vec();
    let flip = |from_end: usize| {
        let mut file = seal(content(9, RESTART), Some(key));
        let at = file.len() - from_end;
        file[at] ^= 1;
        file
    };
    let stranger = SigningKey::generate().unwrap();
    let unsound = v1::AppletContent {
        rcode: [b"RCOD\x01\0\0\0", &[0, 0, 1, 12, 5, 1, 1][..]].concat().into(),
        ..content(9, RESTART)
    };
    vec![
        (seal(content(9, RESTART), None), "not signed"),
        (seal(content(9, RESTART), Some(&stranger)), "not trusted"),
        // In the signature, and in the content.
        (flip(40), "altered"),
        (flip(145), "altered"),
        (seal(unsound, Some(key)), "fails verification"),
        (b"#!/bin/sh".to_vec(), "not an applet"),
    ]
}

pub(crate) fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

pub(crate) async fn admin(site: &Site) -> AdminClient<rcode_proto::client::Connection> {
    let url: rcode_proto::client::BrokerUrl = format!("http://{}", site.broker_address).parse().unwrap();
    AdminClient::new(url.connect(site.read("broker/admin.token").trim()).await.unwrap())
}

/// One node's stream, from the broker's end.
pub(crate) struct Victim {
    incoming: Streaming<v1::NodeMessage>,
    outgoing: mpsc::Sender<Result<v1::BrokerMessage, Status>>,
}

impl Victim {
    /// Assigns `file`, and returns the node's reason if it refuses.
    pub(crate) async fn assign(&mut self, file: Vec<u8>) -> Result<(), String> {
        let applet = Applet::open(file.clone().into()).ok().map(|applet| applet.reference());
        let assignment = v1::Assignment { number: 1, applet, file: file.into(), profile: "lies".into() };
        self.outgoing
            .send(Ok(v1::BrokerMessage { message: Some(v1::broker_message::Message::Assignment(assignment)) }))
            .await
            .unwrap();
        loop {
            match self.incoming.message().await.unwrap().unwrap().message {
                Some(Message::Ack(_)) => return Ok(()),
                Some(Message::Nack(nack)) => return Err(nack.reason),
                _ => {}
            }
        }
    }
}

struct Liar(mpsc::Sender<Victim>);

#[tonic::async_trait]
impl Negotiation for Liar {
    type NegotiateStream = Pin<Box<dyn Stream<Item = Result<v1::BrokerMessage, Status>> + Send>>;

    async fn negotiate(
        &self,
        request: Request<Streaming<v1::NodeMessage>>,
    ) -> Result<Response<Self::NegotiateStream>, Status> {
        let (outgoing, stream) = mpsc::channel(1);
        self.0.send(Victim { incoming: request.into_inner(), outgoing }).await.unwrap();
        Ok(Response::new(Box::pin(ReceiverStream::new(stream))))
    }
}

/// Serves in the site's broker's place, and yields each node that connects.
pub(crate) fn lying_broker(site: &Site) -> mpsc::Receiver<Victim> {
    let (sender, victims) = mpsc::channel(1);
    tokio::spawn(Server::builder().serve(site.broker_address, NegotiationServer::from_arc(Arc::new(Liar(sender)))));
    victims
}

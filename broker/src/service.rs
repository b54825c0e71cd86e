//! The gRPC methods.

use std::{pin::Pin, sync::Arc, time::Duration};

use rcode_proto::v1::{self, admin_server::Admin, negotiation_server::Negotiation, node_message::Message};
use tokio_stream::{Stream, StreamExt, wrappers::WatchStream};
use tonic::{Request, Response, Status, Streaming};

use crate::{hub::Hub, watch::Freshness};

const OFFER_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) hub: Arc<Hub>,
    pub(crate) policies: Freshness,
}

#[tonic::async_trait]
impl Negotiation for Service {
    type NegotiateStream = Pin<Box<dyn Stream<Item = Result<v1::BrokerMessage, Status>> + Send>>;

    async fn negotiate(&self, request: Request<Streaming<v1::NodeMessage>>) -> Reply<Self::NegotiateStream> {
        let mut incoming = request.into_inner();
        let first = tokio::time::timeout(OFFER_TIMEOUT, incoming.message()).await.unwrap_or(Ok(None))?;
        let Some(Message::Offer(offer)) = first.and_then(|first| first.message) else {
            return Err(Status::invalid_argument("a stream opens with an Offer"));
        };
        let (id, outbox) = self.hub.connect(offer)?;
        let (hub, mut closed) = (Arc::clone(&self.hub), outbox.clone());
        tokio::spawn(async move {
            let listen = async {
                while let Ok(Some(next)) = incoming.message().await {
                    // A message that this release does not know is empty here, and passed over.
                    next.message.into_iter().for_each(|message| hub.receive(id, message));
                }
            };
            tokio::select! {
                () = listen => {}
                _ = closed.wait_for(|_| false) => {}
            }
            hub.disconnect(id);
        });
        let assignments = WatchStream::new(outbox).filter_map(|assignment| {
            Some(Ok(v1::BrokerMessage { message: Some(v1::broker_message::Message::Assignment(assignment?)) }))
        });
        Ok(Response::new(Box::pin(assignments)))
    }
}

#[tonic::async_trait]
impl Admin for Service {
    async fn publish(&self, request: Request<v1::PublishRequest>) -> Reply<v1::PublishResponse> {
        let file = request.into_inner().file;
        let applet = self.hub.with_catalog(|catalog| Ok((catalog.publish(file)?, true))).await?;
        Ok(Response::new(v1::PublishResponse { applet: Some(applet) }))
    }

    async fn get_applet(&self, request: Request<v1::GetAppletRequest>) -> Reply<v1::GetAppletResponse> {
        let v1::GetAppletRequest { name, version, without_file } = request.into_inner();
        let applet = self.hub.with_catalog(move |catalog| Ok((catalog.applet(&name, version)?, false))).await?;
        let file = if without_file { Default::default() } else { applet.file().clone() };
        Ok(Response::new(v1::GetAppletResponse { applet: Some(applet.reference()), file }))
    }

    async fn switch_profile(&self, request: Request<v1::SwitchProfileRequest>) -> Reply<v1::SwitchProfileResponse> {
        let v1::SwitchProfileRequest { environment, profile } = request.into_inner();
        self.policies.clone().reached().await;
        let name = environment.clone();
        self.hub.with_catalog(move |catalog| Ok((catalog.pin(&name, profile.as_deref())?, true))).await?;
        let environment = self.hub.read(|fleet| fleet.environment(&environment).cloned());
        Ok(Response::new(v1::SwitchProfileResponse { environment }))
    }

    async fn await_profile(&self, request: Request<v1::AwaitProfileRequest>) -> Reply<v1::AwaitProfileResponse> {
        let v1::AwaitProfileRequest { environment, profile, timeout_ms } = request.into_inner();
        let deadline = tokio::time::Instant::now() + Duration::from_millis(timeout_ms).min(LONGEST_WAIT);
        loop {
            let changed = self.hub.changed.notified();
            if *self.hub.stopping.borrow() {
                return Err(Status::unavailable("the broker is stopping"));
            }
            let outcome = self.hub.read(|fleet| match fleet.environment(&environment) {
                Some(now) if now.profile != profile => {
                    Err(Status::aborted(format!("{environment} was switched to `{}` meanwhile", now.profile)))
                }
                Some(_) => {
                    let over = fleet.settled(&environment) || tokio::time::Instant::now() >= deadline;
                    Ok(over.then(|| fleet.connected(&environment)))
                }
                None => Err(Status::not_found("no policy is for that environment")),
            });
            if let Some(nodes) = outcome? {
                return Ok(Response::new(v1::AwaitProfileResponse { nodes }));
            }
            let _ = tokio::time::timeout_at(deadline, changed).await;
        }
    }

    async fn get_status(&self, _: Request<v1::GetStatusRequest>) -> Reply<v1::GetStatusResponse> {
        Ok(Response::new(self.hub.read(crate::fleet::Fleet::status)))
    }
}

//! The gRPC server: its services, each behind its gate, and its limits.

use std::sync::Arc;

use rcode_proto::{
    DESCRIPTORS, MAX_MESSAGE_BYTES,
    client::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT},
    v1::{admin_server, negotiation_server},
};
use tonic::{
    service::interceptor::InterceptedService,
    transport::{Server, server::Router},
};
use tonic_health::{ServingStatus, server::HealthReporter};

use super::{Service, streams::Streams};
use crate::{
    access::Gate,
    catalog::tokens::Role,
    hub::{Health, Hub},
};

/// Calls under way on one connection. More wait at the client.
const MAX_STREAMS: u32 = 128;

pub(crate) fn route(hub: &Arc<Hub>, service: &Arc<Service>, rate: u32) -> Result<(Router, HealthReporter), String> {
    let admin = admin_server::AdminServer::from_arc(Arc::clone(service));
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(DESCRIPTORS);
        builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let failed = |error| format!("reflection is broken: {error}");
    let operators = Gate::new(Arc::clone(hub), &[Role::Read, Role::Sensor], Some(rate));
    let (reporter, health) = tonic_health::server::health_reporter();
    let router = Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
        .max_concurrent_streams(MAX_STREAMS)
        .add_service(health)
        .add_service(InterceptedService::new(reflection().build_v1().map_err(failed)?, operators.clone()))
        .add_service(InterceptedService::new(reflection().build_v1alpha().map_err(failed)?, operators.clone()))
        .add_service(InterceptedService::new(admin.max_decoding_message_size(MAX_MESSAGE_BYTES), operators))
        .add_service(InterceptedService::new(
            Streams(Arc::clone(service)),
            // Nodes share their token, so they are paced by the stream.
            Gate::new(Arc::clone(hub), &[Role::Node], None),
        ));
    Ok((router, reporter))
}

/// Tells the health service of each change, for ever.
pub(crate) async fn report_health(hub: &Hub, reporter: HealthReporter) {
    let mut health = hub.health.subscribe();
    loop {
        let is_serving = *health.borrow_and_update() == Health::Serving;
        for service in ["", admin_server::SERVICE_NAME, negotiation_server::SERVICE_NAME] {
            reporter
                .set_service_status(
                    service,
                    if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing },
                )
                .await;
        }
        let _ = health.changed().await;
    }
}

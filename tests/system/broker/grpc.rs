//! The broker as other gRPC clients meet it.

use rcode_proto::{
    Applet,
    client::{BrokerUrl, Connection},
    v1::{self, negotiation_client::NegotiationClient, node_message::Message},
};
use tokio_stream::StreamExt;
use tonic::Code;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use super::with_broker;
use crate::{
    applets::{self, RESTART},
    harness::{Site, worker},
};

async fn connect(site: &Site, token: &str) -> Connection {
    let url: BrokerUrl = format!("http://{}", site.broker_address).parse().unwrap();
    url.connect(site.read(&format!("broker/{token}.token")).trim()).await.unwrap()
}

fn offer(cluster: &str) -> impl tokio_stream::Stream<Item = v1::NodeMessage> + use<> {
    let (app, environment, cluster) = ("app".into(), "plant".into(), cluster.into());
    let status = Some(v1::NodeStatus { app, environment, cluster, ..Default::default() });
    let offer = v1::Offer { status, rcode_versions: vec![1], ..Default::default() };
    tokio_stream::once(v1::NodeMessage { message: Some(Message::Offer(offer)) }).chain(tokio_stream::pending())
}

#[test]
fn reflection_and_health_know_the_services() {
    let site = with_broker();
    applets::runtime().block_on(async {
        let ask = async |token, request| {
            let request = ServerReflectionRequest { host: String::new(), message_request: Some(request) };
            let answers = ServerReflectionClient::new(connect(&site, token).await)
                .server_reflection_info(tokio_stream::once(request))
                .await;
            Ok::<_, tonic::Status>(answers?.into_inner().next().await.unwrap()?.message_response.unwrap())
        };
        let list = || MessageRequest::ListServices(String::new());
        assert_eq!(ask("node", list()).await.unwrap_err().code(), Code::PermissionDenied);
        let MessageResponse::ListServicesResponse(listed) = ask("read", list()).await.unwrap() else { panic!() };
        for service in ["rcode.v1.Admin", "rcode.v1.Negotiation"] {
            assert!(listed.service.iter().any(|it| it.name == service));
            let mut health = tonic_health::pb::health_client::HealthClient::new(connect(&site, "node").await);
            assert_eq!(
                health
                    .check(tonic_health::pb::HealthCheckRequest { service: service.into() })
                    .await
                    .unwrap()
                    .get_ref()
                    .status,
                1
            );
        }
        let file = ask("read", MessageRequest::FileContainingSymbol("rcode.v1.Admin.SetReading".into())).await.unwrap();
        let MessageResponse::FileDescriptorResponse(file) = file else { panic!() };
        assert!(String::from_utf8_lossy(&file.file_descriptor_proto[0]).contains("Gives an environment a reading"));
    });
}

#[test]
fn listings_come_in_pages_and_mistakes_with_their_codes() {
    let site = with_broker();
    applets::runtime().block_on(async {
        let (mut admin, key) = (applets::admin(&site).await, applets::key(&site, "release"));
        let publish = |version, source| v1::PublishRequest {
            file: Applet::seal(&applets::content(version, source), Some(&key)).unwrap().file().clone(),
            why: String::new(),
        };
        let (mut nodes, mut streams) = (NegotiationClient::new(connect(&site, "node").await), Vec::new());
        for n in 1..=11 {
            admin.publish(publish(n, RESTART)).await.unwrap();
            streams.push(nodes.negotiate(offer(&format!("c{n:02}"))).await.unwrap());
        }
        let (mut tokens, mut found) = (<[String; 3]>::default(), <[Vec<String>; 3]>::default());
        for pages in 1..=3 {
            let [applets, nodes, _] = tokens.clone();
            let page = admin
                .list_applets(v1::ListAppletsRequest { page_size: 4, page_token: applets, name: String::new() })
                .await;
            let page = page.unwrap().into_inner();
            found[0].extend(page.applets.into_iter().map(|it| format!("c{:02}", it.applet.unwrap().version)));
            tokens[0] = page.next_page_token;
            let page =
                admin.get_status(v1::GetStatusRequest { page_size: 4, page_token: nodes, ..Default::default() }).await;
            let page = page.unwrap().into_inner();
            found[1].extend(page.nodes.into_iter().map(|it| it.status.unwrap().cluster));
            tokens[1] = page.next_page_token;
            assert!(tokens[..2].iter().all(|token| token.is_empty() == (pages == 3)));
        }
        assert!(
            found[..2].iter().all(|found| *found == Vec::from_iter((1..=11).map(|n| format!("c{n:02}")))),
            "{found:?}"
        );
        let mut sequences = Vec::new();
        while sequences.is_empty() || !tokens[2].is_empty() {
            let request = v1::ListAuditRequest { page_size: 3, page_token: tokens[2].clone(), ..Default::default() };
            let page = admin.list_audit(request).await.unwrap().into_inner();
            sequences.extend(page.entries.iter().map(|entry| entry.sequence));
            tokens[2] = page.next_page_token;
        }
        assert!(sequences.len() > 15 && sequences == Vec::from_iter((1..=sequences[0]).rev()), "{sequences:?}");

        let reading = |environment: &str, value| v1::SetReadingRequest {
            environment: environment.into(),
            name: "a".into(),
            value,
            ttl_ms: 0,
        };
        let codes = [
            admin.publish(publish(3, "")).await.map(drop),
            admin.publish(v1::PublishRequest { file: vec![0; 17 << 20].into(), why: String::new() }).await.map(drop),
            admin.set_reading(reading("plant", f64::NAN)).await.map(drop),
            admin.set_reading(reading("nowhere", 1.0)).await.map(drop),
            admin.end_trial(v1::EndTrialRequest { name: "restart".into(), ..Default::default() }).await.map(drop),
            admin.get_status(v1::GetStatusRequest { page_token: "?".into(), ..Default::default() }).await.map(drop),
        ];
        use Code::*;
        let expected = [AlreadyExists, OutOfRange, InvalidArgument, NotFound, FailedPrecondition, InvalidArgument];
        assert_eq!(codes.map(|outcome| outcome.unwrap_err().code()), expected);
    });
}

#[test]
fn a_token_that_calls_too_often_is_refused_and_others_are_not() {
    let mut site = Site::new();
    site.start_broker_with(&["--rate", "1"]);
    applets::runtime().block_on(async {
        let mut reader = v1::admin_client::AdminClient::new(connect(&site, "read").await);
        let mut outcomes = Vec::new();
        while outcomes.last().is_none_or(Result::is_ok) {
            outcomes.push(reader.get_status(v1::GetStatusRequest::default()).await.map(drop).map_err(|it| it.code()));
        }
        assert!(outcomes.len() > 2 && outcomes.ends_with(&[Err(Code::ResourceExhausted)]));
    });
    site.rcode("profile auto plant").ok();
}

#[test]
fn a_node_that_does_not_read_holds_up_no_other() {
    let site = Site::running(1, &worker(1, 0));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _unread =
        runtime.block_on(async { NegotiationClient::new(connect(&site, "node").await).negotiate(offer("slow")).await });
    // Together far more than the windows and buffers on the way hold.
    site.write("restart.ariel", format!("{RESTART}{}", format!("#{}\n", "x".repeat(1000)).repeat(3000)));
    for version in 2..=7 {
        site.publish("restart.ariel").ok();
        site.await_status(Some(0), "it follows", |status| status["nodes"][0]["version"] == version);
    }
    site.rcode("profile auto plant --wait --timeout 100ms")
        .fails(1, "app/slow node 0 still runs no applet: restart@7 is on its way");
}

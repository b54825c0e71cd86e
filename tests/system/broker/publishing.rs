//! The library: what gets in, and that it stays.

use rcode_proto::v1;

use super::with_broker;
use crate::{
    applets::{self, RESTART},
    harness::Site,
};

#[test]
fn the_broker_takes_either_trusted_key_and_nothing_else() {
    let mut site = Site::new();
    site.run(&["keygen", "second"]).ok();
    site.start_broker();
    assert_eq!(site.publish("applets/restart.ariel").ok(), "published restart@1\n");
    assert_eq!(site.run(&["publish", "applets/restart.ariel", "--key", "second.key"]).ok(), "published restart@2\n");
    applets::runtime().block_on(async {
        for (file, reason) in applets::bad_files(&applets::key(&site, "release")) {
            let refusal = applets::admin(&site)
                .await
                .publish(v1::PublishRequest { file: file.into(), why: String::new() })
                .await
                .unwrap_err();
            assert!(refusal.code() == tonic::Code::InvalidArgument && refusal.message().contains(reason), "{refusal}");
        }
    });
    assert!(site.run(&["inspect", "restart"]).ok().contains("restart@2"));
}

#[test]
fn a_published_version_never_changes() {
    let site = with_broker();
    let publish =
        |file, version| site.run(&["publish", file, "--key", "release.key", "--name", "a", "--version", version]);
    publish("applets/restart.ariel", "5").ok();
    publish("applets/restart.ariel", "5").ok();
    publish("applets/failover.ariel", "5").fails(1, "published versions never change");
    publish("applets/failover.ariel", "4").fails(1, "a is at version 5");
    publish("applets/restart.ariel", "4000000000").ok();
    site.rcode("publish applets/restart.ariel --key release.key --name a").fails(1, "if that is right, pass --version");
    assert_eq!(site.run(&["inspect", "a@5", "--source"]).ok(), site.read("applets/restart.ariel"));
}

#[test]
fn a_compiled_applet_publishes_as_its_script_would_unless_it_was_altered() {
    let site = with_broker();
    site.run(&["compile", "applets/restart.ariel", "-o", "built.applet"]).ok();
    assert_eq!(site.publish("built.applet").ok(), "published built@1\n");
    assert_eq!(site.run(&["inspect", "built", "--source"]).ok(), site.read("applets/restart.ariel"));
    let mut file = std::fs::read(site.path("built.applet")).unwrap();
    file[80] ^= 1;
    site.write("built.applet", file);
    site.publish("built.applet").fails(1, "built.applet: it was altered");
}

#[test]
fn concurrent_publishers_never_share_a_version() {
    let site = with_broker();
    let publish = |n: u32| {
        site.write(&format!("{n}/same.ariel"), format!("# {n}\n{RESTART}"));
        site.publish(&format!("{n}/same.ariel")).ok()
    };
    let mut said = std::thread::scope(|scope| {
        [1, 2, 3, 4, 5, 6].map(|n| scope.spawn(move || publish(n))).map(|thread| thread.join().unwrap())
    });
    said.sort();
    assert_eq!(said, [1, 2, 3, 4, 5, 6].map(|version| format!("published same@{version}\n")));
}

#[test]
fn only_the_health_check_needs_no_token_and_tokens_are_private() {
    let mut site = Site::new();
    std::fs::remove_dir_all(site.path("broker")).unwrap();
    site.start_broker();
    for token in ["broker/admin.token", "broker/node.token", "broker/read.token", "release.key", "cluster.secret"] {
        assert_eq!(
            std::os::unix::fs::MetadataExt::mode(&site.path(token).metadata().unwrap()) & 0o777,
            0o600,
            "{token}"
        );
    }
    applets::runtime().block_on(async {
        let channel = tonic::transport::Endpoint::try_from(format!("http://{}", site.broker_address))
            .unwrap()
            .connect()
            .await
            .unwrap();
        let mut health = tonic_health::pb::health_client::HealthClient::new(channel.clone());
        assert_eq!(health.check(tonic_health::pb::HealthCheckRequest::default()).await.unwrap().into_inner().status, 1);
        let status =
            v1::admin_client::AdminClient::new(channel.clone()).get_status(v1::GetStatusRequest::default()).await;
        let stream = v1::negotiation_client::NegotiationClient::new(channel).negotiate(tokio_stream::empty()).await;
        assert_eq!([status.unwrap_err().code(), stream.unwrap_err().code()], [tonic::Code::Unauthenticated; 2]);
    });
}

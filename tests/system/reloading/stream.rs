//! The node's side of the negotiation: holdings, pings, reports, and going from broker to broker.

use std::{fs, time::Instant};

use rcode_proto::v1::{self, broker_message, node_message::Message};

use super::{
    await_own,
    mock::{self, Mock, signed},
    reload,
};
use crate::{
    applets::RESTART,
    harness::{Signal, Site, signal, task_in, wait_until, worker},
};

fn lone_node() -> (Site, Mock) {
    let mut site = Site::new();
    site.configure(1, &worker(1, 0));
    let broker = Mock::at(site.broker_address, None);
    site.start_node(0);
    (site, broker)
}

/// Errors, transient ones, recoveries and failures under a version; 0 is no applet.
fn sums(reports: &v1::Reports, version: u32) -> [u64; 4] {
    let under = reports.applets.iter().filter(|report| report.applet.as_ref().map_or(0, |it| it.version) == version);
    under.flat_map(|report| &report.tallies).fold([0; 4], |[errors, transient, recovered, failed], tally| {
        [errors + tally.errors, transient + tally.transient, recovered + tally.recovered, failed + tally.failed]
    })
}

#[test]
fn an_applet_that_a_node_holds_needs_no_file_unless_its_own_is_damaged() {
    mock::run(async {
        let (mut site, mut broker) = lone_node();
        let first = signed(&site, 1, RESTART, &["release"]);
        let content = v1::AppletContent { name: "other".into(), ..first.content().clone() };
        let other = rcode_proto::Applet::seal(&content, Some(&crate::applets::key(&site, "release"))).unwrap();
        let mut node = broker.caller().await;
        assert_eq!(node.holdings, v1::Holdings::default());
        assert!(node.assign(&first, false).await.is_err_and(|nack| nack.needs_file && nack.passing));
        node.assign(&first, true).await.unwrap();
        assert_eq!(node.holdings, v1::Holdings { held: vec![first.reference()], floors: vec![first.reference()] });
        node.assign(&other, true).await.unwrap();

        site.start_node(0);
        let mut node = broker.caller().await;
        assert_eq!(node.offer.holdings.as_ref().unwrap().held, [other.reference(), first.reference()]);
        node.assign(&first, false).await.unwrap();
        assert_eq!(node.status.applet, Some(first.reference()));

        let name = format!("node0/applet-{}.applet", hex::encode(&other.digest()[..16]));
        let mut file = fs::read(site.path(&name)).unwrap();
        file[40] ^= 1;
        site.write(&name, file);
        assert!(node.assign(&other, false).await.is_err_and(|nack| nack.needs_file && nack.passing));
        assert_eq!(node.holdings.held, [first.reference()]);
        node.assign(&other, true).await.unwrap();
    });
}

#[test]
fn a_node_takes_only_one_applet_under_a_version_and_keeps_five() {
    mock::run(async {
        let (mut site, mut broker) = lone_node();
        let mut node = broker.caller().await;
        for version in 1..=8 {
            node.assign(&signed(&site, version, RESTART, &["release"]), true).await.unwrap();
        }
        assert_eq!(node.holdings.held.iter().map(|held| held.version).collect::<Vec<_>>(), [4, 5, 6, 7, 8]);
        site.start_node(0);
        let rival = signed(&site, 8, "DA = RESTART", &["release"]);
        let nack = broker.caller().await.assign(&rival, true).await.unwrap_err();
        assert!(!nack.passing && nack.reason.contains("another applet was accepted as restart@8"), "{nack:?}");
        assert!(nack.reason.ends_with("publish this one as a new version"));
    });
}

#[test]
fn a_ping_is_answered_while_the_disk_holds_up_an_applet() {
    mock::run(async {
        let (site, mut broker) = lone_node();
        let (mut node, applet) = (broker.caller().await, signed(&site, 1, RESTART, &["release"]));
        // Reading a pipe waits for its writer.
        let name = format!("node0/applet-{}.applet", hex::encode(&applet.digest()[..16]));
        assert!(site.program("mkfifo", &[&name]).status().unwrap().success());
        node.send(&applet, true).await;
        node.say(broker_message::Message::Ping(v1::Ping { number: 7 })).await;
        loop {
            match node.next().await.unwrap() {
                Message::Pong(pong) => break assert_eq!(pong.number, 7),
                message => assert!(matches!(message, Message::Status(_)), "{message:?}"),
            }
        }
        site.write(&name, "");
        while !matches!(node.next().await.unwrap(), Message::Ack(_)) {}
    });
}

#[test]
fn reports_from_a_time_without_a_broker_arrive_in_the_offer_also_after_a_restart() {
    mock::run(async {
        let (mut site, mut broker) = lone_node();
        let mut node = broker.caller().await;
        signal(site.await_run(1, 1), Signal::KILL);
        node.until(|node| sums(&node.reports, 0) == [1, 1, 0, 0]).await;
        // The error came under no applet, and its recovery is the first one's.
        node.assign(&signed(&site, 1, RESTART, &["release"]), true).await.unwrap();
        node.until(|node| sums(&node.reports, 1) == [0, 0, 1, 0]).await;
        node.assign(&signed(&site, 2, "IF [ FAULTY T1 ] THEN STOP T1 FI", &["release"]), true).await.unwrap();

        let (listed, began) = (format!("\"http://{}\"", site.broker_address), Instant::now());
        site.edit("cluster.toml", &listed, "");
        reload(&site, 0).unwrap();
        assert!(!node.leaves().await);
        signal(site.await_run(1, 2), Signal::KILL);
        wait_until("the failure is saved", || site.read("node0/reports.json").contains("\"failed\":1"));
        site.edit("cluster.toml", "brokers = [", &format!("brokers = [{listed}"));
        site.start_node(0);
        let reports = broker.caller().await.reports;
        assert_eq!([0, 1, 2].map(|version| sums(&reports, version)), [[1, 1, 0, 0], [0, 0, 1, 0], [1, 1, 0, 1]]);
        let age = u128::from(reports.applets[2].tallies[0].age_ms);
        assert!((3000..=began.elapsed().as_millis() + 10).contains(&age), "{reports:?}");

        site.stop_node(0);
        site.edit("node0/reports.json", "\"failed\":1", "\"failed\":2");
        site.start_node(0);
        assert_eq!(broker.caller().await.reports, v1::Reports::default());
        site.await_log("node0", "reports.json: it is damaged");
    });
}

#[test]
fn a_manager_names_the_nodes_that_are_down() {
    mock::run(async {
        let mut site = Site::new();
        site.configure(2, &worker(1, 0));
        let mut broker = Mock::at(site.broker_address, None);
        site.start_node(1);
        let mut manager = broker.caller().await;
        manager.until(|node| node.status.role == "manager").await;
        assert_eq!(manager.status.down, [0; 0]);
        site.start_node(0);
        site.await_status(Some(1), "the task runs", |status| task_in(status, 1)["state"] == "running");
        site.nodes.remove(&0);
        manager.until(|node| node.status.down == [0] && sums(&node.reports, 0)[0] == 1).await;
    });
}

#[test]
fn a_node_fails_over_along_its_brokers_and_leaves_only_when_its_site_changes() {
    mock::run(async {
        let mut site = Site::new();
        site.configure(1, &worker(1, 0));
        let [dead, follower, last] = [4, 5, 6].map(|at| site.addresses[at]);
        let listed =
            format!("http://{dead}\", \"http://{follower}\", \"http://{}\", \"http://{last}", site.broker_address);
        site.edit("cluster.toml", &format!("http://{}", site.broker_address), &listed);
        drop(Mock::at(follower, None));
        let (mut first, mut second) = (Mock::at(site.broker_address, None), Mock::at(last, None));
        site.start_node(0);
        first.caller().await.fail(tonic::Status::unavailable("it is stepping down")).await;
        let mut node = second.caller().await;
        node.assign(&signed(&site, 3, RESTART, &["release"]), true).await.unwrap();
        site.kill_and_await_restart(1);
        node.until(|node| sums(&node.reports, 3)[2] == 1).await;
        // From the last it goes round to the first, and never waits as a node without a broker does.
        drop(node);
        let node = first.caller().await;
        assert!(!site.read("node0.log").contains("no broker"));

        site.write("new.token", "rotated\n");
        site.edit("cluster.toml", "broker/node.token", "new.token");
        reload(&site, 0).unwrap();
        assert!(!node.leaves().await);
        let node = first.caller().await;
        assert_eq!((node.token.as_str(), node.holdings.floors.len(), node.reports.applets.len()), ("rotated", 1, 1));

        site.edit("cluster.toml", "\"plant\"", "\"lab\"");
        reload(&site, 0).unwrap();
        assert!(node.leaves().await);
        let node = first.caller().await;
        assert_eq!((node.status.environment.as_str(), node.status.applet.map(|it| it.version)), ("lab", Some(3)));
        assert_eq!((node.holdings.held.len(), node.holdings.floors.len(), node.reports.applets.len()), (1, 0, 0));
        await_own(&site, 0, "it has no problem", |own| own["problems"][0].is_null());
    });
}

#[test]
fn a_node_that_moves_before_its_call_is_answered_takes_its_leave() {
    mock::run(async {
        let mut site = Site::new();
        site.configure(1, &worker(1, 0));
        let mut broker = Mock::mute(site.broker_address);
        site.start_node(0);
        let node = broker.caller().await;
        site.edit("cluster.toml", "\"plant\"", "\"lab\"");
        reload(&site, 0).unwrap();
        assert!(node.leaves().await);
        assert_eq!(broker.caller().await.status.environment, "lab");
    });
}

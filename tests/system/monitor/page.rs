//! The page, in a real browser, by keyboard alone.

use rcode_proto::v1::{self, negotiation_client::NegotiationClient, node_message::Message};
use tokio_stream::StreamExt;

use super::browser::{Browser, ENTER};
use crate::harness::{RCODE, Signal, Site, spare, task, wait_for, wait_until, worker};

const MARKUP: &str = "<img src=x onerror=\"window.hacked=1\"><b>bold</b>";

/// Three nodes, with markup in a task's name and in the script.
fn site() -> Site {
    let mut site = Site::new();
    let named = task(1, 0, "exec sleep 1000", &format!("name = '{MARKUP}'"));
    site.configure(3, &(named + &spare(2, 1) + &worker(3, 2)));
    site.edit("applets/restart.ariel", "RESTART @1", &format!("RESTART @1    # </code>{MARKUP}"));
    site.start_monitor();
    site.run(&["publish", "applets/restart.ariel", "--key", "release.key", "--why", MARKUP]).ok();
    site.publish("applets/failover.ariel").ok();
    (0..3).for_each(|id| site.start_node(id));
    site.await_applet("restart", 1);
    site.await_manager(2);
    site
}

fn sign_in(site: &Site, role: &str) -> Browser {
    let browser = Browser::open(site, &format!("http://{}/", site.http()));
    browser.press(&(site.token(role) + ENTER));
    browser.await_text("h1", "Overview");
    browser
}

#[test]
#[ignore = "needs Chromium"]
fn an_operator_signs_in_sees_a_kill_opens_its_trace_switches_a_profile_and_outlasts_a_restart() {
    let mut site = site();
    let browser = Browser::open(&site, &format!("http://{}/", site.http()));
    browser.look("sign-in");
    for (token, refusal) in
        [("wrong".to_owned(), "does not know that token"), (site.token("node"), "that is the node token")]
    {
        browser.press(&(token + ENTER));
        browser.await_text("#login", refusal);
        assert!(!browser.text("body").contains("plant"));
    }
    browser.press(&(site.token("admin") + ENTER));
    browser.await_text("main", "plant is on calm");
    browser.await_text("main", "No recovery has run yet.");
    browser.value("window.sameLoad = true");

    site.kill_and_await_restart(1);
    browser.await_text(".timeline", "error 137 of T1");
    browser.await_text(".timeline", "recovered");
    browser.look("overview");
    browser.choose("error 137 of T1");
    browser.await_text("main", "Which rule decided");
    let marked = browser.text(".line.marked");
    assert!(
        marked.contains("IF [ FAULTY T* ] THEN\n◀ held") && marked.ends_with(&format!("</code>{MARKUP}\n◀ acted")),
        "{marked}"
    );
    assert!(
        browser.text(".because").contains("T1 has error 137 pending") && browser.text("table").contains("RESTART T1")
    );
    browser.look("trace");

    browser.choose("Overview");
    browser.choose("Pin storm");
    browser.press("a drill");
    browser.look("switch");
    browser.press(ENTER);
    browser.await_text("main", "plant is on storm");
    site.await_applet("failover", 1);
    browser.choose("Audit log");
    browser.await_text("table", "a drill");
    browser.look("log");

    browser.choose("Clusters");
    browser.await_text(".task-name", MARKUP);
    site.broker = None;
    browser.await_text("#outage", "The broker does not answer");
    browser.look("outage");
    // This happens while the broker is away, and arrives afterwards.
    crate::harness::signal(site.await_run(1, 2), Signal::KILL);
    site.await_run(2, 1);
    site.start_monitor();
    wait_until("it is live again", || browser.text("#outage").is_empty());
    browser.await_text(".task", "stopped");
    browser.await_text(".node.manager", "Node 2");
    browser.await_text(".gauge", "of 3");
    browser.look("clusters");
    browser.choose("Its incidents");
    browser.await_text(".timeline", "STOP T1, START T2");
    assert!(browser.text(".timeline").contains("RESTART T1"));
    browser.choose("Applets");
    browser.await_text("table", MARKUP);

    assert_eq!(
        browser.value("[window.sameLoad, window.hacked, document.querySelector('img, b')]"),
        serde_json::json!([true, null, null])
    );
    assert_eq!(browser.complaints(), [(); 0].map(|()| serde_json::Value::Null));
    site.run(&["token", "rotate", "admin"]).ok();
    browser.await_text("#login", "was rotated or revoked");
    assert!(!browser.text("body").contains("restart@1"));
}

#[test]
#[ignore = "needs Chromium"]
fn on_a_phone_without_colour_every_view_fits_and_a_reader_cannot_switch() {
    let mut site = site();
    site.run(&["trial", "start", "applets/failover.ariel", "--key", "release.key"]).ok();
    site.kill_and_await_restart(1);
    site.nodes.remove(&1);
    let browser = sign_in(&site, "read");
    browser.resize(360, 780);
    browser.without_colour();
    browser.await_text("main", "1 cluster in trouble");
    assert_eq!(browser.text("main button"), "");
    for (view, text) in [
        ("Overview", "failover@2 is running"),
        ("Clusters", "✕ 1 node not connected"),
        ("Applets", "▲ on trial"),
        ("Audit log", "assignment"),
        ("Incidents", "✓ recovered"),
        ("error 137", "◀ held"),
    ] {
        browser.choose(view);
        browser.await_text("main", text);
        browser.look(&format!("phone-{}", view.to_lowercase().replace(' ', "-")));
    }
    assert!(browser.complaints().is_empty());
}

#[test]
#[ignore = "needs Chromium"]
fn among_a_thousand_nodes_the_one_in_trouble_comes_first_and_any_can_be_found() {
    let mut site = Site::new();
    site.start_monitor();
    site.publish("applets/restart.ariel").ok();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _streams = runtime.block_on(async {
        let applet = crate::applets::admin(&site)
            .await
            .get_applet(v1::GetAppletRequest { name: "restart".into(), ..Default::default() })
            .await;
        let (applet, mut streams) = (applet.unwrap().into_inner().applet, Vec::new());
        let url: rcode_proto::client::BrokerUrl = format!("http://{}", site.broker_address).parse().unwrap();
        for cluster in 0..250 {
            let mut client = NegotiationClient::new(url.connect(&site.token("node")).await.unwrap());
            for id in 0..4 {
                let state = |task| if (cluster, id, task) == (217, 2, 77) { "failed" } else { "running" }.into();
                let tasks = (1..if cluster == 217 { 100 } else { 6 }).map(|task| v1::TaskStatus {
                    id: task,
                    state: state(task),
                    threshold: 3.0,
                    ..Default::default()
                });
                let status = v1::NodeStatus {
                    id,
                    environment: "plant".into(),
                    app: "pump".into(),
                    cluster: format!("site{cluster:03}"),
                    role: if id == 3 { "manager" } else { "assistant" }.into(),
                    applet: applet.clone(),
                    tasks: tasks.collect(),
                    ..Default::default()
                };
                let offer = v1::Offer { status: Some(status), rcode_versions: vec![1], ..Default::default() };
                let opening = tokio_stream::once(v1::NodeMessage { message: Some(Message::Offer(offer)) });
                streams.push(client.negotiate(opening.chain(tokio_stream::pending())).await.unwrap());
            }
        }
        streams
    });
    let browser = sign_in(&site, "read");
    browser.await_text("main", "1,000 of 1,000 nodes connected");
    browser.choose("250 clusters");
    browser.await_text("main", "250 clusters, 1 in trouble and shown first");
    let first = browser.text(".cluster:first-of-type");
    assert!(
        first.contains("site217") && first.contains("T77\nα 0 of 3\n✕ failed") && first.contains("and 91 more tasks"),
        "{first}"
    );
    assert!(browser.value("document.querySelectorAll('*').length").as_u64().unwrap() < 6000);
    browser.look("thousand");
    browser.press(&format!("{}site04", super::browser::TAB));
    browser.await_text("main", "10 clusters, none in trouble");
    // Updates leave the focus, and what was typed, alone.
    let asked = || browser.value("performance.getEntriesByType('resource').length").as_u64().unwrap();
    let before = asked();
    wait_until("it has been updated", || asked() > before + 1);
    browser.press("2");
    wait_until("one is left", || browser.text(".cluster h2") == "plant / pump / site042");
}

#[test]
#[ignore = "needs Chromium"]
fn the_demo_serves_a_monitor_with_faults_arriving_and_cleans_up() {
    let site = Site::empty();
    site.write("tmp/.keep", "");
    let demo = site.spawn("demo", site.program(RCODE, &["demo", "--serve"]).env("TMPDIR", site.path("tmp")));
    let url = wait_for("it prints its address", || {
        Some(site.read("demo.log").split_once("is at ")?.1.split_once('\n')?.0.to_owned())
    });
    let browser = Browser::open(&site, &url);
    browser.await_text(".timeline", "injected");
    assert!(!browser.value("location.href").to_string().contains("token"));
    browser.await_text("main", "plant is on storm");
    browser.await_text(".timeline", "by failover@1");
    browser.look("demo");
    drop(browser);
    assert_eq!((demo.stop(), site.path("tmp").read_dir().unwrap().count()), (Some(0), 1));
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_is_served_with_the_broker_s_certificate() {
    let mut site = Site::new();
    site.certify("ca", &["broker"]);
    site.start_broker_with(&["--http", &site.http(), "--tls-cert", "broker.pem", "--tls-key", "broker.pem.key"]);
    assert_eq!(super::get(&site.http(), "/", "").0, 0);
    Browser::open(&site, &format!("https://{}/#token={}", site.http(), site.token("read")))
        .await_text("main", "plant is on calm");
}

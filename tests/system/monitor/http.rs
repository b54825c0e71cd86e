//! Access over HTTP, and metrics.

use std::{fs::File, path::Path};

use serde_json::json;

use super::{agent, get};
use crate::harness::{Outcome, Site, task, wait_for};

const DATA: [&str; 9] = [
    "/metrics",
    "/api/me",
    "/api/overview",
    "/api/clusters",
    "/api/incidents",
    "/api/applets",
    "/api/log",
    "/api/incidents/0",
    "/other",
];

#[test]
fn the_page_holds_no_data_and_all_data_needs_a_token() {
    let mut site = Site::new();
    site.start_monitor();
    let (code, page) = get(&site.http(), "/", "");
    assert!(code == 200 && page.contains("Token") && !page.contains("plant") && !page.contains("//"), "{page}");
    let sensor = site.run(&["token", "create", "roof", "--role", "sensor"]).ok();
    for (path, found) in DATA.into_iter().zip([200, 200, 200, 200, 200, 200, 200, 404, 404]) {
        let tokens = ["", "wrong", &site.token("node"), sensor.trim(), &site.token("read"), &site.token("admin")];
        assert_eq!(tokens.map(|token| get(&site.http(), path, token).0), [401, 401, 403, 403, found, found], "{path}");
    }
    let switch = |role: &str, body: serde_json::Value| {
        let request = agent().post(format!("http://{}/api/switch", site.http()));
        request
            .header("authorization", format!("Bearer {}", site.token(role)))
            .send_json(body)
            .unwrap()
            .status()
            .as_u16()
    };
    let storm = json!({"environment": "plant", "profile": "storm"});
    let wrong = [json!({"environment": "plant", "profil": "storm"}), json!({"environment": "nowhere"})];
    assert_eq!([switch("none", storm.clone()), switch("read", storm.clone())], [401, 403]);
    assert_eq!(wrong.map(|body| switch("admin", body)), [422, 404]);
    assert_eq!(site.status(None)["environments"][0]["pinned"], false);
    assert!(switch("admin", storm) == 200 && site.status(None)["environments"][0]["profile"] == "storm");
    for query in [
        "overview?span=0&page=18446744073709551615",
        "overview?span=18446744073709551615",
        "clusters?page=99",
        "applets?page=99",
    ] {
        assert_eq!(get(&site.http(), &format!("/api/{query}"), &site.token("read")).0, 200, "{query}");
    }
}

#[test]
fn http_beyond_loopback_needs_tls() {
    let site = Site::new();
    // It is refused before anything is bound.
    let exposed = ["--http", "192.0.2.1:80"];
    Outcome::of(site.broker_command().args(exposed)).fails(1, "pass --tls-cert and --tls-key, or --insecure");
    Outcome::of(site.node_command(0).args(exposed)).fails(1, "pass --tls-cert and --tls-key, or --insecure");
}

/// A site after one recovery and with a trial, and the metrics of its broker and of its node.
fn scraped() -> (Site, [String; 2]) {
    let mut site = Site::new();
    let named = task(1, 0, "exec sleep 1000", r#"name = "a \"b\"\\\n} 1""#);
    // Only a certificate in use has a metric, so the node has one for a second broker.
    site.certify("ca", &["client"]);
    site.configure(1, &format!("tls = {{ ca = 'ca.pem', cert = 'client.pem', key = 'client.pem.key' }}\n{named}"));
    let first = format!("http://{}\"", site.broker_address);
    site.edit("cluster.toml", &first, &format!("{first}, \"https://{}\"", site.addresses[4]));
    site.edit("policies/plant.toml", "# when =", "when =");
    site.start_monitor();
    site.publish("applets/restart.ariel").ok();
    let address = site.addresses[5].to_string();
    site.nodes.insert(0, site.spawn("node0", site.node_command(0).args(["--http", &address])));
    site.await_applet("restart", 1);
    site.run(&["trial", "start", "applets/restart.ariel", "--key", "release.key"]).ok();
    site.await_applet("restart", 2);
    site.kill_and_await_restart(1);
    let own = site.read("node0/metrics.token");
    assert_eq!(["", &site.token("admin")].map(|token| get(&address, "/metrics", token).0), [401; 2]);
    let scrape = |address: &str, token: &str, line: &str| {
        wait_for(line, || Some(get(address, "/metrics", token).1).filter(|it| it.contains(line)))
    };
    let metrics = [
        scrape(
            &site.http(),
            &site.token("read"),
            "rcode_recent_recoveries{environment=\"plant\",outcome=\"recovered\"} 1\n",
        ),
        scrape(&address, own.trim(), "rcode_node_recoveries_total{outcome=\"recovered\"} 1\n"),
    ];
    // The score falls with each healthy second, and the broker hears of it.
    site.await_status(None, "the score is gone", |status| {
        let task = crate::harness::task_in(status, 1);
        task["score"] == 1.0 && task["score_now"] == 0.0
    });
    (site, metrics)
}

#[test]
fn broker_and_node_give_metrics_that_the_example_alerts_use() {
    let metrics = scraped().1.concat();
    assert!(metrics.lines().all(|line| line.starts_with("rcode_") || line.starts_with("# ")), "{metrics}");
    for line in [
        r#"rcode_environment_profile{environment="plant",profile="calm"} 1"#,
        r#"rcode_condition_unknown{environment="plant",profile="storm"} 1"#,
        r#"rcode_nodes_running{environment="plant",app="app",applet="restart@2"} 1"#,
        r#"rcode_trial_recoveries{applet="restart@2",side="tried",outcome="recovered"} 1"#,
        r#"rcode_task_restarts_total{task="1",name="a \"b\"\\\\n} 1"} 1"#,
        r#"rcode_node_recovery_seconds_bucket{le="+Inf"} 1"#,
        "rcode_node_errors_total 1",
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line}\n{metrics}");
    }
    let rules = include_str!("../../../examples/prometheus/alerts.yml");
    let names = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| word.starts_with("rcode_"));
    assert!(names.inspect(|name| assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}")).count() >= 10);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_example_alerts() {
    let (site, metrics) = scraped();
    for text in metrics {
        site.write("metrics", text);
        Outcome::of(site.program("promtool", &["check", "metrics"]).stdin(File::open(site.path("metrics")).unwrap()))
            .ok();
    }
    let rules = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/prometheus/alerts.yml");
    Outcome::of(site.program("promtool", &["check", "rules"]).arg(rules)).ok();
}

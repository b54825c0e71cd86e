//! The log as JSON, and its filter.

use serde_json::Value;

use crate::harness::{Site, task};

#[test]
fn every_line_of_a_json_log_is_json_also_what_tasks_write() {
    let mut site = Site::new();
    site.configure(
        1,
        &task(1, 0, r#"printf 'a "quote" \033[31m\n'; head -c 40000 /dev/zero | tr '\0' x; exec sleep 1000"#, ""),
    );
    site.nodes.insert(0, site.spawn("node0", site.node_command(0).args(["--log-format", "json"])));
    site.await_log("node0", "xxx");
    site.stop_node(0);
    let log = site.read("node0.log");
    let lines = Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(
        lines.iter().all(|line| ["timestamp", "level", "message", "target"].iter().all(|key| line[key].is_string())),
        "{log}"
    );
    assert!(lines.iter().any(|line| line["task"] == 1 && line["message"] == r#"a "quote" \u{1b}[31m"#), "{log}");
    assert!(lines.iter().any(|line| line["message"] == "stopped" && line["level"] == "INFO"), "{log}");
}

#[test]
fn rust_log_filters_and_a_wrong_one_is_named() {
    for (filter, has_info, has_complaint) in [
        ("warn", false, false),
        ("rcode_broker=info", true, false),
        ("rcode=loud", true, true),
        ("warning", true, true),
    ] {
        let site = Site::new();
        let broker =
            site.spawn("broker", site.broker_command().env("RUST_LOG", filter).env("RCODE_LOG_FORMAT", "json"));
        site.await_log("broker", "listening on");
        assert_eq!(broker.stop(), Some(0));
        let log = site.read("broker.log");
        assert_eq!(
            (log.contains(r#""level":"INFO""#), log.contains("RUST_LOG is ignored")),
            (has_info, has_complaint),
            "{log}"
        );
    }
}

//! The audit log.

use crate::harness::{Site, each, worker};

#[test]
fn publishes_switches_assignments_and_refusals_are_recorded_with_who_when_and_why() {
    let mut site = Site::running(1, &worker(1, 0));
    site.run(&["publish", "applets/restart.ariel", "--key", "release.key", "--why", "a \x1b[31mfix\nfor it"]).ok();
    site.await_applet("restart", 2);
    site.edit("policies/plant.toml", "[\"failover\", \"restart\"]", "['failover', 'restart@1', 'restart']");
    site.switch("storm").ok();
    site.rcode("profile switch plant typhoon").fails(1, "no profile");
    site.write("wrong.token", "wrong");
    site.rcode("status --token-file wrong.token").fails(1, "does not know");
    assert_eq!(site.broker.take().unwrap().stop(), Some(0));
    site.start_broker();

    let has = |kind: &str, start: &str, rest: &str| {
        let entries = site.audit(kind);
        assert!(entries.iter().any(|entry| entry.starts_with(start) && entry.contains(rest)), "{rest}: {entries:#?}");
    };
    has("publish", "admin from 127.", "published restart@2, signed by key");
    has("policy", "broker 127.", "loaded plant.toml, the policy of plant: it was saved");
    has("switch", "admin from 127.", "plant is pinned to profile storm; it was on calm: by hand");
    has("assignment", "broker 127.", "restart@2 is assigned: `restart` is the first for app app in profile calm");
    has("assignment", "broker 127.", "that it can run; passed over failover: it needs T2");
    has("refusal", "a node", "restart@1 is refused: version 2 of restart was accepted before");
    has("refusal", "admin from 127.", "a switch is refused: environment `plant` has no profile `typhoon`");
    has("refusal", "a stranger from 127.", "the broker does not know that token");
    let log = site.json("log");
    assert!(
        each(&log["entries"]).zip(1..).all(|(entry, n)| entry["sequence"] == n && entry["when"].is_string()),
        "{log}"
    );
    let text = site.rcode("log").ok();
    assert!(
        text.contains(" node 0 in plant: `restart`") && !text.contains('\x1b') && !text.contains("\nfor it"),
        "{text}"
    );
    // The node has connected again, so the log may still grow.
    let (newest, later) = (site.json("log -n 1"), site.json("log"));
    let [newest] = &newest["entries"].as_array().unwrap()[..] else { panic!("{newest}") };
    assert!(
        each(&later["entries"]).skip(each(&log["entries"]).count() - 1).any(|it| it == newest),
        "{newest}: {later}"
    );
}

#[test]
fn retention_is_bounded_and_refusals_push_out_nothing_else() {
    let mut site = Site::new();
    site.start_broker_with(&["--audit-entries", "5"]);
    (0..8).for_each(|n| drop(site.rcode(&format!("profile auto plant --why {n}")).ok()));
    (0..12).for_each(|n| drop(site.rcode(&format!("profile switch plant no{n}")).fails(1, "no profile")));
    let reasons = Vec::from_iter(site.audit("switch").into_iter().filter_map(|entry| entry.chars().last()));
    assert_eq!((reasons, site.audit("refusal").len()), (vec!['3', '4', '5', '6', '7'], 5));
    // Three tokens and the policy came first.
    assert_eq!(site.json("log")["expired"], 4 + 3 + 7);
}

//! What nodes record of their recoveries, and `rcode events`, `explain` and `replay` on it.

use serde_json::{Value, json};

use crate::harness::{Signal, Site, compile, each, puppet, signal, spare, task, wait_for, wait_until, worker};

impl Site {
    /// The broker's listing, or with `node` that node's; null if it does not answer.
    fn events(&self, node: Option<u32>) -> Value {
        self.listing(&["events", "--all"], node)
    }

    pub(crate) fn incidents(&self) -> Vec<Value> {
        each(&self.events(None)["incidents"]).cloned().collect()
    }

    /// The broker's incident of this `number`, from 1, once it has this `outcome`.
    #[track_caller]
    pub(crate) fn await_incident(&self, number: usize, outcome: &str) -> Value {
        let found = || self.incidents().get(number - 1).cloned();
        let is_over = |it: &Value| it["outcome"] != "under way" || outcome == "under way";
        let incident = wait_for(&format!("incident {number} is {outcome}"), || found().filter(is_over));
        assert_eq!(incident["outcome"], outcome, "{incident:#}");
        incident
    }
}

/// Each step as `action: outcome`.
pub(crate) fn steps(incident: &Value) -> Vec<String> {
    each(&incident["steps"])
        .map(|it| format!("{}: {}", it["action"].as_str().unwrap(), it["outcome"].as_str().unwrap()))
        .collect()
}

fn id(incident: &Value) -> &str {
    incident["id"].as_str().unwrap()
}

const RESTART: &str = "IF [ FAULTY T* ] THEN RESTART @1 FI";

#[test]
fn an_incident_says_what_failed_which_rule_decided_and_how_each_action_ended() {
    let script = "ALPHACOUNT 1 IS threshold = 2.5, factor = 0.4 END\nIF [ FAULTY T2 ] THEN RESTART T2 FI\n\
                  IF [ FAULTY T1 AND\n     ERRN(T1) > 0 ] # \u{202e}gone\nTHEN\n  STOP T1\n  START T2\n  START T3\n  CALL 7\n  SEND 5 T3\nFI\n";
    let hook = "[[hook]]\nid = 7\nnode = 0\ncommand = [\"sh\", \"-c\", \"exit 3\"]\n";
    let site = Site::scripted(2, &(worker(1, 0) + &spare(2, 0) + &worker(3, 1) + hook), script);
    assert_eq!(site.run(&["events"]).ok(), "no incidents\n");
    signal(site.await_run(1, 1), Signal::KILL);

    let incident = site.await_incident(1, "recovered");
    assert_eq!(
        steps(&incident),
        ["STOP T1: done", "START T2: done", "START T3: skipped", "CALL 7: failed", "SEND 5 T3: done"]
    );
    assert_eq!(incident["steps"][1]["detail"], format!("pid {}", site.await_run(2, 1)));
    assert_eq!(
        json!([incident["applet"], incident["version"], incident["node"], incident["injected"]]),
        json!(["restart", 1, 1, false])
    );
    assert!(incident["recovery_us"].as_u64().unwrap() > 0 && incident["recovery_us"] == incident["steps"][4]["us"]);
    assert_eq!(site.events(Some(1))["incidents"], json!([incident]));

    let text = site.run(&["explain", &id(&incident)[..5]]).ok();
    for part in ["error 137 of T1 (killed by SIGKILL)", "restart@1", "line 3: IF [ FAULTY T1 AND\n", "ERRN(T1) > 0 ] #"]
    {
        assert!(text.contains(part), "{part}: {text}");
    }
    for part in ["T1 has error 137 pending", "the count is 1", "line 9", "failed: exited with status 3"] {
        assert!(text.contains(part), "{part}: {text}");
    }
    assert!(!text.contains("FAULTY T2") && !text.contains('\u{202e}'), "{text}");
    assert_eq!(site.run(&["explain", id(&incident), "--node", "node1"]).ok(), text);
    assert!(site.run(&["events", "--app", "app"]).ok().contains("(killed by SIGKILL) -> STOP T1, START T2"));
    assert_eq!(site.run(&["events", "--app", "other"]).ok(), "no incidents\n");
    site.run(&["explain", id(&incident), "--node", "node0"]).fails(1, "node 1 manages now");
    site.run(&["explain", "ffffffffffff0"]).fails(1, "there is no incident");
    site.run(&["explain", "last"]).fails(2, "write an id from `rcode events`");
    site.run(&["events", "--node", "nowhere"]).fails(1, "no node is running");
    assert_eq!(site.status(None)["nodes"][0]["tasks"][0]["threshold"], 2.5);
}

#[test]
fn errors_without_an_action_and_a_watchdogs_own_restart_are_incidents_and_a_plain_swap_is_none() {
    let site = Site::scripted(
        1,
        &(puppet(1, 0, "") + &task(2, 0, "rcode task heartbeat; exec sleep 1000", "")),
        "IF [ PHASE(T1) == 4 ] THEN REMOVE PHASE T1 FI",
    );
    site.as_task(1, "phase 3").ok();
    site.as_task(1, "error 9").ok();
    assert_eq!(site.await_incident(1, "unhandled")["trigger"], "error 9 of T1 (it reported error 9)");
    site.as_task(1, "phase 4").ok();
    assert_eq!(steps(&site.await_incident(2, "done")), ["REMOVE PHASE T1: done"]);
    site.deploy("WATCHDOG 9 WATCHES T2; HEARTBEATS EVERY 300 MS; ON ERROR RESTART; END");
    let own =
        wait_for("the watchdog's restart", || site.incidents().get(2).cloned().filter(|it| it["recovery_us"].is_u64()));
    assert!(
        own["trigger"].as_str().unwrap().contains("watchdog 9 on T2") && steps(&own) == ["RESTART T2: done"],
        "{own}"
    );
    site.run(&["explain", id(&own), "--scenario"]).fails(1, "no section took part");
}

#[test]
fn history_outlives_restarts_and_the_broker_gets_what_it_missed_while_a_follower_goes_on() {
    let mut site =
        Site::scripted(1, &worker(1, 0), "IF [ FAULTY T1 ] THEN RESTART T1; IF [ ERRN(T1) == 3 ] THEN PAUSE 600 FI FI");
    site.kill_and_await_restart(1);
    site.await_incident(1, "recovered");
    let _follower = site.spawn("follower", &mut site.command(&["events", "--follow", "--json"]));
    site.await_log("follower", "recovered");

    site.broker = None;
    let outcomes =
        |site: &Site| Vec::from_iter(each(&site.events(Some(0))["incidents"]).map(|it| it["outcome"].clone()));
    site.kill_and_await_restart(1);
    wait_until("the second has recovered", || outcomes(&site) == ["recovered", "recovered"]);
    site.kill_and_await_restart(1);
    wait_until("the third is in its pause", || site.read("node0/incidents.log").contains("abandon"));
    site.start_node(0);
    wait_until("it is back", || outcomes(&site) == ["recovered", "recovered", "interrupted"]);

    site.start_broker();
    assert_eq!(steps(&site.await_incident(3, "interrupted"))[1], "PAUSE 600: unknown");
    assert_eq!(site.events(None), site.events(Some(0)));
    site.await_log("follower", "\"interrupted\"");
    let log = site.read("follower.log");
    let lines =
        log.lines().filter(|line| line.starts_with('{')).map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert_eq!(lines.collect::<Vec<_>>(), site.incidents(), "{log}");
}

#[test]
fn an_incident_plays_again_exactly_and_another_script_shows_its_differences() {
    let script = "DA = RESTART\nIF [ FAULTY T1 ] THEN LET a = a + 1; LOG a\n\
                  IF [ VAL(a) < 2 ] THEN RESTART T1 ELSE STOP T1; PAUSE 2; IF [ PHASE(T3) == 7 ] THEN START T2 FI FI FI\n\
                  IF [ FAULTY N0 ] THEN REMOVE ANY N0; LOG \"lost\" FI";
    let mut site = Site::scripted(2, &(worker(1, 0) + &spare(2, 1) + &puppet(3, 1, "") + &worker(4, 1)), script);
    site.run(&["replay", "restart.ariel", "--check"]).fails(1, "nothing to check");
    site.kill_and_await_restart(4);
    site.await_incident(1, "recovered");
    site.kill_and_await_restart(1);
    site.await_incident(2, "recovered");
    signal(site.await_run(1, 2), Signal::KILL);
    site.await_incident(3, "under way");
    site.as_task(3, "phase 7").ok();
    let paused = site.await_incident(3, "recovered");
    site.nodes.remove(&0);
    site.await_incident(4, "done");

    site.write("x.events", site.run(&["explain", id(&paused), "--scenario"]).ok());
    let printed = site.run(&["simulate", "restart.ariel", "--events", "x.events"]).ok();
    let actions: Vec<_> = printed.lines().filter(|line| !line.starts_with('>')).collect();
    assert_eq!(actions, ["LOG 2", "STOP T1", "PAUSE 2", "START T2"], "{printed}");
    assert_eq!(actions, Vec::from_iter(each(&paused["steps"]).map(|step| step["action"].as_str().unwrap())));
    for source in [&[][..], &["--node", "node1"]] {
        let summary = site.run(&[&["replay", "restart.ariel", "--check"], source].concat()).ok();
        assert_eq!(summary, "4 incidents replayed: no difference\n");
    }

    site.write("other.ariel", RESTART);
    let shown = site.run(&["replay", "other.ariel"]).ok();
    assert!(
        shown.contains("  - LOG 1\n    RESTART T1\n") && shown.contains("  - START T2\n  + RESTART T1\n"),
        "{shown}"
    );
    assert!(shown.ends_with("4 incidents replayed: 3 would go differently\n"), "{shown}");
    let checked = site.run(&["replay", "other.ariel", id(&paused), "--json", "--check"]);
    let result: Value = serde_json::from_str(&checked.stdout).unwrap();
    assert_eq!(
        (checked.code, &result["different"], &result["incidents"][0]["replayed"]),
        (Some(1), &json!(1), &json!(["RESTART T1"]))
    );
}

#[test]
fn a_storm_of_ten_thousand_errors_leaves_the_history_bounded_and_every_run_counted() {
    const ERRORS: u64 = 10_000;
    let script =
        "IF [ FAULTY T1 ] THEN LET n = n + 1; SEND 1 T1; REMOVE ANY T1 FI\nIF [ FAULTY T2 ] THEN RESTART T2 FI";
    let mut site = Site::scripted(
        1,
        &(task(1, 0, "until [ -e go ]; do sleep 0.05; done; exec ./storm 10000", "") + &worker(2, 0)),
        script,
    );
    compile(&site, "tests/system/storm.c", "a", "storm");
    site.broker = None;
    site.write("go", "");
    wait_until("the storm is under way", || site.events(Some(0))["incidents"][0].is_object());
    site.kill_and_await_restart(2);
    (0..ERRORS as usize)
        .step_by(1000)
        .rev()
        .for_each(|left| site.await_log("node0", &format!("] {left} errors to go")));

    // Each error has waited for its run's message, so each had a run. The kill may have shared one.
    let total = |events: &Value| each(&events["incidents"]).count() as u64 + events["dropped"].as_u64().unwrap_or(0);
    let is_whole = |it: &Value| total(it) >= ERRORS && each(&it["incidents"]).all(|it| it["outcome"] != "under way");
    let kept = wait_for("all have ended", || Some(site.events(Some(0))).filter(is_whole));
    assert!(
        total(&kept) <= ERRORS + 1 && (1000..=4096).contains(&each(&kept["incidents"]).count()),
        "{}",
        total(&kept)
    );
    assert!(site.path("node0/incidents.log").metadata().unwrap().len() <= 8 << 20);

    site.stop_node(0);
    std::fs::remove_file(site.path("go")).unwrap();
    site.start_node(0);
    site.start_broker();
    wait_until("the broker has all that is left, and the count of the rest", || site.events(None) == kept);
}

/// `formats/incidents-1` was written by a release of that format, whose node was killed in the midst of a `PAUSE`.
#[test]
fn incidents_of_format_1_open_whole_and_replay() {
    let (mut site, stored) = (Site::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/formats/incidents-1"));
    site.write("node0/incidents.log", std::fs::read(format!("{stored}/incidents.log")).unwrap());
    site.configure(1, &worker(1, 0));
    site.start_node(0);
    let events = wait_for("it answers", || Some(site.events(Some(0))).filter(Value::is_object));
    let read = each(&events["incidents"]).map(|it| (it["outcome"].as_str().unwrap(), steps(it).join(", ")));
    let expected =
        [("recovered", "RESTART T1: done".into()), ("interrupted", "RESTART T1: done, PAUSE 600: unknown".into())];
    assert_eq!((Vec::from_iter(read), &events["dropped"]), (expected.into(), &json!(0)));
    let summary = site.run(&["replay", &format!("{stored}/script.ariel"), "--node", "node0"]).ok();
    assert_eq!(summary, "2 incidents replayed: no difference\n");
}

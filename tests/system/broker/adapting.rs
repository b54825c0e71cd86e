//! Profiles that follow readings.

use serde_json::Value;

use crate::harness::{Signal, Site, each, spare, wait_until, worker};

/// A running cluster whose profile storm has these `keys`.
fn adaptive(nodes: u32, top: &str, keys: &str) -> Site {
    let site = Site::running(nodes, &(worker(1, 0) + &spare(2, 0) + &worker(3, 0)));
    site.condition(top, keys);
    site.await_status(None, "the condition is loaded", |status| status["environments"][0]["conditions"][0].is_object());
    site
}

fn reading(site: &Site, name: &str) -> Value {
    each(&site.json("profile explain plant")["readings"]).find(|it| it["name"] == name).cloned().unwrap_or_default()
}

#[test]
fn a_reading_that_rises_through_noise_and_falls_again_swaps_exactly_twice() {
    // The waits are far longer than a burst of noise can take, and are waited out only where they should pass.
    let site = adaptive(3, "", "when = 'emi > 0.7'\nenter_after = '4s'\nleave_after = '4s'");
    let pid = site.await_run(1, 1);
    let set = |values: &[f64], profile: &str| {
        for value in values {
            let said = site.rcode(&format!("reading set plant emi {value}")).ok();
            assert!(said.contains(&format!("is on profile {profile}:")), "{said}");
        }
    };
    set(&[0.1, 0.8, 0.6, 0.9, 0.69, 0.71, 0.5, 0.9], "calm");
    site.await_applet("failover", 1);
    set(&[0.6, 0.9, 0.2, 0.8, 0.7, 0.75, 0.1], "storm");
    site.await_applet("restart", 1);
    set(&[0.9, -0.1], "calm");
    for node in 0..3 {
        let log = site.read(&format!("node{node}.log"));
        let swaps = log.lines().filter_map(|line| line.strip_suffix(" is in force")?.rsplit(' ').next());
        assert_eq!(Vec::from_iter(swaps), ["restart@1", "failover@1", "restart@1"]);
    }
    let switches = site.audit("switch");
    assert!(switches.len() == 2 && switches[1].contains("switched to profile calm by its readings"), "{switches:?}");
    assert!(switches[0].ends_with("to profile storm by its readings; it was on calm: `emi > 0.7` holds (emi = 0.9)"));
    assert_eq!(site.runs(1), [pid]);
}

#[test]
fn real_failures_alone_move_the_profile_and_their_end_moves_it_back() {
    let site = adaptive(1, "window = '10s'", "when = 'error_rate >= 18'");
    for _ in 0..3 {
        assert_eq!(site.status(None)["environments"][0]["profile"], "calm");
        site.kill_and_await_restart(3);
    }
    site.await_applet("failover", 1);
    site.await_applet("restart", 1);
    assert!(site.audit("switch")[0].ends_with("`error_rate >= 18` holds (error_rate = 18)"));
    assert_eq!(site.status(None)["nodes"][0]["reported"]["errors"], 3);
}

#[test]
fn a_lost_node_and_the_round_trip_are_readings_too() {
    let mut site = adaptive(3, "", "when = 'nodes_down > 0 || round_trip_ms > 60000'");
    wait_until("it is measured", || reading(&site, "round_trip_ms")["value"].as_f64().is_some_and(|ms| ms > 0.0));
    site.nodes.remove(&1).unwrap().signal(Signal::KILL);
    site.await_applet("failover", 1);
    assert!(reading(&site, "nodes_down")["value"] == 1.0 && reading(&site, "nodes_up")["value"] == 2.0);
    site.start_node(1);
    site.await_applet("restart", 1);
}

#[test]
fn a_stale_reading_keeps_the_profile_and_shows_also_after_a_restart() {
    let mut site = adaptive(1, "", "when = 'emi > 0.7'");
    let missed = |site: &Site, profile: &str| {
        let problem = format!(
            "plant is on profile {profile}: it is kept as it was, since for storm, `emi > 0.7` cannot be told: there is no fresh reading of emi"
        );
        site.await_status(None, &problem, |status| status["problems"][0] == *problem);
    };
    missed(&site, "calm");
    assert_eq!(reading(&site, "emi")["state"], "missing");
    site.rcode("reading set plant emi 0.9 --ttl 2s").ok();
    for _ in 0..2 {
        missed(&site, "storm");
        assert!(reading(&site, "emi")["state"] == "stale" && reading(&site, "emi")["value"] == 0.9);
        site.await_applet("failover", 1);
        site.start_broker();
    }
    assert!(site.rcode("reading set plant emi 0").ok().contains("is on profile calm"));
}

#[test]
fn a_pin_outranks_readings_until_it_is_released_and_explain_says_why() {
    let mut site = adaptive(1, "", "when = 'emi > 0.7'");
    site.edit("policies/plant.toml", "[\"failover\",", "[\"absent\", \"failover\",");
    site.run(&["profile", "switch", "plant", "calm", "--why", "maintenance"]).ok();
    assert!(site.rcode("reading set plant emi 0.9").ok().contains("is on profile calm: it was pinned at 20"));
    site.start_broker();
    let pinned = site.rcode("profile explain plant").ok();
    assert!(pinned.contains(": maintenance.\nAfter `rcode profile auto plant` it would be on storm."), "{pinned}");
    assert!(site.rcode("profile auto plant").ok().starts_with("plant is unpinned, and on profile storm"));
    site.start_broker();
    site.await_applet("failover", 1);
    let explained = site.rcode("profile explain plant").ok();
    for expected in [
        "plant is on profile storm: `emi > 0.7` holds (emi = 0.9).",
        "node 0: failover@1\n  passed over absent: it is not published\n",
        "  assigned failover@1: `failover` is the first for app app in profile storm that it can run\n",
    ] {
        assert!(explained.contains(expected), "{explained}");
    }
}

#[test]
fn wrong_readings_and_conditions_are_refused_in_words() {
    let site = super::with_broker();
    for (arguments, code, message) in [
        ("plnat emi 1", 1, "did you mean `plant`?"),
        ("plant emi-level 1", 1, "cannot be a reading"),
        ("plant error_rate 1", 1, "derives `error_rate` itself"),
        ("plant emi 0,7", 2, "write a number"),
        ("plant emi NaN", 2, "write a number"),
        ("plant emi 1 --ttl 0s", 2, "never count"),
    ] {
        site.rcode(&format!("reading set {arguments}")).fails(code, message);
    }
    site.rcode("reading set plant emu 1").fails(0, "no condition in the policy of plant names `emu`");
    site.condition("", "when = 'emi >> 1'");
    site.rcode("check policies/plant.toml").fails(1, "policies/plant.toml:8:8: `when` is not a CEL expression");
    site.await_status(None, "it shows", |status| status["problems"][0].to_string().contains("last good version"));
}

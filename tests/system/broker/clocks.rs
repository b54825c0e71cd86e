//! What expires does so when the broker's clock is wrong, and when its machine is suspended.

use std::{
    fs,
    time::{Duration, Instant},
};

use crate::harness::{Signal, Site, each, wait_until};

const HOUR: i64 = 3_600_000;
const DECADE: i64 = 87_660 * HOUR;

impl Site {
    fn with_clocks() -> Self {
        let mut site = Self::new();
        site.compile_shim("clocks", include_str!("clocks.c"));
        site.start_at(0);
        site
    }

    /// Puts a `clock` of the broker so many milliseconds from the true one.
    fn set(&self, clock: &str, offset: i64) {
        self.write("offset", offset.to_string());
        fs::rename(self.path("offset"), self.path(clock)).unwrap();
    }

    /// Stops the broker, and starts it with its wall clock at this `offset`.
    fn start_at(&mut self, offset: i64) {
        self.broker.take().into_iter().for_each(|broker| assert_eq!(broker.stop(), Some(0)));
        self.set("wall", offset);
        self.write("broker.log", "");
        self.broker = Some(self.spawn("broker", self.broker_command().env("LD_PRELOAD", self.path("clocks.so"))));
        self.await_log("broker", "listening on");
    }

    /// Makes a token, and rotates it. `NAME.token` has the old secret.
    fn rotate(&self, name: &str, grace: &str) {
        self.rcode(&format!("token create {name} --role read -o {name}.token")).ok();
        self.rcode(&format!("token rotate {name} --grace {grace}")).ok();
    }

    #[track_caller]
    fn admits(&self, name: &str) -> bool {
        let outcome = self.rcode(&format!("token list --token-file {name}.token"));
        outcome.code == Some(0) || outcome.fails(1, "was rotated or revoked").is_empty()
    }

    #[track_caller]
    fn is_fresh(&self, reading: &str) -> bool {
        let status = self.status(None);
        each(&status["environments"][0]["readings"]).find(|it| it["name"] == reading).unwrap()["state"] == "fresh"
    }
}

#[test]
fn a_grace_that_has_run_out_stays_over_on_any_clock_and_in_a_backup() {
    let mut site = Site::with_clocks();
    site.rotate("brief", "500ms");
    site.rotate("offline", "1h");
    site.rotate("long", "100h");
    site.rcode("export early.backup").ok();
    wait_until("the grace is over", || !site.admits("brief"));
    site.start_at(2 * HOUR);
    for offset in [HOUR / 2, -DECADE] {
        site.start_at(offset);
        assert_eq!(["brief", "offline", "long"].map(|name| site.admits(name)), [false, false, true]);
    }
    site.await_log("broker", "set it, if it is behind");

    // This backup has the grace still running, with less than a second left.
    site.broker = None;
    fs::remove_dir_all(site.path("broker")).unwrap();
    site.start_at(-DECADE);
    site.rcode("import early.backup").ok();
    wait_until("the grace is over again", || !site.admits("brief"));
    assert!(site.admits("long"));
}

#[test]
fn a_clock_that_is_behind_at_a_start_gives_a_grace_no_more_than_it_had_left() {
    let mut site = Site::with_clocks();
    site.rotate("first", "1h");
    site.rcode("reading set plant emi 1 --ttl 30m").ok();
    // The last thing that the store hears of is a moment before the end.
    site.set("wall", HOUR - 2000);
    site.rcode("profile switch plant storm").ok();
    site.start_at(0);
    assert!(!site.is_fresh("emi"));
    wait_until("the grace is over", || !site.admits("first"));

    // And if that was on a clock that was behind, no more than its whole length.
    site.rotate("second", "2s");
    site.set("wall", -DECADE);
    site.rcode("profile switch plant calm").ok();
    site.start_at(-DECADE);
    wait_until("the grace is over", || !site.admits("second"));
}

#[test]
fn when_the_clock_is_put_right_what_is_from_before_the_start_expires_and_nothing_else() {
    let mut site = Site::with_clocks();
    site.rotate("before", "1h");
    site.rcode("reading set plant before 1 --ttl 1h").ok();
    site.start_at(0);
    site.rotate("after", "1h");
    site.rcode("reading set plant after 1 --ttl 1h").ok();
    assert!(site.admits("before") && site.is_fresh("before"));
    site.set("wall", 2 * HOUR);
    assert_eq!(
        ["before", "after"].map(|name| (site.admits(name), site.is_fresh(name))),
        [(false, false), (true, true)]
    );
}

#[test]
fn readings_and_graces_age_in_a_suspend() {
    let site = Site::with_clocks();
    site.rotate("old", "3s");
    site.rcode("reading set plant emi 1 --ttl 3s").ok();
    let broker = site.broker.as_ref().unwrap();
    broker.signal(Signal::STOP);
    let began = Instant::now();
    wait_until("both have expired", || began.elapsed() > Duration::from_millis(3100));
    site.set("monotonic", -3000);
    broker.signal(Signal::CONT);
    assert!(!site.is_fresh("emi") && !site.admits("old"));
}

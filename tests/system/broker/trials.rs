//! Trials, on three clusters of one node each.

use serde_json::Value;

use crate::{
    applets::{self, RESTART},
    harness::{Daemon, Signal, Site, each, signal, wait_for, worker},
};

const TASKS: usize = 5;

struct Fleet {
    _nodes: Vec<Daemon>,
    site: Site,
}

impl Fleet {
    fn new() -> Self {
        let mut site = super::with_broker();
        site.write("restart.ariel", RESTART);
        site.publish("restart.ariel").ok();
        let start = |name: &str| {
            site.addresses.rotate_left(1);
            site.configure(
                1,
                &format!("cluster = '{name}'\n{}", String::from_iter((1..=TASKS as u32).map(|id| worker(id, 0)))),
            );
            site.write(&format!("{name}.toml"), site.read("cluster.toml"));
            site.spawn(
                name,
                &mut site.command(&["node", "--config", &format!("{name}.toml"), "--id", "0", "--data", name]),
            )
        };
        let fleet = Self { _nodes: ["node0", "node1", "node2"].map(start).into(), site };
        fleet.await_versions([1, 1, 1]);
        fleet
    }

    fn start(&self, script: &str, terms: &str) {
        self.site.write("restart.ariel", script);
        self.site.rcode(&format!("trial start restart.ariel --key release.key --share 30% {terms}")).ok();
        self.await_versions([1, 1, 2]);
    }

    #[track_caller]
    fn await_versions(&self, expected: [u64; 3]) {
        self.site.await_status(None, &format!("the clusters run the versions {expected:?}"), |status| {
            let connected = each(&status["nodes"]).filter(|node| node["connected"] == true);
            let mut versions = Vec::from_iter(connected.filter_map(|node| node["version"].as_u64()));
            versions.sort();
            versions == expected
        });
    }

    fn kill_every_task(&self) {
        let pids = wait_for("all tasks run", || {
            let status = self.site.status(None);
            let tasks = each(&status["nodes"]).flat_map(|node| each(&node["tasks"]));
            Some(Vec::from_iter(tasks.filter_map(|task| task["pid"].as_u64()))).filter(|pids| pids.len() == 3 * TASKS)
        });
        pids.into_iter().for_each(|pid| signal(pid as u32, Signal::KILL));
    }

    #[track_caller]
    fn await_trial(&self, state: &str) -> Value {
        wait_for(state, || {
            Some(self.site.json("trial list")["trials"][0].clone()).filter(|trial| trial["state"] == state)
        })
    }

    fn source(&self, applet: &str) -> String {
        self.site.rcode(&format!("applet show {applet} --source")).ok()
    }
}

#[test]
fn a_bad_applet_on_trial_is_withdrawn_by_itself_and_its_cluster_recovers() {
    let fleet = Fleet::new();
    // It handles no error, so the tasks stay down.
    fleet.start("IF [ PHASE(T1) == 7 ] THEN RESTART T1 FI\n", "");
    fleet.kill_every_task();
    let trial = fleet.await_trial("withdrawn");
    assert!(trial["tried"]["recovered"] == 0 && trial["rest"]["failed"] == 0 && trial["outcome"] == 3, "{trial}");
    fleet.await_versions([3, 3, 3]);
    assert_eq!(fleet.source("restart"), RESTART);
    fleet.site.await_status(None, "every task runs again", |status| {
        each(&status["nodes"]).flat_map(|node| each(&node["tasks"])).all(|task| task["state"] == "running")
    });
    assert!(fleet.site.audit("trial")[1].contains("the trial of restart@2 is withdrawn, and all get restart@3: "));
    fleet
        .site
        .rcode("applet rollback restart --key release.key")
        .fails(1, "no trusted version before restart@1 differs");
}

#[test]
fn a_good_applet_is_promoted_on_evidence_that_came_while_the_broker_was_away() {
    let mut fleet = Fleet::new();
    let better = format!("# better\n{RESTART}");
    fleet.start(&better, "--duration 1s --evidence 5");
    let pids = Vec::from_iter((1..=TASKS as u32).flat_map(|task| (1..=3).map(move |run| (task, run))));
    let pids = Vec::from_iter(pids.into_iter().map(|(task, run)| fleet.site.await_run(task, run)));
    fleet.site.broker = None;
    pids.into_iter().for_each(|pid| signal(pid, Signal::KILL));
    (1..=TASKS as u32).for_each(|task| assert!(fleet.site.await_run(task, 6) > 0));
    fleet.site.start_broker();
    let trial = fleet.await_trial("promoted");
    assert!(trial["tried"]["recovered"] == 5 && trial["tried"]["failed"] == 0, "{trial}");
    fleet.await_versions([3, 3, 3]);
    assert_eq!(fleet.source("restart@3"), better);
}

#[test]
fn an_applet_that_saw_no_errors_is_neither_promoted_nor_blamed() {
    let fleet = Fleet::new();
    fleet.start(&format!("# new\n{RESTART}"), "--duration 1s --evidence 1");
    let trial = fleet.await_trial("inconclusive");
    assert!(trial["tried"]["clusters"] == 1 && trial["rest"]["clusters"] == 2, "{trial}");
    assert!(fleet.site.rcode("status").ok().contains("the trial of restart@2 is inconclusive: 0 of 0 recoveries"));
    let states = Vec::from_iter(
        each(&fleet.site.json("applet list")["applets"]).map(|it| (it["state"].clone(), it["nodes"].clone())),
    );
    assert_eq!(states, [("current".into(), 2.into()), ("on trial".into(), 1.into())]);
    fleet.site.rcode("trial start restart.ariel --key release.key").fails(1, "restart@2 is on trial");
    fleet
        .site
        .rcode("applet rollback restart --key release.key")
        .fails(1, "`rcode trial withdraw restart` takes it back");
    // The version of its outcomes is set aside.
    fleet.site.rcode("publish restart.ariel --key release.key --version 3").fails(1, "is at version 3");
    assert_eq!(fleet.site.publish("restart.ariel").ok(), "published restart@4\n");
    fleet.await_trial("superseded");
    fleet.await_versions([4, 4, 4]);
}

#[test]
fn a_broken_into_broker_can_do_nothing_with_the_rest_of_a_withdrawn_trial() {
    let mut site = Site::running(1, &worker(1, 0));
    site.write("restart.ariel", format!("# bad\n{RESTART}"));
    site.rcode("trial start restart.ariel --prepare trial --trust release.pub").ok();
    site.rcode("trial start trial").fails(1, "not signed");
    site.rcode("sign trial/candidate.applet trial/promotion.applet trial/fallback.applet --key release.key").ok();
    site.rcode("trial start trial").ok();
    site.await_applet("restart", 2);
    assert_eq!(
        site.rcode("trial withdraw restart").ok(),
        "restart@2 is withdrawn; all get restart@3, which is restart@1 again\n"
    );
    site.rcode("trial promote restart").fails(1, "restart is not on trial");
    site.await_applet("restart", 3);
    site.broker = None;
    applets::runtime().block_on(async {
        let mut victim = applets::lying_broker(&site).recv().await.unwrap();
        for (stolen, reason) in [("candidate", "never goes back"), ("promotion", "takes only one under a version")] {
            let refusal = victim.assign(std::fs::read(site.path(&format!("trial/{stolen}.applet"))).unwrap()).await;
            assert!(refusal.as_ref().is_err_and(|why| why.contains(reason)), "{refusal:?}");
        }
    });
}

//! Publishers' keys: thresholds, rotation, revocation, and signing old versions again.

use crate::{
    applets::RESTART,
    harness::{Signal, Site, each, worker},
};

#[test]
fn a_threshold_needs_enough_keys_which_may_sign_offline_one_after_another() {
    let mut site = Site::new();
    ["second", "third"].into_iter().for_each(|key| drop(site.run(&["keygen", key]).ok()));
    site.configure(1, &format!("threshold = 2\n{}", worker(1, 0)));
    site.edit("cluster.toml", "\"release.pub\"", "'release.pub', 'second.pub', 'third.pub'");
    site.rcode("broker --data broker --policies policies --trust . --threshold 4").fails(1, "choose one from 1 to 3");
    site.rcode("sign applets/restart.ariel --key release.key").fails(2, "pass --version");
    site.rcode("sign applets/restart.ariel --key release.key --version 7 -o offline.applet").ok();
    assert!(site.rcode("sign offline.applet --key release.key").ok().ends_with("with 1 signature\n"));
    site.start_broker_with(&["--threshold", "2"]);
    site.start_node(0);
    site.rcode("publish offline.applet").fails(1, "signed by 1 of the 2 trusted keys that it needs");
    // Signing the script again adds to the signatures that are there.
    let said = site.rcode("sign applets/restart.ariel --key third.key --version 7 -o offline.applet").ok();
    assert!(said.contains("holds restart@7") && said.ends_with("with 2 signatures\n"), "{said}");
    assert_eq!(site.rcode("publish offline.applet").ok(), "published restart@7\n");
    site.await_applet("restart", 7);
    site.rcode("publish applets/restart.ariel --key second.key --key third.key").ok();
    site.await_applet("restart", 8);
    assert_eq!(site.rcode("publish offline.applet").ok(), "restart@7 was published before, so nothing changes\n");
    site.rcode("sign absent.applet --key third.key").fails(1, "no such file");

    // The node counts for itself.
    site.start_broker();
    site.await_applet("restart", 8);
    site.publish("applets/restart.ariel").ok();
    site.switch("calm").fails(1, "passed over restart@9: refused: it is signed by 1 of the 2");
}

#[test]
fn a_stolen_key_is_revoked_with_no_task_restarted_although_it_took_the_last_version() {
    let mut site = Site::new();
    site.run(&["keygen", "next"]).ok();
    site.write("trusted/release.pub", site.read("release.pub"));
    site.configure(1, &worker(1, 0));
    let arguments = ["broker", "--data", "broker", "--policies", "policies", "--trust", "trusted", "--listen"];
    site.broker = Some(site.spawn("broker", site.command(&arguments).arg(site.broker_address.to_string())));
    site.await_log("broker", "listening on");
    site.start_node(0);
    let pid = site.await_run(1, 1);
    site.rcode("publish applets/restart.ariel --key release.key --version 4294967295").ok();
    site.await_applet("restart", u32::MAX);
    site.rcode("publish applets/restart.ariel --key next.key --name other").fails(1, "not trusted");

    site.write("trusted/next.pub", "damaged");
    site.broker.as_ref().unwrap().signal(Signal::HUP);
    site.await_status(None, "the reload is refused", |status| status["problems"][0].to_string().contains("next.pub"));
    site.write("trusted/next.pub", site.read("next.pub"));
    std::fs::remove_file(site.path("trusted/release.pub")).unwrap();
    site.broker.as_ref().unwrap().signal(Signal::HUP);
    site.await_log("broker", "reloaded the keys");
    assert_eq!(site.json("applet list")["applets"][0]["state"], "untrusted");
    assert_eq!(site.rcode("publish applets/restart.ariel --key next.key").ok(), "published restart@1\n");
    site.edit("cluster.toml", "release.pub", "next.pub");
    site.nodes[&0].signal(Signal::HUP);
    site.await_applet("restart", 1);
    assert!(site.runs(1) == [pid] && site.audit("trust").len() == 1);
}

#[test]
fn a_rollback_signs_the_last_different_version_again_if_its_own_key_vouches_for_it() {
    let mut site = Site::running(1, &worker(1, 0));
    site.run(&["keygen", "second"]).ok();
    site.start_broker();
    let first = site.read("applets/restart.ariel");
    site.deploy(RESTART);
    site.deploy(RESTART);
    let diff = site.rcode("applet diff restart").ok();
    assert!(diff.starts_with("--- restart@1\n+++ restart@3\n") && diff.contains(&format!("\n+{RESTART}")), "{diff}");
    assert!(site.rcode("applet diff restart@2 restart.ariel").ok().contains("have the same script and r-code"));

    site.rcode("applet rollback restart --key second.key").fails(1, "name its .pub file with --trust");
    let said = site.rcode("applet rollback restart --key release.key --why slow").ok();
    assert_eq!(said, "published restart@4, which is restart@1 again\n");
    site.await_applet("restart", 4);
    assert_eq!(site.rcode("applet show restart --source").ok(), first);
    assert!(site.rcode("applet show restart").ok().contains("a rollback to restart@1: slow"));
    site.rcode("applet rollback restart --key release.key").fails(1, "restart@4 is restart@1 again, and no");
    assert!(site.rcode("applet diff restart.ariel").ok().starts_with("--- restart@4\n+++ restart.ariel\n"));
    site.rcode("applet rollback restart@2 --key second.key --trust release.pub -o back.applet").ok();
    let listed = site.json("applet list restart");
    assert_eq!(
        Vec::from_iter(each(&listed["applets"]).map(|it| &it["state"])),
        ["earlier", "earlier", "earlier", "current"]
    );
    assert_eq!(site.rcode("publish back.applet").ok(), "published restart@5\n");
}

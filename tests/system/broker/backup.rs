//! Export and import.

use super::with_broker;
use crate::{
    applets::RESTART,
    harness::{Site, each, spare, worker},
};

/// Starts a broker with nothing of the old one's, not even its policies.
fn lose_the_disk(site: &mut Site) {
    site.broker = None;
    std::fs::remove_dir_all(site.path("broker")).unwrap();
    std::fs::remove_file(site.path("policies/plant.toml")).unwrap();
    site.start_broker();
}

#[test]
fn after_a_restore_from_an_old_copy_nodes_keep_their_newer_applets_and_publishing_goes_on() {
    let mut site = Site::new();
    site.configure(3, &(worker(1, 0) + &spare(2, 1)));
    site.write("node.token", site.read("broker/node.token"));
    site.edit("cluster.toml", "broker/node.token", "node.token");
    site.edit("policies/plant.toml", "= [\"restart\"]", "= ['restart', 'failover']");
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    site.publish("applets/failover.ariel").ok();
    site.rcode("export old.backup").ok();
    (0..3).for_each(|id| site.start_node(id));
    site.await_applet("restart", 1);
    site.deploy(RESTART);
    site.deploy(&format!("# third\n{RESTART}"));
    let pid = site.await_run(1, 1);

    lose_the_disk(&mut site);
    let said = site.rcode("import old.backup").ok();
    assert!(said.starts_with("imported 2 applets, 1 policy, 2 tokens, 6 audit entries\n"), "{said}");
    // At once, before the nodes are back to say what they have.
    assert_eq!(site.publish("applets/failover.ariel").ok(), "published failover@2\n");
    let status = site.await_applet("restart", 3);
    for node in each(&status["nodes"]) {
        assert!(
            node["problems"].to_string().contains("it keeps restart@3, which is newer than the library's"),
            "{node}"
        );
    }
    // They go back to their own copy too.
    assert!(site.switch("storm").ok().contains("failover@2 runs on 3 nodes"));
    assert!(site.switch("calm").ok().contains("restart@3 runs on 3 nodes"));
    assert_eq!(site.publish("applets/restart.ariel").ok(), "published restart@4\n");
    assert!(!site.await_applet("restart", 4).to_string().contains("it keeps"));
    assert_eq!(site.runs(1), [pid]);
}

#[test]
fn a_backup_brings_back_everything_but_admin_secrets_and_may_be_imported_twice() {
    let mut site = with_broker();
    site.write("large.ariel", format!("{RESTART}{}", "# padding\n".repeat(300_000)));
    for line in [
        "publish large.ariel --key release.key",
        "publish applets/restart.ariel --key release.key --why first",
        "trial start applets/failover.ariel --name restart --key release.key",
        "profile switch plant storm",
        "reading set plant emi 0.5",
        "token create roof --role sensor -o roof.token",
        "token create ops --role admin -o ops.token",
    ] {
        site.rcode(line).ok();
    }
    let facts = |site: &Site| {
        (site.json("applet list"), site.audit("publish"), site.status(None)["environments"][0]["reason"].clone())
    };
    let before = facts(&site);
    site.rcode("export all.backup").ok();
    assert!(!site.read("all.backup").contains(site.read("broker/node.token").trim()));
    site.rcode("export cluster.toml").fails(1, "is not a backup");
    lose_the_disk(&mut site);
    assert!(site.rcode("import all.backup").ok().contains("the old secret of token ops is left out"));
    assert!(site.rcode("import all.backup").ok().starts_with("imported nothing"));
    site.start_broker();
    assert_eq!(facts(&site), before);
    assert!(site.rcode("profile explain plant").ok().contains("0.5"));
    assert_eq!(site.rcode("applet show large --source").ok(), site.read("large.ariel"));
    site.rcode("reading set plant emi 1 --token-file roof.token").ok();
    site.rcode("status --token-file ops.token").fails(1, "does not know");
    site.rcode("trial promote restart").ok();
}

#[test]
fn a_damaged_backup_changes_nothing_and_a_whole_one_replaces_nothing() {
    let mut site = with_broker();
    site.publish("applets/restart.ariel").ok();
    site.rcode("export a.backup").ok();
    lose_the_disk(&mut site);
    let whole = std::fs::read(site.path("a.backup")).unwrap();
    let with = |at: usize| [&whole[..at], &[whole[at] ^ 2], &whole[at + 1..]].concat();
    for (file, message) in [
        (with(whole.len() / 2), "damaged or cut short"),
        (whole[..whole.len() - 1].to_vec(), "damaged or cut short"),
        (whole[..9].to_vec(), "damaged or cut short"),
        (with(6), "it is in format 3"),
        (Vec::new(), "`rcode export` makes one"),
    ] {
        site.write("bad.backup", file);
        site.rcode("import bad.backup").fails(1, message);
    }
    site.rcode("publish applets/failover.ariel --key release.key --name restart --version 1").ok();
    assert!(site.rcode("import a.backup").ok().contains("restart@1 is another applet here, and stays"));
    assert_eq!(site.rcode("applet show restart --source").ok(), site.read("applets/failover.ariel"));
}

#[test]
fn an_import_says_where_a_policy_differs_and_brings_it_once_the_file_is_gone() {
    let mut site = Site::new();
    let first = site.read("policies/plant.toml");
    site.edit("policies/plant.toml", "default = \"calm\"", "default = \"storm\"");
    site.start_broker();
    site.rcode("export a.backup").ok();
    lose_the_disk(&mut site);
    let await_profile = |profile: serde_json::Value| {
        site.await_status(None, "the policy is in force", |status| status["environments"][0]["profile"] == profile)
    };
    site.write("policies/plant.toml", first);
    await_profile("calm".into());
    assert!(site.rcode("import a.backup").ok().contains("plant keeps the policy that it has here, which differs"));
    std::fs::remove_file(site.path("policies/plant.toml")).unwrap();
    await_profile(serde_json::Value::Null);
    assert!(site.rcode("import a.backup").ok().starts_with("imported 1 policy"));
    await_profile("storm".into());
}

//! Tokens.

use super::with_broker;
use crate::harness::{Site, each, worker};

#[test]
fn each_role_may_do_only_its_own() {
    let site = with_broker();
    site.publish("applets/restart.ariel").ok();
    site.rcode("token create roof --role sensor -o roof.token").ok();
    site.rcode("export a.backup").ok();
    let looks =
        ["status", "log", "applet list", "applet show restart", "trial list", "token list", "profile explain plant"];
    let changes = [
        "publish applets/restart.ariel --key release.key",
        "applet rollback restart@1 --key release.key",
        "trial start applets/restart.ariel --key release.key",
        "trial withdraw restart",
        "profile switch plant storm",
        "profile auto plant",
        "token create x --role admin",
        "token rotate read",
        "token revoke read",
        "export b.backup",
        "import a.backup",
    ];
    let reading = ["reading set plant emi 1"];
    for (token, allowed) in [("broker/read", &looks[..]), ("roof", &reading), ("broker/node", &[])] {
        for command in looks.iter().chain(&changes).chain(&reading) {
            let outcome = site.rcode(&format!("{command} --token-file {token}.token"));
            drop(if allowed.contains(command) { outcome.ok() } else { outcome.fails(1, "and this call takes") });
        }
    }
    changes.iter().for_each(|command| drop(site.rcode(command).ok()));
}

#[test]
fn a_rotated_token_works_for_its_grace_and_its_streams_end_with_it() {
    let mut site = Site::running(1, &worker(1, 0));
    let pid = site.await_run(1, 1);
    site.write("old.token", site.read("broker/node.token"));
    site.edit("cluster.toml", "broker/node.token", "old.token");
    site.nodes[&0].signal(crate::harness::Signal::HUP);
    let secret = site.rcode("token rotate node --grace 1h").ok();
    assert_eq!(secret, site.read("broker/node.token"));
    site.start_broker();
    site.await_applet("restart", 1);
    assert_eq!(each(&site.json("token list")["tokens"]).filter(|token| token["name"] == "node").count(), 2);

    site.rcode("token rotate node --grace 200ms").ok();
    site.await_status(Some(0), "the node is told", |status| status.to_string().contains("was rotated or revoked"));
    site.write("old.token", site.read("broker/node.token"));
    site.await_applet("restart", 1);
    assert_eq!(site.runs(1), [pid]);
}

#[test]
fn an_ended_secret_stays_ended_and_the_last_admin_stays() {
    let mut site = with_broker();
    site.rcode("token revoke admin").fails(1, "that is the last admin token");
    site.rcode("token revoke admn").fails(1, "did you mean `admin`?");
    site.rcode("token create read --role admin").fails(1, "there is a token `read`");
    site.rcode("token create ops --role admin -o no/such/folder").fails(1, "cannot write it");
    for line in [
        "create ops --role admin -o cluster.secret",
        "create ops --role read -o broker/admin.token",
        "rotate read -o broker/node.token",
    ] {
        site.rcode(&format!("token {line}")).fails(1, "it is there, and does not hold token");
    }
    site.rcode("token create ops --role admin -o ops.token").ok();
    site.rcode("token rotate ops -o ops.token").ok();
    site.rcode("profile auto plant --token-file ops.token").ok();
    assert!(site.audit("switch")[0].starts_with("ops from 127."));
    site.rcode("token revoke ops").ok();

    ["admin", "read"]
        .into_iter()
        .for_each(|name| site.write(&format!("{name}.token"), site.read(&format!("broker/{name}.token"))));
    site.rcode("token rotate admin").ok();
    // As from an old copy of the folder; and a deleted file ends its secret.
    site.write("broker/admin.token", site.read("admin.token"));
    std::fs::remove_file(site.path("broker/read.token")).unwrap();
    site.start_broker();
    for name in ["admin", "read", "ops"] {
        site.rcode(&format!("status --token-file {name}.token")).fails(1, "was rotated or revoked");
    }
    // The secret that the rotation gave out stays, beside the file's new one.
    let tokens = site.json("token list");
    assert_eq!(Vec::from_iter(each(&tokens["tokens"]).map(|it| &it["name"])), ["admin", "admin", "node", "read"]);
}

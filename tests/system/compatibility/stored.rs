//! What the release has stored opens whole.

use serde_json::{Value, json};

use super::{
    Version::{New, Old},
    comparison::{await_kept, losses},
    old_site, outputs,
};
use crate::{
    harness::{Site, each, puppet, spare, task, wait_until, worker},
    reloading::mock::{self, Caller, Mock},
};

/// Between them, these show all that a backup has.
const BACKED_UP: [&str; 11] = [
    "applet list --json",
    "applet show restart@1 --source",
    "applet show restart@2 --source",
    "applet show restart@3 --source",
    "applet show failover@2 --source",
    "inspect failover@1 --json",
    "trial list --json",
    "profile explain plant --json",
    "profile explain lab --json",
    "token list --json",
    "log --all --json",
];
/// Ages, and sentences that hold them.
const PASSING: [&str; 3] = ["age_ms", "reason", "detail"];

fn await_recoveries(site: &Site, node: Option<u32>, count: usize) {
    wait_until(&format!("{count} incidents have ended well"), || {
        let listing = site.listing(&["events"], node);
        each(&listing["incidents"]).filter(|incident| incident["outcome"] == "recovered").count() == count
    });
}

/// Each incident in full, from the broker or with `source` from a node.
fn incidents(site: &Site, source: &str) -> Value {
    let listing = format!("events --all --json {source}");
    let ids = outputs(site, &[&listing])[&listing]["incidents"].clone();
    let lines: Vec<_> =
        each(&ids).map(|it| format!("explain {} --json {source}", it["id"].as_str().unwrap())).collect();
    outputs(site, &Vec::from_iter(lines.iter().chain([&listing]).map(String::as_str)))
}

/// Has the release's broker store something of every kind, and leaves it running, with no node.
fn fill_store(site: &mut Site, arguments: &[&str]) {
    site.configure(1, &(worker(1, 0) + &spare(2, 0)));
    site.edit("policies/plant.toml", "# when =", "when =");
    site.write("policies/lab.toml", site.read("policies/plant.toml").replace("\"plant\"", "\"lab\""));
    site.write("second.ariel", "# Übung\nIF [ FAULTY T1 ] THEN RESTART T1 FI\n");
    site.rcode("keygen second").ok();
    site.start_broker_with(arguments);
    site.publish("applets/restart.ariel").ok();
    site.start_cluster(1, "restart");
    for count in 1..=2 {
        site.kill_and_await_restart(1);
        await_recoveries(site, None, count);
    }
    site.stop_node(0);
    for line in [
        "publish applets/failover.ariel --key second.key --why first",
        "publish second.ariel --name restart --key release.key",
        "trial start applets/restart.ariel --key release.key --share 20% --duration 6h",
        "trial start applets/restart.ariel --name failover --key release.key --trust second.pub",
        "trial withdraw failover --why worse",
        "reading set plant emi 0.9 --ttl 1d",
        "profile switch plant calm --why drill",
        // Once this has gone stale, only the stored choice keeps the lab on storm.
        "reading set lab emi 0.8 --ttl 2s",
        "token create roof --role sensor -o roof.token",
        "token create ops --role admin -o ops.token",
        "token create revoked --role read -o revoked.token",
        "token revoke revoked",
        "token create rotated --role read -o rotated.token",
        "token rotate rotated -o in-grace.token",
        "token rotate rotated --grace 1d -o current.token",
    ] {
        site.rcode(line).ok();
    }
    site.rcode("status --token-file revoked.token").fails(1, "was rotated or revoked");
    wait_until("the refusal is in the audit log", || site.rcode("log --kind refusal --json").ok().contains("who"));
    wait_until("the reading is stale", || site.rcode("profile explain lab --json").ok().contains("\"stale\""));
}

/// Tries what no listing shows: the tokens' secrets, the pin's reason, and the applets that a trial holds back.
fn use_store(site: &Site) {
    for token in ["in-grace.token", "current.token"] {
        site.rcode(&format!("status --token-file {token}")).ok();
    }
    for token in ["revoked.token", "rotated.token"] {
        site.rcode(&format!("status --token-file {token}")).fails(1, "was rotated or revoked");
    }
    assert!(site.rcode("profile explain plant").ok().contains("drill"));
    site.rcode("reading set plant emi 0.1 --token-file roof.token").ok();
    site.rcode("trial withdraw restart").ok();
    assert_eq!(site.rcode("applet show restart@4 --source").ok(), site.read("second.ariel"));
    assert_eq!(site.publish("applets/failover.ariel").ok(), "published failover@4\n");
}

/// `arguments` choose the store.
fn store_opens_whole(site: &mut Site, arguments: &[&str]) {
    fill_store(site, arguments);
    // With their files broken, the policies can only come from the store.
    site.write("policies/plant.toml", "broken");
    site.write("policies/lab.toml", "broken");
    // After a restart it shows only what it has stored.
    assert_eq!(site.broker.take().unwrap().stop(), Some(0));
    site.start_broker_with(arguments);
    let look = |site: &Site| json!([outputs(site, &BACKED_UP), incidents(site, "")]);
    let stored = look(site);
    assert_eq!(stored[0]["profile explain lab --json"]["profile"], "storm");

    // The first start follows a kill of the release. The second opens whatever the first has made of the store.
    for _ in 0..2 {
        New.on(site).start_broker_with(arguments);
        for commands in [Old, New] {
            assert_eq!(losses(&stored, &look(commands.on(site)), &PASSING), [""; 0], "{commands:?} commands");
        }
    }
    site.rcode("token list --token-file ops.token").ok();
    use_store(site);
    site.start_node(0);
    site.await_applet("restart", 4);
}

#[test]
#[ignore = "builds the last release"]
fn a_broker_s_store_opens_whole() {
    store_opens_whole(&mut old_site(), &[]);
}

#[cfg(feature = "etcd")]
#[test]
#[ignore = "builds the last release, and needs etcd"]
fn a_store_on_etcd_opens_whole_and_brokers_of_both_versions_share_it() {
    let mut site = old_site();
    let [client, peer, other] = [4, 5, 6].map(|index| format!("http://{}", site.addresses[index]));
    let mut etcd = site.program("etcd", &["--data-dir", "etcd", "--listen-peer-urls", &peer]);
    let _etcd = site.spawn("etcd", etcd.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]));
    store_opens_whole(&mut site, &["--etcd", &client]);

    // Brokers are upgraded one at a time, so the release's must bear what this one writes.
    std::fs::create_dir(site.path("none")).unwrap();
    let mut broker = Old.on(&mut site).command(&["broker", "--data", "other", "--policies", "none", "--etcd", &client]);
    broker.args(["--trust", "release.pub", "second.pub", "--listen", &site.addresses[6].to_string()]);
    let _broker = site.spawn("other", &mut broker);
    site.await_log("other", "listening on");
    site.rcode(&format!("publish second.ariel --name restart --key release.key --broker {other}")).ok();
    site.await_applet("restart", 5);
    site.publish("applets/restart.ariel").ok();
    wait_until("the release's broker has it", || {
        site.rcode(&format!("applet show restart@6 --source --broker {other}")).stdout
            == site.read("applets/restart.ariel")
    });
}

#[test]
#[ignore = "builds the last release"]
fn a_backup_is_imported_whole() {
    let mut site = old_site();
    fill_store(&mut site, &[]);
    site.rcode("export old.backup").ok();
    let mut restore = |broker: super::Version| {
        site.broker = None;
        std::fs::remove_dir_all(site.path("broker")).unwrap();
        std::fs::remove_dir_all(site.path("policies")).unwrap();
        std::fs::create_dir(site.path("policies")).unwrap();
        broker.on(&mut site).start_broker();
        let own = outputs(&site, &BACKED_UP[9..]);
        site.rcode("import old.backup").ok();
        let mut restored = outputs(&site, &BACKED_UP);
        // Each broker has tokens and entries of its own from before the import.
        for (line, list) in [("token list --json", "tokens"), ("log --all --json", "entries")] {
            let is_restored = |item: &Value| each(&own[line][list]).all(|it| it != item) && item["kind"] != "backup";
            restored[line][list].as_array_mut().unwrap().retain(is_restored);
        }
        use_store(&site);
        restored
    };
    let (old, new) = (restore(Old), restore(New));
    assert!(each(&old["log --all --json"]["entries"]).any(|entry| entry["why"] == "drill"), "{old}");
    assert_eq!(losses(&old, &new, &[&PASSING[..], &["sequence"]].concat()), [""; 0]);
}

/// What a node that starts now tells a broker of its disk. Its stream must be kept for as long as it runs, or it would
/// call again, and that call would pass for the next node's.
async fn offer(site: &mut Site, broker: &mut Mock) -> (Value, Caller) {
    site.start_node(0);
    let node = broker.caller().await;
    site.await_manager(0);
    let Caller { status, holdings, reports, .. } = &node;
    (json!({"applet": status.applet, "cluster": status.cluster, "holdings": holdings, "reports": reports}), node)
}

#[test]
#[ignore = "builds the last release"]
fn a_node_s_folder_opens_whole() {
    let mut site = old_site();
    let spoiler = "while read -r x; do echo spoilt > state/total; touch state/junk trying; sleep 1000; done";
    let tasks = [worker(1, 0), spare(2, 0), task(3, 0, spoiler, "state = \"state\""), spare(4, 0), puppet(9, 0, "")];
    site.write("state/total", "saved");
    site.configure(1, &tasks.concat());
    site.start_broker();
    site.publish("applets/failover.ariel").ok();
    site.publish("applets/restart.ariel").ok();
    site.start_cluster(1, "restart");
    site.switch("storm").ok();
    site.deploy(
        "STABLE MEMORY 1 CONFIRMATIONS 1 END; DISTRIBUTED MEMORY 2 END
         RETRY BLOCK TASK 3; ACCEPTANCE TEST TASK 4; RETRIES 1; TIMEOUT 600 S; END
         IF [ FAULTY T1 ] THEN RESTART T1 FI",
    );
    site.kill_and_await_restart(1);
    await_recoveries(&site, None, 1);
    // The broker never hears of the second incident from the release.
    site.broker = None;
    site.kill_and_await_restart(1);
    await_recoveries(&site, Some(0), 2);
    site.as_task(9, "write 1 key stable").ok();
    site.as_task(9, "write 2 key shared").ok();
    site.stop_node(0);

    mock::run(async {
        let mut broker = Mock::at(site.broker_address, None);
        let (offered, _stream) = offer(&mut site, &mut broker).await;
        let tallies = each(&offered["reports"]["applets"]).flat_map(|applet| each(&applet["tallies"]));
        assert_eq!(tallies.map(|tally| tally["recovered"].as_u64().unwrap()).sum::<u64>(), 2, "{offered}");
        assert_eq!(each(&offered["holdings"]["floors"]).count(), 2, "{offered}");
        let recorded = incidents(&site, "--node node0");
        // It is killed in a try, so its checkpoint stays.
        let call = site.spawn("call", &mut site.command(&["call", "--node", "node0", "3", "x"]));
        wait_until("the try is under way", || site.path("trying").exists());
        site.nodes.clear();
        drop(call);
        wait_until("its tasks have ended", || site.processes().is_empty());

        // The second start opens whatever the first has made of the folder.
        for _ in 0..2 {
            let (again, _stream) = offer(New.on(&mut site), &mut broker).await;
            assert_eq!(losses(&offered, &again, &["age_ms"]), [""; 0]);
            await_kept("the node's history", &recorded, &[], || incidents(&site, "--node node0"));
            assert_eq!(
                [1, 2].map(|memory| site.as_task(9, &format!("read {memory} key")).ok()),
                ["stable\n", "shared\n"]
            );
            assert!(site.read("state/total") == "saved" && !site.path("state/junk").exists());
            site.stop_node(0);
        }
    });
    site.start_broker();
    site.start_node(0);
    await_recoveries(&site, None, 2);
}

//! Thresholds, keys that are added and revoked, and certificates.

use tonic::transport::{Certificate, Identity, ServerTlsConfig};

use super::{
    await_own, await_version,
    mock::{self, Mock, signed},
    reload,
};
use crate::{
    applets::RESTART,
    harness::{Outcome, Signal, Site, is_alive, signal, task_in, wait_until, worker},
};

#[test]
fn a_revoked_key_takes_its_applet_out_of_force_and_its_floor_with_it() {
    let mut site = Site::new();
    site.run(&["keygen", "stolen"]).ok();
    site.configure(3, &(worker(1, 0) + &worker(2, 1)));
    site.edit("cluster.toml", "\"release.pub\"", "\"release.pub\", \"stolen.pub\"");
    let (real, thief) = (site.broker_address, site.addresses[6]);
    site.edit("cluster.toml", &format!("{real}"), &format!("{thief}\", \"http://{real}"));
    mock::run(async {
        let mut broker = Mock::at(thief, None);
        (0..3).for_each(|id| site.start_node(id));
        site.await_manager(2);
        let mut node = broker.caller().await;
        node.assign(&signed(&site, 2, RESTART, &["release"]), true).await.unwrap();
        node.assign(&signed(&site, u32::MAX, RESTART, &["stolen"]), true).await.unwrap();
        (0..3).for_each(|id| await_version(&site, id, u32::MAX));
    });
    let pids = [1, 2].map(|task| site.await_run(task, 1));
    site.edit("cluster.toml", ", \"stolen.pub\"", "");
    for id in [2, 0, 1] {
        reload(&site, id).unwrap();
        let own = await_own(&site, id, "it has no applet", |own| own["applet"].is_null());
        assert!(own["problems"].to_string().contains("restart@4294967295 is out of force since the reload"), "{own}");
    }
    signal(pids[0], Signal::KILL);
    site.await_status(Some(0), "the error waits", |status| task_in(status, 1)["pending"][0] == 137);

    // The floor that the good key set still holds.
    site.edit("policies/plant.toml", "[\"restart\"]", "[\"restart@1\", \"restart@3\"]");
    site.start_broker();
    site.run(&["publish", "applets/restart.ariel", "--key", "release.key", "--version", "1"]).ok();
    site.await_status(None, "version 1 is refused", |status| {
        status.to_string().contains("version 2 of restart was accepted before")
    });
    assert_eq!(site.runs(1).len(), 1);
    site.run(&["publish", "applets/restart.ariel", "--key", "release.key", "--version", "3"]).ok();
    site.await_applet("restart", 3);
    site.await_run(1, 2);
    assert!(is_alive(pids[1]) && !site.status(Some(0)).to_string().contains("out of force"));
}

#[test]
fn a_revocation_by_mistake_is_undone_without_a_broker_by_a_reload_or_a_restart() {
    let mut site = Site::running(2, &worker(1, 0));
    site.run(&["keygen", "wrong"]).ok();
    site.broker = None;
    for (round, by_restart) in [(1, false), (2, true)] {
        site.edit("cluster.toml", "release.pub", "wrong.pub");
        [0, 1].into_iter().for_each(|id| reload(&site, id).unwrap());
        let given_up =
            || (site.read("node0.log") + &site.read("node1.log")).matches("the cluster has no applet").count();
        wait_until("the cluster has no applet", || given_up() == round);
        site.edit("cluster.toml", "wrong.pub", "release.pub");
        if by_restart {
            site.start_node(1);
        } else {
            reload(&site, 1).unwrap();
        }
        await_version(&site, 1, 1);
        reload(&site, 0).unwrap();
        await_version(&site, 0, 1);
        site.kill_and_await_restart(1);
    }
}

#[test]
fn a_threshold_needs_that_many_keys_and_a_countersigned_applet_outlasts_a_rotation() {
    mock::run(async {
        let mut site = Site::new();
        ["second", "third"].into_iter().for_each(|key| drop(site.run(&["keygen", key]).ok()));
        site.configure(1, &worker(1, 0));
        site.edit("cluster.toml", "\"release.pub\"", "\"release.pub\", \"second.pub\"");
        let mut broker = Mock::at(site.broker_address, None);
        site.start_node(0);
        let (mut node, pid) = (broker.caller().await, site.await_run(1, 1));
        let by = |keys: &[&str]| signed(&site, 1, RESTART, keys);
        node.assign(&by(&["release"]), true).await.unwrap();

        site.edit("cluster.toml", "secret_file", "threshold = 2\nsecret_file");
        reload(&site, 0).unwrap();
        assert!(!node.leaves().await);
        let mut node = broker.caller().await;
        assert!(node.status.applet.is_none() && node.holdings.held.is_empty(), "{:?}", node.offer);
        assert!(node.assign(&by(&[]), false).await.unwrap_err().needs_file);
        let nack = node.assign(&by(&["release", "third"]), true).await.unwrap_err();
        assert!(nack.reason.contains("signed by 1 of the 2 trusted keys"), "{nack:?}");
        node.assign(&by(&["release", "second"]), true).await.unwrap();

        node.assign(&by(&["release", "second", "third"]), true).await.unwrap();
        site.edit("cluster.toml", "release.pub", "third.pub");
        reload(&site, 0).unwrap();
        let node = broker.caller().await;
        assert!(node.status.applet == Some(by(&[]).reference()) && node.holdings.floors.len() == 1, "{:?}", node.offer);
        assert!(is_alive(pid) && site.read("node0.log").matches("out of force").count() == 1);
    });
}

#[test]
fn a_reload_brings_back_the_saved_applet_that_a_wrong_file_kept_out_at_the_start() {
    let mut site = Site::scripted(1, &worker(1, 0), &format!("TASK 1 IS NODE 0\n{RESTART}"));
    site.run(&["keygen", "wrong"]).ok();
    site.broker = None;
    for (right, wrong) in [("release.pub", "wrong.pub"), ("id = 1\n", "id = 7\n")] {
        site.stop_node(0);
        site.edit("cluster.toml", right, wrong);
        site.start_node(0);
        reload(&site, 0).unwrap();
        let own = await_own(&site, 0, "it says why", |own| own["problems"].to_string().contains("restart@1 is"));
        assert!(own["applet"].is_null(), "{own}");
        site.edit("cluster.toml", wrong, right);
        reload(&site, 0).unwrap();
        await_own(&site, 0, "it is back", |own| own["version"] == 1 && !own["problems"].to_string().contains("applet"));
        site.kill_and_await_restart(1);
    }
}

#[test]
fn every_key_of_one_file_counts_at_broker_and_node() {
    let mut site = Site::new();
    site.run(&["keygen", "second"]).ok();
    site.write("release.pub", site.read("release.pub") + &site.read("second.pub"));
    std::fs::remove_file(site.path("second.pub")).unwrap();
    site.configure(1, "threshold = 2");
    site.start_broker_with(&["--threshold", "2"]);
    site.run(&["publish", "applets/restart.ariel", "--key", "release.key", "--key", "second.key"]).ok();
    site.start_cluster(1, "restart");
}

/// An authority, and a certificate that it has signed for the broker and one for the node.
fn certify(site: &Site) {
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let leaf =
        format!("-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{}", site.ip());
    for (name, rest) in [("ca", ""), ("server", &leaf), ("client", &leaf)] {
        let command = format!("{new} -subj /CN={name} -keyout {name}.key -out {name}.pem {rest}");
        Outcome::of(&mut site.program("sh", &["-c", &command])).ok();
    }
}

#[test]
fn a_node_takes_up_tls_and_a_client_certificate_at_a_reload() {
    mock::run(async {
        let mut site = Site::new();
        certify(&site);
        site.configure(1, &worker(1, 0));
        site.edit("cluster.toml", "http://", "https://");
        let tls = ServerTlsConfig::new()
            .identity(Identity::from_pem(site.read("server.pem"), site.read("server.key")))
            .client_ca_root(Certificate::from_pem(site.read("ca.pem")));
        let mut broker = Mock::at(site.broker_address, Some(tls));
        site.start_node(0);
        site.await_log("node0", "--tls-ca, or tls.ca");
        site.edit("cluster.toml", "secret_file", "tls = { ca = \"ca.pem\" }\nsecret_file");
        reload(&site, 0).unwrap();
        await_own(&site, 0, "it is turned away", |own| {
            let problems = own["problems"].to_string();
            problems.contains("no broker") && !problems.contains("--tls-ca, or tls.ca")
        });
        site.edit("cluster.toml", "\"ca.pem\"", "\"ca.pem\", cert = \"client.pem\", key = \"client.key\"");
        reload(&site, 0).unwrap();
        assert_eq!(broker.caller().await.assign(&signed(&site, 1, RESTART, &["release"]), true).await, Ok(()));
    });
}

#[test]
fn wrong_thresholds_and_certificates_are_refused_on_their_line() {
    let site = Site::new();
    certify(&site);
    for (keys, place, problem) in [
        ("threshold = 2", "7:13", "a threshold of 2 cannot be met by these keys; choose one from 1 to 1"),
        ("threshold = 0", "7:13", "a threshold of 0 cannot be met"),
        ("threshold = -1", "7:13", "expected a whole number"),
        ("tls = true", "7:7", "expected a table, as in tls = { ca"),
        ("tls = { cart = \"client.pem\" }", "7:9", "did you mean `cert`?"),
        ("tls = { ca = \"none.pem\" }", "7:14", "none.pem: cannot read it"),
        ("tls = { ca = \"ca.key\" }", "7:14", "it holds no certificate"),
        ("tls = { key = \"client.key\" }", "7:15", "`cert` and `key` go together"),
        ("[tls]\ncert = \"client.key\"\nkey = \"server.key\"", "8:8", "it holds no certificate"),
        ("[tls]\ncert = \"client.pem\"\nkey = \"server.key\"", "9:7", "it is not the key of"),
    ] {
        site.configure(1, keys);
        let said = site.run(&["check", "cluster.toml"]).fails(1, problem);
        assert!(said.contains(&format!("cluster.toml:{place}: ")), "{said}");
    }
}

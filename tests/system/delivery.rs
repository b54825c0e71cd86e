//! Getting the right applet to a node, whatever goes wrong on the way.

use std::{
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use rcode_proto::{Applet, v1};

use crate::{
    applets::{self, RESTART},
    harness::{Site, each, node_in, task_in, wait_until, worker},
};

fn saved_applet(site: &Site) -> String {
    let state: serde_json::Value = serde_json::from_str(&site.read("node0/state.json")).unwrap();
    format!("node0/{}", state["state"]["applet"].as_str().unwrap())
}

#[test]
fn a_node_starts_from_its_saved_applet_which_is_the_published_bytes() {
    let mut site = Site::running(1, &worker(1, 0));
    site.switch("calm").ok();
    let request = v1::GetAppletRequest { name: "restart".into(), ..Default::default() };
    let published = applets::runtime().block_on(async { applets::admin(&site).await.get_applet(request).await });
    assert_eq!(fs::read(site.path(&saved_applet(&site))).unwrap(), published.unwrap().into_inner().file);
    site.await_run(1, 1);
    site.broker = None;
    site.start_node(0);
    site.await_run(1, 2);
    site.kill_and_await_restart(1);
    let status = site.await_status(Some(0), "it misses the broker", |status| status.to_string().contains("no broker"));
    assert!(
        status["nodes"][0]["applet"] == "restart"
            && status["nodes"][0]["version"] == 1
            && status["environments"].is_null()
    );
}

#[test]
fn a_node_with_damaged_state_says_so_runs_no_applet_and_fetches_again() {
    let mut site = Site::running(1, &worker(1, 0));
    type Damage = fn(&mut Vec<u8>);
    let damages: [(bool, Damage); 4] = [
        (true, |file| file[60] ^= 4),
        (true, Vec::clear),
        (false, |file| file.truncate(30)),
        (false, |file| *file = String::from_utf8_lossy(file).replace("\"version\":1", "\"version\":7").into()),
    ];
    for (in_applet, damage) in damages {
        site.switch("calm").ok();
        site.broker = None;
        site.stop_node(0);
        let name = if in_applet { saved_applet(&site) } else { "node0/state.json".to_owned() };
        let mut file = fs::read(site.path(&name)).unwrap();
        damage(&mut file);
        site.write(&name, file);
        site.start_node(0);
        let status = site.await_status(Some(0), "the task runs", |status| task_in(status, 1)["state"] == "running");
        assert!(
            status["nodes"][0]["applet"].is_null() && status["nodes"][0]["problems"].to_string().contains("damaged"),
            "{status}"
        );
        site.start_broker();
        site.await_applet("restart", 1);
    }
}

#[test]
fn a_lying_broker_can_only_choose_among_signed_applets_that_are_no_older() {
    let mut site = Site::new();
    site.run(&["keygen", "second"]).ok();
    site.configure(1, &worker(1, 0));
    site.edit("cluster.toml", "\"release.pub\"", "\"release.pub\", \"second.pub\"");
    let keys = [applets::key(&site, "release"), applets::key(&site, "second")];
    let signed = |version, source, key: usize| {
        Applet::seal(&applets::content(version, source), Some(&keys[key])).unwrap().file().to_vec()
    };
    applets::runtime().block_on(async {
        let mut victims = applets::lying_broker(&site);
        site.start_node(0);
        let mut node = victims.recv().await.unwrap();
        assert_eq!(
            (node.assign(signed(2, RESTART, 0)).await, node.assign(signed(3, RESTART, 1)).await),
            (Ok(()), Ok(()))
        );
        let mut bad = applets::bad_files(&keys[0]);
        bad.push((signed(9, "IF [ FAULTY T8 ] THEN STOP T8 FI", 0), "needs T8"));
        bad.push((signed(9, "INJECT MFAULT ON NODE 0 AFTER 5 S", 0), "INJECT, which needs `allow_injection = true`"));
        for (file, reason) in bad {
            let refusal = node.assign(file).await.unwrap_err();
            assert!(refusal.contains(reason), "{refusal}");
        }
        // The floor holds also across a restart, and when the state file is lost to damage.
        for damaged in [false, true] {
            site.nodes.clear();
            if damaged {
                site.write("node0/state.json", "{");
            }
            site.start_node(0);
            let refusal = victims.recv().await.unwrap().assign(signed(2, RESTART, 0)).await.unwrap_err();
            assert!(refusal.contains("version 3 of restart was accepted before"), "{refusal}");
        }
    });
}

#[test]
fn an_activation_that_fails_for_a_passing_reason_is_tried_again() {
    let site = Site::running(1, &worker(1, 0));
    site.switch("calm").ok();
    // A folder in the place of the draft makes the save fail, also for root.
    site.write("node0/state.json.new/obstacle", "");
    site.publish("applets/restart.ariel").ok();
    site.await_status(None, "the failure shows", |status| {
        node_in(status, 0)["waiting"].to_string().contains("state.json: cannot write it")
    });
    fs::remove_dir_all(site.path("node0/state.json.new")).unwrap();
    site.await_status(None, "it converges", |status| {
        node_in(status, 0)["waiting"].is_null() && node_in(status, 0)["version"] == 2
    });
    assert!(site.read("node0/state.json").contains("\"name\":\"restart\",\"version\":2"));
}

#[test]
fn a_refused_version_is_sent_once_and_the_next_arrives() {
    let mut site = Site::running(1, &worker(1, 0));
    site.run(&["keygen", "other"]).ok();
    site.start_broker();
    site.await_applet("restart", 1);
    site.run(&["publish", "applets/restart.ariel", "--key", "other.key"]).ok();
    site.switch("calm").fails(1, "node 0 still runs restart@1");
    let node = node_in(&site.status(None), 0).clone();
    assert!(node["version"] == 1 && node["passed_over"][0]["version"] == 2, "{node}");
    assert!(node["passed_over"][0]["reason"].as_str().unwrap().ends_with("which is not trusted"));
    assert!(site.run(&["status"]).ok().contains("passed over restart@2: refused: it is signed by key"));
    // Each of these has the broker choose again.
    site.publish("applets/failover.ariel").ok();
    site.switch("calm").fails(1, "passed over restart@2");
    site.kill_and_await_restart(1);
    site.publish("applets/restart.ariel").ok();
    site.await_applet("restart", 3);
    site.await_log("node0", "restart@3 is in force");
    assert_eq!(site.read("node0.log").matches("refused restart@2").count(), 1);
}

#[test]
fn a_cluster_gets_the_first_applet_that_it_can_run_and_status_says_why_not_the_others() {
    let site = Site::running(2, &worker(1, 0));
    site.edit("policies/plant.toml", "[\"failover\",", "[\"missing\", \"failover\",");
    wait_until("the policy is loaded", || site.read("broker.log").matches("loaded plant.toml").count() == 2);
    let said = site.switch("storm").ok();
    assert!(said.contains("restart@1 runs on 2 nodes\n  passed over missing: it is not published\n  passed over failover@1: it needs T2"), "{said}");
    let status = site.status(None);
    assert_eq!(
        each(&node_in(&status, 1)["passed_over"]).map(|passed| passed["applet"].as_str().unwrap()).collect::<Vec<_>>(),
        ["missing", "failover"]
    );
}

#[test]
fn a_connection_that_goes_silent_is_noticed_at_both_ends() {
    let mut site = Site::new();
    site.configure(1, &worker(1, 0));
    let proxy = TcpListener::bind((site.ip(), 0)).unwrap();
    site.edit("cluster.toml", &site.broker_address.to_string(), &proxy.local_addr().unwrap().to_string());
    // Connections up to this number carry nothing more, and stay open.
    let (silenced, broker) = (Arc::new(AtomicUsize::new(0)), site.broker_address);
    let bound = Arc::clone(&silenced);
    site.start_broker();
    std::thread::spawn(move || {
        let mut open = Vec::new();
        for (number, near) in (1..).zip(proxy.incoming().flatten()) {
            let Ok(far) = TcpStream::connect(broker) else { return };
            for (from, to) in [(&near, &far), (&far, &near)] {
                let (mut from, mut to, silenced, mut buffer) =
                    (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&bound), [0; 4096]);
                std::thread::spawn(move || {
                    while let Ok(len @ 1..) = from.read(&mut buffer) {
                        let _ = (number > silenced.load(Ordering::SeqCst)).then(|| to.write_all(&buffer[..len]));
                    }
                });
            }
            open.push((near, far));
        }
    });
    site.publish("applets/restart.ariel").ok();
    site.start_node(0);
    site.await_applet("restart", 1);
    silenced.store(usize::MAX, Ordering::SeqCst);
    site.publish("applets/restart.ariel").ok();
    site.await_status(None, "the broker notices", |status| {
        node_in(status, 0)["connected"] == false && task_in(status, 1)["state"] == "unknown"
    });
    site.await_log("node0", "no broker");
    silenced.store(1, Ordering::SeqCst);
    assert_eq!(each(&site.await_applet("restart", 2)["nodes"]).count(), 1);
}

#[test]
fn a_broker_that_is_asked_to_stop_ends_its_streams_and_exits() {
    let mut site = Site::running(2, &worker(1, 0));
    // One peer never reads again, and one never speaks.
    site.nodes[&0].signal(crate::harness::Signal::STOP);
    let _mute = TcpStream::connect(site.broker_address).unwrap();
    assert_eq!(site.broker.take().unwrap().stop(), Some(0));
    site.await_log("node1", "it ended the stream");
}

#[test]
fn errors_wait_for_the_first_applet() {
    let mut site = Site::new();
    site.configure(1, &worker(1, 0));
    site.start_node(0);
    crate::harness::signal(site.await_run(1, 1), crate::harness::Signal::KILL);
    let status = site.await_status(Some(0), "the error is pending", |status| task_in(status, 1)["pending"][0] == 137);
    assert!(task_in(&status, 1)["state"] == "failed" && task_in(&status, 1)["pid"].is_null());
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    site.await_run(1, 2);
}

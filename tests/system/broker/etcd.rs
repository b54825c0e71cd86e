//! Two brokers on an etcd that the test starts.

use std::{collections::BTreeSet, net::TcpListener, process::Command};

use crate::{
    applets::RESTART,
    harness::{Daemon, Outcome, Signal, Site, each, node_in, spare, wait_for, wait_until, worker},
};

struct Pair {
    brokers: [Option<Daemon>; 2],
    members: Vec<Option<Daemon>>,
    /// The brokers' URLs, and the members' for clients and for peers.
    urls: [String; 2],
    ports: Vec<[String; 2]>,
    /// Further options of the members, and of the brokers.
    member_options: &'static str,
    broker_options: &'static str,
    site: Site,
}

impl Pair {
    fn new(members: usize) -> Self {
        let mut pair = Self::stopped(members);
        pair.start();
        pair
    }

    fn stopped(members: usize) -> Self {
        let site = Site::new();
        let free = [(); 15].map(|()| TcpListener::bind((site.ip(), 0)).unwrap()).map(|port| port.local_addr().unwrap());
        let free = free.into_iter().filter(|free| *free != site.broker_address && !site.addresses.contains(free));
        let mut free = free.map(|address| format!("http://{address}"));
        let urls = [format!("http://{}", site.broker_address), free.next().unwrap()];
        let ports = (0..members).map(|_| [(); 2].map(|()| free.next().unwrap())).collect();
        // The second has neither tokens nor policies of its own.
        std::fs::create_dir(site.path("policies1")).unwrap();
        let members = (0..members).map(|_| None).collect();
        Self { brokers: [None, None], members, urls, ports, member_options: "", broker_options: "", site }
    }

    fn start(&mut self) {
        (0..self.members.len()).for_each(|member| self.start_member(member));
        (0..2).for_each(|broker| self.start_broker(broker));
    }

    fn etcdctl(&self, line: &str) -> String {
        let arguments = Vec::from_iter(line.split(' ').chain(["--endpoints", &self.ports[0][0]]));
        Outcome::of(&mut self.site.program("etcdctl", &arguments)).ok()
    }

    fn compact(&self) {
        let status: serde_json::Value = serde_json::from_str(&self.etcdctl("get none -w json")).unwrap();
        self.etcdctl(&format!("compact --physical {}", status["header"]["revision"]));
    }

    #[track_caller]
    fn await_problem(&self, broker: usize, problem: &str) {
        wait_until(problem, || self.status(broker)["problems"].to_string().contains(problem));
    }

    #[track_caller]
    fn await_no_problem(&self, broker: usize) {
        wait_until("nothing is wrong", || self.status(broker)["problems"] == serde_json::json!([]));
    }

    fn start_member(&mut self, member: usize) {
        let all = Vec::from_iter(self.ports.iter().enumerate().map(|(n, [_, peer])| format!("m{n}={peer}"))).join(",");
        let [client, peer] = &self.ports[member];
        let line = format!(
            "--name m{member} --data-dir m{member} --listen-client-urls {client} --advertise-client-urls {client} \
             --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} --initial-cluster {all} {}",
            self.member_options
        );
        let mut command = self.site.program("etcd", &Vec::from_iter(line.split_whitespace()));
        self.members[member] = Some(self.site.spawn("etcd", &mut command));
    }

    fn start_broker(&mut self, broker: usize) {
        self.brokers[broker] = None;
        let log = ["broker", "node4"][broker];
        let starts = |site: &Site| site.read(&format!("{log}.log")).matches("listening on").count();
        let before = starts(&self.site);
        self.brokers[broker] = Some(self.site.spawn(log, &mut self.broker_command(broker)));
        wait_until("the broker listens", || starts(&self.site) > before);
    }

    fn broker_command(&self, broker: usize) -> Command {
        let suffix = ["", "1"][broker];
        let members = Vec::from_iter(self.ports.iter().map(|[client, _]| client.as_str())).join(",");
        let line = format!(
            "broker --data broker{suffix} --policies policies{suffix} --trust release.pub --name b{broker} \
             --etcd {members} --listen {} {}",
            self.urls[broker].trim_start_matches("http://"),
            self.broker_options
        );
        self.site.command(&Vec::from_iter(line.split_whitespace()))
    }

    fn at(&self, broker: usize, line: &str) -> Outcome {
        self.site.rcode(&format!("{line} --broker {}", self.urls[broker]))
    }

    fn status(&self, broker: usize) -> serde_json::Value {
        serde_json::from_str(&self.at(broker, "status --json").stdout).unwrap_or_default()
    }

    /// Starts three nodes. The last has the second broker first.
    fn start_nodes(&mut self) {
        ["restart", "failover"]
            .into_iter()
            .for_each(|name| drop(self.site.publish(&format!("applets/{name}.ariel")).ok()));
        for (id, [first, second]) in [(0, [0, 1]), (1, [0, 1]), (2, [1, 0])] {
            self.site.configure(3, &(worker(1, 0) + &spare(2, 1)));
            self.site.edit("cluster.toml", &self.urls[0], &format!("{}\", \"{}", self.urls[first], self.urls[second]));
            self.site.start_node(id);
            self.site.await_status(Some(id), "it has read its file", |status| status.is_object());
        }
        (0..2).for_each(|broker| self.await_fleet(broker, "restart", ["b0", "b0", "b1"]));
    }

    /// Waits until `broker` has the nodes on `applet`, at these brokers.
    #[track_caller]
    fn await_fleet(&self, broker: usize, applet: &str, at: [&str; 3]) {
        wait_until(&format!("b{broker} has all on {applet} at {at:?}"), || {
            let status = self.status(broker);
            let nodes = each(&status["nodes"]).filter(|node| node["applet"] == applet && node["connected"] == true);
            Vec::from_iter(nodes.map(|node| &node["broker"])) == at
        });
    }
}

#[test]
#[ignore = "needs etcd"]
fn brokers_share_applets_policies_pins_readings_and_tokens_and_each_answers_for_the_fleet() {
    let mut pair = Pair::new(1);
    pair.start_nodes();
    assert_eq!(pair.status(1)["brokers"], serde_json::json!(["b0", "b1"]));
    assert!(pair.at(1, "profile switch plant storm --wait").ok().contains("failover@1 runs on 3 nodes"));
    assert!((0..3).all(|id| pair.site.status(Some(id))["nodes"][0]["applet"] == "failover"));
    assert!(
        pair.at(0, "profile auto plant --wait --token-file broker1/admin.token")
            .ok()
            .contains("restart@1 runs on 3 nodes")
    );

    pair.site.condition("", "when = 'emi > 0.7 || error_rate > 0'");
    wait_until("the policy is shared", || pair.status(1)["environments"][0]["conditions"][0].is_object());
    pair.at(0, "token create roof --role sensor -o roof.token").ok();
    for (emi, applet) in [(0.9, "failover"), (0.1, "restart")] {
        pair.at(1, &format!("reading set plant emi {emi} --token-file roof.token")).ok();
        pair.await_fleet(1, applet, ["b0", "b0", "b1"]);
    }
    // The manager reports to the second broker, and the first decides.
    pair.site.await_manager(2);
    pair.site.kill_and_await_restart(1);
    pair.await_fleet(0, "failover", ["b0", "b0", "b1"]);
    assert_eq!(pair.site.audit("switch").iter().filter(|entry| entry.starts_with("broker b0")).count(), 3);
    pair.at(1, "token revoke roof").ok();
    wait_until("it has ended", || pair.at(0, "reading set plant emi 1 --token-file roof.token").code == Some(1));

    let trusted = pair.site.read("release.pub");
    pair.site.run(&["keygen", "other"]).ok();
    for (key, differs) in [(pair.site.read("other.pub"), true), (trusted, false)] {
        pair.site.write("release.pub", key);
        pair.brokers[1].as_ref().unwrap().signal(Signal::HUP);
        wait_until("status compares the keys", || {
            pair.status(0)["problems"].to_string().contains("broker b1 asks for 1 of") == differs
        });
    }

    assert_eq!(pair.brokers[0].take().unwrap().stop(), Some(0));
    pair.await_fleet(1, "failover", ["b1"; 3]);
    pair.at(1, "export etcd.backup").ok();
    // And on into an embedded store.
    Outcome::of(&mut pair.site.broker_command()).fails(1, "it has been used with etcd");
    std::fs::remove_file(pair.site.path("broker/broker.id")).unwrap();
    pair.site.start_broker();
    pair.site.rcode("import etcd.backup").ok();
    assert_eq!(each(&pair.site.json("applet list")["applets"]).count(), 2);
}

#[test]
#[ignore = "needs etcd"]
fn losing_a_broker_and_a_member_during_a_switch_leaves_every_node_on_the_new_applet() {
    let mut pair = Pair::new(3);
    pair.start_nodes();
    let pid = pair.site.await_run(1, 1);
    // Frozen, the first broker has two of the nodes and cannot pass the switch on, so that is under way when it dies.
    pair.brokers[0].as_ref().unwrap().signal(Signal::STOP);
    let switch = ["profile", "switch", "plant", "storm", "--wait", "--timeout", "50s", "--broker", &pair.urls[1]];
    let mut switch = pair.site.spawn("switch", &mut pair.site.command(&switch));
    pair.site.await_log("switch", "pinned to profile storm");
    // Both brokers are using this member.
    (pair.brokers[0], pair.members[0]) = (None, None);
    assert_eq!(switch.wait(), Some(0), "{}", pair.site.read("switch.log"));
    assert!(pair.site.read("switch.log").contains("failover@1 runs on 3 nodes"));
    assert!((0..3).all(|id| pair.site.status(Some(id))["nodes"][0]["applet"] == "failover"));
    pair.await_fleet(1, "failover", ["b1"; 3]);
    assert_eq!(pair.site.runs(1), [pid]);

    // And the other way round: the broker that was asked dies, and the command goes on at the other.
    pair.start_broker(0);
    pair.site.nodes[&0].signal(Signal::STOP);
    let either = format!("{},{}", pair.urls[1], pair.urls[0]);
    let mut switch =
        pair.site.command(&["profile", "switch", "plant", "calm", "--wait", "--timeout", "50s", "--broker", &either]);
    let mut switch = pair.site.spawn("switch", &mut switch);
    pair.site.await_log("switch", "pinned to profile calm");
    pair.brokers[1] = None;
    pair.site.nodes[&0].signal(Signal::CONT);
    assert_eq!(switch.wait(), Some(0), "{}", pair.site.read("switch.log"));
    pair.await_fleet(0, "restart", ["b0"; 3]);
}

#[test]
#[ignore = "needs etcd"]
fn concurrent_publishes_at_two_brokers_never_share_a_version_while_a_member_dies() {
    let mut pair = Pair::new(3);
    let member = pair.members[0].take();
    let publish = |publisher: usize| {
        let publish = |n| {
            let (file, source) = (format!("{publisher}/same.ariel"), format!("# {publisher} {n}\n{RESTART}"));
            pair.site.write(&file, &source);
            let said = pair.at(publisher % 2, &format!("publish {file} --key release.key")).ok();
            (said.trim().replace("published ", ""), source)
        };
        Vec::from_iter((0..8).map(publish))
    };
    let published = std::thread::scope(|scope| {
        let publishers = [0, 1, 2, 3].map(|publisher| scope.spawn(move || publish(publisher)));
        wait_until("some are published", || pair.site.audit("publish").len() > 4);
        drop(member);
        publishers.map(|publisher| publisher.join().unwrap()).concat()
    });
    let versions = BTreeSet::from_iter(published.iter().map(|(applet, _)| applet.clone()));
    assert_eq!(versions, (1..=32).map(|version| format!("same@{version}")).collect());
    for (applet, source) in published {
        assert_eq!(pair.at(1, &format!("applet show {applet} --source")).ok(), source);
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_broker_whose_watch_was_compacted_away_resynchronises() {
    let mut pair = Pair::new(1);
    pair.start_nodes();
    pair.brokers[1].as_ref().unwrap().signal(Signal::STOP);
    // This breaks its watch, so that nothing waits for it in a socket.
    pair.members[0] = None;
    pair.start_member(0);
    wait_until("it is switched", || pair.at(0, "profile switch plant storm").code == Some(0));
    pair.at(0, "publish applets/failover.ariel --key release.key").ok();
    pair.etcdctl("put other key");
    pair.compact();
    pair.brokers[0] = None;
    pair.brokers[1].as_ref().unwrap().signal(Signal::CONT);
    // No call has it ask etcd.
    for id in 0..3 {
        pair.site.await_status(Some(id), "it follows", |status| {
            status["nodes"][0]["applet"] == "failover" && status["nodes"][0]["version"] == 2
        });
    }
    pair.await_fleet(1, "failover", ["b1"; 3]);
}

#[test]
#[ignore = "needs etcd"]
fn without_etcd_brokers_say_so_and_recovery_goes_on_until_it_is_back() {
    let mut pair = Pair::new(1);
    pair.start_nodes();
    pair.members[0] = None;
    wait_until("it says so", || pair.status(0)["problems"].to_string().contains("has sent its nodes away"));
    pair.at(0, "profile switch plant storm").fails(1, "cut off from etcd");
    pair.site.kill_and_await_restart(1);
    pair.start_member(0);
    let connected =
        |status: &serde_json::Value| each(&status["nodes"]).filter(|node| node["connected"] == true).count();
    wait_until("the nodes are back", || connected(&pair.status(0)) == 3 && pair.status(0)["problems"][0].is_null());
    let said =
        wait_for("it serves", || Some(pair.at(1, "profile switch plant storm --wait")).filter(|it| it.code == Some(0)));
    assert!(said.stdout.contains("failover@1 runs on 3 nodes"), "{said:?}");
}

#[test]
#[ignore = "needs etcd"]
fn on_a_full_etcd_brokers_start_serve_and_export_and_go_on_once_there_is_room() {
    let mut pair = Pair::stopped(1);
    pair.member_options = "--quota-backend-bytes 4000000";
    pair.start();
    pair.start_nodes();
    pair.site.write("filler", "x".repeat(500_000));
    let fill = format!("etcdctl --endpoints {} put filler <filler", pair.ports[0][0]);
    wait_until("etcd is full", || Outcome::of(&mut pair.site.program("sh", &["-c", &fill])).stderr.contains("space"));
    (0..2).for_each(|broker| pair.await_problem(broker, "etcd is full"));
    pair.at(0, "profile switch plant storm").fails(1, "etcd is full");
    pair.site.kill_and_await_restart(1);
    pair.site.stop_node(1);
    wait_until("the other broker sees it go", || node_in(&pair.status(1), 1)["connected"] != true);

    // A node that has nothing gets its applet, from a broker that has just started.
    pair.start_broker(0);
    std::fs::remove_dir_all(pair.site.path("node1")).unwrap();
    pair.site.configure(3, &(worker(1, 0) + &spare(2, 1)));
    pair.site.start_node(1);
    wait_until("it is served", || {
        let status = pair.status(0);
        each(&status["nodes"]).any(|it| it["id"] == 1 && it["connected"] == true && it["applet"] == "restart")
    });
    for broker in 0..2 {
        pair.await_problem(broker, "etcd is full");
        pair.at(broker, "export full.backup").ok();
        assert!(pair.at(broker, "log --all").ok().contains("published failover@1"));
    }
    assert!(!(pair.site.read("broker.log") + &pair.site.read("node4.log")).contains("sent its nodes away"));

    pair.etcdctl("del filler");
    pair.compact();
    pair.etcdctl("defrag");
    pair.etcdctl("alarm disarm");
    (0..2).for_each(|broker| pair.await_no_problem(broker));
    wait_until("each knows the whole fleet", || {
        (0..2).all(|broker| each(&pair.status(broker)["nodes"]).filter(|node| node["connected"] == true).count() == 3)
    });
    assert!(pair.at(1, "profile switch plant storm --wait").ok().contains("failover@1 runs on 3 nodes"));
    assert!(pair.at(0, "import full.backup").ok().starts_with("imported nothing"));
}

#[test]
#[ignore = "needs etcd"]
fn brokers_speak_tls_to_etcd_and_take_up_new_certificates_on_sighup() {
    let mut pair = Pair::stopped(1);
    pair.site.certify("ca", &["member", "client"]);
    pair.site.certify("other", &["stranger"]);
    pair.ports[0][0] = pair.ports[0][0].replace("http:", "https:");
    pair.member_options =
        "--cert-file member.pem --key-file member.pem.key --client-cert-auth --trusted-ca-file ca.pem";
    pair.broker_options = "--etcd-ca ca.pem --etcd-cert client.pem --etcd-key client.pem.key";
    pair.start();
    pair.at(0, "publish applets/restart.ariel --key release.key").ok();

    let right = pair.broker_options;
    let mistakes = [
        ("--etcd-ca other.pem", "name that with --etcd-ca"),
        ("--etcd-ca ca.pem", "client certificate"),
        ("--etcd-ca ca.pem --etcd-cert stranger.pem --etcd-key stranger.pem.key", "--trusted-ca-file"),
        ("--etcd-ca client.pem.key", "client.pem.key: it holds no certificate"),
    ];
    let listen = std::mem::replace(&mut pair.urls[1], format!("{}:0", pair.site.ip()));
    let commands = mistakes.map(|(options, message)| {
        pair.broker_options = options;
        (pair.broker_command(1), message)
    });
    std::thread::scope(|scope| {
        drop(commands.map(|(mut command, message)| scope.spawn(move || Outcome::of(&mut command).fails(1, message))));
    });
    (pair.urls[1], pair.broker_options) = (listen, right);

    let key = pair.site.read("client.pem.key");
    pair.site.write("client.pem.key", "half written");
    pair.brokers[0].as_ref().unwrap().signal(Signal::HUP);
    pair.await_problem(0, "nothing has changed: client.pem.key: it holds no private key");
    pair.at(0, "profile switch plant storm").ok();
    pair.site.write("client.pem.key", key);

    // A new authority, so that neither end takes the other's old certificate.
    pair.members[0] = None;
    pair.site.certify("ca", &["member", "client"]);
    pair.start_member(0);
    for broker in 0..2 {
        pair.await_problem(broker, "has sent its nodes away");
        pair.brokers[broker].as_ref().unwrap().signal(Signal::HUP);
        pair.await_no_problem(broker);
    }
    pair.at(0, "publish applets/restart.ariel --key release.key").ok();
    assert!(pair.at(1, "applet list").ok().contains("restart@2"));
}

#[test]
#[ignore = "needs etcd"]
fn what_is_too_large_for_etcd_is_named_and_holds_up_nothing_else() {
    let padding = "# padding\n".repeat(200_000);
    let mut old = super::with_broker();
    let policy = |environment: &str| old.read("policies/plant.toml").replace("\"plant\"", &format!("'{environment}'"));
    let (large, small) = (policy("large") + &padding, policy("small"));
    old.write("policies/a.toml", &large);
    old.write("policies/b.toml", &small);
    old.start_broker();
    old.write("large.ariel", format!("{RESTART}{padding}"));
    for file in ["applets/restart.ariel", "large.ariel", "applets/failover.ariel"] {
        old.publish(file).ok();
    }
    old.rcode("token create roof --role read -o roof.token").ok();
    old.rcode("export all.backup").ok();

    let mut pair = Pair::stopped(1);
    pair.site.write("release.pub", old.read("release.pub"));
    pair.site.write("policies/a.toml", &large);
    pair.start();
    let environments = |pair: &Pair| Vec::from_iter(each(&pair.status(1)["environments"]).map(|it| it["name"].clone()));
    assert_eq!(environments(&pair), ["plant"]);
    pair.await_problem(0, "policies/a.toml: it is not in force: that is more than etcd takes at once");
    std::fs::remove_file(pair.site.path("policies/a.toml")).unwrap();
    pair.await_no_problem(0);

    let import = format!("import {}", old.path("all.backup").display());
    pair.at(0, &import).fails(1, "imported except for large@1, a.toml: that is more than etcd takes at once");
    assert_eq!(environments(&pair), ["plant", "small"]);
    let listed = pair.at(0, &format!("applet list --token-file {}", old.path("roof.token").display())).ok();
    assert!(listed.contains("restart@1") && listed.contains("failover@1") && !listed.contains("large"), "{listed}");

    pair.members[0] = None;
    pair.member_options = "--max-request-bytes 4000000";
    pair.start_member(0);
    let said = wait_for("it serves", || Some(pair.at(0, &import)).filter(|it| it.code == Some(0))).stdout;
    assert!(said.starts_with("imported 1 applet, 1 policy"), "{said}");
    pair.start_broker(1);
    assert_eq!(environments(&pair), ["large", "plant", "small"]);
    assert_eq!(pair.at(1, "applet show large --source").ok(), old.read("large.ariel"));
}

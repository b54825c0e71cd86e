//! A wrong key, token, path, port, cluster file or policy: one clear message, the documented status, and no change.

use std::{collections::BTreeSet, net::TcpListener, path::PathBuf};

use crate::harness::{Outcome, Site, worker};

fn files(folder: PathBuf) -> BTreeSet<PathBuf> {
    let entries = folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| files(path.clone()).into_iter().chain([path])).collect()
}

#[track_caller]
fn assert_refused(site: &Site, command: &mut std::process::Command, message: &str) {
    assert_exits(1, site, command, message);
}

#[track_caller]
fn assert_exits(status: i32, site: &Site, command: &mut std::process::Command, message: &str) {
    let before = files(site.path(""));
    let said = Outcome::of(command).fails(status, message);
    assert!(said.starts_with("error: ") && said.lines().count() == 1, "{said}");
    assert_eq!(files(site.path("")), before, "{said}");
}

#[test]
fn a_wrong_cluster_file_starts_nothing() {
    let site = Site::new();
    site.write("short.secret", "hunter2\n");
    let address = site.addresses[0].to_string();
    for (right, wrong, message) in [
        ("command", "comand", "cluster.toml:10:1: unknown key `comand`; did you mean `command`?"),
        ("node = 0", "node = 4", "cluster.toml:9:8: there is no node 4; the ids are 0, 1"),
        ("id = 2", "id = 1", "two tasks have the id 1"),
        ("id = 2", "id = -2", "expected a whole number"),
        ("[[node]]\nid = 1", "[[node]]\nid = 0", "two nodes have the id 0"),
        ("app = \"app\"", "", "the key `app` is missing"),
        ("app = \"app\"", "app = “app”", "typographic quote"),
        (
            "app = \"app\"",
            "app = \"app\"\npartition = \"majorty\"",
            "unknown value `majorty`; did you mean `majority`?",
        ),
        ("app = \"app\"", "app = \"app\"\npartition = \"majority\"\nlease = \"100ms\"", "need a lease of 1s 200ms"),
        ("app = \"app\"", "app = \"app\"\nlease = \"5s\"", "only with partition"),
        ("node = 0", "node = 0\nstop_grace = 5", "expected a string"),
        ("node = 0", "node = 0\nstop_grace = \"5\"", "`5` is not a duration"),
        ("node = 0", "node = 0\nprobe = { htp = \"x\" }", "unknown key `htp`; did you mean `http`?"),
        ("node = 0", "node = 0\nprobe = {}", "a probe has one of `command`, `tcp` and `http`"),
        ("node = 0", "node = 0\nprobe = { tcp = \"8080\" }", "`8080` is not an address"),
        ("node = 0", "node = 0\nprobe = { http = \"https://localhost/\" }", "for https or a password"),
        ("node = 0", "node = 0\nprobe = { http = \"http://localhost:99999/\" }", "write a URL as in"),
        ("node = 0", "node = 0\nenv = { WATCHDOG_USEC = \"1s\" }", "write a number of microseconds"),
        ("node = 0", "node = 0\nstate = \"x/..\"", "a retry would put this cluster file back too"),
        ("node = 0", "node = 0\nstate = \"node0/x\"", "keep each task's `state`, and the node's --data, apart"),
        ("[[node]]", "[[hook]]\nid = 1\ncommand = []\n[[node]]", "the command is empty"),
        ("[[node]]", "[[hook]]\nid = 1\nnode = 5\ncommand = [\"x\"]\n[[node]]", "there is no node 5"),
        ("[[node]]", "[[hook]]\nid = 1\ntimeout = \"0s\"\ncommand = [\"x\"]\n[[node]]", "could never run"),
        ("[[node]]", "[[metric]]\nname = \"json\"\ncommand = [\"x\"]\n[[node]]", "a metric `json` already"),
        (&address, "127.0.0.1:99999", "is not an address"),
        ("http://", "", "is not a broker's URL"),
        ("release.pub", "release.key", "this is a private key"),
        ("release.pub", "lost.pub", "lost.pub: cannot read it: no such file"),
        ("cluster.secret", "short.secret", "has 7 bytes and needs 32"),
        ("node.token", "lost.token", "token_file: "),
    ] {
        site.configure(2, &(worker(1, 0) + &worker(2, 1)));
        site.edit("cluster.toml", right, wrong);
        assert_refused(&site, &mut site.node_command(0), message);
    }
    site.run(&["check", "cluster.toml"]).fails(1, "token_file: ");
    site.configure(1, "");
    assert_exits(2, &site, &mut site.node_command(7), "it has no node 7; pass --id with one of 0");
    assert_refused(
        &site,
        &mut site.command(&["node", "--config", "lost.toml", "--id", "0", "--data", "x"]),
        "lost.toml: cannot read it",
    );
    let cramped = ["-c", "ulimit -n 60; exec \"$0\" node --config cluster.toml --id 0 --data x", crate::harness::RCODE];
    assert_refused(&site, &mut site.program("sh", &cramped), "needs 68 open files");
    let _taken = TcpListener::bind(site.addresses[0]).unwrap();
    assert_refused(&site, &mut site.node_command(0), "address already in use");
}

#[test]
fn a_broker_that_cannot_start_writes_nothing() {
    let site = Site::new();
    let address = site.broker_address.to_string();
    let broker = |listen: &str, policies: &str, key: &str| {
        site.command(&["broker", "--data", "new", "--listen", listen, "--policies", policies, "--trust", key])
    };
    assert_refused(&site, &mut broker(&address, "lost", "release.pub"), "lost: cannot list it: no such file");
    assert_refused(&site, &mut broker(&address, "policies", "cluster.secret"), "not an Ed25519 public key");
    assert_refused(&site, &mut broker("0.0.0.0:0", "policies", "release.pub"), "--insecure");
    Outcome::of(&mut broker("127.0.0.1:99999", "policies", "release.pub")).fails(2, "a port up to 65535");
    let taken = TcpListener::bind(&address).unwrap();
    assert_refused(
        &site,
        &mut broker(&address, "policies", "release.pub"),
        "address already in use; choose another --listen",
    );
    drop(taken);
    site.edit("policies/plant.toml", "default = \"calm\"", "default = \"clam\"");
    assert_refused(
        &site,
        &mut broker(&address, "policies", "release.pub"),
        "policies/plant.toml:3:11: environment `plant` has no profile `clam`",
    );
}

#[test]
fn a_data_folder_has_one_user_at_a_time() {
    let site = Site::running(1, &worker(1, 0));
    site.await_run(1, 1);
    site.switch("calm").ok();
    site.configure(2, "");
    assert_refused(
        &site,
        &mut site.command(&["node", "--config", "cluster.toml", "--id", "1", "--data", "node0"]),
        "another node is using",
    );
    let second =
        ["broker", "--data", "broker", "--listen", "127.0.0.1:0", "--policies", "policies", "--trust", "release.pub"];
    assert_refused(&site, &mut site.command(&second), "another broker is using it");
    site.kill_and_await_restart(1);
}

#[test]
fn a_wrong_command_changes_nothing_at_the_broker() {
    let mut site = Site::new();
    assert_refused(&site, &mut site.command(&["status"]), "cannot reach a broker at http://127.");
    site.start_broker();
    site.run(&["keygen", "stranger"]).ok();
    site.write("key.der", b"\x30\x2e\x02\x01\0\x30\x05");
    let before = site.status(None);
    for (arguments, message) in [
        ("publish applets/restart.ariel --key stranger.key", "which is not trusted"),
        ("publish applets/restart.ariel --key release.pub", "release.pub: this is a public key"),
        ("publish applets/restart.ariel --key release.key --name a@b", "cannot be a name"),
        ("publish applets --key release.key", "name a file, not a folder"),
        ("publish applets/restart.ariel --key release.key --token-file broker/node.token", "that is the node token"),
        ("profile switch plant storm --token-file broker/node.token", "that is the node token"),
        ("profile switch plant storm --token-file cluster.secret", "does not know that token"),
        ("profile switch plant strom", "has no profile `strom`; did you mean `storm`?"),
        ("profile switch plnt storm", "did you mean `plant`?"),
        ("status --token-file cluster.toml", "does not hold a token"),
        ("status --node applets", "no node is running with this data folder"),
        ("inspect restart", "no applet `restart` is published"),
        ("keygen release", "release.key: cannot create it: file exists"),
        ("keygen lost/key", "lost/key.key: cannot create it"),
        ("init applets", "it is not empty"),
        ("compile applets/restart.ariel -o applets/restart.ariel", "would be overwritten"),
        ("compile applets/restart.ariel -o release.key", "would be overwritten"),
        ("publish applets/restart.ariel --key key.der", "`openssl pkey -inform DER`"),
    ] {
        assert_refused(&site, site.command(&[]).args(arguments.split(' ')), message);
    }
    assert_eq!(site.status(None), before);
}

#[test]
fn wrong_usage_exits_with_2() {
    let site = Site::new();
    site.run(&["publish", "applets/restart.ariel"]).fails(2, "--key");
    site.run(&["status", "--broker", "127.0.0.1:7400"]).fails(2, "write it as in http://127.0.0.1:7400");
    site.run(&["verify", "applets/restart.ariel", "--faults", "0"]).fails(2, "--faults");
    Outcome::of(site.command(&["status"]).env_remove("RCODE_TOKEN_FILE")).fails(2, "--token-file");
}

#[test]
fn a_node_with_a_wrong_token_says_so_once_runs_its_tasks_and_needs_no_restart() {
    let mut site = Site::new();
    site.configure(1, &worker(1, 0));
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    let token = site.read("broker/node.token");
    site.write("broker/node.token", "wrong");
    site.start_node(0);
    site.await_run(1, 1);
    site.await_log("node0", "the broker does not know that token");
    site.write("broker/node.token", token.replace('\n', "\r\n"));
    site.await_applet("restart", 1);
    assert_eq!(site.read("node0.log").matches("does not know that token").count(), 1);
}

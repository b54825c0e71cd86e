//! A node goes on when its machine is unkind: a mount hangs, a cleaner removes files, the disk is full, or it suspends.

use std::fs;

use serde_json::Value;

use crate::{
    harness::{Outcome, Signal, Site, each, is_alive, puppet, task, task_in, wait_until, worker},
    monitor::get,
};

/// Puts a FIFO in place of a file, which stands in for a mount that hangs.
fn stall(site: &Site, name: &str) {
    Outcome::of(&mut site.program("mkfifo", &["fifo"])).ok();
    fs::rename(site.path("fifo"), site.path(name)).unwrap();
}

fn has_problem(status: &Value, text: &str) -> bool {
    each(&status["nodes"][0]["problems"]).any(|problem| problem.as_str().unwrap().contains(text))
}

#[test]
fn a_token_file_that_hangs_holds_up_no_restart_and_no_lease() {
    let mut site = Site::running(2, &format!("partition = 'majority'\n{}", worker(1, 0)));
    site.broker = None;
    stall(&site, "broker/node.token");
    site.await_status(Some(0), "it says so", |status| has_problem(status, "node.token: it takes too long to read"));
    let pid = site.kill_and_await_restart(1);
    site.nodes.remove(&1);
    wait_until("the lease ends", || !is_alive(pid));
    site.stop_node(0);
}

#[test]
fn a_token_file_that_has_hung_is_read_again() {
    let mut site = Site::running(1, &worker(1, 0));
    site.broker = None;
    fs::copy(site.path("broker/node.token"), site.path("token")).unwrap();
    stall(&site, "broker/node.token");
    site.await_log("node0", "takes too long to read");
    fs::rename(site.path("token"), site.path("broker/node.token")).unwrap();
    site.start_broker();
    site.await_applet("restart", 1);
}

#[test]
fn a_metrics_token_that_hangs_holds_up_only_the_scrape() {
    let mut site = Site::running(1, &worker(1, 0));
    let address = site.addresses[5].to_string();
    site.stop_node(0);
    site.nodes.insert(0, site.spawn("node0", site.node_command(0).args(["--http", &address])));
    site.await_run(1, 2);
    stall(&site, "node0/metrics.token");
    let (code, body) = get(&address, "/metrics", "any");
    assert!(code == 503 && body.contains("takes too long to read"), "{code} {body}");
    site.kill_and_await_restart(1);
}

#[test]
fn a_cluster_file_that_hangs_stops_a_reboot_and_a_reload_and_nothing_else() {
    let script =
        "IF [ FAULTY T1 ] THEN RESTART T1 FI\nIF [ FAULTY T2 ] THEN REMOVE ANY T2 FROM ERRORLIST; REBOOT N0 FI";
    let site = Site::scripted(1, &(worker(1, 0) + &puppet(2, 0, "")), script);
    stall(&site, "cluster.toml");
    site.nodes[&0].signal(Signal::HUP);
    site.as_task(2, "error 5").ok();
    site.await_log("node0", "N0 (line 2)");
    site.kill_and_await_restart(1);
    site.await_log("node0", "this node does not reboot, since it could not start again: cluster.toml: it, or a file");
    site.await_status(Some(0), "the reload fails", |status| has_problem(status, "takes too long to read"));
}

#[test]
#[ignore = "needs strace"]
fn the_main_thread_opens_no_file_and_starts_no_process() {
    let probed = task(1, 0, "exec sleep 1000", "start_grace = '20s'\nprobe = { command = ['touch', 'probed'] }");
    let script = "WATCHDOG 10 WATCHES T1 HEARTBEATS EVERY 3 S END\nIF [ FAULTY T* ] THEN RESTART @1; CALL 1 FI";
    let rest = probed + &puppet(2, 0, "") + "[[hook]]\nid = 1\ncommand = ['touch', 'hooked']\n";
    let mut site = Site::scripted(1, &rest, script);
    let (address, pid) = (site.addresses[5].to_string(), site.await_run(1, 1));
    site.stop_node(0);
    site.nodes.insert(0, site.spawn("node0", site.node_command(0).args(["--http", &address])));
    assert_ne!(site.await_run(1, 2), pid);
    site.await_run(2, 2);
    let main = site.nodes[&0].pid().to_string();
    let strace =
        site.spawn("strace", &mut site.program("strace", &["-e", "%file,%process", "-o", "calls", "-p", &main]));
    site.await_log("strace", "attached");

    let _ = fs::remove_file(site.path("probed"));
    site.kill_and_await_restart(1);
    wait_until("the hook and the probe run", || site.path("hooked").exists() && site.path("probed").exists());
    site.as_task(2, "heartbeat").ok();
    site.start_broker();
    site.await_applet("restart", 1);
    site.deploy("IF [ FAULTY T* ] THEN RESTART @1 FI");
    site.nodes[&0].signal(Signal::HUP);
    site.await_log("node0", "reloaded the cluster file");
    assert_eq!(get(&address, "/metrics", site.read("node0/metrics.token").trim()).0, 200);
    fs::remove_file(site.path("node0/node.sock")).unwrap();
    wait_until("the socket is back", || site.path("node0/node.sock").exists());
    strace.stop();
    // Signals, new threads, /dev/null and a look at a pipe wait for no disk.
    let harmless = ["--- SIG", "CLONE_THREAD", "\"/dev/null\"", "\"\", {st_mode=S_IFIFO"];
    let calls = site.lines("calls");
    let slow = Vec::from_iter(calls.iter().filter(|call| !harmless.iter().any(|part| call.contains(part))));
    assert!(calls.iter().any(|call| call.contains("SIGHUP")) && slow.is_empty(), "{slow:#?}");
}

#[test]
fn a_node_whose_files_a_cleaner_has_removed_answers_and_keeps_its_folder() {
    let site = Site::running(1, &worker(1, 0));
    for name in ["node.sock", "node.lock", "keepers.lock"] {
        fs::remove_file(site.path("node0").join(name)).unwrap();
    }
    assert_eq!(site.status(Some(0))["nodes"][0]["role"], "manager");
    wait_until("the socket is back", || site.path("node0/node.sock").exists());
    site.write(
        "other.toml",
        site.read("cluster.toml").replace(&site.addresses[0].to_string(), &site.addresses[3].to_string()),
    );
    site.run(&["node", "--config", "other.toml", "--id", "0", "--data", "node0"]).fails(1, "another node is using");
    site.kill_and_await_restart(1);
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_node_with_no_free_inode_starts_and_recovers_its_tasks() {
    let mut site = Site::running(1, &worker(1, 0));
    site.stop_node(0);
    site.broker = None;
    let fill = "rm node0/*.lock && mv node0 saved && mkdir node0 && mount -t tmpfs -o nr_inodes=40 small node0 && \
                cp -r saved/. node0 && for n in $(seq 40); do touch node0/$n; done; echo full && exec sleep 1000";
    let holder = site.spawn("disk", &mut site.program("unshare", &["-m", "sh", "-c", fill]));
    site.await_log("disk", "full\n");
    assert!(site.read("disk.log").contains("No space left"));
    let inside = |site: &Site| site.program("nsenter", &["-t", &holder.pid().to_string(), "-m", "-w", &site.binary]);
    let http = site.addresses[5].to_string();
    let node = site.spawn("node0", inside(&site).args(site.node_command(0).get_args()).args(["--http", &http]));
    site.nodes.insert(0, node);
    site.await_run(1, 2);
    site.kill_and_await_restart(1);
    let status = Outcome::of(inside(&site).args(["status", "--node", "node0"])).ok();
    assert!(status.contains("node.sock: cannot make it"), "{status}");
    let disk = format!("/proc/{}/root{}", holder.pid(), site.path("node0").display());
    (1..10).for_each(|name| fs::remove_file(format!("{disk}/{name}")).unwrap());
    wait_until("the socket is made", || fs::exists(format!("{disk}/node.sock")).unwrap());
}

#[test]
fn a_lease_runs_out_on_a_clock_that_goes_on_in_a_suspend() {
    let mut site = Site::new();
    site.compile_shim("clocks", include_str!("broker/clocks.c"));
    site.configure(2, &format!("partition = 'majority'\n{}", worker(1, 0)));
    site.write("monotonic", "3600000");
    site.nodes.insert(0, site.spawn("node0", site.node_command(0).env("LD_PRELOAD", site.path("clocks.so"))));
    site.start_node(1);
    let pid = site.await_run(1, 1);
    // From here on, the clock that stands still in a suspend is an hour behind.
    fs::remove_file(site.path("monotonic")).unwrap();
    site.nodes.remove(&1);
    site.await_status(Some(0), "the lease ends", |status| task_in(status, 1)["state"] != "running" && !is_alive(pid));
}

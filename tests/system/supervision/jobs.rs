//! Probes and hooks leave no process behind, and hold up nothing.

use std::fs;

use super::{BROOD, assert_dead, brood, parent};
use crate::harness::{Signal, Site, Stat, is_alive, signal, task, wait_for, wait_until, worker};

const CALL_AND_RESTART: &str = "IF [ FAULTY T1 ] THEN CALL 1; RESTART T1 FI\nIF [ FAULTY T2 ] THEN RESTART T2 FI";

fn hook(script: &str, timeout: &str) -> String {
    format!("[[hook]]\nid = 1\ncommand = {}\ntimeout = \"{timeout}\"\n", serde_json::json!(["sh", "-c", script]))
}

#[test]
fn no_descendant_outlives_a_hook_however_it_ends() {
    let script =
        BROOD.replace("\n    exec sleep 1000", "\necho $$ >> hooks; until rm go 2>/dev/null; do sleep 0.02; done");
    let mut site = Site::scripted(1, &(worker(1, 0) + &worker(2, 0) + &hook(&script, "1h")), CALL_AND_RESTART);
    for (run, end) in (1..).zip(["by itself", "with its keeper", "with the node"]) {
        signal(site.await_run(1, run), Signal::KILL);
        let (left, hook) = (brood(&site, run), wait_for("the hook", || site.pids("hooks").get(run - 1).copied()));
        match end {
            "by itself" => site.write("go", ""),
            "with its keeper" => signal(parent(hook), Signal::KILL),
            _ => site.nodes.clear(),
        }
        wait_until(&format!("all end {end}"), || !left.iter().chain([&hook]).any(|pid| is_alive(*pid)));
    }
    site.await_log("node0", "hook 1 has failed: its keeper process failed");
}

#[test]
fn what_a_slow_probe_has_left_is_gone_before_the_next_probe() {
    let keys = format!("start_grace = \"1h\"\nprobe = {{ command = {} }}", serde_json::json!(["sh", "-c", BROOD]));
    let script = "WATCHDOG 10 WATCHES TASK 1 HEARTBEATS EVERY 2 S END";
    let site = Site::scripted(1, &task(1, 0, "exec sleep 1000", &keys), script);
    let first = brood(&site, 1);
    brood(&site, 2);
    assert_dead(&first);
}

#[test]
fn a_hook_that_cannot_be_loaded_holds_up_no_restart() {
    let mut site = Site::new();
    site.compile_shim("stall", include_str!("stall.c"));
    site.configure(
        1,
        &(worker(1, 0) + &worker(2, 0) + "[[hook]]\nid = 1\ncommand = [\"./stalled\"]\ntimeout = \"3s\"\n"),
    );
    site.start_broker();
    site.write("restart.ariel", CALL_AND_RESTART);
    site.publish("restart.ariel").ok();
    site.nodes.insert(0, site.spawn("node0", site.node_command(0).env("LD_PRELOAD", site.path("stall.so"))));
    site.await_applet("restart", 1);
    signal(site.await_run(1, 1), Signal::KILL);
    let stalled = wait_for("the hook is being loaded", || site.pids("stalls").pop());
    site.kill_and_await_restart(2);
    site.await_log("node0", "hook 1 has not ended within 3s, and is killed");
    site.await_run(1, 2);
    wait_until("it is killed", || !is_alive(stalled));
}

#[test]
#[ignore = "needs root, for a pid namespace"]
fn as_the_first_process_of_a_container_a_node_reaps_every_orphan() {
    let mut site = Site::new();
    let probe = "start_grace = \"1h\"\nprobe = { command = [\"sh\", \"-c\", \"echo >> probes; sleep 1000 | cat\"] }";
    site.configure(1, &task(1, 0, "exec sleep 1000", probe));
    site.start_broker();
    site.write("restart.ariel", "WATCHDOG 10 WATCHES TASK 1 HEARTBEATS EVERY 200 MS END");
    site.publish("restart.ariel").ok();
    let (plain, mut command) =
        (site.node_command(0), site.program("unshare", &["-pf", "--mount-proc", "--kill-child"]));
    let outer = site.spawn("node0", command.arg(plain.get_program()).args(plain.get_args()));
    let children = |pid: u32| {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let lists: String = threads.filter_map(|it| fs::read_to_string(it.path().join("children")).ok()).collect();
        Vec::from_iter(lists.split_whitespace().map(|pid| pid.parse::<u32>().unwrap()))
    };
    wait_until("probes have timed out", || site.lines("probes").len() > 5);
    let node = children(outer.pid())[0];
    // As `docker exec` may leave them.
    let orphans = ["-t", &node.to_string(), "-p", "sh", "-c", "for _ in 1 2 3; do sleep 0.1 & done"];
    crate::harness::Outcome::of(&mut site.program("nsenter", &orphans)).ok();
    let name = |pid: &u32| Stat::of(*pid).map(|stat| stat.name);
    wait_until("only the nursery is left", || children(node).iter().filter_map(name).eq(["rcode-keeper"]));
    signal(node, Signal::TERM);
    site.await_log("node0", "INFO stopped");
}

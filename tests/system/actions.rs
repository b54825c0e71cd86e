//! Hooks, and actions on nodes.

use crate::harness::{Site, is_alive, node_in, puppet, task, task_in, wait_until, worker};

fn hook(id: u32, script: &str, keys: &str) -> String {
    format!("[[hook]]\nid = {id}\ncommand = {}\n{keys}\n", serde_json::json!(["sh", "-c", script, "hook"]))
}

/// Sections that each run `actions` on a phase of task 9, from 1.
fn on_phases(actions: &[&str]) -> String {
    (1..)
        .zip(actions)
        .map(|(phase, it)| format!("IF [ PHASE(T9) == {phase} ] THEN REMOVE PHASE T9; {it} FI\n"))
        .collect()
}

#[test]
fn hooks_run_in_their_plans_order_and_one_that_hangs_is_killed_and_holds_up_no_other_plan() {
    let hooks = [
        hook(1, "echo \"$RCODE_NODE_ID: $*\" >> order; echo said", ""),
        hook(2, "echo \"$RCODE_NODE_ID\" >> order; exit 4", "node = 0"),
        hook(3, "sleep 1000 & echo $! > stuck; wait", "timeout = \"3s\""),
    ];
    let slow =
        task(1, 0, "trap 'sleep 0.3; echo stopped >> order; exit' TERM; touch ready; while :; do sleep 0.05; done", "");
    let site = Site::running(2, &(slow + &worker(2, 0) + &puppet(9, 0, "") + &hooks.concat()));
    site.deploy(
        &(on_phases(&[
            "STOP T1; CALL 1 (-5, 6); CALL 2; SEND 1 T9",
            "LOG \"before\"; CALL 3; LOG \"after\"; SEND 2 T9",
        ]) + "DA = RESTART"),
    );
    wait_until("it heeds SIGTERM", || site.path("ready").exists());
    site.as_task(9, "phase 1").ok();
    assert_eq!(
        (site.next_message(9).as_str(), site.read("order").as_str()),
        ("signal null 1", "stopped\n1: -5 6\n0\n")
    );
    site.await_log("node1", "[hook 1] said");
    site.await_log("node0", "hook 2 exited with status 4; its plan goes on");
    site.as_task(9, "phase 2").ok();
    wait_until("the hook hangs", || !site.pids("stuck").is_empty());
    site.kill_and_await_restart(2);
    assert_eq!(site.next_message(9), "signal null 2");
    site.await_log("node1", "[script] after");
    let log = site.read("node1.log");
    assert!(
        ["[script] before", "hook 3 has not ended within 3s, and is killed", "[script] after"]
            .map(|it| log.find(it).unwrap())
            .is_sorted()
    );
    wait_until("its child is gone", || !is_alive(site.pids("stuck")[0]));
    site.write("other.ariel", on_phases(&["CALL 4"]));
    site.run(&["publish", "other.ariel", "--name", "restart", "--key", "release.key"]).ok();
    site.await_status(None, "it is passed over", |status| status.to_string().contains("it needs hook 4"));
}

#[test]
fn a_node_that_stops_leaves_no_hook_behind() {
    let mut site =
        Site::running(1, &(puppet(9, 0, "") + &hook(1, "sleep 1000 & echo $! > stuck; wait", "timeout = \"1h\"")));
    site.deploy(&on_phases(&["CALL 1"]));
    site.as_task(9, "phase 1").ok();
    wait_until("the hook hangs", || !site.pids("stuck").is_empty());
    site.stop_node(0);
    wait_until("its child is gone", || !is_alive(site.pids("stuck")[0]));
}

#[test]
fn the_next_manager_finishes_a_plan_whose_hook_was_lost_and_sends_nothing_twice() {
    let hook = hook(1, "echo $RCODE_NODE_ID >> ran; [ $RCODE_NODE_ID != 2 ] || exec sleep 1000", "timeout = \"1h\"");
    let mut site = Site::running(3, &(puppet(9, 0, "") + &hook));
    site.deploy(&on_phases(&["SEND 1 T9; CALL 1; SEND 2 T9"]));
    site.as_task(9, "phase 1").ok();
    wait_until("the hook runs", || site.pids("ran") == [2]);
    site.nodes.remove(&2);
    assert_eq!([(); 2].map(|()| site.next_message(9)), ["signal null 1", "signal null 2"]);
    assert_eq!(site.pids("ran"), [2, 1]);
    site.assert_no_message(9);
}

#[test]
fn a_reboot_restarts_the_runtime_once_and_a_shutdown_ends_it() {
    let mut site = Site::running(2, &(worker(1, 0) + &worker(2, 0) + &puppet(9, 1, "")));
    site.deploy(&(on_phases(&["STOP N0; SEND 1 T9", "START N0", "START T1"]) + "IF [ FAULTY T1 ] THEN REBOOT N$1 FI"));
    site.kill_and_await_restart(1);
    site.await_run(2, 2);
    site.await_log("node1", "node 0 has rejoined after a restart");
    let status = site.await_status(Some(0), "all is well", |status| task_in(status, 1)["state"] == "running");
    assert!(task_in(&status, 1)["pending"] == serde_json::json!([]) && task_in(&status, 2)["errors"] == 0, "{status}");

    // It would not come back from this one.
    site.edit("cluster.toml", "app =", "ap =");
    crate::harness::signal(site.runs(1)[1], crate::harness::Signal::KILL);
    site.await_log("node0", "this node does not reboot, since it could not start again");
    site.deploy(&on_phases(&["STOP N0; SEND 1 T9", "START N0", "START T1"]));
    site.edit("cluster.toml", "ap =", "app =");

    site.as_task(9, "phase 1").ok();
    assert_eq!(site.nodes.remove(&0).unwrap().wait(), Some(0));
    assert_eq!(site.next_message(9), "signal null 1");
    site.as_task(9, "phase 2").ok();
    site.await_log("node1", "node 0 is not up, and has no `boot` command");
    site.start_node(0);
    site.await_manager(1);
    site.as_task(9, "phase 3").ok();
    site.await_run(1, 3);
    let status = site.status(Some(0));
    assert!(site.runs(2).len() == 2 && task_in(&status, 2)["state"] == "stopped", "{status}");
}

#[test]
fn the_cluster_files_commands_stand_in_for_the_defaults_unless_they_fail() {
    let mut site = Site::running(2, &(worker(1, 0) + &puppet(9, 1, "")));
    let commands = "reboot = [\"touch\", \"rebooted\"]\nshutdown = [\"false\"]\nboot = [\"sh\", \"-c\", \"touch booted-$RCODE_NODE_ID\"]";
    site.edit("cluster.toml", "[[node]]\nid = 0", &format!("[[node]]\n{commands}\nid = 0"));
    site.nodes.clear();
    (0..2).for_each(|node| site.start_node(node));
    site.await_applet("restart", 1);
    site.await_manager(1);
    site.deploy(&on_phases(&["REBOOT N0; SEND 1 T9", "STOP N0; ENABLE N0"]));
    site.as_task(9, "phase 1").ok();
    assert!(site.next_message(9) == "signal null 1" && site.path("rebooted").exists());
    assert!(
        !site.read("node0.log").contains("stopping the tasks")
            && node_in(&site.status(Some(1)), 0)["role"] == "assistant"
    );
    site.as_task(9, "phase 2").ok();
    assert_eq!(site.nodes.remove(&0).unwrap().wait(), Some(0));
    wait_until("the manager boots it", || site.path("booted-0").exists());
}

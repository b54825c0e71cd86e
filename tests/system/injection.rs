//! `rcode inject` and `INJECT`: what each fault does, who may ask for it, and its mark in the history.

use serde_json::Value;

use crate::{
    harness::{Outcome, Signal, Site, Stat, is_alive, node_in, signal, spare, task, wait_for, wait_until, worker},
    incidents::steps,
};

const ALLOWED: &str = "allow_injection = true\n";
const RESTART: &str = "IF [ FAULTY T* ] THEN RESTART @1 FI";

impl Site {
    fn inject(&self, through: u32, fault: &str) -> Outcome {
        let folder = format!("node{through}");
        self.run(&Vec::from_iter(["inject"].into_iter().chain(fault.split(' ')).chain(["--node", &folder])))
    }

    /// The incident of this `number`, from 1, among those whose trigger has these `words`.
    #[track_caller]
    fn await_trigger(&self, words: &str, number: usize) -> Value {
        let has_words = |it: &Value| it["trigger"].as_str().unwrap().contains(words);
        wait_for(&format!("incident {number} for {words}"), || {
            self.incidents().into_iter().filter(has_words).nth(number - 1)
        })
    }
}

fn is_frozen(pid: u32) -> bool {
    Stat::of(pid).is_some_and(|stat| stat.is_frozen())
}

#[test]
fn nothing_is_injected_until_the_files_of_both_nodes_allow_it() {
    let site = Site::scripted(2, &(worker(1, 0) + &spare(2, 0)), RESTART);
    let pid = site.await_run(1, 1);
    for fault in ["crash T1", "hang T1", "falsify T1", "backbone N0", "drop N0"] {
        site.inject(1, fault).fails(1, "node 1 does not allow fault injection; set `allow_injection = true`");
    }
    site.write("restart.ariel", format!("INJECT BFAULT ON COMPONENT 0 AFTER 600 S\n{RESTART}"));
    site.publish("restart.ariel").ok();
    site.await_status(None, "it is passed over", |status| {
        node_in(status, 0)["passed_over"].to_string().contains("allow_injection")
    });

    site.write("cluster.toml", ALLOWED.to_owned() + &site.read("cluster.toml"));
    let reload = |id: u32| {
        (site.nodes[&id].signal(Signal::HUP), site.await_log(&format!("node{id}"), "reloaded the cluster file"))
    };
    reload(1);
    site.inject(1, "crash T1").fails(1, "node 0 does not allow fault injection");
    assert!(is_alive(pid) && site.incidents().is_empty());
    reload(0);
    site.await_applet("restart", 2);

    site.inject(1, "crash T9").fails(1, "the cluster file has no task 9");
    site.inject(1, "drop N9").fails(1, "the cluster file has no node 9");
    site.inject(1, "hang T2").fails(1, "T2 is not running");
    site.inject(1, "falsify T1").fails(1, "no member of a redundant task");
    site.inject(1, "crash N1").fails(2, "write a task as in T2");
    site.inject(7, "crash T1").fails(1, "no node is running");
    assert_eq!(site.inject(1, "crash T1").ok(), format!("T1, pid {pid}, is killed\n"));
    assert_eq!(site.await_incident(1, "recovered")["injected"], true);
    assert!(site.run(&["events"]).ok().contains("[injected] error 137 of T1"));
    site.kill_and_await_restart(1);
    assert_eq!(site.await_incident(2, "recovered")["injected"], false);
}

#[test]
fn a_hang_ends_in_its_time_or_is_found_by_a_watchdog_on_any_node() {
    let beating = |id| task(id, 0, "while rcode task heartbeat; do sleep 0.1; done", "start_grace = \"30s\"");
    let script = format!(
        "WATCHDOG 8 WATCHES T1 HEARTBEATS EVERY 2 S END\n\
         TASK 9 IS NODE 1, TASKID 9; WATCHDOG 9 WATCHES T2 HEARTBEATS EVERY 2 S END\n{RESTART}"
    );
    let site = Site::scripted(2, &format!("{ALLOWED}{}{}{}", beating(1), beating(2), worker(3, 0)), &script);
    let sleeper = site.await_run(3, 1);
    wait_until("it is frozen", || site.inject(1, "hang T3").code == Some(0) && is_frozen(sleeper));
    site.inject(1, "hang T3 --for 100ms").ok();
    wait_until("it goes on", || !is_frozen(sleeper) && is_alive(sleeper));

    for id in [1, 2] {
        site.await_run(id, 1);
        site.inject(1, &format!("hang T{id}")).ok();
    }
    for id in [1, 2] {
        assert_eq!(site.await_trigger(&format!("258 of T{id}"), 1)["injected"], true);
    }
    for id in [1, 2] {
        site.await_run(id, 2);
        site.await_status(Some(0), "it has beaten", |status| {
            crate::harness::task_in(status, id)["score"].as_f64() < Some(1.0)
        });
        signal(site.await_run(id, 2), Signal::STOP);
        assert_eq!(site.await_trigger(&format!("258 of T{id}"), 2)["injected"], false);
    }
}

#[test]
fn a_lie_is_outvoted_so_many_times_and_a_real_one_is_not_marked() {
    let version =
        |id| task(id, id % 2, "while read -r x; do [ $x = T$RCODE_TASK_ID ] && echo odd || echo 42; done", "");
    let script =
        "REPLICATED T20 IS T1, T2, T3; VOTING ALGORITHM IS MAJORITY; END\nIF [ FAULTY T* ] THEN REMOVE ANY @1 FI";
    let site = Site::scripted(2, &format!("{ALLOWED}{}", String::from_iter((1..=3).map(version))), script);
    (1..=3).for_each(|id| _ = site.await_run(id, 1));
    site.inject(1, "falsify T2 --times 2").ok();
    for (number, (input, injected)) in [("a", true), ("b", true), ("T2", false)].into_iter().enumerate() {
        assert_eq!(site.run(&["call", "--node", "node0", "20", input]).ok(), "42\n");
        let incident = site.await_trigger("260 of T2", number + 1);
        assert_eq!(
            (&incident["injected"], incident["trigger"].to_string().contains("odd")),
            (&injected.into(), !injected)
        );
    }
}

#[test]
fn a_hung_backbone_is_revived_and_a_dropped_manager_is_marked_by_its_successor_and_comes_back() {
    let script = "IF [ FAULTY T1 ] THEN STOP T1; START T2; REMOVE ANY T1 FI";
    let mut site = Site::scripted(3, &format!("{ALLOWED}{}{}{}", worker(1, 2), spare(2, 0), worker(3, 2)), script);
    let (first, third) = (site.await_run(1, 1), site.await_run(3, 1));
    site.inject(0, "backbone N2").ok();
    let revival = site.await_trigger("backbone of N2", 1);
    assert!(revival["injected"] == true && steps(&revival) == ["REVIVE N2: done"] && is_alive(first), "{revival}");
    site.await_manager(2);

    assert_eq!(site.inject(2, "drop N2 --for 4s").ok(), "node 2 crashes with its tasks, and is back in 4s\n");
    let loss = site.await_trigger("the loss of N2", 1);
    assert!(loss["injected"] == true && loss["node"] == 1 && !is_alive(first) && !is_alive(third), "{loss}");
    assert!(site.read("node1.log").contains("node 2 is down: it is silent"));
    site.await_run(2, 1);
    site.await_run(3, 2);
    site.await_log("node1", "node 2 has rejoined");

    site.nodes.remove(&2);
    assert_eq!(site.await_trigger("the loss of N2", 2)["injected"], false);
    site.inject(0, "drop N2").fails(1, "node 2 is not up");
    site.inject(1, "drop N0 --for 1h").ok();
    wait_until("its task is gone", || !is_alive(site.runs(2)[0]));
    site.stop_node(0);
}

#[test]
fn an_applets_inject_strikes_once_and_only_a_node_in_that_role() {
    let site = Site::scripted(2, &format!("{ALLOWED}{}", worker(1, 0)), RESTART);
    site.await_run(1, 1);
    site.deploy(&format!("INJECT MFAULT ON COMPONENT 1 AFTER 0; INJECT MFAULT ON NODE 0 AFTER 0\n{RESTART}"));
    assert_eq!(site.await_trigger("backbone of N1", 1)["injected"], true);
    site.await_log("node0", "an INJECT MFAULT is passed over: this node is an assistant");
    site.await_manager(1);

    // The second is only a clock: when it strikes, node 0 has been back for long enough to be dropped again.
    site.write(
        "restart.ariel",
        format!("INJECT BFAULT ON NODE 0 AFTER 0; INJECT MFAULT ON COMPONENT 1 AFTER 14 S\n{RESTART}"),
    );
    site.publish("restart.ariel").ok();
    assert_eq!(site.await_trigger("the loss of N0", 1)["injected"], true);
    let back = site.await_run(1, 2);
    site.await_trigger("backbone of N1", 2);
    assert!(is_alive(back) && site.read("node0.log").matches("injected fault").count() == 1);
    site.await_applet("restart", 3);
}

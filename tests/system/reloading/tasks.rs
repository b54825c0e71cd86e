//! Tasks, hooks and probes that a reload adds, changes, moves and removes; and files that it refuses.

use super::{REFUSED, await_own, reload};
use crate::harness::{Signal, Site, each, is_alive, node_in, signal, spare, task, task_in, wait_until, worker};

fn errors(site: &Site, node: u32) -> u64 {
    let status = site.status(Some(node));
    each(&status["nodes"]).flat_map(|node| each(&node["tasks"])).map(|task| task["errors"].as_u64().unwrap()).sum()
}

#[test]
fn only_the_tasks_that_changed_start_stop_or_restart_and_none_has_an_error() {
    let moody = |mood: &str| {
        task(3, 0, "echo mood $MOOD in ${PWD##*/}; exec sleep 1000", &format!("env = {{ MOOD = \"{mood}\" }}"))
    };
    let site = Site::running(2, &(worker(1, 0) + &worker(2, 0) + &moody("old")));
    let [kept, removed, changed] = [1, 2, 3].map(|task| site.await_run(task, 1));
    let before = site.processes().len();
    let renamed = task(1, 0, "exec sleep 1000", "name = \"renamed\"\nstop_grace = \"1s\"");
    let added = task(4, 0, "echo hello >&2; exec sleep 1000", "");
    site.configure(2, &(renamed.clone() + &moody("new") + &added + &spare(5, 1)));
    [0, 1].into_iter().for_each(|id| reload(&site, id).unwrap());
    for text in ["[task 3] mood new", "[task 4] hello", "the command, env or cwd of T3 has changed; restarting it"] {
        site.await_log("node0", text);
    }
    site.await_status(Some(1), "the manager has it all", |status| {
        let states = [3, 4, 5].map(|task| task_in(status, task)["state"].clone());
        task_in(status, 2).is_null() && states == ["running", "running", "waiting"]
    });
    assert!(is_alive(kept) && !is_alive(removed) && !is_alive(changed) && errors(&site, 1) == 0);
    assert_eq!(task_in(&site.status(Some(0)), 1)["name"], "renamed");
    assert_eq!([1, 2, 3, 4, 5].map(|task| site.runs(task).len()), [1, 1, 2, 1, 0]);
    site.kill_and_await_restart(4);

    // One that comes back begins afresh, and those that went leave no keeper.
    site.configure(2, &(renamed + &worker(2, 0) + &moody("new")));
    [1, 0].into_iter().for_each(|id| reload(&site, id).unwrap());
    site.await_run(2, 2);
    site.kill_and_await_restart(2);
    // Node 1 has gained a nursery for its keepers.
    wait_until("no process is left over", || site.processes().len() == before + 1);
    assert!(is_alive(kept) && site.runs(3).len() == 2 && errors(&site, 1) == 1);
}

#[test]
fn a_task_that_moves_never_runs_twice_whichever_node_reloads_first() {
    // It holds a lock while it runs, and takes its time to end.
    let script = "mkdir lock || echo twice >> overlap; trap 'sleep 0.3; rmdir lock; exit' TERM; touch ready-$$; \
                  while :; do sleep 0.05; done";
    let site = Site::running(3, &task(1, 0, script, ""));
    let ready = |run| {
        let pid = site.await_run(1, run);
        wait_until("it has its trap", || site.path(&format!("ready-{pid}")).exists());
        pid
    };
    let first = ready(1);
    site.configure(3, &task(1, 1, script, ""));
    reload(&site, 1).unwrap();
    await_own(&site, 1, "it waits", |own| own["problems"].to_string().contains("once node 0 has stopped it"));
    assert!(is_alive(first) && site.runs(1).len() == 1);
    reload(&site, 0).unwrap();
    ready(2);

    site.configure(3, &task(1, 0, script, ""));
    [1, 0, 2].into_iter().for_each(|id| reload(&site, id).unwrap());
    let last = ready(3);
    site.await_status(Some(2), "it is back", |status| node_in(status, 0)["tasks"][0]["pid"] == last);
    assert!(site.read("overlap").is_empty() && site.runs(1).len() == 3 && errors(&site, 2) == 0);
}

#[test]
fn an_applet_that_needs_a_new_task_is_assigned_and_then_keeps_it_from_being_removed() {
    let site = Site::running(2, &worker(1, 0));
    assert!(site.switch("storm").ok().contains("it needs T2"));
    site.configure(2, &(worker(1, 0) + &spare(2, 1)));
    [0, 1].into_iter().for_each(|id| reload(&site, id).unwrap());
    site.await_applet("failover", 1);
    signal(site.await_run(1, 1), Signal::KILL);
    let pid = site.await_run(2, 1);

    site.configure(2, &worker(1, 0));
    let refusal = reload(&site, 1).unwrap_err();
    assert!(refusal.contains("failover@1, which is in force, does not suit it: it needs T2"), "{refusal}");
    assert!(is_alive(pid));
    site.switch("calm").ok();
    reload(&site, 1).unwrap();
    wait_until("it is stopped", || !is_alive(pid));
}

#[test]
fn hooks_and_probes_follow_with_no_restart() {
    let file = |word: &str, probe: &str| {
        task(1, 0, "exec sleep 1000", &format!("start_grace = \"50s\"\n{probe}"))
            + &worker(2, 0)
            + &format!("[[hook]]\nid = 1\ncommand = [\"touch\", \"{word}\"]\n")
    };
    let site = Site::running(1, &file("old", ""));
    site.deploy(
        "WATCHDOG 9 WATCHES TASK 1 HEARTBEATS EVERY 30 S ON ERROR WARN BACKBONE END WATCHDOG\n\
         IF [ FAULTY T2 ] THEN CALL 1; RESTART T2 FI",
    );
    let pid = site.await_run(1, 1);
    site.configure(1, &file("new", "probe = { command = [\"touch\", \"probed\"] }"));
    reload(&site, 0).unwrap();
    site.kill_and_await_restart(2);
    wait_until("the new ones run", || site.path("new").exists() && site.path("probed").exists());
    assert!(is_alive(pid) && !site.path("old").exists());
}

#[test]
fn a_file_that_is_wrong_or_needs_a_restart_changes_nothing_and_shows_until_a_good_one() {
    let site = Site::running(1, &worker(1, 0));
    let (pid, address) = (site.await_run(1, 1), site.addresses[0].to_string());
    site.write("other.secret", "another secret, and long enough to be one");
    // Each also replaces the task and names another environment, and none of that may happen.
    site.configure(1, &worker(2, 0));
    site.edit("cluster.toml", "\"plant\"", "\"lab\"");
    let good = site.read("cluster.toml");
    for (right, wrong, reason) in [
        ("command", "comand", "cluster.toml:10:1: unknown key `comand`"),
        ("release.pub", "missing.pub", "missing.pub: cannot read it"),
        ("broker/node.token", "missing.token", "token_file: "),
        ("node = 0", "node = 0\nstate = \"node0/x\"", "keep each task's `state`, and the node's --data, apart"),
        (
            "\"app\"",
            "\"other\"",
            "`app` cannot change while the node runs; put it back, or stop every node and restart",
        ),
        ("trust", "cluster = \"named\"\ntrust", "`cluster` cannot change while the node runs; put it back, or restart"),
        ("cluster.secret", "other.secret", "`secret_file` cannot change"),
        (&address, &site.addresses[1].to_string(), "`address` of a `[[node]]`"),
        ("trust", "partition = \"majority\"\ntrust", "`partition` cannot change"),
        (&good, "", "is missing; add it"),
    ] {
        site.write("cluster.toml", good.replacen(right, wrong, 1));
        let refusal = reload(&site, 0).unwrap_err();
        assert!(refusal.contains(reason), "{refusal}");
        let own = await_own(&site, 0, "it shows", |own| own["problems"].to_string().contains(REFUSED));
        assert!(own["environment"] == "plant" && own["tasks"][0]["pid"] == pid && own["tasks"][1].is_null(), "{own}");
    }
    site.await_status(None, "the broker shows it", |status| status.to_string().contains(REFUSED));
    site.write("cluster.toml", good);
    reload(&site, 0).unwrap();
    site.await_run(2, 1);
    await_own(&site, 0, "it is gone", |own| own["problems"][0].is_null() && own["environment"] == "lab");
    wait_until("the old task is stopped", || !is_alive(pid));
}

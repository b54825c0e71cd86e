//! Running unmodified programs.

mod jobs;
mod keepers;
mod launchers;
mod output;

use std::{fs, time::Instant};

use crate::harness::{
    Daemon, Outcome, Signal, Site, Stat, is_alive, signal, spare, task, task_in, wait_for, wait_until, worker,
};

/// Leaves a child, a daemon, and a daemon that has cleared its environment and ignores SIGTERM.
const BROOD: &str = "sleep 1000 & echo $! >> brood
    (setsid sh -c 'echo $$ >> brood; exec sleep 1000' &)
    (env -i setsid sh -c 'trap \"\" TERM; echo $$ >> brood; while :; do sleep 1; done' &)
    exec sleep 1000";

/// The pids that run `number` of [`BROOD`] has left.
fn brood(site: &Site, number: usize) -> Vec<u32> {
    wait_for("the brood is there", || site.pids("brood").get(3 * (number - 1)..3 * number).map(<[u32]>::to_vec))
}

#[track_caller]
fn assert_dead(pids: &[u32]) {
    assert_eq!(pids.iter().filter(|pid| is_alive(**pid)).collect::<Vec<_>>(), [&0; 0]);
}

/// Whether node 0 has a problem that holds `text`.
fn has_problem(site: &Site, text: &str) -> bool {
    site.status(Some(0))["nodes"][0]["problems"].to_string().contains(text)
}

fn parent(pid: u32) -> u32 {
    Stat::of(pid).unwrap().parent
}

#[test]
fn no_descendant_survives_a_crash_a_stop_or_the_node() {
    let mut site = Site::running(
        1,
        &(task(1, 0, BROOD, "stop_grace = \"200ms\"")
            + &task(2, 0, BROOD, "autostart = false\nstop_grace = \"200ms\"")
            + &worker(3, 0)),
    );
    let first = brood(&site, 1);
    site.kill_and_await_restart(1);
    assert_dead(&first);

    let second = brood(&site, 2);
    site.deploy("IF [ FAULTY T3 ] THEN STOP T1; START T2; STOP T3 FI");
    signal(site.await_run(3, 1), Signal::KILL);
    site.await_run(2, 1);
    assert_dead(&[second, site.runs(1)].concat());

    let third = brood(&site, 3);
    site.stop_node(0);
    assert_dead(&[third, site.runs(2)].concat());
}

#[test]
fn after_a_killed_node_there_is_one_copy_of_each_task_and_strangers_are_left_alone() {
    let mut site = Site::running(1, &task(1, 0, BROOD, ""));
    let mut neighbour = Site::running(1, &worker(1, 0));
    let stranger = Daemon::start(&mut site.program("sleep", &["1000"]));
    let first = brood(&site, 1);
    site.start_node(0);
    let task = site.await_run(1, 2);
    assert_dead(&[first, vec![site.runs(1)[0]]].concat());

    // With the keeper and its nursery killed too, nobody is left to clear up but the next node.
    // The last of the brood has only the second mark, which `keepers` tests.
    let (second, keeper) = (brood(&site, 2), parent(task));
    let has_mark = |pid: &u32| site.processes().contains(pid);
    let (known, unknown): (Vec<u32>, Vec<u32>) = second.into_iter().partition(has_mark);
    site.nodes[&0].signal(Signal::STOP);
    [unknown[0], parent(keeper), keeper].into_iter().for_each(|pid| signal(pid, Signal::KILL));
    site.start_node(0);
    site.await_run(1, 3);
    assert_dead(&[known, vec![task]].concat());
    assert!(site.read("node0.log").contains("that were left of this node's earlier tasks"));

    assert!(is_alive(stranger.pid()) && is_alive(neighbour.await_run(1, 1)));
    // No pid is saved, so none can be reused.
    assert_eq!(site.read("node0/keepers.lock") + &site.read("node0/node.lock"), "");
    neighbour.stop_node(0);
}

#[test]
fn a_task_whose_keeper_and_nursery_are_killed_is_cleared_and_restarted() {
    let site = Site::running(1, &task(1, 0, "sleep 1000 & echo $! >> brood; exec sleep 1000", ""));
    let (task, child) = (site.await_run(1, 1), wait_for("the child", || site.pids("brood").pop()));
    let keeper = parent(task);
    [parent(keeper), keeper].into_iter().for_each(|pid| signal(pid, Signal::KILL));
    site.await_run(1, 2);
    assert_dead(&[task, child]);
}

#[test]
fn a_task_that_fails_at_once_for_ten_seconds_is_slowed_down_and_then_recovers() {
    let began = Instant::now();
    let site = Site::running(1, &task(1, 0, "test -e mended && exec sleep 1000; exit 3", ""));
    // The waits before these runs add up to 12.75 s.
    site.await_run(1, 10);
    assert!(began.elapsed().as_secs() >= 10);
    site.await_status(Some(0), "it backs off", |status| {
        task_in(status, 1)["errors"] == 10 && task_in(status, 1)["state"] == "starting"
    });
    site.write("mended", "");
    let pid = site.await_run(1, 11);
    let status = site.await_status(None, "it runs", |status| task_in(status, 1)["pid"] == pid);
    assert_eq!(task_in(&status, 1)["last_error"], "exited with status 3");
}

#[test]
fn a_program_that_cannot_run_is_an_error_that_names_it_and_the_node_lives() {
    let unstartable = |id: u32, keys: &str| format!("[[task]]\nid = {id}\nnode = 0\n{keys}\n");
    let tasks = [
        unstartable(1, "command = [\"./missing\"]"),
        unstartable(2, "command = [\"./release.pub\"]"),
        unstartable(3, "command = [\"true\"]\ncwd = \"nowhere\""),
        worker(4, 0),
    ];
    let site = Site::running(1, &tasks.concat());
    for (id, path, why) in
        [(1, "missing", "no such file"), (2, "release.pub", "is it executable?"), (3, "nowhere", "does not exist")]
    {
        let status =
            site.await_status(None, "the error shows", |status| task_in(status, id)["errors"].as_u64() > Some(1));
        let error = task_in(&status, id)["last_error"].as_str().unwrap();
        assert!(
            error.contains(site.path(path).canonicalize().unwrap_or(site.path(path)).to_str().unwrap())
                && error.contains(why),
            "{error}"
        );
    }
    site.kill_and_await_restart(4);
}

#[test]
fn a_task_gets_its_environment_its_folder_a_group_of_its_own_and_no_stray_state() {
    let mut site = Site::new();
    let report = "{ echo \"$MODE $RCODE_NODE_ID\"; pwd; echo $$; cut -d' ' -f5 /proc/$$/stat; grep SigBlk /proc/self/status; ls /proc/self/fd; } > draft; mv draft report; exec sleep 1000";
    site.configure(1, &task(1, 0, report, "env = { MODE = \"a b; $x\" }\ncwd = \"work\""));
    fs::create_dir(site.path("work")).unwrap();
    site.start_node(0);
    let report = wait_for("the report", || Some(site.read("work/report")).filter(|report| !report.is_empty()));
    let (pid, folder) = (site.pids("work/runs-1")[0], site.path("work").canonicalize().unwrap());
    // The fourth descriptor is the one that `ls` reads.
    assert_eq!(
        report,
        format!("a b; $x 0\n{}\n{pid}\n{pid}\nSigBlk:\t0000000000000000\n0\n1\n2\n3\n", folder.display())
    );
}

#[test]
fn each_run_is_found_on_the_tasks_own_path_and_ends_its_own_lines() {
    let mut site = Site::new();
    // Without `#!`. A pipe that nobody reads must end `yes` by its signal.
    let script = "{ yes; echo $? $WATCHDOG_USEC >> report; } | :; printf out; printf errors >&2; exit 1";
    fs::create_dir(site.path("bin")).unwrap();
    site.write("bin/plain", script);
    fs::set_permissions(site.path("bin/plain"), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let env = format!("env = {{ PATH = \"/nowhere:{}:/usr/bin:/bin\" }}", site.path("bin").display());
    site.configure(1, &format!("[[task]]\nid = 1\nnode = 0\ncommand = [\"plain\"]\n{env}\n"));
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    site.start_node(0);
    let lines =
        |text: &str| site.read("node0.log").lines().filter(|line| line.strip_prefix("[task 1] ") == Some(text)).count();
    wait_until("three runs have ended", || lines("out") >= 3 && lines("errors") >= 3);
    assert!(site.read("report").starts_with(&"141 1000000\n".repeat(3)), "{}", site.read("report"));
    assert_eq!(lines("outout") + lines("errorserrors"), 0);
}

#[test]
fn exit_status_0_is_an_error_except_of_a_one_shot_task() {
    let mut site = Site::new();
    site.configure(
        1,
        &(task(1, 0, "true", "") + &task(2, 0, "true", "oneshot = true") + &task(3, 0, "exit 7", "oneshot = true")),
    );
    site.start_node(0);
    site.await_status(Some(0), "all have ended", |status| {
        let pending = |id| task_in(status, id)["pending"].to_string();
        [1, 2, 3].map(pending) == ["[256]", "[]", "[7]"] && task_in(status, 2)["state"] == "stopped"
    });
}

#[test]
fn sigterm_gives_a_task_its_grace_and_a_second_cuts_it_short() {
    let tidy = "trap 'sleep 0.2; printf tidied; exit' TERM; echo ready; while :; do sleep 0.05; done";
    let stubborn = "trap 'echo deaf' TERM; echo ready; while :; do sleep 0.05; done";
    let mut site =
        Site::running(1, &(task(1, 0, tidy, "stop_grace = \"1h\"") + &task(2, 0, stubborn, "stop_grace = \"1h\"")));
    ["[task 1] ready", "[task 2] ready"].into_iter().for_each(|line| site.await_log("node0", line));
    site.nodes[&0].signal(Signal::TERM);
    ["[task 1] tidied\n", "[task 2] deaf"].into_iter().for_each(|line| site.await_log("node0", line));
    assert!(is_alive(site.runs(2)[0]));
    site.stop_node(0);
    assert_eq!((site.runs(1).len(), site.processes()), (1, vec![site.broker.as_ref().unwrap().pid()]));
}

#[test]
fn a_slow_stop_holds_up_its_own_plan_and_no_other() {
    let stubborn = "trap '' TERM; echo ready; while ! test -e release; do sleep 0.05; done";
    let site = Site::running(
        1,
        &[task(1, 0, stubborn, "stop_grace = \"1h\""), spare(2, 0), worker(3, 0), worker(4, 0)].concat(),
    );
    site.deploy("IF [ FAULTY T3 ] THEN STOP T3; STOP T1; START T2 FI\nIF [ FAULTY T4 ] THEN RESTART T4 FI");
    site.await_log("node0", "[task 1] ready");
    signal(site.await_run(3, 1), Signal::KILL);
    site.await_status(None, "it is stopping", |status| task_in(status, 1)["state"] == "stopping");
    site.kill_and_await_restart(4);
    assert!(site.runs(2).is_empty());
    site.write("release", "");
    site.await_run(2, 1);
}

#[test]
fn no_timer_moves_when_the_wall_clock_jumps_by_a_year() {
    let mut site = Site::running(
        2,
        &[
            task(1, 0, "trap '' TERM; echo ready; while :; do sleep 0.05; done", "stop_grace = \"1h\""),
            task(2, 1, "exit 1", ""),
            worker(3, 1),
        ]
        .concat(),
    );
    site.deploy("IF [ FAULTY T2 ] THEN RESTART T2 FI\nIF [ FAULTY T3 AND ERRT(T3) == 138 ] THEN STOP T1 FI\nIF [ FAULTY T3 ] THEN RESTART T3 FI");
    site.write("clock_jump.c", include_str!("clock_jump.c"));
    Outcome::of(
        &mut site.program("cc", &["-shared", "-fPIC", "-Wall", "-Werror", "-o", "clock_jump.so", "clock_jump.c"]),
    )
    .ok();
    site.nodes.clear();
    site.write("node0.log", "");
    site.write("node1.log", "");
    for id in 0..2 {
        let mut command = site.node_command(id);
        command.env("LD_PRELOAD", site.path("clock_jump.so")).env("CLOCK_JUMP", site.path("jump"));
        site.nodes.insert(id, site.spawn(&format!("node{id}"), &mut command));
    }
    site.await_manager(1);
    site.await_log("node0", "[task 1] ready");
    let status = site.await_status(Some(1), "task 3 runs", |status| task_in(status, 3)["pid"].is_u64());
    signal(task_in(&status, 3)["pid"].as_u64().unwrap() as u32, Signal::USR1);
    site.await_status(Some(0), "the grace runs", |status| task_in(status, 1)["state"] == "stopping");
    for years in [1, -1] {
        site.write("jump", (years * 366 * 24 * 3600).to_string());
        // The back-off timer still fires, and the hour of grace does not.
        site.await_run(2, site.runs(2).len() + 2);
        assert_eq!(task_in(&site.status(Some(0)), 1)["state"], "stopping");
    }
    let log = site.read("node1.log");
    let years: std::collections::BTreeSet<_> =
        log.lines().filter_map(|line| line.get(..4)?.parse::<u32>().ok()).collect();
    assert!(years.len() >= 2 && !log.contains("is down"), "{log}");
}

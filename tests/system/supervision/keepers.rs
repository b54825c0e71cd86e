//! Keepers that are killed or stuck, and the processes that they leave.

use std::net::{TcpListener, TcpStream};

use super::{BROOD, assert_dead, brood, has_problem, parent};
use crate::harness::{Signal, Site, Stat, is_alive, signal, spare, task, task_in, wait_for, wait_until, worker};

/// Leaves a worker in its group that nothing else marks, as a server that writes its title over its environment does.
const UNMARKED: &str = "env -i sh -c 'echo $$ >> workers; exec sleep 1000' & wait";

fn freeze(pid: u32) {
    signal(pid, Signal::STOP);
    wait_until("it is stopped", || Stat::of(pid).is_some_and(|stat| stat.is_frozen()));
}

#[test]
fn a_tasks_group_dies_when_every_process_of_its_node_is_killed_at_once() {
    let site = Site::running(1, &task(1, 0, UNMARKED, ""));
    let (worker, keeper) = (wait_for("the worker", || site.pids("workers").pop()), parent(site.await_run(1, 1)));
    let all = [keeper, parent(keeper), site.nodes[&0].pid()];
    all.into_iter().for_each(freeze);
    all.into_iter().for_each(|pid| signal(pid, Signal::KILL));
    wait_until("the worker is dead", || !is_alive(worker));
}

#[test]
fn the_next_node_finds_a_daemon_that_has_left_its_session_and_its_environment() {
    let mut site = Site::running(1, &task(1, 0, &format!("setsid {UNMARKED}"), ""));
    let (worker, keeper) = (wait_for("the worker", || site.pids("workers").pop()), parent(site.await_run(1, 1)));
    let all = [keeper, parent(keeper), site.nodes[&0].pid()];
    all.into_iter().for_each(freeze);
    all.into_iter().for_each(|pid| signal(pid, Signal::KILL));
    site.nodes.clear();
    assert!(is_alive(worker));
    site.start_node(0);
    site.await_run(1, 2);
    assert_dead(&[worker]);
}

#[test]
fn daemons_die_too_when_a_node_and_a_keeper_are_killed_together_or_the_keeper_is_stopped() {
    let mut site = Site::running(1, &task(1, 0, BROOD, ""));
    for (run, fate) in [(1, Signal::KILL), (2, Signal::STOP)] {
        let (left, keeper) = (brood(&site, run), parent(site.await_run(1, run)));
        [site.nodes[&0].pid(), keeper].into_iter().for_each(freeze);
        signal(keeper, fate);
        site.nodes.clear();
        wait_until("all are dead", || !left.iter().chain([&keeper]).any(|pid| is_alive(*pid)));
        site.start_node(0);
    }
}

#[test]
fn nothing_is_left_of_a_run_whose_keeper_was_killed_when_the_next_begins() {
    let report =
        "for pid in $(cat brood); do grep -qs 'State:.[^Z]' /proc/$pid/status && echo $pid >> survivors; done\n";
    let site = Site::running(1, &task(1, 0, &(report.to_owned() + BROOD), "stop_grace = \"0s\""));
    for run in 1..=3 {
        brood(&site, run);
        signal(parent(site.await_run(1, run)), Signal::KILL);
    }
    brood(&site, 4);
    assert_eq!(site.read("survivors"), "");
    assert_eq!(task_in(&site.status(Some(0)), 1)["last_error"], "its keeper process failed: it ended");
}

#[test]
fn a_stopped_keeper_shows_in_status_and_its_task_is_recovered() {
    let site = Site::running(1, &(task(1, 0, BROOD, "stop_grace = \"0s\"") + &worker(2, 0)));
    let (left, first, other) = (brood(&site, 1), site.await_run(1, 1), site.await_run(2, 1));
    let keeper = parent(first);
    freeze(keeper);
    site.await_log("node0", "the keeper process of T1 does not respond");
    assert!(has_problem(&site, "the keeper process of T1 does not respond") || !is_alive(first));
    site.await_run(1, 2);
    assert_dead(&[left, vec![first, keeper]].concat());
    assert_eq!(task_in(&site.status(Some(0)), 1)["last_error"], "its keeper process failed: it does not respond");
    assert!(!has_problem(&site, "keeper") && is_alive(other));
}

#[test]
fn a_spare_starts_although_its_keeper_and_the_nursery_are_stopped() {
    let script = "IF [ FAULTY T1 ] THEN STOP T1; START T2 FI\nIF [ FAULTY T2 ] THEN RESTART T2 FI";
    let site = Site::scripted(1, &(worker(1, 0) + &spare(2, 0)), script);
    let first = site.await_run(1, 1);
    let is_idle_keeper =
        |pid: &u32| *pid != parent(first) && Stat::of(*pid).is_some_and(|it| it.parent == parent(parent(first)));
    let idle = wait_for("the spare has a keeper", || site.processes().into_iter().find(is_idle_keeper));
    [idle, parent(idle)].into_iter().for_each(freeze);
    signal(first, Signal::KILL);
    site.await_run(2, 1);
    assert_dead(&[idle]);
}

#[test]
fn a_lease_that_runs_out_kills_a_task_whose_keeper_is_stopped() {
    let keys = "partition = \"majority\"\n".to_owned() + &task(1, 0, UNMARKED, "");
    let mut site = Site::running(3, &keys);
    let (worker, first) = (wait_for("the worker", || site.pids("workers").pop()), site.await_run(1, 1));
    freeze(parent(first));
    site.nodes.retain(|id, _| *id == 0);
    wait_until("both are dead", || !is_alive(worker) && !is_alive(first));
    // It was the lease, and not the slower search for keepers that are stuck.
    site.await_log("node0", "T1 stopped");
}

#[test]
#[ignore = "needs ptrace"]
fn a_process_that_cannot_be_cleared_shows_in_status_and_holds_back_the_next_run() {
    let site = Site::running(1, &task(1, 0, UNMARKED, ""));
    let worker = wait_for("the worker", || site.pids("workers").pop());
    // Its parent cannot reap it until its tracer has.
    site.write(
        "trace.c",
        "#include <stdio.h>\n#include <stdlib.h>\n#include <sys/ptrace.h>\n#include <unistd.h>\n\
         int main(int count, char **words) { (void)count; if (ptrace(PTRACE_SEIZE, atoi(words[1]), 0, 0)) return 1; \
         puts(\"traced\"); fflush(stdout); pause(); }",
    );
    crate::harness::Outcome::of(&mut site.program("cc", &["-o", "trace", "trace.c"])).ok();
    let tracer = site.spawn("trace", &mut site.program("./trace", &[&worker.to_string()]));
    site.await_log("trace", "traced");
    signal(site.await_run(1, 1), Signal::KILL);
    wait_until("it shows", || has_problem(&site, &format!("process {worker} of T1 cannot be killed")));
    assert_eq!(site.runs(1).len(), 1);
    drop(tracer);
    site.await_run(1, 2);
    assert!(!has_problem(&site, "cannot be killed"));
}

#[test]
#[ignore = "needs nginx"]
fn nginx_gets_its_port_again_after_its_keeper_and_the_nursery_were_killed() {
    let mut site = Site::new();
    let address = TcpListener::bind((site.ip(), 0)).unwrap().local_addr().unwrap();
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path .;")).concat();
    let http = format!("http {{ access_log off; {temporary} server {{ listen {address}; return 200; }} }}");
    site.write("nginx.conf", format!("daemon off; pid nginx.pid; worker_processes 2; events {{}} {http}"));
    site.configure(1, &task(1, 0, "exec nginx -e stderr -p \"$PWD\" -c nginx.conf", ""));
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    site.start_cluster(1, "restart");
    for run in 1..=3 {
        let master = site.await_run(1, run);
        let workers = wait_for("it has two workers", || {
            let children = std::fs::read_to_string(format!("/proc/{master}/task/{master}/children")).ok()?;
            Some(Vec::from_iter(children.split_whitespace().map(|pid| pid.parse().unwrap())))
                .filter(|all| all.len() == 2)
        });
        TcpStream::connect(address).unwrap();
        let keeper = parent(master);
        if run == 2 {
            signal(parent(keeper), Signal::KILL);
        }
        signal(keeper, Signal::KILL);
        site.await_run(1, run + 1);
        wait_until("the workers are dead", || !workers.iter().any(|pid| is_alive(*pid)));
    }
    assert!(!site.read("node0.log").contains("Address already in use"));
}

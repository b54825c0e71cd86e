//! The library of applets and policies, and the examples on real processes.

use std::{
    collections::BTreeSet,
    fs,
    net::TcpListener,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

use serde_json::Value;

use crate::harness::{
    Outcome, RCODE, Signal, Site, each, is_alive, node_in, signal, spare, task, task_in, wait_for, wait_until, worker,
};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// Added to each applet, so that a node that is only starved by other tests is not taken for lost.
pub(crate) const SLOW_BEAT: &str = "MIA_SEND_TIMEOUT = 600 MS\nTAIA_SEND_TIMEOUT = 600 MS\n";

fn files(folder: &str) -> impl Iterator<Item = PathBuf> {
    Path::new(ROOT).join(folder).read_dir().unwrap().map(|entry| entry.unwrap().path())
}

fn source(path: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

/// What is to be verified of an applet: how many faults, which tasks wait, and what must always hold.
fn claims(applet: &str) -> (u8, &'static str, Vec<String>) {
    let pair = |home: u32, first: u32, second: u32| {
        let (one, other) = (format!("RUNNING T{first}"), format!("RUNNING T{second}"));
        let no_node = format!("NOT RUNNING N{home} AND NOT RUNNING N{}", (home + 1) % 3);
        (format!("({one} AND NOT {other}) OR ({other} AND NOT {one})"), no_node)
    };
    let pairs = [(0, 11, 21), (1, 12, 22), (2, 13, 23)];
    let owned = |guards: &[&str]| guards.iter().map(|guard| (*guard).to_owned()).collect();
    match applet {
        "restart" => (4, "T2,T3", vec![]),
        "failover" | "patient" => (4, "T2,T3", owned(&["RUNNING T1 OR RUNNING T2"])),
        "escalate" => (5, "T2", owned(&["RUNNING T1 OR STOPPED T1 OR NOT RUNNING N0"])),
        "degrade" => (
            5,
            "T2",
            owned(&["RUNNING T1 OR RUNNING T2", "NOT RUNNING T2 OR (STOPPED T1 AND STOPPED T3 AND STOPPED T4)"]),
        ),
        // Each place has exactly one task, unless both its nodes are down.
        "mail-sorter" => {
            let places = pairs.into_iter().chain([(0, 1, 2)]).map(|(home, first, second)| pair(home, first, second));
            (3, "T2,T21,T22,T23", places.map(|(is_held, no_node)| format!("{is_held} OR ({no_node})")).collect())
        }
        // Each part runs exactly once, or none does; and none does with two nodes down.
        "substation" => {
            let parts = pairs.map(|(home, first, second)| pair(home, first, second));
            let guards = parts.iter().flat_map(|(is_held, no_node)| {
                [format!("{is_held} OR STOPPED G40"), format!("NOT ({no_node}) OR STOPPED G40")]
            });
            (4, "T21,T22,T23", guards.collect())
        }
        // A version is stopped only for the spare, and so only one is.
        "triple" => (
            4,
            "T4",
            owned(&[
                "STARTED T4 OR NOT STOPPED G20",
                "NOT ((STOPPED T1 AND STOPPED T2) OR (STOPPED T1 AND STOPPED T3) OR (STOPPED T2 AND STOPPED T3))",
            ]),
        ),
        // No vote that is enough for an alarm is left standing.
        "watchdog-or" => (4, "T2", owned(&["RUNNING T1", "PHASE(T11) != 1 AND PHASE(T12) != 1 AND PHASE(T13) != 1"])),
        "watchdog-2of3" => {
            (4, "T2", owned(&["RUNNING T1", "PHASE(T11) != 1 OR (PHASE(T12) != 1 AND PHASE(T13) != 1)"]))
        }
        "watchdog-and" => (4, "T2", owned(&["RUNNING T1", "PHASE(T11) != 1 OR PHASE(T12) != 1 OR PHASE(T13) != 1"])),
        _ => panic!("say what is to be verified of {applet}"),
    }
}

#[test]
fn every_applet_does_what_its_scenario_says_and_verifies_clean() {
    let (site, manual) = (Site::empty(), source("docs/library.md"));
    let scripts: Vec<_> = files("applets").filter(|file| file.extension().unwrap() == "ariel").collect();
    assert!(scripts.len() >= 11);
    for path in scripts {
        let (script, name) = (path.to_str().unwrap(), path.file_stem().unwrap().to_str().unwrap());
        let (events, expected) = (script.replace(".ariel", ".events"), script.replace(".ariel", ".expected"));
        site.run(&["check", "--deny-warnings", script]).ok();
        site.run(&["simulate", script, "--events", &events, "--expect", &expected]).ok();
        site.run(&["verify", script]).ok();
        let (faults, waiting, invariants) = claims(name);
        let mut verify = site.command(&["verify", script, "--bursts", "--waiting", waiting]);
        verify.args(["--faults", &faults.to_string()]).args(invariants.iter().flat_map(|guard| ["--always", guard]));
        Outcome::of(&mut verify).ok();
        assert!(manual.contains(&format!("`{name}`")), "docs/library.md lacks {name}");
    }
}

#[test]
fn every_policy_is_valid_and_names_applets_of_the_library() {
    let site = Site::empty();
    for policy in files("policies") {
        site.run(&["check", policy.to_str().unwrap()]).ok();
        let text = fs::read_to_string(&policy).unwrap();
        let lists = text.lines().filter(|line| line.starts_with("applets")).flat_map(|line| line.split('[').skip(1));
        let names: Vec<_> =
            lists.flat_map(|list| list.split(']').next().unwrap().split('"').skip(1).step_by(2)).collect();
        assert!(!names.is_empty());
        for name in names {
            assert!(Path::new(ROOT).join(format!("applets/{name}.ariel")).exists(), "{}: {name}", policy.display());
        }
    }
}

#[test]
fn a_restart_on_a_lost_node_does_not_count_as_running_and_the_spare_strategies_avoid_it() {
    let site = Site::new();
    site.configure(2, &(worker(1, 0) + &spare(2, 1)));
    site.write("applets/patient.ariel", include_str!("../../applets/patient.ariel"));
    let breaks = |script: &str| {
        let verify =
            ["verify", script, "--cluster", "cluster.toml", "--faults", "1", "--always", "RUNNING T1 OR RUNNING T2"];
        site.run(&verify).stdout.contains("is false after this recovery")
    };
    assert_eq!(
        ["applets/restart.ariel", "applets/failover.ariel", "applets/patient.ariel"].map(breaks),
        [true, false, false]
    );
}

/// The folder of the built programs, with the mail sorter in it, which `cargo test --test system` does not build.
fn built() -> &'static Path {
    static BUILT: OnceLock<()> = OnceLock::new();
    let folder = Path::new(RCODE).parent().unwrap();
    BUILT.get_or_init(|| {
        let profile = folder.file_name().unwrap().to_str().unwrap().replace("debug", "test");
        let mut cargo = Command::new(env!("CARGO"));
        // Any other command would choose other features, and compile dependencies anew while tests run.
        cargo.args(["test", "--no-run", "--offline", "--profile", &profile, "--target-dir"]);
        Outcome::of(cargo.arg(folder.parent().unwrap()).current_dir(ROOT)).ok();
    });
    folder
}

/// Starts a broker with the library's policies and these applets, and the nodes, which then run the first applet.
fn launch(site: &mut Site, nodes: u32, applets: &[&str]) {
    for policy in files("policies") {
        fs::copy(&policy, site.path("policies").join(policy.file_name().unwrap())).unwrap();
    }
    site.start_broker();
    for name in applets {
        let script = format!("applets/{name}.ariel");
        site.write(&script, source(&script) + SLOW_BEAT);
        site.publish(&script).ok();
    }
    site.start_cluster(nodes, applets[0]);
}

/// An example as it is, but for its addresses.
fn example(name: &str, applets: &[&str]) -> Site {
    let mut site = Site::new();
    for file in files(&format!("examples/{name}")) {
        fs::copy(&file, site.path("").join(file.file_name().unwrap())).unwrap();
    }
    if name == "mail-sorter" {
        symlink(built().join("examples/mail-sorter"), site.path("mail-sorter")).unwrap();
    }
    let nodes = site.read("cluster.toml").matches("[[node]]").count();
    for (port, address) in (7600..).zip([&site.broker_address].into_iter().chain(&site.addresses[..nodes])) {
        site.edit("cluster.toml", &format!("127.0.0.1:{port}"), &address.to_string());
    }
    launch(&mut site, nodes as u32, applets);
    site
}

fn switch(site: &Site, environment: &str, profile: &str) {
    site.run(&["profile", "switch", environment, profile, "--wait"]).ok();
}

fn lose_node(site: &mut Site, id: u32) {
    site.nodes.remove(&id).unwrap();
}

/// What the lowest node that is up knows of a task, once that meets `condition`.
#[track_caller]
fn await_task(site: &Site, id: u32, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
    let node = site.nodes.keys().next().copied();
    task_in(&site.await_status(node, &format!("task {id} {what}"), |status| condition(task_in(status, id))), id).clone()
}

#[track_caller]
fn await_state(site: &Site, id: u32, state: &str) -> Value {
    await_task(site, id, &format!("is {state}"), |task| task["state"] == state)
}

/// Signals the process of a task, and waits until another has taken its place.
#[track_caller]
pub(crate) fn strike(site: &Site, id: u32, with: Signal) {
    let pid = |task: &Value| task["pid"].as_u64().map(|pid| pid as u32).filter(|pid| is_alive(*pid));
    let old = await_task(site, id, "runs", |task| pid(task).is_some())["pid"].as_u64().unwrap() as u32;
    signal(old, with);
    await_task(site, id, "runs anew", |task| pid(task).is_some_and(|new| new != old));
}

#[test]
fn escalation_restarts_then_reboots_then_gives_up_with_an_alarm() {
    let mut site = Site::new();
    let alarm = "[[hook]]\nid = 1\ncommand = [\"sh\", \"-c\", \"echo $1 >> alarms\", \"hook\"]\n";
    let fails = task(1, 0, "until [ -e go ]; do sleep 0.05; done; exit 1", "");
    site.configure(2, &(fails + &worker(2, 0) + alarm));
    site.edit("cluster.toml", "\"plant\"", "\"service\"");
    launch(&mut site, 2, &["escalate"]);
    site.await_run(2, 1);
    site.write("go", "");
    wait_until("the alarm is raised", || site.lines("alarms") == ["1"]);
    await_state(&site, 1, "stopped");
    // Its neighbour shows the reboot.
    site.await_run(2, 2);
    assert_eq!((site.runs(1).len(), site.runs(2).len()), (3, 2));
}

#[test]
fn degradation_drops_an_extra_then_falls_back_and_returns_to_the_full_service() {
    let mut site = Site::new();
    let reduced = "until [ -e mended ]; do sleep 0.05; done; rcode task phase 1; exec sleep 1000";
    let extra = task(3, 1, "[ -e mended ] && exec sleep 1000", "");
    site.configure(2, &(worker(1, 0) + &task(2, 1, reduced, "autostart = false") + &extra + &worker(4, 1)));
    site.edit("cluster.toml", "\"plant\"", "\"service\"");
    launch(&mut site, 2, &["restart", "degrade"]);
    switch(&site, "service", "harsh");
    let await_states = |site: &Site, states: &[(u32, &str)]| {
        states.iter().for_each(|(id, state)| drop(await_state(site, *id, state)));
    };
    await_states(&site, &[(3, "stopped"), (1, "running"), (4, "running")]);
    lose_node(&mut site, 0);
    await_states(&site, &[(2, "running"), (4, "stopped")]);
    site.write("mended", "");
    site.start_node(0);
    await_states(&site, &[(2, "stopped"), (1, "running"), (3, "running"), (4, "running")]);
}

/// Each piece that is sorted, with the worker that read it.
fn sorted(site: &Site) -> Vec<(u64, u64)> {
    let numbers = |line: &String| line.split(' ').map(|word| word.parse().unwrap()).collect::<Vec<u64>>();
    site.lines("sorted.txt").iter().map(numbers).map(|numbers| (numbers[0], numbers[2])).collect()
}

/// Waits until these workers and no others complete pieces, and no earlier piece is missing. None may be sorted twice.
#[track_caller]
pub(crate) fn await_full_throughput(site: &Site, workers: [u64; 3]) {
    let before = sorted(site);
    // Those that were in hand are no further ahead than one for each worker there is.
    let begun = before.iter().map(|(piece, _)| piece + 6).max().unwrap_or_default();
    wait_until(&format!("workers {workers:?} sort, and no piece up to {begun} is lost"), || {
        let all = sorted(site);
        let pieces: BTreeSet<_> = all.iter().map(|(piece, _)| *piece).collect();
        assert_eq!(pieces.len(), all.len(), "a piece is sorted twice");
        let latest: BTreeSet<_> = all[before.len()..].iter().rev().take(30).map(|(_, worker)| *worker).collect();
        all.len() >= before.len() + 30 && latest == workers.into() && (0..=begun).all(|piece| pieces.contains(&piece))
    });
}

#[test]
fn the_mail_sorter_returns_to_full_throughput_after_a_workers_crash_and_after_its_hang() {
    let site = example("mail-sorter", &["mail-sorter"]);
    await_full_throughput(&site, [11, 12, 13]);
    for (task, fault) in [(12, Signal::KILL), (13, Signal::STOP), (1, Signal::KILL)] {
        strike(&site, task, fault);
        await_full_throughput(&site, [11, 12, 13]);
    }
    site.await_log("node0", "pieces a second, with workers [11, 12, 13]");
}

#[test]
fn the_mail_sorter_returns_to_full_throughput_after_the_loss_of_any_node() {
    let mut site = example("mail-sorter", &["mail-sorter"]);
    await_full_throughput(&site, [11, 12, 13]);
    // Node 2 is the manager, and node 0 has the farmer.
    for (node, workers) in [(2, [11, 12, 23]), (1, [11, 22, 13]), (0, [21, 12, 13])] {
        lose_node(&mut site, node);
        await_full_throughput(&site, workers);
        site.start_node(node);
        await_full_throughput(&site, [11, 12, 13]);
    }
}

/// Waits for more answers to the client. Each so far must be right.
#[track_caller]
fn await_right_answers(site: &Site) {
    let before = site.lines("answers.txt").len();
    wait_until("the client gets answers", || site.lines("answers.txt").len() >= before + 2);
    for line in site.lines("answers.txt") {
        let (factor, product) = line.split_once(" x 7 = ").unwrap();
        assert_eq!(factor.parse::<u32>().unwrap() * 7, product.parse::<u32>().unwrap());
    }
}

#[test]
fn a_version_that_stays_wrong_is_masked_and_replaced_and_the_spare_then_votes() {
    let mut site = example("triple", &["triple"]);
    await_right_answers(&site);
    strike(&site, 3, Signal::KILL);
    await_right_answers(&site);
    await_state(&site, 4, "waiting");
    site.write("wrong-2", "");
    await_state(&site, 4, "running");
    assert!(await_state(&site, 2, "stopped")["restarts"].as_u64() > Some(0));
    // Without version 1, a majority needs the spare.
    lose_node(&mut site, 0);
    await_right_answers(&site);
}

#[test]
fn the_spare_takes_the_seat_of_a_version_whose_node_is_lost() {
    let mut site = example("triple", &["triple"]);
    await_right_answers(&site);
    lose_node(&mut site, 1);
    await_state(&site, 4, "running");
    site.write("wrong-1", "");
    await_task(&site, 1, "is outvoted", |task| task["last_error"].to_string().contains("outvoted"));
    await_right_answers(&site);
}

/// Waits until a part gives outputs from `node`. Its cycles must never have gone back, or come twice.
#[track_caller]
fn await_cycles(site: &Site, part: &str, node: u32) {
    let file = format!("{part}.txt");
    let before = site.lines(&file).len();
    wait_until(&format!("{part} runs on node {node}"), || {
        site.lines(&file)[before..].iter().filter(|line| line.contains(&format!(" node {node} "))).count() >= 2
    });
    let cycles: Vec<u64> =
        site.lines(&file).iter().map(|line| line.split(' ').nth(1).unwrap().parse().unwrap()).collect();
    assert!(cycles.is_sorted_by(|earlier, later| earlier < later), "{part}: {cycles:?}");
}

#[test]
fn the_substation_restarts_a_part_and_reboots_and_takes_back_a_node_whose_driver_keeps_failing() {
    let site = example("substation", &["substation"]);
    await_cycles(&site, "protection", 0);
    strike(&site, 12, Signal::STOP);
    await_cycles(&site, "switching", 1);
    assert_eq!(site.read("operator.txt"), "");
    site.write("stuck-0", "");
    wait_until("the reboot frees the device", || !site.path("stuck-0").exists());
    await_state(&site, 21, "stopped");
    await_cycles(&site, "protection", 0);
    assert!(site.read("protection.txt").contains(" node 1 "));
    assert_eq!(site.read("operator.txt"), "node 0 is out\n");
}

#[test]
fn the_substation_goes_on_without_one_node_and_is_made_safe_without_two() {
    let mut site = example("substation", &["substation"]);
    await_cycles(&site, "metering", 2);
    lose_node(&mut site, 2);
    await_cycles(&site, "metering", 0);
    site.start_node(2);
    await_cycles(&site, "metering", 2);
    lose_node(&mut site, 0);
    await_cycles(&site, "protection", 1);
    lose_node(&mut site, 2);
    wait_until("the plant is made safe", || site.read("operator.txt").ends_with("safe state\n"));
    [2, 12, 21].into_iter().for_each(|id| drop(await_state(&site, id, "stopped")));
    assert_eq!(site.lines("operator.txt"), ["node 2 is out", "node 0 is out", "the plant is in its safe state"]);
}

const WATCHDOGS: [&str; 3] = ["watchdog-2of3", "watchdog-and", "watchdog-or"];

/// Waits until the watchdog of each node that is up has been fed, or if it is one of `deaf` has missed a heartbeat.
#[track_caller]
fn await_watchdogs(site: &Site, deaf: &[u32]) {
    for node in site.nodes.keys() {
        let state = if deaf.contains(&(11 + node)) { "expired" } else { "armed" };
        site.await_status(Some(*node), &format!("the watchdog of node {node} is {state}"), |status| {
            each(&node_in(status, *node)["watchdogs"]).any(|watchdog| watchdog["state"] == state)
        });
    }
}

/// Lets only some watchdogs have the heartbeats, and waits until the script has heard of the others' misses.
#[track_caller]
fn deafen(site: &Site, deaf: &[u32]) {
    let logs = || (0..3).map(|node| site.read(&format!("node{node}.log"))).collect::<String>();
    let heard = || deaf.iter().map(|id| logs().matches(&format!("REMOVE 258 T{id}")).count()).collect::<Vec<_>>();
    await_watchdogs(site, &[]);
    let before = heard();
    let fed: Vec<_> = (11..=13).filter(|id| !deaf.contains(id)).map(|id| id.to_string()).collect();
    site.write("only.new", fed.join(" "));
    fs::rename(site.path("only.new"), site.path("only")).unwrap();
    wait_until("the script hears of the misses", || heard().iter().zip(&before).all(|(now, before)| now > before));
}

/// Waits until there have been just so many alarms, and the controller is watched again.
#[track_caller]
fn await_alarms(site: &Site, count: usize) {
    wait_until(&format!("alarm {count} is raised"), || site.lines("alarms.txt").len() >= count);
    wait_until("the restart mends the links", || !site.path("only").exists());
    await_watchdogs(site, &[]);
    assert_eq!(site.lines("alarms.txt").len(), count);
}

#[test]
fn each_strategy_of_the_redundant_watchdog_needs_its_number_of_votes() {
    let site = example("redundant-watchdog", &WATCHDOGS);
    // Each vote is one too few, until a switch to the next profile makes it enough.
    for (alarms, (lenient, strict, deaf)) in
        [("normal", "harsh", &[11][..]), ("calm", "normal", &[12, 13])].into_iter().enumerate()
    {
        switch(&site, "guarded", lenient);
        deafen(&site, deaf);
        await_watchdogs(&site, deaf);
        assert_eq!(site.lines("alarms.txt").len(), alarms);
        switch(&site, "guarded", strict);
        await_alarms(&site, alarms + 1);
    }
    // All three miss a hang at about the same time, and that is one alarm.
    for (alarms, profile) in (3..).zip(["calm", "normal", "harsh"]) {
        switch(&site, "guarded", profile);
        strike(&site, 1, Signal::STOP);
        await_alarms(&site, alarms);
    }
}

#[test]
fn the_redundant_watchdog_finds_a_hang_with_the_watchdogs_that_are_left() {
    let mut site = example("redundant-watchdog", &WATCHDOGS);
    await_watchdogs(&site, &[]);
    for (alarms, (profile, node)) in (1..).zip([("normal", 2), ("harsh", 1)]) {
        switch(&site, "guarded", profile);
        lose_node(&mut site, node);
        site.await_manager(node - 1);
        strike(&site, 1, Signal::STOP);
        await_alarms(&site, alarms);
    }
}

#[test]
fn the_run_script_starts_an_example_and_leaves_nothing_behind() {
    let (site, script) = (Site::empty(), format!("{ROOT}/examples/run"));
    Outcome::of(&mut site.program(&script, &["sorter"])).fails(2, "  mail-sorter\n");
    // The site has this loopback address to itself.
    let run = || {
        let mut run = site.program(&script, &["mail-sorter"]);
        run.env("EXAMPLE_ADDRESS", format!("{}:7601", site.ip())).env("EXAMPLE_BIN", built());
        run.env("TMPDIR", site.path(""));
        run
    };
    let taken = TcpListener::bind((site.ip(), 7603)).unwrap();
    assert_eq!(site.spawn("refused", &mut run()).wait(), Some(1));
    assert!(site.read("refused.log").contains("node 1 did not start; if its port is taken, set EXAMPLE_ADDRESS"));
    drop(taken);

    let running = site.spawn("run", &mut run());
    let enter = wait_for("it says what to try", || {
        Some(site.read("run.log").split_once("after `. ")?.1.split_once('`')?.0.to_owned())
    });
    site.await_log("run", "pieces a second, with workers [11, 12, 13]");
    Outcome::of(&mut site.program("sh", &["-ec", ". \"$0\"; rcode status; kill -9 $(cat node2.pid)", &enter])).ok();
    site.await_log("run", "pieces a second, with workers [11, 12, 23]");
    assert_eq!(running.stop(), Some(0));
    assert!(!Path::new(&enter).parent().unwrap().exists());
}

//! N-version tasks: programs that know nothing of rcode answer lines, and their faults are masked and reported.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use crate::harness::{Outcome, Signal, Site, puppet, task, task_in, wait_until};

const RESTART: &str = "IF [ FAULTY T* ] THEN RESTART @1 FI\n";

/// Doubles numbers. While the file `ID.sh` exists, it runs that instead. It notes each request.
pub(crate) fn version(id: u32, node: u32, keys: &str) -> String {
    let script = format!(
        "while read -r x; do echo \"$x\" >> asked-{id}; if [ -e {id}.sh ]; then . ./{id}.sh; else echo $((x * 2)); fi; done"
    );
    task(id, node, &script, keys)
}

fn versions(tasks: impl IntoIterator<Item = u32>, clauses: &str) -> String {
    let lines: String = tasks.into_iter().map(|task| format!("VERSION {task} IS TASK {task}\n")).collect();
    format!("N-VERSION TASK 20\n{lines}{clauses}\nEND N-VERSION\n")
}

impl Site {
    pub(crate) fn call(&self, node: u32, id: u32, input: &str) -> Outcome {
        let call = ["60", "rcode", "call", "--node", &format!("node{node}"), &id.to_string(), input];
        Outcome::of(&mut self.program("timeout", &call))
    }

    /// Has each version from 1 on run its script in place of its work; an empty one lets it work.
    pub(crate) fn misbehave(&self, scripts: &[&str]) {
        for (id, script) in (1..).zip(scripts) {
            let _ = std::fs::remove_file(self.path(&format!("{id}.sh")));
            if !script.is_empty() {
                self.write("script", script);
                std::fs::rename(self.path("script"), self.path(&format!("{id}.sh"))).unwrap();
            }
        }
    }

    #[track_caller]
    pub(crate) fn await_pending(&self, task: u32, code: i64) {
        self.await_status(Some(0), &format!("task {task} has error {code}"), |status| {
            task_in(status, task)["pending"].as_array().is_some_and(|codes| codes.contains(&code.into()))
        });
    }
}

#[test]
fn a_steady_stream_of_calls_survives_each_fault_and_each_swap() {
    let mut site =
        Site::running(4, &(1..=5).map(|id| version(id, [0, 1, 2, 0, 3][id as usize - 1], "")).collect::<String>());
    let three = versions(1..=3, "TIMEOUT 2 S") + RESTART;
    site.deploy(&three);
    let (mut nodes, over, done) = (std::mem::take(&mut site.nodes), AtomicBool::new(false), [0, 0].map(AtomicU32::new));
    let site = &site;
    std::thread::scope(|scope| {
        // Through a node with a version, and through one that has none while there are three.
        for (node, done) in [0, 3].into_iter().zip(&done) {
            let (over, data) = (&over, site.path(&format!("node{node}")));
            scope.spawn(move || {
                let runtime = crate::applets::runtime();
                for number in (1_000_000 * node..).take_while(|_| !over.load(Ordering::Relaxed)) {
                    let answer =
                        runtime.block_on(rcode_node::call(&data, rcode_ariel::TaskId(20), number.to_string().into()));
                    assert_eq!(answer, Ok(Ok((number * 2).to_string().into())), "through node {node}");
                    done.fetch_add(1, Ordering::Relaxed);
                    std::thread::sleep(std::time::Duration::from_millis(5));
                }
            });
        }
        let faults = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let flow = || {
                let before = done.each_ref().map(|done| done.load(Ordering::Relaxed));
                wait_until("calls flow", || {
                    done.iter().zip(before).all(|(done, before)| done.load(Ordering::Relaxed) > before + 20)
                });
            };
            let serves = |task: u32| {
                let asked = || site.pids(&format!("asked-{task}")).len();
                let before = asked();
                wait_until("it is asked", || asked() > before + 20);
            };
            flow();
            for (task, fault, error) in [(1, "echo 7", 260), (2, "sleep 1000", 261), (3, "exit 3", 3)] {
                site.write("script", format!("rm {task}.sh; {fault}"));
                std::fs::rename(site.path("script"), site.path(&format!("{task}.sh"))).unwrap();
                site.await_run(task, 2);
                site.await_log("node3", &format!("on error {error} of T{task}"));
                serves(task);
            }
            for (node, fault) in [(1, Signal::KILL), (2, Signal::STOP)] {
                nodes[&node].signal(fault);
                site.await_log("node3", &format!("node {node} is down"));
                flow();
                nodes.remove(&node);
                nodes.insert(node, site.spawn(&format!("node{node}"), &mut site.node_command(node)));
                site.await_run(node + 1, 3);
                serves(node + 1);
            }
            let runs = || (1..=5).map(|task| site.runs(task).len()).collect::<Vec<_>>();
            let before = runs();
            site.deploy(&versions(1..=5, "TIMEOUT 2 S"));
            serves(5);
            site.misbehave(&["echo 7", "echo 7"]);
            site.await_pending(2, 260);
            flow();
            site.misbehave(&["", ""]);
            serves(1);
            site.deploy(&versions(1..=3, "TIMEOUT 2 S"));
            flow();
            let asked = site.pids("asked-5").len();
            flow();
            assert_eq!((site.pids("asked-5").len(), runs()), (asked, before));
        }));
        over.store(true, Ordering::Relaxed);
        faults.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}

#[test]
fn a_call_fails_with_its_cause_once_the_majority_is_lost() {
    let tasks: String = (1..=3).map(|id| version(id, id - 1, "")).collect();
    let mut site = Site::running(3, &format!("partition = \"majority\"\n{tasks}"));
    site.deploy(&versions(1..=3, "TIMEOUT 600 S"));
    (1..=3).for_each(|task| assert!(site.await_run(task, 1) > 0));
    assert_eq!(site.call(0, 20, "1").ok(), "2\n");
    site.nodes.retain(|node, _| *node == 0);
    site.call(0, 20, "2").fails(1, "this node has no lease from a majority of the nodes");
}

#[test]
fn the_answer_goes_out_once_certain_and_the_stragglers_are_judged_after_it() {
    let site = Site::running(3, &(1..=3).map(|id| version(id, id - 1, "")).collect::<String>());
    site.deploy(&versions(1..=3, "TIMEOUT 600 S"));
    site.misbehave(&["", "", "until [ -e go ]; do sleep 0.02; done; echo 13"]);
    assert_eq!(site.call(2, 20, "-6").ok(), "-12\n");
    assert_eq!(task_in(&site.status(Some(2)), 3)["errors"], 0);
    site.write("go", "");
    site.await_pending(3, 260);
    assert_eq!(task_in(&site.status(Some(2)), 3)["last_error"], "outvoted in T20: it answered \"13\"");
    site.misbehave(&["", "", ""]);
    site.await_status(Some(0), "agreeing lowers its score", |status| {
        site.call(0, 20, "1").ok() == "2\n" && task_in(status, 3)["score"].as_f64() < Some(0.1)
    });
}

#[test]
fn a_late_answer_is_never_taken_for_the_next_and_no_agreement_is_no_guess() {
    let site = Site::running(1, &(1..=3).map(|id| version(id, 0, "start_grace = \"0s\"")).collect::<String>());
    site.deploy(&versions(1..=3, "TIMEOUT 1500 MS"));
    let slow = "[ $x != 1 ] || until [ -e go ]; do sleep 0.02; done; echo $((x * 2))";
    site.misbehave(&[slow; 3]);
    site.call(0, 20, "1").fails(1, "T20 has no answer: too few answers: T1 was late, T2 was late");
    (1..=3).for_each(|task| site.await_pending(task, 261));
    let mut next = site.spawn("call", &mut site.command(&["call", "--node", "node0", "20", "50"]));
    site.write("go", "");
    assert_eq!((next.wait(), site.read("call.log").as_str()), (Some(0), "100\n"));

    site.misbehave(&["echo a", "echo b", "echo"]);
    let failed = site.call(0, 20, "2");
    assert_eq!(failed.stdout, "");
    failed.fails(1, "no agreement: T1 answered \"a\", T2 answered \"b\", T3 answered \"\"");
    site.misbehave(&["echo", "head -c 1048577 /dev/zero; echo", "echo"]);
    assert_eq!(site.call(0, 20, "3").ok(), "\n");
    site.await_pending(2, 260);
    site.misbehave(&["head -c 1048576 /dev/zero; echo", "head -c 1048576 /dev/zero; echo", "exit 1"]);
    assert_eq!(site.call(0, 20, "4").ok().len(), (1 << 20) + 1);
    site.call(0, 20, "two\nlines").fails(1, "reads lines, and the request has a line break");
    site.call(0, 1, "5").fails(1, "has no redundant task 1; call one of T20");
    site.call(7, 20, "5").fails(1, "node7: no node is running with this data folder");
}

#[test]
fn each_algorithm_and_metric_decides_on_real_answers() {
    let metrics = "[[metric]]\nname = \"length\"\ncommand = [\"sh\", \"-c\", \"d=$(($(wc -c <$0) - $(wc -c <$1))); echo ${d#-}\"]\n\
                   [[metric]]\nname = \"broken\"\ncommand = [\"./lost\"]\n";
    let site = Site::running(2, &((1..=5).map(|id| version(id, id % 2, "")).collect::<String>() + metrics));
    for (clauses, answers, outcome) in [
        ("VOTING ALGORITHM IS MEDIAN", ["10", "9", "1000", "-5", "11"], Ok("10")),
        ("VOTING ALGORITHM IS PLURALITY", ["a", "b", "c", "b", "d"], Ok("b")),
        ("VOTING ALGORITHM IS PLURALITY", ["a", "b", "c", "b", "a"], Err("no agreement")),
        ("VOTING ALGORITHM IS CONSENSUS", ["a", "a", "a", "a", "b"], Err("T5 answered \"b\"")),
        ("VOTING ALGORITHM IS WEIGHTED AVERAGE", ["9", "10", "11", "NaN", "NaN"], Ok("10")),
        ("METRIC \"number\"", ["NaN", "NaN", "NaN", "1", "1"], Err("which the metric cannot read")),
        ("METRIC \"number\" TOLERANCE 0.1", ["1.1", "1", "1.2", "5", "7"], Ok("1.1")),
        (
            "METRIC \"json\"; VOTING ALGORITHM IS CONSENSUS",
            [
                "{\"a\":1,\"b\":[]}",
                "{\"b\":[],\"a\":1.0}",
                "{\"a\":1, \"b\":[]}",
                "{\"a\":1,\"b\":[ ]}",
                "{\"a\":1,\"b\":[]}",
            ],
            Ok("{\"a\":1,\"b\":[]}"),
        ),
        ("METRIC \"length\" TOLERANCE 1", ["abc", "ab", "abcd", "abcdefgh", "abcdefghijk"], Ok("abc")),
        ("METRIC \"broken\"", ["a", "b", "a", "c", "a"], Ok("a")),
    ] {
        site.deploy(&versions(1..=5, clauses));
        site.misbehave(&answers.map(|answer| format!("echo '{answer}'")).each_ref().map(String::as_str));
        match outcome {
            Ok(answer) => assert_eq!(site.call(0, 20, "0").ok().trim_end(), answer, "{clauses}"),
            Err(reason) => drop(site.call(0, 20, "0").fails(1, reason)),
        }
        // So that no straggler takes the next script for this request.
        let asked = site.pids("asked-1").len().max(site.pids("asked-5").len());
        wait_until("all were asked", || (1..=5).all(|task| site.pids(&format!("asked-{task}")).len() >= asked));
    }
    site.await_log("node0", "the metric `broken` has failed: cannot run");
}

#[test]
fn messages_and_calls_reach_it_concurrently_and_its_outcomes_are_delivered() {
    let tasks = (1..=3).map(|id| version(id, id - 1, "")).chain((7..=9).map(|id| puppet(id, id - 7, "")));
    let site = Site::running(3, &tasks.collect::<String>());
    site.deploy(&versions(1..=3, "TIMEOUT 20 S"));
    let callers = [7, 8, 9].map(|task| {
        site.begin(
            task,
            &format!("for i in $(seq {task}00 {task}15); do (echo $i $(rcode task call 20 $i)) & done; wait"),
        )
    });
    site.as_task(7, "send G20 21").ok();
    assert_eq!(site.next_message(7), "answer 20 42");
    for caller in callers {
        let lines = caller.outcome().ok();
        let is_right =
            |line: &&str| line.split_once(' ').is_some_and(|(x, y)| (x.parse::<u32>().unwrap() * 2).to_string() == y);
        assert_eq!(lines.lines().filter(is_right).count(), 16, "{lines}");
    }
    site.deploy(&versions(1..=3, "ON SUCCESS TASK 8; ON ERROR TASK 9 -4"));
    site.as_task(7, "send 20 4").ok();
    assert_eq!(site.next_message(8), "answer 20 8");
    assert_eq!(site.call(0, 20, "5").ok(), "10\n");
    assert_eq!(site.next_message(8), "answer 20 10");
    site.misbehave(&["echo a", "echo b", "echo c"]);
    site.as_task(7, "send 20 4").ok();
    assert_eq!(site.next_message(9), "failure 20 -4");
    [7, 8, 9].into_iter().for_each(|task| site.assert_no_message(task));
}

#[test]
fn a_spare_votes_once_it_is_started_or_woken_and_an_isolated_version_does_not() {
    let tasks = [
        version(1, 0, ""),
        version(2, 1, ""),
        version(3, 0, ""),
        version(4, 1, "autostart = false"),
        version(5, 1, ""),
    ];
    let site = Site::running(2, &(tasks.concat() + &puppet(9, 0, "")));
    let script = versions(1..=3, "VERSION 4 IS SPARE TASK 4; VERSION 5 IS SPARE TASK 5")
        + "IF [ PHASE(T9) == 1 ] THEN STOP T1; ISOLATE T2 FI
           IF [ PHASE(T9) == 2 AND NOT STARTED T5 ] THEN SEND 10 T5 FI
           IF [ PHASE(T9) == 3 ] THEN STOP T3; START T4 FI
           IF [ PHASE(T9) > 0 ] THEN SEND 0 T9; REMOVE PHASE T9 FI";
    site.deploy(&script);
    let act = |phase: u32| {
        assert_eq!((site.as_task(9, &format!("phase {phase}")).ok(), site.next_message(9)).1, "signal null 0")
    };
    assert_eq!(site.call(0, 20, "1").ok(), "2\n");
    site.await_status(Some(1), "the warm spare waits", |status| task_in(status, 5)["state"] == "waiting");
    let warm = site.kill_and_await_restart(5);
    act(1);
    // One of three is no majority, however few are left.
    site.call(0, 20, "2").fails(1, "T1 is not running; T2 is isolated; too few answers");
    assert!(site.status(Some(1)).to_string().contains("task 20 needs 2 of its members to answer, and has 1"));
    act(2);
    assert_eq!(site.call(0, 20, "3").ok(), "6\n");
    act(3);
    site.deploy(&script);
    assert_eq!(site.call(1, 20, "4").ok(), "8\n");
    assert_eq!((site.pids("asked-5"), site.pids("asked-4"), site.pids("asked-2")), (vec![3, 4], vec![4], vec![1]));
    assert_eq!(site.runs(5).last(), Some(&warm));
}

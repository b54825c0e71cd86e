//! Replicated tasks, retry blocks and consensus recovery blocks.

use crate::{
    harness::{Signal, Site, puppet, task, task_in, wait_until},
    voting::version,
};

const RESTART: &str = "IF [ FAULTY T* ] THEN RESTART @1 FI\n";

fn test(id: u32, script: &str) -> String {
    format!("[[task]]\nid = {id}\nnode = 0\nautostart = false\ncommand = {}\n", serde_json::json!(["sh", "-c", script]))
}

#[test]
fn active_replicas_that_keep_state_stay_in_step() {
    let counter = |id| task(id, id - 1, "sum=0; while read -r x; do sum=$((sum * 2 % 1009 + x)); echo $sum; done", "");
    let site = Site::running(3, &((1..=3).map(counter).collect::<String>() + &puppet(9, 0, "")));
    site.deploy("REPLICATED TASK 30 IS TASK 1, 2, 3; VOTING ALGORITHM IS CONSENSUS; TIMEOUT 20 S; END");
    let answers = site.begin(9, "for i in $(seq 30); do rcode task call 30 $i & done; wait").outcome();
    assert_eq!((answers.stdout.lines().count(), answers.stderr.as_str()), (30, ""));
}

#[test]
fn a_backup_answers_when_the_primary_is_late_crashes_or_loses_its_node() {
    let mut site = Site::running(3, &[version(1, 1, ""), version(2, 2, ""), version(3, 0, "")].concat());
    site.deploy("REPLICATED TASK 30 IS TASK 1, 2, 3; METHOD IS PRIMARY-BACKUP; TIMEOUT 2 S; END");
    let asked = |site: &Site| [1, 2, 3].map(|task| site.pids(&format!("asked-{task}")));
    assert_eq!(site.call(0, 30, "1").ok(), "2\n");
    site.misbehave(&["sleep 1000"]);
    assert_eq!(site.call(0, 30, "2").ok(), "4\n");
    site.await_pending(1, 261);
    assert_eq!(site.call(0, 30, "3").ok(), "6\n");
    assert_eq!(asked(&site), [vec![1, 2], vec![2, 3], vec![]]);
    site.nodes[&2].signal(Signal::STOP);
    assert_eq!(site.call(0, 30, "4").ok(), "8\n");
    site.nodes.remove(&2);
    site.misbehave(&["sleep 1000", "", "exit 1"]);
    site.call(0, 30, "5").fails(1, "T3 ended before it answered; T1 was late; T2 has lost its node");
}

/// Each try changes every kind of thing in its folder, and then does as the next line of `plan` says.
const WORKER: &str = "cat state/total > seen-at-start; while read -r x; do \
    ls -R state >> listings; echo $(($(cat state/total) + x)) > state/total; \
    step=$(head -n 1 plan); sed -i 1d plan; \
    [ $step = good ] || { mkdir state/new; rm -r state/old state/link; chmod 0 state/total; echo junk > state/link; }; \
    case $step in good) cat state/total;; bad) echo wrong;; crash) exit 1;; hang) touch hanging; sleep 1000;; esac; done";

fn retry_site() -> Site {
    let check = test(9, "read -r answer; [ \"$answer\" -gt \"$(cat $RCODE_REQUEST_FILE)\" ] 2>/dev/null");
    let mut site = Site::new();
    site.write("state/total", "100\n");
    site.write("state/old/file", "kept");
    std::os::unix::fs::symlink("old/file", site.path("state/link")).unwrap();
    site.configure(
        2,
        &(task(1, 0, WORKER, "state = \"state\"") + &check + &test(8, "").replace("\"sh\"", "\"./lost\"")),
    );
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    (0..2).for_each(|node| site.start_node(node));
    site.await_applet("restart", 1);
    site.await_manager(1);
    site.await_run(1, 1);
    site
}

#[test]
fn a_retry_block_tries_again_from_the_same_state_until_the_test_passes() {
    let site = retry_site();
    site.deploy(&format!("RETRY BLOCK TASK 1; ACCEPTANCE TEST TASK 9; RETRIES 3; TIMEOUT 2 S; END\n{RESTART}"));
    site.write("plan", "bad\ncrash\nhang\ngood\ngood\nbad\nbad\nbad\nbad\ngood\n");
    assert_eq!(site.call(1, 1, "5").ok(), "105\n");
    assert_eq!((site.runs(1).len(), site.read("seen-at-start").as_str()), (3, "100\n"));
    assert_eq!(site.call(0, 1, "1").ok(), "106\n");
    site.call(1, 1, "7").fails(1, "T1 has no answer: T1 did not pass its acceptance test");
    site.await_run(1, 4);
    assert_eq!(task_in(&site.status(Some(0)), 1)["last_error"], "no try passed the acceptance test");
    assert_eq!(site.call(1, 1, "2").ok(), "108\n");
    assert_eq!(site.read("listings"), "state:\nlink\nold\ntotal\n\nstate/old:\nfile\n".repeat(10));
    assert_eq!(site.read("state/link"), "kept");
    site.deploy("RETRY BLOCK TASK 1; ACCEPTANCE TEST TASK 8; RETRIES 3; END");
    site.write("plan", "good\n");
    site.call(1, 1, "1").fails(1, "T1 has an acceptance test that cannot be run");
    assert!(
        site.read("state/total") == "108\n" && task_in(&site.status(Some(0)), 1)["pending"] == serde_json::json!([])
    );
}

#[test]
fn a_node_that_dies_in_a_try_puts_the_state_back_and_one_that_dies_after_it_does_not() {
    let mut site = retry_site();
    site.deploy(&format!("RETRY BLOCK TASK 1; ACCEPTANCE TEST TASK 9; RETRIES 1; TIMEOUT 600 S; END\n{RESTART}"));
    site.write("plan", "good\nhang\ngood\n");
    assert_eq!(site.call(1, 1, "5").ok(), "105\n");
    site.start_node(0);
    site.await_run(1, 2);
    site.await_manager(1);
    let mut call = site.spawn("call", &mut site.command(&["call", "--node", "node1", "1", "50"]));
    wait_until("it hangs", || site.path("hanging").exists());
    site.start_node(0);
    assert_eq!(call.wait(), Some(1));
    site.await_log("node0", "T1 was in a try when its node ended");
    site.await_manager(1);
    assert_eq!(site.call(1, 1, "1").ok(), "106\n");
}

#[test]
fn a_consensus_recovery_block_runs_its_tests_only_without_agreement() {
    let tasks =
        (1..=3).map(|id| version(id, id - 1, "")).chain([test(9, "echo $RCODE_TASK_ID >> tested; grep -q good")]);
    let site = Site::running(3, &tasks.collect::<String>());
    let variants: String = (1..=3).map(|task| format!("VARIANT {task} IS T{task} ACCEPTANCE TEST T9\n")).collect();
    site.deploy(&format!("CONSENSUS RECOVERY BLOCK LOGICAL 50\n{variants}END CRB"));
    site.misbehave(&["echo bad", "echo bad", "echo good"]);
    assert_eq!(site.call(0, 50, "1").ok(), "bad\n");
    site.await_pending(3, 260);
    assert_eq!(site.read("tested"), "");
    site.misbehave(&["echo bad", "sleep 0.2; echo good one", "echo good too"]);
    assert_eq!(site.call(0, 50, "2").ok(), "good one\n");
    site.await_pending(1, 262);
    site.misbehave(&["echo a", "echo b", "exit 1"]);
    site.call(2, 50, "3").fails(1, "and no answer passed its acceptance test");
}

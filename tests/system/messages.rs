//! What tasks say to each other and to the script.

use crate::harness::{Outcome, Site, puppet, spare, task_in, wait_until};

fn puppets(nodes: u32, tasks: u32) -> Site {
    Site::running(nodes, &((1..=tasks).map(|id| puppet(id, (id - 1) % nodes, "")).collect::<String>() + &spare(9, 0)))
}

#[test]
fn messages_cross_nodes_in_order_and_wait_through_a_restart() {
    let mut site = puppets(3, 3);
    site.deploy("LOGICAL 2 IS T1, T3 END; LOGICAL 5 IS T2, T3 END; TASK 3 IS MBOX 30, ALIAS 31; DA = RESTART");
    site.begin(1, "for i in $(seq 40); do rcode task send 5 $i || exit; done").outcome().ok();
    site.kill_and_await_restart(2);
    let numbers: String = (1..=40).map(|number| format!("{number}\n")).collect();
    for task in [2, 3] {
        assert_eq!(site.begin(task, "for i in $(seq 40); do rcode task recv; done").outcome().ok(), numbers);
    }
    site.begin(1, "printf 'a\\0\\377\\nb\\n' | rcode task send 31 -; rcode task send T3 '-n $(x)'").outcome().ok();
    site.as_task(2, "send G2 third").ok();
    assert_eq!(site.as_task(3, "recv --from 2").ok(), "third\n");
    assert_eq!(site.begin(3, "rcode task recv | od -An -tx1").outcome().ok(), " 61 00 ff 0a 62 0a\n");
    assert_eq!((site.next_message(3).as_str(), site.next_message(1).as_str()), ("data 1 -n $(x)", "data 2 third"));
    site.assert_no_message(2);
    site.as_task(1, "send 77 x").fails(1, "has no task, tool or group 77");
    site.as_task(1, "recv --from 77").fails(1, "has no task or tool 77");
    site.as_task(1, "recv --from G2").fails(2, "write the number of one task");
    site.as_task(1, "send X7 x").fails(2, "write a task's number");
    site.stop_node(1);
    let status = site.await_status(Some(0), "it is down", |status| status["nodes"][1]["role"] == "down");
    assert_eq!(task_in(&status, 2)["last_error"], "its node went down: it was shut down");
    site.as_task(1, "send 5 x").fails(1, "it has reached 1 of 2, and not T2: the node of T2 is not up");
}

#[test]
fn a_full_mailbox_is_the_senders_error_and_still_takes_the_scripts_word() {
    let site = puppets(2, 2);
    site.deploy("IF [ PHASE(T1) == 1 ] THEN SEND 5 T2; SEND 6 T1; REMOVE PHASE T1 FI");
    site.begin(1, "head -c 1048577 /dev/zero | rcode task send 2 -").outcome().fails(1, "more than 1048576 bytes");
    let sent = site.begin(1, "while head -c 1048576 /dev/zero | rcode task send 2 -; do echo sent; done").outcome();
    assert!(sent.stdout.lines().count() == 16 && sent.stderr.contains("the mailbox of T2 is full"), "{sent:?}");
    site.as_task(1, "phase 1").ok();
    assert_eq!(site.next_message(1), "signal null 6");
    let status = site.status(Some(1));
    assert!(
        task_in(&status, 2)["mailbox"] == 17 && status.to_string().contains("the mailbox of task 2 is full"),
        "{status}"
    );
    assert_eq!(site.as_task(2, "recv").ok().len(), (1 << 20) + 1);
    site.as_task(1, "send 2 fits").ok();
}

#[test]
fn errors_and_phases_reach_the_script_in_order_and_its_messages_come_back() {
    let site = puppets(3, 2);
    site.deploy(
        "IF [ PHASE(T1) == -3 ] THEN LET a = a + 1; SEND 3 T2; LOG \"a <b>\"; LOG a; LOG CLOCK; REMOVE PHASE T1 FI
         IF [ ERRT(T1) == 7 ] THEN ERR 7 T1 WARN T2 (8, 9); WARN T2; SEND FAULTY T2; REMOVE 7 T1 FI",
    );
    site.begin(1, "rcode task phase -3; rcode task error 7; rcode task phase -3; rcode task error 8").outcome().ok();
    let expected =
        ["signal null 3", "warning null WARN 7 T1 8 9", "warning null WARN", "signal null 1", "signal null 3"];
    assert_eq!(expected.map(|_| site.next_message(2)), expected);
    site.await_pending(1, 8);
    let status = site.status(Some(0));
    assert!(task_in(&status, 1)["errors"] == 2 && task_in(&status, 1)["state"] == "running", "{status}");
    ["[script] a <b>", "[script] 2", "[script] the clock of node 2 is at "]
        .into_iter()
        .for_each(|line| site.await_log("node2", line));
    site.as_task(1, "error 0").fails(1, "0 means no error");
}

#[test]
fn an_isolated_task_or_node_neither_sends_nor_receives_until_it_is_enabled() {
    let site = puppets(2, 3);
    for target in ["T2", "N1"] {
        site.deploy(&format!(
            "IF [ PHASE(T1) == 1 ] THEN SEND 1 T2; ISOLATE {target}; SEND 2 T2; SEND 0 T1; REMOVE PHASE T1 FI
             IF [ PHASE(T2) == 1 ] THEN ENABLE {target}; SEND 3 T2; REMOVE PHASE T2 FI
             LOGICAL 5 IS T2, T3 END"
        ));
        site.as_task(1, "send 2 before").ok();
        site.as_task(1, "phase 1").ok();
        assert_eq!((site.next_message(1).as_str(), site.next_message(2).as_str()), ("signal null 0", "signal null 1"));
        site.assert_no_message(2);
        site.as_task(1, "send 2 during").fails(1, "T2 is isolated");
        site.as_task(2, "send 1 out").fails(1, "T2 is isolated");
        site.as_task(1, "send 5 all").ok();
        assert_eq!(site.next_message(3), "data 1 all");
        site.as_task(2, "phase 1").ok();
        assert_eq!((site.next_message(2).as_str(), site.next_message(2).as_str()), ("data 1 before", "signal null 3"));
        [1, 2].into_iter().for_each(|task| site.assert_no_message(task));
    }
}

#[test]
fn two_tasks_that_wait_for_each_other_are_deadlocked_and_no_others() {
    let site = puppets(2, 3);
    site.deploy("IF [ DEADLOCKED T1 T2 ] THEN RESTART T2 FI\nIF [ DEADLOCKED T1 T3 ] THEN STOP T3 FI");
    let (first, _third) = (site.begin(1, "rcode task recv --from 2"), site.begin(3, "rcode task recv --from 1"));
    let _second = site.begin(2, "rcode task recv --from 1");
    site.await_run(2, 2);
    site.await_log("node1", "on a deadlock of T");
    site.as_task(2, "send 1 free").ok();
    assert_eq!(first.outcome().ok(), "free\n");
    assert!(site.runs(2).len() == 2 && task_in(&site.status(Some(0)), 3)["state"] == "running");
}

#[test]
fn a_task_finds_the_rcode_that_started_it() {
    let site = Site::new();
    site.configure(1, &puppet(1, 0, ""));
    let _node = site.spawn("node0", site.node_command(0).env("PATH", "/usr/bin:/bin"));
    site.as_task(1, "send 1 found").ok();
    assert_eq!(site.next_message(1), "data 1 found");
}

#[test]
fn a_task_can_speak_only_as_itself() {
    let site = puppets(1, 2);
    site.run(&["task", "heartbeat"]).fails(1, "this works only inside a task");
    let socket = site.begin(1, "printf %s $RCODE_SOCKET").outcome().ok();
    Outcome::of(site.command(&["task", "error", "5"]).env("RCODE_SOCKET", &socket).env("RCODE_TASK_ID", "1"))
        .fails(1, "no task of the node has started this process");
    site.begin(2, "RCODE_TASK_ID=1 setsid -w sh -c '(rcode task send 1 forged &)'").outcome().ok();
    assert_eq!(site.next_message(1), "data 2 forged");
    // A receiver that has given up takes no message with it.
    assert_eq!(site.begin(1, "timeout 0.2 rcode task recv").outcome().code, Some(124));
    site.as_task(2, "send 1 kept").ok();
    wait_until("it waits", || task_in(&site.status(Some(0)), 1)["mailbox"] == 1);
    assert_eq!(task_in(&site.status(Some(0)), 1)["errors"], 0);
}

//! Each form of declaration: what it declares, and what is refused.

use std::time::Duration;

use rcode_ariel::{
    NodeId, TaskId,
    config::{BackboneTimer, Declaration, Micros},
};

use crate::harness::{codes, program};

/// Checks what `script` declares, in the plain spelling with single spaces, and that this declares the same again.
#[track_caller]
fn declares(script: &str, expected: &[&str]) {
    let original = program(script);
    let shown: Vec<_> = original.declarations().iter().map(ToString::to_string).collect();
    let flat: Vec<_> = shown.iter().map(|text| text.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(flat, expected);
    assert_eq!(program(&shown.join("\n")).declarations(), original.declarations());
}

#[track_caller]
fn refused(code: &str, scripts: &[&str]) {
    for script in scripts {
        assert_eq!(codes(script), [code], "{script}");
    }
}

#[test]
fn counts_of_nodes_and_tasks() {
    declares("NPROCS = 2.\nNUMTASKS 1 = 12", &["NPROCS = 2", "NUMTASKS 1 = 12"]);
}

#[test]
fn roles_are_given_to_lists_and_intervals() {
    let script = "DEFINE 2 = MANAGER\nDEFINE 0-1, 4 = ASSISTANTS";
    declares(script, &["DEFINE 2 = MANAGER", "DEFINE 0 = ASSISTANT", "DEFINE 1 = ASSISTANT", "DEFINE 4 = ASSISTANT"]);
    assert_eq!(program(script).manager(), Some(NodeId(2)));
}

#[test]
fn a_task_has_a_node_and_perhaps_a_name_and_a_local_number() {
    let task = Declaration::Task { id: TaskId(4), name: Some("log.exe".into()), node: NodeId(1), local: Some(6) };
    assert_eq!(program("TASK 4 = \"log.exe\" IS NODE 1, TASKID 6.").declarations(), [task]);
    let script = "TASK 1 IS NODE 0, TASKID 2,\nTASK 2 IS N1,\nTASK 3 IS NODE 1,\n  TASKID 5";
    declares(script, &["TASK 1 IS NODE 0, TASKID 2", "TASK 2 IS NODE 1", "TASK 3 IS NODE 1, TASKID 5"]);
}

#[test]
fn a_range_of_tasks_numbers_their_names() {
    let expected = ["TASK 4 = \"fan4\" IS NODE 2, TASKID 10", "TASK 5 = \"fan5\" IS NODE 2, TASKID 11"];
    declares("TASK [4,5] = \"fan\" IS NODE 2, TASKID [10,11]", &expected);
}

#[test]
fn ranges_must_match_in_length() {
    refused("range", &["TASK [1,3] IS NODE 0, TASKID [1,2]", "TASK [1,2] IS MBOX [1,2], ALIAS 7"]);
    refused("unknown-constant", &["TASK [1,{LAST}] IS NODE 0, TASKID [1,3]"]);
}

#[test]
fn aliases_come_singly_or_in_ranges() {
    let expected = ["TASK 1 IS MBOX 5, ALIAS 8", "TASK 2 IS MBOX 6, ALIAS 9", "TASK 3 IS MBOX 7, ALIAS 4"];
    declares("TASK [1,2] IS MBOX [5,6], ALIAS [8,9]\nTASK 3 IS MBOX 7, ALIAS 4", &expected);
}

#[test]
fn a_group_holds_each_member_once_ascending() {
    let script = "LOGICAL 2 = \"fans\" IS TASK 9, TASK 4, 6, 4 END LOGICAL";
    declares(script, &["LOGICAL 2 = \"fans\" IS T4, T6, T9 END LOGICAL"]);
    assert_eq!(codes(script), ["duplicate"]);
}

#[test]
fn a_group_may_be_declared_after_its_use() {
    assert_eq!(codes("IF [ FAULTY G1 ] THEN STOP @ FI\nLOGICAL 1 IS T1 END"), [""; 0]);
}

#[test]
fn a_name_may_hold_the_other_kind_of_quote() {
    declares("TASK 1 = '6\" pipe' IS NODE 0", &["TASK 1 = '6\" pipe' IS NODE 0"]);
    declares("TASK 1 = \"Ann's\" IS NODE 0", &["TASK 1 = \"Ann's\" IS NODE 0"]);
}

#[test]
fn each_time_out_has_its_names() {
    use BackboneTimer::*;
    let timers: [(_, &[_]); 10] = [
        (MiaSend, &["MIA_SEND_TIMEOUT", "MIA_TIMEOUT"]),
        (MiaRecv, &["MIA_RECV_TIMEOUT", "MIA_TIMEOUT_B"]),
        (TaiaSend, &["TAIA_SEND_TIMEOUT", "TAIA_TIMEOUT"]),
        (TaiaRecv, &["TAIA_RECV_TIMEOUT", "TAIA_TIMEOUT_B"]),
        (Teif, &["TEIF_TIMEOUT"]),
        (AliveClear, &["I'M_ALIVE_CLEAR_TIMEOUT", "ALIVE_TIMEOUT"]),
        (AliveSet, &["I'M_ALIVE_SET_TIMEOUT", "ALIVE_TIMEOUT_B"]),
        (RequestDb, &["REQUEST_DB_TIMEOUT"]),
        (ReplyDb, &["REPLY_DB_TIMEOUT"]),
        (Mid, &["MID_TIMEOUT"]),
    ];
    for (timer, names) in timers {
        for name in names {
            let script = format!("{name} = 70000");
            assert_eq!(program(&script).declarations(), [Declaration::Timeout { timer, after: Micros(70_000) }]);
            declares(&script, &[&format!("{} = 70 MS", names[0])]);
        }
    }
    assert_eq!(program("TEIF_TIMEOUT = 1.5 S").timeouts().teif, Duration::from_millis(1500));
}

#[test]
fn alpha_count_falls_back_to_the_scripts_default_and_then_the_languages() {
    let parameters = |script, task| {
        let alpha = program(script).alpha(TaskId(task));
        (alpha.threshold, alpha.factor)
    };
    let own = "ALPHA-COUNT 4 IS threshold = 5.5, factor = 0.75 END ALPHA-COUNT.";
    declares(own, &["ALPHACOUNT T4 IS threshold = 5.5, factor = 0.75 END"]);
    assert_eq!([parameters(own, 4), parameters(own, 5)], [(5.5, 0.75), (3.0, 0.4)]);
    assert_eq!(parameters("ALPHACOUNT T* IS threshold = 2 END", 5), (2.0, 0.4));
}

#[test]
fn a_huge_threshold_is_listed_as_a_real_number() {
    let script = "ALPHACOUNT T* IS threshold = 100000000000000000000.0, factor = 1.0 END";
    declares(script, &[script]);
}

#[test]
fn a_watchdog_warns_the_backbone_unless_it_is_told_otherwise() {
    declares(
        "WATCHDOG TASK 8\n HEARTBEATS EVERY 1500 MICROSEC\nEND WATCHDOG.",
        &["WATCHDOG 8 HEARTBEATS EVERY 1500 US ON ERROR WARN BACKBONE END WATCHDOG"],
    );
    declares(
        "WATCHDOG 8 WATCHES TASK 2\n ON ERROR WARN TASK 3\n ON ERROR RESTART\n HEARTBEATS EVERY 40 MS\n ON ERROR REBOOT\nEND",
        &[
            "WATCHDOG 8 WATCHES T2 HEARTBEATS EVERY 40 MS ON ERROR WARN T3 ON ERROR RESTART ON ERROR REBOOT END WATCHDOG",
        ],
    );
}

#[test]
fn a_watchdogs_alpha_count_is_that_of_its_task() {
    declares(
        "WATCHDOG 8 WATCHES T2\n HEARTBEATS EVERY 1 S\n ALPHACOUNT IS threshold = 2.0, factor = 0.5 END ALPHACOUNT\nEND",
        &[
            "WATCHDOG 8 WATCHES T2 HEARTBEATS EVERY 1 S ON ERROR WARN BACKBONE END WATCHDOG",
            "ALPHACOUNT T2 IS threshold = 2.0, factor = 0.5 END",
        ],
    );
}

#[test]
fn an_n_version_task_has_versions_spares_and_listeners() {
    declares(
        "N-VERSION LOGICAL 30
           VERSION 2 IS TASK 12 TIMEOUT 5000
           VERSION 1 IS TASK 11 TIMEOUT 20 MILLISEC
           VERSION 3 IS SPARE TASK 13
           METRIC \"close\"
           ON SUCCESS TASK 1
           ON ERROR TASK 2 30
         END N-VERSION",
        &["N-VERSION TASK 30 VERSION 1 IS T11 TIMEOUT 20 MS VERSION 2 IS T12 TIMEOUT 5 MS VERSION 3 IS SPARE T13 \
           VOTING ALGORITHM IS MAJORITY METRIC \"close\" ON SUCCESS T1 ON ERROR T2 30 END N-VERSION"],
    );
}

#[test]
fn each_voting_algorithm_is_kept() {
    for algorithm in ["MAJORITY", "MEDIAN", "PLURALITY", "WEIGHTED AVERAGE", "CONSENSUS"] {
        declares(
            &format!("NVERSION TASK 3\n VERSION 1 IS T1\n VOTING ALGORITHM IS {algorithm}\nEND NVERSION"),
            &[&format!("N-VERSION TASK 3 VERSION 1 IS T1 VOTING ALGORITHM IS {algorithm} END N-VERSION")],
        );
    }
}

#[test]
fn a_consensus_recovery_block_has_a_test_for_each_variant() {
    declares(
        "CONSENSUS RECOVERY BLOCK LOGICAL 30
           VARIANT 1 IS TASK 1 TIMEOUT 2 S
             ACCEPTANCE TEST TASK 3
           VARIANT 2 IS TASK 2
             ACCEPTANCE TEST TASK 4
         END CRB",
        &["CONSENSUS RECOVERY BLOCK TASK 30 VARIANT 1 IS T1 TIMEOUT 2 S ACCEPTANCE TEST T3 \
           VARIANT 2 IS T2 ACCEPTANCE TEST T4 VOTING ALGORITHM IS MAJORITY END CRB"],
    );
}

#[test]
fn a_replicated_task_lists_its_replicas_and_shares_a_time_out() {
    declares(
        "REPLICATED TASK 9 IS TASK 2, TASK 1\n TIMEOUT 3 S\n METHOD IS PRIMARY-BACKUP\nEND REPLICATED",
        &["REPLICATED TASK 9 REPLICA 1 IS T2 TIMEOUT 3 S REPLICA 2 IS T1 TIMEOUT 3 S \
           METHOD IS PRIMARY-BACKUP END REPLICATED"],
    );
}

#[test]
fn a_retry_block_is_one_task_with_a_test() {
    declares(
        "RETRY BLOCK TASK 4\n RETRIES 3\n TIMEOUT 1 S\n ACCEPTANCE TEST TASK 5\nEND RETRY BLOCK",
        &["RETRY BLOCK TASK 4 TIMEOUT 1 S ACCEPTANCE TEST T5 RETRIES 3 END RETRY"],
    );
}

#[test]
fn injections_hit_a_node_or_its_backbone() {
    declares(
        "INJECT MFAULT ON NODE 1 AFTER 2000000 TICKS\nINJECT BFAULT ON COMPONENT 0 AFTER 0",
        &["INJECT MFAULT ON NODE 1 AFTER 2 S", "INJECT BFAULT ON COMPONENT 0 AFTER 0 S"],
    );
}

#[test]
fn a_whole_scripts_declarations_compile_back_from_their_listing() {
    let original = program(include_str!("everything.ariel"));
    let listed: Vec<_> = original.declarations().iter().map(ToString::to_string).collect();
    assert_eq!(program(&listed.join("\n")).declarations(), original.declarations());
}

#[test]
fn an_incomplete_tool_is_refused() {
    let scripts = [
        "WATCHDOG 1 WATCHES T2; END",
        "N-VERSION T5; END",
        "N-VERSION T5; VERSION 1 IS SPARE T1; END",
        "CRB T5; VARIANT 1 IS T1; END",
        "CRB T5; ACCEPTANCE TEST T2; END",
        "RETRY BLOCK T5; RETRIES 2; END",
        "RETRY BLOCK T5; ACCEPTANCE TEST T2; END",
        "REPLICATED T5 IS T1; METHOD IS PRIMARY-BACKUP; METRIC \"m\"; END",
    ];
    refused("declaration", &scripts);
}

#[test]
fn nothing_is_declared_twice() {
    let once = [
        "NPROCS = 1",
        "NUMTASKS 0 = 1",
        "DEFINE 1 = BACKUP",
        "MID_TIMEOUT = 1 S",
        "TASK [1,9] IS NODE 0",
        "TASK 1 IS MBOX 1, ALIAS 2",
        "LOGICAL 1 IS T1 END",
        "ALPHACOUNT 1 IS END",
        "WATCHDOG 1; HEARTBEATS EVERY 1 S; END",
        "DA = KILL",
    ];
    once.iter().for_each(|line| refused("duplicate", &[&format!("{line}\n{line}")]));
    let clashes = [
        "REPLICATED T5 IS T1; END; REPLICATED T6 IS T1; END",
        "REPLICATED T5 IS T1; END; LOGICAL 5 IS T2 END",
        "REPLICATED T5 IS T1; TIMEOUT 1 S; TIMEOUT 2 S; END",
    ];
    refused("duplicate", &clashes);
}

#[test]
fn a_redundant_task_is_no_member_of_anything() {
    refused("wrong-entity", &["REPLICATED T5 IS T1; END; LOGICAL 1 IS T5 END"]);
    refused("declaration", &["REPLICATED T5 IS T5; END"]);
}

#[test]
fn a_metric_may_have_a_tolerance_where_that_means_something() {
    let voted = |clauses: &str| format!("N-VERSION TASK 9 VERSION 1 IS T1; {clauses}; END");
    let expected =
        "N-VERSION TASK 9 VERSION 1 IS T1 VOTING ALGORITHM IS MAJORITY METRIC \"number\" TOLERANCE 0.001 END N-VERSION";
    declares(&voted("metric \"number\" tolerance 0.001"), &[expected]);
    declares(&voted("METRIC \"number\" TOLERANCE 1e-3"), &[expected]);
    declares(&voted("METRIC \"number\" TOLERANCE 0.0001E+1"), &[expected]);
    refused("range", &[&voted("METRIC \"number\" TOLERANCE 1e999")]);
    refused("range", &[&voted("METRIC \"number\" TOLERANCE -1")]);
    let pointless = ["METRIC \"exact\" TOLERANCE 1", "METRIC \"json\"; VOTING ALGORITHM IS WEIGHTED AVERAGE"];
    refused("declaration", &[&voted(pointless[0]), &voted(pointless[1])]);
}

#[test]
fn memories_and_barriers() {
    declares(
        "stable memory 1\n confirmations 3\nend stable memory\nDISTRIBUTED MEMORY 2 END\n\
         BARRIER 1 IS TASK 3, 2, 3\n ON ERROR WARN BACKBONE\n TIMEOUT 5 MS\nEND BARRIER.",
        &[
            "STABLE MEMORY 1 CONFIRMATIONS 3 END MEMORY",
            "DISTRIBUTED MEMORY 2 END MEMORY",
            "BARRIER 1 IS T2, T3 TIMEOUT 5 MS ON ERROR WARN BACKBONE END BARRIER",
        ],
    );
    refused("declaration", &["STABLE MEMORY 1 END", "BARRIER 1 IS T1 END"]);
    refused("range", &["STABLE MEMORY 1 CONFIRMATIONS 0 END"]);
    refused("duplicate", &["STABLE MEMORY 1 CONFIRMATIONS 1 END; DISTRIBUTED MEMORY 1 END"]);
    refused("wrong-entity", &["REPLICATED T9 IS T1 END; BARRIER 1 IS T9 TIMEOUT 1 S END"]);
    refused("syntax", &["STABLE 1\n CONFIRMATIONS 1\nEND", "BARRIER 1 IS T1; TIMEOUT 1 S; ON ERROR RESTART\nEND"]);
}

#[test]
fn a_slip_in_a_tool_is_one_diagnostic() {
    refused("syntax", &["WATCHDOG 1 HEARTBEATS EVRY 1 S END", "REPLICATED T9 IS T1\nON ERROR RESTART\nEND"]);
    refused("never-runs", &["WATCHDOG 10 WATCHES T1 HEARTBEATS EVERY 1 S END; IF [ FIRED T10 ] THEN STOP T10 FI"]);
    assert_eq!(codes("WATCHDOG 1 WATCHES T1 HEARTBEATS EVERY 1 S END; IF [ FIRED T1 ] THEN STOP T1 FI"), [""; 0]);
    refused("declaration", &["N-VERSION TASK 1 VERSION 1 IS TASK 1 END"]);
}

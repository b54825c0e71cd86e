//! Which clusters a program fits, and why not.

use rcode_ariel::{Cluster, Feature, NodeId, TaskId};

use crate::harness::program;

/// Each feature, with a script that uses it alone, and the words that name it.
const USES: [(Feature, &str, &str); 15] = [
    (Feature::Messaging, "IF [ FAULTY T1 ] THEN SEND 1 T2 FI", "SEND"),
    (Feature::Messaging, "IF [ FAULTY T1 ] THEN WARN T2 FI", "WARN"),
    (Feature::Messaging, "TASK 1 IS MBOX 5, ALIAS 6", "alias"),
    (Feature::Watchdogs, "WATCHDOG 9 WATCHES T1; HEARTBEATS EVERY 1 S; END", "WATCHDOG"),
    (Feature::NVersion, "N-VERSION T9; VERSION 1 IS T1; END", "N-VERSION"),
    (Feature::Replication, "REPLICATED T9 IS T1, T2; END", "REPLICATED"),
    (Feature::RetryBlocks, "RETRY BLOCK T1; RETRIES 1; ACCEPTANCE TEST T2; END", "RETRY BLOCK"),
    (Feature::ConsensusRecoveryBlocks, "CRB T9; VARIANT 1 IS T1; ACCEPTANCE TEST T2; END", "CONSENSUS"),
    (Feature::Injection, "INJECT BFAULT ON NODE 1 AFTER 1 S", "INJECT"),
    (Feature::NodeFaults, "IF [ FAULTY N1 ] THEN START T1 FI", "guard on a node"),
    (Feature::NodeFaults, "IF [ FAULTY T1 ] THEN IF [ ERRN(N$1) > 1 ] THEN STOP T1 FI FI", "guard on a node"),
    (Feature::NodeActions, "IF [ FAULTY T1 ] THEN REBOOT N1 FI", "action on a node"),
    (Feature::NodeActions, "IF [ FAULTY T1 ] THEN STOP N$1 FI", "action on a node"),
    (Feature::BackboneTimeouts, "TEIF_TIMEOUT = 1 S", "time-outs"),
    (Feature::BackboneTimeouts, "MIA_SEND_TIMEOUT = 50 MS", "time-outs"),
];

/// T1 and T2 on N0 and T3 on N1, with hook 1, the metric `near`, and every feature.
fn cluster() -> Cluster {
    let mut cluster = Cluster::default();
    cluster.nodes = [NodeId(0), NodeId(1)].into();
    cluster.tasks = [(1, 0), (2, 0), (3, 1)].map(|(task, node)| (TaskId(task), NodeId(node))).into();
    cluster.hooks = [1].into();
    cluster.metrics = ["near".to_owned()].into();
    cluster.features = USES.iter().map(|(feature, ..)| feature.name().to_owned()).collect();
    cluster
}

#[track_caller]
fn refusal(script: &str, cluster: &Cluster) -> String {
    program(script).fits(cluster).unwrap_err().to_string()
}

#[test]
fn a_script_that_agrees_with_the_cluster_fits() {
    let script = "NPROCS = 2; NUMTASKS 0 = 2; TASK 3 IS NODE 1; DEFINE 1 = MANAGER
                  REPLICATED T9 IS T1, T2; METRIC \"near\"; END
                  IF [ FAULTY T9 ] THEN CALL 1; RESTART @ FI";
    assert_eq!(program(script).fits(&cluster()), Ok(()));
}

#[test]
fn a_task_that_both_name_has_one_name() {
    let mut cluster = cluster();
    cluster.task_names = [(1, "sorter1"), (2, "database")].map(|(task, name)| (TaskId(task), name.to_owned())).into();
    for script in ["TASK 1 = \"sorter1\" IS NODE 0", "TASK 2 IS NODE 0", "TASK 3 = \"cache\" IS NODE 1"] {
        assert_eq!(program(script).fits(&cluster), Ok(()), "{script}");
    }
    assert_eq!(
        refusal("TASK [1,2] = \"sorter\" IS NODE 0", &cluster),
        "it calls T2 \"sorter2\", and the cluster file calls it \"database\""
    );
}

#[test]
fn each_feature_is_needed_and_its_lack_is_named() {
    for (feature, script, words) in USES {
        let mut cluster = cluster();
        cluster.features.remove(feature.name());
        let refusal = refusal(script, &cluster);
        let end = if feature.name() == "injection" {
            "`allow_injection = true` in the cluster file"
        } else {
            "does not support"
        };
        assert!(refusal.contains(words) && refusal.ends_with(end), "{script}: {refusal}");
        cluster.features = [feature.name().to_owned()].into();
        assert_eq!(program(script).fits(&cluster), Ok(()), "{script}");
    }
}

#[test]
fn a_watchdogs_alarms_need_what_the_same_actions_need() {
    for (alarm, feature) in [("REBOOT", Feature::NodeActions), ("WARN T2", Feature::Messaging)] {
        let mut cluster = cluster();
        cluster.features.remove(feature.name());
        let script = format!("WATCHDOG 9 WATCHES T1; HEARTBEATS EVERY 1 S; ON ERROR {alarm}; END");
        assert!(refusal(&script, &cluster).ends_with("does not support"), "{alarm}");
    }
}

#[test]
fn what_the_cluster_lacks_is_named() {
    let cases = [
        ("IF [ FAULTY T7 ] THEN STOP T8 FI", "T7, T8"),
        ("LOGICAL 1 IS T1, T7 END", "T7"),
        ("DEFINE 5 = MANAGER", "N5"),
        ("IF [ FAULTY T1 ] THEN CALL 2 FI", "hook 2"),
        ("REPLICATED T9 IS T1; METRIC \"far\"; END", "metric far"),
    ];
    for (script, missing) in cases {
        assert_eq!(refusal(script, &cluster()), format!("it needs {missing}, which the cluster file lacks"));
    }
}

#[test]
fn each_disagreement_is_named() {
    let cases = [
        ("TASK 3 IS NODE 0", "it puts T3 on N0, and the cluster file puts it on N1"),
        ("REPLICATED T2 IS T1 END", "it makes T2 a redundant task, and the cluster file has a task of that number"),
        ("NPROCS = 3", "it says NPROCS = 3, and the cluster file has 2 nodes"),
        ("NUMTASKS 0 = 1", "it says NUMTASKS 0 = 1, and the cluster file puts 2 there"),
    ];
    for (script, reason) in cases {
        assert_eq!(refusal(script, &cluster()), reason);
    }
    let all = cases.map(|(script, _)| script).join("\n");
    assert_eq!(refusal(&all, &cluster()), cases.map(|(_, reason)| reason).join("; "));
}

#[test]
fn a_run_that_is_too_costly_in_a_large_cluster_is_refused() {
    let script = "IF [ FAULTY T* ] THEN SEND FAULTY T* FI";
    let mut cluster = cluster();
    assert_eq!(program(script).fits(&cluster), Ok(()));
    cluster.tasks.extend((4..2000).map(|task| (TaskId(task), NodeId(1))));
    assert!(refusal(script, &cluster).starts_with("in this cluster one run could take"));
}

//! Each rule of the model, against a formula that isolates it.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rcode_ariel::{
    TaskId,
    reliability::{Model, Refusal},
};

use crate::harness::{
    FAILOVER, MTBF, PATIENT, RESTART, TRIPLE, VOTE, compare, estimate, follows, script, study, two_of_three, with_spare,
};

const RUNS: u32 = 3000;

fn one_of_two(r: f64) -> f64 {
    2.0 * r - r * r
}

#[test]
fn restart_failover_and_patient_are_judged_on_one_service() {
    let study = study(2.0, RUNS, |model| (model.transient, model.hot_spares) = (0.5, false));
    let found = compare(&study, &[RESTART, FAILOVER, PATIENT]);
    assert!(found.iter().all(|it| it.service == "1 of T1, T2" && it.spares == [TaskId(2)]), "{found:?}");
    follows(&found[0], f64::sqrt);
    follows(&found[1], |r| 2.0 * r.sqrt() - r);
    follows(&found[2], |r| r.sqrt() * (1.0 - r.ln() / 2.0));
}

#[test]
fn a_script_that_names_its_tasks_keeps_them_in_any_company() {
    let (mut study, escalate) = (study(1.0, 200, |_| ()), include_str!("../../../applets/escalate.ariel"));
    let found = compare(&study, &[include_str!("../../../applets/degrade.ariel"), FAILOVER, escalate, RESTART]);
    assert_eq!(found[1].curve, estimate(&study, FAILOVER).curve);
    let services = ["3 of T1, T2, T3, T4", "1 of T1, T2", "T1", "3 of T1, T2, T3, T4"];
    assert_eq!(found.iter().map(|it| &it.service).collect::<Vec<_>>(), services);
    // A spare that only the service brings in is not taken for a second running task.
    study.need = Some((1, [1, 2].map(TaskId).into()));
    assert_eq!(compare(&study, &[FAILOVER, escalate])[1].spares, [TaskId(2)]);
}

#[test]
fn spares_are_found_by_what_the_script_does_unless_they_are_given() {
    let mut study = study(1.0, 1, |_| ());
    let each_other = "IF [ FAULTY T1 ] THEN STOP T1; START T2 ELIF [ FAULTY T2 ] THEN STOP T2; START T1 FI";
    for (text, spares) in [
        (each_other, &[TaskId(2)][..]),
        ("IF [ FAULTY T1 AND NOT STARTED T7 ] THEN STOP T1; START T7 FI", &[TaskId(7)]),
        ("IF [ FAULTY T1 ] THEN START T1 FI\nIF [ FAULTY T2 ] THEN START T2 FI", &[]),
        (include_str!("../../../applets/degrade.ariel"), &[TaskId(2)]),
        (include_str!("../../../applets/escalate.ariel"), &[]),
    ] {
        assert_eq!(estimate(&study, text).spares, spares, "{text}");
    }
    study.setting.waiting.insert(TaskId(1));
    assert_eq!(estimate(&study, each_other).spares, [TaskId(1)]);
}

#[test]
fn an_undetected_fault_is_never_recovered_and_a_guard_sees_it() {
    let study = study(1.5, RUNS, |model| (model.coverage, model.hot_spares) = (0.6, false));
    let scripts = [script(FAILOVER, &[]), script(FAILOVER, &["RUNNING T1 OR RUNNING T2"])];
    let found = study.estimate(&scripts, |_| true).unwrap();
    follows(&found[0], |r| r * (1.0 - 0.6 * r.ln()));
    assert_eq!(found[0].curve, found[1].curve);
}

#[test]
fn a_stated_number_of_tasks_replaces_the_default() {
    let mut study = study(1.0, RUNS, |_| ());
    study.need = Some((2, [1, 2, 3].map(TaskId).into()));
    follows(&estimate(&study, RESTART), two_of_three);
}

#[test]
fn each_scheme_needs_what_it_needs_on_a_live_node() {
    let backup = "REPLICATED TASK 9 IS TASK 1, 2\nMETHOD IS PRIMARY-BACKUP\nEND REPLICATED";
    let all = "REPLICATED TASK 9 IS TASK 1, 2, 3\nVOTING ALGORITHM IS CONSENSUS\nEND REPLICATED";
    let variants = "CONSENSUS RECOVERY BLOCK LOGICAL 50\nVARIANT 1 IS TASK 1 ACCEPTANCE TEST TASK 9\n\
        VARIANT 2 IS TASK 2 ACCEPTANCE TEST TASK 9\nEND CRB";
    let retry = "RETRY BLOCK TASK 1\nACCEPTANCE TEST TASK 9\nRETRIES 3\nEND RETRY";
    let found = compare(&study(1.0, RUNS, |_| ()), &[backup, all, variants, retry]);
    follows(&found[0], one_of_two);
    follows(&found[1], |r| r.powi(3));
    follows(&found[2], one_of_two);
    follows(&found[3], |r| r);
    follows(&estimate(&study(1.0, RUNS, |model| model.coverage = 0.0), backup), |r| r);
}

#[test]
fn a_pause_is_an_outage() {
    let study = study(1.0, RUNS, |model| model.transient = 1.0);
    let after = |seconds| estimate(&study, &format!("IF [ FAULTY T1 ] THEN STOP T1; PAUSE {seconds}; START T1 FI"));
    assert_eq!(after(9).survived, RUNS.into());
    follows(&after(11), |r| r);
}

#[test]
fn a_script_that_counts_far_is_waited_for_and_restarts_back_off() {
    let text = "IF [ FAULTY T1 AND ERRN(T1) > 40 ] THEN STOP T1; START T2 ELIF [ FAULTY T1 ] THEN RESTART T1 FI";
    // The first restart is at once, six more wait 3.15 s in all, and each of the other 33 waits 3.2 s.
    follows(&estimate(&study(1.0, 1000, |model| model.outage = 108.8), text), one_of_two);
    follows(&estimate(&study(1.0, 1000, |model| model.outage = 108.7), text), |r| r);
}

#[test]
fn endless_restarts_cost_little_and_change_nothing() {
    let (study, steps) = (study(1.0, 1000, |_| ()), AtomicU32::new(0));
    let found = study.estimate(&[script(&format!("{VOTE}{RESTART}"), &[])], |_| steps.fetch_add(1, Relaxed) < 50_000);
    assert_eq!(found.unwrap()[0].curve, estimate(&study, VOTE).curve);
}

#[test]
fn restarts_that_are_not_played_still_cure() {
    // It takes 1000 restarts on average, and 3200 s bear that many: a share of 1/e of the faults is fatal.
    let study = study(2.0, RUNS, |model| (model.transient, model.cure, model.outage) = (1.0, 0.001, 3200.0));
    follows(&estimate(&study, RESTART), |r| r.powf((-1.0_f64).exp()));
}

#[test]
fn a_task_that_is_restarted_in_vain_is_heard_again_when_something_else_happens() {
    let text = "IF [ FAULTY T1 AND STOPPED T2 ] THEN STOP T1; START T3 ELIF [ FAULTY T1 ] THEN RESTART T1 FI
        IF [ FAULTY T2 ] THEN STOP T2 FI";
    let mut study = study(2.0, RUNS, |_| ());
    study.need = Some((1, [1, 2, 3].map(TaskId).into()));
    follows(&estimate(&study, text), |r| 1.0 - (1.0 - r).powi(3));
}

#[test]
fn a_reboot_restarts_the_tasks_of_its_node_and_isolation_takes_a_task_out() {
    let study = study(2.0, RUNS, |model| model.transient = 0.5);
    follows(&estimate(&study, "TASK 1 IS NODE 0\nIF [ FAULTY T1 ] THEN REBOOT N0 FI"), f64::sqrt);
    follows(&estimate(&study, "IF [ FAULTY T1 ] THEN RESTART T1; ISOLATE T1 FI"), |r| r);
}

#[test]
fn a_lost_node_takes_its_tasks_until_it_is_repaired() {
    let nodes = |repair| study(1.0, RUNS, |it| (it.rate, it.node_rate, it.node_repair) = (0.0, 1.0 / MTBF, repair));
    let on = |node| format!("TASK 1 IS NODE 0; TASK 2 IS NODE {node}\n{PATIENT}");
    follows(&estimate(&nodes(None), &on(1)), one_of_two);
    follows(&estimate(&nodes(None), &on(0)), |r| r);
    follows(&estimate(&nodes(Some(11.0)), &on(0)), |r| r);
    assert_eq!(estimate(&nodes(Some(9.0)), &on(0)).survived, RUNS.into());
    follows(&estimate(&nodes(None), TRIPLE), |r| with_spare(1.0, r));
}

#[test]
fn what_makes_no_sense_is_refused() {
    let changes: [fn(&mut Model); 7] = [
        |model| model.rate = f64::NAN,
        |model| model.rate = -1.0,
        |model| model.mission = 0.0,
        |model| model.mission = f64::INFINITY,
        |model| model.coverage = 1.1,
        |model| model.request_every = 0.0,
        |model| model.node_repair = Some(f64::NAN),
    ];
    for change in changes {
        assert!(matches!(study(1.0, 1, change).estimate(&[script(RESTART, &[])], |_| true), Err(Refusal::Model(_))));
    }
    for (text, guard, node_rate, problem) in [
        (FAILOVER, "RUNNING T2", 0.0, "is down before any fault"),
        (VOTE, "RUNNING T7", 0.0, "needs T7"),
        (RESTART, "RUNNING T1", 1.0, "only where tasks have one"),
    ] {
        let refusal = study(1.0, 1, |model| model.node_rate = node_rate).estimate(&[script(text, &[guard])], |_| true);
        assert!(matches!(&refusal, Err(Refusal::Script(0, why)) if why.contains(problem)), "{refusal:?}");
    }
}

#[test]
fn the_caller_can_stop_it_inside_a_run() {
    let (study, steps) = (study(1000.0, 1, |model| (model.rate, model.transient) = (0.01, 1.0)), AtomicU32::new(0));
    let found = study.estimate(&[script(RESTART, &[])], |_| steps.fetch_add(1, Relaxed) < 1000);
    assert_eq!(found, Err(Refusal::Abandoned(0)));
}

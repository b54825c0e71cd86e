//! The JSON of `status`, parts of which other commands print too. Its fields are a contract.

use rcode_proto::v1;
use serde_json::{Value, json};

use crate::words::{date, filled};

pub(crate) fn fleet_json(status: &v1::GetStatusResponse) -> Value {
    let environments = status.environments.iter().map(environment_json);
    let nodes = status.nodes.iter().map(|node| {
        let mut value = node_json(&node.status.clone().unwrap_or_default());
        let v1::Tally { errors, transient, recovered, failed, .. } = node.reported.unwrap_or_default();
        value["connected"] = json!(node.connected);
        value["assigned"] = json!(node.assigned.as_ref().map(applet_json));
        value["reason"] = json!(filled(&node.reason));
        value["passed_over"] = node.passed_over.iter().map(passed_over_json).collect();
        value["broker"] = json!(node.broker);
        value["round_trip_us"] = json!(node.round_trip_micros);
        value["reported"] = json!({"errors": errors, "transient": transient, "recovered": recovered, "failed": failed});
        value["waiting"] = json!(filled(&node.waiting));
        value
    });
    json!({
        "environments": environments.collect::<Value>(), "nodes": nodes.collect::<Value>(), "problems": status.problems,
        "trials": status.trials.iter().map(trial_json).collect::<Value>(), "brokers": status.brokers,
    })
}

pub(crate) fn environment_json(environment: &v1::EnvironmentStatus) -> Value {
    let readings = environment.readings.iter().map(
        |it| json!({"name": it.name, "value": it.value, "state": it.state, "derived": it.derived, "age_ms": it.age_ms}),
    );
    let conditions = environment.conditions.iter().map(|it| {
        json!({"profile": it.profile, "when": it.when, "holds": it.holds, "active": it.active, "detail": it.detail})
    });
    json!({
        "name": environment.name, "profile": environment.profile, "pinned": environment.pinned, "profiles": environment.profiles,
        "reason": environment.reason, "automatic": environment.automatic,
        "readings": readings.collect::<Value>(), "conditions": conditions.collect::<Value>(),
    })
}

pub(crate) fn node_json(node: &v1::NodeStatus) -> Value {
    let tasks = node.tasks.iter().map(|task| {
        json!({
            "id": task.id, "name": filled(&task.name), "state": task.state, "pid": task.pid, "restarts": task.restarts,
            "errors": task.errors, "pending": task.pending, "isolated": task.isolated, "last_error": filled(&task.last_error),
            "phase": task.phase, "score": task.score, "score_now": task.score_now, "threshold": task.threshold, "mailbox": task.mailbox,
        })
    });
    let watchdogs = node.watchdogs.iter().map(|it| {
        json!({"id": it.id, "watches": it.watches, "period_us": it.period_micros, "state": it.state, "pending": it.pending})
    });
    json!({
        "id": node.id, "app": node.app, "environment": node.environment, "cluster": node.cluster, "role": node.role, "epoch": node.epoch,
        "applet": node.applet.as_ref().map(|applet| &applet.name), "version": node.applet.as_ref().map(|applet| applet.version),
        "tasks": tasks.collect::<Value>(), "watchdogs": watchdogs.collect::<Value>(), "problems": node.problems,
    })
}

pub(crate) fn passed_over_json(passed: &v1::PassedOver) -> Value {
    json!({"applet": passed.name, "version": passed.version, "reason": passed.reason})
}

pub(crate) fn applet_json(applet: &v1::AppletRef) -> Value {
    json!({"applet": applet.name, "version": applet.version})
}

pub(crate) fn trial_json(trial: &v1::Trial) -> Value {
    let side = |it: Option<v1::Evidence>| {
        it.map(|it| json!({"clusters": it.clusters, "recovered": it.recovered, "failed": it.failed}))
    };
    let (candidate, terms) = (trial.candidate.clone().unwrap_or_default(), trial.terms.clone().unwrap_or_default());
    json!({
        "applet": candidate.name, "version": candidate.version, "baseline": trial.baseline.as_ref().map(|it| it.version),
        "state": trial.state, "reason": trial.reason, "outcome": trial.outcome.as_ref().map(|it| it.version),
        "started": date(trial.started_unix_ms), "share": terms.share, "duration_ms": terms.duration_ms,
        "evidence": terms.evidence, "environment": filled(&terms.environment), "tried": side(trial.tried), "rest": side(trial.rest),
    })
}

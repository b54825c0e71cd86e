//! The JSON that the page reads. Its messages have the fields of the `.proto` files.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    extract::{Path, Query, State},
    routing::{get, post},
};
use rcode_proto::{
    Applet,
    v1::{self, admin_server::Admin},
};
use serde::Deserialize;
use serde_json::{Value, json};
use tonic::{Request, Status};

use super::{Monitor, Refusal};
use crate::{access::Caller, clock::Moment, locks::lock};

/// What one answer has at most.
const ENVIRONMENTS: usize = 12;
const PROBLEMS: usize = 50;
const ROWS: u32 = 50;
/// A longer script is shown only around the lines that decided.
const WHOLE_SCRIPT: usize = 300;
const CONTEXT: usize = 6;
const LONGEST_LINE: usize = 1000;

type Shared = State<Arc<Monitor>>;
type Answer = Result<Json<Value>, Refusal>;

/// What any route may be asked. Each takes what concerns it.
#[derive(Deserialize, Default)]
#[serde(default)]
pub(super) struct Asked {
    /// Words that a name must hold.
    pub(super) search: String,
    /// From 0; and for what is paged by token, that.
    pub(super) page: usize,
    token: String,
    environment: String,
    app: String,
    cluster: String,
    kind: String,
    /// How far back readings are shown, in seconds.
    span: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Switch {
    environment: String,
    profile: Option<String>,
    #[serde(default)]
    why: String,
}

impl Asked {
    pub(super) fn finds(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        self.search.to_lowercase().split_whitespace().all(|word| name.contains(word))
    }
}

pub(super) fn routes() -> Router<Arc<Monitor>> {
    Router::new()
        .route("/api/overview", get(overview))
        .route(
            "/api/clusters",
            get(async |State(it): Shared, Query(asked)| Json(it.hub.live().census.draw_clusters(&asked))),
        )
        .route("/api/incidents", get(incidents))
        .route("/api/incidents/{id}", get(incident))
        .route("/api/applets", get(applets))
        .route("/api/log", get(log))
        .route("/api/switch", post(switch))
        .route(
            "/api/me",
            get(async |Extension(it): Extension<Caller>| Json(json!({"name": it.name, "role": it.role.name()}))),
        )
}

fn call<T>(caller: &Caller, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.extensions_mut().insert(caller.clone());
    request
}

async fn overview(State(monitor): Shared, Query(asked): Query<Asked>) -> Answer {
    let mut status = monitor.service.overview("")?;
    let (now, span) = (Moment::now(), Duration::from_secs(asked.span.unwrap_or(600)));
    status.environments.retain(|environment| asked.finds(&environment.name));
    let shown = status.environments.iter().skip(asked.page.saturating_mul(ENVIRONMENTS)).take(ENVIRONMENTS).map(
        |environment| {
            let trend = lock(&monitor.trends).show(&environment.name, span);
            json!({"status": environment, "trend": trend, "counts": monitor.hub.live().census.count(&environment.name)})
        },
    );
    let (environments, counts) = (shown.collect::<Value>(), monitor.hub.live().census.count(""));
    let more_problems = status.problems.len().saturating_sub(PROBLEMS);
    status.problems.truncate(PROBLEMS);
    Ok(Json(json!({
        "unix_ms": now.unix_ms, "brokers": status.brokers, "problems": status.problems, "more_problems": more_problems,
        "trials": status.trials, "counts": counts, "environments": environments,
        "pages": status.environments.len().div_ceil(ENVIRONMENTS),
    })))
}

async fn incidents(State(monitor): Shared, Extension(caller): Extension<Caller>, Query(asked): Query<Asked>) -> Answer {
    let Asked { token: page_token, environment, app, cluster, .. } = asked;
    let request =
        v1::ListIncidentsRequest { page_size: ROWS, page_token, environment, app, cluster, ..Default::default() };
    let mut page = monitor.service.list_incidents(call(&caller, request)).await?.into_inner();
    for incident in &mut page.incidents {
        incident.more_steps = incident.more_steps.saturating_add(incident.steps.len().saturating_sub(4) as u64);
        incident.steps.truncate(4);
        incident.guards.clear();
    }
    Ok(Json(json!(page)))
}

async fn incident(State(monitor): Shared, Extension(caller): Extension<Caller>, Path(id): Path<String>) -> Answer {
    let request = v1::ListIncidentsRequest { page_size: 2, id, ..Default::default() };
    let found = monitor.service.list_incidents(call(&caller, request)).await?.into_inner().incidents;
    let [incident] = &found[..] else {
        return Err(Status::not_found("no one incident has that id; it may be too old to be kept").into());
    };
    let v1::AppletRef { name, version, digest } = incident.applet.clone().unwrap_or_default();
    let request = v1::GetAppletRequest { name, version: Some(version), without_file: false };
    let applet = monitor.service.get_applet(call(&caller, request)).await.ok();
    let applet = applet.and_then(|it| Applet::open(it.into_inner().file).ok()).filter(|it| it.digest()[..] == digest);
    Ok(Json(json!({"incident": incident, "script": applet.map(|applet| script(&applet.content().source, incident))})))
}

/// The lines to show, each with its number and what it did in `incident`.
fn script(source: &str, incident: &v1::Incident) -> Value {
    let spans =
        incident.guards.iter().flat_map(|guard| (guard.line as usize..).take(guard.text.lines().count().max(1)));
    let guards: BTreeSet<_> = spans.collect();
    let actions: BTreeSet<_> = incident.steps.iter().filter_map(|step| Some(step.line? as usize)).collect();
    let is_short = source.lines().nth(WHOLE_SCRIPT).is_none();
    let is_near = |number: usize| {
        [&guards, &actions]
            .iter()
            .any(|marked| marked.range(number.saturating_sub(CONTEXT)..=number + CONTEXT).next().is_some())
    };
    let lines = (1..).zip(source.lines()).filter(|(number, _)| is_short || is_near(*number)).take(WHOLE_SCRIPT * 5);
    lines
        .map(|(number, text)| {
            let text = &text[..text.floor_char_boundary(LONGEST_LINE)];
            json!({"number": number, "text": text, "held": guards.contains(&number), "acted": actions.contains(&number)})
        })
        .collect()
}

async fn applets(State(monitor): Shared, Query(asked): Query<Asked>) -> Answer {
    let (found, mut trials) = {
        let state = monitor.hub.state.read();
        let mut found: Vec<_> = state.applets.iter().filter_map(|(_, info)| info.applet.as_ref()).collect();
        found.retain(|applet| asked.finds(&applet.name));
        // Each name's newest first, and no name's long past in front of the next name.
        let mut names: Vec<_> = found.chunk_by(|a, b| a.name == b.name).map(|versions| versions.iter().rev()).collect();
        let depth = if names.len() == 1 { usize::MAX } else { 5 };
        let found: Vec<_> =
            names.iter_mut().flat_map(|versions| versions.take(depth)).map(|it| (*it).clone()).collect();
        let trials = state.trials.iter().map(|(_, trial)| trial).filter(|trial| asked.finds(&trial.candidate().name));
        (found, trials.map(|trial| monitor.service.pilot.assess(trial).0).collect::<Vec<_>>())
    };
    trials.sort_by_key(|trial| (trial.outcome.is_some(), std::cmp::Reverse(trial.started_unix_ms)));
    trials.truncate(ROWS as usize);
    let pages = found.len().div_ceil(ROWS as usize);
    let page = found.into_iter().skip(asked.page.saturating_mul(ROWS as usize)).take(ROWS as usize).collect();
    Ok(Json(json!({"applets": monitor.service.describe(page).await?, "trials": trials, "pages": pages})))
}

async fn log(State(monitor): Shared, Extension(caller): Extension<Caller>, Query(asked): Query<Asked>) -> Answer {
    let Asked { token: page_token, environment, kind, .. } = asked;
    // A filter leaves few of a page.
    let page_size = if kind.is_empty() && environment.is_empty() { ROWS } else { 0 };
    let request = v1::ListAuditRequest { page_size, page_token, environment, kind };
    Ok(Json(json!(monitor.service.list_audit(call(&caller, request)).await?.into_inner())))
}

async fn switch(State(monitor): Shared, Extension(caller): Extension<Caller>, Json(switch): Json<Switch>) -> Answer {
    let Switch { environment, profile, why } = switch;
    let why = if why.trim().is_empty() { "by hand, in the monitor".to_owned() } else { why };
    let request = v1::SwitchProfileRequest { environment, profile, why };
    Ok(Json(json!(monitor.service.switch_profile(call(&caller, request)).await?.into_inner())))
}

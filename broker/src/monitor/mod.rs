//! The monitor: a page, the JSON that it reads, and the broker's metrics, over HTTP.
//!
//! The files in `page` hold no data. All else is behind the same tokens, and the same methods, as gRPC. `api` has the
//! routes, `clusters` and `trend` work out what gRPC has no method for, and `metrics` is for Prometheus.

mod api;
mod clusters;
mod metrics;
mod trend;

use std::sync::{Arc, Mutex};

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use rcode_web::http::{Client, authorization};
use tonic::{Code, Status};

use self::trend::Trends;
use crate::{access::Gate, catalog::tokens::Role, hub::Hub, service::Service};

const MAX_BODY_BYTES: usize = 16 << 10;
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! file {
    ($name:literal, $kind:expr) => {
        (concat!("/", $name), $kind, include_str!(concat!("page/", $name)))
    };
}

/// Each with its path and type.
const PAGE: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    file!("monitor.css", "text/css; charset=utf-8"),
    file!("icon.svg", "image/svg+xml"),
    file!("main.js", SCRIPT),
    file!("api.js", SCRIPT),
    file!("dom.js", SCRIPT),
    file!("parts.js", SCRIPT),
    file!("overview.js", SCRIPT),
    file!("clusters.js", SCRIPT),
    file!("incidents.js", SCRIPT),
    file!("library.js", SCRIPT),
];

pub(crate) struct Monitor {
    hub: Arc<Hub>,
    service: Arc<Service>,
    gate: Gate,
    trends: Mutex<Trends>,
}

/// A refusal, as HTTP has it.
struct Refusal(Status);

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        Self(status)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let code = match self.0.code() {
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Code::Unavailable | Code::Aborted => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (code, Json(serde_json::json!({"error": self.0.message()}))).into_response()
    }
}

impl Monitor {
    pub(crate) fn new(hub: Arc<Hub>, service: Arc<Service>, rate: u32) -> Arc<Self> {
        let gate = Gate::new(Arc::clone(&hub), &[Role::Read], Some(rate));
        Self { hub, service, gate, trends: Mutex::default() }.into()
    }

    pub(crate) fn routes(self: &Arc<Self>) -> Router {
        let data = api::routes()
            .route("/metrics", get(async |State(monitor): State<Arc<Self>>| monitor.metrics().map_err(Refusal)))
            .fallback(async || Refusal(Status::not_found("there is nothing at this path")))
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .layer(middleware::from_fn_with_state(Arc::clone(self), admit))
            .with_state(Arc::clone(self));
        PAGE.into_iter().fold(data, |routes, (path, kind, text)| {
            routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
        })
    }
}

async fn admit(State(monitor): State<Arc<Monitor>>, mut request: Request, next: Next) -> Result<Response, Refusal> {
    let from = request.extensions().get::<Client>().and_then(|client| client.0);
    let caller = monitor.gate.admit(authorization(request.headers()), from)?;
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

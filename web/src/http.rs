//! Serving HTTP/1.1.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    http::{HeaderMap, HeaderValue, header},
    response::Response,
};
use hyper::{server::conn::http1, service::Service};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
};
use tokio_rustls::rustls::ServerConfig;
use tokio_stream::StreamExt;

use crate::listener::{self, Incoming};

/// Open at once. More wait to be accepted.
const CONNECTIONS: usize = 512;
/// For a request's head, and so also for a connection that is idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection is closed at this age, so that no reader or writer that stalls keeps its place.
const LIFETIME: Duration = Duration::from_secs(300);
/// Nothing from elsewhere, and no script or style but the page's own files.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                              img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Where a request comes from. It is among each request's extensions.
#[derive(Debug, Clone, Copy)]
pub struct Client(pub Option<SocketAddr>);

/// The token in the value of an `authorization` header.
pub fn bearer(authorization: Option<&str>) -> Option<&str> {
    let (scheme, token) = authorization?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

/// The value of a request's `authorization` header.
pub fn authorization(headers: &HeaderMap) -> Option<&str> {
    headers.get(header::AUTHORIZATION)?.to_str().ok()
}

/// Serves `routes` until it is dropped.
pub async fn serve(listener: TcpListener, tls: Option<watch::Receiver<Arc<ServerConfig>>>, routes: Router) {
    let routes = routes.layer(axum::middleware::map_response(guard));
    match tls {
        Some(config) => serve_each(listener::secure(listener, config, b"http/1.1"), |it| it.get_ref().0, routes).await,
        None => serve_each(listener::plain(listener), |it| it, routes).await,
    }
}

async fn guard(mut response: Response) -> Response {
    let is_unauthorized = response.status() == axum::http::StatusCode::UNAUTHORIZED;
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    for (name, value) in headers.into_iter().chain(is_unauthorized.then_some((header::WWW_AUTHENTICATE, "Bearer"))) {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn serve_each<T: AsyncRead + AsyncWrite + Unpin + Send + 'static>(
    mut incoming: Incoming<T>,
    socket: fn(&T) -> &TcpStream,
    routes: Router,
) {
    let mut open = JoinSet::new();
    while let Some(Ok(stream)) = incoming.next().await {
        let (client, routes) = (Client(socket(&stream).peer_addr().ok()), TowerToHyperService::new(routes.clone()));
        let service = hyper::service::service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(client);
            routes.call(request)
        });
        let mut builder = http1::Builder::new();
        let connection = builder
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service);
        open.spawn(async {
            let mut connection = std::pin::pin!(connection);
            if tokio::time::timeout(LIFETIME, &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(HEAD_TIMEOUT, connection).await;
            }
        });
        while open.try_join_next().is_some() || (open.len() >= CONNECTIONS && open.join_next().await.is_some()) {}
    }
}

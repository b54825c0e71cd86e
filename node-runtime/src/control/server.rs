//! The node's end of the control socket.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::PermissionsExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use rcode_ariel::{NodeId, TaskId};
use rcode_files::durable;
use rcode_proto::v1::{
    self, call_response::Outcome, control_request::Request, control_response::Response, inject_request, inject_response,
};
use rcode_sdk::{ErrorKind, wire::Reply};
use tokio::{
    net::UnixListener,
    sync::{Semaphore, mpsc, oneshot},
    time::timeout,
};

use super::{SOCKET, TIMEOUT, read, short_path, write};
use crate::{
    history::History,
    toolset::{ABSENCE, Fault, Input},
    workshop::Door,
};

const MAX_REQUEST_BYTES: u32 = 2 << 20;
const CLIENTS: usize = 256;
const LONGEST_FAULT: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) type StatusRequest = oneshot::Sender<v1::ClusterStatus>;

/// Binds the socket, in place of one that a dead node left. The caller holds the folder's lock.
pub(crate) fn bind(data: &Path) -> io::Result<UnixListener> {
    let folder = File::open(data)?;
    unbind(data);
    let listener = UnixListener::bind(short_path(&folder))?;
    fs::set_permissions(data.join(SOCKET), fs::Permissions::from_mode(durable::PRIVATE))?;
    Ok(listener)
}

pub(crate) fn unbind(data: &Path) {
    let _ = fs::remove_file(data.join(SOCKET));
}

pub(crate) async fn serve(listener: UnixListener, requests: mpsc::Sender<StatusRequest>, door: Door, history: History) {
    let places = Arc::new(Semaphore::new(CLIENTS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((mut client, _)) = listener.accept().await else {
            tokio::time::sleep(TIMEOUT / 100).await;
            continue;
        };
        let (requests, door, history) = (requests.clone(), door.clone(), history.clone());
        let answer = async move {
            let request: v1::ControlRequest = timeout(TIMEOUT, read(&mut client, MAX_REQUEST_BYTES)).await??;
            let (tell, told) = oneshot::channel();
            let response = match request.request {
                Some(Request::Status(_)) if requests.send(tell).await.is_ok() => told.await.ok().map(Response::Status),
                Some(Request::Call(request)) => make_call(&door, request).await.map(Response::Call),
                Some(Request::Incidents(request)) => history.list(request).await.map(Response::Incidents),
                Some(Request::Inject(request)) => make_fault(&door, request).await.map(Response::Inject),
                _ => None,
            };
            timeout(TIMEOUT, write(&mut client, &v1::ControlResponse { response })).await?
        };
        tokio::spawn(async move { (answer.await, place) });
    }
}

/// Waits a while for a node that is just starting, as the SDK does.
async fn make_call(door: &Door, request: v1::CallRequest) -> Option<v1::CallResponse> {
    let began = tokio::time::Instant::now();
    let outcome = loop {
        match door.ask(|client| Input::Call(client, TaskId(request.id), request.input.clone())).await.1.await.ok()? {
            Reply::Bytes(answer) => break Outcome::Answer(answer),
            Reply::Failed(error) if error.kind() == ErrorKind::NotReady && began.elapsed() < TIMEOUT => {
                tokio::time::sleep(TIMEOUT / 200).await;
            }
            Reply::Failed(error) => break Outcome::Error(error.to_string()),
            _ => return None,
        }
    };
    Some(v1::CallResponse { outcome: Some(outcome) })
}

async fn make_fault(door: &Door, request: v1::InjectRequest) -> Option<v1::InjectResponse> {
    use inject_request::Fault as Asked;
    let time = request.millis.map(|millis| Duration::from_millis(millis).min(LONGEST_FAULT));
    let fault = match request.fault? {
        Asked::Crash(task) => Fault::Crash(TaskId(task)),
        Asked::Hang(task) => Fault::Hang(TaskId(task), time),
        Asked::Falsify(task) => Fault::Falsify(TaskId(task), request.times.max(1)),
        Asked::Backbone(node) => Fault::Backbone(NodeId(node)),
        Asked::Drop(node) => Fault::Drop(NodeId(node), time.unwrap_or(ABSENCE)),
    };
    let outcome = match door.ask(|client| Input::Inject(client, fault)).await.1.await.ok()? {
        Reply::Bytes(done) => inject_response::Outcome::Done(String::from_utf8_lossy(&done).into_owned()),
        Reply::Failed(error) => inject_response::Outcome::Error(error.to_string()),
        _ => return None,
    };
    Some(v1::InjectResponse { outcome: Some(outcome) })
}

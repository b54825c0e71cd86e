//! The socket in a node's data folder, through which its operator asks it things. Who may ask is up to the file modes.

use std::{
    fs::{self, File},
    io,
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use prost::Message;
use rcode_ariel::{NodeId, TaskId};
use rcode_files::{FileError, durable};
use rcode_proto::v1::{
    self, call_response::Outcome, control_request::Request, control_response::Response, inject_request, inject_response,
};
use rcode_sdk::{ErrorKind, wire::Reply};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    sync::{Semaphore, mpsc, oneshot},
    time::timeout,
};

use crate::{
    history::{FOLLOW, History},
    toolset::{ABSENCE, Fault, Input},
    workshop::Door,
};

const SOCKET: &str = "node.sock";
const MAX_REQUEST_BYTES: u32 = 2 << 20;
const MAX_RESPONSE_BYTES: u32 = 64 << 20;
const CLIENTS: usize = 256;
const NO_NODE: &str = "no node is running with this data folder; name the --data of a running `rcode node`";
const LONGEST_FAULT: Duration = Duration::from_secs(365 * 24 * 3600);
const TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) type StatusRequest = oneshot::Sender<v1::ClusterStatus>;

/// A socket's path may have only 107 bytes, so the folder is named by a descriptor.
fn short_path(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into()
}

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

/// Injects a fault through the node whose data folder is `data`. Gives what was done, or why nothing was, in words.
pub async fn inject(data: &Path, request: v1::InjectRequest) -> Result<Result<String, String>, FileError> {
    match exchange_within(TIMEOUT, data, Request::Inject(request)).await? {
        Some(Response::Inject(v1::InjectResponse { outcome: Some(inject_response::Outcome::Done(done)) })) => {
            Ok(Ok(done))
        }
        Some(Response::Inject(v1::InjectResponse { outcome: Some(inject_response::Outcome::Error(why)) })) => {
            Ok(Err(why))
        }
        _ => Err(FileError::new(
            data,
            "its node ended before it answered, or is of an earlier release; see `rcode status`",
        )),
    }
}

/// Asks the node whose data folder is `data` what it knows of its cluster. That node comes first.
pub async fn query_status(data: &Path) -> Result<Vec<v1::NodeStatus>, FileError> {
    match exchange_within(TIMEOUT, data, Request::Status(v1::NodeStatusRequest {})).await? {
        Some(Response::Status(status)) => Ok(status.nodes),
        _ => Err(FileError::new(data, NO_NODE)),
    }
}

/// Asks the node whose data folder is `data` for a page of the incidents that it has recorded.
pub async fn list_incidents(
    data: &Path,
    request: v1::ListIncidentsRequest,
) -> Result<v1::ListIncidentsResponse, FileError> {
    let patience = TIMEOUT + request.after.map_or(Duration::ZERO, |_| FOLLOW);
    match exchange_within(patience, data, Request::Incidents(request)).await? {
        Some(Response::Incidents(page)) => Ok(page),
        _ => Err(FileError::new(data, NO_NODE)),
    }
}

async fn exchange_within(patience: Duration, data: &Path, request: Request) -> Result<Option<Response>, FileError> {
    let frozen = |_| FileError::new(data, "the node with this data folder does not answer; is it frozen?");
    timeout(patience, exchange(data, request)).await.map_err(frozen)?
}

/// Calls a redundant task through the node whose data folder is `data`. The inner error says why it has no answer.
pub async fn call(data: &Path, id: TaskId, input: Vec<u8>) -> Result<Result<Vec<u8>, String>, FileError> {
    let answer = exchange(data, Request::Call(v1::CallRequest { id: id.0, input: input.into() }));
    // A call may take as long as its script allows, but not for want of a node.
    let watch = async {
        loop {
            tokio::time::sleep(TIMEOUT / 5).await;
            query_status(data).await?;
        }
    };
    match tokio::select! { biased; answer = answer => answer?, lost = watch => return lost } {
        Some(Response::Call(v1::CallResponse { outcome: Some(Outcome::Answer(answer)) })) => Ok(Ok(answer.into())),
        Some(Response::Call(v1::CallResponse { outcome: Some(Outcome::Error(why)) })) => Ok(Err(why)),
        _ => Err(FileError::new(data, "its node ended during the call, which may or may not have been carried out")),
    }
}

/// Gives no response if the node ends first.
async fn exchange(data: &Path, request: Request) -> Result<Option<Response>, FileError> {
    let folder = File::open(data).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => FileError::new(data, NO_NODE),
        _ => FileError::io(data, "open", &error),
    })?;
    let mut node = UnixStream::connect(short_path(&folder)).await.map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => FileError::io(data, "ask the node in", &error),
        _ => FileError::new(data, NO_NODE),
    })?;
    let _ = write(&mut node, &v1::ControlRequest { request: Some(request) }).await;
    Ok(read::<v1::ControlResponse>(&mut node, MAX_RESPONSE_BYTES).await.ok().and_then(|it| it.response))
}

async fn write(socket: &mut UnixStream, message: &impl Message) -> io::Result<()> {
    let body = message.encode_to_vec();
    socket.write_all(&[&(body.len() as u32).to_be_bytes(), &body[..]].concat()).await
}

async fn read<T: Message + Default>(socket: &mut UnixStream, limit: u32) -> io::Result<T> {
    let len = Some(socket.read_u32().await?).filter(|len| *len <= limit).ok_or(io::ErrorKind::InvalidData)?;
    let mut body = vec![0; len as usize];
    socket.read_exact(&mut body).await?;
    T::decode(&body[..]).map_err(io::Error::other)
}

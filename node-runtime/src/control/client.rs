//! The operator's end of the control socket.

use std::{
    fs::{File, TryLockError},
    io,
    os::unix::fs::MetadataExt,
    path::Path,
    time::Duration,
};

use rcode_ariel::TaskId;
use rcode_files::FileError;
use rcode_proto::v1::{
    self, call_response::Outcome, control_request::Request, control_response::Response, inject_response,
};
use tokio::{net::UnixStream, time::timeout};

use super::{TIMEOUT, fallback_name, read, short_path, write};
use crate::history::FOLLOW;

const MAX_RESPONSE_BYTES: u32 = 64 << 20;
const NO_NODE: &str = "no node is running with this data folder; name the --data of a running `rcode node`";
const NO_SOCKET: &str = "a node holds this data folder, but has no socket there now; it may be starting or stopping, so try again, or see its log";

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
    let mut node = match UnixStream::connect(short_path(&folder)).await {
        Ok(node) => node,
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            return Err(FileError::io(data, "ask the node in", &error));
        }
        Err(_) => fall_back(&folder).await.ok_or_else(|| {
            let is_locked = matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock));
            FileError::new(data, if is_locked { NO_SOCKET } else { NO_NODE })
        })?,
    };
    let _ = write(&mut node, &v1::ControlRequest { request: Some(request) }).await;
    Ok(read::<v1::ControlResponse>(&mut node, MAX_RESPONSE_BYTES).await.ok().and_then(|it| it.response))
}

async fn fall_back(folder: &File) -> Option<UnixStream> {
    let node = UnixStream::connect(fallback_name(folder).ok()?).await.ok()?;
    [0, folder.metadata().ok()?.uid()].contains(&node.peer_cred().ok()?.uid()).then_some(node)
}

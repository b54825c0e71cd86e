//! The node's end of the control socket.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rcode_ariel::{NodeId, TaskId};
use rcode_files::{FileError, durable};
use rcode_proto::v1::{
    self, call_response::Outcome, control_request::Request, control_response::Response, inject_request, inject_response,
};
use rcode_sdk::{ErrorKind, wire::Reply};
use tokio::{
    net::{UnixListener, UnixStream},
    sync::{Semaphore, mpsc, oneshot},
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{SOCKET, TIMEOUT, fallback_name, read, short_path, write};
use crate::{
    history::History,
    problems::{Problems, Topic},
    toolset::{ABSENCE, Fault, Input},
    workshop::Door,
};

const MAX_REQUEST_BYTES: u32 = 2 << 20;
const CLIENTS: usize = 256;
/// How often the socket's file is looked for.
const CHECK_EVERY: Duration = Duration::from_secs(1);
const LONGEST_FAULT: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) type StatusRequest = oneshot::Sender<v1::ClusterStatus>;

/// Answers the operator's requests.
#[derive(Clone)]
pub(crate) struct Server {
    requests: mpsc::Sender<StatusRequest>,
    door: Door,
    history: History,
    places: Arc<Semaphore>,
}

impl Server {
    pub(crate) fn new(requests: mpsc::Sender<StatusRequest>, door: Door, history: History) -> Self {
        Self { requests, door, history, places: Arc::new(Semaphore::new(CLIENTS)) }
    }

    /// Binds the sockets of `data`, and gives what serves them. The caller holds the folder's lock.
    pub(crate) fn listen(self, data: &Path, problems: Problems) -> io::Result<impl Future<Output = ()> + use<>> {
        let folder = Arc::new(File::open(data)?);
        let (bound, data) = (SocketFile::bind(&folder), data.to_owned());
        let fallback = UnixListener::bind(fallback_name(&folder)?);
        Ok(async move {
            let fall_back = async {
                if let Ok(listener) = fallback {
                    self.serve(&listener, is_own_user_or_root).await;
                }
            };
            tokio::join!(fall_back, self.serve_file(bound, &folder, &data, problems));
        })
    }

    /// Binds the file again whenever it is gone, as after a cleaner of old files.
    async fn serve_file(&self, mut bound: io::Result<SocketFile>, folder: &Arc<File>, data: &Path, problems: Problems) {
        loop {
            let failed = |error| FileError::io(&data.join(SOCKET), "make", error).to_string();
            problems.set(Topic::Socket, bound.as_ref().err().map(failed));
            match &bound {
                Ok(socket) => tokio::select! {
                    () = self.serve(&socket.listener, |_| true) => return,
                    () = socket.removed(folder) => tracing::warn!("{} was removed, and is made again", data.join(SOCKET).display()),
                },
                Err(_) => sleep(CHECK_EVERY).await,
            }
            let folder = Arc::clone(folder);
            bound = spawn_blocking(move || SocketFile::bind(&folder)).await.unwrap_or_else(|error| Err(error.into()));
        }
    }

    async fn serve(&self, listener: &UnixListener, admits: fn(&UnixStream) -> bool) {
        while let Ok(place) = Arc::clone(&self.places).acquire_owned().await {
            match listener.accept().await {
                Ok((client, _)) if admits(&client) => {
                    let server = self.clone();
                    tokio::spawn(async move { (server.answer(client).await, place) });
                }
                Ok(_) => {}
                Err(_) => sleep(TIMEOUT / 100).await,
            }
        }
    }

    async fn answer(&self, mut client: UnixStream) -> io::Result<()> {
        let request: v1::ControlRequest = timeout(TIMEOUT, read(&mut client, MAX_REQUEST_BYTES)).await??;
        let (tell, told) = oneshot::channel();
        let response = match request.request {
            Some(Request::Status(_)) if self.requests.send(tell).await.is_ok() => told.await.ok().map(Response::Status),
            Some(Request::Call(request)) => make_call(&self.door, request).await.map(Response::Call),
            Some(Request::Incidents(request)) => self.history.clone().list(request).await.map(Response::Incidents),
            Some(Request::Inject(request)) => make_fault(&self.door, request).await.map(Response::Inject),
            _ => None,
        };
        timeout(TIMEOUT, write(&mut client, &v1::ControlResponse { response })).await?
    }
}

/// Those whom the file's mode admits.
fn is_own_user_or_root(client: &UnixStream) -> bool {
    client.peer_cred().is_ok_and(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid()))
}

struct SocketFile {
    listener: UnixListener,
    inode: u64,
}

impl SocketFile {
    /// In place of one that a dead node left. This blocks.
    fn bind(folder: &File) -> io::Result<Self> {
        let path = short_path(folder);
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(durable::PRIVATE))?;
        Ok(Self { listener, inode: path.metadata()?.ino() })
    }

    async fn removed(&self, folder: &Arc<File>) {
        loop {
            sleep(CHECK_EVERY).await;
            let folder = Arc::clone(folder);
            match spawn_blocking(move || short_path(&folder).metadata()).await {
                Ok(Ok(found)) if found.ino() != self.inode => return,
                Ok(Err(error)) if error.kind() == io::ErrorKind::NotFound => return,
                _ => {}
            }
        }
    }
}

pub(crate) async fn unbind(data: PathBuf) {
    let _ = spawn_blocking(move || fs::remove_file(data.join(SOCKET))).await;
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

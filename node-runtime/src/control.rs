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
use rcode_files::{FileError, durable};
use rcode_proto::v1::{self, control_request::Request, control_response::Response};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    sync::{Semaphore, mpsc, oneshot},
    time::timeout,
};

const SOCKET: &str = "node.sock";
const MAX_REQUEST_BYTES: u32 = 64 << 10;
const MAX_RESPONSE_BYTES: u32 = 64 << 20;
const CLIENTS: usize = 64;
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

pub(crate) async fn serve(listener: UnixListener, requests: mpsc::Sender<StatusRequest>) {
    let places = Arc::new(Semaphore::new(CLIENTS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((mut client, _)) = listener.accept().await else {
            tokio::time::sleep(TIMEOUT / 100).await;
            continue;
        };
        let requests = requests.clone();
        let answer = async move {
            let request: v1::ControlRequest = read(&mut client, MAX_REQUEST_BYTES).await?;
            let (tell, told) = oneshot::channel();
            let response = match request.request {
                Some(Request::Status(_)) if requests.send(tell).await.is_ok() => told.await.ok().map(Response::Status),
                _ => None,
            };
            write(&mut client, &v1::ControlResponse { response }).await
        };
        tokio::spawn(async move { (timeout(TIMEOUT, answer).await, place) });
    }
}

/// Asks the node whose data folder is `data` what it knows of its cluster. That node comes first.
pub async fn query_status(data: &Path) -> Result<Vec<v1::NodeStatus>, FileError> {
    let folder = File::open(data).map_err(|error| FileError::io(data, "open", &error))?;
    let ask = async {
        let mut node = UnixStream::connect(short_path(&folder)).await?;
        write(&mut node, &v1::ControlRequest { request: Some(Request::Status(v1::NodeStatusRequest {})) }).await?;
        read::<v1::ControlResponse>(&mut node, MAX_RESPONSE_BYTES).await
    };
    let problem = match timeout(TIMEOUT, ask).await {
        Ok(Ok(v1::ControlResponse { response: Some(Response::Status(status)) })) => return Ok(status.nodes),
        Ok(Err(error)) if error.kind() == io::ErrorKind::PermissionDenied => {
            return Err(FileError::io(data, "ask the node in", &error));
        }
        Ok(_) => "no node is running with this data folder; name the --data of a running `rcode node`",
        Err(_) => "the node with this data folder does not answer; is it frozen?",
    };
    Err(FileError::new(data, problem))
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

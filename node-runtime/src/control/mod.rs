//! The socket in a node's data folder, through which its operator asks it things. Who may ask is up to the file modes.
//!
//! `server` is the node's end and `client` the operator's. Each sends one protobuf message, after its length.

pub(crate) mod client;
pub(crate) mod server;

use std::{
    fs::File,
    io,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::PathBuf,
    time::Duration,
};

use prost::Message;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
};

const SOCKET: &str = "node.sock";
const TIMEOUT: Duration = Duration::from_secs(5);

/// A socket's path may have only 107 bytes, so the folder is named by a descriptor.
fn short_path(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into()
}

/// A name in the abstract namespace, at which the node answers too. It serves while the file is gone, or cannot be made.
/// Such a name has no mode, so each end checks the other's user.
fn fallback_name(folder: &File) -> io::Result<PathBuf> {
    folder.metadata().map(|folder| format!("\0rcode/control/{}:{}", folder.dev(), folder.ino()).into())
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

//! Sharing a store, and a fleet, with other brokers through etcd.

mod peers;

use std::sync::Arc;

pub(crate) use peers::Peers;
use rcode_files::{FileError, durable, secret, text};
use tokio::{runtime::Handle, sync::Notify};

use crate::{
    Etcd, Options,
    store::{
        Store,
        etcd::{Members, Shared},
    },
};

/// Returns the store, this broker's home in it, and its place among the others. It blocks.
pub(crate) fn open(
    options: &Options,
    etcd: &Etcd,
    has_news: Arc<Notify>,
) -> Result<(Box<dyn Store>, String, Peers), String> {
    if let Some(member) = etcd.members.iter().find(|member| member.check_private(options.insecure).is_err()) {
        return Err(format!("the store would go to {member} unencrypted; use https, or pass --insecure"));
    }
    let members = Handle::current().block_on(Members::new(&etcd.members, &etcd.tls, &etcd.prefix))?;
    let random = secret::generate().map_err(|error| error.to_string())?;
    let home = home(options, &random[..16]).map_err(|error| error.to_string())?;
    let store = Handle::current().block_on(Shared::open(members.clone(), &home, has_news));
    let process = u64::from_str_radix(&random[16..31], 16).unwrap_or_default() + 1;
    Ok((Box::new(store.map_err(|error| format!("--etcd: {error}"))?), home.clone(), Peers::new(members, process, home)))
}

/// What tells this data folder from the other brokers'; `fresh` if it is new.
fn home(options: &Options, fresh: &str) -> Result<String, FileError> {
    durable::create_folder(&options.data)?;
    let path = options.data.join(crate::options::ID);
    if !path.exists() {
        durable::replace(&path, format!("{fresh}\n").as_bytes(), durable::PUBLIC)?;
    }
    let home = text::read(&path, 1024)?.trim().to_owned();
    rcode_proto::check_name(&home).map(|()| home).map_err(|_| FileError::new(&path, "it is damaged; delete it"))
}

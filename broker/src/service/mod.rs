//! The gRPC services: `negotiation` for nodes, on `streams`; and `admin` for operators, whose longer answers `status`
//! makes. `routes` puts them in a server.

mod admin;
mod negotiation;
pub(crate) mod routes;
mod status;
mod streams;

use std::{
    path::PathBuf,
    pin::Pin,
    sync::{Arc, Mutex},
    time::Instant,
};

use tokio::sync::Semaphore;
use tokio_stream::Stream;
use tonic::{Response, Status};

use crate::{hub::Hub, pilot::Pilot, policy::watch::Freshness};

/// Calls that may wait at once, for a profile or an incident.
const MAX_WAITS: usize = 1000;
const MAX_PAGE: usize = 1000;
/// Leaves room below the 4 MiB that clients take by default.
const PAGE_BYTES: usize = 3 << 20;

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

pub(crate) struct Service {
    hub: Arc<Hub>,
    pub(crate) pilot: Pilot,
    policies: Freshness,
    data: PathBuf,
    waits: Semaphore,
    /// A backup is whole in memory, so there is one at a time.
    backups: Arc<Semaphore>,
    /// Held to file a node's incidents, so that a whole fleet's wait here, and not in front of a switch.
    filing: Arc<Semaphore>,
    /// When the nodes that an import has let in will all have told their versions.
    regathered: Mutex<Instant>,
}

impl Service {
    pub(crate) fn new(hub: Arc<Hub>, policies: Freshness, data: PathBuf) -> Self {
        let (waits, backups) = (Semaphore::new(MAX_WAITS), Semaphore::new(1).into());
        Self {
            pilot: Pilot::new(Arc::clone(&hub)),
            hub,
            policies,
            data,
            waits,
            backups,
            filing: Semaphore::new(1).into(),
            regathered: Instant::now().into(),
        }
    }
}

fn page_size(asked: u32) -> usize {
    if asked == 0 { MAX_PAGE } else { MAX_PAGE.min(asked as usize) }
}

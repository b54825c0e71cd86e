//! Connecting to a host by its name. Names are looked up apart from dialling, and the last known addresses are used
//! meanwhile, so a name server that is slow or dead makes no peer look dead and no probe fail.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, ErrorKind},
    net::{SocketAddr, ToSocketAddrs},
    sync::{Arc, Mutex},
    time::Duration,
};

use rcode_files::describe;
use tokio::{
    net::TcpStream,
    sync::{Notify, Semaphore, watch},
    task::{JoinSet, spawn_blocking},
    time::{sleep, timeout},
};

use crate::locks::lock;

/// Look-ups that may run at once. Each has a thread.
const LOOKUPS: usize = 64;
/// More than a cluster file can hold. Beyond it, all are forgotten.
const NAMES: usize = 16_384;
/// Addresses that are kept of one name.
const ADDRESSES: usize = 16;
/// How long a dial waits for a fresh answer, when it has an earlier one.
const FRESH: Duration = Duration::from_millis(10);
/// How long one of a name's addresses has, before the next is dialled beside it.
const HEAD_START: Duration = Duration::from_millis(100);

/// The addresses of each `host:port`.
pub(crate) type Known = BTreeMap<String, BTreeSet<SocketAddr>>;

#[derive(Default)]
struct Name {
    /// From the last look-up that succeeded.
    addresses: BTreeSet<SocketAddr>,
    /// Why the last look-up failed, if it did.
    error: Option<String>,
    last_connected: Option<SocketAddr>,
    is_being_looked_up: bool,
}

struct Shared {
    names: Mutex<BTreeMap<String, watch::Sender<Name>>>,
    lookups: Semaphore,
    changed: Notify,
}

#[derive(Clone)]
pub(crate) struct Resolver(Arc<Shared>);

impl Default for Resolver {
    fn default() -> Self {
        Self::new(Known::new())
    }
}

impl Resolver {
    pub(crate) fn new(known: Known) -> Self {
        let names = known
            .into_iter()
            .map(|(host, addresses)| (host, watch::Sender::new(Name { addresses, ..Name::default() })));
        Self(Arc::new(Shared {
            names: Mutex::new(names.collect()),
            lookups: Semaphore::new(LOOKUPS),
            changed: Notify::new(),
        }))
    }

    /// Waits until a name has other addresses than before, and gives those of all names.
    pub(crate) async fn changed(&self) -> Known {
        self.0.changed.notified().await;
        lock(&self.0.names).iter().map(|(host, name)| (host.clone(), name.borrow().addresses.clone())).collect()
    }

    /// The addresses of `host`, which has a port. If it has been looked up before, a fresh answer is awaited only for
    /// `patience`.
    pub(crate) async fn addresses(&self, host: &str, patience: Duration) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = host.parse() {
            return Ok(vec![address]);
        }
        let name = self.name(host);
        if name.send_if_modified(|name| !std::mem::replace(&mut name.is_being_looked_up, true)) {
            tokio::spawn(self.clone().look_up(host.to_owned(), name.clone()));
        }
        let mut updates = name.subscribe();
        let is_first = name.borrow().addresses.is_empty() && name.borrow().error.is_none();
        let answered = async { updates.wait_for(|name| !name.is_being_looked_up).await.is_ok() };
        let _ = timeout(if is_first { Duration::MAX } else { patience }, answered).await;
        let name = name.borrow();
        if name.addresses.is_empty() {
            return Err(io::Error::other(format!(
                "its name is not found: {}",
                name.error.as_deref().unwrap_or("no address")
            )));
        }
        Ok(name.addresses.iter().copied().collect())
    }

    /// Connects to one of the addresses of `host`. Each has `limit` to answer.
    pub(crate) async fn connect(&self, host: &str, limit: Duration) -> io::Result<TcpStream> {
        if let Ok(address) = host.parse() {
            return dial(address, limit).await;
        }
        let (mut addresses, name) = (self.addresses(host, FRESH).await?, self.name(host));
        let last = name.borrow().last_connected;
        addresses.sort_by_key(|address| Some(*address) != last);
        let (mut untried, mut dials, mut failures) = (addresses.into_iter(), JoinSet::new(), Vec::new());
        loop {
            if let Some(address) = untried.next() {
                dials.spawn(async move { (address, dial(address, limit).await) });
            }
            tokio::select! {
                ended = dials.join_next() => match ended.transpose()? {
                    Some((address, Ok(socket))) => {
                        name.send_modify(|name| name.last_connected = Some(address));
                        return Ok(socket);
                    }
                    Some((address, Err(error))) => failures.push((address, error)),
                    None => return Err(most_telling(failures, last)),
                },
                () = sleep(HEAD_START), if untried.len() > 0 => {}
            }
        }
    }

    fn name(&self, host: &str) -> watch::Sender<Name> {
        let mut names = lock(&self.0.names);
        if names.len() > NAMES {
            names.clear();
        }
        names.entry(host.to_owned()).or_default().clone()
    }

    async fn look_up(self, host: String, name: watch::Sender<Name>) {
        let _permit = self.0.lookups.acquire().await;
        let found = spawn_blocking(move || Ok(host.to_socket_addrs()?.take(ADDRESSES).collect())).await;
        name.send_modify(|name| {
            name.is_being_looked_up = false;
            name.error = None;
            match found.unwrap_or_else(|error| Err(io::Error::from(error))) {
                Ok(addresses) if addresses == name.addresses => {}
                Ok(addresses) => {
                    name.addresses = addresses;
                    self.0.changed.notify_one();
                }
                Err(error) => name.error = describe(&error).rsplit(": ").next().map(str::to_lowercase),
            }
        });
    }
}

async fn dial(address: SocketAddr, limit: Duration) -> io::Result<TcpStream> {
    let silent = |_| io::Error::new(ErrorKind::TimedOut, "it does not answer");
    let socket = timeout(limit, TcpStream::connect(address)).await.map_err(silent)??;
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// A refusal is taken as proof that nothing listens. So it is given only if it is from where the host was last reached,
/// or else if no address was silent.
fn most_telling(failures: Vec<(SocketAddr, io::Error)>, last_connected: Option<SocketAddr>) -> io::Error {
    let rank = |(address, error): &(SocketAddr, io::Error)| match error.kind() {
        _ if Some(*address) == last_connected => 0,
        ErrorKind::TimedOut | ErrorKind::HostUnreachable => 1,
        ErrorKind::ConnectionRefused => 2,
        _ => 3,
    };
    failures.into_iter().min_by_key(rank).map_or(ErrorKind::NotFound.into(), |(_, error)| error)
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn the_last_known_addresses_serve_while_a_look_up_hangs() {
        let listener = TcpListener::bind("127.0.0.2:0").await.unwrap();
        let open = listener.local_addr().unwrap();
        let closed = SocketAddr::from(([127, 0, 0, 1], 1));
        let resolver = Resolver::new([("peer.invalid:1".to_owned(), [closed, open].into())].into());
        resolver.0.lookups.forget_permits(LOOKUPS);
        let socket = resolver.connect("peer.invalid:1", Duration::from_secs(60)).await.unwrap();
        assert_eq!(socket.peer_addr().unwrap(), open);
        drop(listener);
        let error = resolver.connect("peer.invalid:1", Duration::from_secs(60)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
    }

    #[tokio::test]
    async fn a_fresh_answer_replaces_them() {
        let stale = SocketAddr::from(([127, 0, 0, 9], 1));
        let resolver = Resolver::new([("localhost:1".to_owned(), [stale].into())].into());
        let fresh = resolver.addresses("localhost:1", Duration::MAX).await.unwrap();
        assert!(fresh.contains(&([127, 0, 0, 1], 1).into()) && !fresh.contains(&stale), "{fresh:?}");
        assert_eq!(Vec::from_iter(resolver.changed().await["localhost:1"].clone()), fresh);
    }

    #[test]
    fn a_refusal_at_one_address_does_not_speak_for_a_silent_one() {
        let [one, other] = [1, 2].map(|host| SocketAddr::from(([127, 0, 0, host], 1)));
        let told = |second: ErrorKind, last| {
            most_telling(vec![(one, ErrorKind::ConnectionRefused.into()), (other, second.into())], last).kind()
        };
        assert_eq!(told(ErrorKind::TimedOut, None), ErrorKind::TimedOut);
        assert_eq!(told(ErrorKind::TimedOut, Some(one)), ErrorKind::ConnectionRefused);
        assert_eq!(told(ErrorKind::NetworkUnreachable, None), ErrorKind::ConnectionRefused);
        assert_eq!(told(ErrorKind::NetworkUnreachable, Some(other)), ErrorKind::NetworkUnreachable);
    }
}

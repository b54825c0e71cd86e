//! Where a node listens for its peers.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use rcode_ariel::NodeId;
use tokio::{
    net::{TcpListener, TcpSocket},
    task::JoinSet,
    time::timeout,
};

use crate::resolver::Resolver;

/// How long a start waits for a name server, where it can do without.
const LOOKUP: Duration = Duration::from_secs(1);
const BACKLOG: u32 = 1024;

/// Binds at `listen` if the cluster file has that, and otherwise where the peers will look for node `me`.
pub(crate) async fn bind(
    me: NodeId,
    addresses: &BTreeMap<NodeId, String>,
    listen: Option<&str>,
    resolver: &Resolver,
) -> io::Result<TcpListener> {
    let host = listen.unwrap_or(&addresses[&me]);
    let own = resolver.addresses(host, LOOKUP).await?;
    let peers = addresses.iter().filter(|(node, _)| **node != me).map(|(_, address)| address.clone());
    if let Some(loopback) = own.iter().find(|address| address.ip().is_loopback())
        && any_is_remote(peers, resolver).await
    {
        if listen.is_none() && is_machine_name(host) {
            tracing::info!(
                "{host} is {loopback} here, which other machines cannot reach, so this node listens on every address; `listen` chooses one"
            );
            let everywhere = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
            return bind_first(&everywhere.map(|ip| SocketAddr::new(ip, loopback.port())));
        }
        tracing::warn!(
            "{host} is on loopback, where nodes on other machines cannot reach it; give this node an address that they can"
        );
    }
    match bind_first(&own) {
        // A saved address may no longer be this machine's.
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
            bind_first(&resolver.addresses(host, Duration::MAX).await?)
        }
        outcome => outcome,
    }
}

/// Debian and others map a machine's own name to loopback. An address or `localhost` says loopback on purpose.
fn is_machine_name(host: &str) -> bool {
    let name = host.rsplit_once(':').map_or(host, |(name, _)| name).trim_end_matches('.');
    host.parse::<SocketAddr>().is_err() && !name.rsplit('.').next().unwrap_or(name).eq_ignore_ascii_case("localhost")
}

/// A host whose name is not found counts as remote.
async fn any_is_remote(hosts: impl Iterator<Item = String>, resolver: &Resolver) -> bool {
    let mut lookups = JoinSet::new();
    for host in hosts {
        let resolver = resolver.clone();
        lookups.spawn(async move {
            let found = timeout(LOOKUP, resolver.addresses(&host, LOOKUP / 2)).await;
            !matches!(found, Ok(Ok(addresses)) if addresses.iter().all(|address| address.ip().is_loopback()))
        });
    }
    lookups.join_all().await.contains(&true)
}

fn bind_first(addresses: &[SocketAddr]) -> io::Result<TcpListener> {
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in addresses {
        outcome = bind_at(*address);
        // One that is in use means that this node runs already. It must not start again at its other address.
        if !outcome.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::AddrInUse) {
            break;
        }
    }
    outcome
}

fn bind_at(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv6() { TcpSocket::new_v6() } else { TcpSocket::new_v4() }?;
    if address.is_ipv6() {
        rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_machines_name_is_on_loopback_by_accident() {
        assert!(is_machine_name("east:7500") && is_machine_name("localhost.example.org:1"));
        for host in ["127.0.1.1:7500", "[::1]:7500", "localhost:1", "LocalHost.:1", "east.localhost:1"] {
            assert!(!is_machine_name(host), "{host}");
        }
    }
}

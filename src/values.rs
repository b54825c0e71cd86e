//! Reading the values of arguments that several commands take.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::Context;
use rcode_ariel::{NodeId, TaskId};
use rcode_sdk::Address;

/// Reads an argument such as `30s` as milliseconds.
pub(crate) fn milliseconds(text: &str) -> Result<u64, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 365 * 24 * 3600);
    time.map(|time| time.as_micros().div_ceil(1000) as u64).ok_or("write a number and a unit, as in 30s, up to a year")
}

/// Reads a host and a port to listen on.
pub(crate) fn listen_address(text: &str) -> Result<ListenAddress, &'static str> {
    let is_name = |host: &str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
    let has_name = text.rsplit_once(':').is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok());
    let is_valid = has_name || text.parse::<SocketAddr>().is_ok();
    is_valid.then(|| ListenAddress(text.to_owned())).ok_or("write a host and a port up to 65535, as in 127.0.0.1:7400")
}

/// A host and a port that are well formed. A name that is not found is no wrong usage, since it may be found later.
#[derive(Clone)]
pub(crate) struct ListenAddress(String);

impl ListenAddress {
    /// Looks it up, for the option `flag`.
    pub(crate) fn resolve(&self, flag: &str) -> anyhow::Result<SocketAddr> {
        let Self(text) = self;
        let found = text.to_socket_addrs().into_iter().flatten().min_by_key(SocketAddr::is_ipv6);
        let address = found.with_context(|| {
            format!("cannot listen on {text}: its name is not found; check the name server, or give {flag} an address")
        })?;
        if address.ip().is_loopback() && text.parse::<SocketAddr>().is_err() && !text.starts_with("localhost:") {
            let everywhere = format!("0.0.0.0:{}", address.port());
            tracing::warn!(
                "{text} is {address} here, which other machines cannot reach; for them, pass {flag} {everywhere}"
            );
        }
        Ok(address)
    }
}

/// Reads an argument that names an incident.
pub(crate) fn run_id(text: &str) -> Result<String, &'static str> {
    let is_id = (1..=64).contains(&text.len()) && text.bytes().all(|digit| digit.is_ascii_hexdigit());
    is_id.then(|| text.to_ascii_lowercase()).ok_or("write an id from `rcode events`, or its first digits")
}

/// Reads `2` or `T2`.
pub(crate) fn task_id(text: &str) -> Result<TaskId, &'static str> {
    numbered(text, ['T', 't']).map(TaskId).ok_or("write a task as in T2")
}

/// Reads `1` or `N1`.
pub(crate) fn node_id(text: &str) -> Result<NodeId, &'static str> {
    numbered(text, ['N', 'n']).map(NodeId).ok_or("write a node as in N1")
}

fn numbered(text: &str, letters: [char; 2]) -> Option<u32> {
    let text = text.trim();
    text.strip_prefix(letters).unwrap_or(text).parse().ok()
}

/// Reads `5` or `T5`; and `G5`, since a redundant task is also the group of its members.
pub(crate) fn callee(text: &str) -> Result<u32, String> {
    match text.parse() {
        Ok(Address::Any(id) | Address::Group(id)) => Ok(id),
        _ => Err("write the task's number".to_owned()),
    }
}

/// Reads `5` or `T5`.
pub(crate) fn sender(text: &str) -> Result<u32, String> {
    match text.parse() {
        Ok(Address::Any(id)) => Ok(id),
        _ => Err("write the number of one task".to_owned()),
    }
}

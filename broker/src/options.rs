//! How to run a broker.

use std::{net::SocketAddr, path::PathBuf};

use rcode_proto::{
    PublicKey,
    client::BrokerUrl,
    tls::{ClientTls, ServerTls},
};

/// In the data folder: the embedded store, and what tells a broker from the others on a shared one.
pub(crate) const STORE: &str = "store";
pub(crate) const ID: &str = "broker.id";

/// How to run a broker.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The address for gRPC. Port 0 takes a free one.
    pub listen: SocketAddr,
    /// The address for the monitor and the metrics, if they are to be served.
    pub http: Option<SocketAddr>,
    /// The folder for the tokens, and for the store unless that is in etcd.
    pub data: PathBuf,
    /// The folder of policies.
    pub policies: PathBuf,
    /// The keys whose applets may be published.
    pub trusted: Vec<PublicKey>,
    /// How many of them must have signed.
    pub threshold: usize,
    /// Its certificates, if it speaks TLS.
    pub tls: Option<ServerTls>,
    /// Allows addresses beyond loopback without TLS, where tokens cross the network in the clear.
    pub insecure: bool,
    /// What status and the audit log call it; by default its address.
    pub name: Option<String>,
    /// The calls each second that one token may make.
    pub rate: u32,
    /// The entries that each of the audit log's three parts keeps.
    pub audit_entries: u64,
    /// The store that it shares with other brokers. This needs the feature `etcd`.
    pub etcd: Option<Etcd>,
}

impl Options {
    /// Options with only what is required.
    pub fn new(listen: SocketAddr, data: PathBuf, policies: PathBuf, trusted: Vec<PublicKey>) -> Self {
        Self {
            listen,
            http: None,
            data,
            policies,
            trusted,
            threshold: 1,
            tls: None,
            insecure: false,
            name: None,
            rate: 500,
            audit_entries: 100_000,
            etcd: None,
        }
    }
}

/// Where in etcd brokers keep their store.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Etcd {
    /// Its members' client URLs. One is used until it fails.
    pub members: Vec<BrokerUrl>,
    /// What all the keys begin with.
    pub prefix: String,
    /// For members with `https`.
    pub tls: ClientTls,
}

impl Etcd {
    /// Under the prefix `rcode`.
    pub fn new(members: Vec<BrokerUrl>) -> Self {
        Self { members, prefix: "rcode".to_owned(), tls: ClientTls::default() }
    }
}

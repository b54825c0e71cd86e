//! The cluster file.

mod credentials;
mod programs;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use rcode_ariel::{Cluster, NodeId, TaskId, Timeouts};
use rcode_files::{
    FileError, secret,
    settings::{self, Settings},
    text,
};
use rcode_proto::{Trust, check_name, client::BrokerUrl, tls::ClientTls};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use toml::Spanned;

pub(crate) use self::programs::{Probe, Programs};
use self::{
    credentials::RawTls,
    programs::{RawCommand, RawHook, RawMetric, RawProbe},
};
use crate::{
    layout::{Layout, Placement},
    site::MAX_BROKERS,
};

const MAX_NODES: usize = 64;
const MAX_TASKS: usize = 10_000;
const MAX_NAME_BYTES: usize = 256;
const STOP_GRACE: Duration = Duration::from_secs(5);
const START_GRACE: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(2);
const JOIN_TIMEOUT: Duration = Duration::from_secs(60);
const LONGEST: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawFile {
    app: Spanned<String>,
    environment: Spanned<String>,
    cluster: Option<Spanned<String>>,
    brokers: Vec<Spanned<String>>,
    token_file: Spanned<PathBuf>,
    trust: Spanned<Vec<Spanned<PathBuf>>>,
    threshold: Option<Spanned<u32>>,
    tls: Option<RawTls>,
    secret_file: Spanned<PathBuf>,
    #[serde(default)]
    partition: Partition,
    lease: Option<Spanned<String>>,
    join_timeout: Option<Spanned<String>>,
    #[serde(default)]
    allow_injection: bool,
    node: Vec<RawNode>,
    #[serde(default)]
    task: Vec<RawTask>,
    #[serde(default)]
    hook: Vec<RawHook>,
    #[serde(default)]
    metric: Vec<RawMetric>,
}

#[derive(Deserialize, Default, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Partition {
    #[default]
    Continue,
    Majority,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawNode {
    id: Spanned<u32>,
    address: Spanned<String>,
    reboot: Option<RawCommand>,
    shutdown: Option<RawCommand>,
    boot: Option<RawCommand>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawTask {
    id: Spanned<u32>,
    name: Option<Spanned<String>>,
    node: Spanned<u32>,
    command: RawCommand,
    autostart: Option<bool>,
    #[serde(default)]
    oneshot: bool,
    #[serde(default)]
    env: BTreeMap<Spanned<String>, String>,
    cwd: Option<PathBuf>,
    stop_grace: Option<Spanned<String>>,
    start_grace: Option<Spanned<String>>,
    probe: Option<Spanned<RawProbe>>,
    state: Option<Spanned<PathBuf>>,
}

/// A cluster file that is sound, with the keys and the secret that it names.
pub struct ClusterFile {
    pub(crate) app: String,
    pub(crate) environment: String,
    /// What the broker knows this cluster by.
    pub(crate) name: String,
    pub(crate) brokers: Vec<BrokerUrl>,
    pub(crate) token_file: PathBuf,
    pub(crate) tls: ClientTls,
    pub(crate) trust: Trust,
    /// The key of the links between nodes.
    pub(crate) key: [u8; 32],
    pub(crate) addresses: BTreeMap<NodeId, String>,
    pub(crate) layout: Layout,
    pub(crate) programs: Programs,
    pub(crate) task_names: BTreeMap<TaskId, String>,
}

impl ClusterFile {
    /// Reads and checks the file at `path`.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let content = text::read(path, settings::MAX_BYTES)?;
        let file = Settings::new(path, &content);
        let raw: RawFile = file.parse()?;
        let folder = std::path::absolute(path).map_err(|error| FileError::io(path, "find", &error))?.with_file_name("");
        if folder.to_str().is_none() {
            return Err(FileError::new(path, "its folder's name is not UTF-8; rename the folder"));
        }
        let name = |value: &Spanned<String>| {
            check_name(value.get_ref()).map(|()| value.to_string()).map_err(|why| file.error(value.span(), why))
        };
        let (app, environment, cluster) =
            (name(&raw.app)?, name(&raw.environment)?, raw.cluster.as_ref().map(name).transpose()?);
        let url = |url: &Spanned<String>| url.get_ref().parse().map_err(|why: String| file.error(url.span(), why));
        let brokers = raw.brokers.iter().map(url).collect::<Result<_, _>>()?;
        if let Some(extra) = raw.brokers.get(MAX_BROKERS) {
            return Err(file.error(extra.span(), format_args!("too many brokers; the limit is {MAX_BROKERS}")));
        }
        let addresses = addresses(file, &raw.node)?;
        let mut layout = layout(file, &raw, &addresses)?;
        let mut task_names = BTreeMap::new();
        for task in &raw.task {
            let id = TaskId(*task.id.get_ref());
            let placement = placement(file, task, &layout)?;
            if layout.tasks.insert(id, placement).is_some() {
                return Err(
                    file.error(task.id.span(), format_args!("two tasks have the id {}; give each its own", id.0))
                );
            }
            if layout.tasks.len() > MAX_TASKS {
                return Err(file.error(task.id.span(), format_args!("too many tasks; the limit is {MAX_TASKS}")));
            }
            if let Some(name) = task.name.as_ref().filter(|name| name.get_ref().len() > MAX_NAME_BYTES) {
                return Err(
                    file.error(name.span(), format_args!("this name is too long; the limit is {MAX_NAME_BYTES} bytes"))
                );
            }
            task_names.extend(task.name.as_ref().map(|name| (id, name.to_string())));
        }
        let programs = Programs::read(file, &raw, &folder, &mut layout)?;
        let trust = credentials::trust(file, &raw, &folder)?;
        let tls = raw.tls.as_ref().map(|tls| tls.read(file, &folder)).transpose()?.unwrap_or_default();
        let secret = secret::read_secret(&folder.join(raw.secret_file.get_ref()))
            .map_err(|error| file.error(raw.secret_file.span(), error))?;
        let derive = |purpose: &[u8]| Sha256::new_with_prefix(purpose).chain_update(&secret).finalize();
        Ok(Self {
            app,
            environment,
            // Sites often have the same file but for the secret.
            name: cluster.unwrap_or_else(|| hex::encode(&derive(b"rcode cluster name v1\0")[..4])),
            brokers,
            token_file: folder.join(raw.token_file.get_ref()),
            tls,
            trust,
            key: derive(b"rcode links v1\0").into(),
            addresses,
            layout,
            programs,
            task_names,
        })
    }

    /// What it has for an applet to require.
    pub fn cluster(&self) -> Cluster {
        self.layout.offer()
    }

    /// The tasks that wait for a `START`.
    pub fn waiting(&self) -> impl Iterator<Item = TaskId> {
        self.layout.tasks.iter().filter(|(_, placement)| !placement.autostart).map(|(task, _)| *task)
    }
}

fn check_address(file: Settings<'_>, given: &Spanned<String>) -> Result<String, FileError> {
    let address = given.get_ref();
    let has_port = |(host, port): (&str, &str)| {
        let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        let host_is_valid =
            (!host.is_empty() && host.chars().all(plain)) || address.parse::<std::net::SocketAddr>().is_ok();
        host_is_valid && port.parse::<u16>().is_ok_and(|port| port != 0)
    };
    if !address.rsplit_once(':').is_some_and(has_port) {
        let advice = "write a host and a port from 1 to 65535, as in \"127.0.0.1:7500\"";
        return Err(file.error(given.span(), format_args!("`{address}` is not an address; {advice}")));
    }
    Ok(address.clone())
}

fn addresses(file: Settings<'_>, nodes: &[RawNode]) -> Result<BTreeMap<NodeId, String>, FileError> {
    let mut addresses = BTreeMap::new();
    for node in nodes {
        let address = &check_address(file, &node.address)?;
        let problem = if addresses.values().any(|other| other == address) {
            format!("two nodes have the address {address}; give each its own")
        } else if addresses.insert(NodeId(*node.id.get_ref()), address.clone()).is_some() {
            return Err(
                file.error(node.id.span(), format_args!("two nodes have the id {}; give each its own", node.id))
            );
        } else if addresses.len() > MAX_NODES {
            format!("too many nodes; the limit is {MAX_NODES}")
        } else {
            continue;
        };
        return Err(file.error(node.address.span(), problem));
    }
    if addresses.is_empty() {
        return Err(file.error(0..0, "it has no node; add a [[node]] with an id and an address"));
    }
    Ok(addresses)
}

/// The layout, still without tasks.
fn layout(file: Settings<'_>, raw: &RawFile, addresses: &BTreeMap<NodeId, String>) -> Result<Layout, FileError> {
    let duration =
        |value: &Option<_>, default| value.as_ref().map_or(Ok(default), |value| file.duration(value, LONGEST));
    let layout = Layout {
        nodes: addresses.keys().copied().collect(),
        lease: Some(duration(&raw.lease, LEASE)?).filter(|_| raw.partition == Partition::Majority),
        join_timeout: duration(&raw.join_timeout, JOIN_TIMEOUT)?,
        allows_injection: raw.allow_injection,
        ..Layout::default()
    };
    match &raw.lease {
        Some(lease) if layout.lease.is_none() => Err(file
            .error(lease.span(), "`lease` has an effect only with partition = \"majority\"; add that, or remove it")),
        Some(lease) => layout.suits(&Timeouts::default()).map(|()| layout).map_err(|why| file.error(lease.span(), why)),
        None => Ok(layout),
    }
}

fn placement(file: Settings<'_>, task: &RawTask, layout: &Layout) -> Result<Placement, FileError> {
    let grace = |value: &Option<_>, default| value.as_ref().map_or(Ok(default), |value| file.duration(value, LONGEST));
    let told_period = task.env.get_key_value("WATCHDOG_USEC").map(|(name, value)| {
        let micros = value.parse().ok().filter(|micros| *micros > 0);
        micros
            .map(Duration::from_micros)
            .ok_or_else(|| file.error(name.span(), "write a number of microseconds, as in \"200000\""))
    });
    Ok(Placement {
        node: known_node(file, &task.node, layout)?,
        autostart: task.autostart.unwrap_or(true),
        oneshot: task.oneshot,
        stop_grace: grace(&task.stop_grace, STOP_GRACE)?,
        start_grace: grace(&task.start_grace, START_GRACE)?,
        told_period: told_period.transpose()?,
        has_probe: task.probe.is_some(),
        has_state: task.state.is_some(),
    })
}

fn known_node(file: Settings<'_>, id: &Spanned<u32>, layout: &Layout) -> Result<NodeId, FileError> {
    let unknown = || file.error(id.span(), format_args!("there is no node {id}; the ids are {}", ids(layout)));
    layout.nodes.get(&NodeId(*id.get_ref())).copied().ok_or_else(unknown)
}

pub(crate) fn ids(layout: &Layout) -> String {
    layout.nodes.iter().map(|node| node.0.to_string()).collect::<Vec<_>>().join(", ")
}

//! The parts of the cluster file that say which nodes and tasks there are, and where.

use std::{collections::BTreeMap, time::Duration};

use rcode_ariel::{NodeId, TaskId, Timeouts};
use rcode_files::{FileError, settings::Settings};
use toml::Spanned;

use super::raw::{Partition, RawFile, RawNode, RawTask, check_address, duration};
use crate::layout::{Layout, Placement};

const MAX_NODES: usize = 64;
const MAX_TASKS: usize = 10_000;
const MAX_NAME_BYTES: usize = 256;
const STOP_GRACE: Duration = Duration::from_secs(5);
const START_GRACE: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(2);
const JOIN_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn addresses(file: Settings<'_>, nodes: &[RawNode]) -> Result<BTreeMap<NodeId, String>, FileError> {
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

/// Where nodes listen, for those that say.
pub(super) fn listen_addresses(file: Settings<'_>, nodes: &[RawNode]) -> Result<BTreeMap<NodeId, String>, FileError> {
    let given = nodes.iter().filter_map(|node| Some((NodeId(*node.id.get_ref()), node.listen.as_ref()?)));
    given.map(|(node, address)| Ok((node, check_address(file, address)?))).collect()
}

/// The layout, still without what `Programs` adds.
pub(super) fn layout(
    file: Settings<'_>,
    raw: &RawFile,
    addresses: &BTreeMap<NodeId, String>,
) -> Result<Layout, FileError> {
    let mut layout = Layout {
        nodes: addresses.keys().copied().collect(),
        lease: Some(duration(file, &raw.lease, LEASE)?).filter(|_| raw.partition == Partition::Majority),
        join_timeout: duration(file, &raw.join_timeout, JOIN_TIMEOUT)?,
        task_names: task_names(file, &raw.task)?,
        allows_injection: raw.allow_injection,
        ..Layout::default()
    };
    match &raw.lease {
        Some(lease) if layout.lease.is_none() => {
            let problem = "`lease` has an effect only with partition = \"majority\"; add that, or remove it";
            return Err(file.error(lease.span(), problem));
        }
        Some(lease) => layout.suits(&Timeouts::default()).map_err(|why| file.error(lease.span(), why))?,
        None => {}
    }
    for task in &raw.task {
        let (id, placement) = (&task.id, placement(file, task, &layout)?);
        if layout.tasks.insert(TaskId(*id.get_ref()), placement).is_some() {
            return Err(file.error(id.span(), format_args!("two tasks have the id {id}; give each its own")));
        }
        if layout.tasks.len() > MAX_TASKS {
            return Err(file.error(id.span(), format_args!("too many tasks; the limit is {MAX_TASKS}")));
        }
    }
    Ok(layout)
}

fn task_names(file: Settings<'_>, tasks: &[RawTask]) -> Result<BTreeMap<TaskId, String>, FileError> {
    let named = tasks.iter().filter_map(|task| Some((TaskId(*task.id.get_ref()), task.name.as_ref()?)));
    let checked = named.map(|(id, name)| match name.get_ref().len() {
        ..=MAX_NAME_BYTES => Ok((id, name.to_string())),
        _ => Err(file.error(name.span(), format_args!("this name is too long; the limit is {MAX_NAME_BYTES} bytes"))),
    });
    checked.collect()
}

fn placement(file: Settings<'_>, task: &RawTask, layout: &Layout) -> Result<Placement, FileError> {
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
        stop_grace: duration(file, &task.stop_grace, STOP_GRACE)?,
        start_grace: duration(file, &task.start_grace, START_GRACE)?,
        told_period: told_period.transpose()?,
        has_probe: task.probe.is_some(),
        has_state: task.state.is_some(),
    })
}

pub(super) fn known_node(file: Settings<'_>, id: &Spanned<u32>, layout: &Layout) -> Result<NodeId, FileError> {
    let unknown = || file.error(id.span(), format_args!("there is no node {id}; the ids are {}", ids(layout)));
    layout.nodes.get(&NodeId(*id.get_ref())).copied().ok_or_else(unknown)
}

pub(crate) fn ids(layout: &Layout) -> String {
    layout.nodes.iter().map(|node| node.0.to_string()).collect::<Vec<_>>().join(", ")
}

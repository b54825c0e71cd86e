//! What two nodes tell each other after their handshake, and whether they can then work together.

use std::{collections::BTreeSet, io, time::Duration};

use rcode_ariel::NodeId;
use serde::{Deserialize, Serialize};

use crate::layout::Layout;

/// The version of the messages between nodes.
const PROTOCOL: u32 = 3;
/// The kind of error that a peer's file lacks this node.
pub(super) const NOT_LISTED: io::ErrorKind = io::ErrorKind::Unsupported;

/// The first message each way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Greeting {
    protocol: u32,
    app: String,
    pub(super) node: NodeId,
    /// All the nodes of its cluster file.
    nodes: BTreeSet<NodeId>,
    lease: Option<Duration>,
    /// The connection that it has dialled is for the toolset.
    #[serde(default)]
    pub(super) freight: bool,
}

impl Greeting {
    pub(crate) fn new(app: String, node: NodeId, layout: &Layout) -> Self {
        Self { protocol: PROTOCOL, app, node, nodes: layout.nodes.clone(), lease: layout.lease, freight: false }
    }

    pub(super) fn check(&self, theirs: Option<Self>) -> io::Result<Self> {
        let problem = match theirs {
            Some(theirs) if theirs.protocol == PROTOCOL && theirs.app != self.app => {
                format!("it runs app `{}`; give each cluster a secret of its own", theirs.app)
            }
            Some(theirs) if theirs.protocol == PROTOCOL && theirs.lease != self.lease => {
                "its `partition` or `lease` differs; to change them, stop the whole cluster".to_owned()
            }
            Some(theirs) if theirs.protocol == PROTOCOL && !theirs.nodes.contains(&self.node) => {
                return Err(io::Error::new(
                    NOT_LISTED,
                    "its cluster file lacks this node; restart it with one that has it",
                ));
            }
            Some(theirs) if theirs.protocol == PROTOCOL => return Ok(theirs),
            _ => "it speaks another version of the protocol; upgrade the older node".to_owned(),
        };
        Err(io::Error::new(io::ErrorKind::InvalidData, problem))
    }
}

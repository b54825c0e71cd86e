//! The things that recovery is about.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $letter:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u32);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, concat!($letter, "{}"), self.0)
            }
        }
    };
}

id!(
    /// A task's number, unique in its cluster. Shown as `T3`.
    TaskId,
    "T"
);
id!(
    /// A node's number, unique in its cluster. Shown as `N3`.
    NodeId,
    "N"
);
id!(
    /// A group's number, unique in its script. Shown as `G3`.
    GroupId,
    "G"
);
id!(
    /// The number of a stable or a distributed memory, unique in its script.
    MemoryId,
    "memory "
);
id!(
    /// A barrier's number, unique in its script.
    BarrierId,
    "barrier "
);

/// A task or a node: something that can fail, and be acted on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Entity {
    /// A task.
    Task(TaskId),
    /// A node.
    Node(NodeId),
}

impl Entity {
    pub(crate) fn number(self) -> u32 {
        let (Self::Task(TaskId(number)) | Self::Node(NodeId(number))) = self;
        number
    }
}

impl From<TaskId> for Entity {
    fn from(task: TaskId) -> Self {
        Self::Task(task)
    }
}

impl From<NodeId> for Entity {
    fn from(node: NodeId) -> Self {
        Self::Node(node)
    }
}

impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Task(task) => task.fmt(f),
            Self::Node(node) => node.fmt(f),
        }
    }
}

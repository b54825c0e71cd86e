//! What is due to happen around a node's toolset.

use rcode_ariel::{NodeId, TaskId};

use crate::{
    task::RunId,
    toolset::{Cell, CellId, Errand, Input, Purpose, Ticket},
};

pub(in crate::simulation) enum Act {
    Hear(Input),
    /// A process goes on, if its run is not over.
    Step(TaskId, RunId, Step),
    Errand(Purpose, Errand),
    /// The script ends the node.
    Close,
    Cell((NodeId, Ticket), CellId, Option<Cell>),
}

pub(in crate::simulation) enum Step {
    Beat,
    Receive,
    /// Ask for a request through the SDK.
    Serve,
    /// Be done with the first request.
    Answer,
}

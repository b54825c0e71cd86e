//! The hooks and the actions on nodes that the manager has given this node to do.

use std::collections::BTreeMap;

use rcode_ariel::NodeId;

use super::{
    desk::Desk,
    interface::{Ending, Errand, Exit, Output, Purpose},
    post::Post,
};
use crate::{
    deed::{Deed, Power},
    task::OrderId,
};

/// The program that a deed waits for.
enum Running {
    Hook(u32),
    Power(Power, NodeId),
}

#[derive(Default)]
struct Begun {
    running: Option<Running>,
    is_done: bool,
}

/// Those that are in the ledger and have been begun. A revived backbone gives them again.
#[derive(Default)]
pub(super) struct Deeds(BTreeMap<OrderId, Begun>);

impl Deeds {
    pub(super) fn begin(&mut self, desk: &mut Desk<'_>, post: &mut Post, id: OrderId, deed: Deed) {
        let chores = &desk.ledger.head().chores;
        self.0.retain(|own, begun| !begun.is_done || chores.iter().any(|chore| chore.id == *own));
        if let Some(begun) = self.0.get(&id) {
            return desk.office.outputs.extend(begun.is_done.then_some(Output::Done(id)));
        }
        let begun = self.0.entry(id).or_default();
        match deed {
            Deed::Post(letters) => post.send_letters(desk, id, letters),
            // The manager writes the lines itself, and gives them to no node.
            Deed::Log(_) => desk.office.outputs.push(Output::Done(id)),
            Deed::Hook(hook, arguments) => {
                begun.running = Some(Running::Hook(hook));
                desk.run(Purpose::Chore(id), Errand::Hook(hook, arguments));
            }
            Deed::Power(power, node) if desk.office.layout.powers.contains(&(power, node)) => {
                begun.running = Some(Running::Power(power, node));
                desk.tell(format!("running the `{power}` command of node {}", node.0));
                desk.run(Purpose::Chore(id), Errand::Power(power, node));
            }
            Deed::Power(Power::Boot, node) => {
                desk.warn(format!("node {} is not up, and has no `boot` command; start it by hand", node.0));
                desk.office
                    .outputs
                    .push(Output::Failed(id, "the node is not up, and has no `boot` command".to_owned()));
                desk.office.outputs.push(Output::Done(id));
            }
            Deed::Power(power, _) => end(desk, id, power),
        }
    }

    pub(super) fn ran(&mut self, desk: &mut Desk<'_>, id: OrderId, outcome: Result<Exit, String>) {
        let failure = match outcome {
            Ok(Exit { status: 0, .. }) => None,
            Ok(Exit { status, .. }) => Some(format!("exited with status {status}")),
            Err(why) => Some(why),
        };
        desk.office.outputs.extend(failure.clone().map(|why| Output::Failed(id, why)));
        match (self.0.get_mut(&id).and_then(|begun| begun.running.take()), failure) {
            (Some(Running::Hook(hook)), None) => desk.tell(format!("hook {hook} is done")),
            (Some(Running::Hook(hook)), Some(why)) => desk.warn(format!("hook {hook} {why}; its plan goes on")),
            (Some(Running::Power(power, node)), Some(why)) => {
                desk.warn(format!("the `{power}` command of node {} {why}", node.0));
                if power != Power::Boot {
                    return end(desk, id, power);
                }
            }
            (Some(Running::Power(power, node)), None) => {
                desk.tell(format!("the `{power}` command of node {} has ended well; the rest is up to it", node.0));
            }
            (None, _) => {}
        }
        desk.office.outputs.push(Output::Done(id));
    }

    pub(super) fn mark_done(&mut self, id: OrderId) {
        self.0.entry(id).and_modify(|begun| begun.is_done = true);
    }
}

/// The chore is done when the node is gone.
fn end(desk: &mut Desk<'_>, id: OrderId, power: Power) {
    desk.office.outputs.push(Output::End(id, if power == Power::Reboot { Ending::Restart } else { Ending::Stop }));
}

//! When a cluster has come to rest.

use rcode_ariel::State;

use super::world::{World, ms};
use crate::backbone::RoleName;

impl World {
    /// Why the living nodes are not at rest in one cluster, if they are not.
    pub(super) fn unrest(&self) -> Option<String> {
        let [manager] = self.managers()[..] else { return Some(format!("the managers are {:?}", self.managers())) };
        let ledger = &self.nodes[&manager].member.ledger;
        for (id, node) in &self.nodes {
            let member = &node.member;
            if member.role == RoleName::Electing || member.ledger.version() != ledger.version() || !ledger.is_up(*id) {
                return Some(format!("{id} does not follow"));
            }
            if (member.ledger.head(), member.ledger.tasks(), member.ledger.nodes())
                != (ledger.head(), ledger.tasks(), ledger.nodes())
            {
                return Some(format!("{id} has another database"));
            }
            if member.standing.id() != ledger.head().applet.as_ref().map(|applet| &applet.id) {
                return Some(format!("{id} has another applet"));
            }
            for (task, truth) in &node.tasks {
                let Some(entry) = ledger.tasks().get(task).filter(|entry| entry.host == Some(*id)) else {
                    return Some(format!("the database does not have {task} on {id}"));
                };
                if !entry.steps.is_empty()
                    || entry.record.faulty()
                    || (entry.record.state() == State::Running || entry.standby) != truth.pid.is_some()
                {
                    return Some(format!("an error or a plan is lost: {task} has pid {:?}, and {entry:?}", truth.pid));
                }
            }
        }
        let head = ledger.head();
        (head.pause.is_some() || head.proposal.is_some() || head.wake.is_some())
            .then(|| format!("work is under way: {head:?}"))
    }

    /// Runs until the cluster has been at rest, and unchanged, for a second.
    pub(super) fn settle(&mut self) -> Result<(), String> {
        let (mut calm, mut version) = (0, None);
        for _ in 0..160 {
            self.run_for(ms(250));
            let now = self.nodes.values().next().map(|node| node.member.ledger.version());
            calm = if std::mem::replace(&mut version, now) == now && self.unrest().is_none() { calm + 1 } else { 0 };
            if calm == 4 {
                return Ok(());
            }
        }
        Err(format!("it does not settle: {}", self.unrest().unwrap_or_else(|| "the database keeps changing".into())))
    }
}

#[track_caller]
pub(super) fn assert_settles(world: &mut World) {
    let outcome = world.settle();
    assert_eq!((outcome, &world.violation), (Ok(()), &None), "{}", world.log.join("\n"));
}

//! Carries out the starts and stops that RINT decided, in order, through the ledger.
//!
//! Each step becomes its task's order when its turn comes, and is done when the host says so. All of that is in the
//! ledger, so a new manager goes on from the step that the old one had reached.

use rcode_ariel::{Effect, TaskId};

use super::ledger::{Ledger, Link, Step};
use crate::task::{Goal, Order};

/// With this many steps waiting on one task, RINT waits too.
pub(super) const CONGESTED: usize = 32;
/// Past this many, which only one run can bring about, a step takes the place of the last.
const LONGEST: usize = 128;

/// Adds a step after `previous` in its plan. Returns what the next step of the plan must wait for.
pub(super) fn append(ledger: &mut Ledger, task: TaskId, effect: Effect, previous: Option<Link>) -> Option<Link> {
    let number = ledger.version().revision;
    let steps = &mut ledger.task_mut(task).steps;
    if let Some(last) = steps.get_mut(LONGEST - 1) {
        last.effect = effect;
        return previous;
    }
    steps.push_back(Step { number, effect, after: previous, then: None, ordered: false });
    match previous {
        Some(Link::Step(earlier, number)) => {
            let steps = ledger.task_mut(earlier).steps.iter_mut();
            steps.filter(|step| step.number == number).for_each(|step| step.then = Some(task));
        }
        Some(Link::Chore(id)) => {
            ledger
                .head_mut()
                .chores
                .iter_mut()
                .filter(|chore| chore.id == id)
                .for_each(|chore| chore.then = Some(task));
        }
        None => {}
    }
    Some(Link::Step(task, number))
}

pub(super) fn is_done(ledger: &Ledger, step: Option<Link>) -> bool {
    step.is_none_or(|step| match step {
        Link::Step(task, number) => {
            ledger.tasks().get(&task).is_none_or(|entry| entry.steps.iter().all(|step| step.number != number))
        }
        Link::Chore(id) => ledger.head().chores.iter().all(|chore| chore.id != id),
    })
}

/// Moves on the steps of `tasks`, and those that waited for them.
///
/// A step on a node that is not up counts as done, and its order stays for the node's return.
pub(super) fn advance(ledger: &mut Ledger, mut tasks: Vec<TaskId>) {
    while let Some(task) = tasks.pop() {
        let Some((entry, step)) = ledger.tasks().get(&task).and_then(|entry| Some((entry, *entry.steps.front()?)))
        else {
            continue;
        };
        let (seen, host) = (entry.seen.as_ref(), entry.host.filter(|host| ledger.is_up(*host)));
        let obeyed = seen.filter(|seen| seen.done == Some(entry.order.id));
        let mut is_over = step.ordered && (obeyed.is_some() || host.is_none());
        if !step.ordered && is_done(ledger, step.after) {
            let goal = Goal::of(step.effect, seen.map(|seen| seen.run));
            // There is nothing to stop, so a spare need not wait for the host to say so.
            is_over = goal == Goal::Off
                && obeyed
                    .zip(host)
                    .is_some_and(|(seen, host)| seen.is_cleared && ledger.admits(host, seen.run.incarnation));
            order(ledger, task, goal);
            ledger.task_mut(task).steps[0].ordered = true;
            tasks.push(task);
        }
        if is_over {
            ledger.task_mut(task).steps.pop_front();
            tasks.extend(step.then.into_iter().chain([task]));
        }
    }
}

pub(super) fn order(ledger: &mut Ledger, task: TaskId, goal: Goal) {
    ledger.task_mut(task).order = Order { id: ledger.next_id(), goal };
}

#[cfg(test)]
mod tests {
    use rcode_ariel::NodeId;

    use super::*;
    use crate::{
        backbone::ledger::Presence,
        task::{Incarnation, Observation, RunId},
    };

    /// Whether a stop of a failed task is done before its host has answered.
    fn is_stopped_at_once(change: fn(&mut Ledger, &mut Observation)) -> bool {
        let (mut ledger, task, incarnation) = (Ledger::default(), TaskId(1), Incarnation(7));
        let node = ledger.node_mut(NodeId(0));
        (node.presence, node.incarnation) = (Presence::Up, Some(incarnation));
        ledger.task_mut(task).host = Some(NodeId(0));
        order(&mut ledger, task, Goal::Run { replaces: None });
        let (run, done) = (RunId { incarnation, count: 1 }, Some(ledger.tasks()[&task].order.id));
        let mut seen = Observation { run, done, is_cleared: true, ..Observation::default() };
        change(&mut ledger, &mut seen);
        ledger.task_mut(task).seen = Some(seen);
        let stop = append(&mut ledger, task, Effect::Halt, None);
        advance(&mut ledger, vec![task]);
        assert_eq!(ledger.tasks()[&task].order.goal, Goal::Off);
        is_done(&ledger, stop)
    }

    #[test]
    fn a_stop_waits_for_the_host_unless_nothing_of_the_task_can_be_running() {
        assert!(is_stopped_at_once(|_, _| {}));
        assert!(!is_stopped_at_once(|_, seen| seen.is_cleared = false));
        assert!(!is_stopped_at_once(|_, seen| seen.run.incarnation = Incarnation(6)));
        assert!(!is_stopped_at_once(|ledger, seen| order(ledger, TaskId(1), Goal::Run { replaces: Some(seen.run) })));
    }
}

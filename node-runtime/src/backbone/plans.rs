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
        let seen = entry.seen.as_ref();
        if !step.ordered && is_done(ledger, step.after) {
            let goal = Goal::of(step.effect, seen.map(|seen| seen.run));
            order(ledger, task, goal);
            ledger.task_mut(task).steps[0].ordered = true;
            tasks.push(task);
        } else if step.ordered
            && (seen.is_some_and(|seen| seen.done == Some(entry.order.id))
                || !entry.host.is_some_and(|host| ledger.is_up(host)))
        {
            ledger.task_mut(task).steps.pop_front();
            tasks.extend(step.then.into_iter().chain([task]));
        }
    }
}

pub(super) fn order(ledger: &mut Ledger, task: TaskId, goal: Goal) {
    ledger.task_mut(task).order = Order { id: ledger.next_id(), goal };
}

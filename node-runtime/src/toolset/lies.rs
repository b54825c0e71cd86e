//! The wrong answers that an injection puts in place of a member's own.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rcode_ariel::TaskId;

use super::parcel::CallId;

/// Falsified answers that are remembered, for the vote that finds them out.
const REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Lies {
    /// How many answers of each task are yet to be falsified.
    pub(super) due: BTreeMap<TaskId, u32>,
    /// The latest first.
    told: VecDeque<(TaskId, CallId)>,
}

impl Lies {
    /// A task's answer as the vote gets it.
    pub(super) fn pass_on(&mut self, task: TaskId, call: CallId, answer: Bytes) -> Bytes {
        let Some(left) = self.due.get_mut(&task).filter(|left| **left > 0) else { return answer };
        *left -= 1;
        self.told.truncate(REMEMBERED - 1);
        self.told.push_front((task, call));
        falsified(task, &answer)
    }

    pub(super) fn was_told(&self, task: TaskId, call: CallId) -> bool {
        self.told.contains(&(task, call))
    }
}

/// An answer that is far from `answer`, also as a number, and from what another task would make of it.
fn falsified(task: TaskId, answer: &[u8]) -> Bytes {
    let number = str::from_utf8(answer).ok().and_then(|text| text.trim().parse::<f64>().ok());
    match number.map(|number| (number.abs().ceil() + 1000.0) * (2.0 + f64::from(task.0))).filter(|it| it.is_finite()) {
        Some(wrong) => wrong.to_string().into(),
        None if answer.starts_with(b"falsified") => format!("wrong answer of {task}").into(),
        None => format!("falsified answer of {task}").into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lie_is_never_the_truth_nor_another_tasks_lie() {
        for truth in ["0", "-1000", "3000", "2.5", "1e308", "NaN", "", "yes", "falsified answer of T1"] {
            let lies = [1, 2].map(|task| falsified(TaskId(task), truth.as_bytes()));
            assert!(lies[0] != lies[1] && lies.iter().all(|lie| lie != truth), "{truth}: {lies:?}");
        }
        assert_eq!(falsified(TaskId(1), b"2.5"), "3009");
    }
}

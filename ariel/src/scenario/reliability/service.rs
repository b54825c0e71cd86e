//! What it means for the service to be up.

use std::fmt;

use crate::{
    Invariant, TaskId,
    config::{Redundant, Scheme, Voting},
    wording::list,
};

/// How a task looks to those who depend on it.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    /// Recovery means it to run, and has not isolated it.
    pub(super) seated: bool,
    /// Its process answers, rightly or not.
    pub(super) answers: bool,
    /// It is seated, and answers rightly.
    pub(super) works: bool,
}

/// All of these must hold.
#[derive(Default)]
pub(super) struct Service {
    pub(super) quorum: Option<(usize, Vec<TaskId>)>,
    pub(super) redundant: Vec<Redundant>,
    pub(super) guards: Vec<Invariant>,
}

impl Service {
    /// Whether all but the guards hold.
    pub(super) fn has_tasks(&self, standing: impl Fn(TaskId) -> Standing + Copy) -> bool {
        let works = |task: &&TaskId| standing(**task).works;
        self.quorum.iter().all(|(need, tasks)| tasks.iter().filter(works).count() >= *need)
            && self.redundant.iter().all(|redundant| serves(redundant, standing))
    }
}

fn serves(redundant: &Redundant, standing: impl Fn(TaskId) -> Standing + Copy) -> bool {
    let mut seated = redundant.members.iter().map(|member| standing(member.task)).filter(|it| it.seated);
    match redundant.scheme {
        // A primary with a hidden fault keeps its backups from being asked.
        Scheme::PrimaryBackup => seated.find(|it| it.answers).is_some_and(|it| it.works),
        Scheme::Retry(_) | Scheme::ConsensusRecovery => seated.any(|it| it.works),
        Scheme::NVersion | Scheme::Active => {
            has_majority(redundant, standing) && (redundant.voting != Voting::Consensus || seated.all(|it| it.works))
        }
    }
}

/// Whether more than half of the seats work, counted as the voter counts them.
pub(super) fn has_majority(redundant: &Redundant, standing: impl Fn(TaskId) -> Standing) -> bool {
    let members = || redundant.members.iter().map(|member| standing(member.task));
    2 * members().filter(|it| it.works).count() > redundant.strength().max(members().filter(|it| it.seated).count())
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quorum = self.quorum.iter().map(|(need, tasks)| match tasks[..] {
            [task] => task.to_string(),
            _ => format!("{need} of {}", list(tasks.iter()).unwrap_or_default()),
        });
        let redundant = self.redundant.iter().map(|Redundant { id, scheme, voting, .. }| match (scheme, voting) {
            (Scheme::PrimaryBackup, _) => format!("primary of {id}"),
            (Scheme::Retry(_), _) => id.to_string(),
            (Scheme::ConsensusRecovery, _) => format!("a variant of {id}"),
            (_, Voting::Consensus) => format!("consensus of {id}"),
            _ => format!("majority of {id}"),
        });
        let parts: Vec<_> = quorum.chain(redundant).chain(self.guards.iter().map(|it| it.text.clone())).collect();
        f.write_str(&parts.join("; "))
    }
}

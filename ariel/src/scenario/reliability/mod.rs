//! The chance that a strategy keeps its service up for a mission, from random missions on the real RINT.
//!
//! `model` says how things fail, and `hazard` draws the faults. `plant` is a script with its tasks and spares, and
//! `service` what they must do. `mission` plays one life of a plant, in which each task is a `unit`. `interval` turns
//! counts into estimates.

mod hazard;
mod interval;
mod mission;
mod model;
mod plant;
mod service;
mod unit;

use std::{
    collections::BTreeSet,
    num::{NonZeroU32, NonZeroUsize},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

pub use interval::Interval;
pub use model::Model;

use self::{mission::Mission, plant::Plant};
use super::Setting;
use crate::{Invariant, Program, TaskId};

/// The equal steps into which a curve divides the mission.
const STEPS: usize = 100;

/// What to estimate, and how hard to try.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Study {
    /// How things fail, and for how long they should not.
    pub model: Model,
    /// The cluster around the scripts. If it is empty, each script's spares are found by trying it.
    pub setting: Setting,
    /// The service is up while this many of these tasks work.
    pub need: Option<(usize, BTreeSet<TaskId>)>,
    /// How many missions each script is put through.
    pub runs: NonZeroU32,
    /// The same seed gives the same faults.
    pub seed: u64,
    /// How many threads share the runs. The estimates do not depend on it.
    pub threads: NonZeroUsize,
}

/// What was found about one script.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// What had to hold, for people to read.
    pub service: String,
    /// The tasks that began as never started.
    pub spares: Vec<TaskId>,
    /// The missions in which the service did not fail.
    pub survived: u64,
    /// The chance of that.
    pub chance: Interval,
    /// That chance less the first script's, on the same faults. The first has none.
    pub gain: Option<Interval>,
    /// The chance of lasting until each of these seconds, from 0 to the mission's end.
    pub curve: Vec<(f64, Interval)>,
}

/// Why there are no estimates.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// A figure makes no sense.
    #[error("{0}")]
    Model(String),
    /// The script at this place in the list cannot be judged so.
    #[error("{1}")]
    Script(usize, String),
    /// The caller gave up, after this many runs.
    #[error("it was given up after {0} runs")]
    Abandoned(u64),
}

/// Counts for one script. Being whole numbers, they add up the same in any order.
#[derive(Clone)]
struct Tally {
    /// The missions that failed in each step.
    failed: [u64; STEPS],
    /// Those that only this script survived, and only the first.
    won: u64,
    lost: u64,
}

impl Study {
    /// Ten thousand runs with seed 1, on one thread.
    pub fn new(model: Model) -> Self {
        let runs = const { NonZeroU32::new(10_000).unwrap() };
        Self { model, setting: Setting::default(), need: None, runs, seed: 1, threads: NonZeroUsize::MIN }
    }

    /// Puts every script through the same missions. A script's guards, if it has any, say when its service is up.
    ///
    /// `go_on` is often told how many runs are done, and ends the work by returning false.
    pub fn estimate(
        &self,
        scripts: &[(Arc<Program>, Vec<Invariant>)],
        go_on: impl Fn(u64) -> bool + Sync,
    ) -> Result<Vec<Estimate>, Refusal> {
        self.model.check().map_err(Refusal::Model)?;
        let plants = Plant::all(self, scripts, &|| go_on(0))?;
        for (index, plant) in plants.iter().enumerate() {
            if !Mission::new(plant, &self.model, self.seed, 0).is_up() {
                let problem = format!("the service ({}) is down before any fault", plant.service);
                return Err(Refusal::Script(index, problem));
            }
        }
        let (taken, done) = (AtomicU64::new(0), AtomicU64::new(0));
        let work = || self.work(&plants, &taken, &done, &|| go_on(done.load(Relaxed)));
        let shares: Option<Vec<_>> = std::thread::scope(|scope| {
            // If the system has no more threads to give, those that there are do it all.
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, work).ok();
            let helpers: Vec<_> = (1..self.threads.get()).map_while(spawn).collect();
            let own = work();
            let theirs = helpers.into_iter().map(|it| it.join().unwrap_or_else(|why| std::panic::resume_unwind(why)));
            theirs.chain([own]).collect()
        });
        let shares = shares.ok_or(Refusal::Abandoned(done.into_inner()))?;
        Ok(plants.iter().enumerate().map(|(index, plant)| self.conclude(plant, index, &shares)).collect())
    }

    /// Takes runs until none is left. There is no tally if it is told to stop.
    fn work(
        &self,
        plants: &[Plant],
        taken: &AtomicU64,
        done: &AtomicU64,
        go_on: &dyn Fn() -> bool,
    ) -> Option<Vec<Tally>> {
        let mut tallies = vec![Tally { failed: [0; STEPS], won: 0, lost: 0 }; plants.len()];
        loop {
            let run = taken.fetch_add(1, Relaxed);
            if run >= self.runs.get().into() {
                return Some(tallies);
            }
            let mut first = None;
            for (plant, tally) in plants.iter().zip(&mut tallies) {
                let life = Mission::new(plant, &self.model, self.seed, run).life(go_on)?;
                let survived = life >= self.model.mission;
                if !survived {
                    tally.failed[((life / self.model.mission * STEPS as f64) as usize).min(STEPS - 1)] += 1;
                }
                let first = *first.get_or_insert(survived);
                tally.won += u64::from(survived && !first);
                tally.lost += u64::from(first && !survived);
            }
            done.fetch_add(1, Relaxed);
        }
    }

    fn conclude(&self, plant: &Plant, index: usize, shares: &[Vec<Tally>]) -> Estimate {
        let total = |count: &dyn Fn(&Tally) -> u64| shares.iter().map(|share| count(&share[index])).sum::<u64>();
        let runs = u64::from(self.runs.get());
        let mut survived = runs;
        let mut curve = vec![(0.0, Interval::of_share(runs, runs))];
        for step in 0..STEPS {
            survived -= total(&|tally| tally.failed[step]);
            curve.push((self.model.mission * (step + 1) as f64 / STEPS as f64, Interval::of_share(survived, runs)));
        }
        let gain = Interval::of_difference(total(&|tally| tally.won), total(&|tally| tally.lost), runs);
        Estimate {
            service: plant.service.to_string(),
            spares: plant.spares(),
            survived,
            chance: Interval::of_share(survived, runs),
            gain: (index > 0).then_some(gain),
            curve,
        }
    }
}

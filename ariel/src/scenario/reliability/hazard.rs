//! The faults that await one task or node in one run.
//!
//! They depend on the seed, the run and the entity, and on nothing that a script does. So all scripts meet the same
//! ones, and threads need share no generator.

use fastrand::Rng;

use super::Model;
use crate::Entity;

#[derive(Debug, Clone, Copy)]
pub(super) struct Fault {
    /// How many more starts it takes to cure it. Infinite if it is permanent.
    pub(super) starts: f64,
    pub(super) detected: bool,
    /// The task goes on running, and only a vote can tell.
    pub(super) wrong: bool,
}

/// A Poisson process. It has no memory, so passing over the faults that find their task off biases nothing.
pub(super) struct Hazard {
    random: Rng,
    rate: f64,
    /// When the next fault comes.
    pub(super) next: f64,
}

impl Hazard {
    pub(super) fn new(seed: u64, run: u64, entity: Entity, rate: f64) -> Self {
        let key = match entity {
            Entity::Task(task) => u64::from(task.0),
            Entity::Node(node) => u64::from(node.0) | 1 << 32,
        };
        let mixed = [seed, run, key].into_iter().fold(0, |mixed, part| Rng::with_seed(mixed ^ part).u64(..));
        let mut hazard = Self { random: Rng::with_seed(mixed), rate, next: 0.0 };
        hazard.advance();
        hazard
    }

    /// Strictly between 0 and 1. It is made from raw bits, since releases of the generator differ in their floats.
    fn uniform(&mut self) -> f64 {
        ((self.random.u64(..) >> 12) as f64 + 0.5) / (1_u64 << 52) as f64
    }

    pub(super) fn advance(&mut self) {
        self.next = if self.rate > 0.0 { self.next - self.uniform().ln() / self.rate } else { f64::INFINITY };
    }

    /// Takes the fault that is due.
    pub(super) fn strike(&mut self, model: &Model) -> Fault {
        let [kind, cure, seen, wrong] = [(); 4].map(|()| self.uniform());
        self.advance();
        let curable = kind < model.transient && model.cure > 0.0;
        // Geometric: each start cures it with the same chance.
        let starts = if curable { (cure.ln() / (-model.cure).ln_1p()).floor() + 1.0 } else { f64::INFINITY };
        Fault { starts, detected: seen < model.coverage, wrong: wrong < model.wrong }
    }
}

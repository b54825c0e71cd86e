//! A network that loses, delays, doubles and reorders messages, and whose links can be cut one way.

use std::{collections::BTreeSet, time::Duration};

use rcode_ariel::NodeId;

#[derive(Default)]
pub(super) struct Network {
    /// From, to.
    pub(super) cut: BTreeSet<(NodeId, NodeId)>,
    /// The chance of a loss, and that of a copy.
    pub(super) loss: f64,
    pub(super) duplication: f64,
    /// The longest usual delay. One message in fifty takes up to ten times that.
    pub(super) delay: Duration,
    pub(super) sent: u64,
    /// The observations of tasks in all those messages.
    pub(super) observations: usize,
}

impl Network {
    /// The delay of each copy that arrives.
    pub(super) fn carry(&mut self, from: NodeId, to: NodeId, random: &mut fastrand::Rng) -> Vec<Duration> {
        self.sent += 1;
        if self.cut.contains(&(from, to)) || random.f64() < self.loss {
            return Vec::new();
        }
        let copies = 1 + usize::from(random.f64() < self.duplication);
        let mut delay = || {
            Duration::from_micros(50) + self.delay.mul_f64(random.f64() * if random.u8(..50) == 0 { 10.0 } else { 1.0 })
        };
        (0..copies).map(|_| delay()).collect()
    }

    /// Cuts every link between `side` and the rest of `all`, both ways.
    pub(super) fn split(&mut self, side: &[NodeId], all: &[NodeId]) {
        for (inside, outside) in side
            .iter()
            .flat_map(|inside| all.iter().filter(|node| !side.contains(node)).map(move |outside| (*inside, *outside)))
        {
            self.cut.extend([(inside, outside), (outside, inside)]);
        }
    }
}

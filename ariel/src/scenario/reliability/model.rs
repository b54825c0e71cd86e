//! How things fail.

/// Up to here, a time in seconds still tells one restart from the next.
const LONGEST: f64 = 1000.0 * 365.25 * 86_400.0;

/// The figures of a study. Times are in seconds, and rates are per second.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Model {
    /// How long the service should last.
    pub mission: f64,
    /// The rate of each task's faults, of all kinds.
    pub rate: f64,
    /// The share of faults that a restart can cure.
    pub transient: f64,
    /// The chance that one restart cures such a fault.
    pub cure: f64,
    /// The share of faults that raise an error.
    pub coverage: f64,
    /// The share of a voting member's faults that are wrong answers, and not crashes.
    pub wrong: f64,
    /// The error code of a crash.
    pub code: i64,
    /// Whether a task takes permanent faults also while it does not run.
    pub hot_spares: bool,
    /// The longest interruption that is not a failure.
    pub outage: f64,
    /// How long a task takes to start.
    pub startup: f64,
    /// The time between the requests to a redundant task, each of which judges its members.
    pub request_every: f64,
    /// The rate at which each node is lost.
    pub node_rate: f64,
    /// How long a lost node stays away, if it returns.
    pub node_repair: Option<f64>,
}

impl Model {
    /// Permanent crashes that are all detected, hot spares, and nodes that never fail.
    pub fn new(rate: f64, mission: f64) -> Self {
        Self {
            mission,
            rate,
            transient: 0.0,
            cure: 1.0,
            coverage: 1.0,
            wrong: 0.0,
            code: 1,
            hot_spares: true,
            outage: 10.0,
            startup: 0.0,
            request_every: 1.0,
            node_rate: 0.0,
            node_repair: None,
        }
    }

    /// The chance that one task and its node have had no fault after `time`.
    pub fn single_unit(&self, time: f64) -> f64 {
        (-(self.rate + self.node_rate) * time).exp()
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let (share, rate) = ((0.0..=1.0, "from 0 to 1"), (0.0..=1000.0, "from 0 to 1000 a second"));
        let (wait, span) = ((0.0..=LONGEST, "from 0 to 1000 years"), (0.001..=LONGEST, "from 1 ms to 1000 years"));
        let figures = [
            ("the mission", self.mission, &span),
            ("the rate of faults", self.rate, &rate),
            ("the share of transient faults", self.transient, &share),
            ("the chance of a cure", self.cure, &share),
            ("the coverage", self.coverage, &share),
            ("the share of wrong answers", self.wrong, &share),
            ("the outage", self.outage, &wait),
            ("the time to start", self.startup, &wait),
            ("the time between requests", self.request_every, &span),
            ("the rate of node losses", self.node_rate, &rate),
            ("the time to repair a node", self.node_repair.unwrap_or(0.0), &wait),
        ];
        match figures.into_iter().find(|(_, value, (range, _))| !range.contains(value)) {
            Some((name, _, (_, range))) => Err(format!("{name} must be {range}")),
            None => Ok(()),
        }
    }
}

//! Confidence intervals at 95%.

/// The normal distribution has 2.5% beyond this.
const Z: f64 = 1.959_963_984_540_054;

/// An estimate, and bounds that hold the true value in about 95% of studies.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Interval {
    /// What the runs gave.
    pub value: f64,
    /// The lower bound.
    pub low: f64,
    /// The upper bound.
    pub high: f64,
}

impl Interval {
    /// Whether `value` is within the bounds.
    pub fn contains(&self, value: f64) -> bool {
        (self.low..=self.high).contains(&value)
    }

    /// Wilson's score interval, which keeps a width when no run fails.
    pub(super) fn of_share(count: u64, runs: u64) -> Self {
        let (value, n) = (count as f64 / runs as f64, runs as f64);
        let middle = (count as f64 + Z * Z / 2.0) / (n + Z * Z);
        let half = Z * (n * value * (1.0 - value) + Z * Z / 4.0).sqrt() / (n + Z * Z);
        let low = if count == 0 { 0.0 } else { middle - half };
        Self { value, low, high: if count == runs { 1.0 } else { middle + half } }
    }

    /// Bonett and Price's interval for paired shares. Only the runs in which the two differ widen it.
    pub(super) fn of_difference(won: u64, lost: u64, runs: u64) -> Self {
        let n = runs as f64 + 2.0;
        let (up, down) = ((won as f64 + 1.0) / n, (lost as f64 + 1.0) / n);
        let half = Z * ((up + down - (up - down).powi(2)) / n).sqrt();
        let value = (won as f64 - lost as f64) / runs as f64;
        Self { value, low: (up - down - half).max(-1.0), high: (up - down + half).min(1.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_has_wilsons_bounds() {
        for (count, runs, low, high) in [(81, 263, 0.2553, 0.3662), (0, 20, 0.0, 0.1611), (29, 29, 0.8830, 1.0)] {
            let found = Interval::of_share(count, runs);
            assert!((found.low - low).abs() < 5e-5 && (found.high - high).abs() < 5e-5, "{found:?}");
        }
    }
}

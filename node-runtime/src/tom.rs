//! TOM, the time-out manager.
//!
//! It has no clock and runs no alarms. Its owner passes the time of a monotonic clock, asks when to wake, and takes
//! the time-outs that are due as values. So the wall clock cannot move one, and no alarm runs inside it to delay another.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Add, Sub},
    time::Duration,
};

use serde::{Deserialize, Serialize};

/// A moment on one node's monotonic clock, in microseconds since the node started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    pub(crate) fn before(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub((Self(0) + duration).0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)))
    }
}

/// How much later this is than `earlier`; zero if it is not.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

#[derive(Debug, Clone, Copy)]
struct Timeout {
    period: Duration,
    cyclic: bool,
    /// None while it is disabled.
    deadline: Option<Time>,
}

/// Time-outs, each known by a key. Every operation takes logarithmic time.
#[derive(Debug, Clone)]
pub struct Tom<K> {
    timeouts: BTreeMap<K, Timeout>,
    queue: BTreeSet<(Time, K)>,
}

impl<K> Default for Tom<K> {
    fn default() -> Self {
        Self { timeouts: BTreeMap::new(), queue: BTreeSet::new() }
    }
}

impl<K: Ord + Copy> Tom<K> {
    /// Makes `key` due once, `after` from now, in place of whatever it was.
    pub fn once(&mut self, key: K, now: Time, after: Duration) {
        self.put(key, Timeout { period: after, cyclic: false, deadline: Some(now + after) });
    }

    /// Makes `key` due every `period` from now, in place of whatever it was.
    pub fn cyclic(&mut self, key: K, now: Time, period: Duration) {
        let period = period.max(Duration::from_micros(1));
        self.put(key, Timeout { period, cyclic: true, deadline: Some(now + period) });
    }

    /// Starts the period of `key` afresh, unless it is disabled.
    pub fn renew(&mut self, key: K, now: Time) {
        self.change(key, |timeout| timeout.deadline = timeout.deadline.map(|_| now + timeout.period));
    }

    /// Gives `key` a new period, which starts now.
    pub fn set_deadline(&mut self, key: K, now: Time, period: Duration) {
        self.change(key, |timeout| timeout.period = period.max(Duration::from_micros(1)));
        self.renew(key, now);
    }

    /// Keeps `key` from coming due until it is enabled.
    pub fn disable(&mut self, key: K) {
        self.change(key, |timeout| timeout.deadline = None);
    }

    /// Starts the period of `key` if it is disabled.
    pub fn enable(&mut self, key: K, now: Time) {
        self.change(key, |timeout| timeout.deadline = timeout.deadline.or(Some(now + timeout.period)));
    }

    /// Forgets `key`.
    pub fn delete(&mut self, key: K) {
        if let Some(deadline) = self.timeouts.remove(&key).and_then(|timeout| timeout.deadline) {
            self.queue.remove(&(deadline, key));
        }
    }

    /// Forgets every key that is `chosen`.
    pub fn delete_all(&mut self, chosen: impl Fn(K) -> bool) {
        self.timeouts.retain(|key, _| !chosen(*key));
        self.queue.retain(|(_, key)| !chosen(*key));
    }

    /// Moves the deadline of every key that is `chosen` later by `delay`.
    pub fn postpone(&mut self, delay: Duration, chosen: impl Fn(K) -> bool) {
        for key in self.timeouts.keys().copied().filter(|key| chosen(*key)).collect::<Vec<_>>() {
            self.change(key, |timeout| timeout.deadline = timeout.deadline.map(|deadline| deadline + delay));
        }
    }

    /// Whether `key` will come due.
    pub fn is_pending(&self, key: K) -> bool {
        self.deadline(key).is_some()
    }

    /// When `key` will come due.
    pub fn deadline(&self, key: K) -> Option<Time> {
        self.timeouts.get(&key)?.deadline
    }

    /// The earliest deadline.
    pub fn next_deadline(&self) -> Option<Time> {
        self.queue.first().map(|(deadline, _)| *deadline)
    }

    /// Takes the earliest time-out that is due.
    ///
    /// A cyclic one keeps to the grid that it began on, however late this is called. Periods that were missed whole are
    /// skipped, not made up for in a burst.
    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        let (deadline, key) = *self.queue.first().filter(|(deadline, _)| *deadline <= now)?;
        let timeout = self.timeouts[&key];
        if timeout.cyclic {
            let period = u64::try_from(timeout.period.as_micros()).unwrap_or(u64::MAX);
            let next = now + Duration::from_micros(period - (now.0 - deadline.0) % period);
            self.put(key, Timeout { deadline: Some(next), ..timeout });
        } else {
            self.delete(key);
        }
        Some(key)
    }

    fn change(&mut self, key: K, change: impl FnOnce(&mut Timeout)) {
        if let Some(mut timeout) = self.timeouts.get(&key).copied() {
            change(&mut timeout);
            self.put(key, timeout);
        }
    }

    fn put(&mut self, key: K, timeout: Timeout) {
        if let Some(deadline) = self.timeouts.insert(key, timeout).and_then(|old| old.deadline) {
            self.queue.remove(&(deadline, key));
        }
        self.queue.extend(timeout.deadline.map(|deadline| (deadline, key)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn us(micros: u64) -> Duration {
        Duration::from_micros(micros)
    }

    fn due(tom: &mut Tom<char>, now: u64) -> String {
        std::iter::from_fn(|| tom.pop_due(Time(now))).collect()
    }

    #[test]
    fn one_shots_come_once_and_in_order() {
        let mut tom = Tom::default();
        for (key, after) in [('c', 30), ('a', 10), ('b', 20), ('x', 15)] {
            tom.once(key, Time(0), us(after));
        }
        tom.delete('x');
        assert_eq!([due(&mut tom, 9), due(&mut tom, 20), due(&mut tom, 99), due(&mut tom, 999)], ["", "ab", "c", ""]);
    }

    #[test]
    fn a_cyclic_one_does_not_drift_however_late_it_is_served() {
        let mut tom = Tom::default();
        tom.cyclic('a', Time(5), us(100));
        for lateness in (0..1000).map(|round| round * 7 % 350) {
            let deadline = tom.next_deadline().unwrap().0;
            assert_eq!((deadline % 100, due(&mut tom, deadline + lateness).as_str()), (5, "a"));
        }
    }

    #[test]
    fn a_slow_alarm_leaves_the_others_their_deadlines() {
        let mut tom = Tom::default();
        tom.cyclic('s', Time(0), us(10));
        tom.once('a', Time(0), us(25));
        assert_eq!(tom.pop_due(Time(10)), Some('s'));
        assert_eq!(due(&mut tom, 500), "sa");
    }

    #[test]
    fn each_operation_moves_only_its_own_time_out() {
        let mut tom = Tom::default();
        tom.once('z', Time(0), us(1000));
        tom.cyclic('a', Time(0), us(100));
        tom.renew('a', Time(50));
        assert_eq!(tom.next_deadline(), Some(Time(150)));
        tom.disable('a');
        tom.renew('a', Time(60));
        assert_eq!((tom.is_pending('a'), tom.next_deadline()), (false, Some(Time(1000))));
        tom.enable('a', Time(200));
        tom.enable('a', Time(250));
        assert_eq!(tom.next_deadline(), Some(Time(300)));
        tom.set_deadline('a', Time(260), us(10));
        tom.postpone(us(5), |key| key == 'a');
        assert_eq!((due(&mut tom, 275).as_str(), tom.next_deadline()), ("a", Some(Time(285))));
        tom.delete_all(|key| key == 'a');
        assert_eq!(due(&mut tom, 1000), "z");
    }
}

//! Choosing an environment's profile from its readings, as a state machine: readings and the time go in, a choice comes
//! out.
//!
//! A profile becomes *active* once its condition has held for `enter_after` without a break, and stops being so once it
//! has failed for `leave_after`. The first that is active is chosen, else the default. A condition before that which
//! cannot be told keeps the choice as it is.

use std::{collections::BTreeMap, time::Duration};

use rcode_proto::v1;

use crate::{
    clock::{Instant, roughly},
    policy::{Condition, Policy, Profile, Values},
};

#[derive(Default)]
pub(crate) struct Selector {
    latches: BTreeMap<String, Latch>,
    /// The choice that it was last given, and the one that it last made.
    known: Option<[Option<String>; 2]>,
}

struct Latch {
    condition: String,
    active: bool,
    /// Since when the condition has said otherwise.
    contested: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct Decision {
    /// None is the default, whichever that is.
    pub(crate) profile: Option<String>,
    pub(crate) why: String,
    /// The choice stands only because a condition cannot be told.
    pub(crate) is_held: bool,
    pub(crate) conditions: Vec<v1::Condition>,
    /// When it may change with no new reading.
    pub(crate) due: Option<Instant>,
}

impl Selector {
    /// `current` is the choice that is in force.
    pub(crate) fn step(&mut self, policy: &Policy, current: Option<&str>, values: &Values, now: Instant) -> Decision {
        let conditional = || policy.profiles.iter().filter_map(|profile| Some((profile, profile.when.as_ref()?)));
        let current = current.filter(|name| conditional().any(|(profile, _)| profile.name == *name));
        let mut old = std::mem::take(&mut self.latches);
        // Another broker has chosen, and its word counts.
        if self.known.iter().flatten().all(|known| known.as_deref() != current) {
            old.clear();
        }
        let (mut choice, mut conditions, mut due) = (None, Vec::new(), None::<Instant>);
        for (profile, when) in conditional() {
            let kept = old.remove(&profile.name).filter(|latch| latch.condition == when.text());
            let active = current == Some(&profile.name);
            let mut latch = kept.unwrap_or(Latch { condition: when.text().to_owned(), active, contested: None });
            let holds = when.holds(values);
            let flips_at = latch.step(profile, holds.as_ref().ok().copied(), now);
            let detail = describe(when, &holds, values, flips_at.map(|at| at - now));
            choice = choice.or_else(|| match holds {
                Err(_) => Some((current, format!("it is kept as it was, since for {}, {detail}", profile.name), true)),
                Ok(_) => latch.active.then(|| (Some(profile.name.as_str()), detail.clone(), false)),
            });
            conditions.push(v1::Condition {
                profile: profile.name.clone(),
                when: when.text().to_owned(),
                holds: holds.ok(),
                active: latch.active,
                detail,
            });
            due = due.into_iter().chain(flips_at).min();
            self.latches.insert(profile.name.clone(), latch);
        }
        let (profile, why, is_held) = choice.unwrap_or_else(|| {
            let left = conditions.iter().find(|condition| current == Some(&condition.profile));
            let why = match left.or(conditions.first()) {
                None => "it is the default, and no profile has a condition".to_owned(),
                Some(condition) => format!("it is the default, and no other is active; {}", condition.detail),
            };
            (None, why, false)
        });
        let profile = profile.map(str::to_owned);
        self.known = Some([current.map(str::to_owned), profile.clone()]);
        Decision { profile, why, is_held, conditions, due }
    }
}

impl Latch {
    /// Returns when it will flip, if things stay as they are.
    fn step(&mut self, profile: &Profile, holds: Option<bool>, now: Instant) -> Option<Instant> {
        self.contested = (holds == Some(!self.active)).then(|| self.contested.unwrap_or(now));
        let at = self.contested? + if self.active { profile.leave_after } else { profile.enter_after };
        if at <= now {
            (self.active, self.contested) = (!self.active, None);
        }
        self.contested.map(|_| at)
    }
}

fn describe(when: &Condition, holds: &Result<bool, String>, values: &Values, flips_in: Option<Duration>) -> String {
    let (text, known) =
        (when.text(), when.readings().filter_map(|name| Some(format!("{name} = {}", values.get(name)?))));
    let known = Some(known.collect::<Vec<_>>().join(", ")).filter(|known| !known.is_empty());
    let known = known.map(|known| format!(" ({known})")).unwrap_or_default();
    match (holds, flips_in.map(roughly)) {
        (Err(why), _) => format!("`{text}` cannot be told: {why}"),
        (Ok(true), None) => format!("`{text}` holds{known}"),
        (Ok(false), None) => format!("`{text}` does not hold{known}"),
        (Ok(true), Some(wait)) => format!("`{text}` holds{known}, which counts in {wait} (enter_after)"),
        (Ok(false), Some(wait)) => {
            format!("`{text}` no longer holds{known}, which counts in {wait} (leave_after)")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: &str = "environment = 'plant'\ndefault = 'calm'\n\
        [[profile]]\nname = 'storm'\nwhen = 'emi > 7'\nenter_after = '2s'\nleave_after = '3s'\napplets = {}\n\
        [[profile]]\nname = 'windy'\nwhen = 'emi > 4'\nleave_after = '1s'\napplets = {}\n\
        [[profile]]\nname = 'calm'\napplets = {}\n";

    /// One reading a second, `.` for none; gives the initial of each profile chosen.
    fn follow(current: Option<&str>, readings: &str) -> String {
        let (policy, began) = (Policy::parse("p.toml".as_ref(), POLICY).unwrap(), Instant::now());
        let (mut selector, mut current) = (Selector::default(), current.map(str::to_owned));
        let step = |(second, reading): (u64, char)| {
            let values = Values::from_iter(reading.to_digit(10).map(|emi| ("emi".to_owned(), emi.into())));
            current = selector.step(&policy, current.as_deref(), &values, began + Duration::from_secs(second)).profile;
            current.as_deref().unwrap_or("calm").chars().next().unwrap()
        };
        (0..).zip(readings.chars()).map(step).collect()
    }

    #[test]
    fn the_first_active_profile_is_chosen() {
        assert_eq!(follow(None, "0599955550000"), "cwwwsssswwccc");
    }

    #[test]
    fn a_missing_reading_keeps_the_profile_and_breaks_the_wait() {
        assert_eq!(follow(Some("storm"), "..00.0000..99.999"), "sssssssscccwwwwws");
        assert_eq!(follow(Some("removed"), ".."), "cc");
    }

    #[test]
    fn noise_that_is_shorter_than_the_waits_never_swaps() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut noise = |steady: &str, spike: &str, longest: usize| {
                let burst = |_| spike.repeat(random.usize(..=longest)) + &steady.repeat(random.usize(1..3));
                (0..20).map(burst).collect::<String>()
            };
            let readings = format!("{}999{}5555{}", noise("5", "9", 2), noise("9", "5", 3), noise("5", "9", 2));
            let mut profiles: Vec<_> = follow(None, &readings).chars().collect();
            profiles.dedup();
            assert_eq!(profiles, ['w', 's', 'w'], "seed {seed}");
        }
    }

    #[test]
    fn a_choice_of_another_broker_is_taken_over_with_its_wait() {
        let (policy, now) = (Policy::parse("p.toml".as_ref(), POLICY).unwrap(), Instant::now());
        let (mut selector, values) = (Selector::default(), Values::from([("emi".to_owned(), 0.0)]));
        assert_eq!(selector.step(&policy, None, &values, now).profile, None);
        let decision = selector.step(&policy, Some("storm"), &values, now);
        assert_eq!((decision.profile.as_deref(), decision.due), (Some("storm"), Some(now + Duration::from_secs(3))));
        assert_eq!(decision.why, "`emi > 7` no longer holds (emi = 0), which counts in 3s (leave_after)");
    }
}

//! What decides an environment's profile: its policy, its pin, its readings, and the choice that those have led to.

use std::{collections::BTreeSet, path::Path, time::Duration};

use rcode_files::FileError;
use rcode_proto::check_name;
use tonic::Status;

use super::{
    Act, Catalog, Stamped, State,
    audit::Kind,
    records::{Pin, Reading, key_of},
    state::POLICIES,
};
use crate::{
    clock::{Moment, millis},
    policy::{
        Policy, Profile,
        folder::{self, Loaded, Scan, Taken},
    },
    store::StoreError,
};

/// Of one environment.
const MAX_READINGS: usize = 1000;
/// A reading from further in the future than this was set by a wrong clock.
const SKEW: Duration = Duration::from_secs(60);

impl Pin {
    fn new(profile: &str, act: &Act) -> Self {
        Self { profile: profile.to_owned(), who: act.who.clone(), why: act.why.clone(), unix_ms: Moment::now().unix_ms }
    }
}

impl Stamped<Reading> {
    pub(crate) fn age(&self, now: Moment) -> Duration {
        self.arrived.age(self.unix_ms, now)
    }

    pub(crate) fn is_fresh(&self, now: Moment) -> bool {
        self.age(now) < Duration::from_millis(self.ttl_ms) && self.unix_ms < self.arrived.moment.unix_ms + millis(SKEW)
    }
}

impl State {
    /// The pin of the policy's environment, if the policy has that profile.
    pub(crate) fn pin<'a>(&'a self, policy: &'a Policy) -> Option<(&'a Pin, &'a Profile)> {
        let pin = self.pins.get(&policy.environment)?;
        Some((pin, policy.profile(&pin.profile).ok()?))
    }

    /// The profile that the readings last led to, if that is not the default.
    pub(crate) fn choice(&self, environment: &str) -> Option<&str> {
        self.choices.get(environment).map(|choice| choice.profile.as_str())
    }

    /// The profile in force without a pin.
    pub(crate) fn automatic<'a>(&'a self, policy: &'a Policy) -> &'a str {
        let is_conditional = |name: &&str| policy.profile(name).is_ok_and(|profile| profile.when.is_some());
        self.choice(&policy.environment).filter(is_conditional).unwrap_or(&policy.default)
    }

    /// The profile in force.
    pub(crate) fn profile<'a>(&'a self, policy: &'a Policy) -> &'a str {
        self.pin(policy).map_or(self.automatic(policy), |(_, profile)| &profile.name)
    }
}

impl Catalog {
    /// Pins `environment` to a profile, or unpins it.
    pub(crate) fn pin(&mut self, environment: &str, profile: Option<&str>, act: &Act) -> Result<(), Status> {
        profile.map(check_name).transpose().map_err(Status::invalid_argument)?;
        self.change(|_, state, change| {
            let policy = state.policy(environment)?;
            let what = match profile {
                Some(profile) => {
                    policy.profile(profile).map_err(Status::not_found)?;
                    state.pins.put(change, environment, &Pin::new(profile, act));
                    format!("{environment} is pinned to profile {profile}")
                }
                None if state.pins.get(environment).is_none() => {
                    change.entries.push(act.entry(Kind::Switch, environment, format!("{environment} stays unpinned")));
                    return Ok(());
                }
                None => {
                    state.pins.delete(change, environment);
                    format!("{environment} is unpinned, and on profile {}", state.automatic(policy))
                }
            };
            let what = format!("{what}; it was on {}", state.profile(policy));
            change.entries.push(act.entry(Kind::Switch, environment, what));
            Ok(())
        })
    }

    /// Stores what the readings say, unless the choice is no longer the one that this was decided `from`.
    pub(crate) fn choose(
        &mut self,
        environment: &str,
        from: Option<&str>,
        to: Option<&str>,
        act: &Act,
    ) -> Result<(), Status> {
        self.change(|_, state, change| {
            let Some(policy) = state.environments.get(environment).filter(|_| state.choice(environment) == from) else {
                return Ok(());
            };
            match to {
                Some(profile) => state.choices.put(change, environment, &Pin::new(profile, act)),
                None => state.choices.delete(change, environment),
            }
            let (from, to) = (state.automatic(policy), to.unwrap_or(&policy.default));
            if state.pin(policy).is_none() && from != to {
                let what = format!("{environment} is switched to profile {to} by its readings; it was on {from}");
                change.entries.push(act.entry(Kind::Switch, environment, what));
            }
            Ok(())
        })
    }

    pub(crate) fn set_reading(
        &mut self,
        environment: &str,
        name: &str,
        value: f64,
        ttl: Option<Duration>,
    ) -> Result<(), Status> {
        self.change(|_, state, change| {
            let (policy, now) = (state.policy(environment)?, Moment::now());
            let others = || state.readings.under(environment).filter(|(other, _)| *other != name);
            if others().count() >= MAX_READINGS {
                let (stale, _) = others().find(|(_, reading)| !reading.is_fresh(now)).ok_or_else(|| {
                    Status::resource_exhausted(format!("{environment} has its limit of {MAX_READINGS} fresh readings"))
                })?;
                state.readings.delete(change, &format!("{environment}/{stale}"));
            }
            let reading = Reading { value, unix_ms: now.unix_ms, ttl_ms: millis(ttl.unwrap_or(policy.reading_ttl)) };
            state.readings.put(change, &format!("{environment}/{name}"), &reading);
            change.is_lazy = true;
            Ok(())
        })
    }

    /// Puts in force what has changed in the policy `folder`. Returns what is wrong there.
    pub(crate) fn take_policies(
        &mut self,
        folder: &Path,
        scan: &Result<Scan, FileError>,
        unfinished: &BTreeSet<String>,
        act: &Act,
    ) -> Vec<String> {
        let home = self.home.clone();
        let mut review = {
            let state = self.state.read();
            let taken: Taken =
                state.taken.under(&home).map(|(file, digest)| (file.to_owned(), digest.to_vec())).collect();
            folder::review(folder, scan, unfinished, (&state.policies, &taken))
        };
        let removed = review.removed.iter().map(|file| (file, None));
        let files: Vec<_> = removed.chain(review.saved.iter().map(|(file, loaded)| (file, Some(loaded)))).collect();
        let bytes = |(_, loaded): &(_, Option<&Loaded>)| loaded.map_or(0, |loaded| loaded.text.len());
        let stored = self.change_each(&mut &files[..], bytes, |state, change, (file, loaded)| {
            let (old, taken) = (state.policies.get(*file), format!("{home}/{file}"));
            match loaded {
                Some(loaded) => state.taken.put(change, &taken, &folder::digest(&loaded.text)),
                None => state.taken.delete(change, &taken),
            }
            let (environment, what) = match (loaded, old) {
                (Some(new), old) if old.is_none_or(|old| old.text != new.text) => {
                    (&new.policy.environment, format!("loaded {file}, the policy of {}", new.policy.environment))
                }
                (None, Some(old)) => {
                    (&old.policy.environment, format!("{file} is gone; its nodes keep the applets that they have"))
                }
                _ => return,
            };
            change.write(key_of(POLICIES, file), loaded.map(|loaded| loaded.text.as_bytes().to_vec().into()));
            change.entries.push(act.entry(Kind::Policy, environment, what));
        });
        match stored {
            Ok(too_large) => review.problems.extend(too_large.iter().map(|(file, _)| {
                FileError::new(&folder.join(file), format_args!("it is not in force: {}", StoreError::TooLarge))
                    .to_string()
            })),
            Err(status) => review.problems.push(format!("a saved policy is not in force yet: {}", status.message())),
        }
        review.problems
    }
}

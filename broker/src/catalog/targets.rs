//! What each environment's nodes should run now.

use std::{collections::BTreeMap, sync::Arc};

use tonic::Status;

use super::{Catalog, State, library::Published};
use crate::{
    policy::{ANY_APP, Choice},
    trial::Share,
};

/// An entry of a profile's list.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Candidate {
    /// As the policy has it.
    pub(crate) entry: Choice,
    pub(crate) version: Option<u32>,
    /// The applet, or why there is none.
    pub(crate) applet: Result<Arc<Published>, String>,
    /// The library's versions above it, which are untrusted or were on trial.
    pub(crate) higher: Vec<u32>,
    /// If it is on trial, the clusters that it is for.
    pub(crate) share: Option<Share>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Target {
    pub(crate) profile: String,
    pub(crate) lists: BTreeMap<String, Vec<Candidate>>,
}

impl Target {
    pub(crate) fn list(&self, app: &str) -> Option<&[Candidate]> {
        self.lists.get(app).or_else(|| self.lists.get(ANY_APP)).map(Vec::as_slice)
    }
}

/// By environment.
pub(crate) type Targets = BTreeMap<String, Target>;

impl Catalog {
    /// Each environment's profile, with its lists looked up in the library. If the store fails there are none, since a
    /// list with a gap would send nodes to its next entry.
    pub(crate) fn targets(&mut self) -> Result<Targets, Status> {
        let (mirror, mut targets) = (self.state(), Targets::new());
        let state = mirror.read();
        for (environment, policy) in &state.environments {
            let Ok(profile) = policy.profile(state.profile(policy)) else { continue };
            let mut target = Target { profile: profile.name.clone(), lists: BTreeMap::new() };
            for (app, entries) in &profile.applets {
                let list = target.lists.entry(app.clone()).or_default();
                entries.iter().try_for_each(|entry| self.look_up(&state, entry, list))?;
            }
            targets.insert(environment.clone(), target);
        }
        self.verifier.age();
        Ok(targets)
    }

    fn look_up(&mut self, state: &State, entry: &Choice, list: &mut Vec<Candidate>) -> Result<(), Status> {
        let name = &entry.name;
        let version = if entry.version.is_some() { entry.version } else { self.current(state, name)? };
        let trial = state.open_trial(name).filter(|trial| {
            entry.version.is_none() && version.is_none_or(|current| current < trial.candidate().version)
        });
        let on_trial = trial.map(|trial| (Some(trial.candidate().version), Some(trial.share())));
        for (version, share) in on_trial.into_iter().chain([(version, None)]) {
            let applet = self.load(state, name, version.unwrap_or(0))?;
            let higher = state.versions(name).take_while(|it| entry.version.is_none() && Some(*it) > version).collect();
            list.push(Candidate { entry: entry.clone(), version, applet, higher, share });
        }
        Ok(())
    }
}

//! The library, the policies and the pins: all that decides which applets an environment is offered.

use std::{
    collections::{BTreeMap, HashMap},
    path::Path,
    sync::Arc,
};

use rcode_ariel::Program;
use rcode_files::text::suggest;
use rcode_proto::{Applet, PublicKey, check_name, v1};
use tonic::Status;

use crate::{
    folder::{Loaded, Policies},
    policy::{ANY_APP, Choice, Policy},
    store::{Store, StoreError, Table},
};

/// A published applet that has passed every check of the broker's.
#[derive(Debug)]
pub(crate) struct Published {
    pub(crate) applet: Applet,
    pub(crate) program: Program,
}

impl Published {
    pub(crate) fn check(file: bytes::Bytes, trusted: &[PublicKey]) -> Result<Self, String> {
        let applet = Applet::open(file).map_err(|error| error.to_string())?;
        applet.verify(trusted).map_err(|error| error.to_string())?;
        if applet.content().version == 0 {
            return Err("it has no version; `rcode publish` gives it one".into());
        }
        let program = Program::decode(&applet.content().rcode).map_err(|error| error.to_string())?;
        Ok(Self { applet, program })
    }
}

/// An entry of a profile's list: the applet, or why there is none.
#[derive(Debug, Clone)]
pub(crate) struct Candidate {
    pub(crate) name: String,
    pub(crate) version: Option<u32>,
    pub(crate) applet: Result<Arc<Published>, String>,
}

/// What an environment's nodes should run now.
#[derive(Debug, Clone, Default)]
pub(crate) struct Target {
    pub(crate) status: v1::EnvironmentStatus,
    pub(crate) lists: BTreeMap<String, Vec<Candidate>>,
}

impl Target {
    pub(crate) fn list(&self, app: &str) -> Option<&[Candidate]> {
        self.lists.get(app).or_else(|| self.lists.get(ANY_APP)).map(Vec::as_slice)
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Targets {
    pub(crate) environments: BTreeMap<String, Target>,
    pub(crate) problems: Vec<String>,
}

pub(crate) struct Catalog {
    store: Store,
    trusted: Vec<PublicKey>,
    policies: Policies,
    pins: BTreeMap<String, String>,
    /// The applets of the current profiles, each checked once.
    checked: HashMap<(String, u32), Result<Arc<Published>, String>>,
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        tracing::error!("{error}");
        Self::internal(format!("{error}; look at the broker's disk"))
    }
}

impl Catalog {
    pub(crate) fn open(store: Store, trusted: Vec<PublicKey>) -> Result<Self, StoreError> {
        let mut policies = Policies::default();
        for (name, text) in store.read(Table::Policies)? {
            if let Ok(policy) = Policy::parse(Path::new(&name), &text) {
                policies.files.insert(name, Loaded { text: text.into(), policy: policy.into() });
            }
        }
        Ok(Self { pins: store.read(Table::Pins)?, store, trusted, policies, checked: HashMap::new() })
    }

    pub(crate) fn policies(&self) -> &Policies {
        &self.policies
    }

    /// Puts `next` in force, once it is stored.
    pub(crate) fn set_policies(&mut self, next: Policies) -> Result<(), StoreError> {
        let old = &self.policies;
        let changed = next.files.iter().filter(|(name, loaded)| old.files.get(*name) != Some(*loaded));
        let removed = old.files.keys().filter(|name| !next.files.contains_key(*name));
        if next.files != old.files {
            let rows = changed.clone().map(|(name, loaded)| (name.as_str(), Some(&*loaded.text)));
            self.store.write(Table::Policies, rows.chain(removed.clone().map(|name| (name.as_str(), None))))?;
        }
        for (name, Loaded { policy, .. }) in changed {
            tracing::info!("loaded {name}, the policy of {}", policy.environment);
            if policy.profiles.iter().any(|profile| profile.when.is_some()) {
                tracing::warn!("`when` in {name} has no effect: profiles change by `rcode profile switch`");
            }
        }
        removed.for_each(|name| tracing::warn!("{name} is gone; its nodes keep the applets that they have"));
        next.problems
            .iter()
            .filter(|problem| !old.problems.contains(problem))
            .for_each(|problem| tracing::error!("{problem}"));
        self.policies = next;
        Ok(())
    }

    pub(crate) fn publish(&mut self, file: bytes::Bytes) -> Result<v1::AppletRef, Status> {
        let published = Published::check(file, &self.trusted)
            .map_err(|why| Status::invalid_argument(format!("the applet is refused: {why}")))?;
        let reference = published.applet.reference();
        let (name, version) = (&reference.name, reference.version);
        match self.store.latest(name)? {
            // A client that lost the answer may ask again.
            Some(_) if self.store.applet(name, version)?.as_ref() == Some(published.applet.file()) => {
                self.store.sync()?
            }
            Some(latest) if latest >= version => {
                return Err(Status::already_exists(format!(
                    "{name} is at version {latest}, and published versions never change; publish a higher one than that"
                )));
            }
            _ => {
                self.store.add_applet(name, version, published.applet.file())?;
                tracing::info!("published {reference}, signed by key {}", published.applet.signers().join(", "));
            }
        }
        self.checked.insert((name.clone(), version), Ok(published.into()));
        Ok(reference)
    }

    pub(crate) fn applet(&self, name: &str, version: Option<u32>) -> Result<Applet, Status> {
        check_name(name).map_err(Status::invalid_argument)?;
        let latest =
            self.store.latest(name)?.ok_or_else(|| Status::not_found(format!("no applet `{name}` is published")))?;
        let version = version.unwrap_or(latest);
        let missing =
            || Status::not_found(format!("{name}@{version} is not published; the highest version is {latest}"));
        let file = self.store.applet(name, version)?.ok_or_else(missing)?;
        Applet::open(file).map_err(|error| Status::data_loss(format!("{name}@{version}: {error}")))
    }

    /// Pins `environment` to a profile, or unpins it.
    pub(crate) fn pin(&mut self, environment: &str, profile: Option<&str>) -> Result<(), Status> {
        [environment].into_iter().chain(profile).try_for_each(check_name).map_err(Status::invalid_argument)?;
        let policy = self.policies.iter().find(|policy| policy.environment == environment).ok_or_else(|| {
            let known = suggest(environment, self.policies.iter().map(|policy| policy.environment.as_str()));
            Status::not_found(format!("no policy is for an environment `{environment}`; {known}"))
        })?;
        profile.map(|profile| policy.profile(profile)).transpose().map_err(Status::not_found)?;
        self.store.write(Table::Pins, [(environment, profile)])?;
        match profile {
            Some(profile) => {
                tracing::info!("{environment} is pinned to profile {profile}");
                self.pins.insert(environment.to_owned(), profile.to_owned());
            }
            None => {
                tracing::info!("{environment} is unpinned");
                self.pins.remove(environment);
            }
        }
        Ok(())
    }

    /// Each environment's profile, with its lists looked up in the library.
    pub(crate) fn targets(&mut self) -> Targets {
        let mut targets = Targets { problems: self.policies.problems.clone(), ..Targets::default() };
        let mut known = std::mem::take(&mut self.checked);
        let mut checked = HashMap::new();
        let mut candidate = |choice: &Choice| {
            let version = choice.version.or_else(|| self.store.latest(&choice.name).ok()?);
            let key = (choice.name.clone(), version.unwrap_or_default());
            let applet = checked.entry(key).or_insert_with_key(|key| {
                known.remove(key).filter(Result::is_ok).unwrap_or_else(|| self.load(&key.0, key.1))
            });
            Candidate { name: choice.name.clone(), version, applet: applet.clone() }
        };
        for policy in self.policies.iter() {
            let environment = &policy.environment;
            let pin = self.pins.get(environment).and_then(|pin| {
                let lost = |_: &_| targets.problems.push(format!(
                    "{environment} is pinned to profile `{pin}`, which its policy no longer has; it is on its default until that is back or it is switched"
                ));
                policy.profile(pin).inspect_err(lost).ok()
            });
            let Some(profile) = pin.or_else(|| policy.profile(&policy.default).ok()) else { continue };
            let lists =
                profile.applets.iter().map(|(app, list)| (app.clone(), list.iter().map(&mut candidate).collect()));
            let status = v1::EnvironmentStatus {
                name: environment.clone(),
                profile: profile.name.clone(),
                pinned: pin.is_some(),
                profiles: policy.profiles.iter().map(|profile| profile.name.clone()).collect(),
            };
            targets.environments.insert(environment.clone(), Target { status, lists: lists.collect() });
        }
        self.checked = checked;
        targets
    }

    fn load(&self, name: &str, version: u32) -> Result<Arc<Published>, String> {
        let file = self.store.applet(name, version).map_err(|error| error.to_string())?.ok_or("it is not published")?;
        Published::check(file, &self.trusted).map(Arc::new)
    }
}

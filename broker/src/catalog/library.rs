//! The applet library: which of its versions are trusted, which one a name means, and which is next.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use rcode_ariel::Program;
use rcode_proto::{Applet, Trust, check_name, v1};
use tonic::Status;

use super::{Act, Catalog, Change, State, audit::Kind};
use crate::clock::Moment;

/// How far above the library a node's word may push the next version. Any node token could otherwise use a name up.
const CREDIBLE_LEAD: u32 = 10_000;

/// A published applet that has passed every check of the broker's.
#[derive(Debug)]
pub(crate) struct Published {
    pub(crate) applet: Applet,
    pub(crate) program: Program,
}

impl PartialEq for Published {
    fn eq(&self, other: &Self) -> bool {
        self.applet.file() == other.applet.file()
    }
}

impl Eq for Published {}

pub(super) type Checked = Result<Arc<Published>, String>;

/// Checks each stored applet once under the present keys.
pub(super) struct Verifier {
    trust: Trust,
    /// By [`version_key`].
    passes: HashMap<String, bool>,
    /// Those that were asked for whole since the profiles' lists were last looked up, and the time before.
    loaded: [HashMap<String, Checked>; 2],
}

impl Verifier {
    pub(super) fn new(trust: Trust) -> Self {
        Self { trust, passes: HashMap::new(), loaded: Default::default() }
    }

    pub(super) fn check(&self, file: Bytes) -> Checked {
        let applet = Applet::open(file).map_err(|error| error.to_string())?;
        applet.vouchers(&self.trust).map_err(|error| error.to_string())?;
        if applet.content().version == 0 {
            return Err("it has no version; `rcode publish` gives it one".into());
        }
        let program = Program::decode(&applet.content().rcode).map_err(|error| error.to_string())?;
        Ok(Published { applet, program }.into())
    }

    /// Spares an applet that has just been published a second check.
    pub(super) fn remember(&mut self, key: String, published: Arc<Published>) {
        self.passes.insert(key.clone(), true);
        self.loaded[0].insert(key, Ok(published));
    }

    /// Forgets the applets that have not been asked for since the last call.
    pub(super) fn age(&mut self) {
        self.loaded[1] = std::mem::take(&mut self.loaded[0]);
    }
}

/// Names hold no `/`, and versions sort by number.
pub(super) fn version_key(name: &str, version: u32) -> String {
    format!("{name}/{version:010}")
}

pub(super) fn file_key(version_key: &str) -> String {
    format!("file/{version_key}")
}

pub(super) fn info(applet: &Applet) -> v1::AppletInfo {
    v1::AppletInfo { applet: Some(applet.reference()), signers: applet.signers(), ..Default::default() }
}

pub(super) fn add(state: &State, change: &mut Change, applet: &Applet, act: &Act) {
    let key = version_key(&applet.content().name, applet.content().version);
    let (who, why, published_unix_ms) = (act.who.clone(), act.why.clone(), Moment::now().unix_ms);
    state.applets.put(change, &key, &v1::AppletInfo { published_unix_ms, who, why, ..info(applet) });
    change.write(file_key(&key), Some(applet.file().clone()));
    let what = format!("published {}, signed by key {}", applet.reference(), applet.signers().join(", "));
    change.entries.push(act.entry(Kind::Publish, "", what));
}

impl State {
    /// The versions published under `name`, highest first.
    pub(super) fn versions(&self, name: &str) -> impl Iterator<Item = u32> {
        self.applets.under(name).rev().filter_map(|(version, _)| version.parse().ok())
    }

    fn was_on_trial(&self, name: &str, version: u32) -> bool {
        self.trials.get(&version_key(name, version)).is_some()
    }
}

impl Catalog {
    /// Takes up other keys. If they differ, returns the audit entry for that.
    pub(crate) fn set_trust(&mut self, trust: Trust, act: &Act) -> Option<v1::AuditEntry> {
        if trust == self.verifier.trust {
            return None;
        }
        (self.verifier, self.touched.targets) = (Verifier::new(trust), true);
        Some(act.entry(Kind::Trust, "", format!("an applet now needs the signatures of {}", self.trust())))
    }

    /// Whose signatures an applet needs, in words.
    pub(crate) fn trust(&self) -> String {
        let keys: std::collections::BTreeSet<_> = self.verifier.trust.keys().iter().map(ToString::to_string).collect();
        format!("{} of the keys {}", self.verifier.trust.threshold(), Vec::from_iter(keys).join(", "))
    }

    /// The outer error is the store's, and says nothing of the applet.
    pub(super) fn load(&mut self, state: &State, name: &str, version: u32) -> Result<Checked, Status> {
        let key = version_key(name, version);
        let [recent, earlier] = &mut self.verifier.loaded;
        let checked = match recent.remove(&key).or_else(|| earlier.remove(&key)) {
            Some(checked) => checked,
            None if state.applets.get(&key).is_none() => return Ok(Err("it is not published".to_owned())),
            None => self.check_stored(&key)?,
        };
        self.verifier.loaded[0].insert(key, checked.clone());
        Ok(checked)
    }

    fn check_stored(&mut self, key: &str) -> Result<Checked, Status> {
        let file = self.store.get(&file_key(key))?.ok_or_else(|| "the store has lost its file".to_owned());
        let checked = file.and_then(|file| self.verifier.check(file));
        self.verifier.passes.insert(key.to_owned(), checked.is_ok());
        Ok(checked)
    }

    fn passes(&mut self, name: &str, version: u32) -> Result<bool, Status> {
        let key = version_key(name, version);
        self.verifier.passes.get(&key).copied().map_or_else(|| Ok(self.check_stored(&key)?.is_ok()), Ok)
    }

    /// The first of the `versions` that the present keys vouch for. So what a revoked key signed counts for nothing.
    fn first_trusted(&mut self, name: &str, versions: impl Iterator<Item = u32>) -> Result<Option<u32>, Status> {
        for version in versions {
            if self.passes(name, version)? {
                return Ok(Some(version));
            }
        }
        Ok(None)
    }

    /// The version that `name` alone means; if none is trusted, the highest, whose check then says why.
    pub(super) fn current(&mut self, state: &State, name: &str) -> Result<Option<u32>, Status> {
        let released = || state.versions(name).filter(|version| !state.was_on_trial(name, *version));
        Ok(self.first_trusted(name, released())?.or_else(|| released().next()))
    }

    /// The highest version that is trusted, or set aside for a trial's outcome.
    fn top(&mut self, state: &State, name: &str) -> Result<u32, Status> {
        let highest = self.first_trusted(name, state.versions(name))?.unwrap_or(0);
        Ok(highest.saturating_add(state.was_on_trial(name, highest).into()))
    }

    pub(super) fn check_free(&mut self, state: &State, name: &str, version: u32) -> Result<(), Status> {
        let top = self.top(state, name)?;
        if version <= top || state.applets.get(&version_key(name, version)).is_some() {
            let is_taken = |higher: &u32| state.applets.get(&version_key(name, *higher)).is_some();
            let top = (top.max(version)..=u32::MAX).skip(1).take_while(is_taken).last().unwrap_or(top.max(version));
            return Err(Status::already_exists(format!(
                "{name} is at version {top}, and published versions never change; publish a higher one than that"
            )));
        }
        Ok(())
    }

    /// `accepted` are the versions of it that nodes say they have had.
    pub(crate) fn next_version(&mut self, name: &str, accepted: &[u32]) -> Result<u32, Status> {
        let mirror = self.state();
        let state = mirror.read();
        let top = self.top(&state, name)?;
        let credible = accepted.iter().copied().filter(|version| version.saturating_sub(top) <= CREDIBLE_LEAD);
        let mut higher = (credible.fold(top, u32::max)..=u32::MAX).skip(1);
        higher
            .find(|version| state.applets.get(&version_key(name, *version)).is_none())
            .ok_or_else(|| Status::out_of_range("this name has no version left; choose another"))
    }

    pub(super) fn admit(&self, file: Bytes) -> Result<Arc<Published>, Status> {
        self.verifier.check(file).map_err(|why| Status::invalid_argument(format!("the applet is refused: {why}")))
    }

    /// One version, or the current one.
    pub(crate) fn find(&mut self, name: &str, version: Option<u32>) -> Result<(v1::AppletInfo, Bytes), Status> {
        check_name(name).map_err(Status::invalid_argument)?;
        let mirror = self.state();
        let state = mirror.read();
        let highest = state.versions(name).next();
        let highest = highest.ok_or_else(|| Status::not_found(format!("no applet `{name}` is published")))?;
        let version = version.or(self.current(&state, name)?).unwrap_or(highest);
        let missing =
            || Status::not_found(format!("{name}@{version} is not published; the highest version is {highest}"));
        let key = version_key(name, version);
        let info = self.describe(&state, state.applets.get(&key).ok_or_else(missing)?)?;
        let lost = || Status::data_loss(format!("the store has lost the file of {name}@{version}"));
        Ok((info, self.store.get(&file_key(&key))?.ok_or_else(lost)?))
    }

    pub(crate) fn list_applets(
        &mut self,
        name: &str,
        token: &str,
        size: usize,
    ) -> Result<v1::ListAppletsResponse, Status> {
        let mirror = self.state();
        let state = mirror.read();
        let is_wanted = |info: &super::Stamped<v1::AppletInfo>| {
            name.is_empty() || info.applet.as_ref().is_some_and(|it| it.name == name)
        };
        let (page, next_page_token) = state.applets.page(token, size, is_wanted);
        let applets = page.into_iter().map(|info| self.describe(&state, info)).collect::<Result<_, _>>()?;
        Ok(v1::ListAppletsResponse { applets, next_page_token })
    }

    pub(crate) fn describe_each(&mut self, applets: &[v1::AppletRef]) -> Result<Vec<v1::AppletInfo>, Status> {
        let mirror = self.state();
        let state = mirror.read();
        let known = applets.iter().filter_map(|applet| state.applets.get(&version_key(&applet.name, applet.version)));
        known.map(|info| self.describe(&state, info)).collect()
    }

    fn describe(&mut self, state: &State, info: &v1::AppletInfo) -> Result<v1::AppletInfo, Status> {
        let v1::AppletRef { name, version, .. } = info.applet.clone().unwrap_or_default();
        let word = if !self.passes(&name, version)? {
            "untrusted"
        } else if state.open_trial(&name).is_some_and(|trial| trial.candidate().version == version) {
            "on trial"
        } else if state.was_on_trial(&name, version) {
            "tried"
        } else if self.current(state, &name)? == Some(version) {
            "current"
        } else {
            "earlier"
        };
        Ok(v1::AppletInfo { state: word.to_owned(), ..info.clone() })
    }
}

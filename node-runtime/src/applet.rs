//! An applet that this node has verified for itself.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use rcode_ariel::Program;
use rcode_proto::{Applet, Digest, PublicKey, Trust, v1};
use serde::{Deserialize, Serialize};

use crate::{floors::Floors, layout::Layout, site::Site};

/// Names one applet exactly.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AppletId {
    pub(crate) name: String,
    pub(crate) version: u32,
    #[serde(with = "hex")]
    pub(crate) digest: Digest,
}

impl AppletId {
    pub(crate) fn of(applet: &Applet) -> Self {
        Self { name: applet.content().name.clone(), version: applet.content().version, digest: applet.digest() }
    }
}

impl fmt::Display for AppletId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.version)
    }
}

impl From<&AppletId> for v1::AppletRef {
    fn from(id: &AppletId) -> Self {
        Self { name: id.name.clone(), version: id.version, digest: id.digest.to_vec().into() }
    }
}

/// Why an applet is not put in force.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Refusal {
    pub(crate) reason: String,
    /// Whether the same applet may do on another try.
    pub(crate) passing: bool,
}

impl Refusal {
    pub(crate) fn lasting(reason: impl ToString) -> Self {
        Self { reason: reason.to_string(), passing: false }
    }

    pub(crate) fn passing(reason: impl ToString) -> Self {
        Self { reason: reason.to_string(), passing: true }
    }
}

/// What the cluster file asks of an applet. A reload replaces it whole.
#[derive(Debug, Clone)]
pub(crate) struct Terms {
    pub(crate) layout: Arc<Layout>,
    pub(crate) trust: Trust,
    pub(crate) site: Site,
}

impl Terms {
    /// Checks that the cluster has what `program` requires.
    pub(crate) fn suit(&self, program: &Program) -> Result<(), Refusal> {
        program.fits(&self.layout.offer()).map_err(Refusal::lasting)?;
        self.layout.suits(&program.timeouts()).map_err(Refusal::lasting)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Verified {
    pub(crate) id: AppletId,
    pub(crate) signed: Applet,
    pub(crate) program: Arc<Program>,
    /// The trusted keys that have signed it.
    pub(crate) vouchers: Vec<PublicKey>,
}

impl Verified {
    /// Checks the signatures, then the r-code, then what it requires. The version floor is [`Floors::admits`].
    pub(crate) fn check(file: Bytes, terms: &Terms) -> Result<Self, Refusal> {
        let signed = Applet::open(file).map_err(Refusal::lasting)?;
        let vouchers = signed.vouchers(&terms.trust).map_err(Refusal::lasting)?;
        let program = Program::decode(&signed.content().rcode).map_err(Refusal::lasting)?;
        terms.suit(&program)?;
        Ok(Self { id: AppletId::of(&signed), signed, program: program.into(), vouchers })
    }

    /// Holds it to terms that may have changed since it was checked. This is quick, whatever its size.
    pub(crate) fn recheck(self: Arc<Self>, terms: &Terms) -> Result<Arc<Self>, Refusal> {
        let vouchers = self.signed.vouchers(&terms.trust).map_err(Refusal::lasting)?;
        terms.suit(&self.program)?;
        Ok(if vouchers == self.vouchers { self } else { Arc::new(Self { vouchers, ..Self::clone(&self) }) })
    }
}

/// What a node keeps about applets across restarts.
#[derive(Debug, Clone, Default)]
pub(crate) struct Standing {
    /// The one in force, and the site whose broker assigned it.
    pub(crate) applet: Option<Arc<Verified>>,
    pub(crate) origin: Site,
    /// Counts the cluster's swaps, so that nodes without a broker can tell whose applet is the later.
    pub(crate) generation: u64,
    pub(crate) floors: Floors,
    /// The one that a reload has taken out of force, and why. It is kept only in case the next reload undoes that.
    pub(crate) withdrawn: Option<(Arc<Verified>, String)>,
}

impl Standing {
    pub(crate) fn id(&self) -> Option<&AppletId> {
        self.applet.as_ref().map(|applet| &applet.id)
    }

    /// Puts `applet` in force. It raises the floors of its own site, and of no other.
    pub(crate) fn accept(&mut self, applet: Arc<Verified>, origin: Site, generation: u64) {
        let AppletId { name, version, digest } = &applet.id;
        self.floors.raise(&origin, name, *version, Some(*digest), &applet.vouchers);
        (self.applet, self.origin, self.generation, self.withdrawn) = (Some(applet), origin, generation, None);
    }

    /// Goes to the site of `terms`, and keeps the applet only if it meets them. Doing so twice changes nothing.
    pub(crate) fn submit_to(&mut self, terms: &Terms) {
        self.floors.enter(&terms.site);
        let Some(applet) = self.applet.take().or(self.withdrawn.take().map(|(applet, _)| applet)) else { return };
        match Arc::clone(&applet).recheck(terms) {
            Ok(applet) => self.accept(applet, self.origin.clone(), self.generation),
            Err(Refusal { reason, .. }) => {
                let outlook = "tasks run on, and errors wait for the next applet";
                let why = format!("{} is out of force since the reload: {reason}; {outlook}", applet.id);
                self.withdrawn = Some((applet, why));
            }
        }
    }
}

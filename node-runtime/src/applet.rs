//! An applet that this node has verified for itself.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use rcode_ariel::Program;
use rcode_proto::{Applet, Digest, PublicKey, Trust, v1};
use serde::{Deserialize, Serialize};

use crate::{layout::Layout, site::Site};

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

    /// Checks that `program` calls the tasks what the cluster file does. One that is in force stays even if it does not.
    pub(crate) fn check_names(&self, program: &Program) -> Result<(), Refusal> {
        program.check_task_names(&self.layout.task_names).map_err(Refusal::lasting)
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
    /// Checks the signatures, then the r-code, then what it requires. The version floor is for `floors` to check.
    pub(crate) fn check(file: Bytes, terms: &Terms) -> Result<Self, Refusal> {
        let signed = Applet::open(file).map_err(Refusal::lasting)?;
        let vouchers = signed.vouchers(&terms.trust).map_err(Refusal::lasting)?;
        let program = Program::decode(&signed.content().rcode).map_err(Refusal::lasting)?;
        terms.suit(&program)?;
        Ok(Self { id: AppletId::of(&signed), signed, program: program.into(), vouchers })
    }

    /// An applet that nobody vouches for yet. It is good only for [`Self::recheck`].
    pub(crate) fn unvouched(file: Bytes) -> Option<Self> {
        let signed = Applet::open(file).ok()?;
        let program = Program::decode(&signed.content().rcode).ok()?.into();
        Some(Self { id: AppletId::of(&signed), signed, program, vouchers: Vec::new() })
    }

    /// Holds it to terms that may have changed since it was checked. This is quick, whatever its size.
    pub(crate) fn recheck(self: Arc<Self>, terms: &Terms) -> Result<Arc<Self>, Refusal> {
        let vouchers = self.signed.vouchers(&terms.trust).map_err(Refusal::lasting)?;
        terms.suit(&self.program)?;
        Ok(if vouchers == self.vouchers { self } else { Arc::new(Self { vouchers, ..Self::clone(&self) }) })
    }
}

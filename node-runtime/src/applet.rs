//! An applet that this node has verified for itself.

use std::{collections::BTreeMap, fmt, sync::Arc};

use bytes::Bytes;
use rcode_ariel::Program;
use rcode_proto::{Applet, Digest, PublicKey, v1};
use serde::{Deserialize, Serialize};

use crate::layout::Layout;

/// Names one applet exactly.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AppletId {
    pub(crate) name: String,
    pub(crate) version: u32,
    #[serde(with = "hex")]
    pub(crate) digest: Digest,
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

#[derive(Debug)]
pub(crate) struct Verified {
    pub(crate) id: AppletId,
    pub(crate) file: Bytes,
    pub(crate) program: Arc<Program>,
}

impl Verified {
    /// Checks the signature, then the r-code, then what it requires. The version floor is [`Standing::admits`].
    pub(crate) fn check(file: Bytes, trusted: &[PublicKey], layout: &Layout) -> Result<Self, Refusal> {
        let applet = Applet::open(file).map_err(Refusal::lasting)?;
        applet.verify(trusted).map_err(Refusal::lasting)?;
        let content = applet.content();
        let program = Program::decode(&content.rcode).map_err(Refusal::lasting)?;
        program.fits(&layout.offer()).map_err(Refusal::lasting)?;
        layout.suits(&program.timeouts()).map_err(Refusal::lasting)?;
        let id = AppletId { name: content.name.clone(), version: content.version, digest: applet.digest() };
        Ok(Self { id, file: applet.file().clone(), program: program.into() })
    }
}

/// What a node keeps about applets across restarts.
#[derive(Debug, Clone, Default)]
pub(crate) struct Standing {
    /// The one in force.
    pub(crate) applet: Option<Arc<Verified>>,
    /// Counts the cluster's swaps, so that nodes without a broker can tell whose applet is the later.
    pub(crate) generation: u64,
    /// The highest version accepted under each name.
    pub(crate) floors: BTreeMap<String, u32>,
}

impl Standing {
    pub(crate) fn id(&self) -> Option<&AppletId> {
        self.applet.as_ref().map(|applet| &applet.id)
    }

    pub(crate) fn admits(&self, id: &AppletId) -> Result<(), Refusal> {
        match self.floors.get(&id.name) {
            Some(floor) if *floor > id.version => Err(Refusal::lasting(format_args!(
                "version {floor} of {} was accepted before, and a node never goes back; publish the old script as a new version",
                id.name
            ))),
            _ => Ok(()),
        }
    }
}

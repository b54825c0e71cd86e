//! Which applet is in force on a node, and what it has accepted before.

use std::sync::Arc;

use crate::{
    applet::{AppletId, Refusal, Terms, Verified},
    floors::Floors,
    site::Site,
};

/// What a node keeps about applets across restarts.
#[derive(Debug, Clone, Default)]
pub(crate) struct Standing {
    /// The one in force, and the site whose broker assigned it.
    pub(crate) applet: Option<Arc<Verified>>,
    pub(crate) origin: Site,
    /// Counts the cluster's swaps, so that nodes without a broker can tell whose applet is the later.
    pub(crate) generation: u64,
    pub(crate) floors: Floors,
    /// The one that the cluster file keeps out of force, and why. It is kept only in case a reload undoes that.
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
        let (applet, admitted) = match (self.applet.take(), self.withdrawn.take()) {
            (Some(applet), _) => (applet, Ok(())),
            (None, Some((applet, _))) => {
                let admitted = self.floors.admits(&self.origin, &applet.id, &terms.trust);
                (applet, admitted)
            }
            (None, None) => return,
        };
        match admitted.and_then(|()| Arc::clone(&applet).recheck(terms)) {
            Ok(applet) => self.accept(applet, self.origin.clone(), self.generation),
            Err(Refusal { reason, .. }) => {
                let outlook = "tasks run on, and errors wait for the next applet";
                let why = format!("{} is out of force since the reload: {reason}; {outlook}", applet.id);
                self.withdrawn = Some((applet, why));
            }
        }
    }
}

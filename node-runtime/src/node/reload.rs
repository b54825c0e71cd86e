//! Taking up a changed cluster file. All that can fail comes first, and most of it off the main thread; what follows
//! cannot.

use std::{collections::BTreeMap, sync::Arc};

use rcode_ariel::TaskId;
use rcode_files::{FileError, describe};

use super::{
    Node, NodeError, Options,
    charter::{self, Access, Charter, Fixed},
};
use crate::{
    applet::{Terms, Verified},
    problems::{CertificateRole, Topic},
    supervision::Program,
    workshop::Repertoire,
};

/// A file that is sound, and that a running node can take up.
pub(super) struct Revision {
    terms: Arc<Terms>,
    access: Access,
    own: BTreeMap<TaskId, Program>,
    repertoire: Repertoire,
}

impl Fixed {
    /// What differs in `new`, and how to change that.
    fn objection(&self, new: &Self) -> Option<(&'static str, &'static str)> {
        const ALL: &str = "stop every node and restart it";
        [
            (self.app != new.app, "`app`", ALL),
            (self.key != new.key, "the secret in `secret_file`", ALL),
            (self.name != new.name, "`cluster`", "restart the node"),
            (
                self.addresses != new.addresses,
                "the `id` or `address` of a `[[node]]`, or their number,",
                "restart the node",
            ),
            (self.listen != new.listen, "`listen`", "restart the node"),
            (self.lease.is_some() != new.lease.is_some(), "`partition`", ALL),
            (self.lease != new.lease, "`lease`", ALL),
        ]
        .into_iter()
        .find_map(|(differs, what, how)| differs.then_some((what, how)))
    }
}

/// A reload must not leave the tasks without recovery by mistake. One that revokes the applet means to.
fn check_applet(applet: Option<&Verified>, terms: &Terms, options: &Options) -> Result<(), NodeError> {
    let Some(applet) = applet.filter(|applet| applet.signed.vouchers(&terms.trust).is_ok()) else { return Ok(()) };
    terms.suit(&applet.program).map_err(|refusal| {
        let (id, reason) = (&applet.id, refusal.reason);
        let advice = "first put an applet in force that suits both files, then reload";
        FileError::new(&options.config, format_args!("{id}, which is in force, does not suit it: {reason}; {advice}"))
            .into()
    })
}

impl Node {
    /// The part of a reload that reads files.
    pub(super) fn read_again(&self) -> impl Future<Output = Result<Revision, NodeError>> + use<> {
        let (fixed, me) = (self.fixed.clone(), self.member.me);
        let in_use = self.certificate.clone();
        let (applet, earlier) = (self.member.standing.applet.clone(), Arc::clone(&self.workshop.repertoire));
        charter::off_thread(self.reader.clone(), self.options.clone(), move |options| {
            let Charter { fixed: new, terms, access, mut programs } = Charter::read(options)?;
            if let Some((what, how)) = fixed.objection(&new) {
                let problem = format!("{what} cannot change while the node runs; put it back, or {how}");
                return Err(FileError::new(&options.config, problem).into());
            }
            check_applet(applet.as_deref(), &terms, options)?;
            if let Some(certificate) = &access.certificate {
                certificate.check_renewal(in_use.as_ref()).map_err(NodeError::new)?;
            }
            programs.settle_on(me, &terms.layout);
            let own = programs.hosted_on(me, &terms.layout);
            let repertoire = Repertoire::open(&options.data, programs, Some(&earlier))?;
            Ok(Revision { terms, access, own, repertoire })
        })
    }

    /// Takes up what was read, or says why not. Returns what is to be announced once the member has advanced.
    pub(super) fn reload(&mut self, read: Result<Revision, NodeError>) -> Option<Access> {
        if self.member.host.is_closing() {
            return None;
        }
        let (outcome, problems) = (read.and_then(|revision| self.take_up(revision)), &self.reporter.problems);
        // So that each refusal is logged, also one that is like the last.
        problems.set(Topic::Reload, None);
        let refused =
            |error| format!("the cluster file is not reloaded, and the last good one stays in force: {error}");
        outcome.map_err(|error| problems.set(Topic::Reload, Some(refused(error)))).ok()
    }

    fn take_up(&mut self, revision: Revision) -> Result<Access, NodeError> {
        let Revision { terms, access, own, repertoire } = revision;
        // There may have been a swap while the file was read.
        check_applet(self.member.standing.applet.as_deref(), &terms, &self.options)?;
        let changed = self.supervisor.take_on(own).map_err(|error| {
            NodeError::new(format!(
                "the new tasks cannot be given their pipes: {}; raise `ulimit -n`",
                describe(&error)
            ))
        })?;
        self.workshop.repertoire = repertoire.into();
        // What has happened so far belongs to the site that the node may be leaving.
        self.catch_up();
        self.shelf.reload(Arc::clone(&terms));
        let before = self.member.standing.floors.site().clone();
        self.member.reload(terms, &changed, self.clock.now());
        let site = self.member.standing.floors.site();
        self.journal.tallies.send_modify(|tallies| tallies.enter(site));
        if site.is(&before) {
            tracing::info!("reloaded the cluster file");
        } else {
            tracing::info!("reloaded the cluster file, which moves this node from {before} to {site}");
        }
        Ok(access)
    }

    /// Has the broker's stream opened anew, if anything that it began with has changed.
    pub(super) fn announce(&mut self, access: Access) {
        self.certificate.clone_from(&access.certificate);
        self.handle.certificates.set(CertificateRole::Client, access.certificate.clone());
        self.report();
        let approach = Arc::new(access.approach(&self.member));
        self.approach.send_if_modified(|told| std::mem::replace(told, approach) != *told);
    }
}

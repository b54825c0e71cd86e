//! Which applet of a profile's list a node is to run. Most nodes of an app get the same, so that is worked out once.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use bytes::Bytes;
use rcode_ariel::{Cluster, NodeId, TaskId};
use rcode_proto::v1;

use crate::{
    catalog::targets::{Candidate, Target},
    census::Pick,
};

pub(super) const MAX_REASON_BYTES: usize = 2048;

/// What nodes have in common that make the same offer.
#[derive(PartialEq, Eq)]
pub(super) struct Cohort {
    /// Of all the rest, which may be long.
    hash: u64,
    pub(super) environment: String,
    app: String,
    rcode_versions: Vec<u32>,
    cluster: Cluster,
    /// Apart from the `cluster`, since an applet that is in force need not agree with them.
    task_names: BTreeMap<TaskId, String>,
}

impl Hash for Cohort {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

impl Cohort {
    pub(super) fn of(offer: &v1::Offer) -> Self {
        let mut cluster = Cluster::default();
        cluster.nodes.extend(offer.nodes.iter().copied().map(NodeId));
        cluster.tasks.extend(offer.tasks.iter().map(|placement| (TaskId(placement.task), NodeId(placement.node))));
        cluster.hooks.extend(&offer.hooks);
        cluster.metrics.extend(offer.metrics.iter().cloned());
        cluster.features.extend(offer.features.iter().cloned());
        let (environment, app) =
            offer.status.as_ref().map(|status| (status.environment.clone(), status.app.clone())).unwrap_or_default();
        let (Cluster { nodes, tasks, hooks, metrics, features, .. }, mut hasher) = (&cluster, DefaultHasher::new());
        (&environment, &app, &offer.rcode_versions, nodes, tasks, hooks, metrics, features).hash(&mut hasher);
        let task_names: BTreeMap<_, _> =
            offer.task_names.iter().map(|(task, name)| (TaskId(*task), name.clone())).collect();
        task_names.hash(&mut hasher);
        let rcode_versions = offer.rcode_versions.clone();
        Self { hash: hasher.finish(), environment, app, rcode_versions, cluster, task_names }
    }

    pub(super) fn list<'a>(&self, target: Option<&'a Target>) -> &'a [Candidate] {
        target.and_then(|target| target.list(&self.app)).unwrap_or_default()
    }
}

/// The first candidate that is not passed over, if there is one.
#[derive(Default)]
pub(super) struct Chosen {
    pub(super) pick: Arc<Pick>,
    /// Empty if only the node has it.
    pub(super) file: Bytes,
    /// For the audit log: why it is this one, and not those before it.
    pub(super) account: Arc<str>,
    /// For status: that it is on its way, or why there is none.
    pub(super) waiting: Arc<str>,
}

/// All of a node that bears on the choice.
pub(super) struct Applicant<'a> {
    pub(super) cohort: &'a Cohort,
    pub(super) status: &'a v1::NodeStatus,
    pub(super) held: &'a [v1::AppletRef],
    pub(super) floors: &'a [v1::AppletRef],
    /// By digest, each with the reason.
    pub(super) refused: &'a HashMap<Bytes, String>,
}

impl Applicant<'_> {
    /// `usual` is its cohort's choice under this `target`, once that is known.
    pub(super) fn choose(&self, target: Option<&Target>, usual: &mut Option<Arc<Chosen>>) -> Arc<Chosen> {
        let singles_out = |candidate: &Candidate| {
            self.is_trying(candidate) || self.own_version(candidate).is_some() || self.runs_misnamed(candidate)
        };
        if !self.refused.is_empty() || self.cohort.list(target).iter().any(singles_out) {
            return self.go_down(target).into();
        }
        Arc::clone(usual.get_or_insert_with(|| self.go_down(target).into()))
    }

    fn is_trying(&self, candidate: &Candidate) -> bool {
        candidate.share.as_ref().is_some_and(|share| share.includes(self.status))
    }

    /// Whether the node runs this candidate, although that disagrees with its tasks' names. It then keeps it.
    fn runs_misnamed(&self, candidate: &Candidate) -> bool {
        let (Ok(published), Some(own)) = (&candidate.applet, &self.status.applet) else { return false };
        let names = &self.cohort.task_names;
        !names.is_empty()
            && own.digest == published.applet.digest()[..]
            && published.program.check_task_names(names).is_err()
    }

    /// Goes down the profile's list to the first applet that the node can run.
    fn go_down(&self, target: Option<&Target>) -> Chosen {
        let (Cohort { environment, app, .. }, list) = (self.cohort, self.cohort.list(target));
        let (profile, mut pick) = (target.map_or("", |target| &target.profile), Pick::default());
        for candidate in list.iter().filter(|it| it.share.is_none() || self.is_trying(it)) {
            let (name, version) = (candidate.entry.name.clone(), candidate.version);
            let (applet, file) = match self.consider(candidate) {
                Ok(suitable) => suitable,
                Err(reason) => {
                    pick.passed_over.push(v1::PassedOver { name, version, reason });
                    continue;
                }
            };
            let able = if pick.passed_over.is_empty() { "" } else { " that it can run" };
            pick.reason = format!("`{}` is the first for app {app} in profile {profile}{able}", candidate.entry);
            if file.is_empty() {
                pick.remark = ahead(&applet, candidate);
                pick.reason += ", and the node's version is newer than the library's";
            } else if candidate.share.is_some() {
                pick.reason += ", and the cluster is among those that try its new version";
            }
            let passed = pick.passed_over.iter().map(|it| format!("; passed over {}: {}", it.name, it.reason));
            let account: String = [pick.reason.clone()].into_iter().chain(passed).collect();
            let account = account[..account.floor_char_boundary(MAX_REASON_BYTES)].into();
            let waiting = format!("{applet} is on its way").into();
            return Chosen { pick: Pick { assigned: Some(applet), ..pick }.into(), file, account, waiting };
        }
        let why = match target {
            None => format!("no policy is for environment `{environment}`"),
            Some(_) if list.is_empty() => format!("profile `{profile}` lists no applet for app `{app}`"),
            Some(_) => format!("every applet of profile `{profile}` was passed over"),
        };
        Chosen { pick: pick.into(), waiting: why.into(), ..Chosen::default() }
    }

    fn consider(&self, candidate: &Candidate) -> Result<(v1::AppletRef, Bytes), String> {
        let (applet, file) = match self.own_version(candidate) {
            Some(own) => (own.clone(), Bytes::new()),
            None => {
                let published = candidate.applet.clone()?;
                let version = published.applet.content().rcode_version;
                if !self.cohort.rcode_versions.contains(&version) {
                    return Err(format!(
                        "it is r-code version {version}, which this node does not run; upgrade the node"
                    ));
                }
                published.program.fits(&self.cohort.cluster).map_err(|misfit| misfit.to_string())?;
                if !self.runs_misnamed(candidate) {
                    published.program.check_task_names(&self.cohort.task_names).map_err(|misfit| misfit.to_string())?;
                }
                (published.applet.reference(), published.applet.file().clone())
            }
        };
        match self.refused.get(&applet.digest) {
            Some(reason) => Err(format!("refused: {reason}")),
            None => Ok((applet, file)),
        }
    }

    /// The node's own applet, if the entry means the highest version, and the library has lost that in a restore.
    fn own_version(&self, candidate: &Candidate) -> Option<&v1::AppletRef> {
        let floor = floor(self.floors, &candidate.entry.name).filter(|_| candidate.entry.version.is_none())?;
        // A floor from an older release has no digest.
        let own = self.held.iter().find(|held| {
            (&held.name, held.version) == (&floor.name, floor.version)
                && (floor.digest.is_empty() || floor.digest == held.digest)
        })?;
        let is_rival =
            |applet: v1::AppletRef| applet.version == own.version && applet != *own && !floor.digest.is_empty();
        let has_rival = candidate.applet.as_ref().is_ok_and(|it| is_rival(it.applet.reference()));
        let is_lost = Some(own.version) > candidate.version && !candidate.higher.contains(&own.version);
        (is_lost || has_rival).then_some(own)
    }
}

pub(super) fn floor<'a>(floors: &'a [v1::AppletRef], name: &str) -> Option<&'a v1::AppletRef> {
    floors.iter().find(|floor| floor.name == name)
}

fn ahead(own: &v1::AppletRef, candidate: &Candidate) -> String {
    let library = match candidate.version {
        None => "no version of it".to_owned(),
        Some(current) if current < own.version => format!("only {}@{current}", own.name),
        _ => "another applet under that version".to_owned(),
    };
    format!(
        "it keeps {own}, which is newer than the library's: that has {library}, as after a restore from an old copy; publish {} again",
        own.name
    )
}

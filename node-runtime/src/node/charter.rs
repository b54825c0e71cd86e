//! A cluster file as one node takes it, at its start and at each reload.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use rcode_ariel::{NodeId, RCODE_VERSIONS};
use rcode_files::FileError;
use rcode_proto::{
    client::BrokerUrl,
    tls::{ClientTls, Validity},
    v1,
};

use super::{NodeError, Options};
use crate::{
    applet::Terms,
    config::{self, ClusterFile, Programs},
    file_reader::FileReader,
    member::Member,
    negotiation::Approach,
    site::Site,
    supervision::Supervisor,
};

/// So that an offer stays within the 4 MiB that a broker takes. Beyond this, only the node compares the names.
const OFFERED_NAME_BYTES: usize = 1 << 20;

const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// What cannot change while the node runs.
#[derive(Clone)]
pub(super) struct Fixed {
    pub(super) app: String,
    pub(super) name: String,
    pub(super) key: [u8; 32],
    pub(super) addresses: BTreeMap<NodeId, String>,
    pub(super) listen: Option<String>,
    pub(super) lease: Option<Duration>,
}

/// How to reach a broker.
pub(super) struct Access {
    brokers: Vec<BrokerUrl>,
    token_file: PathBuf,
    tls: ClientTls,
    pub(super) certificate: Option<Validity>,
}

pub(super) struct Charter {
    pub(super) fixed: Fixed,
    pub(super) terms: Arc<Terms>,
    pub(super) access: Access,
    pub(super) programs: Programs,
}

impl Charter {
    /// Reads the cluster file, and checks all that this node needs of it. It writes nothing.
    pub(super) fn read(options: &Options) -> Result<Self, NodeError> {
        let Options { config, id, data, insecure } = options;
        let (me, mut file) = (NodeId(*id), ClusterFile::load(config)?);
        if !file.addresses.contains_key(&me) {
            let problem = format!("it has no node {id}; pass --id with one of {}", config::ids(&file.layout));
            return Err(NodeError { is_usage: true, ..FileError::new(config, problem).into() });
        }
        for broker in &file.brokers {
            broker.check_private(*insecure).map_err(|why| FileError::new(config, why))?;
        }
        file.check_token(config)?;
        let listen = file.listen_addresses.remove(&me);
        let ClusterFile {
            app,
            environment,
            name,
            brokers,
            token_file,
            tls,
            trust,
            key,
            addresses,
            layout,
            programs,
            ..
        } = file;
        programs.check_states(me, &layout, data)?;
        Supervisor::check_open_files(layout.hosted_on(me).count(), addresses.len()).map_err(NodeError::new)?;
        Ok(Self {
            fixed: Fixed { app, name, key, addresses, listen, lease: layout.lease },
            terms: Arc::new(Terms { layout: layout.into(), trust, site: Site::new(&environment, &brokers) }),
            access: Access { brokers, token_file, certificate: tls.validity(), tls },
            programs,
        })
    }
}

/// Runs `read`, which reads the cluster file of `options`, on another thread.
pub(super) async fn off_thread<T: Send + 'static>(
    reader: FileReader,
    options: Options,
    read: impl FnOnce(&Options) -> Result<T, NodeError> + Send + 'static,
) -> Result<T, NodeError> {
    let path = options.config.clone();
    let outcome = reader.run(READ_TIMEOUT, move || read(&options)).await;
    outcome.map_err(|why| FileError::new(&path, format_args!("it, or a file that it names, {why}")))?
}

impl Access {
    /// For a `member` that has taken up the same file.
    pub(super) fn approach(self, member: &Member) -> Approach {
        let (Self { brokers, token_file, tls, .. }, cluster) = (self, member.terms.layout.offer());
        let names = &member.terms.layout.task_names;
        let are_offered = names.values().map(String::len).sum::<usize>() <= OFFERED_NAME_BYTES;
        let offer = v1::Offer {
            task_names: names.iter().filter(|_| are_offered).map(|(task, name)| (task.0, name.clone())).collect(),
            incarnation: member.incarnation.0,
            rcode_versions: RCODE_VERSIONS.to_vec(),
            features: cluster.features.into_iter().collect(),
            nodes: cluster.nodes.iter().map(|node| node.0).collect(),
            tasks: cluster.tasks.iter().map(|(task, node)| v1::Placement { task: task.0, node: node.0 }).collect(),
            hooks: cluster.hooks.into_iter().collect(),
            metrics: cluster.metrics.into_iter().collect(),
            ..Default::default()
        };
        Approach {
            brokers,
            token_file,
            tls,
            trust: member.terms.trust.clone(),
            site: member.standing.floors.site().clone(),
            offer,
        }
    }
}

//! The cluster file. It is parsed into its `raw` keys, from which `placing`, `programs` and `credentials` each check
//! their part.

mod credentials;
mod placing;
mod programs;
mod raw;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use rcode_ariel::{Cluster, NodeId, TaskId};
use rcode_files::{
    FileError, secret,
    settings::{self, Settings},
    text,
};
use rcode_proto::{Trust, check_name, client::BrokerUrl, tls::ClientTls};
use sha2::{Digest, Sha256};
use toml::Spanned;

use self::raw::RawFile;
pub(crate) use self::{
    placing::ids,
    programs::{Probe, Programs},
};
use crate::{layout::Layout, site::MAX_BROKERS};

/// A cluster file that is sound, with the keys and the secret that it names.
pub struct ClusterFile {
    pub(crate) app: String,
    pub(crate) environment: String,
    /// What the broker knows this cluster by.
    pub(crate) name: String,
    pub(crate) brokers: Vec<BrokerUrl>,
    pub(crate) token_file: PathBuf,
    pub(crate) tls: ClientTls,
    pub(crate) trust: Trust,
    /// The key of the links between nodes.
    pub(crate) key: [u8; 32],
    pub(crate) addresses: BTreeMap<NodeId, String>,
    pub(crate) listen_addresses: BTreeMap<NodeId, String>,
    pub(crate) layout: Layout,
    pub(crate) programs: Programs,
}

impl ClusterFile {
    /// Reads and checks the file at `path`.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let content = text::read(path, settings::MAX_BYTES)?;
        let file = Settings::new(path, &content);
        let raw: RawFile = file.parse()?;
        let folder = std::path::absolute(path).map_err(|error| FileError::io(path, "find", &error))?.with_file_name("");
        if folder.to_str().is_none() {
            return Err(FileError::new(path, "its folder's name is not UTF-8; rename the folder"));
        }
        let name = |value: &Spanned<String>| {
            check_name(value.get_ref()).map(|()| value.to_string()).map_err(|why| file.error(value.span(), why))
        };
        let (app, environment, cluster) =
            (name(&raw.app)?, name(&raw.environment)?, raw.cluster.as_ref().map(name).transpose()?);
        let url = |url: &Spanned<String>| url.get_ref().parse().map_err(|why: String| file.error(url.span(), why));
        let brokers = raw.brokers.iter().map(url).collect::<Result<_, _>>()?;
        if let Some(extra) = raw.brokers.get(MAX_BROKERS) {
            return Err(file.error(extra.span(), format_args!("too many brokers; the limit is {MAX_BROKERS}")));
        }
        let addresses = placing::addresses(file, &raw.node)?;
        let mut layout = placing::layout(file, &raw, &addresses)?;
        let programs = Programs::read(file, &raw, &folder, &mut layout)?;
        let trust = credentials::trust(file, &raw, &folder)?;
        let tls = raw.tls.as_ref().map(|tls| tls.read(file, &folder)).transpose()?.unwrap_or_default();
        let secret = secret::read_secret(&folder.join(raw.secret_file.get_ref()))
            .map_err(|error| file.error(raw.secret_file.span(), error))?;
        let derive = |purpose: &[u8]| Sha256::new_with_prefix(purpose).chain_update(&secret).finalize();
        Ok(Self {
            app,
            environment,
            // Sites often have the same file but for the secret.
            name: cluster.unwrap_or_else(|| hex::encode(&derive(b"rcode cluster name v1\0")[..4])),
            brokers,
            token_file: folder.join(raw.token_file.get_ref()),
            tls,
            trust,
            key: derive(b"rcode links v1\0").into(),
            addresses,
            listen_addresses: placing::listen_addresses(file, &raw.node)?,
            layout,
            programs,
        })
    }

    /// Checks that the token file can be read, if there is a broker to show it to. `path` is this file's own.
    pub fn check_token(&self, path: &Path) -> Result<(), FileError> {
        if !self.brokers.is_empty() {
            secret::read_token(&self.token_file)
                .map_err(|error| FileError::new(path, format_args!("token_file: {error}")))?;
        }
        Ok(())
    }

    /// Checks that its client certificate is valid now, if it has one.
    pub fn check_certificate(&self) -> Result<(), String> {
        self.tls.validity().map_or(Ok(()), |validity| validity.check_renewal(None))
    }

    /// What it has for an applet to require.
    pub fn cluster(&self) -> Cluster {
        let mut cluster = self.layout.offer();
        cluster.task_names.clone_from(&self.layout.task_names);
        cluster
    }

    /// The tasks that wait for a `START`.
    pub fn waiting(&self) -> impl Iterator<Item = TaskId> {
        self.layout.tasks.iter().filter(|(_, placement)| !placement.autostart).map(|(task, _)| *task)
    }
}

//! The cluster file's keys as they are written, each with its place, and the kinds of value that several have.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use rcode_files::{FileError, settings::Settings};
use serde::Deserialize;
use toml::Spanned;

const LONGEST: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawFile {
    pub(super) app: Spanned<String>,
    pub(super) environment: Spanned<String>,
    pub(super) cluster: Option<Spanned<String>>,
    pub(super) brokers: Vec<Spanned<String>>,
    pub(super) token_file: Spanned<PathBuf>,
    pub(super) trust: Spanned<Vec<Spanned<PathBuf>>>,
    pub(super) threshold: Option<Spanned<u32>>,
    pub(super) tls: Option<RawTls>,
    pub(super) secret_file: Spanned<PathBuf>,
    #[serde(default)]
    pub(super) partition: Partition,
    pub(super) lease: Option<Spanned<String>>,
    pub(super) join_timeout: Option<Spanned<String>>,
    #[serde(default)]
    pub(super) allow_injection: bool,
    pub(super) node: Vec<RawNode>,
    #[serde(default)]
    pub(super) task: Vec<RawTask>,
    #[serde(default)]
    pub(super) hook: Vec<RawHook>,
    #[serde(default)]
    pub(super) metric: Vec<RawMetric>,
}

#[derive(Deserialize, Default, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Partition {
    #[default]
    Continue,
    Majority,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawNode {
    pub(super) id: Spanned<u32>,
    pub(super) address: Spanned<String>,
    pub(super) listen: Option<Spanned<String>>,
    pub(super) reboot: Option<RawCommand>,
    pub(super) shutdown: Option<RawCommand>,
    pub(super) boot: Option<RawCommand>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawTask {
    pub(super) id: Spanned<u32>,
    pub(super) name: Option<Spanned<String>>,
    pub(super) node: Spanned<u32>,
    pub(super) command: RawCommand,
    pub(super) autostart: Option<bool>,
    #[serde(default)]
    pub(super) oneshot: bool,
    #[serde(default)]
    pub(super) env: BTreeMap<Spanned<String>, String>,
    pub(super) cwd: Option<PathBuf>,
    pub(super) stop_grace: Option<Spanned<String>>,
    pub(super) start_grace: Option<Spanned<String>>,
    pub(super) probe: Option<Spanned<RawProbe>>,
    pub(super) state: Option<Spanned<PathBuf>>,
}

pub(super) type RawCommand = Spanned<Vec<String>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawHook {
    pub(super) id: Spanned<u32>,
    pub(super) command: RawCommand,
    pub(super) timeout: Option<Spanned<String>>,
    pub(super) node: Option<Spanned<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawMetric {
    pub(super) name: Spanned<String>,
    pub(super) command: RawCommand,
    pub(super) timeout: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawProbe {
    pub(super) command: Option<RawCommand>,
    pub(super) tcp: Option<Spanned<String>>,
    pub(super) http: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in tls = { ca = \"ca.pem\" }")]
pub(super) struct RawTls {
    pub(super) ca: Option<Spanned<PathBuf>>,
    pub(super) cert: Option<Spanned<PathBuf>>,
    pub(super) key: Option<Spanned<PathBuf>>,
}

pub(super) fn duration(
    file: Settings<'_>,
    given: &Option<Spanned<String>>,
    default: Duration,
) -> Result<Duration, FileError> {
    given.as_ref().map_or(Ok(default), |given| file.duration(given, LONGEST))
}

pub(super) fn check_address(file: Settings<'_>, given: &Spanned<String>) -> Result<String, FileError> {
    let address = given.get_ref();
    let has_port = |(host, port): (&str, &str)| {
        let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        let host_is_valid =
            (!host.is_empty() && host.chars().all(plain)) || address.parse::<std::net::SocketAddr>().is_ok();
        host_is_valid && port.parse::<u16>().is_ok_and(|port| port != 0)
    };
    if !address.rsplit_once(':').is_some_and(has_port) {
        let advice = "write a host and a port from 1 to 65535, as in \"127.0.0.1:7500\"";
        return Err(file.error(given.span(), format_args!("`{address}` is not an address; {advice}")));
    }
    Ok(address.clone())
}

//! `rcode export` and `rcode import`.

use std::{
    io::{self, IsTerminal, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::ensure;
use rcode_files::{durable, stdio, text};
use rcode_proto::v1;
use tonic::Response;

use crate::{
    admin::BrokerArgs,
    failure::Usage,
    terminal::{say, write_out},
};

const MAX_BYTES: usize = 2 << 30;
/// How every backup begins.
const MAGIC: &[u8] = b"RCBKUP";
const PART_BYTES: usize = 1 << 20;
/// For the largest backup, over a slow link.
const PATIENCE: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
#[command(after_help = "Example:\n  rcode export monday.backup")]
pub(crate) struct Export {
    /// The file to write; an earlier backup there is replaced only by a whole one [default: standard output]
    file: Option<PathBuf>,
    /// The same
    #[arg(short, long, value_name = "FILE", conflicts_with = "file", hide = true)]
    output: Option<PathBuf>,
    #[command(flatten)]
    broker: BrokerArgs,
}

#[derive(clap::Args)]
#[command(after_help = "It adds what the broker lacks and replaces nothing, so it may be repeated.\n\n\
                        Example:\n  rcode import monday.backup")]
pub(crate) struct Import {
    /// A file from `rcode export`, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    broker: BrokerArgs,
}

impl Export {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let path = self.file.or(self.output).filter(|path| path != Path::new("-"));
        if path.is_none() && io::stdout().is_terminal() {
            return Err(Usage("a backup is not for a terminal; name a file".to_owned()).into());
        }
        let mut broker = self.broker.connect().await?;
        let file = broker
            .call_waiting(PATIENCE, async |client| {
                let (mut parts, mut file) = (client.export(v1::ExportRequest {}).await?.into_inner(), Vec::new());
                while let Some(part) = parts.message().await?.filter(|_| file.len() <= MAX_BYTES) {
                    file.extend_from_slice(&part.bytes);
                }
                Ok(Response::new(file))
            })
            .await?;
        ensure!(file.len() <= MAX_BYTES, "the broker sent more than the 2 GiB that a backup holds");
        let Some(path) = path else { return write_out(&file) };
        let is_free =
            !path.exists() || (path.is_file() && read_start(&path).is_ok_and(|start| MAGIC.starts_with(&start)));
        ensure!(is_free, "{}: it is there, and is not a backup; choose another name", path.display());
        durable::replace(&path, &file, durable::PRIVATE)?;
        say(&format!("wrote {} ({} bytes)", path.display(), file.len()))
    }
}

/// Spares reading and sending a large file of another kind. A pipe cannot be read twice, so it passes.
fn may_be_backup(path: &Path) -> bool {
    let is_small_enough = path.metadata().is_ok_and(|it| it.is_file() && it.len() <= MAX_BYTES as u64);
    !is_small_enough || read_start(path).map_or(true, |start| start == MAGIC)
}

/// As many of its first bytes as [`MAGIC`] has.
fn read_start(path: &Path) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    std::fs::File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    Ok(start)
}

impl Import {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let file = match self.file == Path::new("-") {
            true => text::read_bounded(stdio::input(), Path::new("standard input"), MAX_BYTES)?,
            false => {
                ensure!(
                    may_be_backup(&self.file),
                    "{}: the backup is refused: it is not one; `rcode export` makes one",
                    self.file.display()
                );
                text::read_bytes(&self.file, MAX_BYTES)?
            }
        };
        let parts: Vec<_> =
            file.chunks(PART_BYTES).map(|part| v1::BackupPart { bytes: part.to_vec().into() }).collect();
        let mut broker = self.broker.connect().await?;
        let imported =
            broker.call_waiting(PATIENCE, async |client| client.import(tokio_stream::iter(parts)).await).await?;
        let added = if imported.added.is_empty() {
            "nothing that the broker lacked".to_owned()
        } else {
            imported.added.join(", ")
        };
        say(&[vec![format!("imported {added}")], imported.kept].concat().join("\n"))
    }
}

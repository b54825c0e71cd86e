//! The cells of stable and distributed memory on this node's disk, a file for each.
//!
//! A file is `RCELL`, the format's version (4 bytes), the stamp (16), the value, and the SHA-256 of the file's name and
//! all that. Numbers are big-endian.

use std::{fs, io, path::PathBuf};

use rcode_ariel::NodeId;
use rcode_files::{FileError, durable};
use rcode_sdk::{Error, ErrorKind};
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;

use super::Door;
use crate::toolset::{Cell, CellId, Input, Ticket};

const HEADER: &[u8] = b"RCELL\0\0\0\x01";
/// Cells that a node keeps, and accesses that may wait for its disk.
const CELLS: usize = 65_536;
const WAITING: usize = 4096;

type Access = ((NodeId, Ticket), CellId, Option<Cell>);

pub(super) struct Cellar(mpsc::Sender<Access>);

struct Folder {
    path: PathBuf,
    /// Counted at the first new cell.
    count: Option<usize>,
}

impl Cellar {
    /// Also returns the work of serving it, one access at a time.
    pub(super) fn open(path: PathBuf, door: Door) -> (Self, impl Future<Output = ()> + use<>) {
        let (accesses, mut waiting) = mpsc::channel::<Access>(WAITING);
        let serving = async move {
            let mut folder = Folder { path, count: None };
            while let Some((asker, id, offer)) = waiting.recv().await {
                let access = tokio::task::spawn_blocking(move || (folder.access(&id, offer), folder));
                let Ok((outcome, same)) = access.await else { return };
                folder = same;
                door.tell(Input::Cell(asker, outcome)).await;
            }
        };
        (Self(accesses), serving)
    }

    pub(super) fn access(&self, asker: (NodeId, Ticket), id: CellId, offer: Option<Cell>) -> Option<Input> {
        let busy = || Error::new(ErrorKind::Full, format_args!("{WAITING} accesses are waiting for a node's disk"));
        self.0.try_send((asker, id, offer)).err().map(|_| Input::Cell(asker, Err(busy())))
    }
}

impl Folder {
    /// After an offer it gives no cell, which nobody would look at.
    fn access(&mut self, id: &CellId, offer: Option<Cell>) -> Result<Option<Cell>, Error> {
        let owner = id.owner.map_or("all".to_owned(), |task| task.0.to_string());
        let name = format!("{}-{owner}-{}.cell", id.memory.0, hex::encode(&id.key));
        let (path, storage) = (self.path.join(&name), |error: FileError| Error::new(ErrorKind::Storage, error));
        let held = match fs::read(&path) {
            Ok(file) => decode(&name, &file)
                .map(Some)
                .ok_or_else(|| FileError::new(&path, "this cell is damaged; write it anew")),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(FileError::io(&path, "read", &error)),
        };
        let Some(offer) = offer else { return held.map_err(storage) };
        let is_new = match held {
            Ok(Some(held)) if held == offer || held.stamp > offer.stamp => return Ok(None),
            held => matches!(held, Ok(None)),
        };
        if is_new {
            durable::create_folder(&self.path).map_err(storage)?;
            if *self.count.get_or_insert_with(|| self.path.read_dir().map_or(0, Iterator::count)) >= CELLS {
                let text = format_args!("a node holds {CELLS} cells already; use fewer keys");
                return Err(Error::new(ErrorKind::Full, text));
            }
        }
        durable::replace(&path, &encode(&name, &offer), durable::PRIVATE).map_err(storage)?;
        self.count = self.count.map(|count| count + usize::from(is_new));
        Ok(None)
    }
}

fn encode(name: &str, cell: &Cell) -> Vec<u8> {
    let mut file = [HEADER, &cell.stamp.0.to_be_bytes(), &cell.stamp.1.to_be_bytes(), &cell.value].concat();
    file.extend(Sha256::new_with_prefix(name).chain_update(&file).finalize());
    file
}

fn decode(name: &str, file: &[u8]) -> Option<Cell> {
    let (content, sum) = file.split_last_chunk::<32>()?;
    let (first, rest) = content.strip_prefix(HEADER)?.split_first_chunk()?;
    let (second, value) = rest.split_first_chunk()?;
    let cell = Cell { stamp: (u64::from_be_bytes(*first), u64::from_be_bytes(*second)), value: value.to_vec().into() };
    (Sha256::new_with_prefix(name).chain_update(content).finalize()[..] == sum[..]).then_some(cell)
}

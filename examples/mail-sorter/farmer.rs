//! The farmer gives each idle worker the oldest piece that is neither sorted nor in another's hands. So to have a lost
//! worker's piece sorted, it need only forget that it was handed out.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Message, MessageKind, Task, bins::Bins, worker::IDLE};

/// The phase by which it asks the script which workers are there.
const ASKING: i64 = 1;
const REPORT_EVERY: Duration = Duration::from_secs(2);
/// How late a result may be before it is taken for lost, as on a link that failed for a while.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
enum Worker {
    Idle,
    Busy {
        piece: u64,
        due: Instant,
    },
    /// A piece could not be sent to it.
    Unreachable {
        retry: Instant,
    },
}

struct Farmer<'a> {
    task: &'a Task,
    work: Duration,
    bins: Bins,
    workers: BTreeMap<u32, Worker>,
    /// Pieces since the last report.
    sorted: u32,
}

pub(super) fn run(task: &Task, work: Duration) -> anyhow::Result<()> {
    let mut farmer = Farmer { task, work, bins: Bins::open(task)?, workers: BTreeMap::new(), sorted: 0 };
    // A mailbox outlives its task's runs, and what the script told an earlier one is out of date.
    while task.receive(None, Some(Duration::ZERO))?.is_some() {}
    task.phase(ASKING)?;
    let mut reported = Instant::now();
    loop {
        task.heartbeat()?;
        farmer.hand_out();
        if let Some(message) = task.receive(None, Some(IDLE))? {
            farmer.hear(&message)?;
        }
        if reported.elapsed() >= REPORT_EVERY {
            let rate = f64::from(std::mem::take(&mut farmer.sorted)) / reported.elapsed().as_secs_f64();
            println!("{rate:.1} pieces a second, with workers {:?}", farmer.workers.keys());
            reported = Instant::now();
        }
    }
}

impl Worker {
    fn is_free(self) -> bool {
        match self {
            Self::Idle => true,
            Self::Busy { due: then, .. } | Self::Unreachable { retry: then } => then <= Instant::now(),
        }
    }

    fn holds(self, wanted: u64) -> bool {
        matches!(self, Self::Busy { piece, .. } if piece == wanted)
    }
}

impl Farmer<'_> {
    fn hand_out(&mut self) {
        let free: Vec<u32> = self.workers.iter().filter(|(_, worker)| worker.is_free()).map(|(id, _)| *id).collect();
        self.workers.extend(free.iter().map(|id| (*id, Worker::Idle)));
        for id in free {
            let is_out = |piece| self.workers.values().any(|worker| worker.holds(piece));
            let Some(piece) = self.bins.unsorted().find(|piece| !is_out(*piece)) else { return };
            let worker = match self.task.send(id, piece.to_string()) {
                Ok(()) => Worker::Busy { piece, due: Instant::now() + self.work + PATIENCE },
                Err(_) => Worker::Unreachable { retry: Instant::now() + IDLE },
            };
            self.workers.insert(id, worker);
        }
    }

    fn hear(&mut self, message: &Message) -> anyhow::Result<()> {
        let text = String::from_utf8_lossy(&message.body);
        let words: Vec<_> = text.split(' ').collect();
        let ids = words.iter().filter_map(|word| word.strip_prefix('T')?.parse::<u32>().ok());
        match (message.kind, message.from, words.as_slice()) {
            (MessageKind::Warning, None, ["WARN", "1", ..]) => self.workers.extend(ids.map(|id| (id, Worker::Idle))),
            (MessageKind::Warning, None, ["WARN", "2", ..]) => {
                for id in ids {
                    self.workers.remove(&id);
                }
            }
            (MessageKind::Data, Some(id), [piece, bin]) => {
                let piece = piece.parse()?;
                self.sorted += u32::from(self.bins.put(piece, bin.parse()?, id)?);
                if let Some(worker) = self.workers.get_mut(&id).filter(|worker| worker.holds(piece)) {
                    *worker = Worker::Idle;
                }
            }
            _ => eprintln!("passing over a message that is neither a result nor news of workers: {text}"),
        }
        Ok(())
    }
}

//! The shell of the toolset: all its sockets, pipes, programs and files.
//!
//! - From tasks, through one `door`: the `switchboard` (the SDK, with its `pulse`), `notify` (systemd's protocol) and
//!   `lines` (standard input and output). The last two have their `fittings` anew for each run.
//! - `errands` runs hooks, metrics, tests and each `probe`.
//! - `checkpoint` copies state folders, and `cellar` stores cells.

mod cellar;
mod checkpoint;
mod door;
mod errands;
mod fittings;
mod lines;
mod notify;
mod probe;
mod pulse;
mod switchboard;

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    path::Path,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
pub(crate) use door::Door;
pub(crate) use errands::Repertoire;
use rcode_ariel::{NodeId, TaskId};
use rcode_files::FileError;
use rcode_sdk::wire::{self, Reply};
use tokio::task::{AbortHandle, JoinSet};

use self::{
    cellar::Cellar,
    errands::Errands,
    fittings::{Fittings, Stock},
    lines::Lines,
    switchboard::Switchboard,
};
use crate::{
    supervision::{Supervisor, Variables, Wiring, host::Command},
    task::RunId,
    toolset::{Cell, CellId, Client, Errand, Input, Purpose, Ticket},
};

/// Ended runs of a task whose output may wait for a log that nobody reads.
const UNREAD_RUNS: usize = 4;
/// Ended runs whose descriptors may stay open until the next [`Workshop::tidy`].
const RETIRED: usize = 2;

/// A task's last run.
struct Run {
    lines: Lines,
    notify: AbortHandle,
    /// Its output on the way to the log, and that of the runs before it, oldest first.
    relaying: VecDeque<AbortHandle>,
}

impl Run {
    /// Its last output still reaches the log.
    fn end(self) {
        self.notify.abort();
    }
}

pub(crate) struct Workshop {
    door: Door,
    switchboard: Arc<Switchboard>,
    errands: Arc<Errands>,
    pub(crate) repertoire: Arc<Repertoire>,
    cellar: Cellar,
    runs: BTreeMap<TaskId, Run>,
    retired: Vec<Run>,
    stock: Stock,
    /// All that ends with the node.
    work: JoinSet<()>,
}

impl Workshop {
    pub(crate) fn start(
        data: &Path,
        repertoire: Repertoire,
        supervisor: &Supervisor,
        door: Door,
    ) -> Result<Self, FileError> {
        let mut work = JoinSet::new();
        let (switchboard, listener) = Switchboard::bind(door.clone(), supervisor.family())
            .map_err(|error| FileError::io(data, "make a socket for the tasks of", &error))?;
        work.spawn(Arc::clone(&switchboard).serve(listener));
        let (cellar, keeping) = Cellar::open(data.join("cells"), door.clone());
        work.spawn(keeping);
        let errands = Arc::new(Errands::new(supervisor.jobs()));
        let (runs, retired, stock) = Default::default();
        Ok(Self { door, switchboard, errands, repertoire: repertoire.into(), cellar, runs, retired, stock, work })
    }

    /// Has a run started, with pipes and a socket in place of the last run's. It is `told` this period.
    pub(crate) fn begin_run(&mut self, supervisor: &Supervisor, task: TaskId, run: RunId, told: Duration) {
        let mut relaying = VecDeque::new();
        if let Some(mut last) = self.runs.remove(&task) {
            std::mem::swap(&mut relaying, &mut last.relaying);
            self.retired.push(last);
        }
        self.switchboard.begin_run(task, run);
        let Fittings { pipes, socket } = match self.stock.take() {
            Ok(fittings) => fittings,
            Err(error) => {
                self.retired.drain(..).for_each(Run::end);
                return supervisor.command(task, Command::Start, Err(error));
            }
        };
        let (lines, [input, output], serving) = Lines::open(pipes, self.door.clone(), task, run, supervisor.log(task));
        let env = [
            (wire::SOCKET_VARIABLE, format!("@{}", self.switchboard.name)),
            ("NOTIFY_SOCKET", format!("@{}", socket.name)),
            ("WATCHDOG_USEC", told.as_micros().to_string()),
            ("INVOCATION_ID", format!("{:032x}", fastrand::u128(..))),
        ];
        let variables = Variables {
            texts: env.map(|(name, value)| (name.to_owned(), value)).into(),
            own_pid: ["WATCHDOG_PID", "SYSTEMD_EXEC_PID"].map(str::to_owned).into(),
        };
        // First, since the runtime takes its work in the order in which it came.
        supervisor.command(task, Command::Start, Ok(Some(Wiring { input, output, variables })));
        relaying.retain(|run| !run.is_finished());
        for oldest in relaying.drain(..relaying.len().saturating_sub(UNREAD_RUNS)) {
            oldest.abort();
            tracing::warn!("the standard output of an earlier run of {task} was dropped: standard error is not read");
        }
        relaying.push_back(self.spawn(serving));
        let notify = self.spawn(socket.listen(self.door.clone(), supervisor.family(), task, run));
        self.runs.insert(task, Run { lines, notify, relaying });
        self.retired.drain(RETIRED.min(self.retired.len())..).for_each(Run::end);
    }

    /// Does what would have slowed a restart: closes what ended runs had, and prepares for the next.
    pub(crate) fn tidy(&mut self) {
        self.retired.drain(..).for_each(Run::end);
        self.stock.refill();
    }

    /// The task has left this node.
    pub(crate) fn unwire(&mut self, task: TaskId) {
        self.runs.remove(&task).into_iter().for_each(Run::end);
        self.switchboard.forget(task);
    }

    pub(crate) fn reply(&self, client: Client, reply: Reply) {
        self.door.reply(client, reply);
    }

    pub(crate) fn put_line(&self, task: TaskId, line: Option<Bytes>) {
        self.runs.get(&task).into_iter().for_each(|run| run.lines.put(line.clone()));
    }

    pub(crate) fn run(&mut self, purpose: Purpose, errand: Errand) {
        let (errands, repertoire, door) = (Arc::clone(&self.errands), Arc::clone(&self.repertoire), self.door.clone());
        self.spawn(async move { door.tell(Input::Ran(purpose, errands.run(&repertoire, errand).await)).await });
    }

    /// Gives the outcome at once if the disk has too much to do.
    pub(crate) fn access(&self, asker: (NodeId, Ticket), id: CellId, offer: Option<Cell>) -> Option<Input> {
        self.cellar.access(asker, id, offer)
    }

    /// Lets the tasks' last output reach the log.
    pub(crate) async fn close(mut self) {
        let drained = async {
            for Run { lines, .. } in self.runs.into_values().chain(self.retired) {
                lines.closed().await;
            }
        };
        let _ = tokio::time::timeout(Duration::from_millis(500), drained).await;
        self.work.shutdown().await;
    }

    fn spawn(&mut self, work: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        while self.work.try_join_next().is_some() {}
        self.work.spawn(work)
    }
}

/// A name in the abstract namespace, where a socket leaves no file behind and a daemon that has dropped its privileges
/// still reaches it. Anyone can, so each socket checks who speaks.
fn fresh_name() -> io::Result<String> {
    Ok(format!("rcode/{:016x}", getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?))
}

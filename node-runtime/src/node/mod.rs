//! A node's main loop. `start` puts the node together, from the `charter` that its cluster file gives it, and
//! `reload` takes up another. `effects` carries out what the member decides. A `bare` node only negotiates, for benchmarks.

pub(crate) mod bare;
mod charter;
mod effects;
mod folder_lock;
pub(crate) mod handle;
mod reload;
mod start;

use std::{path::PathBuf, sync::Arc, thread::JoinHandle, time::Duration};

use rcode_ariel::TaskId;
use rcode_files::{FileError, describe};
use rcode_proto::{tls::Validity, v1};
use tokio::{
    sync::{mpsc, watch},
    task::{AbortHandle, JoinSet},
    time::{Instant, sleep_until, timeout},
};
use tokio_stream::{Stream, StreamExt};

use self::{charter::Fixed, effects::Next, folder_lock::FolderLock, handle::Handle};
use crate::{
    applet::AppletId,
    backbone::{Input, Output},
    clock::Clock,
    control::server::{self as control, StatusRequest},
    file_reader::FileReader,
    history::Recorder,
    journal::Journal,
    links::Links,
    member::{Effect, Member},
    negotiation::{Answer, Approach},
    shelf::Shelf,
    spine::Spine,
    status::Reporter,
    supervision::{Supervisor, host::Event},
    tallies::Counts,
    task::OrderId,
    toolset::{self, Ending},
    trace::News,
    workshop::Workshop,
};

/// How much later changes reach the broker and the history, at least and at most, so that
/// many count as one and none competes with a restart.
const REPORT_DELAY: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(200));
/// While scores are falling, the broker hears of them this often.
const SCORES: Duration = Duration::from_secs(2);
/// Once in so many turns the main loop passes over its busiest queues, so that a flood in one cannot starve the rest.
const LULL: u64 = 16;
/// Keepers' events that are taken at once. A run's end and its clearing then reach the manager as one.
const EVENTS: usize = 16;
/// How long a node that stops waits for its disk.
const LAST_WRITES: Duration = Duration::from_secs(2);

/// How to run a node.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The cluster file.
    pub config: PathBuf,
    /// Which of its nodes this is.
    pub id: u32,
    /// The folder for its saved applet and its socket.
    pub data: PathBuf,
    /// Allows a broker beyond loopback, to which the token goes in the clear.
    pub insecure: bool,
}

impl Options {
    /// Options with only what is required.
    pub fn new(config: PathBuf, id: u32, data: PathBuf) -> Self {
        Self { config, id, data, insecure: false }
    }
}

/// Why a node did not start, or stopped by itself.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct NodeError {
    message: String,
    is_usage: bool,
}

impl NodeError {
    fn new(message: String) -> Self {
        Self { message, is_usage: false }
    }

    /// Whether the [`Options`] are wrong, so that trying again cannot help.
    pub fn is_usage(&self) -> bool {
        self.is_usage
    }
}

impl From<FileError> for NodeError {
    fn from(error: FileError) -> Self {
        Self::new(error.to_string())
    }
}

impl From<std::io::Error> for NodeError {
    fn from(error: std::io::Error) -> Self {
        Self::new(format!("the node cannot go on: {}", describe(&error)))
    }
}

/// What waits for [`REPORT_DELAY`], since to hand it on wakes other work.
#[derive(Default)]
struct Arrears {
    counts: Vec<(Option<AppletId>, Counts)>,
    news: Vec<News>,
}

/// A node that has its port and its data folder. Its tasks start once it runs.
pub struct Node {
    clock: Clock,
    member: Member,
    spine: Spine,
    hung: Vec<JoinHandle<()>>,
    supervisor: Supervisor,
    workshop: Workshop,
    links: Links,
    shelf: Shelf,
    journal: Journal,
    recorder: Recorder,
    arrears: Arrears,
    approach: watch::Sender<Arc<Approach>>,
    reporter: Reporter,
    status: watch::Sender<v1::NodeStatus>,
    events: mpsc::Receiver<(TaskId, Event)>,
    inputs: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
    tools: mpsc::Receiver<toolset::Input>,
    answers: mpsc::Sender<Answer>,
    requests: mpsc::Receiver<StatusRequest>,
    options: Options,
    fixed: Fixed,
    handle: Handle,
    reader: FileReader,
    /// Whether the cluster file would let the node start again, for each reboot that waits to know.
    reboot_checks: JoinSet<(OrderId, Result<(), NodeError>)>,
    /// The client certificate, as it was when the cluster file was last taken up.
    certificate: Option<Validity>,
    ending: Ending,
    /// The toolset has had an input since the member last advanced.
    has_news: bool,
    /// The broker's stream and the control socket, which end with the node.
    _services: JoinSet<()>,
    control: AbortHandle,
    lock: Arc<FolderLock>,
}

impl Node {
    /// For the `rcode` command's metrics; it may change in any release.
    #[doc(hidden)]
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Runs until `stops` yields, or the script ends it, then stops the tasks and returns. A second item cuts their
    /// grace short.
    pub async fn run(self, stops: impl Stream<Item = ()> + Unpin) -> Result<Ending, NodeError> {
        self.run_reloading(stops, tokio_stream::pending()).await
    }

    /// Like [`Self::run`], and at each item of `reloads` takes up the cluster file again, whole or not at all.
    pub async fn run_reloading(
        mut self,
        mut stops: impl Stream<Item = ()> + Unpin,
        reloads: impl Stream<Item = ()> + Unpin,
    ) -> Result<Ending, NodeError> {
        let (mut report_at, mut reloads, mut reading) = (None, reloads.fuse(), JoinSet::new());
        let (mut turns, mut events) = (0u64, Vec::new());
        loop {
            turns += 1;
            let is_lull = turns.is_multiple_of(LULL);
            let due = self.member.due().map(|time| Instant::from_std(self.clock.instant(time)));
            let wake = due.into_iter().chain(report_at).min().unwrap_or_else(Instant::now);
            let (mut changed, mut access, mut effects) = (false, None, Vec::new());
            tokio::select! {
                biased;
                Some(()) = stops.next() => {
                    tracing::info!("stopping the tasks");
                    self.ending = Ending::Stop;
                    self.member.host.close(self.clock.now());
                }
                Some(outputs) = self.spine.outputs.recv(), if !is_lull => for output in outputs {
                    changed |= !matches!(output, Output::Alive | Output::Send(..));
                    self.member.hear_backbone(output, self.clock.now());
                },
                // Peers first: a storm of exits must not make this node deaf.
                Some(input) = self.inputs.1.recv(), if !is_lull => {
                    self.member.note_input(&input);
                    self.spine.send(input);
                }
                Some(input) = self.tools.recv(), if !is_lull => self.member.hear_workshop(input, self.clock.now()),
                1.. = self.events.recv_many(&mut events, EVENTS) => effects = self.hear_keepers(&mut events),
                Some(request) = self.requests.recv() => drop(request.send(self.reporter.cluster(&self.member, self.clock.now()))),
                Some(()) = reloads.next(), if reading.is_empty() => drop(reading.spawn(self.read_again())),
                Some(Ok(read)) = reading.join_next() => access = self.reload(read),
                Some(Ok((chore, check))) = self.reboot_checks.join_next() => self.reboot(chore, check),
                () = self.reporter.problems.changed() => changed = true,
                Ok(()) = self.reporter.history.changes.changed() => changed = true,
                () = std::future::ready(()), if std::mem::take(&mut self.has_news) || is_lull => {}
                () = sleep_until(wake) => {}
            }
            effects.extend(self.advance());
            changed |= effects.iter().any(|effect| !matches!(effect, Effect::Send(..) | Effect::Tool(_)));
            match self.carry_out_all(effects).await? {
                Next::GoOn => {}
                Next::Close => return Ok(self.close().await),
                Next::Crash(absence) => return Ok(self.crash(absence, stops).await),
            }
            if let Some(access) = access {
                self.announce(access);
            }
            if report_at.take_if(|at| *at <= Instant::now()).is_some() {
                self.catch_up();
                self.report();
                let has_scores = self.status.borrow().tasks.iter().any(|task| task.score_now > 0.0);
                report_at = has_scores.then(|| Instant::now() + SCORES);
            } else if changed {
                report_at = report_at.into_iter().chain([Instant::now() + self.report_delay()]).min();
            }
        }
    }

    /// What waits for the toolset comes first, so that the last answer of a task counts.
    fn hear_keepers(&mut self, events: &mut Vec<(TaskId, Event)>) -> Vec<Effect> {
        for _ in 0..self.tools.len() {
            self.tools.try_recv().into_iter().for_each(|input| self.member.hear_workshop(input, self.clock.now()));
        }
        let heard = events.drain(..).flat_map(|(task, event)| {
            self.member.hear_keeper(task, event, self.clock.now());
            self.advance()
        });
        heard.collect()
    }

    fn advance(&mut self) -> Vec<Effect> {
        let now = self.clock.now();
        self.member.is_backbone_busy = self.member.is_backbone_overdue() && self.spine.is_busy(now);
        self.member.advance(now)
    }

    /// A report lists every task, so with more of them it is made less often, and takes the same share of the time.
    fn report_delay(&self) -> Duration {
        let hundreds = self.member.ledger.tasks().len() as u32 / 100;
        (REPORT_DELAY.0 * (1 + hundreds)).min(REPORT_DELAY.1)
    }

    fn catch_up(&mut self) {
        let Arrears { counts, news } = std::mem::take(&mut self.arrears);
        for (applet, counts) in counts {
            self.journal.tallies.send_modify(|tallies| tallies.count(applet, counts, self.clock.now()));
        }
        news.into_iter().for_each(|news| self.recorder.hear(news, &self.member.terms.site.environment));
        self.workshop.tidy();
    }

    fn report(&self) {
        let status = self.reporter.own(&self.member, self.clock.now());
        self.status.send_if_modified(|told| std::mem::replace(told, status) != *told);
    }

    /// An injected fault. To its peers, its broker and its tasks it is as if the process had been killed: nobody is told,
    /// and the keepers kill the tasks. The process only waits, to be started again.
    async fn crash(mut self, absence: Duration, mut stops: impl Stream<Item = ()> + Unpin) -> Ending {
        let (back, _reservation) = (Instant::now() + absence, Arc::clone(&self.lock));
        self._services.shutdown().await;
        self.ending = Ending::Restart;
        let ending = self.shut().await;
        tokio::select! {
            Some(()) = stops.next() => Ending::Stop,
            () = sleep_until(back) => ending,
        }
    }

    async fn close(self) -> Ending {
        let ending = self.shut().await;
        tracing::info!("stopped");
        ending
    }

    async fn shut(mut self) -> Ending {
        self.catch_up();
        let (tell, saved) = tokio::sync::oneshot::channel();
        self.shelf.confirm(|outcome| drop(tell.send(outcome)));
        self.control.abort();
        let _ = tokio::join!(
            timeout(LAST_WRITES, control::unbind(self.options.data)),
            self.links.close(),
            self.workshop.close(),
            self.supervisor.close(),
            timeout(LAST_WRITES, self.journal.close()),
            timeout(LAST_WRITES, self.recorder.close()),
            timeout(LAST_WRITES, saved)
        );
        self.ending
    }
}

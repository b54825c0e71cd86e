//! The node's side of its keepers.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, PipeReader, PipeWriter},
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use rcode_ariel::{TaskId, code};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    net::UnixStream,
    sync::{Mutex, mpsc, oneshot, watch},
    task::{AbortHandle, JoinSet},
};

use super::{
    Charge, Family, Instruction, Program, Wiring,
    host::{Command, Event},
    nursery::Nursery,
    output, pass, processes,
};
use crate::task::Failure;

/// How long the keepers of an earlier node get to clear their tasks.
const EARLIER_KEEPERS: Duration = Duration::from_secs(5);

/// A start has its wiring, unless that could not be made.
type Order = (Command, io::Result<Option<Wiring>>);

/// The node's hold on one task's attendant.
struct Post {
    /// A task has a few commands under way at most, since each waits for an event.
    commands: mpsc::UnboundedSender<Order>,
    program: watch::Sender<Program>,
    log: mpsc::Sender<Vec<u8>>,
    attendant: AbortHandle,
}

pub(crate) struct Supervisor {
    posts: BTreeMap<TaskId, Post>,
    owner: String,
    events: mpsc::Sender<(TaskId, Event)>,
    sources: mpsc::UnboundedSender<output::Source>,
    family: Family,
    limit: Rlimit,
    attendants: JoinSet<()>,
    nursery: Arc<Mutex<Nursery>>,
    relayed: oneshot::Receiver<()>,
}

impl Supervisor {
    /// Checks that a node with this many tasks and nodes can have the descriptors that it needs.
    pub(crate) fn check_open_files(tasks: usize, nodes: usize) -> Result<(), String> {
        // A task has two sockets and four ends of pipes, and two more if it uses the SDK; a peer has four connections.
        let needed = (8 * tasks + 4 * nodes + 64) as u64;
        match getrlimit(Resource::Nofile).maximum {
            Some(limit) if limit < needed => Err(format!(
                "this node needs {needed} open files for its {tasks} tasks, and may have {limit}; raise the hard limit (`ulimit -Hn`, LimitNOFILE)"
            )),
            _ => Ok(()),
        }
    }

    /// Clears what an earlier node left, which blocks, then gives each task a keeper.
    ///
    /// `owner` tells this data folder's processes from all others, and `lock` is the file that its keepers hold.
    pub(crate) fn start(
        programs: BTreeMap<TaskId, Program>,
        owner: &str,
        lock: File,
        events: mpsc::Sender<(TaskId, Event)>,
    ) -> io::Result<Self> {
        let began = Instant::now();
        while lock.try_lock().is_err() && began.elapsed() < EARLIER_KEEPERS {
            std::thread::sleep(Duration::from_millis(2));
        }
        match processes::clear_leftovers(&format!("{owner}/")) {
            Ok(0) => {}
            Ok(count) => tracing::warn!("killed {count} processes that were left of this node's earlier tasks"),
            Err(pid) => {
                return Err(io::Error::other(format!(
                    "process {pid} of an earlier task cannot be killed; end it, and start again"
                )));
            }
        }
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let nursery = Arc::new(Mutex::new(Nursery::new(lock)));
        let ((sources, relayed), owner) = (output::relay()?, owner.to_owned());
        let (posts, family, attendants) = Default::default();
        let mut supervisor = Self { posts, owner, events, sources, family, limit, attendants, nursery, relayed };
        supervisor.take_on(programs)?;
        Ok(supervisor)
    }

    /// Gives each new task a keeper, and each other its program for its next run. Returns those whose program is
    /// another than before. If it fails, nothing has changed.
    pub(crate) fn take_on(&mut self, programs: BTreeMap<TaskId, Program>) -> io::Result<BTreeSet<TaskId>> {
        let new = programs.keys().filter(|task| !self.posts.contains_key(task));
        let mut pipes = new.map(|task| Ok((*task, io::pipe()?))).collect::<io::Result<BTreeMap<_, _>>>()?;
        let mut changed = BTreeSet::new();
        for (task, mut program) in programs {
            let owner = format!("{}/{}/", self.owner, task.0);
            program.env.insert(processes::MARK.to_owned(), owner.clone());
            if let Some(pipe) = pipes.remove(&task) {
                self.attend(task, program, owner, pipe);
            } else if let Some(post) = self.posts.get(&task).filter(|post| *post.program.borrow() != program) {
                post.program.send_replace(program);
                changed.insert(task);
            }
        }
        Ok(changed)
    }

    fn attend(&mut self, task: TaskId, program: Program, owner: String, (pipe, output): (PipeReader, PipeWriter)) {
        let ((log, printed), (commands, receiver)) = (mpsc::channel(1), mpsc::unbounded_channel());
        let (last_line, latest) = (Arc::default(), watch::Sender::new(program.clone()));
        let _ = self.sources.send(output::Source { task, pipe, printed, last_line: Arc::clone(&last_line) });
        let attendant = Attendant {
            task,
            charge: Charge { program, open_files: self.limit.current },
            program: latest.subscribe(),
            owner,
            output,
            last_line,
            nursery: Arc::clone(&self.nursery),
            family: self.family.clone(),
            events: self.events.clone(),
            busy: false,
        };
        while self.attendants.try_join_next().is_some() {}
        let attendant = self.attendants.spawn(attendant.attend(receiver));
        self.posts.insert(task, Post { commands, program: latest, log, attendant });
    }

    /// Ends the keeper of a task that has no process left.
    pub(crate) fn dismiss(&mut self, task: TaskId) {
        self.posts.remove(&task).into_iter().for_each(|post| post.attendant.abort());
        self.family.remove(task);
    }

    pub(crate) fn command(&self, task: TaskId, command: Command, wiring: io::Result<Option<Wiring>>) {
        let _ = self.posts.get(&task).map(|post| post.commands.send((command, wiring)));
    }

    /// Takes what a task prints, for the log.
    pub(crate) fn log(&self, task: TaskId) -> mpsc::Sender<Vec<u8>> {
        self.posts.get(&task).map_or_else(|| mpsc::channel(1).0, |post| post.log.clone())
    }

    pub(crate) fn family(&self) -> Family {
        self.family.clone()
    }

    /// The soft limit on open files that the node was started with.
    pub(crate) fn open_files(&self) -> Option<u64> {
        self.limit.current
    }

    /// Ends the keepers, and waits a moment for the tasks' last output.
    pub(crate) async fn close(mut self) {
        self.attendants.shutdown().await;
        self.nursery.lock().await.close().await;
        drop((self.posts, self.sources));
        let _ = tokio::time::timeout(Duration::from_secs(1), self.relayed).await;
        // A node that restarts passes it on to its tasks.
        let _ = setrlimit(Resource::Nofile, self.limit);
    }
}

type Keeper = Lines<BufReader<UnixStream>>;

struct Attendant {
    task: TaskId,
    charge: Charge,
    program: watch::Receiver<Program>,
    owner: String,
    output: PipeWriter,
    last_line: Arc<output::LastLine>,
    nursery: Arc<Mutex<Nursery>>,
    family: Family,
    events: mpsc::Sender<(TaskId, Event)>,
    /// A run was asked for, and is not cleared.
    busy: bool,
}

impl Attendant {
    async fn attend(mut self, mut commands: mpsc::UnboundedReceiver<Order>) {
        // Made beforehand, so that a spare starts as quickly as a restart.
        let mut keeper = self.new_keeper().await.ok();
        loop {
            let outcome = tokio::select! {
                biased;
                Some(line) = async { Some(keeper.as_mut()?.next_line().await) } => self.relay(line).await,
                command = commands.recv() => match command {
                    Some(command) => self.pass_on(&mut keeper, command).await,
                    None => return,
                },
            };
            if let Err(error) = outcome {
                keeper = None;
                self.family.remove(self.task);
                self.mourn(&error).await;
            }
        }
    }

    async fn new_keeper(&self) -> io::Result<Keeper> {
        let mut socket = self.nursery.lock().await.new_keeper(self.output.as_fd()).await?;
        socket.write_all((serde_json::to_string(&self.charge)? + "\n").as_bytes()).await?;
        let mut keeper = BufReader::with_capacity(256, socket).lines();
        let pid = keeper.next_line().await?.and_then(|pid| pid.parse().ok());
        self.family.add(pid.ok_or_else(|| io::Error::other("it could not be forked"))?, self.task);
        Ok(keeper)
    }

    async fn pass_on(&mut self, keeper: &mut Option<Keeper>, (command, wiring): Order) -> io::Result<()> {
        self.busy |= command == Command::Start;
        let program = self.program.has_changed().unwrap_or(false).then(|| self.program.borrow_and_update().clone());
        program.iter().for_each(|program| self.charge.program.clone_from(program));
        let (mut wiring, keeper) = match keeper {
            Some(keeper) => (wiring?, keeper),
            None => (wiring?, keeper.insert(self.new_keeper().await?)),
        };
        let env = wiring.as_mut().map(|wiring| std::mem::take(&mut wiring.env)).unwrap_or_default();
        let ends: Vec<_> = wiring.iter().flat_map(|wiring| [wiring.input.as_fd(), wiring.output.as_fd()]).collect();
        let line = serde_json::to_string(&Instruction { command, env, program })? + "\n";
        pass(keeper.get_mut().get_ref(), line.as_bytes(), &ends).await
    }

    async fn relay(&mut self, line: io::Result<Option<String>>) -> io::Result<()> {
        let event = serde_json::from_str(&line?.ok_or_else(|| io::Error::other("it ended"))?)?;
        self.report(event).await;
        Ok(())
    }

    async fn report(&mut self, event: Event) {
        if event == Event::Cleared {
            self.busy = false;
            self.last_line.end(&self.output);
        }
        let _ = self.events.send((self.task, event)).await;
    }

    /// The keeper is gone, and the task's first process with it. The rest of the run is found by its mark.
    async fn mourn(&mut self, error: &io::Error) {
        if self.busy {
            let text = format!("its keeper process failed: {}", rcode_files::describe(error));
            self.report(Event::Ended(Failure { code: code::LOST, text })).await;
            let owner = self.owner.clone();
            let _ = tokio::task::spawn_blocking(move || while processes::clear_leftovers(&owner).is_err() {}).await;
            self.report(Event::Cleared).await;
        }
    }
}

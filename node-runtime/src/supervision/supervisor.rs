//! The node's side of its keepers: it has an attendant for each task, and runs jobs.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, PipeReader, PipeWriter},
    sync::Arc,
    time::{Duration, Instant},
};

use rcode_ariel::TaskId;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::{AbortHandle, JoinSet},
};

use super::{
    Family, Jobs, MARK, Program, Wiring,
    attendant::{Attendant, Order, Run, Shared},
    host::{Command, Event},
    leftovers::Leftovers,
    messages::Charge,
    nursery_client::NurseryClient,
    output,
};
use crate::problems::Problems;

/// How long the keepers of an earlier node get to clear their tasks.
const EARLIER_KEEPERS: Duration = Duration::from_secs(5);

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
    shared: Arc<Shared>,
    sources: mpsc::UnboundedSender<output::Source>,
    limit: Rlimit,
    attendants: JoinSet<()>,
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

    /// Waits for the keepers of an earlier node, which hold `lock`, and kills what has the mark of one of `owners`.
    pub(crate) async fn clear_earlier(owners: &[String], lock: Option<&File>) -> io::Result<()> {
        let (began, mut killed) = (Instant::now(), 0);
        while lock.is_some_and(|lock| lock.try_lock().is_err()) && began.elapsed() < EARLIER_KEEPERS {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        for owner in owners {
            let mut leftovers = Leftovers::new(format!("{owner}/"), None);
            leftovers.clear().await.map_err(|pid| {
                io::Error::other(format!("process {pid} of an earlier task cannot be killed; end it, and start again"))
            })?;
            killed += leftovers.killed();
        }
        if killed > 0 {
            tracing::warn!("killed {killed} processes that were left of this node's earlier tasks");
        }
        Ok(())
    }

    /// Gives each task a keeper.
    ///
    /// `owner` tells this data folder's processes from all others, and `lock` is the file that its keepers hold.
    pub(crate) fn start(
        programs: BTreeMap<TaskId, Program>,
        owner: &str,
        lock: Option<File>,
        events: mpsc::Sender<(TaskId, Event)>,
        problems: Problems,
    ) -> io::Result<Self> {
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let nursery = Arc::new(NurseryClient::new(lock));
        let shared = Arc::new(Shared { nursery, family: Family::default(), events, problems });
        let ((sources, relayed), owner) = (output::relay()?, owner.to_owned());
        let (posts, attendants) = Default::default();
        let mut supervisor = Self { posts, owner, shared, sources, limit, attendants, relayed };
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
            let mark = format!("{}/{}/", self.owner, task.0);
            program.env.insert(MARK.to_owned(), mark.clone());
            if let Some(pipe) = pipes.remove(&task) {
                self.attend(task, program, mark, pipe);
            } else if let Some(post) = self.posts.get(&task).filter(|post| *post.program.borrow() != program) {
                post.program.send_replace(program);
                changed.insert(task);
            }
        }
        Ok(changed)
    }

    fn attend(&mut self, task: TaskId, program: Program, mark: String, (pipe, errors): (PipeReader, PipeWriter)) {
        let ((log, printed), (commands, receiver)) = (mpsc::channel(1), mpsc::unbounded_channel());
        let (last_line, latest) = (Arc::default(), watch::Sender::new(program.clone()));
        let _ = self.sources.send(output::Source { task, pipe, printed, last_line: Arc::clone(&last_line) });
        let attendant = Attendant {
            task,
            charge: Charge { program, open_files: self.limit.current },
            program: latest.subscribe(),
            mark,
            errors,
            last_line,
            shared: Arc::clone(&self.shared),
            run: Run::Cleared,
        };
        while self.attendants.try_join_next().is_some() {}
        let attendant = self.attendants.spawn(attendant.attend(receiver));
        self.posts.insert(task, Post { commands, program: latest, log, attendant });
    }

    /// Ends the keeper of a task that has no process left.
    pub(crate) fn dismiss(&mut self, task: TaskId) {
        self.posts.remove(&task).into_iter().for_each(|post| post.attendant.abort());
    }

    pub(crate) fn command(&self, task: TaskId, command: Command, wiring: io::Result<Option<Wiring>>) {
        let _ = self.posts.get(&task).map(|post| post.commands.send((command, wiring)));
    }

    /// Takes what a task prints, for the log.
    pub(crate) fn log(&self, task: TaskId) -> mpsc::Sender<Vec<u8>> {
        self.posts.get(&task).map_or_else(|| mpsc::channel(1).0, |post| post.log.clone())
    }

    pub(crate) fn family(&self) -> Family {
        self.shared.family.clone()
    }

    /// A node has one of these.
    pub(crate) fn jobs(&self) -> Jobs {
        Jobs::new(Arc::clone(&self.shared.nursery), self.owner.clone(), self.limit.current)
    }

    /// Ends the keepers, and waits a moment for the tasks' last output.
    pub(crate) async fn close(mut self) {
        self.attendants.shutdown().await;
        self.shared.nursery.close().await;
        drop((self.posts, self.sources));
        let _ = tokio::time::timeout(Duration::from_secs(1), self.relayed).await;
        // A node that restarts passes it on to its tasks.
        let _ = setrlimit(Resource::Nofile, self.limit);
    }
}

//! Starting a node, and its main loop.

use std::{
    fs::File,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    thread::JoinHandle,
    time::Duration,
};

use rcode_ariel::{NodeId, RCODE_VERSIONS, TaskId};
use rcode_files::{FileError, describe, durable, secret};
use rcode_proto::v1;
use tokio::{
    net::TcpListener,
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tokio_stream::{Stream, StreamExt};

use crate::{
    backbone::{Input, Output},
    config::{self, ClusterFile},
    control::{self, StatusRequest},
    layout::Layout,
    links::{Greeting, Links},
    member::{Effect, Member},
    negotiation::{Answer, Negotiator},
    problems::Problems,
    shelf::Shelf,
    spine::{Clock, Spine},
    status::Reporter,
    supervision::{
        Supervisor,
        host::{Command, Event},
    },
    task::Incarnation,
    toolset::{self, Ending, Exit, Purpose},
    workshop::{Door, Workshop},
};

/// Changes reach the broker this much later, so that many count as one and none competes with a restart.
const REPORT_DELAY: Duration = Duration::from_millis(10);
/// With more backbones than this stuck for good, the node gives up.
const HUNG_BACKBONES: usize = 8;
/// A node that was just killed may hold its port and its folder a moment longer.
const PREDECESSOR: Duration = Duration::from_millis(500);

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
#[error("{0}")]
pub struct NodeError(String);

impl From<FileError> for NodeError {
    fn from(error: FileError) -> Self {
        Self(error.to_string())
    }
}

impl From<std::io::Error> for NodeError {
    fn from(error: std::io::Error) -> Self {
        Self(format!("the node cannot go on: {}", describe(&error)))
    }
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
    reporter: Reporter,
    status: watch::Sender<v1::NodeStatus>,
    events: mpsc::Receiver<(TaskId, Event)>,
    inputs: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
    tools: mpsc::Receiver<toolset::Input>,
    answers: mpsc::Sender<Answer>,
    requests: mpsc::Receiver<StatusRequest>,
    config: PathBuf,
    data: PathBuf,
    ending: Ending,
    /// The toolset has had an input since the member last advanced.
    has_news: bool,
    /// The broker's stream and the control socket, which end with the node.
    _services: JoinSet<()>,
    _lock: File,
}

impl Node {
    /// Checks all that can be checked before anything is written, then opens the data folder and clears what an
    /// earlier node left.
    pub async fn start(options: Options) -> Result<Self, NodeError> {
        let Options { config, id, data, insecure } = options;
        let (file, me) = (ClusterFile::load(&config)?, NodeId(id));
        let unknown = || {
            FileError::new(
                &config,
                format_args!("it has no node {id}; pass --id with one of {}", config::ids(&file.layout)),
            )
        };
        let address = file.addresses.get(&me).ok_or_else(unknown)?;
        for broker in &file.brokers {
            broker.check_private(insecure).map_err(|why| FileError::new(&config, why))?;
            secret::read_token(&file.token_file)
                .map_err(|error| FileError::new(&config, format_args!("token_file: {error}")))?;
        }
        file.programs.check_states(me, &file.layout, &data)?;
        Supervisor::check_open_files(file.layout.hosted_on(me).count(), file.addresses.len()).map_err(NodeError)?;
        let listener = patiently(|| std::net::TcpListener::bind(address)).map_err(|error| {
            NodeError(format!("node {id} cannot listen on {address}: {}; is it running already, or is that another machine's address?", describe(&error)))
        })?;
        listener.set_nonblocking(true)?;
        durable::create_folder(&data)?;
        let lock = lock_file(&data.join("node.lock"))?;
        patiently(|| lock.try_lock())
            .map_err(|_| FileError::new(&data, "another node is using this data folder; give each node its own"))?;

        let ClusterFile {
            app,
            environment,
            name,
            brokers,
            token_file,
            trusted,
            key,
            addresses,
            layout,
            mut programs,
            task_names,
        } = file;
        let (layout, problems, clock) = (Arc::new(layout), Problems::default(), Clock::start());
        let (shelf, standing) = Shelf::open(&data, trusted, Arc::clone(&layout), problems.clone())?;
        match standing.id() {
            Some(applet) => tracing::info!(
                "node {id} of {app} listens on {address}, and starts from its saved applet {applet}",
                address = addresses[&me]
            ),
            None => tracing::info!("node {id} of {app} listens on {}, and has no applet yet", addresses[&me]),
        }
        let (keepers, events) = mpsc::channel(1024);
        // While the lock is held, no other node has this file, so what carries its number is this node's.
        let owner = lock.metadata().map(|lock| format!("{}:{}", lock.dev(), lock.ino()))?;
        programs.settle_on(me, &layout, &owner);
        let own = layout.hosted_on(me).map(|(task, _)| (task, programs.tasks[&task].clone())).collect();
        let supervisor = Supervisor::start(own, &owner, lock_file(&data.join("keepers.lock"))?, keepers)?;
        let (door, tools) = Door::new();
        let workshop = Workshop::start(&data, programs, &supervisor, door.clone())?;
        let incarnation =
            Incarnation(getrandom::u64().map_err(|error| NodeError(format!("no random numbers: {error}")))?);
        let member = Member::new(me, incarnation, Arc::clone(&layout), standing, clock.now());
        let inputs = mpsc::channel(1024);
        let greeting = Greeting::new(app.clone(), me, &layout);
        let links = Links::start(
            TcpListener::from_std(listener)?,
            &addresses,
            key,
            greeting,
            (inputs.0.clone(), door.inputs()),
            problems.clone(),
        );
        let identity = v1::NodeStatus { app, environment, cluster: name, ..Default::default() };
        let reporter = Reporter { identity, task_names, problems: problems.clone() };
        let ((status, reports), (answers, answered), (asking, requests)) =
            (watch::channel(reporter.own(&member)), mpsc::channel(16), mpsc::channel(16));
        let offer = offer(&layout, incarnation);
        let negotiator = Negotiator {
            brokers,
            token_file,
            offer,
            status: reports,
            shelf: shelf.clone(),
            inputs: inputs.0.clone(),
            answers: answered,
            problems,
        };
        let mut services = JoinSet::new();
        services.spawn(control::serve(
            control::bind(&data).map_err(|error| FileError::io(&data, "make a socket in", &error))?,
            asking,
            door,
        ));
        services.spawn(negotiator.run());
        let spine = Spine::start(member.seed(), clock)?;
        Ok(Self {
            clock,
            member,
            spine,
            hung: Vec::new(),
            supervisor,
            workshop,
            links,
            shelf,
            reporter,
            status,
            events,
            inputs,
            tools,
            answers,
            requests,
            config,
            data,
            ending: Ending::Stop,
            has_news: false,
            _services: services,
            _lock: lock,
        })
    }

    /// Runs until `stops` yields, or the script ends it, then stops the tasks and returns. A second item cuts their
    /// grace short.
    pub async fn run(mut self, mut stops: impl Stream<Item = ()> + Unpin) -> Result<Ending, NodeError> {
        let mut report_at = None;
        loop {
            let due = self.member.due().map(|time| Instant::from_std(self.clock.instant(time)));
            let wake = due.into_iter().chain(report_at).min().unwrap_or_else(Instant::now);
            let mut changed = false;
            tokio::select! {
                biased;
                Some(()) = stops.next() => {
                    tracing::info!("stopping the tasks");
                    self.ending = Ending::Stop;
                    self.member.host.close(self.clock.now());
                }
                Some(outputs) = self.spine.outputs.recv() => for output in outputs {
                    changed |= !matches!(output, Output::Alive | Output::Send(..));
                    self.member.hear_backbone(output, self.clock.now());
                },
                // Peers first: a storm of exits must not make this node deaf.
                Some(input) = self.inputs.1.recv() => self.spine.send(input),
                // Before the keepers, so that the last answer of a task counts.
                Some(input) = self.tools.recv() => self.member.hear_workshop(input, self.clock.now()),
                Some((task, event)) = self.events.recv() => self.member.hear_keeper(task, event, self.clock.now()),
                Some(request) = self.requests.recv() => drop(request.send(self.reporter.cluster(&self.member))),
                () = self.reporter.problems.changed() => changed = true,
                () = std::future::ready(()), if std::mem::take(&mut self.has_news) => {}
                () = sleep_until(wake) => {}
            }
            for effect in self.member.advance(self.clock.now()) {
                changed |= !matches!(effect, Effect::Send(..) | Effect::Tool(_));
                if !self.carry_out(effect)? {
                    return Ok(self.close().await);
                }
            }
            if report_at.take_if(|at| *at <= Instant::now()).is_some() {
                self.report();
            } else if changed {
                report_at.get_or_insert_with(|| Instant::now() + REPORT_DELAY);
            }
        }
    }

    /// Returns whether the node goes on.
    fn carry_out(&mut self, effect: Effect) -> Result<bool, NodeError> {
        match effect {
            Effect::Backbone(input) => self.spine.send(input),
            Effect::Start(task, run, told) => {
                let wiring = self.workshop.wire(&self.supervisor, task, run, told);
                self.supervisor.command(task, Command::Start, wiring.map(Some));
            }
            Effect::Keeper(task, command) => self.supervisor.command(task, command, Ok(None)),
            Effect::Tool(output) => {
                if let Some(input) = self.serve_toolset(output) {
                    self.member.hear_workshop(input, self.clock.now());
                    self.has_news = true;
                }
            }
            Effect::Send(way, envelope) => self.links.send(way, envelope),
            Effect::Note { text, warning: true } => tracing::warn!("{text}"),
            Effect::Note { text, warning: false } => tracing::info!("{text}"),
            Effect::Save(standing) => self.shelf.save(standing),
            Effect::Examine(digest, file) => {
                let inputs = self.inputs.0.clone();
                self.shelf.examine(file, move |outcome| drop(inputs.blocking_send(Input::Examined(digest, outcome))));
            }
            Effect::Answer(digest, outcome) => {
                self.report();
                let answers = self.answers.clone();
                self.shelf.confirm(move |saved| drop(answers.try_send((digest, outcome.and(saved)))));
            }
            Effect::Revive(seed) => {
                let hung = std::mem::replace(&mut self.spine, Spine::start(*seed, self.clock)?).thread;
                self.hung.retain(|thread| !thread.is_finished());
                self.hung.push(hung);
                if self.hung.len() > HUNG_BACKBONES {
                    return Err(NodeError(
                        "the backbone keeps hanging; the node exits, and its tasks with it".to_owned(),
                    ));
                }
            }
            Effect::Exit => return Ok(false),
        }
        Ok(true)
    }

    /// Gives the toolset's next input, if that is known at once.
    fn serve_toolset(&mut self, output: toolset::Output) -> Option<toolset::Input> {
        use toolset::Output;
        match output {
            Output::Send(way, packet) => self.links.send_packet(way, packet),
            Output::Reply(client, reply) => self.workshop.reply(client, reply),
            Output::Line(task, line) => self.workshop.put_line(task, line),
            Output::Errand(purpose, errand) => self.workshop.run(purpose, errand),
            Output::Cell(asker, id, offer) => return self.workshop.access(asker, id, offer),
            Output::End(_, _) if self.member.host.is_closing() => {}
            Output::End(chore, ending) => {
                if let Some(error) =
                    (ending == Ending::Restart).then(|| ClusterFile::load(&self.config).err()).flatten()
                {
                    tracing::warn!("this node does not reboot, since it could not start again: {error}");
                    return Some(toolset::Input::Ran(Purpose::Chore(chore), Ok(Exit::default())));
                }
                let verb = if ending == Ending::Restart { "rebooted" } else { "shut down" };
                tracing::info!("the script has this node {verb}; stopping the tasks");
                (self.ending, self.has_news) = (ending, true);
                self.member.host.close(self.clock.now());
            }
            // The member has taken these.
            Output::Done(_) | Output::Note { .. } => {}
        }
        None
    }

    fn report(&self) {
        let status = self.reporter.own(&self.member);
        self.status.send_if_modified(|told| std::mem::replace(told, status) != *told);
    }

    async fn close(self) -> Ending {
        let (tell, saved) = tokio::sync::oneshot::channel();
        self.shelf.confirm(|outcome| drop(tell.send(outcome)));
        control::unbind(&self.data);
        let _ = tokio::join!(
            self.links.close(),
            self.workshop.close(),
            self.supervisor.close(),
            tokio::time::timeout(Duration::from_secs(2), saved)
        );
        tracing::info!("stopped");
        self.ending
    }
}

fn offer(layout: &Layout, incarnation: Incarnation) -> v1::Offer {
    let cluster = layout.offer();
    v1::Offer {
        status: None,
        incarnation: incarnation.0,
        rcode_versions: RCODE_VERSIONS.to_vec(),
        features: cluster.features.into_iter().collect(),
        nodes: cluster.nodes.iter().map(|node| node.0).collect(),
        tasks: cluster.tasks.iter().map(|(task, node)| v1::Placement { task: task.0, node: node.0 }).collect(),
        hooks: cluster.hooks.into_iter().collect(),
        metrics: cluster.metrics.into_iter().collect(),
        ..Default::default()
    }
}

fn lock_file(path: &Path) -> Result<File, FileError> {
    File::options().create(true).append(true).open(path).map_err(|error| FileError::io(path, "open", &error))
}

/// Tries for as long as a predecessor may take to vanish.
fn patiently<T, E>(attempt: impl Fn() -> Result<T, E>) -> Result<T, E> {
    let began = std::time::Instant::now();
    loop {
        match attempt() {
            Err(_) if began.elapsed() < PREDECESSOR => std::thread::sleep(PREDECESSOR / 100),
            outcome => return outcome,
        }
    }
}

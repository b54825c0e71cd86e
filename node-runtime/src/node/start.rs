//! Putting a node together.

use std::{fs::File, os::unix::fs::MetadataExt, path::Path, sync::Arc, time::Duration};

use rcode_ariel::NodeId;
use rcode_files::{FileError, describe, durable};
use rcode_proto::v1;
use tokio::{
    net::TcpListener,
    sync::{mpsc, watch},
    task::JoinSet,
};

use super::{Node, NodeError, Options, charter::Charter};
use crate::{
    clock::Clock,
    control::server as control,
    history::Recorder,
    journal::Journal,
    links::{Greeting, Links},
    member::Member,
    negotiation::Negotiator,
    problems::Problems,
    shelf::Shelf,
    spine::Spine,
    status::Reporter,
    supervision::Supervisor,
    task::Incarnation,
    toolset::Ending,
    workshop::{Door, Repertoire, Workshop},
};

/// A node that was just killed may hold its port and its folder a moment longer.
const PREDECESSOR: Duration = Duration::from_millis(500);

impl Node {
    /// Checks all that can be checked before anything is written, then opens the data folder and clears what an
    /// earlier node left.
    pub async fn start(options: Options) -> Result<Self, NodeError> {
        let Charter { fixed, terms, access, mut programs } = Charter::read(&options)?;
        let (id, me, data, layout) = (options.id, NodeId(options.id), &options.data, Arc::clone(&terms.layout));
        let (app, address) = (&fixed.app, &fixed.addresses[&me]);
        let listener = patiently(|| std::net::TcpListener::bind(address)).map_err(|error| {
            NodeError(format!("node {id} cannot listen on {address}: {}; is it running already, or is that another machine's address?", describe(&error)))
        })?;
        listener.set_nonblocking(true)?;
        durable::create_folder(data)?;
        let lock = lock_file(&data.join("node.lock"))?;
        patiently(|| lock.try_lock())
            .map_err(|_| FileError::new(data, "another node is using this data folder; give each node its own"))?;

        let (problems, clock) = (Problems::default(), Clock::start());
        let (shelf, standing) = Shelf::open(data, Arc::clone(&terms), problems.clone())?;
        match standing.id() {
            Some(applet) => {
                tracing::info!("node {id} of {app} listens on {address}, and starts from its saved applet {applet}")
            }
            None => tracing::info!("node {id} of {app} listens on {address}, and has no applet yet"),
        }
        let journal = Journal::open(data, standing.floors.site(), clock, problems.clone());
        let (keepers, events) = mpsc::channel(1024);
        // While the lock is held, no other node has this file, so what carries its number is this node's.
        let owner = lock.metadata().map(|lock| format!("{}:{}", lock.dev(), lock.ino()))?;
        programs.settle_on(me, &layout, &owner);
        let own = programs.hosted_on(me, &layout);
        let keepers_lock = Some(lock_file(&data.join("keepers.lock"))?);
        Supervisor::clear_earlier(std::slice::from_ref(&owner), keepers_lock.as_ref()).await?;
        let supervisor = Supervisor::start(own, &owner, keepers_lock, keepers, problems.clone())?;
        let (door, tools) = Door::new();
        let workshop = Workshop::start(data, Repertoire::open(data, programs, None)?, &supervisor, door.clone())?;
        let incarnation =
            Incarnation(getrandom::u64().map_err(|error| NodeError(format!("no random numbers: {error}")))?);
        let member = Member::new(me, incarnation, terms, standing, clock.now());
        let inputs = mpsc::channel(1024);
        let greeting = Greeting::new(app.clone(), me, &layout);
        let links = Links::start(
            TcpListener::from_std(listener)?,
            &fixed.addresses,
            fixed.key,
            greeting,
            (inputs.0.clone(), door.inputs()),
            problems.clone(),
        );
        let identity = v1::NodeStatus { app: app.clone(), cluster: fixed.name.clone(), ..Default::default() };
        let blank = v1::Incident { app: app.clone(), cluster: fixed.name.clone(), node: id, ..Default::default() };
        let recorder = Recorder::start(data, blank, clock, problems.clone())?;
        let reporter = Reporter { identity, problems: problems.clone(), history: recorder.history() };
        let ((status, reports), (answers, answered), (asking, requests)) =
            (watch::channel(reporter.own(&member, clock.now())), mpsc::channel(16), mpsc::channel(16));
        let approach = watch::Sender::new(Arc::new(access.approach(&member)));
        let negotiator = Negotiator {
            approach: approach.subscribe(),
            tallies: journal.tallies.subscribe(),
            history: recorder.history(),
            clock,
            status: reports,
            shelf: shelf.clone(),
            inputs: inputs.0.clone(),
            answers: answered,
            problems,
        };
        let mut services = JoinSet::new();
        services.spawn(control::serve(
            control::bind(data).map_err(|error| FileError::io(data, "make a socket in", &error))?,
            asking,
            door,
            recorder.history(),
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
            journal,
            recorder,
            arrears: Default::default(),
            approach,
            reporter,
            status,
            events,
            inputs,
            tools,
            answers,
            requests,
            options,
            fixed,
            owner,
            ending: Ending::Stop,
            has_news: false,
            _services: services,
            _lock: lock,
        })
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

//! Putting a node together.

use std::{io, sync::Arc, time::Duration};

use rcode_ariel::NodeId;
use rcode_files::{FileError, describe};
use rcode_proto::v1;
use tokio::{
    net::TcpListener,
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{
    Node, NodeError, Options,
    charter::{self, Charter, Fixed},
    folder_lock::{FolderLock, lock_file},
    handle::Handle,
};
use crate::{
    certificates::Certificates,
    clock::Clock,
    control::server as control,
    file_reader::FileReader,
    history::Recorder,
    journal::Journal,
    links::{Greeting, Links, listening, saved_addresses},
    member::Member,
    negotiation::{Dialer, Negotiator},
    problems::{CertificateRole, Problems},
    resolver::Resolver,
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
        let reader = FileReader::default();
        let Charter { fixed, terms, access, mut programs } =
            charter::off_thread(reader.clone(), options.clone(), Charter::read).await?;
        let (id, me, data, layout) = (options.id, NodeId(options.id), &options.data, Arc::clone(&terms.layout));
        let resolver = Resolver::new(saved_addresses::load(data, fixed.addresses.values().chain(&fixed.listen)));
        let listener = listen(me, &fixed, &resolver).await?;
        let (app, address) = (&fixed.app, listener.local_addr()?);
        let lock = FolderLock::open(data)?;
        patiently(|| std::future::ready(lock.try_lock()), |_| true)
            .await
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
        programs.settle_on(me, &layout);
        let own = programs.hosted_on(me, &layout);
        let (owners, keepers_lock) = (lock.owners()?, lock_file(&data.join("keepers.lock"))?);
        Supervisor::clear_earlier(&owners, keepers_lock.as_ref()).await?;
        let supervisor = Supervisor::start(own, &owners[0], keepers_lock, keepers, problems.clone())?;
        let (door, tools) = Door::new();
        let workshop = Workshop::start(data, Repertoire::open(data, programs, None)?, &supervisor, door.clone())?;
        let incarnation =
            Incarnation(getrandom::u64().map_err(|error| NodeError::new(format!("no random numbers: {error}")))?);
        let member = Member::new(me, incarnation, terms, standing, clock.now());
        let inputs = mpsc::channel(1024);
        let greeting = Greeting::new(app.clone(), me, &layout);
        let links = Links::start(
            listener,
            &fixed.addresses,
            resolver.clone(),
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
        let (certificates, certificate) = (Certificates::new(problems.clone()), access.certificate.clone());
        certificates.set(CertificateRole::Client, certificate.clone());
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
            problems: problems.clone(),
            dialer: Dialer::default(),
        };
        let mut services = JoinSet::new();
        let server = control::Server::new(asking.clone(), door, recorder.history());
        let control = services.spawn(server.listen(data, problems.clone())?);
        services.spawn(saved_addresses::keep_saving(data.clone(), resolver));
        services.spawn(certificates.clone().keep_checking(approach.subscribe()));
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
            handle: Handle { requests: asking, certificates },
            reader,
            reboot_checks: JoinSet::new(),
            certificate,
            ending: Ending::Stop,
            has_news: false,
            _services: services,
            control,
            lock: Arc::new(lock),
        })
    }
}

async fn listen(me: NodeId, fixed: &Fixed, resolver: &Resolver) -> Result<TcpListener, NodeError> {
    let is_in_use = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
    let bound = patiently(|| listening::bind(me, &fixed.addresses, fixed.listen.as_deref(), resolver), is_in_use).await;
    bound.map_err(|error| {
        let advice = match error.kind() {
            io::ErrorKind::AddrInUse => "is it running already?",
            io::ErrorKind::AddrNotAvailable => {
                "is that another machine's address? If it is forwarded to this one, set `listen` in the node's [[node]]"
            }
            _ => "correct the cluster file, or set `listen` in the node's [[node]]",
        };
        let address = fixed.listen.as_ref().unwrap_or(&fixed.addresses[&me]);
        NodeError::new(format!("node {} cannot listen on {address}: {}; {advice}", me.0, describe(&error)))
    })
}

/// Tries for as long as a predecessor may take to vanish.
async fn patiently<T, E, F: Future<Output = Result<T, E>>>(
    attempt: impl Fn() -> F,
    may_pass: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(error) if may_pass(&error) && began.elapsed() < PREDECESSOR => sleep(PREDECESSOR / 100).await,
            outcome => return outcome,
        }
    }
}

//! The links between nodes. Each node dials every other and sends on that connection, so there is no tie to break.
//!
//! A link promises nothing: what cannot be sent is dropped, and the backbone or the courier repeats what matters.

mod freight;
mod greeting;
pub(crate) mod listening;
mod noise;
pub(crate) mod saved_addresses;

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

pub(crate) use greeting::Greeting;
use greeting::NOT_LISTED;
use noise::{MAX_MESSAGE_BYTES, Stream};
use rcode_ariel::NodeId;
use rcode_files::describe;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Notify, mpsc, watch},
    task::{AbortHandle, JoinSet},
    time::timeout,
};

use crate::{
    backbone::{Input, message::Envelope},
    locks::lock,
    problems::{Problems, Topic},
    resolver::Resolver,
    toolset::{self, Packet},
};

const QUEUED: usize = 256;
/// Connections that may be shaking hands at once. One more ends the oldest.
const UNPROVEN: usize = 256;
const DIAL_TIMEOUT: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection whose data goes unacknowledged for this long is given up, since TCP would retry ever more slowly.
const STALLED: Duration = Duration::from_secs(2);
/// The first and the longest wait between dials.
const REDIAL: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(500));
const LOG_EVERY: Duration = Duration::from_secs(10);

struct Shared {
    key: [u8; 32],
    resolver: Resolver,
    greeting: Greeting,
    peers: BTreeMap<NodeId, Peer>,
    inputs: mpsc::Sender<Input>,
    packets: mpsc::Sender<toolset::Input>,
    problems: Problems,
    /// When a refused connection was last logged, and how many have not been since.
    refused: Mutex<(Option<Instant>, u64)>,
}

#[derive(Default)]
struct Peer {
    /// It has dialled us, so dialling it is worth a try now.
    called: Notify,
    /// Ends its earlier connection to us: the backbone's, and the toolset's.
    replaced: [watch::Sender<()>; 2],
}

pub(crate) struct Links {
    queues: BTreeMap<NodeId, mpsc::Sender<Envelope>>,
    freight: BTreeMap<NodeId, mpsc::Sender<Packet>>,
    dialers: JoinSet<()>,
    listener: AbortHandle,
}

impl Links {
    pub(crate) fn start(
        listener: TcpListener,
        addresses: &BTreeMap<NodeId, String>,
        resolver: Resolver,
        key: [u8; 32],
        greeting: Greeting,
        (inputs, packets): (mpsc::Sender<Input>, mpsc::Sender<toolset::Input>),
        problems: Problems,
    ) -> Self {
        let others: Vec<_> = addresses.iter().filter(|(node, _)| **node != greeting.node).collect();
        let peers = others.iter().map(|(node, _)| (**node, Peer::default())).collect();
        let shared =
            Arc::new(Shared { key, resolver, greeting, peers, inputs, packets, problems, refused: Mutex::default() });
        let (mut queues, mut freight, mut dialers) = (BTreeMap::new(), BTreeMap::new(), JoinSet::new());
        for (node, address) in others {
            let (sender, queue) = mpsc::channel(QUEUED);
            queues.insert(*node, sender);
            dialers.spawn(Arc::clone(&shared).dial(*node, address.clone(), queue));
            let (sender, queue) = mpsc::channel(2 * QUEUED);
            freight.insert(*node, sender);
            dialers.spawn(Arc::clone(&shared).haul(*node, address.clone(), queue));
        }
        Self { queues, freight, dialers, listener: tokio::spawn(shared.listen(listener)).abort_handle() }
    }

    pub(crate) fn send(&self, to: NodeId, envelope: Envelope) {
        let _ = self.queues.get(&to).map(|queue| queue.try_send(envelope));
    }

    pub(crate) fn send_packet(&self, to: NodeId, packet: Packet) {
        if let Some(queue) = self.freight.get(&to) {
            let _ = queue.try_send(packet);
        }
    }

    /// Gives what is queued a moment to leave.
    pub(crate) async fn close(self) {
        drop((self.queues, self.freight));
        let _ = timeout(Duration::from_millis(200), self.dialers.join_all()).await;
        self.listener.abort();
    }
}

impl Shared {
    async fn dial(self: Arc<Self>, node: NodeId, address: String, mut queue: mpsc::Receiver<Envelope>) {
        let mut wait = REDIAL.0;
        while !queue.is_closed() {
            match self.connect(node, &address, false).await {
                Ok(mut stream) => {
                    self.problems.set(Topic::Peer(node), None);
                    let began = Instant::now();
                    while let Some(envelope) =
                        tokio::select! { next = queue.recv() => next, () = stream.closed() => None }
                    {
                        if stream.send(&envelope).await.is_err() {
                            break;
                        }
                    }
                    // A peer that hangs up at once, again and again, is not dialled in a tight loop.
                    wait = if began.elapsed() > REDIAL.1 { REDIAL.0 } else { wait.min(REDIAL.1 / 16) };
                }
                Err(error) => {
                    while queue.try_recv().is_ok() {}
                    if error.kind() == io::ErrorKind::ConnectionRefused {
                        let _ = self.inputs.send(Input::Refused(node)).await;
                    }
                    if error.kind() == NOT_LISTED {
                        let _ = self.inputs.send(Input::NotListed).await;
                    }
                    // A reset is what a node that is just dying gives; the next dial tells more.
                    if error.kind() != io::ErrorKind::ConnectionReset {
                        self.problems.set(
                            Topic::Peer(node),
                            Some(format!("cannot reach node {} at {address}: {}", node.0, describe(&error))),
                        );
                    }
                }
            }
            if !queue.is_closed() {
                let _ = timeout(wait, self.peers[&node].called.notified()).await;
            }
            wait = (wait * 2).min(REDIAL.1);
        }
    }

    async fn connect(&self, node: NodeId, address: &str, freight: bool) -> io::Result<Stream> {
        let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "it does not answer");
        let socket = self.resolver.connect(address, DIAL_TIMEOUT).await?;
        rustix::net::sockopt::set_tcp_user_timeout(&socket, STALLED.as_millis() as u32)?;
        let (stream, answerer) =
            timeout(HANDSHAKE_TIMEOUT, self.greet(socket, true, freight)).await.map_err(silent)?.map_err(|error| {
                let hung_up = error.kind() == io::ErrorKind::UnexpectedEof;
                if hung_up {
                    io::Error::other("it hung up in the handshake; do both have the same secret_file?")
                } else {
                    error
                }
            })?;
        if answerer.node != node {
            return Err(io::Error::other(format!("node {} answers there; correct the cluster file", answerer.node.0)));
        }
        Ok(stream)
    }

    async fn greet(&self, socket: TcpStream, dialled: bool, freight: bool) -> io::Result<(Stream, Greeting)> {
        let mut stream = Stream::open(socket, &self.key, dialled).await?;
        let mut own = self.greeting.clone();
        own.freight = freight;
        stream.send(&own).await?;
        let theirs = self.greeting.check(stream.receive(4096).await?)?;
        Ok((stream, theirs))
    }

    async fn listen(self: Arc<Self>, listener: TcpListener) {
        let mut unproven = VecDeque::<AbortHandle>::new();
        loop {
            let Ok((socket, from)) = listener.accept().await else {
                // Out of descriptors, most likely.
                tokio::time::sleep(REDIAL.1 / 10).await;
                continue;
            };
            let from = SocketAddr::new(from.ip().to_canonical(), from.port());
            unproven.retain(|handshake| !handshake.is_finished());
            unproven.drain(..unproven.len().saturating_sub(UNPROVEN - 1)).for_each(|oldest| oldest.abort());
            let shared = Arc::clone(&self);
            let admit = async move {
                let _ = socket.set_nodelay(true);
                match timeout(HANDSHAKE_TIMEOUT, shared.greet(socket, false, false))
                    .await
                    .unwrap_or_else(|_| Err(io::Error::other("it said nothing")))
                {
                    Ok((stream, Greeting { node, freight, .. })) if shared.peers.contains_key(&node) => {
                        drop(tokio::spawn(shared.read(stream, node, freight, from)))
                    }
                    Ok((_, Greeting { node, .. })) => shared.refuse(
                        from,
                        &format!("it says that it is node {}, which is no peer in this cluster file", node.0),
                    ),
                    Err(error) => shared.refuse(from, &describe(&error)),
                }
            };
            unproven.push_back(tokio::spawn(admit).abort_handle());
        }
    }

    async fn read(self: Arc<Self>, mut stream: Stream, node: NodeId, freight: bool, from: SocketAddr) {
        let peer = &self.peers[&node];
        peer.replaced[usize::from(freight)].send_replace(());
        let mut replaced = peer.replaced[usize::from(freight)].subscribe();
        peer.called.notify_one();
        loop {
            let take_in = async {
                if freight {
                    return self.unload(&mut stream, MAX_MESSAGE_BYTES).await;
                }
                let Some(envelope) = stream.receive(MAX_MESSAGE_BYTES).await? else { return Ok(false) };
                let _ = self.inputs.send(Input::Message(envelope)).await;
                Ok(true)
            };
            match tokio::select! { next = take_in => next, _ = replaced.changed() => return } {
                Ok(true) => {}
                Ok(false) => self.refuse(from, "this release cannot read one of its messages"),
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    return self.refuse(from, &describe(&error));
                }
                Err(_) => return,
            }
        }
    }

    fn refuse(&self, from: SocketAddr, why: &str) {
        let (logged, unlogged) = &mut *lock(&self.refused);
        if logged.is_some_and(|at| at.elapsed() < LOG_EVERY) {
            *unlogged += 1;
            return;
        }
        let others =
            if *unlogged > 0 { format!(" (and {unlogged} more since the last such line)") } else { String::new() };
        tracing::warn!("refused {from}: {why}{others}");
        (*logged, *unlogged) = (Some(Instant::now()), 0);
    }
}

//! The shells of a cluster, simulated: clocks, queues, keepers and disks around the real state machines.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use rcode_ariel::{NodeId, TaskId};

use super::{
    network::Network,
    scripts,
    tools::{Act, Shell},
    traces::Traces,
};
use crate::{
    applet::{Refusal, Terms, Verified},
    backbone::{Backbone, Input, Output, RoleName, message::Body},
    layout::Layout,
    member::{Effect, Member},
    standing::Standing,
    supervision::host::{Command, Event},
    tallies::Counts,
    task::{Failure, Goal, Incarnation, OrderId},
    tom::Time,
};

/// More than any sound run has waiting, or logs.
const RUNAWAY: usize = 50_000;

pub(super) fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A deliberate break of the protocol, made between the machines, to show that the checks can fail.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Sabotage {
    /// Tasks go on after their lease.
    EndlessLease,
    /// An order that is heard again is carried out again.
    RepeatOrders,
    /// A failure is taken for one that was already counted.
    ForgetFailures,
    /// Managers that meet ignore each other.
    NeverYield,
    /// A task is handed its next request while it still owes the answer to one.
    HastyLines,
    /// A state folder is said to be put back, and is not.
    SkipRestore,
    /// Only the writer's own node stores a cell.
    LoseCells,
    /// One heartbeat in a while is all that a node hears.
    DropBeats,
}

pub(super) enum Happening {
    Input(Input),
    Keeper(TaskId, Event),
    /// The process with this pid ends, having been told to.
    Exit(TaskId, u32),
    Tool(Act),
    Tick,
}

/// What the simulation itself knows of a task, within the present life of its node.
#[derive(Default)]
pub(super) struct Truth {
    pub(super) pid: Option<u32>,
    pub(super) failures: u64,
    pub(super) starts: u64,
    /// How often it was ended by an order to restart.
    pub(super) restarts: u64,
    /// A reload has given a reason to end its run.
    is_obsolete: bool,
    order: Option<(OrderId, Goal)>,
    /// The orders under which it was restarted.
    obeyed: Vec<OrderId>,
}

pub(super) struct Node {
    pub(super) member: Member,
    backbone: Backbone,
    pub(super) hung: bool,
    pub(super) frozen: bool,
    /// It cannot store applets.
    pub(super) disk_full: bool,
    pub(super) tasks: BTreeMap<TaskId, Truth>,
    /// What came while it was frozen.
    backlog: VecDeque<Happening>,
    booted: Time,
    /// Its clock's speed, in thousandths.
    pace: u64,
    tick: Time,
    /// Keepers' events keep their order.
    keeper_busy: Time,
}

pub(super) struct World {
    pub(super) random: fastrand::Rng,
    pub(super) now: Time,
    pub(super) layout: Arc<Layout>,
    /// Gives each version of the applet.
    applets: fn(u32) -> Arc<Verified>,
    pub(super) network: Network,
    pub(super) shell: Shell,
    /// Those that are alive.
    pub(super) nodes: BTreeMap<NodeId, Node>,
    pub(super) disks: BTreeMap<NodeId, Standing>,
    /// The cluster file on each machine.
    pub(super) files: BTreeMap<NodeId, Arc<Terms>>,
    /// What all managers have counted, by the version of the applet.
    pub(super) counts: BTreeMap<Option<u32>, Counts>,
    pub(super) traces: Traces,
    /// No node is taken for dead while its tasks run, so none may ever run on two.
    pub(super) is_exclusive: bool,
    pub(super) sabotage: Option<Sabotage>,
    /// The first thing that went wrong.
    pub(super) violation: Option<String>,
    pub(super) log: Vec<String>,
    /// Those for a node's own process name the time of its boot; messages are for whichever is there.
    agenda: BTreeMap<(Time, u64), (NodeId, Option<Time>, Happening)>,
    counter: u64,
}

impl World {
    /// A cluster whose nodes have all just started, from version 1 of the applet.
    pub(super) fn new(seed: u64, nodes: u32, majority: bool) -> Self {
        Self::of(seed, scripts::layout(nodes, majority), scripts::applet)
    }

    pub(super) fn of(seed: u64, layout: Layout, applets: fn(u32) -> Arc<Verified>) -> Self {
        let layout = Arc::new(layout);
        let (terms, mut saved) = (Arc::new(scripts::terms(Arc::clone(&layout))), Standing::default());
        saved.floors.enter(&terms.site);
        saved.accept(applets(1), terms.site.clone(), 1);
        let mut world = Self {
            random: fastrand::Rng::with_seed(seed),
            now: Time(0),
            network: Network { delay: Duration::from_millis(1), ..Network::default() },
            nodes: BTreeMap::new(),
            disks: layout.nodes.iter().map(|node| (*node, saved.clone())).collect(),
            files: layout.nodes.iter().map(|node| (*node, Arc::clone(&terms))).collect(),
            counts: BTreeMap::new(),
            traces: Traces::default(),
            layout,
            applets,
            shell: Shell::default(),
            is_exclusive: false,
            sabotage: None,
            violation: None,
            log: Vec::new(),
            agenda: BTreeMap::new(),
            counter: 0,
        };
        world.ids().into_iter().for_each(|node| world.boot(node));
        world
    }

    pub(super) fn ids(&self) -> Vec<NodeId> {
        self.layout.nodes.iter().copied().collect()
    }

    pub(super) fn note(&mut self, text: impl std::fmt::Display) {
        self.log.push(format!("{:9.3} {text}", self.now.0 as f64 / 1e3));
    }

    pub(super) fn violate(&mut self, what: String) {
        self.note(format_args!("VIOLATION {what}"));
        self.violation.get_or_insert(what);
    }

    pub(super) fn schedule(&mut self, after: Duration, node: NodeId, own: bool, happening: Happening) {
        self.counter += 1;
        let booted = self.nodes.get(&node).map(|node| node.booted).filter(|_| own);
        self.agenda.insert((self.now + after, self.counter), (node, booted, happening));
    }

    pub(super) fn boot(&mut self, id: NodeId) {
        self.now = self.now + Duration::from_micros(1);
        self.note(format_args!("{id} boots"));
        let (terms, mut standing) = (Arc::clone(&self.files[&id]), self.disks[&id].clone());
        standing.submit_to(&terms);
        let member = Member::new(id, Incarnation(self.random.u64(..)), terms, standing, Time(0));
        let (backbone, pace) = (Backbone::new(member.seed(), Time(0)), self.random.u64(990..=1010));
        let tasks = member.terms.layout.hosted_on(id).map(|(task, _)| (task, Truth::default())).collect();
        let (booted, tick, keeper_busy, backlog) = (self.now, Time(0), Time(0), VecDeque::new());
        self.nodes.insert(
            id,
            Node {
                member,
                backbone,
                hung: false,
                frozen: false,
                disk_full: false,
                tasks,
                backlog,
                booted,
                pace,
                tick,
                keeper_busy,
            },
        );
        self.happen(id, Happening::Tick);
    }

    /// Kills a node and its tasks. If only the process dies, its machine tells the others so; a dead machine does not.
    pub(super) fn crash(&mut self, id: NodeId, machine: bool) {
        self.note(format_args!("{id} dies"));
        self.nodes.remove(&id);
        self.shell.lose(id, &self.layout, self.now);
        for peer in self.ids().into_iter().filter(|peer| !machine && *peer != id) {
            if !self.network.cut.contains(&(id, peer)) {
                self.schedule(Duration::from_millis(3), peer, true, Happening::Input(Input::Refused(id)));
            }
        }
    }

    /// Stops a node as SIGTERM does.
    pub(super) fn shut_down(&mut self, id: NodeId) {
        self.note(format_args!("{id} is asked to stop"));
        let now = self.clock(id);
        self.nodes.get_mut(&id).unwrap().member.host.close(now);
        self.happen(id, Happening::Tick);
    }

    /// Puts a cluster file on a machine, and has its node reload it if there is one.
    pub(super) fn reload(&mut self, id: NodeId, terms: &Arc<Terms>, changed: &BTreeSet<TaskId>) {
        self.note(format_args!("{id} gets a file for {}, with {:?}", terms.site, terms.layout.offer().tasks));
        self.files.insert(id, Arc::clone(terms));
        let Some(now) = self.nodes.contains_key(&id).then(|| self.clock(id)) else { return };
        let node = self.nodes.get_mut(&id).unwrap();
        terms.layout.hosted_on(id).for_each(|(task, _)| _ = node.tasks.entry(task).or_default());
        for (task, truth) in &mut node.tasks {
            truth.is_obsolete |= changed.contains(task) || terms.layout.host_of(*task) != Some(id);
        }
        node.member.reload(Arc::clone(terms), changed, now);
        self.happen(id, Happening::Tick);
    }

    /// Freezes or thaws a node together with its tasks. Its clock runs on.
    pub(super) fn freeze(&mut self, id: NodeId, frozen: bool) {
        self.note(format_args!("{id} frozen: {frozen}"));
        let node = self.nodes.get_mut(&id).unwrap();
        node.frozen = frozen;
        let mut backlog = std::mem::take(&mut node.backlog);
        // Either its timers or its sockets are served first.
        if self.random.bool() {
            backlog.push_front(Happening::Tick)
        } else {
            backlog.push_back(Happening::Tick)
        }
        backlog.into_iter().for_each(|happening| self.happen(id, happening));
    }

    /// Has a running task fail. Returns whether it was running.
    pub(super) fn fail(&mut self, task: TaskId, code: i64) -> bool {
        let id = self.layout.tasks[&task].node;
        let running = self.nodes.get(&id).is_some_and(|node| {
            let alive = |(own, seen): (TaskId, &crate::task::Observation)| {
                own == task && seen.condition == crate::task::Condition::Running
            };
            !node.frozen && node.tasks[&task].pid.is_some() && node.member.host.observations().any(alive)
        });
        if running {
            self.note(format_args!("{task} fails"));
            let truth = self.nodes.get_mut(&id).unwrap().tasks.get_mut(&task).unwrap();
            (truth.pid, truth.failures) = (None, truth.failures + 1);
            self.end_run(id, task);
            self.happen(id, Happening::Keeper(task, Event::Ended(Failure { code, text: "simulated".into() })));
            self.keeper_says(id, task, Event::Cleared);
        }
        running
    }

    /// The broker assigns a version to one node.
    pub(super) fn assign(&mut self, id: NodeId, version: u32) {
        if self.nodes.get(&id).is_some_and(|node| !node.disk_full) {
            self.note(format_args!("{id} is assigned version {version}"));
            let assigned = Input::Assigned((self.applets)(version), self.files[&id].site.clone());
            self.schedule(Duration::ZERO, id, true, Happening::Input(assigned));
        }
    }

    pub(super) fn is_running(&self, task: TaskId) -> bool {
        self.nodes.values().any(|node| !node.frozen && node.tasks.get(&task).is_some_and(|truth| truth.pid.is_some()))
    }

    pub(super) fn truth(&self, task: TaskId) -> &Truth {
        &self.nodes[&self.layout.tasks[&task].node].tasks[&task]
    }

    pub(super) fn managers(&self) -> Vec<NodeId> {
        self.nodes
            .iter()
            .filter(|(_, node)| !node.frozen && node.member.role == RoleName::Manager)
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), (id, booted, happening)) = next.remove_entry();
            self.now = self.now.max(at);
            if self.agenda.len() > RUNAWAY || self.log.len() > RUNAWAY {
                self.agenda.clear();
                return self.violate("messages or actions run away".into());
            }
            if self.nodes.get(&id).is_some_and(|node| {
                booted.is_none_or(|booted| booted == node.booted)
                    && (node.tick == at || !matches!(happening, Happening::Tick))
            }) {
                self.happen(id, happening);
                if self.layout.lease.is_some()
                    && scripts::PAIR.iter().all(|task| self.layout.tasks.contains_key(task) && self.is_running(*task))
                    && self.violation.is_none()
                {
                    self.violate("a singleton runs twice".into());
                }
            }
        }
        self.now = self.now.max(end);
    }

    fn clock(&self, id: NodeId) -> Time {
        let node = &self.nodes[&id];
        Time((self.now.0 - node.booted.0) * node.pace / 1000)
    }

    fn happen(&mut self, id: NodeId, happening: Happening) {
        let Some(now) = self.nodes.contains_key(&id).then(|| self.clock(id)) else { return };
        self.shell.set_clock(now);
        let node = self.nodes.get_mut(&id).unwrap();
        let mut inputs = Vec::new();
        match happening {
            _ if node.frozen => return node.backlog.push_back(happening),
            Happening::Input(Input::Message(envelope))
                if self.sabotage == Some(Sabotage::NeverYield)
                    && node.member.role == RoleName::Manager
                    && matches!(envelope.body, Body::Mia(_)) => {}
            Happening::Input(input) => {
                node.member.note_input(&input);
                inputs.push(input);
            }
            Happening::Keeper(task, event) => node.member.hear_keeper(task, event, now),
            Happening::Exit(task, pid) => self.end_process(id, task, Some(pid)),
            Happening::Tool(act) => self.act(id, act, now),
            Happening::Tick => {}
        }
        loop {
            let node = self.nodes.get_mut(&id).unwrap();
            if !node.hung && (!inputs.is_empty() || node.backbone.due() <= now) {
                inputs.drain(..).for_each(|input| node.backbone.handle(now, input));
                node.backbone.advance(now).into_iter().for_each(|output| self.hear_backbone(id, output, now));
            }
            inputs.clear();
            let effects = self.nodes.get_mut(&id).unwrap().member.advance(now);
            let idle = effects.is_empty();
            effects.into_iter().for_each(|effect| self.carry_out(id, effect, &mut inputs, now));
            if !self.nodes.contains_key(&id) {
                return;
            }
            if idle {
                break;
            }
        }
        let node = self.nodes.get_mut(&id).unwrap();
        let due = node.member.due().into_iter().chain((!node.hung).then(|| node.backbone.due())).min().unwrap();
        let tick = Time(node.booted.0 + (due.0 * 1000).div_ceil(node.pace)).max(self.now + Duration::from_micros(1));
        if tick < node.tick || node.tick <= self.now {
            node.tick = tick;
            self.schedule(tick - self.now, id, true, Happening::Tick);
        }
    }

    fn hear_backbone(&mut self, id: NodeId, mut output: Output, now: Time) {
        let node = self.nodes.get_mut(&id).unwrap();
        match (&mut output, self.sabotage) {
            (Output::Lease { until, .. }, Some(Sabotage::EndlessLease)) if until.0 > 0 => {
                *until = Time(u64::MAX / 2000)
            }

            (Output::Orders(orders), sabotage) => {
                for (task, order) in orders {
                    node.tasks.entry(*task).and_modify(|truth| truth.order = Some((order.id, order.goal)));
                    if let (Goal::Run { replaces: Some(run) }, Some(Sabotage::RepeatOrders)) =
                        (&mut order.goal, sabotage)
                    {
                        let running =
                            node.member.host.observations().find(|(own, seen)| own == task && seen.pid.is_some());
                        *run = running.map_or(*run, |(_, seen)| seen.run);
                    }
                }
            }
            _ => {}
        }
        node.member.hear_backbone(output, now);
    }

    fn carry_out(&mut self, id: NodeId, effect: Effect, inputs: &mut Vec<Input>, now: Time) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        match effect {
            Effect::Backbone(Input::Observed(task, mut seen)) if self.sabotage == Some(Sabotage::ForgetFailures) => {
                seen.failures = seen.failures.min(1);
                inputs.push(Input::Observed(task, seen));
            }
            Effect::Backbone(input) => {
                if let Input::Observed(task, seen) = &input {
                    self.overhear(*task, seen);
                }
                inputs.push(input);
            }
            Effect::Revive(seed) => (node.backbone, node.hung) = (Backbone::new(*seed, now), false),
            Effect::Start(task, run, told) => {
                self.keep(id, task, Command::Start);
                self.begin_run(id, task, run, told);
            }
            Effect::Dismiss(task) => {
                if node.tasks.remove(&task).is_none_or(|truth| truth.pid.is_some()) {
                    self.violate(format!("{task} loses its keeper while it runs, or twice"));
                }
            }
            Effect::Tool(output) => self.serve_toolset(id, output),
            Effect::Keeper(task, command) => self.keep(id, task, command),
            Effect::Send(to, mut envelope) => {
                if self.random.u8(..100) == 0 {
                    envelope = serde_json::from_slice(&serde_json::to_vec(&envelope).unwrap()).unwrap();
                }
                if let Body::Taia(taia) = &envelope.body {
                    self.network.observations += taia.report.observations.len();
                }
                let delays = self.network.carry(id, to, &mut self.random);
                for (envelope, delay) in std::iter::repeat_n(envelope, delays.len()).zip(delays) {
                    self.schedule(delay, to, false, Happening::Input(Input::Message(envelope)));
                }
            }
            Effect::Examine(digest, file) => {
                let applet = (self.applets)(rcode_proto::Applet::open(file.clone()).unwrap().content().version);
                assert_eq!(*applet.signed.file(), file);
                let outcome = if node.disk_full { Err(Refusal::passing("disk full")) } else { Ok(applet) };
                self.schedule(Duration::from_millis(3), id, true, Happening::Input(Input::Examined(digest, outcome)));
            }
            Effect::Save(standing) => {
                let saved = &self.disks[&id];
                if standing.origin.is(&saved.origin)
                    && standing.id().zip(saved.id()).is_some_and(|(new, old)| new.version < old.version)
                {
                    self.violate(format!("{id} went back to an older version"));
                }
                self.disks.insert(id, standing);
            }
            Effect::Answer(_, outcome) => self.note(format_args!("{id} answers {outcome:?}")),
            Effect::Note { text, .. } => self.note(format_args!("{id}: {text}")),
            Effect::Count(applet, counts) => *self.counts.entry(applet.map(|id| id.version)).or_default() += counts,
            Effect::History(news) => {
                if !self.traces.hear(id, node.member.incarnation, news) {
                    self.violate(format!("{id} changes an incident that has ended"));
                }
            }
            Effect::Hang => node.hung = true,
            Effect::Exit | Effect::Drop(_) => self.crash(id, false),
        }
    }

    fn keep(&mut self, id: NodeId, task: TaskId, command: Command) {
        let runs = |node: &Node| node.tasks.get(&task).is_some_and(|truth| truth.pid.is_some());
        if self.is_exclusive && command == Command::Start && self.nodes.values().any(runs) {
            self.violate(format!("{task} is started on {id} while it runs"));
        }
        let node = self.nodes.get_mut(&id).unwrap();
        let relaunching = !node.member.host.is_fenced() && !node.member.host.is_closing();
        let truth = node.tasks.get_mut(&task).unwrap();
        match (command, truth.pid) {
            (Command::Start, Some(_)) => self.violate(format!("{task} is started while it runs")),
            (Command::Start, None) => {
                self.counter += 1;
                let pid = self.counter as u32;
                (truth.pid, truth.starts, truth.is_obsolete) = (Some(pid), truth.starts + 1, false);
                self.keeper_says(id, task, Event::Started { pid });
            }
            (Command::Terminate, Some(pid)) => {
                if let Some((order, Goal::Run { .. })) = truth.order.filter(|_| relaunching && !truth.is_obsolete) {
                    let twice = truth.obeyed.contains(&order);
                    truth.obeyed.push(order);
                    truth.restarts += 1;
                    if twice {
                        self.violate(format!("an order restarts {task} twice"));
                    }
                }
                let slow = self.random.u8(..4) == 0;
                let delay = Duration::from_millis(self.random.u64(..if slow { 600 } else { 5 }));
                self.schedule(delay, id, true, Happening::Exit(task, pid));
            }
            (Command::Kill, pid) => self.end_process(id, task, pid),
            (Command::Terminate, None) | (Command::Freeze | Command::Thaw, _) => {}
        }
    }

    fn end_process(&mut self, id: NodeId, task: TaskId, pid: Option<u32>) {
        let truth = self.nodes.get_mut(&id).unwrap().tasks.get_mut(&task);
        if truth.and_then(|truth| truth.pid.take_if(|own| Some(*own) == pid)).is_some() {
            self.end_run(id, task);
            self.keeper_says(id, task, Event::Ended(Failure { code: 143, text: "terminated".into() }));
            self.keeper_says(id, task, Event::Cleared);
        }
    }

    pub(super) fn keeper_says(&mut self, id: NodeId, task: TaskId, event: Event) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        node.keeper_busy = node.keeper_busy.max(self.now) + Duration::from_micros(self.random.u64(1..1000));
        let delay = node.keeper_busy - self.now;
        self.schedule(delay, id, true, Happening::Keeper(task, event));
    }
}

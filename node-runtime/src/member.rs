//! All of a node that outlives its backbone, as a state machine: its tasks, its tools, its guard, and the copies from
//! which a hung backbone is revived. The live node and the cluster simulation both drive this.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use rcode_ariel::{NodeId, TaskId};
use rcode_proto::Digest;

use crate::{
    applet::{AppletId, Refusal, Terms},
    backbone::{
        self, RoleName, Seed,
        ledger::{Delta, Ledger},
        message::{Body, Envelope, Stamp},
        timeouts_of,
    },
    counters::Counters,
    guard::Guard,
    standing::Standing,
    supervision::host::{self, Command, Event, Host},
    tallies::Counts,
    task::{Incarnation, RunId},
    tom::Time,
    toolset::{self, Around, Strike, Toolset},
    trace::{Act, End, News, Outcome, Step, Trace},
};

/// What the shell must do.
pub(crate) enum Effect {
    Backbone(backbone::Input),
    /// Leave the backbone to itself, hear no more from it, and start one from this.
    Revive(Box<Seed>),
    /// Begin this run, and tell it this period for its heartbeats.
    Start(TaskId, RunId, Duration),
    /// Any other command.
    Keeper(TaskId, Command),
    /// The task has left this node.
    Dismiss(TaskId),
    Tool(toolset::Output),
    Send(NodeId, Envelope),
    Examine(Digest, Bytes),
    Save(Standing),
    /// Tell the broker, once all that was to be saved is.
    Answer(Digest, Result<(), Refusal>),
    Count(Option<AppletId>, Counts),
    History(News),
    Note {
        text: String,
        warning: bool,
    },
    Exit,
    /// Injected faults: hang the backbone; crash, and start again after this long.
    Hang,
    Drop(Duration),
}

impl Effect {
    /// Whether it may come after those that recovery waits for. All that ends the node is among them.
    pub(crate) fn can_wait(&self) -> bool {
        matches!(self, Self::Note { .. } | Self::Exit | Self::Drop(_))
    }
}

pub(crate) struct Member {
    pub(crate) me: NodeId,
    pub(crate) incarnation: Incarnation,
    pub(crate) terms: Arc<Terms>,
    pub(crate) host: Host,
    pub(crate) toolset: Toolset,
    pub(crate) ledger: Ledger,
    pub(crate) standing: Standing,
    pub(crate) role: RoleName,
    pub(crate) counters: Counters,
    /// The shell sees the backbone at work, so its silence is no hang.
    pub(crate) is_backbone_busy: bool,
    doomed: BTreeMap<NodeId, Incarnation>,
    departed: BTreeMap<NodeId, Incarnation>,
    guard: Guard,
    /// An injection has hung the backbone.
    is_tampered: bool,
    /// When the guard found it hung, and whether that was injected, until the new one has its place in the cluster.
    revival: Option<(Time, bool)>,
    leaving: bool,
    /// Tasks of which the toolset has yet to hear that something has changed.
    changed: Vec<TaskId>,
    effects: Vec<Effect>,
}

impl Member {
    pub(crate) fn new(me: NodeId, incarnation: Incarnation, terms: Arc<Terms>, standing: Standing, now: Time) -> Self {
        let ledger = Ledger::default();
        let (host, guard) =
            (Host::new(&terms.layout, me, incarnation), Guard::new(timeouts_of(&ledger, &standing), now));
        let mut member = Self {
            me,
            incarnation,
            toolset: Toolset::new(me, incarnation, Arc::clone(&terms.layout)),
            terms,
            host,
            ledger,
            standing,
            role: RoleName::Electing,
            counters: Counters::default(),
            is_backbone_busy: false,
            doomed: BTreeMap::new(),
            departed: BTreeMap::new(),
            guard,
            is_tampered: false,
            revival: None,
            leaving: false,
            changed: Vec::new(),
            effects: Vec::new(),
        };
        member.equip(now);
        member
    }

    fn tools(&mut self, now: Time) -> (&mut Toolset, Around<'_>) {
        (&mut self.toolset, Around { ledger: &self.ledger, host: &mut self.host, now })
    }

    fn equip(&mut self, now: Time) {
        let (applet, layout) = (self.standing.applet.clone(), Arc::clone(&self.terms.layout));
        let (toolset, around) = self.tools(now);
        toolset.equip(around, applet.as_ref().map(|applet| &applet.program), &layout);
    }

    /// Takes up a new cluster file, in which the programs of the `changed` tasks are others.
    pub(crate) fn reload(&mut self, terms: Arc<Terms>, changed: &BTreeSet<TaskId>, now: Time) {
        self.host.reload(&terms.layout, self.me, changed, now);
        self.effects.push(Effect::Backbone(backbone::Input::Reload(Arc::clone(&terms))));
        self.terms = terms;
        // Not waiting for the backbone, which may hang.
        self.activate(self.standing.clone(), now);
    }

    fn activate(&mut self, mut standing: Standing, now: Time) {
        // The backbone may have said this before it heard of a reload.
        standing.submit_to(&self.terms);
        let note = match (standing.id(), &standing.withdrawn) {
            (id, _) if id == self.standing.id() => None,
            (Some(id), _) => Some(Effect::Note { text: format!("{id} is in force"), warning: false }),
            (None, withdrawn) => withdrawn.clone().map(|(_, text)| Effect::Note { text, warning: true }),
        };
        let is_another = standing.id() != self.standing.id();
        self.counters.swaps += u64::from(is_another && standing.id().is_some());
        self.effects.extend(note);
        self.standing = standing.clone();
        self.equip(now);
        if is_another {
            let (toolset, around) = self.tools(now);
            toolset.arm(around);
        }
        self.effects.push(Effect::Save(standing));
    }

    fn mirror(&mut self, delta: Delta, now: Time) {
        let has_nodes = !delta.nodes.is_empty();
        for (task, entry) in &delta.tasks {
            entry.seen.iter().for_each(|seen| self.host.acknowledge(*task, seen));
            self.changed.push(*task);
        }
        self.ledger.apply(delta, now);
        self.guard.retime(timeouts_of(&self.ledger, &self.standing), now);
        if has_nodes {
            let (toolset, around) = self.tools(now);
            toolset.review_nodes(around);
        }
    }

    pub(crate) fn seed(&self) -> Seed {
        Seed {
            me: self.me,
            incarnation: self.incarnation,
            terms: Arc::clone(&self.terms),
            ledger: self.ledger.clone(),
            standing: self.standing.clone(),
            roster: self.host.roster(),
            observations: self.host.reported().map(|(task, observation)| (task, observation.clone())).collect(),
            doomed: self.doomed.clone(),
            departed: self.departed.clone(),
        }
    }

    /// Sees an input on its way to the backbone. A peer says only once that it leaves, so that must outlive a hang.
    pub(crate) fn note_input(&mut self, input: &backbone::Input) {
        if let backbone::Input::Message(Envelope { from, stamp, body: Body::Bye, .. }) = input
            && self.terms.layout.nodes.contains(from)
        {
            self.departed.insert(*from, stamp.incarnation);
        }
    }

    pub(crate) fn hear_backbone(&mut self, output: backbone::Output, now: Time) {
        use backbone::Output;
        match output {
            Output::Orders(orders) => orders.into_iter().for_each(|(task, order)| self.host.order(task, order, now)),
            Output::Lease { until, may_launch } => self.host.lease(until, may_launch, now),
            Output::Mirror(delta) => self.mirror(*delta, now),
            Output::Chore(id, deed) => self.hear_workshop(toolset::Input::Chore(id, deed), now),
            Output::Role(role) => {
                self.effects.extend((role != RoleName::Manager).then_some(Effect::History(News::Interrupted)));
                self.role = role;
                self.record_revival(now);
            }
            Output::History(news) => self.record(news),
            Output::Alive => self.guard.clear(now),
            Output::Activate(standing) => self.activate(*standing, now),
            Output::Send(way, envelope) => self.effects.push(Effect::Send(way, envelope)),
            Output::Examine(digest, file) => self.effects.push(Effect::Examine(digest, file)),
            Output::Answer(digest, outcome) => self.effects.push(Effect::Answer(digest, outcome)),
            Output::Note { text, warning } => self.effects.push(Effect::Note { text, warning }),
            Output::Count(applet, counts) => {
                self.counters.counts += counts;
                self.effects.push(Effect::Count(applet, counts));
            }
            Output::Left => self.effects.push(Effect::Exit),
        }
    }

    fn record(&mut self, news: News) {
        self.counters.hear(&news);
        self.effects.push(Effect::History(news));
    }

    /// The guard's own recovery is an incident too.
    fn record_revival(&mut self, now: Time) {
        let Some((detected, injected)) = self.revival.take_if(|_| self.role != RoleName::Electing) else { return };
        let (trigger, applet) = (format!("a hang of the backbone of {}", self.me), self.standing.applet.clone());
        let end = Some((End::Done("in place; the tasks ran on".to_owned()), now));
        let trace = Trace {
            steps: vec![Step { act: Act::Own(format!("REVIVE {}", self.me)), line: None, end }],
            outcome: Outcome::Recovered,
            took: Some(now - detected),
            ..Trace::new((detected, 0), detected, trigger, injected, applet)
        };
        for news in [News::Began { is_traced: true }, News::Took(now - detected), News::Trace(trace.into())] {
            self.record(news);
        }
    }

    pub(crate) fn hear_keeper(&mut self, task: TaskId, event: Event, now: Time) {
        self.host.event(task, event, now);
        self.changed.push(task);
    }

    pub(crate) fn hear_workshop(&mut self, input: toolset::Input, now: Time) {
        let (toolset, around) = self.tools(now);
        toolset.handle(around, input);
    }

    /// Whether [`Self::is_backbone_busy`] may count in the next [`Self::advance`].
    pub(crate) fn is_backbone_overdue(&self) -> bool {
        self.guard.is_last_look()
    }

    /// When [`Self::advance`] is next due.
    pub(crate) fn due(&self) -> Option<Time> {
        [self.host.next_deadline(), self.guard.next_deadline(), self.toolset.next_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// Serves the time-outs that are due, and returns all that is to be done.
    pub(crate) fn advance(&mut self, now: Time) -> Vec<Effect> {
        self.host.tick(now);
        // The host's first: a restart should not wait for messages and notes.
        let mut effects = Vec::new();
        self.settle(&mut effects, now);
        let (toolset, around) = self.tools(now);
        toolset.tick(around);
        self.settle(&mut effects, now);
        effects.extend(self.toolset.take_outputs().into_iter().map(|output| match output {
            toolset::Output::Done(chore) => Effect::Backbone(backbone::Input::Done(chore)),
            toolset::Output::Failed(chore, why) => Effect::Backbone(backbone::Input::Failed(chore, why)),
            toolset::Output::Note { text, warning } => Effect::Note { text, warning },
            toolset::Output::Strike(Strike::Backbone) => {
                self.is_tampered = true;
                Effect::Hang
            }
            toolset::Output::Strike(Strike::Drop(absence)) => Effect::Drop(absence),
            toolset::Output::Strike(Strike::Peer(node, incarnation)) => {
                self.doomed.insert(node, incarnation);
                Effect::Backbone(backbone::Input::Doomed(node, incarnation))
            }
            output => Effect::Tool(output),
        }));
        // What the backbone decided reads better before what came of it.
        let notes: Vec<_> = effects.extract_if(.., |effect| matches!(effect, Effect::Note { .. })).collect();
        effects.append(&mut self.effects);
        effects.extend(notes);
        if self.guard.tick(now) {
            self.on_backbone_silent(&mut effects, now);
        }
        if !self.leaving && self.host.is_closed() {
            self.leaving = true;
            effects.push(Effect::Backbone(backbone::Input::Leave));
        }
        effects
    }

    /// The peers hear of it either way, so that they do not take the whole node for dead.
    fn on_backbone_silent(&mut self, effects: &mut Vec<Effect>, now: Time) {
        let (from, stamp) = (self.me, Stamp { incarnation: self.incarnation, time: now });
        let body = if self.is_backbone_busy { Body::Busy } else { Body::Teif };
        for to in self.terms.layout.nodes.iter().copied().filter(|node| *node != from) {
            let envelope = Envelope { from, to, via: None, stamp, echo: None, hears: None, body: body.clone() };
            effects.push(Effect::Send(to, envelope));
        }
        if self.is_backbone_busy {
            return;
        }
        effects
            .push(Effect::Note { text: "this node's backbone hangs; reviving it in place".to_owned(), warning: true });
        self.revival = Some((now, std::mem::take(&mut self.is_tampered)));
        effects.push(Effect::Revive(Box::new(self.seed())));
        self.role = RoleName::Electing;
        self.leaving = false;
    }

    /// Takes the host's outputs, and lets the tools follow each change, which may bring more.
    fn settle(&mut self, effects: &mut Vec<Effect>, now: Time) {
        loop {
            for output in self.host.take_outputs() {
                effects.push(match output {
                    host::Output::Keeper(task, Command::Start) => {
                        self.changed.push(task);
                        let run = self.host.run(task).map(|run| run.id).unwrap_or_default();
                        let (toolset, around) = self.tools(now);
                        Effect::Start(task, run, toolset.begin_run(around, task, run))
                    }
                    host::Output::Keeper(task, command) => {
                        self.changed.push(task);
                        Effect::Keeper(task, command)
                    }
                    host::Output::Observed(task, observation) => {
                        self.changed.push(task);
                        Effect::Backbone(backbone::Input::Observed(task, observation))
                    }
                    host::Output::Roster(roster) => Effect::Backbone(backbone::Input::Roster(roster)),
                    host::Output::Gone(task) => {
                        self.toolset.forget(task);
                        self.changed.push(task);
                        Effect::Dismiss(task)
                    }
                    host::Output::Reorder => Effect::Backbone(backbone::Input::Reorder),
                    host::Output::Note { text, warning } => Effect::Note { text, warning },
                });
            }
            if self.changed.is_empty() {
                return;
            }
            let changed = std::mem::take(&mut self.changed);
            let (toolset, around) = self.tools(now);
            toolset.review(around, &changed);
        }
    }
}

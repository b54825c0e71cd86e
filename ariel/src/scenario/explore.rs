//! Tries every order of a few faults, breadth first, so that each finding comes with its shortest scenario.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use super::{Setting, faults, world::World};
use crate::{
    Entity, Invariant, NodeId, Program, Run, State, TaskId,
    events::Event,
    rcode::{Op, Operand},
    wording::list,
};

/// Findings of each kind that are reported. The rest are counted.
const REPORTED: usize = 100;

/// What to explore.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Explorer {
    /// The most faults in a scenario. A node's return is not one.
    pub faults: usize,
    /// Whether several faults may also come before one run.
    pub bursts: bool,
    /// It stops when it has seen this many states.
    pub max_states: usize,
    /// What must hold after each recovery.
    pub invariants: Vec<Invariant>,
    /// The cluster around the script.
    pub setting: Setting,
}

impl Default for Explorer {
    fn default() -> Self {
        Self { faults: 2, bursts: false, max_states: 1_000_000, invariants: Vec::new(), setting: Setting::default() }
    }
}

/// The kinds of thing that can be wrong with a strategy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum FindingKind {
    /// An invariant is false after a recovery.
    Invariant,
    /// An error stays pending.
    Unhandled,
    /// A branch acts on every run, with no new fault.
    Refires,
    /// No scenario takes a branch.
    Unreached,
}

/// One thing wrong.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// What kind it is.
    pub kind: FindingKind,
    /// What happens.
    pub message: String,
    /// The line of the branch that it is about, if it is about one.
    pub line: Option<u32>,
    /// The shortest events file that shows it. Nothing shows that a branch is not reached.
    pub events: Option<String>,
}

/// The outcome.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Exploration {
    /// By kind, and within one the shortest first.
    pub findings: Vec<Finding>,
    /// Findings beyond the first 100 of their kind.
    pub unreported: usize,
    /// The different states that were reached.
    pub states: usize,
    /// Whether every scenario was tried. If not, no branch is reported as unreached.
    pub complete: bool,
}

/// The last event of a scenario. The scenarios form a tree, and a state is rebuilt by playing its path.
#[derive(Clone, Copy)]
struct Stop {
    before: Option<usize>,
    event: Event,
    /// The next event comes in the same burst.
    open: bool,
    faults: usize,
}

/// What a finding is about. Each is reported once.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    Entity(Entity),
    Index(usize),
}

struct Search<'a> {
    options: &'a Explorer,
    program: &'a Program,
    start: World,
    /// Lines that put a simulation in the state that the search starts from.
    prelude: String,
    stops: Vec<Stop>,
    /// The fewest faults with which each state was reached.
    seen: HashMap<u64, usize>,
    entered: Vec<bool>,
    /// The actions that come on every run even without a fault.
    habitual: BTreeSet<usize>,
    reported: HashSet<(FindingKind, Subject)>,
    outcome: Exploration,
}

impl Explorer {
    /// Explores `program`. Now and then `progress` is told how many states have been seen.
    pub fn explore(&self, program: &Arc<Program>, mut progress: impl FnMut(usize)) -> Exploration {
        let mut search = Search::new(self, program);
        let watchdogs = faults::watchdogs(program, &self.setting.cluster);
        let possible = |event| match event {
            Event::Error(task, code) => Some(Event::Error(task, watchdogs.get(&task).copied().unwrap_or(Some(code))?)),
            other => Some(other),
        };
        let scripts = [program].into_iter().chain(self.invariants.iter().map(|invariant| &invariant.program));
        let mentioned = scripts.flat_map(|script| faults::of(script, &search.start.database));
        let mut known = BTreeSet::new();
        let events = Vec::from_iter(mentioned.filter_map(possible).filter(|event| known.insert(*event)));
        let mut complete = search.expand(None, &events, &mut progress);
        let mut next = 0;
        while complete && next < search.stops.len() {
            complete = search.expand(Some(next), &events, &mut progress);
            next += 1;
        }
        if complete {
            search.report_unreached();
        }
        search.outcome.findings.sort_by_key(|finding| finding.kind);
        Exploration { states: search.seen.len(), complete, ..search.outcome }
    }
}

impl<'a> Search<'a> {
    fn new(options: &'a Explorer, program: &'a Arc<Program>) -> Self {
        let (needs, mut setting) = (&program.needs, options.setting.clone());
        setting.waiting.extend(faults::tests(program, &setting.cluster));
        let named =
            options.invariants.iter().flat_map(|invariant| invariant.program.needs.tasks.difference(&needs.tasks));
        let mut extra: BTreeSet<TaskId> = named.copied().collect();
        // A script about `T*` alone needs some tasks to be tried on.
        if needs.any_task && needs.tasks.is_empty() && setting.cluster.tasks.is_empty() {
            extra.extend([TaskId(1), TaskId(2)]);
        }
        let any_node = program.image.code.iter().any(|op| op.operands().any(|operand| operand == Operand::AllNodes));
        let stand_in = (any_node && needs.nodes.is_empty() && setting.cluster.nodes.is_empty()).then_some(NodeId(0));
        let nodes =
            options.invariants.iter().flat_map(|invariant| &invariant.program.needs.nodes).copied().chain(stand_in);
        let start =
            World::new(program, &setting, extra.iter().map(|task| Entity::Task(*task)).chain(nodes.map(Entity::Node)));
        let opening = extra.into_iter().map(Event::Good).chain(setting.waiting.iter().copied().map(Event::Waiting));
        let opening: Vec<_> = opening.map(|event| event.to_string()).collect();
        let mut search = Self {
            options,
            program,
            prelude: if opening.is_empty() { String::new() } else { opening.join("; ") + "\n" },
            stops: Vec::new(),
            seen: [(start.fingerprint(), 0)].into(),
            entered: vec![false; program.instructions()],
            habitual: BTreeSet::new(),
            reported: HashSet::new(),
            outcome: Exploration::default(),
            start,
        };
        search.habitual = search.repeated(search.start.clone());
        search
    }

    fn recover(&mut self, world: &mut World) -> Run {
        let run = world.recover();
        run.entered.iter().for_each(|at| self.entered[*at] = true);
        run
    }

    /// The instructions that act in both of two runs for which there is no new cause.
    fn repeated(&mut self, mut world: World) -> BTreeSet<usize> {
        let mut acting = || {
            self.recover(&mut world)
                .steps
                .iter()
                .filter(|step| step.line.is_some())
                .map(|step| step.at)
                .collect::<BTreeSet<_>>()
        };
        let first = acting();
        if first.is_empty() { first } else { &first & &acting() }
    }

    fn path(&self, last: Option<Stop>) -> Vec<Stop> {
        let mut path: Vec<_> = std::iter::successors(last, |stop| stop.before.map(|index| self.stops[index])).collect();
        path.reverse();
        path
    }

    /// Tries every event after the scenario that ends at `from`. Returns false if the bound on states is reached.
    fn expand(&mut self, from: Option<usize>, events: &[Event], progress: &mut impl FnMut(usize)) -> bool {
        let last = from.map(|index| self.stops[index]);
        // The state after the last run, and that with the events of an open burst.
        let (mut settled, mut world) = (self.start.clone(), self.start.clone());
        for stop in self.path(last) {
            world.apply(stop.event);
            if !stop.open {
                world.recover();
                settled = world.clone();
            }
        }
        let idle = settled.clone().recover();
        for event in events {
            let is_down = |node| world.database.get(node).is_some_and(|record| record.dead);
            let faults = last.map_or(0, |stop| stop.faults) + usize::from(!matches!(event, Event::Up(_)));
            let futile = matches!(*event, Event::Up(node) if !is_down(node))
                || matches!(*event, Event::Down(node) if is_down(node));
            if faults > self.options.faults || futile {
                continue;
            }
            let mut next = world.clone();
            if !next.apply(*event) {
                continue;
            }
            if self.seen.len() >= self.options.max_states {
                return false;
            }
            let stop = Stop { before: from, event: *event, open: false, faults };
            if self.options.bursts
                && faults < self.options.faults
                && self.is_new(next.fingerprint() ^ settled.fingerprint().rotate_left(1), faults)
            {
                self.stops.push(Stop { open: true, ..stop });
            }
            let run = self.recover(&mut next);
            self.check_handled(stop, &settled, &next, run.steps == idle.steps);
            if self.is_new(next.fingerprint(), faults) {
                self.check_state(stop, &next);
                let returns = next.database.down().next().is_some();
                self.stops.extend((faults < self.options.faults || returns).then_some(stop));
            } else if from.is_none() {
                // The state that the search starts from has been seen, but not yet after a recovery.
                self.check_state(stop, &next);
            }
            progress(self.seen.len());
        }
        true
    }

    fn is_new(&mut self, fingerprint: u64, faults: usize) -> bool {
        let fewest = self.seen.entry(fingerprint).or_insert(usize::MAX);
        faults < std::mem::replace(fewest, faults.min(*fewest))
    }

    /// Looks at the errors that came since `before`. The run is `unmoved` if it did only what it would have done anyway.
    fn check_handled(&mut self, stop: Stop, before: &World, after: &World, unmoved: bool) {
        let records = before.database.iter().zip(after.database.iter());
        let left: Vec<Entity> = records
            .filter(|((_, old), (_, new))| new.faulty() && !old.faulty())
            .map(|((entity, _), _)| entity)
            .collect();
        let Some(&first) = left.first() else { return };
        if unmoved {
            // A node that took no task with it matters only to a script that looks at nodes.
            if matches!(first, Entity::Task(_)) || self.program.needs.has_nodes {
                let subject = stop.event.entities().next().unwrap_or(first);
                let message = || {
                    format!(
                        "no section handles `{}`: errors stay pending on {}",
                        stop.event,
                        list(left.iter()).unwrap_or_default()
                    )
                };
                self.report(FindingKind::Unhandled, Subject::Entity(subject), None, |search| {
                    (message(), Some(search.events(stop)))
                });
            }
            return;
        }
        let mut later = after.clone();
        later.recover();
        if let Some(&stranded) =
            left.iter().find(|entity| later.database.get(**entity).is_some_and(|record| !record.faulty()))
        {
            let message = format!(
                "the error of {stranded} stays pending until something else wakes RINT: the run that it woke handles only another"
            );
            self.report(FindingKind::Unhandled, Subject::Entity(stranded), None, |search| {
                (message, Some(search.events(stop)))
            });
        }
    }

    fn check_state(&mut self, stop: Stop, world: &World) {
        let mut truth = None;
        for (index, invariant) in self.options.invariants.iter().enumerate() {
            let truth = truth.get_or_insert_with(|| world.truth());
            if !world.rint.holds(&invariant.program, truth) {
                let message = format!("`{}` is false after this recovery", invariant.text);
                self.report(FindingKind::Invariant, Subject::Index(index), None, |search| {
                    (message, Some(search.events(stop)))
                });
            }
        }
        for at in &self.repeated(world.clone()) - &self.habitual {
            let Some(branch) = self.branch_around(at) else { continue };
            self.report(FindingKind::Refires, Subject::Index(branch), Some(branch), |search| {
                let message = "this branch fires again on every later run, with no new fault".to_owned();
                (message, Some(search.events(stop) + &wakes(world.clone())))
            });
        }
    }

    /// The innermost branch whose body holds the instruction at `at`.
    fn branch_around(&self, at: usize) -> Option<usize> {
        (0..at).rev().find(
            |index| matches!(self.program.image.code[*index], Op::Enter { len, .. } if at <= index + len as usize),
        )
    }

    fn report_unreached(&mut self) {
        let (program, faults, mut skip_to) = (self.program, self.options.faults, 0);
        for (at, op) in program.image.code.iter().enumerate() {
            if let Op::Enter { len, kind } = op
                && at >= skip_to
                && !self.entered[at]
            {
                // Those inside it are no further news.
                skip_to = at + 1 + *len as usize;
                let message = format!(
                    "this {kind} branch is not reached with up to {faults} fault{}",
                    if faults == 1 { "" } else { "s" }
                );
                self.report(FindingKind::Unreached, Subject::Index(at), Some(at), |_| (message, None));
            }
        }
    }

    fn report(
        &mut self,
        kind: FindingKind,
        subject: Subject,
        at: Option<usize>,
        tell: impl FnOnce(&Self) -> (String, Option<String>),
    ) {
        if !self.reported.insert((kind, subject)) {
            return;
        }
        if self.outcome.findings.iter().filter(|finding| finding.kind == kind).count() >= REPORTED {
            self.outcome.unreported += 1;
            return;
        }
        let (message, events) = tell(self);
        self.outcome.findings.push(Finding { kind, message, line: at.map(|at| self.program.image.lines[at]), events });
    }

    fn events(&self, last: Stop) -> String {
        let lines = self
            .path(Some(last))
            .into_iter()
            .map(|stop| format!("{}{}", stop.event, if stop.open { "; " } else { "\n" }));
        self.prelude.clone() + &lines.collect::<String>()
    }
}

/// Two lines that wake RINT and change nothing: a task's report of the phase that it is in, where one is running.
fn wakes(mut world: World) -> String {
    let mut wake = || {
        let running = world.database.iter().find_map(|(entity, record)| match entity {
            Entity::Task(task) if record.state == State::Running => Some(Event::Phase(task, record.phase)),
            _ => None,
        });
        world.recover();
        format!("{}  # no fault: it only wakes RINT\n", running.unwrap_or(Event::Wake))
    };
    wake() + &wake()
}

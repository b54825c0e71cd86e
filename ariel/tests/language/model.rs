//! The language a second time, as plainly as possible: it walks the tree, and shares nothing with the crate.

use std::collections::{BTreeMap, BTreeSet};

use crate::tree::{
    Event, Expression, GROUPS, Guard, NODES, SPARE, Script, Statement, Subject, TASKS, Target, Thing, alpha, host,
};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Waiting,
    Running,
    Stopped,
}

#[derive(Debug, Clone, Default)]
struct Facts {
    state: State,
    dead: bool,
    count: i64,
    score: f64,
    phase: i64,
    started: bool,
    restarted: bool,
    isolated: bool,
    returned: bool,
    awaits: Option<u32>,
}

#[derive(Debug, Clone, Default)]
struct World {
    facts: BTreeMap<Thing, Facts>,
    /// Every pending error, oldest first.
    errors: Vec<(Thing, i64)>,
    variables: BTreeMap<char, i64>,
}

/// An entity of a guard, and the member that stands in its place.
type StandIn = Option<(Subject, Thing)>;

fn members(subject: Subject, stand_in: StandIn) -> Vec<Thing> {
    match (subject, stand_in) {
        (_, Some((replaced, member))) if replaced == subject => vec![member],
        (Subject::One(thing), _) => vec![thing],
        (Subject::Group(index), _) => GROUPS[index].iter().copied().map(Thing::Task).collect(),
        (Subject::AllTasks, _) => TASKS.map(Thing::Task).into(),
        (Subject::AllNodes, _) => NODES.map(Thing::Node).into(),
    }
}

fn tasks_on(node: u32) -> impl Iterator<Item = Thing> {
    TASKS.into_iter().filter(move |task| host(*task) == node).map(Thing::Task)
}

fn compare(left: i64, sign: &str, right: i64) -> bool {
    match sign {
        "==" => left == right,
        "!=" => left != right,
        "<" => left < right,
        "<=" => left <= right,
        ">" => left > right,
        _ => left >= right,
    }
}

impl World {
    fn of(&mut self, thing: Thing) -> &mut Facts {
        self.facts.get_mut(&thing).unwrap()
    }

    fn faulty(&self, thing: Thing) -> bool {
        self.errors.iter().any(|(owner, _)| *owner == thing)
    }

    fn is(&self, status: &str, things: &[Thing]) -> bool {
        let any = |test: fn(&Facts) -> bool| things.iter().any(|thing| test(&self.facts[thing]));
        let faulty: Vec<_> = things.iter().filter(|thing| self.faulty(**thing)).collect();
        match status {
            "FAULTY" => !faulty.is_empty(),
            "TRANSIENT" => !faulty.is_empty() && faulty.iter().all(|thing| self.facts[thing].score <= alpha(**thing).0),
            "RUNNING" => faulty.is_empty() && !any(|facts| facts.state != State::Running || facts.dead),
            "STARTED" => !any(|facts| !facts.started),
            "RESTARTED" | "REBOOTED" => any(|facts| facts.restarted),
            "ISOLATED" => any(|facts| facts.isolated),
            "STOPPED" => any(|facts| facts.state == State::Stopped),
            "REINTEGRATED" => any(|facts| facts.returned),
            _ => self.errors.iter().any(|(owner, code)| things.contains(owner) && *code == 258),
        }
    }

    fn holds(&self, guard: &Guard, stand_in: StandIn) -> bool {
        match guard {
            Guard::Is(status, subject) => self.is(status, &members(*subject, stand_in)),
            Guard::Compare(measure, subject, sign, number) => {
                let things = members(*subject, stand_in);
                let value = match *measure {
                    "ERRN" => things.iter().map(|thing| self.facts[thing].count).sum(),
                    "ERRT" => self.errors.iter().rfind(|(owner, _)| things.contains(owner)).map_or(0, |error| error.1),
                    _ => self.facts[&things[0]].phase,
                };
                compare(value, sign, *number)
            }
            Guard::Variable(variable, sign, number) => compare(self.variable(*variable), sign, *number),
            Guard::Deadlocked(first, second) => {
                let awaits = |task: u32, other: u32| self.facts[&Thing::Task(task)].awaits == Some(other);
                awaits(*first, *second) && awaits(*second, *first)
            }
            Guard::Not(inner) => !self.holds(inner, stand_in),
            Guard::Chain(first, rest) => rest.iter().fold(self.holds(first, stand_in), |so_far, (and, operand)| {
                if *and { so_far && self.holds(operand, stand_in) } else { so_far || self.holds(operand, stand_in) }
            }),
        }
    }

    fn select(&self, target: &Target, guard: &Guard) -> Vec<Thing> {
        match target {
            Target::Named(subject) => members(*subject, None),
            Target::EntityOf(index) => members(guard.atoms()[*index].subject().unwrap(), None),
            Target::Members(keep, atom) => {
                let test = atom.map_or(guard, |index| guard.atoms()[index]);
                let subject = test.main_subject().unwrap();
                let all = members(subject, None).into_iter();
                all.filter(|member| self.holds(test, Some((subject, *member))) == *keep).collect()
            }
            Target::Hosts(selection) => {
                let tasks = self.select(selection, guard);
                let hosts = NODES.into_iter().filter(|node| tasks_on(*node).any(|task| tasks.contains(&task)));
                hosts.map(Thing::Node).collect()
            }
        }
    }

    fn variable(&self, variable: char) -> i64 {
        self.variables.get(&variable).copied().unwrap_or(0)
    }

    /// Nothing if it divides by zero.
    fn value(&self, expression: &Expression) -> Option<i64> {
        let exact = match expression {
            Expression::Number(number) => return Some(*number),
            Expression::Variable(variable) => return Some(self.variable(*variable)),
            Expression::Operation(left, sign, right) => {
                let (left, right) = (i128::from(self.value(left)?), i128::from(self.value(right)?));
                match sign {
                    '+' => left + right,
                    '-' => left - right,
                    '*' => left * right,
                    _ => left.checked_div(right)?,
                }
            }
        };
        Some(exact.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    fn drop_errors(&mut self, thing: Thing) {
        self.errors.retain(|(owner, _)| *owner != thing);
    }

    fn retire(&mut self, thing: Thing) {
        self.drop_errors(thing);
        self.of(thing).phase = 0;
    }

    fn put(&mut self, thing: Thing, state: State) {
        self.retire(thing);
        let facts = self.of(thing);
        (facts.state, facts.awaits) = (state, None);
        facts.started |= state == State::Running;
        // A lost node stays lost until it returns.
        facts.dead &= matches!(thing, Thing::Node(_));
    }

    fn act(&mut self, verb: &str, thing: Thing) {
        let Facts { state, dead, isolated, .. } = self.facts[&thing];
        match (verb, thing) {
            ("START", _) if state != State::Running || dead => self.put(thing, State::Running),
            ("SEND 4", Thing::Task(SPARE)) if state == State::Waiting => self.put(thing, State::Running),
            ("STOP", Thing::Task(_)) => self.put(thing, State::Stopped),
            ("STOP", Thing::Node(node)) => {
                let running: Vec<_> = tasks_on(node).filter(|task| self.facts[task].state == State::Running).collect();
                running.into_iter().chain([thing]).for_each(|thing| self.put(thing, State::Stopped));
            }
            ("RESTART", _) => {
                self.put(thing, State::Running);
                self.of(thing).restarted = true;
            }
            ("ISOLATE", _) => {
                self.retire(thing);
                self.of(thing).isolated = true;
            }
            ("ENABLE", _) => {
                self.of(thing).isolated = false;
                self.of(thing).returned |= isolated;
                if matches!((thing, state), (Thing::Task(_), State::Waiting) | (Thing::Node(_), State::Stopped)) {
                    self.put(thing, State::Running);
                }
            }
            ("REMOVE PHASE", _) => self.of(thing).phase = 0,
            ("REMOVE 1", _) => self.errors.retain(|error| *error != (thing, 1)),
            ("REMOVE ANY", _) => {
                self.drop_errors(thing);
                self.of(thing).count = 0;
            }
            ("CLEAR", _) => {
                self.retire(thing);
                (self.of(thing).count, self.of(thing).score) = (0, 0.0);
            }
            _ => {}
        }
    }

    /// Does `change` unless the report is dropped, and says whether it did.
    fn report(&mut self, thing: Thing, change: impl FnOnce(&mut Facts)) -> bool {
        Some(self.of(thing)).filter(|facts| facts.state == State::Running).map(change).is_some()
    }

    fn fail(&mut self, thing: Thing, code: i64, fatal: bool) -> bool {
        let heard = self.report(thing, |facts| {
            (facts.count, facts.score) = (facts.count + 1, facts.score + 1.0);
            if fatal {
                (facts.dead, facts.awaits) = (true, None);
            }
        });
        self.errors.extend(heard.then_some((thing, code)));
        heard
    }

    /// Returns whether it wakes a run.
    fn hear(&mut self, event: Event) -> bool {
        match event {
            Event::Error(task, code) => self.fail(Thing::Task(task), code, false),
            Event::Crash(task, code) => self.fail(Thing::Task(task), code, true),
            Event::Phase(task, phase) => self.report(Thing::Task(task), |facts| facts.phase = phase),
            Event::Deadlock(first, second) => {
                self.report(Thing::Task(first), |facts| facts.awaits = Some(second))
                    | self.report(Thing::Task(second), |facts| facts.awaits = Some(first))
            }
            Event::Good(task) => {
                self.report(Thing::Task(task), |facts| facts.score *= alpha(Thing::Task(task)).1);
                false
            }
            Event::Waiting(task) => {
                self.drop_errors(Thing::Task(task));
                *self.of(Thing::Task(task)) = Facts::default();
                false
            }
            Event::Down(node) => {
                let mut lose = |thing| !self.facts[&thing].dead && self.fail(thing, 257, true);
                if lose(Thing::Node(node)) {
                    for task in tasks_on(node) {
                        lose(task);
                    }
                }
                true
            }
            Event::Up(node) => {
                // A node that was down starts its tasks again.
                if self.of(Thing::Node(node)).dead {
                    tasks_on(node).for_each(|task| self.of(task).dead = false);
                }
                let facts = self.of(Thing::Node(node));
                facts.returned |= std::mem::take(&mut facts.dead) || facts.state == State::Stopped;
                self.put(Thing::Node(node), State::Running);
                true
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct Model {
    world: World,
    /// The actions that take effect after the run, or at its next pause.
    deferred: Vec<(&'static str, Thing)>,
    printed: Vec<String>,
    /// The lines of the branches that have run.
    pub(crate) reached: BTreeSet<usize>,
}

impl Model {
    pub(crate) fn new() -> Self {
        let mut model = Self::default();
        for thing in TASKS.map(Thing::Task).into_iter().chain(NODES.map(Thing::Node)) {
            model.world.facts.insert(thing, Facts::default());
            if thing != Thing::Task(SPARE) {
                model.world.put(thing, State::Running);
            }
        }
        model
    }

    /// The actions that follow a line of events.
    pub(crate) fn play(&mut self, script: &Script, burst: &[Event]) -> Vec<String> {
        if burst.iter().filter(|event| self.world.hear(**event)).count() > 0 {
            self.perform(&script.sections, None);
            if let Some(verb) = script.default_action.filter(|_| self.printed.is_empty()) {
                let faulty: Vec<_> =
                    TASKS.map(Thing::Task).into_iter().filter(|task| self.world.faulty(*task)).collect();
                faulty.into_iter().for_each(|task| self.order(verb, task));
            }
            self.carry_out();
        }
        std::mem::take(&mut self.printed)
    }

    /// `context` is the innermost guard, and the world as it was when that was evaluated.
    fn perform(&mut self, statements: &[Statement], context: Option<(&Guard, &World)>) {
        for statement in statements {
            match statement {
                Statement::Section(branches) => {
                    let world = self.world.clone();
                    let mut last = None;
                    for branch in branches {
                        last = branch.guard.as_ref().or(last);
                        if branch.guard.as_ref().is_none_or(|guard| world.holds(guard, None)) {
                            self.reached.insert(branch.line);
                            self.perform(&branch.body, Some((last.unwrap(), &world)));
                            break;
                        }
                    }
                }
                Statement::Act(verb, target) => {
                    let (guard, world) = context.unwrap();
                    world.select(target, guard).into_iter().for_each(|thing| self.order(verb, thing));
                }
                Statement::Let(variable, expression) => {
                    let value = self.world.value(expression);
                    self.world.variables.extend(value.map(|value| (*variable, value)));
                }
                Statement::Log(variable) => self.printed.push(format!("LOG {}", self.world.variable(*variable))),
                Statement::Pause => {
                    self.printed.push("PAUSE 1".to_owned());
                    self.carry_out();
                }
            }
        }
    }

    fn order(&mut self, verb: &'static str, thing: Thing) {
        let shown = if matches!((verb, thing), ("RESTART", Thing::Node(_))) { "REBOOT" } else { verb };
        self.printed.push(format!("{shown} {thing}"));
        if verb.starts_with("REMOVE") || verb == "CLEAR" {
            self.world.act(verb, thing);
        } else {
            self.deferred.push((verb, thing));
        }
    }

    fn carry_out(&mut self) {
        self.deferred.drain(..).for_each(|(verb, thing)| self.world.act(verb, thing));
    }
}

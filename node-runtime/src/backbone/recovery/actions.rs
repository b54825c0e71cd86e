//! A run's actions become a plan.

use std::{cmp::Ordering, collections::BTreeMap};

use rcode_ariel::{Action, Effect, Entity, Run, TaskId, Verb};

use super::{
    Recovery,
    chronicle::{Fate, STEPS},
};
use crate::{
    backbone::{
        chores,
        ledger::{Kind, Link},
        plans,
        station::Station,
    },
    deed::{Deed, Letter, Power},
    task::Goal,
    trace::End,
};

/// Messages in one step of a plan.
const LETTERS: usize = 1024;
/// `LOG` lines of one run.
const LOG_LINES: usize = 1000;
/// Tasks or nodes that one warning names.
const NAMED: usize = 100;

#[derive(Default)]
pub(super) struct Plan {
    /// The last step so far.
    previous: Option<Link>,
    first: Option<TaskId>,
    /// Messages that are not a step yet.
    letters: Vec<Letter>,
    /// Likewise log lines, which follow those messages; and how many the run has had.
    lines: Vec<Option<String>>,
    logged: usize,
    /// Who is isolated at this point of the plan, where the ledger may already be ahead of it.
    isolated: BTreeMap<Entity, bool>,
    /// For the chronicle: one for each of the first actions, and the count of all.
    fates: Vec<Fate>,
    actions: usize,
    /// The actions whose messages, and whose log lines, are not a step yet.
    unsealed: [Vec<usize>; 2],
}

impl Plan {
    /// What is planned from here on is for another action.
    pub(super) fn next_action(&mut self) {
        self.actions += 1;
        self.fates.extend((self.actions <= STEPS).then(|| Fate::Ended(End::Done(String::new()))));
    }

    fn foresee(&mut self, fate: Fate) {
        self.fates.get_mut(self.actions.wrapping_sub(1)).into_iter().for_each(|own| *own = fate.clone());
    }

    fn skip(&mut self, why: &'static str) {
        self.foresee(Fate::Ended(End::Skipped(why)));
    }

    /// Adds a chore for these `actions`. Returns what the next step must wait for.
    fn chore(&mut self, station: &mut Station, deed: Deed, actions: &[usize]) -> Option<Link> {
        let silent = match deed {
            Deed::Hook(..) => End::Unknown("the hook's node is lost"),
            Deed::Power(_, node) if !station.ledger.is_up(node) => End::Skipped("the node is not up"),
            _ => End::Done(String::new()),
        };
        let link = chores::append(station, deed, self.previous);
        let fate = match link {
            Some(Link::Chore(id)) if link != self.previous => Fate::Chore(id, silent),
            _ => Fate::Ended(End::Skipped("too many messages, hooks and actions on nodes were waiting")),
        };
        for action in actions {
            self.fates.get_mut(action.wrapping_sub(1)).into_iter().for_each(|own| *own = fate.clone());
        }
        link
    }

    pub(super) fn post(&mut self, station: &mut Station, letter: Letter) {
        let (ledger, to) = (&station.ledger, letter.to);
        let Some(host) =
            ledger.tasks().get(&to).filter(|entry| entry.kind == Kind::Process).and_then(|entry| entry.host)
        else {
            return self.skip("it has no mailbox");
        };
        let is_isolated = |entity| self.isolated.get(&entity).copied().unwrap_or_else(|| ledger.is_flagged(entity));
        if is_isolated(to.into()) || is_isolated(host.into()) {
            self.skip("it is isolated");
            return station.warn(format!("{to} is isolated, so it does not get `{}`", letter.text));
        }
        if !self.lines.is_empty() {
            self.seal(station);
        }
        self.letters.push(letter);
        // A spare that is woken by it counts as done once it runs.
        if !matches!(self.fates.last(), Some(Fate::Process(..))) {
            self.unsealed[0].push(self.actions);
        }
        if self.letters.len() >= LETTERS {
            self.seal(station);
        }
    }

    fn seal(&mut self, station: &mut Station) {
        let [posting, logging] = std::mem::take(&mut self.unsealed);
        let (letters, lines) = (std::mem::take(&mut self.letters), std::mem::take(&mut self.lines));
        if !letters.is_empty() {
            self.previous = self.chore(station, Deed::Post(letters), &posting);
        }
        if !lines.is_empty() {
            self.chore(station, Deed::Log(lines), &logging);
        }
    }

    fn log(&mut self, line: Option<String>) {
        self.logged += 1;
        self.unsealed[1].extend((self.actions <= STEPS).then_some(self.actions));
        match self.logged.cmp(&(LOG_LINES + 1)) {
            Ordering::Less => self.lines.push(line),
            Ordering::Equal => {
                self.lines.push(Some(format!("(a run logs {LOG_LINES} lines, and the rest are left out)")))
            }
            Ordering::Greater => {}
        }
    }

    fn deed(&mut self, station: &mut Station, deed: Deed) {
        self.seal(station);
        self.previous = self.chore(station, deed, &[self.actions]);
    }

    fn step(&mut self, station: &mut Station, task: TaskId, effect: Effect) {
        self.seal(station);
        self.first = self.first.or(self.previous.is_none().then_some(task));
        self.previous = plans::append(&mut station.ledger, task, effect, self.previous);
        match self.previous {
            Some(link @ Link::Step(own, _)) if own == task => self.foresee(Fate::Process(link, task, effect)),
            _ => self.foresee(Fate::Ended(End::Unknown("it has taken the place of an earlier action that waited"))),
        }
    }

    /// Sets it going. Returns its last step, and the fates of its first actions.
    pub(super) fn begin(mut self, station: &mut Station) -> (Option<Link>, Vec<Fate>) {
        self.seal(station);
        plans::advance(&mut station.ledger, Vec::from_iter(self.first));
        (self.previous, self.fates)
    }
}

impl Recovery {
    /// Plans all the actions of `run`. Returns the plan, and the seconds of the pause in which it ends, if it does.
    pub(super) fn plan_run(&mut self, station: &mut Station, run: &Run) -> (Plan, Option<u32>) {
        let (mut plan, mut seconds) = (Plan::default(), None);
        for step in &run.steps {
            if let Action::On(Verb::Isolate | Verb::Enable, entity) = step.action {
                plan.isolated.entry(entity).or_insert_with(|| station.ledger.is_flagged(entity));
            }
        }
        for step in &run.steps {
            plan.next_action();
            match &step.action {
                Action::On(verb, entity) => self.plan(station, &mut plan, *verb, *entity, step.effect),
                Action::Warn { to: Entity::Task(to), about, arguments, .. } => {
                    let mut words = vec!["WARN".to_owned()];
                    if let Some((code, entities)) = about {
                        words.push(code.to_string());
                        words.extend(entities.iter().take(NAMED).map(Entity::to_string));
                    }
                    words.extend(arguments.iter().map(i64::to_string));
                    plan.post(station, Letter { to: *to, from: None, is_warning: true, text: words.join(" ") });
                }
                Action::Call(hook, arguments) => plan.deed(station, Deed::Hook(*hook, arguments.clone())),
                Action::LogText(text) => plan.log(Some(text.clone())),
                Action::LogValue(value) => plan.log(Some(value.to_string())),
                Action::LogClock => plan.log(None),
                Action::Pause(length) => {
                    plan.foresee(Fate::Pause);
                    seconds = Some(*length);
                }
                _ => {}
            }
        }
        (plan, seconds)
    }

    /// Adds what must happen for the database, to which `verb` has been applied, to be true.
    pub(super) fn plan(
        &mut self,
        station: &mut Station,
        plan: &mut Plan,
        verb: Verb,
        entity: Entity,
        effect: Option<Effect>,
    ) {
        self.store(station, entity);
        if matches!(verb, Verb::Isolate | Verb::Enable) {
            plan.isolated.insert(entity, verb == Verb::Isolate);
        }
        match (entity, effect) {
            (Entity::Task(task), Some(effect)) => self.plan_task(station, plan, task, effect, verb == Verb::Restart),
            (Entity::Node(node), Some(Effect::Halt)) => {
                for task in station.ledger.hosted_on(node) {
                    if self.database.get(task).is_some_and(|record| *record != station.ledger.tasks()[&task].record) {
                        self.store(station, task.into());
                        self.plan_task(station, plan, task, Effect::Halt, false);
                    }
                }
                plan.deed(station, Deed::Power(Power::Shutdown, node));
            }
            (Entity::Node(node), Some(_)) => {
                plan.deed(station, Deed::Power(if verb == Verb::Restart { Power::Reboot } else { Power::Boot }, node));
            }
            (_, None) if verb == Verb::Start => plan.skip("it runs already"),
            (_, None) => {}
        }
        if let (Verb::Send(number), Entity::Task(to)) = (verb, entity) {
            plan.post(station, Letter { to, from: None, is_warning: false, text: number.to_string() });
        }
    }

    fn plan_task(&mut self, station: &mut Station, plan: &mut Plan, task: TaskId, effect: Effect, anew: bool) {
        let is_spare = self.kit.as_ref().is_some_and(|kit| kit.program.is_spare(task));
        let entry = station.ledger.task_mut(task);
        entry.woken = effect == Effect::Launch && (entry.woken || is_spare);
        let is_warm = std::mem::take(&mut entry.standby) && effect == Effect::Launch && !anew;
        if entry.kind != Kind::Process {
            // A watchdog has no process to wait for. It looks at its order, and begins a period at each new one.
            plans::order(&mut station.ledger, task, Goal::of(effect, None));
        } else if !is_warm {
            plan.step(station, task, effect);
            self.congested.insert(task);
        }
    }
}

//! One life of a plant. Time jumps from each event to the next.

use super::{
    Model,
    hazard::Hazard,
    plant::Plant,
    service::{Standing, has_majority},
    unit::Unit,
};
use crate::{Action, Effect, Entity, NodeId, State, TaskId, code, events::Event, scenario::world::World};

struct Machine {
    node: NodeId,
    hazard: Hazard,
    /// While it is lost, when it returns.
    returns: Option<f64>,
}

pub(super) struct Mission<'a> {
    plant: &'a Plant,
    model: &'a Model,
    world: World,
    units: Vec<Unit<'a>>,
    machines: Vec<Machine>,
    now: f64,
    /// Whether RINT has news.
    woken: bool,
    /// While RINT is in a `PAUSE`, when that ends.
    resumes: Option<f64>,
}

impl<'a> Mission<'a> {
    pub(super) fn new(plant: &'a Plant, model: &'a Model, seed: u64, run: u64) -> Self {
        let world = plant.start.clone();
        let units = plant.parts.iter().map(|part| {
            let running = world.database.get(part.task).is_some_and(|record| record.state == State::Running);
            Unit::new(part, model, Hazard::new(seed, run, part.task.into(), model.rate), running)
        });
        let machines = world.database.iter().filter_map(|(entity, _)| match entity {
            Entity::Node(node) if model.node_rate > 0.0 => {
                Some(Machine { node, hazard: Hazard::new(seed, run, entity, model.node_rate), returns: None })
            }
            _ => None,
        });
        let (units, machines) = (units.collect(), machines.collect());
        Self { plant, model, world, units, machines, now: 0.0, woken: false, resumes: None }
    }

    /// When the first outage began that was too long; infinite if none did in the mission. None if told to stop.
    pub(super) fn life(mut self, go_on: &dyn Fn() -> bool) -> Option<f64> {
        let mut down_since = None;
        while go_on() {
            let next = self.due();
            // A state that lasts no time neither begins an outage nor ends one.
            if next > self.now {
                down_since = if self.is_up() { None } else { down_since.or(Some(self.now)) };
                match down_since {
                    Some(since) if next - since > self.model.outage => return Some(since),
                    None if next >= self.model.mission => return Some(f64::INFINITY),
                    _ => self.now = next,
                }
            }
            self.step();
        }
        None
    }

    fn due(&self) -> f64 {
        let machines = self.machines.iter().map(|it| it.hazard.next.min(it.returns.unwrap_or(f64::INFINITY)));
        self.units.iter().map(Unit::due).chain(machines).chain(self.resumes).fold(f64::INFINITY, f64::min)
    }

    fn step(&mut self) {
        let now = self.now;
        for unit in &mut self.units {
            let (task, good) = (unit.part.task, unit.judgements(now));
            if good > 0 {
                self.world.database.report_good(task, self.world.rint.program().alpha(task).factor, good);
            }
        }
        let mut is_news = false;
        (0..self.machines.len()).for_each(|index| is_news |= self.advance_machine(index));
        self.units.iter_mut().for_each(|unit| is_news |= unit.advance(now));
        if is_news {
            self.units.iter_mut().for_each(|unit| unit.remind(now));
        }
        (0..self.units.len()).for_each(|index| self.report(index));
        if self.resumes.take_if(|time| *time <= now).is_some() {
            self.recover();
        }
        if self.resumes.is_none() && std::mem::take(&mut self.woken) {
            self.recover();
        }
    }

    /// Returns whether the node was lost, or returned.
    fn advance_machine(&mut self, index: usize) -> bool {
        let (machine, now) = (&mut self.machines[index], self.now);
        let node = machine.node;
        if machine.returns.take_if(|time| *time <= now).is_some() {
            self.woken |= self.world.apply(Event::Up(node));
            self.on_tasks_of(node, Effect::Launch);
            return true;
        }
        if machine.hazard.next > now {
            return false;
        }
        machine.hazard.advance();
        if machine.returns.is_some() || self.world.database.get(node).is_some_and(|it| it.state != State::Running) {
            return false;
        }
        machine.returns = Some(now + self.model.node_repair.unwrap_or(f64::INFINITY));
        self.woken |= self.world.apply(Event::Down(node));
        self.on_tasks_of(node, Effect::Halt);
        true
    }

    fn report(&mut self, index: usize) {
        let Some(fault) = self.units[index].symptom(self.now, self.plant.patience) else { return };
        let part = self.units[index].part;
        let event = match &part.vote {
            Some(vote) if fault.wrong => {
                // Without agreement, nothing says who is right.
                if !self.standing(part.task).seated || !has_majority(vote, |task| self.standing(task)) {
                    return;
                }
                Event::Error(part.task, code::OUTVOTED)
            }
            _ => Event::Crash(part.task, self.model.code),
        };
        self.woken |= self.world.apply(event);
    }

    /// Runs RINT to its end or its next `PAUSE`, and carries out the actions.
    fn recover(&mut self) {
        for step in self.world.rint.run(&mut self.world.database).steps {
            match (step.action, step.effect) {
                (Action::Pause(seconds), _) => self.resumes = Some(self.now + f64::from(seconds)),
                (Action::On(_, Entity::Task(task)), Some(effect)) => {
                    self.place(task).into_iter().for_each(|index| self.carry_out(index, effect));
                }
                (Action::On(_, Entity::Node(node)), Some(Effect::Halt)) => self.on_tasks_of(node, Effect::Halt),
                (Action::On(_, Entity::Node(node)), Some(Effect::Launch)) if self.is_there(node) => self.reboot(node),
                _ => {}
            }
        }
    }

    /// A reboot retires the errors of the node's tasks, which start again with it.
    fn reboot(&mut self, node: NodeId) {
        for part in self.plant.parts.iter().filter(|part| part.host == Some(node)) {
            if self.should_run(part.task) {
                self.world.database.report_state(part.task, State::Running);
            }
        }
        self.on_tasks_of(node, Effect::Launch);
    }

    fn on_tasks_of(&mut self, node: NodeId, effect: Effect) {
        for (index, part) in self.plant.parts.iter().enumerate() {
            if part.host == Some(node) && (effect == Effect::Halt || self.should_run(part.task)) {
                self.carry_out(index, effect);
            }
        }
    }

    fn carry_out(&mut self, index: usize, effect: Effect) {
        if effect == Effect::Launch && self.units[index].part.host.is_none_or(|node| self.is_there(node)) {
            self.units[index].launch(self.now, self.plant.patience);
        } else {
            self.units[index].halt(self.now);
        }
    }

    fn should_run(&self, task: TaskId) -> bool {
        self.world.database.get(task).is_some_and(|record| record.state == State::Running)
    }

    fn is_there(&self, node: NodeId) -> bool {
        self.world.database.get(node).is_none_or(|record| record.state == State::Running && !record.dead)
    }

    fn place(&self, task: TaskId) -> Option<usize> {
        self.plant.parts.binary_search_by_key(&task, |part| part.task).ok()
    }

    fn standing(&self, task: TaskId) -> Standing {
        let unit = self.place(task).map(|index| &self.units[index]);
        let is_isolated = |entity: Entity| self.world.database.get(entity).is_some_and(|record| record.isolated);
        let host = unit.and_then(|unit| unit.part.host);
        let seated =
            self.should_run(task) && !is_isolated(task.into()) && !host.is_some_and(|it| is_isolated(it.into()));
        let answers = unit.is_some_and(Unit::is_live);
        Standing { seated, answers, works: seated && answers && unit.is_some_and(Unit::is_sound) }
    }

    pub(super) fn is_up(&self) -> bool {
        let service = &self.plant.service;
        service.has_tasks(|task| self.standing(task)) && (service.guards.is_empty() || self.guards_hold())
    }

    /// The guards see the truth: a task is `RUNNING` if it works, and `FAULTY` if it should run and does not work.
    fn guards_hold(&self) -> bool {
        let mut truth = self.world.truth();
        for task in self.plant.parts.iter().map(|part| part.task) {
            let Some(mut record) = truth.get(task).cloned() else { continue };
            if self.standing(task).works {
                (record.dead, record.pending) = (false, Vec::new());
                truth.set(task, record);
            } else if !record.faulty() {
                truth.report_crash(task, self.model.code);
            }
        }
        self.plant.service.guards.iter().all(|guard| self.world.rint.holds(&guard.program, &mut truth))
    }
}

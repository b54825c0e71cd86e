//! A script with the tasks around it: all that its missions have in common.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use super::{Refusal, Study, service::Service};
use crate::{
    Entity, Invariant, NodeId, Program, Setting, State, TaskId, Verb,
    config::{Declaration, Redundant, Scheme},
    events::Event,
    rcode::{Measure, Op, Operand},
    scenario::world::World,
};

/// The most errors in a row that a script is waited for to count, and how many more it gets than it seems to need.
const PATIENCE: (f64, u32) = (1000.0, 4);

/// A task that can fail.
pub(super) struct Part {
    pub(super) task: TaskId,
    pub(super) host: Option<NodeId>,
    /// The seconds of running that earn a good judgement.
    pub(super) period: f64,
    /// The vote that can find its wrong answers.
    pub(super) vote: Option<Arc<Redundant>>,
}

pub(super) struct Plant {
    pub(super) start: World,
    /// Ascending.
    pub(super) parts: Vec<Part>,
    pub(super) service: Service,
    /// After this many errors in a row from one task, the script is taken to have nothing new to say.
    pub(super) patience: u32,
}

impl Plant {
    /// A script that names no task gets those of the first plain one that does, so that the two can be compared.
    pub(super) fn all(
        study: &Study,
        scripts: &[(Arc<Program>, Vec<Invariant>)],
        go_on: &dyn Fn() -> bool,
    ) -> Result<Vec<Self>, Refusal> {
        let is_plain = |program: &Program| redundant(program).next().is_none();
        let is_given = !study.setting.waiting.is_empty() || !study.setting.cluster.tasks.is_empty();
        let spares = scripts.iter().map(|(program, _)| {
            if is_plain(program) && !is_given { find_spares(program, go_on) } else { Some(BTreeSet::new()) }
        });
        let spares: Vec<_> = spares.collect::<Option<_>>().ok_or(Refusal::Abandoned(0))?;
        let lender = scripts.iter().map(|(program, _)| program).find(|it| is_plain(it) && !it.needs.tasks.is_empty());
        let plants = scripts.iter().enumerate().map(|(index, (program, guards))| {
            let own = &program.needs.tasks;
            let lent = lender.filter(|_| own.is_empty()).map(|it| &it.needs.tasks - &tools(it)).unwrap_or_default();
            let stated = stated(study, guards);
            let is_foreign = |task: &&TaskId| !own.contains(task) && (lent.contains(task) || stated.contains(task));
            let mut setting = study.setting.clone();
            setting.waiting.extend(spares[index].iter().chain(spares.iter().flatten().filter(is_foreign)));
            Self::new(study, program, guards, &setting, lent).map_err(|problem| Refusal::Script(index, problem))
        });
        plants.collect()
    }

    fn new(
        study: &Study,
        program: &Arc<Program>,
        guards: &[Invariant],
        setting: &Setting,
        mut tasks: BTreeSet<TaskId>,
    ) -> Result<Self, String> {
        let (tools, stated) = (tools(program), stated(study, guards));
        tasks.extend(program.needs.tasks.iter().chain(setting.cluster.tasks.keys()).chain(&setting.waiting));
        // Only a script about `T*` can mean a task that neither it nor a cluster file names.
        let is_open = program.needs.any_task && setting.cluster.tasks.is_empty();
        let is_group = |task: &TaskId| redundant(program).any(|it| it.is_group() && it.id == *task);
        if let Some(task) = stated.difference(&tasks).find(|task| !is_open || is_group(task)) {
            return Err(format!("the service needs {task}, which is no program of the script or the cluster"));
        }
        tasks.extend(stated);
        tasks.retain(|task| !tools.contains(task));
        if tasks.is_subset(&setting.waiting) && setting.cluster.tasks.is_empty() {
            tasks.extend((1..).map(TaskId).find(|task| !setting.waiting.contains(task) && !tools.contains(task)));
        }
        let nodes = guards.iter().flat_map(|guard| &guard.program.needs.nodes).map(|node| Entity::Node(*node));
        let start = World::new(program, setting, tasks.iter().map(|task| Entity::Task(*task)).chain(nodes));
        let parts = parts(study, &start, &tasks);
        if study.model.node_rate > 0.0 && parts.iter().all(|part| part.host.is_none()) {
            return Err("nodes can fail only where tasks have one; give a cluster file, or `TASK 1 IS NODE 0`".into());
        }
        let quorum = study.need.as_ref().map(|(need, tasks)| (*need, tasks.iter().copied().collect()));
        let service = Service { quorum, guards: guards.to_vec(), ..Service::default() };
        let mut plant = Self { start, parts, service, patience: patience(program) };
        if study.need.is_none() && guards.is_empty() {
            plant.service.redundant.extend(redundant(program).cloned());
            if plant.service.redundant.is_empty() {
                let running = tasks.len() - plant.spares().len();
                plant.service.quorum = Some((running.max(1), tasks.into_iter().collect()));
            }
        }
        Ok(plant)
    }

    pub(super) fn spares(&self) -> Vec<TaskId> {
        self.parts.iter().map(|part| part.task).filter(|task| waits(&self.start, *task)).collect()
    }
}

/// The tasks that the service is stated in.
fn stated(study: &Study, guards: &[Invariant]) -> BTreeSet<TaskId> {
    let needed = study.need.iter().flat_map(|(_, tasks)| tasks);
    needed.chain(guards.iter().flat_map(|guard| &guard.program.needs.tasks)).copied().collect()
}

fn waits(world: &World, task: TaskId) -> bool {
    world.database.get(task).is_some_and(|record| record.state == State::Waiting)
}

fn redundant(program: &Program) -> impl Iterator<Item = &Redundant> {
    program.declarations().iter().filter_map(|it| if let Declaration::Redundant(it) = it { Some(it) } else { None })
}

/// Watchdogs and acceptance tests, which have numbers but no lasting process.
fn tools(program: &Program) -> BTreeSet<TaskId> {
    let watchdogs = program.declarations().iter().filter_map(|declaration| match declaration {
        Declaration::Watchdog(watchdog) => Some(watchdog.id),
        _ => None,
    });
    watchdogs.chain(redundant(program).flat_map(|it| &it.members).filter_map(|member| member.test)).collect()
}

fn parts(study: &Study, start: &World, tasks: &BTreeSet<TaskId>) -> Vec<Part> {
    let (mut periods, mut votes) = (BTreeMap::new(), BTreeMap::new());
    for declaration in start.rint.program().declarations() {
        match declaration {
            Declaration::Watchdog(it) => {
                periods.extend(it.watches.map(|task| (task, Duration::from(it.period).as_secs_f64())));
            }
            Declaration::Redundant(it) => {
                let vote = matches!(it.scheme, Scheme::NVersion | Scheme::Active).then(|| Arc::new(it.clone()));
                for member in &it.members {
                    periods.entry(member.task).or_insert(study.model.request_every);
                    votes.extend(vote.clone().map(|vote| (member.task, vote)));
                }
            }
            _ => {}
        }
    }
    let part = |&task: &TaskId| Part {
        task,
        host: start.database.host(task.into()),
        period: periods.get(&task).copied().unwrap_or(1.0),
        vote: votes.remove(&task),
    };
    tasks.iter().map(part).collect()
}

/// A little more than the highest threshold, count of errors or variable that the script looks for.
fn patience(program: &Program) -> u32 {
    let counts = program.image.code.windows(2).filter_map(|pair| match pair {
        [Op::Read(Measure::Errn, _) | Op::Load(_), Op::Compare(_, count)] => Some(count.unsigned_abs() as f64),
        _ => None,
    });
    let thresholds = program.needs.tasks.iter().map(|task| program.alpha(*task).threshold);
    counts.chain(thresholds).fold(program.default_alpha().threshold, f64::max).min(PATIENCE.0) as u32 + PATIENCE.1
}

/// The tasks that the script starts by name when the others keep failing. Of two that replace each other, the higher.
fn find_spares(program: &Arc<Program>, go_on: &dyn Fn() -> bool) -> Option<BTreeSet<TaskId>> {
    let started = program.image.code.iter().filter_map(|op| match op {
        Op::Act(Verb::Start | Verb::Enable, Operand::Task(task)) => Some(*task),
        _ => None,
    });
    let (mut setting, rounds) = (Setting::default(), patience(program));
    for candidate in started.collect::<BTreeSet<_>>().into_iter().rev() {
        setting.waiting.insert(candidate);
        let mut world = World::new(program, &setting, []);
        for _ in 0..rounds {
            go_on().then_some(())?;
            if program.needs.tasks.iter().fold(false, |woke, task| world.apply(Event::Crash(*task, 1)) | woke) {
                world.recover();
            }
        }
        if waits(&world, candidate) {
            setting.waiting.remove(&candidate);
        }
    }
    Some(setting.waiting)
}

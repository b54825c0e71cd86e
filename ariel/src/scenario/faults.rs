//! The faults that are worth trying on a script.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    Cluster, Database, Entity, Program, TaskId, Verb, code,
    config::{Alarm, Declaration, Member},
    events::Event,
    rcode::{Measure, Op, Operand, Relation, Status},
};

/// For each task a plain error, and the codes, phases and deadlocks that the script mentions of it; for each node its
/// loss and its return. The plainest come first, so that findings show those.
pub(super) fn of(program: &Program, database: &Database) -> Vec<Event> {
    let every: Vec<TaskId> = database
        .iter()
        .filter_map(|(entity, _)| if let Entity::Task(task) = entity { Some(task) } else { None })
        .collect();
    let tasks = |operand| match operand {
        Operand::Task(task) => vec![task],
        Operand::Group(group) => program.group(group).to_vec(),
        // A selection repeats the atoms of its guard, which are seen where they first stand.
        Operand::Node(_) | Operand::AllNodes | Operand::Member => Vec::new(),
        Operand::AllTasks | Operand::AllGroups | Operand::Slot(_) => every.clone(),
    };
    let mut special = BTreeSet::new();
    let mut add = |operand, values: &[i64], event: fn(TaskId, i64) -> Event| {
        for task in tasks(operand) {
            special.extend(values.iter().filter(|value| **value != 0).map(|value| event(task, *value)));
        }
    };
    let mut deadlocks = BTreeSet::new();
    let instructions = &program.image.code;
    for (at, op) in instructions.iter().enumerate() {
        match (op, instructions.get(at + 1)) {
            (&Op::Read(Measure::Errt, operand), Some(&Op::Compare(relation, value))) => {
                add(operand, &around(relation, value), Event::Error)
            }
            (&Op::Read(Measure::Phase, operand), Some(&Op::Compare(relation, value))) => {
                add(operand, &around(relation, value), Event::Phase)
            }
            (&Op::Act(Verb::RemoveCode(code), operand), _) => add(operand, &[code], Event::Error),
            (&Op::Test(Status::Fired, operand), _) => add(operand, &[code::WATCHDOG], Event::Error),
            (&Op::Deadlocked(Operand::Task(first), Operand::Task(second)), _) => {
                deadlocks.extend([Event::Deadlock(first, second)])
            }
            _ => {}
        }
    }
    special.retain(|event| !matches!(event, Event::Error(_, 1)));
    let nodes =
        database.iter().filter_map(|(entity, _)| if let Entity::Node(node) = entity { Some(node) } else { None });
    let plain = every.iter().map(|task| Event::Error(*task, 1));
    plain.chain(special).chain(deadlocks).chain(nodes.flat_map(|node| [Event::Down(node), Event::Up(node)])).collect()
}

/// The numbers that stand for a watchdog and no process, each with the one error that it can get while its node is up.
pub(super) fn watchdogs(program: &Program, cluster: &Cluster) -> BTreeMap<TaskId, Option<i64>> {
    let mut watchdogs = BTreeMap::new();
    let mut processes = BTreeSet::from_iter(members(program).map(|member| member.task));
    for declaration in program.declarations() {
        let Declaration::Watchdog(watchdog) = declaration else { continue };
        let takes_misses = watchdog.watches.is_none() && watchdog.on_error.contains(&Alarm::WarnBackbone);
        watchdogs.insert(watchdog.id, takes_misses.then_some(code::WATCHDOG));
        processes.extend(watchdog.watches);
    }
    // A task may share the number. Without a cluster file, only a guard that expects its errors shows that.
    for op in program.image.code.iter().filter(|_| cluster.tasks.is_empty()) {
        if let Op::Test(Status::Faulty, Operand::Task(task)) = op
            && watchdogs.get(task) == Some(&None)
        {
            processes.insert(*task);
        }
    }
    watchdogs.retain(|id, _| !processes.contains(id) && !cluster.tasks.contains_key(id));
    watchdogs
}

/// The acceptance tests that the cluster file says nothing of. They are run for each answer, and never started.
pub(super) fn tests(program: &Program, cluster: &Cluster) -> BTreeSet<TaskId> {
    let tests = members(program).filter_map(|member| member.test);
    let is_member = |task| members(program).any(|member| member.task == task);
    tests.filter(|test| !cluster.tasks.contains_key(test) && !is_member(*test)).collect()
}

fn members(program: &Program) -> impl Iterator<Item = &Member> {
    program.declarations().iter().flat_map(|it| if let Declaration::Redundant(it) = it { &it.members[..] } else { &[] })
}

/// `value`, and where the comparison turns there, its neighbour on the other side.
fn around(relation: Relation, value: i64) -> [i64; 2] {
    match relation {
        Relation::Equal => [value; 2],
        Relation::NotEqual | Relation::Greater | Relation::LessOrEqual => [value, value.saturating_add(1)],
        Relation::Less | Relation::GreaterOrEqual => [value, value.saturating_sub(1)],
    }
}

//! Random faults from a seed, then calm, and the checks of what must hold throughout and at the end.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use rcode_ariel::{NodeId, Program, TaskId};

use super::{
    scripts::{self, PAIR, TRIGGER, TRIGGER_CODE, WITNESSES},
    seeds::{assert_each_seed, seeds},
    world::{Sabotage, World, ms},
};
use crate::{applet::Verified, backbone::RoleName, layout::Layout};

const FAULTS: usize = 40;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Weather {
    /// Nodes die one at a time, on a network that loses nothing.
    Crashes,
    /// No node dies, and anything happens to the network.
    Partitions,
    Everything,
}

struct Storm {
    world: World,
    weather: Weather,
    version: u32,
    /// Over all the lives of their nodes.
    failures: BTreeMap<TaskId, u64>,
}

impl Storm {
    fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let weather =
            [Weather::Crashes, Weather::Partitions, Weather::Everything, Weather::Everything][random.usize(..4)];
        let mut world = World::new(random.u64(..), [2, 3, 3, 4, 5, 5][random.usize(..6)], random.bool());
        world.sabotage = sabotage;
        world.network.duplication = random.f64() * 0.1;
        if weather != Weather::Crashes {
            (world.network.loss, world.network.delay) = (random.f64().powi(2) * 0.25, ms(random.u64(1..25)));
        }
        world.note(format!(
            "{weather:?}, {} nodes, lease {:?}, loss {:.2}",
            world.nodes.len(),
            world.layout.lease,
            world.network.loss
        ));
        Self { world, weather, version: 1, failures: BTreeMap::new() }
    }

    fn strike(&mut self) {
        let world = &mut self.world;
        let ids = world.ids();
        let any = ids[world.random.usize(..ids.len())];
        // The nodes that matter most: the manager, and the singleton's.
        let singleton = PAIR.iter().find(|task| world.is_running(**task)).map(|task| world.layout.tasks[task].node);
        let id = [world.managers().first().copied(), singleton, None][world.random.usize(..3)].unwrap_or(any);
        let (network, deaths) = (self.weather != Weather::Crashes, self.weather != Weather::Partitions);
        let may_die = deaths
            && (network
                || (world.nodes.len() == ids.len()
                    && ids.iter().all(|id| {
                        world.nodes[id].member.ledger.is_up(*id) && world.nodes[id].member.role != RoleName::Electing
                    })));
        let (choice, coin) = (world.random.u8(..20), world.random.bool());
        match (choice, world.nodes.get_mut(&id)) {
            (0..3, _) if network => {
                world.network.cut.clear();
                world.note("the network heals");
            }
            (_, None) => world.boot(id),
            (_, Some(node)) if node.frozen => world.freeze(id, false),
            (3..5, _) if network => {
                let side =
                    if coin { vec![id] } else { world.random.choose_multiple(ids.iter().copied(), ids.len() / 2) };
                world.network.split(&side, &ids);
                world.note(format!("{side:?} are cut off"));
            }
            (5..7, _) if network => {
                let link = if coin { (id, any) } else { (any, id) };
                world.network.cut.insert(link);
                world.note(format!("the link {link:?} is cut"));
            }
            (7, _) if network => world.freeze(id, true),
            (8, Some(node)) if network => {
                node.hung = true;
                world.note(format!("the backbone of {id} hangs"));
            }
            (9, Some(node)) => node.disk_full = coin,
            (10..12, _) if may_die => world.crash(id, coin),
            (12, _) if may_die && network => world.shut_down(id),
            (13..15, _) => {
                self.version += 1;
                ids.iter().filter(|node| coin || **node == id).for_each(|node| world.assign(*node, self.version));
            }
            _ => {
                let task = [PAIR[0], PAIR[1], TRIGGER, TRIGGER, scripts::plain(any)][world.random.usize(..5)];
                // The error of a run that is already to be ended is dropped, as the language says, so the audit could not count it.
                let doomed = |node: &super::world::Node| {
                    node.member
                        .ledger
                        .tasks()
                        .get(&task)
                        .is_some_and(|entry| entry.record.faulty() || !entry.steps.is_empty())
                };
                if task != scripts::plain(any) || !world.nodes.values().any(doomed) {
                    *self.failures.entry(task).or_default() += u64::from(world.fail(task, TRIGGER_CODE));
                }
            }
        }
        let longest = [2, 2, 20, 20, 300, 300, 1000, 4000][world.random.usize(..8)];
        let pause = world.random.u64(..longest * 1000);
        world.run_for(Duration::from_micros(pause));
    }

    fn run(&mut self) -> Result<(), String> {
        self.world.run_for(ms(if self.weather == Weather::Everything { 0 } else { 1500 }));
        (0..FAULTS).for_each(|_| self.strike());
        let world = &mut self.world;
        world.note("the storm is over");
        world.network.cut.clear();
        (world.network.loss, world.network.delay) = (0.0, ms(1));
        for id in world.ids() {
            if world.nodes.get_mut(&id).is_some_and(|node| (node.disk_full = false, node.frozen).1) {
                world.freeze(id, false);
            }
        }
        // Those that were asked to stop do so first.
        world.run_for(ms(700));
        world
            .ids()
            .into_iter()
            .filter(|id| !world.nodes.contains_key(id))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| world.boot(id));
        let settled = world.settle();
        world.violation.clone().map_or(settled, Err)?;
        self.audit()?;
        self.world.run_for(ms(3500));
        self.world.audit_incidents_end().and_then(|()| self.world.audit_replays())
    }

    /// Holds the settled database against what really happened.
    fn audit(&self) -> Result<(), String> {
        let world = &self.world;
        let ledger = &world.nodes[&NodeId(0)].member.ledger;
        if PAIR.iter().filter(|task| world.is_running(**task)).count() != 1 {
            return Err("the singleton does not run exactly once".into());
        }
        for id in world.ids() {
            let task = scripts::plain(id);
            let (counted, losses) = (ledger.tasks()[&task].record.errors(), ledger.nodes()[&id].record.errors());
            let (least, most) = (world.truth(task).failures, self.failures.get(&task).copied().unwrap_or(0) + losses);
            if !(least..=most).contains(&counted) || !world.is_running(task) {
                return Err(format!("an error is lost or counted twice: {task} has {counted}, not {least} to {most}"));
            }
        }
        // Where no side's decisions can be undone by another's, each error sets off its plan once.
        if self.weather == Weather::Crashes || (self.weather == Weather::Partitions && world.layout.lease.is_some()) {
            for task in WITNESSES {
                let losses = ledger.nodes()[&world.layout.tasks[&task].node].record.errors();
                let (restarts, causes) =
                    (world.truth(task).restarts, self.failures.get(&TRIGGER).copied().unwrap_or(0) + losses);
                if restarts > causes {
                    return Err(format!(
                        "a plan is carried out twice: {task} was restarted {restarts} times for {causes} causes"
                    ));
                }
            }
        }
        Ok(())
    }
}

#[test]
fn every_storm_ends_in_one_cluster_with_nothing_lost_and_nothing_done_twice() {
    assert_each_seed(300, |seed| {
        let mut storm = Storm::new(seed, None);
        (storm.run(), storm.world)
    });
}

/// The audit of each storm plays its incidents again. That proves something only if they are of every kind.
#[test]
fn the_storms_incidents_have_pauses_variables_lost_nodes_and_lost_managers() {
    let mut kinds = vec!["\nlet a", "\nresume", "\nabandon", "\npaused", "dead", "loss of N"];
    kinds.extend(["recovered", "failed", "interrupted"]);
    for seed in 0..300 {
        let mut storm = Storm::new(seed, None);
        storm.run().unwrap();
        for it in storm.world.incidents() {
            kinds.retain(|kind| ![&it.scenario, &it.trigger, &it.outcome].iter().any(|text| text.contains(kind)));
        }
        if kinds.is_empty() {
            return;
        }
    }
    panic!("no incident has {kinds:?}");
}

/// Its runs depend on all that the database holds. It need not keep the tasks running, so only the replays are audited.
fn intricate(version: u32) -> Arc<Verified> {
    const SOURCE: &str = "DA = RESTART
        ALPHACOUNT 3 IS threshold = 1.3, factor = 0.9 END
        IF [ ERRT(T*) == 257 AND NOT TRANSIENT T* ] THEN LET n = n + 1; LOG n; REMOVE ANY N$1 FI
        IF [ FAULTY T1 OR STOPPED T2 AND FAULTY T2 ] THEN STOP T1; START T2; PAUSE 1; ISOLATE T1 FI
        IF [ FAULTY T* AND ERRN(T3) > 2 ] THEN
            RESTART @1; PAUSE 1; REMOVE ANY T3
            IF [ RUNNING T* OR VAL(n) > 1 ] THEN ENABLE T1; START T1 ELSE PAUSE 0; START ~1 FI
            CLEAR @1
        ELIF [ FAULTY N* AND RESTARTED T4 ] THEN LOG 1; REMOVE ANY @1
        FI";
    static PROGRAM: LazyLock<Arc<Program>> = LazyLock::new(|| scripts::compile(SOURCE));
    scripts::signed(version, 0, &PROGRAM)
}

#[test]
fn every_incident_of_an_intricate_script_replays_identically() {
    let mut seen = BTreeMap::new();
    for seed in seeds(100) {
        let mut storm = Storm::new(seed, None);
        storm.world = World::of(seed, Layout::clone(&storm.world.layout), intricate);
        storm.world.run_for(ms(1500));
        (0..FAULTS).for_each(|_| storm.strike());
        storm.world.audit_replays().unwrap_or_else(|why| panic!("RCODE_SEEDS={seed}..{}: {why}", seed + 1));
        for it in storm.world.incidents() {
            let kinds =
                ["\nlet n", "\nslot", "\nresume", "isolated"].into_iter().filter(|kind| it.scenario.contains(kind));
            let default = it.steps.iter().any(|step| step.line.is_none()).then_some("DA");
            kinds.chain(default).chain(["all"]).for_each(|kind| *seen.entry(kind).or_insert(0) += 1);
        }
    }
    println!("{seen:?}");
    assert!(seen.len() == 6 || seeds(100).count() < 100, "{seen:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let log = || {
        let mut storm = Storm::new(7, None);
        (storm.run(), storm.world.log)
    };
    assert_eq!(log(), log());
}

#[test]
fn each_deliberate_break_is_caught() {
    for (sabotage, symptom) in [
        (Sabotage::EndlessLease, "a singleton runs twice"),
        (Sabotage::RepeatOrders, "twice"),
        (Sabotage::ForgetFailures, "lost"),
        (Sabotage::NeverYield, "does not settle"),
    ] {
        let caught =
            (0..300).any(|seed| Storm::new(seed, Some(sabotage)).run().is_err_and(|why| why.contains(symptom)));
        assert!(caught, "{sabotage:?} went unnoticed");
    }
}

//! Cluster files that change, one node at a time: other sites, revoked keys, and tasks that come, go and move.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rcode_ariel::{NodeId, TaskId};
use rcode_proto::Trust;

use super::{
    cases::{N, SECOND, settled, version},
    rest::assert_settles,
    scripts::{KEYS, PAIR, STOLEN, TRIGGER, TRIGGER_CODE, plain},
    seeds::assert_each_seed,
    world::{World, ms},
};
use crate::{
    applet::Terms,
    layout::{Layout, Placement},
    site::Site,
};

/// What the first site's broker assigns, and what the other's does.
const OLD: u32 = 9;
const NEW: u32 = 5;
/// Tasks that no script names.
const ROAMING: [TaskId; 3] = [TaskId(200), TaskId(201), TaskId(202)];

fn elsewhere(terms: &Terms, by_broker: bool) -> Arc<Terms> {
    let (environment, broker) = if by_broker { ("plant", "new:7400") } else { ("lab", "old:7400") };
    Arc::new(Terms { site: Site { environment: environment.into(), brokers: vec![broker.into()] }, ..terms.clone() })
}

/// `terms` with each of these tasks on that node, or on none.
fn placing(terms: &Terms, places: impl IntoIterator<Item = (TaskId, Option<NodeId>)>) -> Arc<Terms> {
    let mut layout = Layout::clone(&terms.layout);
    for (task, node) in places {
        let old = layout.tasks.remove(&task);
        layout
            .tasks
            .extend(node.map(|node| (task, Placement { node, ..old.unwrap_or(Placement::plain(node, ms(300))) })));
    }
    Arc::new(Terms { layout: layout.into(), ..terms.clone() })
}

impl World {
    fn first_file(&self) -> Arc<Terms> {
        Arc::new(super::scripts::terms(Arc::clone(&self.layout)))
    }

    fn install(&mut self, id: NodeId, terms: &Arc<Terms>) {
        self.reload(id, terms, &BTreeSet::new());
    }

    /// For this many rounds, each node's broker assigns its applet unless the node runs it.
    fn serve(&mut self, rounds: usize) {
        let first = self.first_file();
        for _ in 0..rounds {
            for id in self.ids() {
                let wanted = if self.files[&id].site == first.site { OLD } else { NEW };
                if self.nodes.get(&id).is_some_and(|it| it.member.standing.id().is_none_or(|id| id.version != wanted)) {
                    self.assign(id, wanted);
                }
            }
            self.run_for(ms(300));
        }
    }

    fn floor(&self, id: NodeId) -> Option<u32> {
        let member = &self.nodes[&id].member;
        member.standing.floors.highest(&member.terms.trust).first().map(|floor| floor.version)
    }

    fn hosts_running(&self, task: TaskId) -> Vec<NodeId> {
        let runs = |id: &NodeId| self.nodes[id].tasks.get(&task).is_some_and(|truth| truth.pid.is_some());
        self.nodes.keys().copied().filter(runs).collect()
    }

    fn errors_of(&self, task: TaskId) -> u64 {
        self.nodes[&self.managers()[0]].member.ledger.tasks()[&task].record.errors()
    }

    fn logged(&self, text: &str) -> usize {
        self.log.iter().filter(|line| line.contains(text)).count()
    }
}

fn at_the_old_site(seed: u64) -> World {
    let mut world = settled(seed, 3, seed.is_multiple_of(3));
    world.is_exclusive = true;
    world.serve(2);
    assert_settles(&mut world);
    world.log.clear();
    world
}

#[test]
fn a_cluster_that_moves_node_by_node_swaps_once_when_the_last_has_moved_and_can_return() {
    for seed in 0..36 {
        let mut world = at_the_old_site(seed);
        let (first, mut order) = (world.first_file(), world.ids());
        for (file, from, to) in [(elsewhere(&first, seed % 2 == 0), OLD, NEW), (Arc::clone(&first), NEW, OLD)] {
            world.random.shuffle(&mut order);
            world.log.clear();
            for (moved, id) in order.iter().enumerate() {
                assert_eq!(N[..3].iter().map(|id| version(&world, *id)).collect::<Vec<_>>(), [from; 3]);
                world.install(*id, &file);
                assert_eq!(world.floor(*id), (to == OLD).then_some(OLD));
                world.serve(4);
                assert!(moved == 2 || world.logged("refuses it: its cluster file names environment") > 0);
            }
            assert_settles(&mut world);
            assert!(order.iter().all(|id| version(&world, *id) == to && world.floor(*id) == Some(to)));
            assert_eq!((world.logged("is in force"), world.logged("started")), (3, 0), "{}", world.log.join("\n"));
        }
    }
}

#[test]
fn a_node_that_missed_the_move_follows_whichever_file_it_returns_with() {
    for seed in 0..36 {
        let mut world = at_the_old_site(seed);
        let (new, away) = (elsewhere(&world.first_file(), true), N[seed as usize / 12]);
        world.crash(away, false);
        world.ids().into_iter().filter(|id| *id != away || seed % 2 == 0).for_each(|id| world.install(id, &new));
        world.serve(15);
        world.log.clear();
        world.boot(away);
        world.serve(10);
        assert_settles(&mut world);
        assert_eq!((version(&world, away), world.logged("is in force")), (NEW, 1), "{}", world.log.join("\n"));
        assert_eq!(world.floor(away), Some(if seed % 2 == 0 { NEW } else { OLD }));
    }
}

#[test]
fn a_revoked_applet_leaves_with_its_floor_even_in_a_pause() {
    for seed in 0..20 {
        let mut world = settled(seed, 3, seed % 2 == 0);
        world.assign(N[0], STOLEN + 3);
        assert_settles(&mut world);
        world.fail(TRIGGER, TRIGGER_CODE);
        world.run_for(SECOND / 2);
        let trust = Trust::new(vec![KEYS[0].public()], 1).unwrap();
        let file = Arc::new(Terms { trust, ..Terms::clone(&world.first_file()) });
        for id in world.ids() {
            world.install(id, &file);
            world.run_for(ms(seed * 5));
        }
        world.fail(plain(N[0]), 1);
        world.run_for(5 * SECOND);
        assert!(
            world.nodes.values().all(|node| node.member.standing.applet.is_none()) && !world.is_running(plain(N[0]))
        );
        world.serve(2);
        assert_settles(&mut world);
        assert!(world.is_running(plain(N[0])) && world.ids().iter().all(|id| world.floor(*id) == Some(OLD)));
    }
}

#[test]
fn a_task_that_moves_starts_only_once_it_has_stopped_and_keeps_its_state() {
    for seed in 0..36 {
        let mut world = at_the_old_site(seed);
        world.fail(PAIR[0], 1);
        world.fail(plain(N[0]), 1);
        assert_settles(&mut world);
        let first = world.first_file();
        let moved = placing(&first, [(plain(N[0]), Some(N[1])), (PAIR[0], Some(N[2])), (PAIR[1], Some(N[0]))]);
        for (file, host, spare) in [(moved, N[1], N[0]), (first, N[0], N[1])] {
            let mut order = world.ids();
            world.random.shuffle(&mut order);
            for id in order {
                world.install(id, &file);
                world.run_for(ms(seed * seed));
            }
            assert_settles(&mut world);
            let running = [plain(N[0]), PAIR[0], PAIR[1]].map(|task| world.hosts_running(task));
            assert_eq!(running, [vec![host], vec![], vec![spare]], "{}", world.log.join("\n"));
            assert_eq!((world.errors_of(plain(N[0])), world.truth(plain(N[2])).starts), (1, 1));
        }
    }
}

/// Files, in any order and at any pace; in some seeds also deaths and a bad network. Then the last file everywhere.
fn storm(world: &mut World, is_rough: bool) -> Result<(), String> {
    let (first, ids) = (world.first_file(), world.ids());
    let mut file = Arc::clone(&first);
    world.is_exclusive = !is_rough || world.layout.lease.is_some();
    world.run_for(ms(1500));
    for _ in 0..40 {
        let (id, task) = (ids[world.random.usize(..ids.len())], ROAMING[world.random.usize(..3)]);
        match world.random.u8(..12) {
            0..3 => file = placing(&file, [(task, Some(id).filter(|_| world.random.u8(..4) > 0))]),
            3 if file.site == first.site => file = elsewhere(&file, true),
            3 => file = Arc::new(Terms { site: first.site.clone(), ..Terms::clone(&file) }),
            4 => world.serve(1),
            5 if !world.nodes.contains_key(&id) => world.boot(id),
            5 if is_rough => world.crash(id, task == ROAMING[0]),
            6 if is_rough && world.network.cut.is_empty() => world.network.split(&[id], &ids),
            6 => world.network.cut.clear(),
            7 if is_rough => world.nodes.get_mut(&id).into_iter().for_each(|node| node.hung = true),
            8 => world.reload(id, &file, &[task].into()),
            _ => world.install(id, &file),
        }
        let longest = [2, 20, 300, 3000][world.random.usize(..4)];
        let pause = world.random.u64(..longest * 1000);
        world.run_for(Duration::from_micros(pause));
        let is_poisoned = |id: &&NodeId| world.files[id].site != first.site && world.floor(**id) > Some(NEW);
        if let Some(id) = world.nodes.keys().find(is_poisoned) {
            return Err(format!("{id} has a floor of the other site"));
        }
    }
    world.network.cut.clear();
    for id in &ids {
        world.install(*id, &file);
        if !world.nodes.contains_key(id) {
            world.boot(*id);
        }
    }
    world.serve(20);
    let settled = world.settle();
    world.violation.clone().map_or(settled, Err)?;
    if ids.iter().any(|id| version(world, *id) != if file.site == first.site { OLD } else { NEW }) {
        return Err("it runs the other site's applet".into());
    }
    for task in ROAMING {
        if world.hosts_running(task) != Vec::from_iter(file.layout.host_of(task)) {
            return Err(format!("{task} runs on {:?}", world.hosts_running(task)));
        }
    }
    let is_undisturbed = world.counts.is_empty() && ids.iter().all(|id| world.truth(plain(*id)).starts == 1);
    if is_rough || is_undisturbed { Ok(()) } else { Err(format!("an error or a restart: {:?}", world.counts)) }
}

#[test]
fn every_storm_of_reloads_ends_on_the_last_file_with_no_task_run_twice_and_no_floor_poisoned() {
    assert_each_seed(150, |seed| {
        let mut world = World::new(seed, 2 + (seed / 4 % 3) as u32, seed % 4 < 2);
        (storm(&mut world, seed % 2 == 0), world)
    });
}

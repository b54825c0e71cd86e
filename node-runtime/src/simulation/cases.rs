//! The faults that have names, each in a cluster that has settled first.

use std::time::Duration;

use rcode_ariel::{NodeId, TaskId};

use super::{
    rest::assert_settles,
    scripts::{self, PAIR, TRIGGER, TRIGGER_CODE, WITNESSES, plain},
    world::World,
};
use crate::layout::Placement;

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const N: [NodeId; 5] = [NodeId(0), NodeId(1), NodeId(2), NodeId(3), NodeId(4)];

pub(super) fn settled(seed: u64, nodes: u32, majority: bool) -> World {
    let mut world = World::new(seed, nodes, majority);
    world.settle().unwrap();
    world.log.clear();
    world
}

#[track_caller]
fn assert_uneventful(world: &World) {
    assert!(world.log.iter().all(|line| !line.contains(" N") || line.contains("frozen")), "{}", world.log.join("\n"));
}

pub(super) fn version(world: &World, node: NodeId) -> u32 {
    world.nodes[&node].member.standing.id().unwrap().version
}

#[test]
fn the_manager_is_the_one_that_the_script_defines_else_the_highest() {
    let mut world = settled(1, 3, false);
    assert_eq!(world.managers(), [N[2]]);
    world.fail(plain(N[1]), 1);
    world.assign(N[1], 2);
    assert_settles(&mut world);
    assert_eq!(world.managers(), [N[0]]);
    assert_eq!(world.nodes[&N[0]].member.ledger.tasks()[&plain(N[1])].record.errors(), 1);
    assert_eq!(N[..3].iter().map(|node| version(&world, *node)).collect::<Vec<_>>(), [2, 2, 2]);
}

#[test]
fn a_new_manager_acts_within_half_a_second_of_a_freeze_and_sooner_after_a_kill() {
    for (seed, killed) in (0..40).zip([false, true].into_iter().cycle()) {
        let mut world = settled(seed, 5, false);
        world.run_for(Duration::from_millis(seed * 7));
        if killed {
            world.crash(N[4], false)
        } else {
            world.freeze(N[4], true)
        }
        world.fail(plain(N[0]), 1);
        world.run_for(Duration::from_millis(if killed { 200 } else { 500 }));
        assert!(world.managers() == [N[3]] && world.is_running(plain(N[0])), "{}", world.log.join("\n"));
    }
}

#[test]
fn a_node_that_came_back_manages_again_only_after_its_probation() {
    let mut world = settled(1, 3, false);
    world.crash(N[2], false);
    world.run_for(SECOND);
    world.boot(N[2]);
    world.run_for(4 * SECOND);
    assert_eq!(world.managers(), [N[1]]);
    world.run_for(2 * SECOND);
    assert_eq!(world.managers(), [N[2]]);
}

#[test]
fn a_plan_is_finished_once_whenever_its_manager_dies() {
    for (seed, majority) in (0..300).zip([false, true].into_iter().cycle()) {
        // Node 3 is to manage: it hosts no part of the plan.
        let mut world = settled(seed, 5, majority);
        world.shut_down(N[4]);
        assert_settles(&mut world);
        let before = world.truth(WITNESSES[1]).starts;
        world.fail(TRIGGER, TRIGGER_CODE);
        world.run_for(Duration::from_micros(seed * 50));
        world.crash(N[3], seed % 3 == 0);
        world.run_for(4 * SECOND);
        assert_settles(&mut world);
        assert_eq!(
            (world.truth(WITNESSES[1]).starts - before, world.truth(TRIGGER).starts),
            (1, 2),
            "{}",
            world.log.join("\n")
        );
    }
}

#[test]
fn a_run_that_pauses_is_carried_on_by_the_next_manager_and_holds_up_a_swap() {
    let mut world = settled(1, 4, false);
    world.assign(N[0], 3);
    assert_settles(&mut world);
    world.fail(TRIGGER, TRIGGER_CODE);
    world.run_for(SECOND / 2);
    world.assign(N[0], 5);
    world.crash(N[3], false);
    world.run_for(SECOND / 2);
    assert_eq!((version(&world, N[0]), world.truth(WITNESSES[1]).starts), (3, 1));
    assert_settles(&mut world);
    assert_eq!((version(&world, N[0]), world.truth(WITNESSES[1]).starts), (5, 2));
}

#[test]
fn a_bad_link_kills_no_node_and_starts_no_election() {
    let cuts: [&[(usize, usize)]; 5] = [
        &[(4, 0)],
        &[(0, 4)],
        &[(0, 4), (4, 0)],
        &[(4, 0), (3, 0), (2, 0)],
        &[(0, 4), (4, 0), (0, 3), (3, 0), (0, 2), (2, 0), (1, 3)],
    ];
    for (seed, cut) in (0..50).zip(cuts.into_iter().cycle()) {
        let mut world = settled(seed, 5, seed % 2 == 0);
        world.network.cut.extend(cut.iter().map(|(from, to)| (N[*from], N[*to])));
        world.run_for(5 * SECOND);
        assert_uneventful(&world);
        world.fail(plain(N[0]), 1);
        world.run_for(SECOND / 10);
        assert!(world.is_running(plain(N[0])));
    }
}

#[test]
fn a_cluster_that_was_frozen_as_a_whole_blames_nobody() {
    for seed in 0..20 {
        let mut world = settled(seed, 3, false);
        for frozen in [true, false] {
            N[..3].iter().for_each(|node| (world.freeze(*node, frozen), world.run_for(Duration::from_millis(seed))).1);
            world.run_for(10 * SECOND);
        }
        assert_uneventful(&world);
    }
}

#[test]
fn a_hung_backbone_is_revived_and_its_node_is_not_taken_for_dead() {
    for (seed, node) in (0..24).zip(N[..3].iter().cycle()) {
        let mut world = settled(seed, 3, seed % 2 == 0);
        // In order, as over TCP: a TEIF that is overtaken by the revived backbone's first word is no news.
        world.network.delay = Duration::ZERO;
        world.nodes.get_mut(node).unwrap().hung = true;
        assert_settles(&mut world);
        let log = world.log.join("\n");
        assert!(log.contains("reviving it in place") && log.contains("hung and is being revived"), "{log}");
        assert!(!log.contains("is down") && !log.contains("started"), "{log}");
    }
}

#[test]
fn a_busy_backbone_is_left_to_work_and_its_node_is_not_taken_for_dead() {
    for (seed, id) in (0..24).zip(N[..3].iter().cycle()) {
        let mut world = settled(seed, 3, false);
        let managers = world.managers();
        for is_busy in [true, false] {
            let node = world.nodes.get_mut(id).unwrap();
            node.hung = is_busy;
            node.member.is_backbone_busy = is_busy;
            world.run_for(10 * SECOND);
        }
        assert_settles(&mut world);
        assert_uneventful(&world);
        assert_eq!(world.managers(), managers);
    }
}

/// The observations that an assistant sends when `count` of its tasks die within 100 ms in which the manager is behind.
fn observations_for_deaths(count: u32) -> usize {
    let mut layout = scripts::layout(3, false);
    let tasks = Vec::from_iter((1000..1000 + count).map(TaskId));
    layout.tasks.extend(tasks.iter().map(|task| (*task, Placement::plain(N[0], SECOND))));
    let mut world = World::of(1, layout, scripts::applet);
    world.settle().unwrap();
    world.network.observations = 0;
    world.freeze(N[2], true);
    for task in &tasks {
        assert!(world.fail(*task, 1));
        world.run_for(SECOND / 10 / count);
    }
    world.freeze(N[2], false);
    assert_settles(&mut world);
    assert!(tasks.iter().all(|task| world.truth(*task).starts == 2));
    world.network.observations
}

#[test]
fn the_reports_of_many_deaths_grow_only_with_their_number() {
    // Each death and restart is four observations, and each may be repeated at a few beats.
    for count in [25, 400] {
        let sent = observations_for_deaths(count);
        assert!(sent < 24 * count as usize, "{sent} for {count} deaths");
    }
}

#[test]
fn when_a_partition_heals_the_larger_side_keeps_its_decisions() {
    // Whether the lone side has the old manager or elects a new one.
    for (seed, applet) in (0..20).zip([1, 2].into_iter().cycle()) {
        let mut world = settled(seed, 3, false);
        world.assign(N[0], applet);
        assert_settles(&mut world);
        world.network.split(&N[..1], &N[..3]);
        world.run_for(2 * SECOND);
        assert!(world.managers().len() == 2 && PAIR.iter().all(|task| world.is_running(*task)));
        world.network.cut.clear();
        assert_settles(&mut world);
        assert_eq!(PAIR.map(|task| world.is_running(task)), [false, true], "{}", world.log.join("\n"));
        assert!(world.log.join("\n").contains("the partition has healed"));
    }
}

#[test]
fn a_replaced_task_stays_stopped_when_its_node_restarts() {
    for (seed, away) in (0..40).zip([0, 50, 500, 5000].into_iter().cycle()) {
        let mut world = settled(seed, 3, seed % 8 < 4);
        world.crash(N[0], true);
        world.run_for(Duration::from_millis(away));
        world.boot(N[0]);
        assert_settles(&mut world);
        assert_eq!((world.truth(PAIR[0]).starts, world.is_running(PAIR[1])), (0, true), "{}", world.log.join("\n"));
    }
}

#[test]
fn a_ledger_that_a_node_began_alone_yields_to_the_one_that_it_left() {
    let mut world = settled(1, 2, false);
    world.assign(N[0], 2);
    assert_settles(&mut world);
    world.fail(plain(N[0]), 1);
    world.run_for(SECOND);
    // Its network comes up later than the node. Revivals take it to a higher epoch meanwhile.
    world.network.split(&N[1..2], &N[..2]);
    world.crash(N[1], true);
    world.boot(N[1]);
    for _ in 0..4 {
        world.run_for(2 * SECOND);
        world.nodes.get_mut(&N[1]).unwrap().hung = true;
    }
    world.run_for(2 * SECOND);
    world.network.cut.clear();
    assert_settles(&mut world);
    assert_eq!(world.nodes[&N[1]].member.ledger.nodes()[&N[1]].record.errors(), 1);
    assert_eq!(world.nodes[&N[1]].member.ledger.nodes()[&N[0]].record.errors(), 0);
}

#[test]
fn an_old_manager_that_regains_a_majority_waits_out_the_leases_of_the_one_between() {
    for seed in 0..60 {
        let mut world = settled(seed, 3, true);
        world.freeze(N[2], true);
        world.run_for(5 * SECOND);
        // Node 1 has managed meanwhile, and forgets it. Node 0 still has its lease from it.
        world.crash(N[1], true);
        world.boot(N[1]);
        world.network.split(&N[..1], &N[..3]);
        world.run_for(Duration::from_millis(seed * 10));
        world.freeze(N[2], false);
        world.run_for(5 * SECOND);
        assert!(world.violation.is_none() && world.is_running(PAIR[1]), "{}", world.log.join("\n"));
    }
}

#[test]
fn no_node_swaps_until_all_can() {
    let mut world = settled(1, 3, false);
    world.nodes.get_mut(&N[1]).unwrap().disk_full = true;
    world.assign(N[0], 5);
    assert_settles(&mut world);
    assert_eq!([0, 1, 2].map(|node| version(&world, N[node])), [1; 3]);
    assert!(world.log.join("\n").contains("node 1 refuses it: disk full"));
}

#[test]
fn a_swap_that_the_others_missed_spreads_without_a_broker() {
    let mut world = settled(1, 3, false);
    world.network.split(&N[..1], &N[..3]);
    world.run_for(SECOND);
    world.assign(N[0], 9);
    world.run_for(SECOND);
    world.network.cut.clear();
    assert_settles(&mut world);
    assert_eq!([0, 1, 2].map(|node| version(&world, N[node])), [9; 3]);
}

#[test]
fn a_node_with_a_later_applet_asks_until_the_cluster_has_it_each_time_it_returns() {
    let mut world = settled(1, 3, false);
    for (newer, undone) in [(5, true), (9, false)] {
        world.network.split(&N[..1], &N[..3]);
        world.run_for(SECOND);
        world.assign(N[0], newer);
        world.run_for(SECOND);
        // While one cannot store it, the cluster stays on its applet.
        world.nodes.get_mut(&N[1]).unwrap().disk_full = true;
        world.network.cut.clear();
        world.run_for(2 * SECOND);
        assert_eq!(version(&world, N[2]), 1);
        world.nodes.get_mut(&N[1]).unwrap().disk_full = undone;
    }
    assert_settles(&mut world);
    assert_eq!([0, 1, 2].map(|node| version(&world, N[node])), [9; 3]);
}

#[test]
fn a_quiet_cluster_sends_two_messages_a_beat_for_each_assistant() {
    for nodes in [1, 2, 4, 8, 16, 32, 64] {
        let mut world = settled(1, nodes, false);
        world.network.sent = 0;
        world.run_for(6 * SECOND);
        // A hundred beats, on clocks that are up to 1% off.
        let assistants = u64::from(nodes - 1);
        assert!(
            (196 * assistants..=204 * assistants).contains(&world.network.sent),
            "{nodes} nodes sent {}",
            world.network.sent
        );
    }
}

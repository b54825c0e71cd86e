//! What managers count of errors and recoveries, under scripts that recover well and badly.

use std::sync::{Arc, LazyLock};

use rcode_ariel::{Program, TaskId};

use super::{
    cases::{N, SECOND},
    scripts::{self, PAIR, TRIGGER},
    world::{World, ms},
};
use crate::applet::Verified;

const RESTART: u32 = 1;
const FAILOVER: u32 = 2;
const IDLE: u32 = 3;
const STOP: u32 = 4;
const SLOW: u32 = 5;

fn applet(version: u32) -> Arc<Verified> {
    static PROGRAMS: LazyLock<[Arc<Program>; 5]> = LazyLock::new(|| {
        [
            "IF [ FAULTY T* ] THEN RESTART @1 FI",
            "IF [ FAULTY T1 ] THEN STOP T1; START T2 FI \n IF [ FAULTY T* ] THEN STOP @1 FI",
            "IF [ FAULTY T4 ] THEN RESTART T4 FI",
            "IF [ FAULTY T1 ] THEN STOP T1; RESTART T4 FI",
            "IF [ FAULTY T1 ] THEN STOP T1; PAUSE 5; START T2 FI",
        ]
        .map(scripts::compile)
    });
    scripts::signed(version, 0, &PROGRAMS[version as usize - 1])
}

fn under(version: u32) -> World {
    let mut world = World::of(version.into(), scripts::layout(3, false), applet);
    world.settle().unwrap();
    world.assign(N[0], version);
    world.settle().unwrap();
    world
}

/// Errors, transient ones, recoveries and failures.
fn counted(world: &World, version: u32) -> [u64; 4] {
    let counts = world.counts.get(&Some(version)).copied().unwrap_or_default();
    [counts.errors, counts.transient, counts.recovered, counts.failed]
}

fn fail(world: &mut World, task: TaskId, then_ms: u64) {
    assert!(world.fail(task, 1), "{}", world.log.join("\n"));
    world.run_for(ms(then_ms));
}

#[test]
fn a_recovery_is_good_after_a_second_and_fails_with_an_earlier_error() {
    let mut world = under(RESTART);
    fail(&mut world, PAIR[0], 900);
    assert_eq!(counted(&world, RESTART), [1, 1, 0, 0]);
    world.run_for(ms(300));
    assert_eq!(counted(&world, RESTART), [1, 1, 1, 0]);
    // The last back-off is longer than the patience of a recovery at rest.
    [450, 450, 450, 450, 600, 1000, 1800, 5000].into_iter().for_each(|wait| fail(&mut world, PAIR[0], wait));
    let [errors, transient, recovered, failed] = counted(&world, RESTART);
    assert!((errors, recovered, failed) == (9, 2, 7) && (2..9).contains(&transient), "{:?}", world.counts);
}

#[test]
fn a_spare_makes_a_recovery_good_unless_it_fails_too() {
    for (spare_fails, expected) in [(false, [1, 1, 1, 0]), (true, [2, 2, 0, 2])] {
        let mut world = under(FAILOVER);
        fail(&mut world, PAIR[0], 500);
        if spare_fails {
            fail(&mut world, PAIR[1], 0);
        }
        world.run_for(4 * SECOND);
        assert_eq!(counted(&world, FAILOVER), expected);
    }
}

#[test]
fn one_spare_makes_good_only_one_of_the_tasks_of_a_lost_node() {
    let mut world = under(FAILOVER);
    world.crash(N[0], true);
    world.run_for(5 * SECOND);
    assert_eq!(counted(&world, FAILOVER), [3, 3, 1, 2]);
}

#[test]
fn doing_nothing_or_only_stopping_fails_after_three_seconds_at_rest() {
    for version in [IDLE, STOP] {
        let mut world = under(version);
        fail(&mut world, PAIR[0], 2900);
        assert_eq!(counted(&world, version), [1, 1, 0, 0]);
        world.run_for(SECOND);
        assert_eq!(counted(&world, version), [1, 1, 0, 1]);
    }
}

#[test]
fn a_pause_is_no_rest() {
    let mut world = under(SLOW);
    fail(&mut world, PAIR[0], 7000);
    assert_eq!(counted(&world, SLOW), [1, 1, 1, 0]);
}

#[test]
fn a_swap_or_another_manager_leaves_a_recovery_without_a_verdict() {
    let mut world = under(RESTART);
    fail(&mut world, TRIGGER, 500);
    world.nodes.get_mut(&N[2]).unwrap().hung = true;
    world.run_for(5 * SECOND);
    fail(&mut world, TRIGGER, 500);
    world.assign(N[0], FAILOVER);
    world.run_for(5 * SECOND);
    assert_eq!([counted(&world, RESTART), counted(&world, FAILOVER)], [[2, 2, 0, 0], [0; 4]]);
}

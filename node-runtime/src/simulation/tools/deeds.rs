//! The script's messages, hooks and actions on nodes, with a fault at each moment of their plan.

use std::sync::Arc;

use rcode_ariel::{NodeId, State, TaskId};
use rcode_sdk::{
    Address, ErrorKind,
    wire::{Ask, Reply},
};

use super::{
    cast::{self, PEERS, TRIGGER, VERSIONS, VICTIM, VOTED},
    programs::{Vice, truth},
    shell::HOOK,
};
use crate::{
    applet::Verified,
    simulation::{
        rest, scripts,
        seeds::{seeds, seeds_with},
        world::{World, ms},
    },
    toolset::Ending,
};

const MANAGER: NodeId = NodeId(3);
const TARGET: NodeId = NodeId(1);

/// Each error of the trigger sets off one plan.
fn applet(version: u32) -> Arc<Verified> {
    let source = "N-VERSION TASK 20
            VERSION 1 IS TASK 21; VERSION 2 IS TASK 22; VERSION 3 IS TASK 23; VERSION 4 IS SPARE TASK 24
        END N-VERSION
        IF [ ERRT(T80) == 1 ] THEN STOP T81; SEND 1 T60; CALL 1; SEND 2 T60; CALL 2; SEND 3 T60; START T81 FI
        IF [ ERRT(T80) == 2 ] THEN REBOOT N1; SEND 1 T60 FI
        IF [ ERRT(T80) == 3 ] THEN STOP N1; SEND 1 T60 FI
        IF [ ERRT(T80) == 4 ] THEN SEND 1 T61; ISOLATE T61; SEND 2 T61 FI
        IF [ ERRT(T80) == 5 ] THEN ENABLE T61; SEND 3 T61 FI
        IF [ FAULTY T80 ] THEN REMOVE ANY T80 FI
        IF [ ERRT(T21) == 260 ] THEN STOP T21; SEND 9 T24; REMOVE ANY T21 FI
        IF [ FAULTY T* ] THEN RESTART @1 FI";
    scripts::signed(version, 0, &scripts::compile(source))
}

/// Four nodes, of which the manager has no part in any plan.
fn settled(seed: u64) -> World {
    let mut world = World::of(seed, cast::layout(4, seed % 2 == 1), applet);
    world.settle().unwrap();
    world
}

/// Sets off a plan, and after a while has the manager die, or its backbone hang. Returns whether it has died.
fn disturb(world: &mut World, seed: u64, plan: i64, within: u64) -> bool {
    world.ask(TRIGGER, Ask::Error(plan));
    let pause = world.up_to(if seed % 5 < 2 { 8 } else { within });
    world.run_for(pause);
    let dies = !seed.is_multiple_of(3);
    if dies {
        world.crash(MANAGER, seed % 3 == 1)
    } else {
        world.nodes.get_mut(&MANAGER).unwrap().hung = true
    }
    dies
}

fn texts(world: &World, task: TaskId) -> Vec<String> {
    world.mail().filter(|(to, ..)| *to == task).map(|(.., body)| String::from_utf8_lossy(body).into()).collect()
}

#[track_caller]
fn assert_settles(world: &mut World) {
    world.run_for(ms(4000));
    rest::assert_settles(world);
}

#[test]
fn a_plan_of_messages_and_hooks_is_carried_out_once_and_in_order_whenever_its_manager_is_lost() {
    for seed in seeds(40) {
        let mut world = settled(seed);
        let dies = disturb(&mut world, seed, 1, 900);
        assert_settles(&mut world);
        let (hooks, log) = (&world.shell.hooks, world.log.join("\n"));
        assert_eq!(texts(&world, PEERS[0]), ["1", "2", "3"], "seed {seed}:\n{log}");
        // Only a hook that was lost with the manager runs again.
        let lost = usize::from(dies && hooks.len() == 3 && hooks[0].1 == MANAGER);
        let [(1, _, begun), (2, TARGET, next)] = hooks[lost..] else { panic!("seed {seed}: {hooks:?}\n{log}") };
        assert!(next - begun >= HOOK && world.truth(VICTIM).starts == 2, "seed {seed}:\n{log}");
    }
}

#[test]
fn a_hook_whose_own_node_is_lost_is_passed_over() {
    let mut world = settled(0);
    world.ask(TRIGGER, Ask::Error(1));
    world.run_until(|world| world.shell.hooks.len() == 2);
    world.crash(TARGET, true);
    world.boot(TARGET);
    assert_settles(&mut world);
    assert_eq!((world.shell.hooks.len(), texts(&world, PEERS[0]).concat()), (2, "123".to_owned()));
}

#[test]
fn a_node_reboots_once_and_brings_no_errors_whenever_its_manager_is_lost() {
    for seed in seeds_with(30, &[264]) {
        let mut world = settled(seed);
        let dies = disturb(&mut world, seed, 2, 700);
        world.run_until(|world| !world.nodes.contains_key(&TARGET));
        let out = world.up_to(1000);
        world.run_for(out);
        world.boot(TARGET);
        assert_settles(&mut world);
        let log = format!("seed {seed}, death: {dies}\n{}", world.log.join("\n"));
        assert_eq!(world.shell.endings, [(TARGET, Ending::Restart)], "{log}");
        assert_eq!(texts(&world, PEERS[0]), ["1"], "{log}");
        assert!(world.is_running(VICTIM) && world.record(VICTIM).errors() == 0, "{log}");
    }
}

#[test]
fn a_farewell_to_a_hung_backbone_reaches_the_one_that_replaces_it() {
    for seed in 0..4 {
        let mut world = settled(seed);
        world.ask(TRIGGER, Ask::Error(2));
        // Its tasks are stopped, so it leaves within the guard's wait.
        world.run_until(|world| world.nodes[&TARGET].tasks.values().all(|truth| truth.pid.is_none()));
        world.nodes.get_mut(&MANAGER).unwrap().hung = true;
        world.run_for(ms(2000));
        world.boot(TARGET);
        assert_settles(&mut world);
        let log = world.log.join("\n");
        assert!(log.contains("node 1 is rebooting") && world.record(VICTIM).errors() == 0, "{log}");
    }
}

#[test]
fn a_node_that_was_stopped_keeps_its_tasks_stopped_when_it_returns() {
    for seed in seeds(20) {
        let mut world = settled(seed);
        disturb(&mut world, seed, 3, 1500);
        world.run_until(|world| !world.nodes.contains_key(&TARGET));
        world.boot(TARGET);
        assert_settles(&mut world);
        let log = format!("seed {seed}:\n{}", world.log.join("\n"));
        assert_eq!(world.shell.endings, [(TARGET, Ending::Stop)], "{log}");
        assert_eq!(texts(&world, PEERS[0]), ["1"], "{log}");
        assert!(world.nodes[&TARGET].tasks.values().all(|truth| truth.starts == 0), "{log}");
    }
}

#[test]
fn an_isolated_task_gets_what_the_script_sent_before_and_nothing_until_it_is_enabled() {
    let mut world = settled(0);
    let mut outcomes = Vec::new();
    for plan in [4, 5] {
        world.ask(TRIGGER, Ask::Error(plan));
        assert_settles(&mut world);
        for (from, to) in [(PEERS[0], PEERS[1]), (PEERS[1], PEERS[0])] {
            let send = world.ask(from, Ask::Send(Address::Any(to.0), format!("after {plan}").into())).unwrap();
            world.run_for(ms(100));
            outcomes.push(match world.shell.exchanges[send].outcome().unwrap() {
                Reply::Failed(error) => Some(error.kind()),
                _ => None,
            });
        }
    }
    assert_eq!(outcomes, [Some(ErrorKind::Isolated), Some(ErrorKind::Isolated), None, None]);
    assert_eq!(texts(&world, PEERS[1]), ["1", "3", "after 5"]);
}

#[test]
fn a_warm_spare_takes_the_seat_of_a_liar_and_no_call_is_lost() {
    for seed in 0..4 {
        let (mut world, spare) = (settled(seed), VERSIONS[3]);
        assert_eq!((world.record(spare).state(), world.is_running(spare)), (State::Waiting, true));
        world.shell.vices.insert(VERSIONS[0], (vec![Vice::Lie], 1.0));
        let mut calls = Vec::new();
        for request in 1..=100 {
            calls.push((
                request.to_string(),
                world.ask(PEERS[request % 3], Ask::Call(VOTED.0, request.to_string().into())),
            ));
            // The spare's vote is needed from here on.
            if request == 50 {
                world.shell.vices.insert(VERSIONS[1], (vec![Vice::Lie], 1.0));
            }
            world.run_for(ms(5));
        }
        assert_settles(&mut world);
        for (request, call) in calls {
            let exchange = &world.shell.exchanges[call.unwrap()];
            assert_eq!(exchange.outcome(), Some(&Reply::Bytes(truth(request.as_bytes()))), "seed {seed}: {exchange:?}");
        }
        assert_eq!((world.record(spare).state(), world.truth(spare).starts), (State::Running, 1));
    }
}

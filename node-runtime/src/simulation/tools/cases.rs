//! Exact times of watchdogs, and faults of the tools that have names.

use std::{sync::Arc, time::Duration};

use rcode_ariel::{NodeId, Record, TaskId};
use rcode_sdk::{
    Address, ErrorKind,
    wire::{Ask, Reply},
};

use super::{
    cast::{self, DAEMON, DISTANT, LOOKOUT, PEERS, PULSING, RETRIED, TESTED, VARIANTS, VERSIONS, VOTED},
    programs::{Vice, truth},
};
use crate::{
    applet::Verified,
    simulation::{
        scripts,
        world::{World, ms},
    },
    task::Remark,
    tom::Time,
};

/// Watchdogs that only report, with a period of 200 ms; in version 2 of 80 ms, and in version 3 of a second.
fn watching(version: u32) -> Arc<Verified> {
    watching_after("", version)
}

fn watching_after(preamble: &str, version: u32) -> Arc<Verified> {
    let period = [200, 80, 1000][version as usize - 1];
    let source = format!(
        "{preamble}
        TASK 96 IS NODE 2
        WATCHDOG 95 WATCHES TASK 90 HEARTBEATS EVERY {period} MS END
        WATCHDOG 96 WATCHES TASK 91 HEARTBEATS EVERY {period} MS END
        WATCHDOG 97 WATCHES TASK 92 HEARTBEATS EVERY {period} MS END
        IF [ ERRT(T90) == 1 ] THEN RESTART T90 FI
        IF [ ERRT(T91) == 1 ] THEN RESTART T91 FI
        IF [ ERRT(T92) == 1 ] THEN RESTART T92 FI"
    );
    scripts::signed(version, 0, &scripts::compile(&source))
}

fn settled(seed: u64, applets: fn(u32) -> Arc<Verified>) -> World {
    let mut world = World::of(seed, cast::layout(3, false), applets);
    world.settle().unwrap();
    world
}

impl World {
    /// Returns the time of its last heartbeat.
    fn hang(&mut self, task: TaskId) -> Time {
        let process = self.shell.processes.get_mut(&task).unwrap();
        process.is_hung = true;
        process.beaten.unwrap_or(self.now)
    }

    fn misses(&self, task: TaskId) -> Vec<Time> {
        let is_miss = |remark: &Remark| matches!(remark, Remark::Missed { suspect: Some((it, _)), .. } if *it == task);
        self.shell.remarks.iter().filter(|(.., remark)| is_miss(remark)).map(|(at, ..)| *at).collect()
    }

    pub(super) fn record(&self, task: TaskId) -> &Record {
        &self.nodes[&self.managers()[0]].member.ledger.tasks()[&task].record
    }

    /// Runs in steps of 100 us, for ten seconds at most.
    #[track_caller]
    pub(super) fn run_until(&mut self, is_so: impl Fn(&Self) -> bool) {
        let end = self.now + Duration::from_secs(10);
        while !is_so(self) {
            assert!(self.now < end, "it does not come about:\n{}", self.log.join("\n"));
            self.run_for(Duration::from_micros(100));
        }
    }

    fn restart(&mut self, task: TaskId) {
        self.fail(task, 1);
        self.run_until(|world| world.is_running(task));
    }
}

/// But for a clock's drift, and a trip over the network.
#[track_caller]
fn assert_after(since: Time, at: Time, milliseconds: u64) {
    let (due, measured) = (ms(milliseconds), at - since);
    assert!((due.mul_f64(0.989)..due.mul_f64(1.011) + ms(12)).contains(&measured), "{measured:?} is not {due:?}");
}

#[test]
fn ten_periods_in_a_row_are_an_error_each_and_then_the_wait_doubles_up_to_a_minute() {
    let mut world = settled(1, watching);
    let hung = [PULSING, DISTANT, DAEMON].map(|task| (task, world.hang(task)));
    world.run_for(Duration::from_secs(230));
    let waits = [[200; 10], [400, 800, 1600, 3200, 6400, 12_800, 25_600, 51_200, 60_000, 60_000]].concat();
    for (task, mut last) in hung {
        assert_eq!((world.misses(task).len(), world.record(task).errors()), (20, 20), "{task}");
        for (miss, wait) in world.misses(task).into_iter().zip(&waits) {
            assert_after(std::mem::replace(&mut last, miss), miss, *wait);
        }
    }
}

#[test]
fn a_run_has_its_grace_for_its_first_heartbeat() {
    for task in [PULSING, DISTANT, DAEMON] {
        let mut world = settled(2, watching);
        world.restart(task);
        let began = world.hang(task);
        world.run_for(ms(1300));
        let [first, second] = world.misses(task)[..] else { panic!("{task}: {:?}", world.misses(task)) };
        assert_after(began, first, 1000);
        assert_after(first, second, 200);
    }
}

#[test]
fn a_heartbeat_after_a_miss_calms_the_watchdog_and_each_period_that_is_met_is_a_good_judgement() {
    for (task, watchdog) in [(PULSING, 95), (DISTANT, 96), (DAEMON, 97)] {
        let mut world = settled(3, watching);
        world.hang(task);
        world.run_until(|world| world.record(task).faulty());
        assert_eq!(world.record(TaskId(watchdog)).phase(), 1, "{task}");
        let score = world.record(task).score();
        world.shell.processes.get_mut(&task).unwrap().is_hung = false;
        world.run_until(|world| world.record(TaskId(watchdog)).phase() == 0);
        let good = |world: &World| {
            let mut own = world.nodes[&world.layout.tasks[&task].node].member.host.observations();
            own.find(|(it, _)| *it == task).unwrap().1.good
        };
        let before = good(&world);
        world.run_for(ms(4000));
        assert!((19..=21).contains(&(good(&world) - before)), "{task} has {} for 20 periods", good(&world) - before);
        assert!(world.record(task).score() < score && world.record(task).errors() == 1, "{:?}", world.record(task));
    }
}

#[test]
fn a_swap_begins_a_period_and_a_daemon_is_held_to_the_one_it_was_told_until_it_restarts() {
    let swapped = |version| {
        let mut world = settled(4, watching);
        world.assign(NodeId(0), version);
        world.run_until(|world| world.nodes.values().all(|node| node.member.standing.id().unwrap().version == version));
        world
    };
    let mut world = swapped(3);
    let (began, _) = (world.now, world.hang(PULSING));
    world.run_for(ms(1500));
    assert_after(Time(began.0 - 5000), world.misses(PULSING)[0], 1000);

    for (is_restarted, period) in [(false, 200), (true, 80)] {
        let mut world = swapped(2);
        if is_restarted {
            world.restart(DAEMON);
        }
        world.run_for(ms(2000));
        let hung = [(PULSING, 80), (DAEMON, period)].map(|(task, period)| (task, world.hang(task), period));
        world.run_for(ms(300));
        hung.into_iter().for_each(|(task, beaten, period)| assert_after(beaten, world.misses(task)[0], period));
        assert_eq!(world.violation, None);
    }
}

#[test]
fn a_run_that_begins_together_with_a_swap_has_its_grace() {
    for (seed, task) in (0..8).zip([PULSING, DAEMON].into_iter().cycle()) {
        let mut world = World::of(seed, cast::layout(3, true), watching);
        world.settle().unwrap();
        world.run_for(ms(1000));
        let node = world.layout.tasks[&task].node;
        // Its node hears of the restart and of the swap in one ledger.
        world.network.cut.extend(world.ids().into_iter().map(|other| (other, node)));
        world.fail(task, 1);
        world.run_for(ms(20));
        world.network.split(&[node], &world.ids());
        world.ids().into_iter().for_each(|node| world.assign(node, 2));
        world.run_for(ms(1500));
        world.network.cut.clear();
        world.run_until(|world| world.is_running(task));
        let began = world.hang(task);
        world.run_for(ms(1100));
        assert_after(began, world.misses(task)[0], 1000);
    }
}

#[test]
fn a_distant_task_is_not_blamed_while_only_one_of_the_two_nodes_has_swapped() {
    for (seed, (version, is_lookout)) in (0..40).zip([(2, false), (3, true)].into_iter().cycle()) {
        let mut world = settled(seed, |version| watching_after("DEFINE 0 = MANAGER", version));
        let laggard = if is_lookout { LOOKOUT } else { world.layout.tasks[&DISTANT].node };
        let has_swapped = |world: &World, node| world.nodes[&node].member.standing.id().unwrap().version == version;
        world.run_for(ms(1500 + seed * 7));
        world.assign(NodeId(0), version);
        world.run_until(|world| has_swapped(world, NodeId(0)));
        world.nodes.get_mut(&laggard).unwrap().hung = true;
        world.run_for(ms(3000));
        assert!(has_swapped(&world, laggard));
        assert_eq!(world.misses(DISTANT), [], "seed {seed}");
    }
}

#[test]
fn a_freeze_of_a_watchdogs_node_is_not_held_against_its_tasks_however_long() {
    for (seed, length) in (0..).zip([30, 100, 190, 300, 450, 700, 3000, 20_000]) {
        for node in [NodeId(0), LOOKOUT] {
            let mut world = settled(seed, cast::applet);
            world.freeze(node, true);
            world.run_for(ms(length));
            world.freeze(node, false);
            assert_eq!((world.settle(), &world.violation), (Ok(()), &None), "{}", world.log.join("\n"));
        }
    }
}

#[test]
fn a_watchdog_whose_node_was_taken_for_down_waits_until_heartbeats_are_sent_to_it_again() {
    for (seed, length) in (0..).zip((600..3000).step_by(170)) {
        let mut world = settled(seed, watching);
        world.assign(LOOKOUT, 2);
        world.settle().unwrap();
        world.freeze(LOOKOUT, true);
        world.run_for(ms(length));
        world.freeze(LOOKOUT, false);
        world.run_for(ms(2000));
        assert_eq!(world.misses(DISTANT), [], "after {length} ms");
        let beaten = world.hang(DISTANT);
        world.run_for(ms(100));
        assert_after(beaten, world.misses(DISTANT)[0], 80);
    }
}

#[test]
fn a_member_that_was_frozen_with_its_node_is_not_late() {
    for (seed, length) in (0..).zip((280..400).step_by(5)) {
        let (mut world, node) = (settled(seed, cast::applet), NodeId(1));
        world.shell.distant_excused = Time(u64::MAX);
        world.ask_node(node, None, Ask::Call(VOTED.0, "1".into()));
        world.run_for(Duration::from_micros(10));
        world.freeze(node, true);
        world.run_for(ms(length));
        world.freeze(node, false);
        assert_eq!((world.settle(), &world.violation), (Ok(()), &None), "after {length} ms");
    }
}

#[test]
fn a_keeper_that_thaws_does_not_count_those_who_have_timed_out_elsewhere() {
    let mut world = settled(5, cast::applet);
    world.shell.distant_excused = Time(u64::MAX);
    let others = [PEERS[1], PEERS[2]].map(|task| world.ask(task, Ask::Barrier(1)).unwrap());
    world.run_for(ms(20));
    world.freeze(NodeId(0), true);
    world.run_until(|world| others.iter().all(|wait| !world.shell.exchanges[*wait].is_open()));
    world.run_for(ms(100));
    world.network.split(&[NodeId(0)], &world.ids());
    world.freeze(NodeId(0), false);
    let last = world.ask(PEERS[0], Ask::Barrier(1)).unwrap();
    world.run_until(|world| !world.shell.exchanges[last].is_open());
    assert!(!others.into_iter().chain([last]).any(|wait| world.shell.exchanges[wait].is_done()));
}

#[test]
fn a_wait_whose_release_was_lost_counts_again_and_not_long_after_its_node_has_died() {
    for (after, passes) in [(ms(1), true), (cast::TIMEOUT + ms(10), false)] {
        let mut world = settled(5, cast::applet);
        world.shell.distant_excused = Time(u64::MAX);
        let [keeper, cut_off] = [NodeId(0), NodeId(1)];
        let lost = world.ask(PEERS[1], Ask::Barrier(1)).unwrap();
        world.ask(PEERS[2], Ask::Barrier(1));
        world.run_for(ms(20));
        world.network.cut.insert((keeper, cut_off));
        let first = world.ask(PEERS[0], Ask::Barrier(1)).unwrap();
        world.run_for(ms(1));
        world.crash(keeper, false);
        world.network.cut.clear();
        world.boot(keeper);
        world.run_until(|world| world.is_running(PEERS[0]));
        world.run_for(ms(30));
        world.ask(PEERS[2], Ask::Barrier(1));
        world.run_for(ms(20));
        assert!(world.shell.exchanges[first].is_done() && world.shell.exchanges[lost].is_open());
        world.crash(cut_off, true);
        world.run_for(after);
        let second = world.ask(PEERS[0], Ask::Barrier(1)).unwrap();
        world.run_for(ms(1000));
        assert_eq!((world.shell.exchanges[second].is_done(), world.audit_barrier(true)), (passes, Ok(())));
        // Had the keeper let it through that late, the audit would say so.
        let second = &mut world.shell.exchanges[second];
        second.reply = Some((second.asked, Reply::Done));
        assert_eq!(world.audit_barrier(true).is_ok(), passes);
    }
}

#[test]
fn nobody_is_missing_at_a_barrier_for_a_pause_of_the_whole_cluster() {
    let mut world = settled(5, cast::applet);
    world.shell.distant_excused = Time(u64::MAX);
    let first = world.ask(PEERS[0], Ask::Barrier(1)).unwrap();
    world.run_for(ms(10));
    world.ids().into_iter().for_each(|node| world.freeze(node, true));
    world.run_for(ms(3000));
    world.ids().into_iter().for_each(|node| world.freeze(node, false));
    world.run_for(ms(50));
    let others = [PEERS[1], PEERS[2]].map(|task| world.ask(task, Ask::Barrier(1)).unwrap());
    world.run_for(ms(100));
    assert!(others.into_iter().chain([first]).all(|wait| world.shell.exchanges[wait].is_done()));
}

#[test]
fn a_barrier_stays_shut_while_its_keeper_has_started_again_and_not_joined() {
    let mut world = settled(5, cast::applet);
    world.crash(NodeId(0), true);
    world.boot(NodeId(0));
    let wait = world.ask(PEERS[1], Ask::Barrier(1)).unwrap();
    world.run_until(|world| world.shell.exchanges[wait].reply.is_some());
    let outcome = world.shell.exchanges[wait].outcome();
    assert!(matches!(outcome, Some(Reply::Failed(error)) if error.kind() == ErrorKind::Missing), "{outcome:?}");
}

/// Has the first peer `ask` something of node 1, which does it, and starts again before it could say so.
fn unacknowledged(ask: Ask, is_done: impl Fn(&World) -> bool) -> World {
    let (mut world, node) = (settled(6, cast::applet), NodeId(1));
    world.network.cut.extend([(node, NodeId(0)), (node, NodeId(2))]);
    world.ask(PEERS[0], ask);
    world.run_until(is_done);
    world.crash(node, true);
    world.boot(node);
    world.network.cut.clear();
    world.run_for(ms(3000));
    world
}

#[test]
fn a_message_is_not_brought_again_to_a_node_that_has_started_again() {
    let has_come =
        |world: &World| world.shell.exchanges.iter().any(|it| matches!(it.outcome(), Some(Reply::Message { .. })));
    let world = unacknowledged(Ask::Send(Address::Any(PEERS[1].0), "once".into()), has_come);
    assert_eq!(world.audit_messages(), Ok(()));
}

#[test]
fn a_request_is_not_put_again_on_a_node_that_has_started_again() {
    let world = unacknowledged(Ask::Call(RETRIED.0, "1".into()), |world| !world.shell.folder.accepted.is_empty());
    assert_eq!(world.shell.folder.accepted, ["1"]);
    assert!(world.shell.exchanges.iter().all(|it| !matches!(it.ask, Ask::Call(..)) || it.reply.is_some()));
}

/// Node 1 starts again and joins, while node 0 hears no more of the manager: from before the crash, or from when it
/// `has_heard` of that.
fn behind(seed: u64, has_heard: bool) -> World {
    let (mut world, [laggard, reborn, manager]) = (settled(seed, cast::applet), [0, 1, 2].map(NodeId));
    let stay = |world: &World, of| world.nodes[&of].member.ledger.nodes().get(&reborn).map_or(0, |entry| entry.stay);
    world.shell.distant_excused = Time(u64::MAX);
    world.crash(reborn, false);
    if has_heard {
        world.run_until(|world| !world.nodes[&laggard].member.ledger.is_up(reborn));
    }
    world.network.cut.insert((manager, laggard));
    world.boot(reborn);
    world.run_until(|world| stay(world, reborn) > stay(world, laggard) && world.is_running(VARIANTS[0]));
    world
}

#[test]
fn a_voter_whose_ledger_is_behind_tells_a_caller_that_it_has_as_down() {
    for seed in 0..10 {
        let mut world = behind(seed, true);
        world.shell.vices.insert(VERSIONS[0], (vec![Vice::Lie], 1.0));
        // The first try is lost, and the ledger catches up before the second.
        world.network.cut.extend((seed % 2 == 1).then_some((NodeId(0), NodeId(1))));
        let call = world.ask_node(NodeId(1), None, Ask::Call(VOTED.0, "1".into()));
        world.run_for(ms(30));
        world.network.cut.clear();
        world.run_for(ms(1000));
        assert_eq!(world.shell.exchanges[call].outcome(), Some(&Reply::Bytes(truth(b"1"))), "seed {seed}");
    }
}

#[test]
fn a_voter_whose_ledger_is_behind_tells_a_fellow_that_has_started_again() {
    for seed in 0..20 {
        let mut world = behind(seed, seed % 2 == 0);
        world.shell.vices.extend(VARIANTS.map(|task| (task, (vec![Vice::Crash], 1.0))));
        // So that node 0 does not learn of the new process from its ballot.
        world.network.cut = [(NodeId(1), NodeId(0))].into();
        let call = world.ask_node(NodeId(2), None, Ask::Call(TESTED.0, "1".into()));
        world.run_for(ms(30));
        world.network.cut.clear();
        world.run_for(ms(1500));
        let outcome = world.shell.exchanges[call].outcome();
        assert!(matches!(outcome, Some(Reply::Failed(it)) if it.kind() == ErrorKind::NoAgreement), "seed {seed}");
    }
}

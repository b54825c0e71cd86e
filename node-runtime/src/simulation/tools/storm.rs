//! Random work for the tools amid random faults, then calm, and the `audit`.

use std::{cell::Cell, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use rcode_ariel::{NodeId, TaskId};
use rcode_sdk::{
    Address,
    wire::{Ask, Reply},
};

use super::{
    cast::{self, *},
    programs::Vice::{self, Crash, Dawdle, Hang, Lie, Oversize},
};
use crate::{
    applet::Verified,
    backbone::RoleName,
    simulation::{
        seeds::{assert_each_of, assert_each_seed, seeds_with},
        world::{Sabotage, World, ms},
    },
    task::Remark,
    tom::Time,
};

const FAULTS: usize = 16;
const VICES: [Vice; 5] = [Lie, Oversize, Dawdle, Hang, Crash];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Weather {
    /// One member of each redundant task is faulty, backbones hang, and nodes stall too briefly to be missed.
    Stalls,
    /// One member is faulty, and the network loses a little, and one link.
    Loss,
    /// The members are sound, and nodes die one at a time.
    Crashes,
    /// Nodes freeze for any time, on a clean network.
    Freezes,
    Everything,
}

struct Storm {
    world: World,
    weather: Weather,
    version: u32,
    signals: Range<i64>,
    /// Makes each request, message and value unlike all others.
    serial: u64,
    /// The exchanges that must not fail.
    owed: Vec<usize>,
}

impl Storm {
    fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        use Weather::*;
        let weather = [Stalls, Loss, Crashes, Freezes, Everything, Everything][seed as usize % 6];
        Self::of(seed, weather, cast::applet, sabotage)
    }

    /// Two of the five versions often tell the same lie, and the others are often silent.
    fn with_agreeing_liars(seed: u64, applets: fn(u32) -> Arc<Verified>) -> Self {
        let mut storm = Self::of(seed, Weather::Everything, applets, None);
        storm.world.shell.liars_agree = true;
        // Only one is among the three that vote under every applet.
        let liars = [0..3, 3..5].map(|ranks| VERSIONS[storm.world.random.usize(ranks)]);
        for task in VERSIONS {
            let vices = if liars.contains(&task) { (vec![Lie], 0.9) } else { (vec![Dawdle, Crash], 0.3) };
            storm.world.shell.vices.insert(task, vices);
        }
        storm
    }

    fn of(seed: u64, weather: Weather, applets: fn(u32) -> Arc<Verified>, sabotage: Option<Sabotage>) -> Self {
        use Weather::*;
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world = World::of(random.u64(..), cast::layout(random.u32(3..=5), random.bool()), applets);
        world.sabotage = sabotage;
        world.note(format!("{weather:?}, {} nodes, lease {:?}", world.nodes.len(), world.layout.lease));
        world.run_for(ms(1500));
        world.network.duplication = random.f64() * 0.1;
        let mut vices = vec![(RETRIED, &VICES[..])];
        if weather != Crashes {
            vices.push((VERSIONS[random.usize(..3)], &VICES));
            vices.push((REPLICAS[random.usize(..2)], &VICES[2..]));
            vices.extend(random.choose_multiple(VARIANTS, 2).into_iter().map(|task| (task, &VICES[..])));
        }
        match weather {
            Loss => {
                (world.network.loss, world.network.delay) = (random.f64() * 0.05, ms(random.u64(1..8)));
                world.shell.reordering = random.f64() * 0.05;
            }
            Everything => {
                (world.network.loss, world.network.delay) = (random.f64().powi(2) * 0.25, ms(random.u64(1..25)));
                (world.shell.disk_faults, world.shell.reordering) = (random.f64() * 0.1, random.f64().powi(2));
                // Two of five may lie, and any may fail otherwise.
                vices.push((VERSIONS[random.usize(3..5)], &VICES));
                vices.splice(..0, VERSIONS.into_iter().chain(REPLICAS).map(|task| (task, &VICES[2..])));
            }
            _ => {}
        }
        for (task, vices) in vices {
            // A task that hangs for good hides its other vices.
            let vices = vices.iter().copied().filter(|vice| *vice != Hang || random.u8(..3) == 0).collect();
            world.shell.vices.insert(task, (vices, random.f64() * 0.6));
        }
        if matches!(weather, Loss | Everything) {
            world.shell.distant_excused = Time(u64::MAX);
        }
        Self { world, weather, version: 1, signals: SIGNALS, serial: 0, owed: Vec::new() }
    }

    fn may_part(&self) -> bool {
        matches!(self.weather, Weather::Freezes | Weather::Everything)
    }

    fn any_node(&mut self) -> NodeId {
        self.world.random.choice(self.world.ids()).unwrap()
    }

    fn fresh(&mut self) -> Bytes {
        self.serial += 1;
        self.serial.to_string().into()
    }

    /// A client asks for something.
    fn work(&mut self) {
        let (body, node, is_whole) = (self.fresh(), self.any_node(), !self.may_part());
        let (world, has_deaths) = (&mut self.world, self.weather == Weather::Crashes);
        let [peer, other] = [(); 2].map(|()| PEERS[world.random.usize(..3)]);
        let key = world.random.choice(["a", "a", "b"]).unwrap().to_owned();
        let (exchange, is_owed) = match world.random.u8(..16) {
            0..6 => {
                let tool = [VOTED, VOTED, VOTED, CHAINED, RETRIED, TESTED][world.random.usize(..6)];
                let call = Ask::Call(tool.0, body);
                let is_there = world.nodes.get(&node).is_some_and(|node| !node.frozen);
                let exchange = if is_there && world.random.bool() {
                    Some(world.ask_node(node, None, call))
                } else {
                    world.ask(peer, call)
                };
                (exchange, tool != RETRIED)
            }
            6..9 => (world.ask(peer, Ask::Send(Address::Any(other.0), body)), !has_deaths),
            9..11 => (world.ask(peer, Ask::Write { memory: 1, key, value: body }), true),
            11..14 => (world.ask(peer, Ask::Read { memory: 1, key }), true),
            14 => (world.ask(REPORTER, Ask::Error(REPORTED)), true),
            _ => {
                let is_free = |world: &World, peer: TaskId| {
                    let mut waits = world.shell.exchanges.iter().filter(|it| it.ask == Ask::Barrier(1));
                    !waits.any(|it| it.is_open() && it.task.is_some_and(|(task, _)| task == peer))
                };
                for peer in PEERS {
                    if is_free(world, peer) && world.random.u8(..4) > 0 {
                        world.ask(peer, Ask::Barrier(1));
                    }
                }
                (None, false)
            }
        };
        self.owed.extend(exchange.filter(|_| is_owed && is_whole));
    }

    /// Lets time pass, with bursts of work.
    fn work_for(&mut self, duration: Duration) {
        let end = self.world.now + duration;
        while self.world.now < end {
            self.work();
            let longest = [1, 1, 10, 100][self.world.random.usize(..4)];
            let pause = self.world.up_to(longest).min(end - self.world.now);
            self.world.run_for(pause);
        }
    }

    /// Sets off the next `SEND`, if the script is done with the last.
    fn signal(&mut self) {
        let world = &mut self.world;
        let is_busy = world.nodes.values().any(|node| {
            let (ledger, mut own) = (&node.member.ledger, node.member.host.observations());
            ledger.tasks().get(&TRIGGER).is_none_or(|entry| entry.record.faulty())
                || own.any(|(task, seen)| task == TRIGGER && !seen.notices.is_empty())
        });
        if !is_busy && let Some(code) = self.signals.next() {
            let run = world.shell.processes.get(&VICTIM).map(|process| process.run);
            // A STOP on a node that is taken for down counts as done.
            let is_sure = !matches!(self.weather, Weather::Freezes | Weather::Everything | Weather::Crashes)
                || (self.weather == Weather::Crashes && world.unrest().is_none());
            world.shell.doomed.extend(run.filter(|_| is_sure).map(|run| (code.to_string().into(), run)));
            world.note(format_args!("{TRIGGER} sets off SEND {code}"));
            world.ask(TRIGGER, Ask::Error(code));
            let longest = [3, 10, 400][world.random.usize(..3)];
            let pause = world.up_to(longest);
            world.run_for(pause);
        }
    }

    /// The distant task's node is out for so long.
    fn excuse(&mut self, id: NodeId, out: Duration) {
        if id == self.world.layout.tasks[&DISTANT].node {
            let excused = &mut self.world.shell.distant_excused;
            *excused = (*excused).max(self.world.now + out + ms(1000));
        }
    }

    fn freeze(&mut self, id: NodeId, longest: u64) {
        if !self.world.nodes.contains_key(&id) {
            return;
        }
        let out = self.world.up_to(longest);
        self.excuse(id, out);
        self.world.freeze(id, true);
        self.work_for(out);
        self.world.freeze(id, false);
    }

    fn is_whole(&self) -> bool {
        let world = &self.world;
        let knows_all = |node: &crate::simulation::world::Node| {
            node.member.role != RoleName::Electing && world.ids().iter().all(|id| node.member.ledger.is_up(*id))
        };
        let runs = |task: &TaskId| [TEST, RETRIED, VICTIM].contains(task) || world.is_running(*task);
        world.nodes.len() == world.ids().len()
            && world.nodes.values().all(|node| knows_all(node) && !node.hung)
            && (self.weather != Weather::Crashes || world.layout.tasks.keys().all(runs))
    }

    fn strike(&mut self) {
        use Weather::*;
        if self.world.random.u8(..3) == 0 {
            self.signal();
        }
        let (any, other, is_whole) = (self.any_node(), self.any_node(), self.is_whole());
        let world = &mut self.world;
        let id = world.managers().first().copied().filter(|_| world.random.bool()).unwrap_or(any);
        let coin = world.random.bool();
        match (world.random.u8(..12), self.weather) {
            _ if !world.nodes.contains_key(&id) => self.boot(id),
            (0..2, _) => {
                self.version += 1;
                world.assign(id, self.version);
            }
            (2, _) => drop(world.fail(*world.random.clone().choice(&[PEERS, WATCHED].concat()).unwrap(), 1)),
            (3..6, Stalls) | (3, Everything) if is_whole => {
                world.nodes.get_mut(&id).unwrap().hung = true;
                world.note(format!("the backbone of {id} hangs"));
            }
            (6..10, Stalls) if is_whole => self.freeze(id, 120),
            (3..10, Freezes) | (4, Everything) => {
                self.freeze(if coin { id } else { LOOKOUT }, [300, 1000, 4000][other.0 as usize % 3])
            }
            (3..8, Loss) | (5, Everything) => {
                if self.weather == Loss {
                    world.network.cut.clear();
                }
                let link = if coin { (id, other) } else { (other, id) };
                world.network.cut.insert(link);
                world.note(format!("the link {link:?} is cut"));
                if self.weather == Loss {
                    self.work_for(ms(1000));
                }
            }
            (3..8, Crashes) | (6..8, Everything) if is_whole || self.weather == Everything => {
                world.crash(id, coin);
                self.excuse(id, ms(2000));
                if self.world.random.bool() {
                    let out = self.world.up_to(500);
                    self.work_for(out);
                    self.boot(id);
                }
            }
            (8, Everything) => {
                let ids = world.ids();
                let side =
                    if coin { vec![id] } else { world.random.choose_multiple(ids.iter().copied(), ids.len() / 2) };
                world.network.split(&side, &ids);
                world.note(format!("{side:?} are cut off"));
            }
            (9.., Everything) => {
                world.network.cut.clear();
                world.note("the network heals");
            }
            _ => self.boot_all(),
        }
        let longest = [20, 300, 600, 1500][self.world.random.usize(..4)];
        let pause = self.world.up_to(longest);
        self.work_for(pause);
    }

    fn boot(&mut self, id: NodeId) {
        self.world.boot(id);
        // So that no call lives to see two deaths.
        if self.weather == Weather::Crashes {
            self.work_for(ms(700));
        }
    }

    fn boot_all(&mut self) {
        for id in self.world.ids() {
            if !self.world.nodes.contains_key(&id) {
                self.boot(id);
            }
        }
    }

    fn run(&mut self) -> Result<(), String> {
        (0..FAULTS).for_each(|_| self.strike());
        self.boot_all();
        let world = &mut self.world;
        world.note("the storm is over");
        world.network.cut.clear();
        (world.network.loss, world.network.delay, world.shell.disk_faults) = (0.0, ms(1), 0.0);
        world.shell.reordering = 0.0;
        world.shell.vices.values_mut().for_each(|(_, chance)| *chance = 0.0);
        // A lenient script would leave them hung.
        let hung = world.shell.processes.iter().filter(|(_, process)| process.is_hung).map(|(task, _)| *task);
        for task in hung.collect::<Vec<_>>() {
            world.fail(task, 1);
        }
        let outcome = self.come_to_rest().and_then(|()| self.audit()).and_then(|()| self.try_each_tool());
        self.world.violation.clone().map_or(outcome, Err)
    }

    /// Waits until each client has its reply, and the tools hold nothing more.
    fn come_to_rest(&mut self) -> Result<(), String> {
        // Only a round that has lost a voter's word needs its time-out, and a retry block waits for restarts.
        let patience = if self.may_part() || self.weather == Weather::Crashes { 80 } else { 20 };
        let world = &mut self.world;
        let end = world.now + Duration::from_secs(patience);
        loop {
            world.settle()?;
            let kept = world
                .nodes
                .iter()
                .find_map(|(id, node)| Some(format!("{id} keeps {}", node.member.toolset.leftover()?)));
            match world.unanswered().map(|exchange| format!("no reply: {exchange:?}")).or(kept) {
                Some(what) if world.now > end => return Err(what),
                Some(_) => {}
                None => return Ok(()),
            }
        }
    }

    fn audit(&self) -> Result<(), String> {
        let world = &self.world;
        world.audit_outcomes(&self.owed)?;
        world.audit_messages()?;
        world.audit_signals(self.may_part())?;
        world.audit_reports()?;
        world.audit_memory()?;
        world.audit_barrier(self.may_part() || self.weather == Weather::Crashes)
    }

    /// Whatever they have been through, the tools work as on the first day.
    fn try_each_tool(&mut self) -> Result<(), String> {
        self.world.shell.distant_excused = Time(0);
        let mut asked = Vec::new();
        for peer in PEERS {
            let calls = [VOTED, CHAINED, RETRIED, TESTED].map(|tool| Ask::Call(tool.0, self.fresh()));
            for ask in calls.into_iter().chain([Ask::Read { memory: 1, key: "a".into() }, Ask::Barrier(1)]) {
                asked.push(self.world.ask(peer, ask).ok_or("a peer does not run")?);
            }
        }
        let world = &mut self.world;
        world.run_for(ms(1500));
        world
            .unanswered()
            .filter(|it| !matches!(it.ask, Ask::Receive { .. }))
            .map_or(Ok(()), |it| Err(format!("no reply: {it:?}")))?;
        world.audit_outcomes(&asked)?;
        world.audit_memory()?;
        self.miss_barrier()?;
        self.hang_watched()
    }

    fn miss_barrier(&mut self) -> Result<(), String> {
        let world = &mut self.world;
        let (absent, began) = (PEERS[world.random.usize(..3)], world.now);
        let come: Vec<_> = PEERS.iter().filter(|it| **it != absent).map(|it| world.ask(*it, Ask::Barrier(1))).collect();
        world.run_for(TIMEOUT * 2);
        for exchange in come.into_iter().map(|number| &world.shell.exchanges[number.unwrap()]) {
            if !matches!(&exchange.reply, Some((at, Reply::Failed(error)))
                if error.missing() == [absent.0] && is_about(*at - began, TIMEOUT))
            {
                return Err(format!("a barrier does not name {absent} at its time-out: {exchange:?}"));
            }
        }
        Ok(())
    }

    fn hang_watched(&mut self) -> Result<(), String> {
        let world = &mut self.world;
        let (period, known) =
            (cast::period(world.nodes[&LOOKOUT].member.standing.id().unwrap().version), world.shell.remarks.len());
        let hung = WATCHED.map(|task| {
            let process = world.shell.processes.get_mut(&task).unwrap();
            process.is_hung = true;
            // A daemon that beats too slowly for the period is held to the one that it was told.
            let is_held = task == DAEMON && process.told / 2 * 5 / 4 > period;
            (task, process.beaten.unwrap(), if is_held { process.told } else { period }, process.told)
        });
        world.run_for(ms(600));
        for (task, beaten, period, told) in hung {
            let is_miss =
                |remark: &Remark| matches!(remark, Remark::Missed { suspect: Some((it, _)), .. } if *it == task);
            let found =
                world.shell.remarks[known..].iter().find(|(.., remark)| is_miss(remark)).map(|(at, ..)| *at - beaten);
            // So is one that was seen to, because its node stalled.
            if !found
                .is_some_and(|after| is_about(after, period) || (task == DAEMON && is_about(after, told.max(period))))
            {
                return Err(format!("the hang of {task} is found after {found:?}, and its period is {period:?}"));
            }
        }
        Ok(())
    }
}

/// But for the drift of a clock, and two trips over a calm network.
fn is_about(measured: Duration, due: Duration) -> bool {
    (due.mul_f64(0.985)..due.mul_f64(1.015) + ms(22)).contains(&measured)
}

#[test]
fn the_tools_keep_their_promises_in_any_weather() {
    assert_each_of(seeds_with(24, &[5351]), |seed| {
        let mut storm = Storm::new(seed, None);
        (storm.run().map_err(|why| format!("{:?}: {why}", storm.weather)), storm.world)
    });
}

#[test]
fn two_liars_that_agree_never_win_a_majority_of_five() {
    let agreements = Cell::new(0);
    assert_each_seed(6, |seed| {
        let mut storm = Storm::with_agreeing_liars(seed, cast::majority_applet);
        let outcome = storm.run();
        agreements.update(|sum| sum + storm.world.shell.agreed.values().filter(|liars| liars.len() == 2).count());
        (outcome, storm.world)
    });
    assert!(agreements.get() > 0, "no two liars have met in a vote");
}

#[test]
fn the_same_liars_do_win_a_plurality() {
    let wins = |seed| {
        let mut storm = Storm::with_agreeing_liars(seed, cast::plurality_applet);
        storm.run().is_err() && storm.audit().is_err_and(|why| why.contains("a wrong answer"))
    };
    assert!((0..6).any(wins));
}

#[test]
fn a_seed_replays_exactly() {
    let history = || {
        let mut storm = Storm::new(4, None);
        (storm.run(), format!("{:?}", storm.world.shell.exchanges), storm.world.log)
    };
    assert!(history() == history());
}

#[test]
fn each_deliberate_break_is_caught() {
    for (sabotage, symptom) in [
        (Sabotage::HastyLines, "a wrong answer"),
        (Sabotage::SkipRestore, "dirty folder"),
        (Sabotage::LoseCells, "a read goes back"),
        (Sabotage::DropBeats, "a false error"),
    ] {
        let caught = (0..60).any(|seed| {
            let mut storm = Storm::new(seed, Some(sabotage));
            let outcome = storm.run();
            [outcome, storm.audit()].into_iter().any(|it| it.is_err_and(|why| why.contains(symptom)))
        });
        assert!(caught, "{sabotage:?} went unnoticed");
    }
}

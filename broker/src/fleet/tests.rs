use std::{collections::VecDeque, sync::Arc};

use rcode_proto::{Applet, v1::node_message::Message};

use super::*;
use crate::{
    catalog::{
        library::Published,
        targets::{Candidate, Target},
    },
    policy::Choice,
};

fn candidate(name: &str, task: u32) -> Candidate {
    let source = format!("IF [ FAULTY T{task} ] THEN RESTART T{task} FI");
    let program = rcode_ariel::compile("a".as_ref(), &source, &mut |_: &_| Err(String::new())).program.unwrap();
    let content =
        v1::AppletContent { name: name.into(), version: 1, rcode_version: 1, rcode: program.encode().into(), source };
    let applet = Ok(Arc::new(Published { applet: Applet::seal(&content, None).unwrap(), program }));
    Candidate {
        entry: Choice { name: name.into(), version: None },
        version: Some(1),
        applet,
        higher: vec![u32::MAX],
        share: None,
    }
}

fn targets(list: Vec<Candidate>) -> Targets {
    let target = Target { lists: [("*".to_owned(), list)].into(), ..Target::default() };
    [("plant".to_owned(), target)].into()
}

fn aim(fleet: &mut Fleet, targets: Targets, now: Instant) {
    let concerned = fleet.set_targets(targets);
    fleet.choose_again(&concerned, now);
}

fn offer(incarnation: u64, applet: Option<v1::AppletRef>) -> v1::Offer {
    let status = v1::NodeStatus {
        app: "app".into(),
        environment: "plant".into(),
        cluster: "c".into(),
        applet,
        ..Default::default()
    };
    let tasks = vec![v1::Placement { task: 1, node: 0 }];
    v1::Offer {
        status: Some(status),
        incarnation,
        rcode_versions: vec![1],
        nodes: vec![0],
        tasks,
        ..Default::default()
    }
}

fn sent(fleet: &mut Fleet) -> Vec<v1::Assignment> {
    fleet
        .take_outputs()
        .into_iter()
        .filter_map(|output| if let Output::Assign(_, sent) = output { Some(sent) } else { None })
        .collect()
}

fn nack(number: u64, passing: bool) -> Message {
    Message::Nack(v1::Nack { number, reason: "no".into(), passing, needs_file: false })
}

#[test]
fn the_list_is_tried_in_order_and_each_reason_is_kept() {
    let (mut fleet, now) = (Fleet::default(), Instant::now());
    aim(&mut fleet, targets(vec![candidate("misfit", 9), candidate("first", 1), candidate("second", 1)]), now);
    let id = fleet.connect(offer(1, None), Moment::now()).unwrap();
    assert_eq!(sent(&mut fleet)[0].applet.as_ref().unwrap().name, "first");
    fleet.receive(id, nack(1, false), now);
    assert_eq!(sent(&mut fleet)[0].applet.as_ref().unwrap().name, "second");
    fleet.receive(id, nack(2, false), now);
    fleet.tick(now + Duration::from_secs(3600));
    assert!(sent(&mut fleet).is_empty() && fleet.sighting(id).unwrap().is_settled);
    let reasons: Vec<_> =
        fleet.sighting(id).unwrap().pick.passed_over.iter().map(|passed| passed.reason.clone()).collect();
    assert_eq!(reasons, ["it needs T9, which the cluster file lacks", "refused: no", "refused: no"]);
}

#[test]
fn a_passing_failure_is_retried_ever_more_slowly() {
    let (mut fleet, mut now) = (Fleet::default(), Instant::now());
    aim(&mut fleet, targets(vec![candidate("only", 1)]), now);
    let id = fleet.connect(offer(1, None), Moment::now()).unwrap();
    let mut waits = Vec::new();
    for _ in 0..7 {
        let number = sent(&mut fleet)[0].number;
        fleet.receive(id, nack(number, true), now);
        assert!(sent(&mut fleet).is_empty() && !fleet.sighting(id).unwrap().is_settled);
        let next = fleet.next_tick().unwrap();
        waits.push((next - now).as_millis());
        now = next;
        fleet.tick(now);
    }
    assert_eq!(waits, [200, 400, 800, 1600, 3200, 5000, 5000]);
}

#[test]
fn a_node_s_new_stream_ends_its_old_one_for_good() {
    let mut fleet = Fleet::default();
    let [silent, _, _] = [1, 2, 1].map(|incarnation| fleet.connect(offer(incarnation, None), Moment::now()).unwrap());
    let ended = fleet.take_outputs().into_iter().filter_map(|output| match output {
        Output::Ended(id, last) => Some((id, last?.is_last)),
        _ => None,
    });
    assert_eq!(Vec::from_iter(ended), [(silent, true)]);
}

#[test]
fn an_applet_that_the_node_holds_goes_without_its_file_until_it_asks() {
    let (mut fleet, now, only) = (Fleet::default(), Moment::now(), candidate("only", 1));
    let holdings =
        Some(v1::Holdings { held: vec![only.applet.as_ref().unwrap().applet.reference()], floors: Vec::new() });
    aim(&mut fleet, targets(vec![only]), now.instant);
    let id = fleet.connect(v1::Offer { holdings, ..offer(1, None) }, now).unwrap();
    assert!(sent(&mut fleet)[0].file.is_empty());
    fleet.receive(
        id,
        Message::Nack(v1::Nack { number: 1, passing: true, needs_file: true, reason: "gone".into() }),
        now.instant,
    );
    fleet.tick(fleet.next_tick().unwrap());
    assert!(Applet::is_one(&sent(&mut fleet)[0].file));
}

#[test]
fn an_applet_that_runs_but_has_raised_no_floor_is_assigned_once() {
    let (mut fleet, now, only) = (Fleet::default(), Moment::now(), candidate("only", 1));
    let applet = only.applet.as_ref().unwrap().applet.reference();
    aim(&mut fleet, targets(vec![only]), now.instant);
    for (floors, assignments) in [(vec![applet.clone()], 0), (Vec::new(), 1)] {
        let holdings = Some(v1::Holdings { held: vec![applet.clone()], floors });
        let id = fleet.connect(v1::Offer { holdings, ..offer(1, Some(applet.clone())) }, now).unwrap();
        fleet.receive(id, Message::Ack(v1::Ack { number: 1 }), now.instant);
        assert!(sent(&mut fleet).len() == assignments && fleet.sighting(id).unwrap().is_settled);
    }
}

#[test]
fn a_node_keeps_a_version_that_the_library_has_lost_unless_the_policy_names_another() {
    let (mut fleet, now) = (Fleet::default(), Moment::now());
    for version in [3, 1] {
        let own = v1::AppletRef { name: "first".into(), version, digest: vec![7; 32].into() };
        let holdings = Some(v1::Holdings { held: vec![own.clone()], floors: vec![own.clone()] });
        aim(&mut fleet, targets(vec![candidate("first", 1), candidate("second", 1)]), now.instant);
        fleet.take_outputs();
        let id = fleet.connect(v1::Offer { holdings, ..offer(1, Some(own.clone())) }, now).unwrap();
        let seen = fleet.sighting(id).unwrap();
        assert!(
            sent(&mut fleet).is_empty() && seen.is_settled && seen.pick.remark.starts_with(&format!("it keeps {own}"))
        );
        let exact = Candidate { entry: Choice { name: "first".into(), version: Some(1) }, ..candidate("first", 1) };
        aim(&mut fleet, targets(vec![exact]), now.instant);
        assert!(Applet::is_one(&sent(&mut fleet)[0].file));
    }
}

#[test]
fn a_switch_concerns_only_the_nodes_of_its_environment() {
    let (mut fleet, now) = (Fleet::default(), Moment::now());
    let with_yard = |name| {
        let mut all = targets(vec![candidate("first", 1)]);
        all.extend(targets(vec![candidate(name, 1)]).into_values().map(|target| ("yard".to_owned(), target)));
        all
    };
    aim(&mut fleet, with_yard("first"), now.instant);
    let mut elsewhere = offer(2, None);
    elsewhere.status.as_mut().unwrap().environment = "yard".into();
    let [_, yard] = [offer(1, None), elsewhere].map(|offer| fleet.connect(offer, now).unwrap());
    fleet.take_outputs();
    aim(&mut fleet, with_yard("second"), now.instant);
    let outputs = fleet.take_outputs();
    assert!(matches!(outputs[..], [Output::Note(_), Output::Assign(a, _), Output::Changed(b)] if [a, b] == [yard; 2]));
}

#[test]
fn nodes_share_a_choice_only_as_far_as_they_are_alike() {
    let (mut fleet, now) = (Fleet::default(), Moment::now());
    aim(&mut fleet, targets(vec![candidate("large", 9), candidate("first", 1), candidate("second", 1)]), now.instant);
    let large = v1::Offer { tasks: vec![v1::Placement { task: 9, node: 0 }], ..offer(3, None) };
    let mut ids = Vec::from([offer(1, None), offer(2, None), large].map(|offer| fleet.connect(offer, now).unwrap()));
    fleet.receive(ids[0], nack(1, false), now.instant);
    ids.push(fleet.connect(offer(4, None), now).unwrap());
    let picks = Vec::from_iter(ids.iter().map(|id| fleet.sighting(*id).unwrap().pick));
    let names = Vec::from_iter(picks.iter().map(|pick| pick.assigned.clone().unwrap().name));
    assert_eq!(names, ["second", "first", "large", "first"]);
    assert!(Arc::ptr_eq(&picks[1], &picks[3]));
    ids.into_iter().for_each(|id| fleet.disconnect(id));
    assert!(fleet.cohorts.is_empty());
}

/// Switches, reconnections and failures in any order, over a stream that delays both ways.
#[test]
fn a_node_ends_on_the_first_applet_that_it_accepts() {
    let pool = ["a", "b", "c", "refused"].map(|name| candidate(name, 1));
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut fleet, mut now) = (Fleet::default(), Instant::now());
        let mut id = fleet.connect(offer(1, None), Moment::now()).unwrap();
        let (mut down, mut up) = (VecDeque::<v1::Assignment>::new(), VecDeque::new());
        let (mut running, mut list) = (None, Vec::new());
        for step in 0..600 {
            let stormy = step < 200;
            now += Duration::from_millis(100);
            fleet.tick(now);
            match random.u8(..10) {
                0 if stormy => {
                    list = random.choose_multiple(pool.iter().cloned(), 2);
                    random.shuffle(&mut list);
                    aim(&mut fleet, targets(list.clone()), now);
                }
                1 if stormy => {
                    fleet.take_outputs();
                    id = fleet.connect(offer(1, running.clone()), Moment { instant: now, unix_ms: 0 }).unwrap();
                    (down, up) = Default::default();
                }
                2..6 => match down.pop_front() {
                    Some(sent) if sent.applet.as_ref().unwrap().name == "refused" => {
                        up.push_back(nack(sent.number, false))
                    }
                    Some(sent) if stormy && random.bool() => up.push_back(nack(sent.number, true)),
                    Some(sent) => {
                        running = sent.applet;
                        up.push_back(Message::Status(v1::NodeStatus { applet: running.clone(), ..Default::default() }));
                        up.push_back(Message::Ack(v1::Ack { number: sent.number }));
                    }
                    None => {}
                },
                _ => up.pop_front().into_iter().for_each(|message| fleet.receive(id, message, now)),
            }
            down.extend(sent(&mut fleet));
        }
        let expected = list.iter().map(|candidate| candidate.entry.name.clone()).find(|name| name != "refused");
        assert_eq!(running.map(|applet| applet.name), expected, "seed {seed}");
        assert!(fleet.sighting(id).unwrap().is_settled && down.is_empty() && up.is_empty(), "seed {seed}");
    }
}

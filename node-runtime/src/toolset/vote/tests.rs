//! Random votes, in random orders of arrival, held against their `definition`.

use std::sync::LazyLock;

use bytes::Bytes;
use proptest::{
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use rcode_ariel::{NodeId, config::Voting};
use rcode_sdk::MAX_MESSAGE_BYTES;

use super::{
    Judgement, Metric, Tally, Verdict,
    definition::{
        Answer,
        Value::{self, Float, Whole},
        Vote, program,
    },
};
use crate::toolset::round::pipelined;

const VOTINGS: [Voting; 5] =
    [Voting::Majority, Voting::Plurality, Voting::Consensus, Voting::Median, Voting::WeightedAverage];
const METRICS: [Metric; 4] = [Metric::Exact, Metric::Number, Metric::Json, Metric::Program];

fn text(text: &str) -> Answer {
    Answer { bytes: text.to_owned().into(), number: None, json: None }
}

fn json(spelling: &str, shape: &'static str, numbers: &[Value]) -> Answer {
    Answer { json: Some((shape, numbers.to_vec())), ..text(spelling) }
}

fn number(spelling: &str, value: Value) -> Answer {
    Answer { number: Some(value), ..json(spelling, "#", &[value]) }
}

fn whole(value: i128) -> Answer {
    // JSON has whole numbers only up to 64 bits.
    let in_json = if (i64::MIN.into()..=u64::MAX.into()).contains(&value) { Whole(value) } else { Float(value as f64) };
    Answer { number: Some(Whole(value)), ..json(&value.to_string(), "#", &[in_json]) }
}

/// Families of answers that are easily taken for each other.
static FAMILIES: LazyLock<[Vec<Answer>; 6]> = LazyLock::new(|| {
    let floats = |spellings: &[&str]| Vec::from_iter(spellings.iter().map(|it| number(it, Float(it.parse().unwrap()))));
    let (large, largest) = (1 << 53, 10_i128.pow(38) - 1);
    [
        (0..7).map(whole).collect(),
        [floats(&["-0.0", "0.5", "1.0", "1e0", "1.5", "-2.25"]), vec![number("-0", Whole(0)), number(" 1 ", Whole(1))]]
            .concat(),
        [large, large + 1, large + 2, 1 << 64, (1 << 64) + 1, largest, largest - 1, -largest].map(whole).into(),
        floats(&["1.7e308", "-1.7e308", "1.6e308", "1e200", "-1e200", "5e-324"]),
        ["", " ", "NaN", "inf", "-inf", "yes", "no", "1 2"].map(text).into(),
        vec![
            json(r#"{"a":1,"b":2}"#, "{a#b#}", &[Whole(1), Whole(2)]),
            json(r#"{"b": 2, "a": 1}"#, "{a#b#}", &[Whole(1), Whole(2)]),
            json(r#"{"a":1.5,"b":3}"#, "{a#b#}", &[Float(1.5), Whole(3)]),
            json(r#"{"a":1,"b":4}"#, "{a#b#}", &[Whole(1), Whole(4)]),
            json(r#"{"a":1}"#, "{a#}", &[Whole(1)]),
            json("[9007199254740992]", "[#]", &[Whole(large)]),
            json("[9007199254740993]", "[#]", &[Whole(large + 1)]),
            json("null", "null", &[]),
        ],
    ]
});

/// Mostly from one family, so that ties and near misses are common.
fn answers(voters: std::ops::RangeInclusive<usize>) -> impl Strategy<Value = Vec<Option<Answer>>> {
    (select(&[0, 0, 0, 1, 2, 3, 4, 5, 5][..]), 1..=8_usize).prop_flat_map(move |(family, variety)| {
        let kin = FAMILIES[family].iter().cycle().skip(variety * 3).take(variety).cloned();
        let answer = prop_oneof![8 => select(Vec::from_iter(kin)), 1 => select(FAMILIES.concat())];
        prop::collection::vec(prop::option::weighted(0.9, answer), voters.clone())
    })
}

/// A vote, and the order in which its answers come.
fn votes(most: usize, tolerances: &'static [f64]) -> impl Strategy<Value = (Vote, Vec<usize>)> {
    let rules = (select(&VOTINGS[..]), select(&METRICS[..]), select(tolerances), select(&[0, 0, 0, 1, 2][..]));
    (rules, answers(1..=most)).prop_flat_map(|((voting, metric, tolerance, empty), answers)| {
        // The compiler allows an average no other.
        let metric = if voting == Voting::WeightedAverage { Metric::Number } else { metric };
        let order = Just(Vec::from_iter(0..answers.len())).prop_shuffle();
        (Just(Vote { voting, metric, tolerance, seats: answers.len() + empty, answers }), order)
    })
}

/// Casts the answers of `order`, and lets `look` see each state. A program's measures `lag` behind by so many.
fn count(vote: &Vote, order: &[usize], lag: usize, mut look: impl FnMut(&Tally)) -> Tally {
    let mut tally = Tally::new(vote.voting, vote.metric, vote.tolerance, vote.seats, vote.answers.len());
    let mut asked = Vec::new();
    look(&tally);
    for (step, voter) in order.iter().enumerate() {
        let others = tally.cast(*voter, vote.answers[*voter].as_ref().map(|answer| answer.bytes.clone()));
        asked.extend(others.into_iter().map(|other| (*voter, other)));
        look(&tally);
        while asked.len() > if step + 1 == order.len() { 0 } else { lag } {
            let (a, b) = asked.swap_remove(0);
            let pair = [&vote.answer(a).bytes, &vote.answer(b).bytes];
            assert!(vote.metric == Metric::Program && pair[0] != pair[1], "the program is asked about {pair:?}");
            tally.measured(a, b, Some(program(pair[0], pair[1])));
            look(&tally);
        }
    }
    tally
}

fn is_right(vote: &Vote, verdict: &Verdict) -> bool {
    match verdict {
        Verdict::Agreed(answer) => vote.allows(Some(answer)),
        Verdict::Split => vote.allows(None),
        Verdict::Open => false,
    }
}

/// Each way in which the voters of `rest` could still answer, up to their order.
fn completions(vote: &Vote, rest: &[usize], choices: &[Option<Answer>]) -> Vec<Vote> {
    let Some((voter, rest)) = rest.split_first() else { return vec![vote.clone()] };
    let choose = |at: usize| {
        let mut vote = vote.clone();
        vote.answers[*voter].clone_from(&choices[at]);
        completions(&vote, rest, &choices[at..])
    };
    (0..choices.len()).flat_map(choose).collect()
}

fn config(cases: u32) -> Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 2000,
        ..Config::default()
    }
}

const TOLERANCES: &[f64] = &[0.0, 0.0, 0.5, 1.0, 2.0];

proptest! {
    #![proptest_config(config(5000))]

    #[test]
    fn the_last_verdict_is_the_defined_one((vote, order) in votes(7, TOLERANCES)) {
        let tally = count(&vote, &order, 0, |_| {});
        prop_assert!(tally.is_complete());
        prop_assert!(is_right(&vote, &tally.verdict()), "{:?}, and the winners are {:?}", tally.verdict(), vote.winners());
    }

    #[test]
    fn an_early_verdict_is_right_whatever_comes_later((vote, order) in votes(7, TOLERANCES), lag in 0..8_usize) {
        let mut verdicts = Vec::new();
        count(&vote, &order, lag, |tally| verdicts.push(tally.verdict()));
        let mut given = verdicts.iter().skip_while(|verdict| **verdict == Verdict::Open);
        prop_assert!(given.all(|verdict| is_right(&vote, verdict)), "{verdicts:?}, and the winners are {:?}", vote.winners());
    }

    #[test]
    fn each_judgement_is_the_defined_one_however_early((vote, order) in votes(7, TOLERANCES), lag in 0..8_usize) {
        let answered = || (0..order.len()).filter(|voter| vote.answers[*voter].is_some());
        let mut judged = Vec::new();
        let tally = count(&vote, &order, lag, |tally| {
            judged.extend(answered().filter(|voter| !tally.awaits(*voter)).map(|voter| (voter, tally.judge(voter))));
        });
        judged.retain(|(_, judgement)| *judgement != Judgement::Open);
        judged.extend(answered().map(|voter| (voter, tally.judge(voter))));
        judged.dedup();
        for (voter, judgement) in judged {
            prop_assert!(vote.allows_judgement(voter, judgement), "voter {voter} is {judgement:?}");
        }
    }

    #[test]
    fn an_answer_goes_out_as_soon_as_nothing_could_make_it_wrong((vote, order) in votes(6, &[0.0]), left in 1..=3_usize) {
        let (come, rest) = order.split_at(order.len().saturating_sub(left));
        // A program or a JSON text may put a newcomer at any distance, so no list of futures shows that a lead holds.
        let is_json = |answer: &Answer| answer.json.as_ref().is_some_and(|(shape, _)| *shape != "#");
        let is_promised = match vote.voting {
            Voting::Median if vote.metric == Metric::Json && vote.answers.iter().flatten().any(is_json) => false,
            Voting::Median | Voting::Plurality => vote.metric != Metric::Program,
            voting => voting != Voting::WeightedAverage,
        };
        if is_promised && count(&vote, come, 0, |_| {}).verdict() == Verdict::Open {
            let mut choices: Vec<_> = come.iter().map(|voter| vote.answers[*voter].clone()).collect();
            let strangers = [number("-1.79e308", Float(-1.79e308)), number("1.790000e308", Float(1.79e308))];
            choices.extend(strangers.into_iter().chain([json("{}", "{}", &[])]).map(Some).chain([None]));
            let futures = completions(&vote, rest, &choices);
            for answer in come.iter().filter_map(|voter| vote.answers[*voter].as_ref()) {
                prop_assert!(!futures.iter().all(|future| future.allows(Some(&answer.bytes))), "{answer:?} is held back");
            }
        }
    }

    #[test]
    fn a_minority_of_liars_gets_nothing_out_that_is_far_from_the_truth(
        (mut vote, order) in votes(7, TOLERANCES),
        truths in prop::collection::vec(100..=102_i128, 7),
        turn in 0..7_usize,
    ) {
        // The honest agree with each other, and are a majority.
        vote.seats = order.len();
        let spread = if matches!(vote.metric, Metric::Number | Metric::Json) { vote.tolerance as i128 } else { 0 };
        let honest: Vec<_> = (0..vote.majority()).map(|voter| (voter + turn) % order.len()).collect();
        honest.iter().for_each(|voter| vote.answers[*voter] = Some(whole(truths[*voter].min(100 + spread))));
        let mut verdicts = Vec::new();
        let tally = count(&vote, &order, 0, |tally| verdicts.push(tally.verdict()));
        prop_assert!(vote.voting == Voting::Consensus || matches!(tally.verdict(), Verdict::Agreed(_)));
        prop_assert!(honest.iter().all(|voter| tally.judge(*voter) == Judgement::Good));
        for verdict in verdicts {
            let Verdict::Agreed(answer) = verdict else { continue };
            // Each liar pulls an average by half its scale at most, and the honest outweigh them.
            let slack = if vote.voting == Voting::WeightedAverage { vote.tolerance.max(1.0) } else { vote.tolerance };
            let is_near = if vote.metric == Metric::Program {
                program(&answer, b"100") <= slack
            } else {
                let value: f64 = str::from_utf8(&answer).unwrap().trim().parse().unwrap();
                (100.0 - slack..=100.0 + spread as f64 + slack).contains(&value)
            };
            prop_assert!(is_near, "{answer:?} went out");
        }
    }
}

#[test]
fn the_longest_answers_are_told_apart_by_their_last_byte() {
    let long = |last: &str| {
        let spelling = format!("{}{last}", " ".repeat(MAX_MESSAGE_BYTES - 1));
        Some(number(&spelling, Whole(last.parse().unwrap())))
    };
    for (voting, metric) in VOTINGS.into_iter().flat_map(|voting| METRICS.map(|metric| (voting, metric))) {
        if voting == Voting::WeightedAverage && metric != Metric::Number {
            continue;
        }
        // The last was longer still.
        let answers = vec![long("1"), long("2"), long("2"), long("2"), None];
        let vote = Vote { voting, metric, tolerance: 0.0, seats: 5, answers };
        let tally = count(&vote, &[4, 0, 1, 2, 3], 0, |_| {});
        assert!(is_right(&vote, &tally.verdict()), "{vote:?}");
        assert!((0..4).all(|voter| vote.allows_judgement(voter, tally.judge(voter))), "{vote:?}");
    }
}

#[test]
fn where_a_program_fails_the_answers_differ_and_nobody_is_outvoted() {
    for voting in [Voting::Majority, Voting::Plurality, Voting::Median] {
        for (answers, verdict) in [(["a", "b", "a"], Verdict::Agreed("a".into())), (["a", "b", "c"], Verdict::Split)] {
            let mut tally = Tally::new(voting, Metric::Program, 1.0, 3, 3);
            for (voter, answer) in answers.into_iter().enumerate() {
                let others = tally.cast(voter, Some(Bytes::from(answer)));
                others.into_iter().for_each(|other| tally.measured(voter, other, None));
            }
            assert_eq!((tally.verdict(), tally.judge(1)), (verdict, Judgement::Unknown), "{voting:?}");
        }
    }
}

#[test]
fn each_voter_sends_round_from_the_next_rank_and_at_each_step_to_another_than_the_rest() {
    for voters in 1..=7 {
        let seats: Vec<_> = (0..voters).map(|node| Some(NodeId(node))).collect();
        let orders: Vec<_> = (0..voters).map(|own| pipelined(&seats, own as usize)).collect();
        for (own, order) in (0..).zip(&orders) {
            assert_eq!(*order, Vec::from_iter((own + 1..voters).chain(0..own).map(NodeId)));
        }
        for step in 0..voters as usize - 1 {
            let targets: std::collections::BTreeSet<_> = orders.iter().map(|order| order[step]).collect();
            assert_eq!(targets.len(), orders.len());
        }
    }
}

#[test]
fn a_ballot_goes_once_to_each_other_node_that_is_up() {
    let seats = [Some(1), Some(0), None, Some(2), Some(0), Some(1), Some(2)].map(|node| node.map(NodeId));
    assert_eq!(pipelined(&seats, 1), [NodeId(2), NodeId(1)]);
}

//! Votes that have names.

use rcode_ariel::config::Voting;

use super::{Metric, Tally, Verdict};

/// The verdict once the first of so many `voters` have given these answers.
fn verdict(voting: Voting, metric: Metric, voters: usize, answers: &[&'static str]) -> Verdict {
    let mut tally = Tally::new(voting, metric, 0.0, voters, voters);
    for (voter, answer) in answers.iter().enumerate() {
        tally.cast(voter, Some((*answer).into()));
    }
    tally.verdict()
}

#[test]
fn a_median_orders_json_texts_that_are_numbers() {
    assert_eq!(verdict(Voting::Median, Metric::Json, 4, &["4", "1", "3", "2"]), Verdict::Agreed("2".into()));
    assert_eq!(verdict(Voting::Median, Metric::Json, 3, &["1", "1e300", "2"]), Verdict::Agreed("2".into()));
}

#[test]
fn a_median_of_texts_goes_out_once_its_lead_cannot_be_lost() {
    assert_eq!(verdict(Voting::Median, Metric::Exact, 6, &["a", "a", "a", "b", "c"]), Verdict::Agreed("a".into()));
    assert_eq!(verdict(Voting::Median, Metric::Exact, 6, &["a", "a", "a", "b", "b"]), Verdict::Open);
}

#[test]
fn an_average_weighs_numbers_that_are_all_far_from_the_middle() {
    let outcome = verdict(Voting::WeightedAverage, Metric::Number, 4, &["0", "0", "3e200", "1e308"]);
    let Verdict::Agreed(mean) = outcome else { panic!("{outcome:?}") };
    let mean: f64 = str::from_utf8(&mean).unwrap().parse().unwrap();
    assert!((mean / 1e200 - 1.0).abs() < 1e-9, "{mean:e}");
}

#[test]
fn a_plurality_finds_the_leader_that_has_no_equal_rival_whatever_its_rank() {
    let mut tally = Tally::new(Voting::Plurality, Metric::Number, 1.0, 7, 7);
    for (voter, answer) in ["3", "2", "4", "5", "6", "0.5", "0"].into_iter().enumerate() {
        tally.cast(voter, Some(answer.into()));
    }
    assert_eq!(tally.verdict(), Verdict::Agreed("4".into()));
}

#[test]
fn a_median_of_exact_texts_does_not_wait_to_choose_between_spellings_of_one_number() {
    assert!(matches!(verdict(Voting::Median, Metric::Exact, 5, &["1", "1", "1e0", "1.0"]), Verdict::Agreed(_)));
}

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

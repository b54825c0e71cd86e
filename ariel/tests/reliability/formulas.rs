//! The closed forms for triple redundancy, a spare and alpha-count: where they hold, and what holds where they do not.

use crate::harness::{RESTART, TRIPLE, VOTE, compare, estimate, filtered, follows, study, two_of_three, with_spare};

const RUNS: u32 = 6000;

#[test]
fn three_that_vote_follow_two_of_three() {
    for length in [0.2, 1.0, 3.0] {
        follows(&estimate(&study(length, RUNS, |_| ()), VOTE), two_of_three);
    }
}

#[test]
fn a_hot_spare_at_full_coverage_is_two_of_four() {
    for length in [0.5, 2.5] {
        let found = estimate(&study(length, RUNS, |_| ()), TRIPLE);
        follows(&found, |r| 6.0 * r.powi(2) - 8.0 * r.powi(3) + 3.0 * r.powi(4));
    }
}

#[test]
fn a_hot_spare_crosses_a_single_unit_at_0_2324() {
    let at = |r: f64| estimate(&study(-r.ln(), RUNS, |_| ()), TRIPLE).chance;
    assert!(at(0.2324).contains(0.2324), "{:?}", at(0.2324));
    assert!(at(0.35).low > 0.35 && at(0.12).high < 0.12);
}

#[test]
fn a_cold_spare_does_better() {
    let found = estimate(&study(1.5, RUNS, |model| model.hot_spares = false), TRIPLE);
    follows(&found, |r| 9.0 * r.powi(2) - 8.0 * r.powi(3) + 6.0 * r.powi(3) * r.ln());
}

#[test]
fn below_full_coverage_the_spare_formula_holds_for_crashes() {
    for coverage in [0.0, 0.5, 0.9] {
        follows(&estimate(&study(1.5, RUNS, |model| model.coverage = coverage), TRIPLE), |r| with_spare(coverage, r));
    }
}

#[test]
fn the_spare_adds_only_3c_when_faults_are_wrong_answers_or_no_gap_is_borne() {
    let wrong = study(1.0, RUNS, |model| (model.coverage, model.wrong) = (0.5, 1.0));
    let strict = study(1.0, RUNS, |model| (model.coverage, model.outage) = (0.5, 0.0));
    for found in [wrong, strict].map(|study| estimate(&study, TRIPLE)) {
        follows(&found, |r| two_of_three(r) + 3.0 * 0.5 * (r * (1.0 - r)).powi(2));
        assert!(found.chance.high < with_spare(0.5, (-1.0_f64).exp()), "{:?}", found.chance);
    }
}

#[test]
fn alpha_count_that_allows_one_restart_scales_the_rate_by_what_it_cures() {
    for (transient, cure, length) in [(0.8, 1.0, 5.0), (0.8, 0.6, 2.0), (0.3, 0.9, 1.0)] {
        let study = study(length, RUNS, |model| (model.transient, model.cure) = (transient, cure));
        follows(&estimate(&study, &filtered(1.5, 0.4)), |r| two_of_three(r.powf(1.0 - cure * transient)));
    }
}

#[test]
fn a_higher_threshold_gives_more_tries_and_restarting_for_ever_gives_most() {
    let study = study(2.0, RUNS, |model| (model.transient, model.cure, model.outage) = (0.8, 0.6, 600.0));
    let found = compare(&study, &[&filtered(3.0, 0.4), &format!("{VOTE}{RESTART}")]);
    follows(&found[0], |r| two_of_three(r.powf(1.0 - (1.0 - 0.4_f64.powi(3)) * 0.8)));
    follows(&found[1], |r| two_of_three(r.powf(1.0 - 0.8)));
    assert!(found[1].gain.unwrap().low > 0.0);
}

#[test]
fn a_score_that_does_not_decay_takes_the_fourth_transient_fault_for_permanent() {
    // One never forgets, and the other is never asked, and so never judged.
    let forgetless = (study(4.0, RUNS, |model| model.transient = 0.8), filtered(3.0, 1.0));
    let unasked = (study(4.0, RUNS, |model| (model.transient, model.request_every) = (0.8, 1e9)), filtered(3.0, 0.4));
    for (study, script) in [forgetless, unasked] {
        follows(&estimate(&study, &script), |r| {
            let x = -0.8 * r.ln();
            two_of_three(r * (1.0 + x + x * x / 2.0 + x.powi(3) / 6.0))
        });
    }
}

#[test]
fn if_a_restart_is_too_slow_any_fault_of_the_last_two_is_fatal() {
    let study = study(2.0, RUNS, |model| (model.transient, model.startup) = (0.8, 11.0));
    let loss = 3.0 * 0.2;
    follows(&estimate(&study, &filtered(3.0, 0.4)), |r| (2.0 * r.powf(loss) - loss * r * r) / (2.0 - loss));
}

#[test]
fn the_half_way_point_is_the_crossing_with_a_unit_that_is_restarted_too() {
    let at = |r: f64, transient| {
        compare(&study(-r.ln(), RUNS, |model| model.transient = transient), &[RESTART, &filtered(3.0, 0.4)]).remove(1)
    };
    let half_way = 0.5_f64.powf(1.0 / 0.75);
    let there = at(half_way, 0.25);
    assert!(there.gain.unwrap().contains(0.0) && there.chance.low > half_way + 0.05, "{:?}", there.gain);
    // A unit without recovery is crossed much later, and never once half of the faults are cured.
    assert!((two_of_three(0.161_f64.powf(0.75)) - 0.161).abs() < 1e-4 && at(0.161, 0.25).chance.contains(0.161));
    assert!([0.25, 0.05, 0.01].into_iter().all(|r| at(r, 0.5).chance.low > r));
}

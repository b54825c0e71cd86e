//! The intervals cover what they claim, and a seed repeats.

use std::num::NonZeroUsize;

use crate::harness::{
    FAILOVER, PATIENT, RESTART, TRIPLE, VOTE, compare, estimate, filtered, study, two_of_three, with_spare,
};

#[test]
fn intervals_hold_the_true_value_for_95_seeds_in_100() {
    const SEEDS: u64 = 600;
    let (r, scripts) = ((-0.7_f64).exp(), [VOTE, TRIPLE, &filtered(1.5, 0.4)]);
    let mut study = study(0.7, 80, |model| (model.transient, model.coverage) = (0.3, 1.0));
    // Of the three, only the first cures no transient fault.
    let exact = [two_of_three(r), with_spare(1.0, r.powf(0.7)), two_of_three(r.powf(0.7))];
    let mut hits = [0; 5];
    for seed in 0..SEEDS {
        study.seed = seed;
        let found = compare(&study, &scripts);
        let chances = (0..3).map(|index| found[index].chance.contains(exact[index]));
        let gains = (1..3).map(|index| found[index].gain.unwrap().contains(exact[index] - exact[0]));
        hits.iter_mut().zip(chances.chain(gains)).for_each(|(hits, hit)| *hits += u32::from(hit));
    }
    // Three standard deviations of a count that is 95% of the seeds.
    assert!(hits.iter().all(|hits| (554..=586).contains(hits)), "{hits:?} of {SEEDS}");
    println!("{hits:?} of {SEEDS}");
}

#[test]
fn a_seed_gives_the_same_estimates_on_any_number_of_threads() {
    let mut study = study(1.0, 500, |model| (model.transient, model.coverage, model.cure) = (0.7, 0.9, 0.8));
    let alone = compare(&study, &[RESTART, PATIENT, TRIPLE]);
    study.threads = NonZeroUsize::new(5).unwrap();
    assert_eq!(compare(&study, &[RESTART, PATIENT, TRIPLE]), alone);
    assert_eq!(estimate(&study, TRIPLE).curve, alone[2].curve);
    study.seed += 1;
    assert_ne!(estimate(&study, TRIPLE).curve, alone[2].curve);
}

#[test]
fn scripts_meet_the_same_faults_so_their_difference_is_sharper_than_either() {
    let found = compare(&study(1.0, 2000, |model| model.transient = 0.1), &[FAILOVER, PATIENT, FAILOVER]);
    let (gain, chance) = (found[1].gain.unwrap(), found[1].chance);
    assert!(gain.low > 0.0 && gain.high - gain.low < (chance.high - chance.low) / 2.0, "{gain:?} {chance:?}");
    assert_eq!((found[0].gain, found[2].gain.unwrap().value), (None, 0.0));
}

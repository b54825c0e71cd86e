//! `RCODE_SEEDS=FIRST..END` chooses the seeds of every test that has many. A storm of one also prints its whole log.

use super::world::World;

/// The seeds that are chosen, else so many.
pub(super) fn seeds(usual: u64) -> std::vec::IntoIter<u64> {
    seeds_with(usual, &[])
}

/// Like [`seeds`], and the usual ones are followed by these, which have found a fault.
pub(super) fn seeds_with(usual: u64, kept: &[u64]) -> std::vec::IntoIter<u64> {
    let seeds: Vec<_> = match std::env::var("RCODE_SEEDS") {
        Ok(chosen) => {
            let (first, end) = chosen.split_once("..").unwrap();
            (first.parse().unwrap()..end.parse().unwrap()).collect()
        }
        Err(_) => (0..usual).chain(kept.iter().copied()).collect(),
    };
    seeds.into_iter()
}

/// Plays every seed, and then names all that have failed.
#[track_caller]
pub(super) fn assert_each_seed(usual: u64, storm: impl Fn(u64) -> (Result<(), String>, World)) {
    assert_each_of(seeds(usual), storm);
}

#[track_caller]
pub(super) fn assert_each_of(seeds: std::vec::IntoIter<u64>, storm: impl Fn(u64) -> (Result<(), String>, World)) {
    let is_alone = seeds.len() == 1;
    let mut failed = Vec::new();
    for seed in seeds {
        let (outcome, world) = storm(seed);
        failed.extend(outcome.err().map(|why| format!("RCODE_SEEDS={seed}..{}: {why}", seed + 1)));
        if is_alone {
            println!("{}", world.log.join("\n"));
        }
    }
    assert!(failed.is_empty(), "{} seeds failed:\n{}", failed.len(), failed.join("\n"));
}

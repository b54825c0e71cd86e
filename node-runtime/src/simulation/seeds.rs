//! `RCODE_SEEDS=FIRST..END` chooses the seeds of every test that has many. A storm of one also prints its whole log.

use std::ops::Range;

use super::world::World;

/// The seeds that are chosen, else so many.
pub(super) fn seeds(usual: u64) -> Range<u64> {
    let Ok(chosen) = std::env::var("RCODE_SEEDS") else { return 0..usual };
    chosen.split_once("..").map(|(first, end)| first.parse().unwrap()..end.parse().unwrap()).unwrap()
}

/// Plays every seed, and then names all that have failed.
#[track_caller]
pub(super) fn assert_each_seed(usual: u64, storm: impl Fn(u64) -> (Result<(), String>, World)) {
    let (seeds, mut failed) = (seeds(usual), Vec::new());
    for seed in seeds.clone() {
        let (outcome, world) = storm(seed);
        failed.extend(outcome.err().map(|why| format!("RCODE_SEEDS={seed}..{}: {why}", seed + 1)));
        if seeds.end == seeds.start + 1 {
            println!("{}", world.log.join("\n"));
        }
    }
    assert!(failed.is_empty(), "{} seeds failed:\n{}", failed.len(), failed.join("\n"));
}

//! Scripts, studies, and the comparison with a formula.

use std::{num::NonZeroU32, sync::Arc};

use rcode_ariel::{
    Compilation, Invariant, Program, compile_with_invariants,
    reliability::{Estimate, Model, Study},
};

pub(crate) const RESTART: &str = include_str!("../../../applets/restart.ariel");
pub(crate) const FAILOVER: &str = include_str!("../../../applets/failover.ariel");
pub(crate) const PATIENT: &str = include_str!("../../../applets/patient.ariel");
pub(crate) const TRIPLE: &str = include_str!("../../../applets/triple.ariel");
/// Three that vote, and no recovery.
pub(crate) const VOTE: &str = "REPLICATED TASK 20 IS TASK 1, 2, 3 END REPLICATED\n";
/// The mean time between a task's faults, in seconds: so long that restarts take none of it.
pub(crate) const MTBF: f64 = 3.6e6;

pub(crate) fn script(text: &str, guards: &[&str]) -> (Arc<Program>, Vec<Invariant>) {
    let guards: Vec<_> = guards.iter().map(|guard| (*guard).to_owned()).collect();
    let Compilation { program, invariants, diagnostics, .. } =
        compile_with_invariants("test.ariel".as_ref(), text, &mut |_: &_| Err("no headers".into()), &guards);
    (program.unwrap_or_else(|| panic!("{}", diagnostics.render(false))).into(), invariants)
}

/// A mission of `length` times the mean time between faults.
pub(crate) fn study(length: f64, runs: u32, change: impl FnOnce(&mut Model)) -> Study {
    let mut study = Study::new(Model::new(1.0 / MTBF, length * MTBF));
    study.runs = NonZeroU32::new(runs).unwrap();
    change(&mut study.model);
    study
}

pub(crate) fn compare(study: &Study, texts: &[&str]) -> Vec<Estimate> {
    study.estimate(&texts.iter().map(|text| script(text, &[])).collect::<Vec<_>>(), |_| true).unwrap()
}

pub(crate) fn estimate(study: &Study, text: &str) -> Estimate {
    compare(study, &[text]).remove(0)
}

/// Holds five times of the curve to `formula`, which is given R, the reliability of one unit.
///
/// One in twenty 95% intervals must miss, and these tests look at well over a hundred. So each is widened to 99.95%;
/// `statistics` checks the intervals as they are.
#[track_caller]
pub(crate) fn follows(estimate: &Estimate, formula: impl Fn(f64) -> f64) {
    for (time, found) in estimate.curve.iter().step_by(20).skip(1) {
        let (exact, widen) = (formula((-time / MTBF).exp()), 3.48 / 1.96);
        let bounds = found.value - (found.value - found.low) * widen..=found.value + (found.high - found.value) * widen;
        assert!(bounds.contains(&exact), "at {} MTBF it should be {exact}: {found:?}", time / MTBF);
    }
}

/// The chance that two of three work.
pub(crate) fn two_of_three(r: f64) -> f64 {
    3.0 * r.powi(2) - 2.0 * r.powi(3)
}

/// Likewise with a hot spare, at coverage `c`.
pub(crate) fn with_spare(c: f64, r: f64) -> f64 {
    two_of_three(r) + (6.0 * c - 3.0 * c * c) * (r * (1.0 - r)).powi(2)
}

/// Three that vote, each restarted while its score is within `threshold`, and stopped after that.
pub(crate) fn filtered(threshold: f64, factor: f64) -> String {
    let alpha = |task| format!("ALPHACOUNT {task} IS threshold = {threshold:?}, factor = {factor:?} END\n");
    let section =
        |task| format!("IF [ TRANSIENT T{task} ] THEN RESTART T{task} ELIF [ FAULTY T{task} ] THEN STOP T{task} FI\n");
    (1..=3).map(alpha).chain((1..=3).map(section)).fold(VOTE.to_owned(), |text, line| text + &line)
}

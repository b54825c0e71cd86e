//! Seeing what a script will do before it is published, on the same RINT and database as a live node.
//!
//! `world` is a cluster without processes; [`simulate`] plays one scenario in it, with `trace` to say why; `explore`
//! plays them all, from the events that `faults` finds worth trying; [`reliability`] plays random ones over time.
//! `recording` makes a scenario of a live run, in the lines that `setup` applies, and its `witness` notes the guards that
//! held. `trace` and `witness` take their words from `reasons`.

mod explore;
mod faults;
mod reasons;
mod recording;
pub mod reliability;
mod setup;
mod trace;
mod witness;
mod world;

use std::{collections::BTreeSet, path::Path, sync::Arc};

pub use explore::{Exploration, Explorer, Finding, FindingKind};
pub use recording::{Recording, Snapshot, replay};
pub use witness::HeldGuard;
pub use world::Setting;

use self::{setup::Draft, trace::Tracer, world::World};
use crate::{
    Diagnostics, Entity, Includes, Program,
    diagnostic::Diagnostic,
    events::{Burst, Setup},
    syntax::Parser,
};

/// An events file.
#[derive(Debug, Clone)]
pub struct Scenario {
    bursts: Vec<Burst>,
}

impl Scenario {
    /// Reads `text`, the content of the file at `path`, as events for `program`. There is none if it has errors.
    pub fn parse(
        path: &Path,
        text: &str,
        includes: &mut dyn Includes,
        program: &Program,
    ) -> (Option<Self>, Diagnostics) {
        let mut diagnostics = Diagnostics::default();
        let bursts = Parser::new(path, text, includes, &mut diagnostics).events();
        let mut strangers = BTreeSet::new();
        for (event, span) in bursts.iter().flat_map(|burst| &burst.events).filter(|_| !program.needs.any_task) {
            for entity in event.entities() {
                if matches!(entity, Entity::Task(task) if !program.needs.tasks.contains(&task))
                    && strangers.insert(entity)
                {
                    let warning =
                        Diagnostic::warning("unknown-task", *span, format!("the script never names {entity}"));
                    diagnostics.push(warning.help("no section can handle its faults; is it the right number?"));
                }
            }
        }
        let checksum = std::cell::LazyCell::new(|| setup::checksum(program));
        for (setup, span) in bursts.iter().filter_map(|burst| burst.setup.as_deref()) {
            if matches!(setup, Setup::Paused { code, .. } if *code != *checksum) {
                let error =
                    Diagnostic::error("syntax", *span, "the run begins in a PAUSE of a script with other sections");
                diagnostics.push(error.help("only the script that it was recorded under can go on from there"));
            }
        }
        diagnostics.sort();
        (Some(Self { bursts }).filter(|_| diagnostics.errors() == 0), diagnostics)
    }
}

/// A line of a simulation's output.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Line {
    /// A line of the events file after `> `, or an action.
    Transcript(String),
    /// Why, as a comment. There are none unless they are asked for.
    Trace(String),
    /// Something that a node would log as a warning.
    Warning(String),
}

/// Plays `scenario`, giving each line of output to `print` until that fails. With the script's `source`, it traces.
pub fn simulate<E>(
    program: &Arc<Program>,
    setting: &Setting,
    scenario: &Scenario,
    source: Option<&str>,
    mut print: impl FnMut(Line) -> Result<(), E>,
) -> Result<(), E> {
    let named = scenario.bursts.iter().flat_map(|burst| &burst.events).flat_map(|(event, _)| event.entities());
    let mut world = World::new(program, setting, named);
    let mut tracer = source.map(Tracer::new);
    let mut draft = Draft::default();
    for (index, burst) in scenario.bursts.iter().enumerate() {
        print(Line::Transcript(format!("> {}", burst.text)))?;
        let mut wakes = false;
        if let Some((setup, _)) = burst.setup.as_deref() {
            draft.take(setup, &mut world);
            wakes = matches!(setup, Setup::Resume) && world.rint.paused();
        }
        if wakes || burst.setup.is_none() {
            draft.commit(&mut world.database);
        }
        for (event, _) in &burst.events {
            let woke = world.apply(*event);
            wakes |= woke;
            if tracer.is_some() {
                trace::event(*event, woke, &world.database)
                    .into_iter()
                    .try_for_each(|line| print(Line::Trace(line)))?;
            }
        }
        while wakes {
            let run = match &mut tracer {
                Some(tracer) => world.rint.run_observed(&mut world.database, tracer),
                None => world.rint.run(&mut world.database),
            };
            tracer.iter_mut().flat_map(|tracer| tracer.finish(&run)).try_for_each(|line| print(Line::Trace(line)))?;
            for line in &run.divided_by_zero {
                print(Line::Warning(format!("line {line} divides by zero, so its variable keeps its value")))?;
            }
            run.steps.iter().try_for_each(|step| print(Line::Transcript(step.action.to_string())))?;
            let mut later = scenario.bursts[index + 1..].iter().map_while(|burst| Some(&burst.setup.as_ref()?.0));
            let next = later.find(|it| matches!(it, Setup::Reset | Setup::Resume | Setup::Abandon));
            wakes = world.rint.paused() && matches!(next, None | Some(Setup::Reset));
        }
    }
    Ok(())
}

//! A live run, kept so that it can be explained and played again.

use std::{collections::BTreeMap, fmt::Write, path::Path, sync::Arc};

use super::{
    Line, Scenario, Setting,
    setup::checksum,
    simulate,
    witness::{HeldGuard, Witness},
};
use crate::{Database, Entity, Memory, NodeId, Program, Record, Rint, Severity, events::Setup};

/// All that a run, or its stretch after a `PAUSE`, depends on. It shares what has not changed with the database.
#[derive(Debug, Clone)]
pub struct Snapshot {
    program: Arc<Program>,
    memory: Memory,
    database: Database,
}

impl Snapshot {
    /// Taken just before `rint` runs on `database`.
    pub fn of(rint: &Rint, database: &Database) -> Self {
        Self { program: Arc::clone(rint.program()), memory: rint.memory(), database: database.clone() }
    }

    /// Whether `entity` had a pending error.
    pub fn was_faulty(&self, entity: Entity) -> bool {
        self.database.get(entity).is_some_and(Record::faulty)
    }
}

/// A run in words.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Recording {
    /// The first 200 guards that held, in order.
    pub guards: Vec<HeldGuard>,
    /// An events file on which the program does the same again.
    pub scenario: String,
}

impl Recording {
    /// Runs again the stretches that began in `snapshots`. `source` is the text of their program.
    pub fn of<'a>(snapshots: impl IntoIterator<Item = &'a Snapshot>, source: &str) -> Self {
        let (mut witness, mut scenario) = (Witness::new(source), String::new());
        // How the last stretch left the database, and whether it ended in a pause.
        let mut last: Option<(Database, bool)> = None;
        for Snapshot { program, memory, database } in snapshots {
            let mut lines = Vec::from_iter(last.is_none().then_some(Setup::Reset));
            lines.extend(changes(&last.as_ref().map(|(database, _)| database.clone()).unwrap_or_default(), database));
            if last.is_none() {
                lines.extend(memory.variables.iter().map(|(variable, value)| Setup::Let(*variable, *value)));
                lines.extend(memory.resume.map(|at| Setup::Paused { at: at as u32, code: checksum(program) }));
                let filled = memory.slots.iter().filter(|(_, members)| !members.is_empty());
                lines.extend(filled.map(|(slot, members)| Setup::Slot(*slot, members.clone())));
            }
            lines.iter().for_each(|line| _ = writeln!(scenario, "{line}"));
            scenario += if memory.resume.is_some() { "resume\n" } else { "wake\n" };
            let (mut rint, mut database) = (Rint::recall(Arc::clone(program), memory), database.clone());
            rint.run_observed(&mut database, &mut witness);
            last = Some((database, rint.paused()));
        }
        if last.is_some_and(|(_, is_paused)| is_paused) {
            scenario += "abandon\n";
        }
        Self { guards: witness.held, scenario }
    }
}

/// The lines that make `after` of `before`. Entities that are alike share one.
fn changes(before: &Database, after: &Database) -> Vec<Setup> {
    let is_node = |entity: &Entity| matches!(entity, Entity::Node(_));
    // A `set` without a host keeps the one that was known.
    let is_gone = |(entity, host, _): &(Entity, Option<NodeId>, &Record)| {
        after.get(*entity).is_none() || (host.is_some() && after.host(*entity).is_none())
    };
    let gone: Vec<_> = before.rows().filter(is_gone).map(|(entity, ..)| entity).collect();
    let mut lines: Vec<_> =
        gone.chunk_by(|a, b| is_node(a) == is_node(b)).map(|it| Setup::Unset(it.to_vec())).collect();
    let mut places = BTreeMap::new();
    for (entity, host, record) in after.rows() {
        if (before.host(entity), before.get(entity)) == (host, Some(record)) {
            continue;
        }
        let Record { state, dead, errors, phase, restarts, started, isolated, reintegrated, awaits, .. } = *record;
        let (host, flags) =
            (host.filter(|_| !is_node(&entity)), [is_node(&entity), dead, started, isolated, reintegrated]);
        let own = (record.faulty().then_some(entity), errors, phase, restarts, record.score.to_bits(), awaits);
        let place = *places.entry((host, state as u8, flags, own)).or_insert(lines.len());
        match lines.get_mut(place) {
            Some(Setup::Set(alike, ..)) => alike.push(entity),
            _ => lines.push(Setup::Set(vec![entity], host, record.clone())),
        }
    }
    lines
}

/// The actions that `program` yields on the `scenario` of a [`Recording`], as a simulation prints them; or why it
/// cannot be played.
pub fn replay(program: &Arc<Program>, scenario: &str) -> Result<Vec<String>, String> {
    let mut no_files = |_: &Path| Err("a recording includes nothing".to_owned());
    let (scenario, diagnostics) = Scenario::parse(Path::new("scenario"), scenario, &mut no_files, program);
    let Some(scenario) = scenario else {
        let error = diagnostics.iter().find(|it| it.severity == Severity::Error);
        return Err(error.map(|error| error.message.clone()).unwrap_or_default());
    };
    let mut actions = Vec::new();
    let Ok(()) = simulate::<std::convert::Infallible>(program, &Setting::default(), &scenario, None, |line| {
        match line {
            Line::Transcript(action) if !action.starts_with("> ") => actions.push(action),
            _ => {}
        }
        Ok(())
    });
    Ok(actions)
}

//! Setting a world's state exactly, as a recorded run needs.

use std::{collections::BTreeMap, sync::Arc};

use super::world::World;
use crate::{Database, Entity, NodeId, Program, Record, Rint, events::Setup};

/// Tells one program's instructions from another's (FNV-1a). Lines and declarations do not count.
pub(super) fn checksum(program: &Program) -> u32 {
    let bytes = postcard::to_allocvec(&program.image.code).unwrap_or_default();
    bytes.iter().fold(0x811c_9dc5, |sum: u32, byte| (sum ^ u32::from(*byte)).wrapping_mul(0x0100_0193))
}

/// The changes of several lines, since each change of who is in a database makes it anew.
#[derive(Default)]
pub(super) struct Draft(BTreeMap<Entity, Option<(Option<NodeId>, Record)>>);

impl Draft {
    pub(super) fn take(&mut self, setup: &Setup, world: &mut World) {
        let (program, mut memory) = (Arc::clone(world.rint.program()), world.rint.memory());
        match setup {
            Setup::Reset => (self.0, world.database, memory) = Default::default(),
            Setup::Set(entities, host, record) => {
                return self.0.extend(entities.iter().map(|entity| (*entity, Some((*host, record.clone())))));
            }
            Setup::Unset(entities) => return self.0.extend(entities.iter().map(|entity| (*entity, None))),
            Setup::Let(variable, value) => memory.variables.push((*variable, *value)),
            Setup::Paused { at, .. } => memory.resume = Some(*at as usize),
            Setup::Slot(slot, members) => {
                // Or each later line would copy it once for every time that it was given.
                memory.slots.retain(|(other, _)| other != slot);
                memory.slots.push((*slot, members.clone()));
            }
            Setup::Resume => return,
            Setup::Abandon => memory.resume = None,
        }
        world.rint = Rint::recall(program, &memory);
    }

    pub(super) fn commit(&mut self, database: &mut Database) {
        if self.0.is_empty() {
            return;
        }
        let kept = database.rows().filter(|(entity, ..)| !self.0.contains_key(entity));
        let mut rows: Vec<_> = kept.map(|(entity, host, record)| (entity, host, record.clone())).collect();
        for (entity, (host, record)) in std::mem::take(&mut self.0).into_iter().filter_map(|(it, new)| Some((it, new?)))
        {
            let host = if let Entity::Node(node) = entity { Some(node) } else { host.or(database.host(entity)) };
            rows.push((entity, host, record));
        }
        *database = Database::of(rows);
    }
}

//! Declarations of what tasks share: stable memory, distributed memory and barriers.

use super::{
    block::Seen,
    declarations::IS,
    parser::{Parsed, Parser},
};
use crate::{
    BarrierId, MemoryId,
    config::{Barrier, Declaration},
    diagnostic::Span,
};

impl Parser<'_> {
    pub(super) fn memory(&mut self, stable: bool, start: Span) -> Parsed<()> {
        let heading = self.expect(&["MEMORY"]).and_then(|()| self.id());
        let opening = self.heading_ends(start, heading.is_ok());
        let (mut confirmations, mut timeout, mut seen) = (None, None, Seen::new());
        let clause = if stable { "CONFIRMATIONS" } else { "TIMEOUT" };
        self.block(opening, &["STABLE", "DISTRIBUTED", "MEMORY"], &[clause], |parser, keyword, start| {
            if stable {
                confirmations = Some(parser.bounded("a number of confirmations", 1..=1000)?);
            } else {
                timeout = Some(parser.time(false)?);
            }
            parser.once(seen.entry(keyword).or_default(), start.to(parser.last))
        })?;
        let id = MemoryId(heading?);
        let declaration = match confirmations {
            Some(confirmations) => Declaration::StableMemory { id, confirmations },
            None if stable => {
                return Err(self.incomplete(
                    opening,
                    "does not say when a value is committed",
                    "add `CONFIRMATIONS 3`",
                ));
            }
            None => Declaration::DistributedMemory { id, timeout },
        };
        self.script.declarations.push((declaration, opening));
        Ok(())
    }

    pub(super) fn barrier(&mut self, start: Span) -> Parsed<()> {
        let heading = self.id().and_then(|id| Ok((BarrierId(id), self.expect(IS).and_then(|()| self.members())?)));
        let opening = self.heading_ends(start, heading.is_ok());
        let (mut timeout, mut seen) = (None, Seen::new());
        self.block(opening, &["BARRIER"], &["TIMEOUT", "ON"], |parser, keyword, start| {
            if keyword == "TIMEOUT" {
                timeout = Some(parser.time(false)?);
            } else {
                ["ERROR", "WARN", "BACKBONE"].into_iter().try_for_each(|word| parser.expect(&[word]))?;
            }
            parser.once(seen.entry(keyword).or_default(), start.to(parser.last))
        })?;
        let (id, mut members) = heading?;
        let Some(timeout) = timeout else {
            return Err(self.incomplete(opening, "has no time-out", "add `TIMEOUT 1 S`"));
        };
        members.sort_unstable();
        members.dedup();
        let barrier = Barrier { id, members, timeout, warns_backbone: seen.contains_key("ON") };
        self.script.declarations.push((Declaration::Barrier(barrier), opening));
        Ok(())
    }
}

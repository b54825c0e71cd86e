//! The lines of an events file that set the state exactly.

use super::{
    ast::Sort,
    lexer::Kind,
    parser::{Parsed, Parser},
};
use crate::{Entity, NodeId, Record, State, TaskId, diagnostic::Diagnostic, events::Setup, limits, record::Pending};

pub(super) const SETUPS: [&str; 8] = ["reset", "set", "unset", "let", "paused", "slot", "resume", "abandon"];
const FIELDS: [&str; 14] = [
    "on",
    "running",
    "stopped",
    "waiting",
    "dead",
    "unstarted",
    "isolated",
    "reintegrated",
    "errors",
    "restarts",
    "phase",
    "score",
    "awaits",
    "pending",
];

impl Parser<'_> {
    /// Reads the whole line, if it is one of these.
    pub(super) fn setup(&mut self) -> Parsed<Option<Setup>> {
        let word = self.word().as_str().to_lowercase();
        if !SETUPS.contains(&word.as_str()) {
            return Ok(None);
        }
        self.count_item()?;
        self.advance();
        let setup = match word.as_str() {
            "reset" => Setup::Reset,
            "set" => self.assignment()?,
            "unset" => Setup::Unset(self.entities()?),
            "let" => {
                let variable = self.variable()?;
                self.expect_symbol('=')?;
                Setup::Let(variable.into(), self.integer()?)
            }
            "paused" => Setup::Paused { at: self.id()?, code: self.id()? },
            "slot" => Setup::Slot(self.id()?, self.entities()?),
            "resume" => Setup::Resume,
            _ => Setup::Abandon,
        };
        if self.goes_on() {
            return Err(self.unexpected_with("the end of the line", &[], &format!("`{word}` takes a line of its own")));
        }
        Ok(Some(setup))
    }

    fn goes_on(&self) -> bool {
        !self.token.starts_line && !self.at_end()
    }

    /// `T1,3-5`, or the same of nodes.
    fn entities(&mut self) -> Parsed<Vec<Entity>> {
        let (start, mut entities) = (self.token.span, Vec::new());
        let Some(sort) = self.at_sort().filter(|sort| matches!(sort, Sort::Task | Sort::Node) && self.goes_on()) else {
            return Err(self.unexpected("tasks such as `T1,3-5`, or nodes", &[]));
        };
        self.advance();
        while entities.is_empty() || self.eat_symbol(',') {
            let first = self.id()?;
            let last =
                if self.eat_symbol('-') { self.bounded("the end of this range", first..=u32::MAX)? } else { first };
            self.count_range((last - first) as usize + 1, start.to(self.last))?;
            entities.extend(
                (first..=last).map(|id| if sort == Sort::Task { Entity::Task(TaskId(id)) } else { NodeId(id).into() }),
            );
        }
        Ok(entities)
    }

    fn count(&mut self) -> Parsed<u64> {
        let start = self.token.span;
        u64::try_from(self.integer()?).map_err(|_| {
            self.fail(
                Diagnostic::error("range", start.to(self.last), "this cannot be negative").help("write 0 or more"),
            )
        })
    }

    fn assignment(&mut self) -> Parsed<Setup> {
        let (entities, mut host, mut record) = (self.entities()?, None, Record::new(true));
        while self.goes_on() {
            let (field, start) = (self.word().as_str().to_lowercase(), self.token.span);
            if !FIELDS.contains(&field.as_str()) {
                return Err(self.unexpected_with("a field", &FIELDS, &format!("the fields are {}", FIELDS.join(", "))));
            }
            self.advance();
            match field.as_str() {
                "on" => host = Some(self.node()?),
                "running" => record.state = State::Running,
                "stopped" => record.state = State::Stopped,
                "waiting" => (record.state, record.started) = (State::Waiting, false),
                "dead" => record.dead = true,
                "unstarted" => record.started = false,
                "isolated" => record.isolated = true,
                "reintegrated" => record.reintegrated = true,
                "errors" => record.errors = self.count()?,
                "restarts" => record.restarts = self.count()?,
                "phase" => record.phase = self.integer()?,
                "awaits" => record.awaits = Some(self.task()?),
                "score" => record.score = self.real()?,
                _ => self.pending(&mut record)?,
            }
            if !(0.0..f64::INFINITY).contains(&record.score) {
                let error = Diagnostic::error("range", start.to(self.last), "this cannot be a score");
                return Err(self.fail(error.help("write a number from 0 up")));
            }
        }
        Ok(Setup::Set(entities, host, record))
    }

    /// `137@4,258@9`: each code, and its place among the errors of the whole database.
    fn pending(&mut self, record: &mut Record) -> Parsed<()> {
        loop {
            let (start, code) = (self.token.span, self.integer()?);
            let serial = if self.token.kind == Kind::Symbol('@') { (self.advance(), self.count()?).1 } else { 0 };
            record.pending.retain(|pending| pending.code != code);
            record.pending.push(Pending { code, serial });
            if record.pending.len() > limits::PENDING_CODES {
                return Err(self.fail(Diagnostic::limit(start, "pending errors", limits::PENDING_CODES)));
            } else if !self.eat_symbol(',') {
                return Ok(());
            }
        }
    }
}

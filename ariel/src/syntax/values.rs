//! Numbers, times, texts and entities.

use std::ops::RangeInclusive;

use super::{
    ast::{Reference, Sort, Target, Which},
    lexer::Kind,
    parser::{Parsed, Parser},
};
use crate::{
    NodeId, TaskId,
    config::Micros,
    diagnostic::{Diagnostic, Span},
    limits,
    rcode::holds_control,
    wording::{brief, nearest},
};

const SORTS: [&str; 4] = ["TASK", "NODE", "GROUP", "LOGICAL"];

impl Parser<'_> {
    pub(super) fn at_number(&self) -> bool {
        matches!(self.token.kind, Kind::Integer | Kind::Constant | Kind::Symbol('-'))
    }

    /// Reports a value that cannot be had, and goes on with 1 in its place.
    fn gap(&mut self, error: Option<Diagnostic>) -> i64 {
        self.gaps += 1;
        error.into_iter().for_each(|error| self.out.push(error));
        1
    }

    pub(super) fn integer(&mut self) -> Parsed<i64> {
        let start = self.token.span;
        let sign = if self.eat_symbol('-') { -1 } else { 1 };
        let span = self.token.span;
        let text = self.out.text(span);
        let magnitude = match self.token.kind {
            Kind::Integer => match text.get(..2) {
                Some("0x" | "0X") => i128::from_str_radix(&text[2..], 16).ok(),
                _ => text.parse().ok(),
            },
            Kind::Constant => {
                let name = text[1..text.len() - 1].trim().to_owned();
                Some(self.constants.value(&name, span, self.out).unwrap_or_else(|| self.gap(None)).into())
            }
            _ => return Err(self.unexpected("a whole number", &[])),
        };
        self.advance();
        Ok(magnitude.and_then(|magnitude| i64::try_from(sign * magnitude).ok()).unwrap_or_else(|| {
            let error = Diagnostic::error("range", start.to(span), "this number is out of range");
            self.gap(Some(error.help("numbers have 64 bits, with a sign")))
        }))
    }

    /// An integer in `range`; `what` names it in the error.
    pub(super) fn bounded(&mut self, what: &str, range: RangeInclusive<u32>) -> Parsed<u32> {
        let (start, gaps) = (self.token.span, self.gaps);
        let value = self.integer()?;
        Ok(u32::try_from(value).ok().filter(|value| range.contains(value)).unwrap_or_else(|| {
            let error = Diagnostic::error("range", start.to(self.last), format!("{value} cannot be {what}"));
            let error = error.help(format!("write a number from {} to {}", range.start(), range.end()));
            self.gap(Some(error).filter(|_| gaps == self.gaps));
            *range.start()
        }))
    }

    pub(super) fn id(&mut self) -> Parsed<u32> {
        self.bounded("an id", 0..=u32::MAX)
    }

    pub(super) fn real(&mut self) -> Parsed<f64> {
        if self.token.kind != Kind::Real && !(self.at_symbol('-') && self.peek().kind == Kind::Real) {
            return self.integer().map(|value| value as f64);
        }
        let sign = if self.eat_symbol('-') { -1.0 } else { 1.0 };
        let span = self.advance();
        Ok(sign * self.out.text(span).parse().unwrap_or(f64::INFINITY))
    }

    /// The microseconds in the unit that the token is.
    fn unit(&self) -> Option<f64> {
        match self.word().as_str() {
            _ if self.token.starts_line => None,
            "US" | "USEC" | "MICROSEC" | "MICROSECOND" | "MICROSECONDS" | "TICKS" => Some(1.0),
            "MS" | "MSEC" | "MILLISEC" | "MILLISECOND" | "MILLISECONDS" => Some(1e3),
            "S" | "SEC" | "SECS" | "SECOND" | "SECONDS" => Some(1e6),
            _ => None,
        }
    }

    /// Whether the token is meant as a unit of time, be it one of ARIEL's or not.
    pub(super) fn at_unit(&self) -> bool {
        const FOREIGN: [&str; 11] =
            ["NS", "M", "MIN", "MINS", "MINUTE", "MINUTES", "H", "HOUR", "HOURS", "DAY", "DAYS"];
        self.unit().is_some() || (!self.token.starts_line && FOREIGN.contains(&self.word().as_str()))
    }

    /// A number of microseconds, or a number and its unit.
    pub(super) fn time(&mut self, zero_allowed: bool) -> Parsed<Micros> {
        let (start, gaps) = (self.token.span, self.gaps);
        let amount = self.real()?;
        let unit = self.unit();
        if unit.is_none() && self.at_unit() {
            return Err(self.unexpected("`US`, `MS` or `S`", &[]));
        }
        if unit.is_some() {
            self.advance();
        }
        let (span, micros) = (start.to(self.last), (amount * unit.unwrap_or(1.0)).round());
        if !(f64::from(u8::from(!zero_allowed))..=limits::SECONDS as f64 * 1e6).contains(&micros) {
            let error = Diagnostic::error("range", span, "this time is out of range");
            self.gap(Some(error.help("write a time from 1 US to 30 days")));
        } else if unit.is_none() && (1.0..1000.0).contains(&micros) && gaps == self.gaps {
            let warning =
                Diagnostic::warning("tiny-time", span, format!("without a unit, this is {micros} microseconds"));
            self.out.push(warning.help("add `US`, `MS` or `S`"));
        }
        Ok(Micros(micros as u64))
    }

    pub(super) fn text(&mut self, what: &str) -> Parsed<String> {
        if self.token.kind != Kind::Text {
            return Err(self.unexpected(&format!("{what} in quotes"), &[]));
        }
        let span = self.advance();
        let mut inner = self.out.text(span).chars();
        let _quotes = (inner.next(), inner.next_back());
        let text = inner.as_str();
        if text.len() > limits::TEXT_BYTES {
            return Err(self.fail(Diagnostic::limit(span, "bytes in a text", limits::TEXT_BYTES).help("shorten it")));
        }
        if holds_control(text) {
            return Err(
                self.fail(Diagnostic::error("syntax", span, "this text holds a control character").help("remove it"))
            );
        }
        // An editor that makes spaces unbreakable does it inside quotes too.
        Ok(text.replace('\u{a0}', " "))
    }

    /// `( 1, 2 )`, if it follows on the same line.
    pub(super) fn arguments(&mut self) -> Parsed<Vec<i64>> {
        let mut arguments = Vec::new();
        if !self.token.starts_line && self.eat_symbol('(') && !self.eat_symbol(')') {
            loop {
                self.count_item()?;
                arguments.push(self.integer()?);
                if arguments.len() > limits::ARGUMENTS {
                    return Err(self.fail(Diagnostic::limit(self.last, "arguments", limits::ARGUMENTS)));
                }
                if !self.eat_symbol(',') {
                    break;
                }
            }
            self.expect_symbol(')')?;
        }
        Ok(arguments)
    }

    /// `[1,3]`, `[1-3]` or one id.
    pub(super) fn id_range(&mut self) -> Parsed<RangeInclusive<u32>> {
        let (start, gaps) = (self.token.span, self.gaps);
        let bracketed = self.eat_symbol('[');
        let first = self.id()?;
        let last = if (bracketed && self.eat_symbol(',')) || self.eat_symbol('-') { self.id()? } else { first };
        if bracketed {
            self.expect_symbol(']')?;
        }
        let span = start.to(self.last);
        if gaps != self.gaps {
            return Ok(first..=first);
        }
        if last < first {
            let error = Diagnostic::error("range", span, format!("the range from {first} to {last} is empty"));
            return Err(self.fail(error.help("write the lower number first")));
        }
        self.count_range((last - first) as usize + 1, span)?;
        Ok(first..=last)
    }

    pub(super) fn at_sort(&self) -> Option<Sort> {
        match self.word().as_str() {
            "T" | "TASK" | "TASKS" => Some(Sort::Task),
            "N" | "NODE" | "NODES" => Some(Sort::Node),
            "G" | "L" | "GROUP" | "LOGICAL" => Some(Sort::Group),
            _ => None,
        }
    }

    pub(super) fn eat_sort(&mut self, sort: Sort) -> bool {
        let found = self.at_sort() == Some(sort);
        if found {
            self.advance();
        }
        found
    }

    /// A task in a declaration, where the word `TASK` may be left out.
    pub(super) fn task(&mut self) -> Parsed<TaskId> {
        let parenthesised = self.eat_symbol('(');
        self.eat_sort(Sort::Task);
        let id = if self.token.kind == Kind::Text { self.name(Some(Sort::Task))?.1 } else { self.id()? };
        if parenthesised {
            self.expect_symbol(')')?;
        }
        Ok(TaskId(id))
    }

    /// A node in a declaration, where the word `NODE` may be left out.
    pub(super) fn node(&mut self) -> Parsed<NodeId> {
        self.eat_sort(Sort::Node);
        self.id().map(NodeId)
    }

    /// Gives `name`, written at `span`, to an entity.
    pub(super) fn declare_name(&mut self, name: &str, sort: Sort, id: u32, span: Span) {
        let (first_sort, first_id, first) = *self.names.entry(name.to_owned()).or_insert((sort, id, span));
        if (first_sort, first_id) != (sort, id) {
            let error = Diagnostic::error("duplicate", span, format!("the name \"{}\" is taken", brief(name)));
            self.gap(Some(error.related(first, "it is first given here").help("choose another name")));
        }
    }

    fn name(&mut self, wanted: Option<Sort>) -> Parsed<(Sort, u32)> {
        let (span, name) = (self.token.span, self.text("a name")?);
        let error = match self.names.get(&name).copied() {
            // A redundant task's name is a task's and a group's, so a task's name passes here and is checked later.
            Some((sort, id, _))
                if wanted.is_none_or(|wanted| wanted == sort || (wanted, sort) == (Sort::Group, Sort::Task)) =>
            {
                return Ok((wanted.unwrap_or(sort), id));
            }
            Some((sort, _, declared)) => {
                let sort = if sort == Sort::Task { "task" } else { "group" };
                Diagnostic::error("wrong-entity", span, format!("\"{}\" is the name of a {sort}", brief(&name)))
                    .related(declared, "it is declared here")
                    .help("a name needs no word in front of it")
            }
            None => Diagnostic::error("unknown-name", span, format!("nothing is named \"{}\"", brief(&name))).help(
                match nearest(&name, self.names.keys().map(String::as_str)) {
                    Some(near) => format!("did you mean \"{near}\"?"),
                    None => format!("declare it above, as in `TASK 1 = \"{}\" IS NODE 0`", brief(&name)),
                },
            ),
        };
        self.gap(Some(error));
        Ok((wanted.unwrap_or(Sort::Task), 0))
    }

    /// An entity in a guard or an action.
    pub(super) fn reference(&mut self) -> Parsed<Reference> {
        let parenthesised = self.eat_symbol('(');
        let start = self.token.span;
        let sort = self.at_sort();
        if sort.is_some() {
            self.advance();
        }
        let target = match (self.token.kind, sort) {
            (Kind::Text, _) => self.name(sort).map(|(sort, id)| Target::Number(sort, id))?,
            (Kind::Symbol('*'), _) => (self.advance(), Target::All(sort.unwrap_or(Sort::Task))).1,
            (Kind::Symbol(sign @ ('@' | '~')), _) => Target::Members(sort, self.which(sign)?, sign == '@'),
            (Kind::Symbol('$'), _) => match self.which('$')? {
                Which::WholeGuard => return Err(self.unexpected("an atom's number or `$`", &[])),
                which => Target::EntityOf(sort, which),
            },
            (_, Some(sort)) => Target::Number(sort, self.id()?),
            (kind, None) => {
                let error =
                    self.expected("a task, a group or a node", if self.token.starts_line { &[] } else { &SORTS });
                let written = brief(self.out.text(start));
                let number = match kind {
                    Kind::Integer | Kind::Constant => Some(written),
                    _ => self.constants.has(&written).then(|| format!("{{{written}}}")),
                };
                let help = match (number, error.help.clone()) {
                    (Some(number), _) => format!("say which: `T{number}`, `G{number}` or `N{number}`"),
                    (None, help) => help.unwrap_or_else(|| "write one such as `T1`, `G1`, `N1` or `@1`".into()),
                };
                return Err(self.fail(error.help(help)));
            }
        };
        let span = start.to(self.last);
        if parenthesised {
            self.expect_symbol(')')?;
        }
        Ok(Reference { target, span })
    }

    /// What follows the `sign` of a selection.
    fn which(&mut self, sign: char) -> Parsed<Which> {
        let attached = self.advance().end == self.token.span.start;
        Ok(match self.token.kind {
            _ if !attached => Which::WholeGuard,
            Kind::Integer | Kind::Constant => Which::Atom(self.id()?),
            Kind::Symbol(next) if next == sign => (self.advance(), Which::LastAtom).1,
            _ => Which::WholeGuard,
        })
    }
}

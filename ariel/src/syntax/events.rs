//! The events file of a simulation.

use super::{
    ast::Sort,
    parser::{Parsed, Parser},
    setup::SETUPS,
};
use crate::{
    diagnostic::{Diagnostic, Span},
    events::{Burst, Event},
};

const EVENTS: [&str; 9] = ["error", "ok", "phase", "down", "up", "waiting", "crash", "deadlock", "wake"];

impl Parser<'_> {
    /// Each line's events, with its text.
    pub(crate) fn events(&mut self) -> Vec<Burst> {
        let mut bursts = Vec::new();
        while !self.at_end() {
            let start = self.token.span;
            let outcome =
                if self.at("INCLUDE") { self.declaration() } else { self.burst(start).map(|burst| bursts.push(burst)) };
            if outcome.is_err() {
                self.recover(start, |parser| parser.token.starts_line);
            }
        }
        bursts
    }

    fn burst(&mut self, start: Span) -> Parsed<Burst> {
        let (mut events, setup) = (Vec::new(), self.setup()?.map(|setup| Box::new((setup, start.to(self.last)))));
        while (events.is_empty() && setup.is_none()) || !(self.token.starts_line || self.at_end()) {
            self.count_item()?;
            let begins = self.token.span;
            events.push((self.event()?, begins.to(self.last)));
            if self.out.line(begins) != self.out.line(self.last) {
                let error = Diagnostic::error("syntax", begins, "this event goes on past the end of its line");
                return Err(self.fail(error.help("write all of it on one line")));
            }
            self.end_statement()?;
        }
        let text = self.out.text(start.to(self.last)).replace(char::is_whitespace, " ");
        Ok(Burst { text, events, setup })
    }

    fn event(&mut self) -> Parsed<Event> {
        let word = self.word().as_str().to_lowercase();
        if SETUPS.contains(&word.as_str()) {
            let error = Diagnostic::error("syntax", self.token.span, format!("`{word}` cannot be part of a burst"));
            return Err(self.fail(error.help("give it a line of its own")));
        } else if !EVENTS.contains(&word.as_str()) {
            return Err(self.unexpected_with("an event", &EVENTS, &format!("the events are {}", EVENTS.join(", "))));
        }
        self.advance();
        if word == "wake" {
            return Ok(Event::Wake);
        }
        let (sort, wanted) = if matches!(word.as_str(), "down" | "up") {
            (Sort::Node, "a node such as `N1`")
        } else {
            (Sort::Task, "a task such as `T1`")
        };
        if self.at_sort() != Some(sort) || self.token.starts_line {
            return Err(self.unexpected(wanted, &[]));
        }
        Ok(match word.as_str() {
            "down" => Event::Down(self.node()?),
            "up" => Event::Up(self.node()?),
            "ok" => Event::Good(self.task()?),
            "waiting" => Event::Waiting(self.task()?),
            "phase" => Event::Phase(self.task()?, self.integer()?),
            "deadlock" => Event::Deadlock(self.task()?, self.task()?),
            _ => {
                let task = self.task()?;
                let code = if self.at_number() && !self.token.starts_line { self.integer()? } else { 1 };
                if word == "crash" { Event::Crash(task, code) } else { Event::Error(task, code) }
            }
        })
    }
}

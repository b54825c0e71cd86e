//! Sections and their actions.

use super::{
    ast::{Action, Branch, Guard, Item, Reference, Section, Warn},
    lexer::Kind,
    parser::{Parsed, Parser},
};
use crate::{
    diagnostic::{Diagnostic, Span},
    limits,
    rcode::{BranchKind, Op, Verb},
};

pub(super) const ACTIONS: &[&str] = &[
    "START", "STOP", "KILL", "RESTART", "REBOOT", "ISOLATE", "ENABLE", "SEND", "WARN", "ERR", "REMOVE", "CLEAR",
    "CALL", "PAUSE", "LET", "LOG",
];

impl Parser<'_> {
    /// From `IF` to `FI`. It fails only where the whole script is given up.
    pub(super) fn section(&mut self, depth: usize) -> Parsed<Section> {
        self.check_depth(depth, "sections inside each other")?;
        let opening = self.token.span;
        let mut branches = vec![self.branch(BranchKind::If, depth)?];
        loop {
            let (span, word) = (self.token.span, self.word());
            let kind =
                match word.as_str() {
                    "FI" => break,
                    "ELIF" => BranchKind::Elif,
                    "ELSE" => BranchKind::Else,
                    "ELSEIF" | "ELSIF" => (self.unexpected_for("ELIF"), BranchKind::Elif).1,
                    "ENDIF" | "END" => {
                        self.unexpected_for("FI");
                        if self.peek().word.as_str() == "IF" && !self.peek().starts_line {
                            self.advance();
                        }
                        break;
                    }
                    _ => {
                        let mut error = Diagnostic::error("syntax", opening, "this `IF` has no `FI`");
                        if !self.at_end() {
                            self.cut_short = true;
                            error = error.related(span, "a declaration cannot stand inside a section");
                        }
                        self.out.push(error.help(
                            "close each `IF` with its own `FI`; after `ELSE IF` that takes two, after `ELIF` one",
                        ));
                        return Ok(Section { branches });
                    }
                };
            if let Some(earlier) = branches.last().filter(|branch| branch.kind == BranchKind::Else) {
                let error = Diagnostic::error("syntax", span, format!("`{kind}` cannot follow `ELSE`"));
                self.out.push(error.related(earlier.span, "this takes all that is left").help("put `ELSE` last"));
            }
            branches.push(self.branch(kind, depth)?);
        }
        self.advance();
        Ok(Section { branches })
    }

    fn unexpected_for(&mut self, keyword: &str) {
        let message = format!("ARIEL has no `{}` here", self.word().as_str());
        self.out.push(Diagnostic::error("syntax", self.token.span, message).help(format!("write `{keyword}`")));
    }

    fn branch(&mut self, kind: BranchKind, depth: usize) -> Parsed<Branch> {
        self.count_item()?;
        let mut span = self.advance();
        let mut guard = None;
        if kind != BranchKind::Else {
            match self.condition() {
                Ok(parsed) => (guard, span) = (parsed.0, span.to(parsed.1)),
                Err(_) => {
                    while !(self.at_end() || self.eat(&["THEN"]) || self.at_item() || self.at_branch_end()) {
                        self.advance();
                    }
                }
            }
        }
        let mut body = Vec::new();
        loop {
            self.mend_keyword(&["IF", "ELIF", "ELSE", "FI"]);
            if self.at_branch_end() {
                break;
            }
            let (start, gaps, len) = (self.token.span, self.gaps, body.len());
            if self.at("IF") {
                body.push(Item::Section(self.section(depth + 1)?));
            } else if !self.eat_symbol(';') {
                let failed = self.actions(&mut body).and_then(|()| self.end_statement()).is_err();
                if failed || gaps != self.gaps {
                    body.truncate(len);
                }
                if failed {
                    if self.token.span == start {
                        self.advance();
                    }
                    while !(self.token.starts_line || self.at_symbol(';') || self.at_branch_end()) {
                        self.advance();
                    }
                }
            }
        }
        Ok(Branch { kind, span, guard, body })
    }

    fn at_item(&self) -> bool {
        self.at("IF") || ACTIONS.contains(&self.word().as_str())
    }

    fn at_closer(&self) -> bool {
        matches!(self.word().as_str(), "FI" | "ELIF" | "ELSE" | "ELSEIF" | "ELSIF" | "ENDIF" | "END")
    }

    /// Whether the token is one that a statement of a section may begin with.
    pub(super) fn at_section_word(&self) -> bool {
        self.at_item() || self.at_closer()
    }

    fn at_branch_end(&self) -> bool {
        self.at_closer() || self.at_end() || (self.token.starts_line && !self.at_item() && self.at_declaration())
    }

    /// `[ guard ] THEN`: the guard, and the place of its closing bracket.
    fn condition(&mut self) -> Parsed<(Option<Guard<Reference>>, Span)> {
        if !self.eat_symbol('[') {
            let error = self.expected("`[`", &[]).help("a guard stands in brackets: `IF [ FAULTY T1 ] THEN`");
            return Err(self.fail(error));
        }
        let guard = self.guard()?;
        if !self.eat_symbol(']') {
            return Err(self.unexpected("`AND`, `OR` or `]`", &["AND", "OR"]));
        }
        let closing = self.last;
        while self.eat_symbol(';') {}
        self.expect(&["THEN"])?;
        Ok((guard, closing))
    }

    /// An action, and any `AND WARN` that follow it.
    fn actions(&mut self, body: &mut Vec<Item>) -> Parsed<()> {
        let mut about = None;
        loop {
            self.count_item()?;
            let start = self.token.span;
            let action = self.action(&mut about)?;
            body.push(Item::Action(action, start.to(self.last)));
            if !self.eat(&["AND"]) {
                return Ok(());
            }
            if !self.at("WARN") {
                let error = self.expected("`WARN`", &[]).help("other actions are separated by `;` or a new line");
                return Err(self.fail(error));
            }
        }
    }

    /// `about` is the error that the statement's warnings are about.
    fn action(&mut self, about: &mut Option<(i64, Reference)>) -> Parsed<Action> {
        let word = self.word();
        if !ACTIONS.contains(&word.as_str()) {
            if self.peek().kind == Kind::Symbol('=') {
                let error = Diagnostic::error("syntax", self.token.span, "this assignment has no `LET`");
                return Err(self.fail(error.help("a variable is set as in `LET a = 1`")));
            }
            let advice = format!("the actions are {}", ACTIONS.join(", "));
            return Err(self.unexpected_with("an action", &[ACTIONS, &["IF", "ELIF", "ELSE", "FI"]].concat(), &advice));
        }
        self.advance();
        let verb = match word.as_str() {
            "START" => Verb::Start,
            "STOP" | "KILL" => Verb::Stop,
            "RESTART" => Verb::Restart,
            "ISOLATE" => Verb::Isolate,
            "ENABLE" => Verb::Enable,
            "CLEAR" => Verb::Clear,
            "REBOOT" => return Ok(Action::Reboot(self.reference()?)),
            "SEND" if self.eat(&["FAULTY"]) => return Ok(Action::SendFaulty(self.reference()?)),
            "SEND" if self.at_sort().is_some() => {
                return Err(self.unexpected_with("the number to send", &[], "write it first, as in `SEND 1 T2`"));
            }
            "SEND" => Verb::Send(self.integer()?),
            "REMOVE" => return self.remove(),
            "ERR" => {
                *about = Some((self.integer()?, self.reference()?));
                self.expect(&["WARN"])?;
                return self.warn(*about);
            }
            "WARN" => return self.warn(*about),
            keyword => return self.code(keyword).map(Action::Code),
        };
        Ok(Action::On(verb, self.reference()?))
    }

    fn remove(&mut self) -> Parsed<Action> {
        let verb = if self.at_number() {
            Verb::RemoveCode(self.integer()?)
        } else {
            self.choose("`PHASE`, `ANY` or an error code", &[("PHASE", Verb::RemovePhase), ("ANY", Verb::RemoveAny)])?
        };
        let entity = self.reference()?;
        if self.eat(&["FROM"]) {
            self.expect(&["ERRORLIST"])?;
        }
        Ok(Action::On(verb, entity))
    }

    fn warn(&mut self, mut about: Option<(i64, Reference)>) -> Parsed<Action> {
        let to = self.reference()?;
        if self.at_symbol('(') && self.peek().word.as_str() == "ERR" {
            let _opening = (self.advance(), self.advance());
            about = Some((self.integer()?, self.reference()?));
            self.expect_symbol(')')?;
        }
        Ok(Action::Warn(Box::new(Warn { to, about, arguments: self.arguments()? })))
    }

    /// The actions that refer to no entity.
    fn code(&mut self, keyword: &str) -> Parsed<Vec<Op>> {
        let mut code = Vec::new();
        self.operands = 0;
        let last = match keyword {
            "CALL" => Op::Call { hook: self.id()?, arguments: self.arguments()?.into() },
            "PAUSE" => {
                let seconds = self.bounded("a pause in seconds", 0..=limits::SECONDS as u32)?;
                if self.at_unit() && !self.eat(&["S", "SEC", "SECS", "SECOND", "SECONDS"]) {
                    return Err(self.unexpected_with("`S` or no unit", &[], "a pause is a whole number of seconds"));
                }
                Op::Pause { seconds }
            }
            "LET" => {
                let variable = self.variable()?;
                self.expect_symbol('=')?;
                self.arithmetic(&mut code, false, 0)?;
                Op::Store(variable)
            }
            _ if self.token.kind == Kind::Text => Op::LogText(self.text("a text")?.into()),
            _ if self.eat(&["CLOCK"]) => Op::LogClock,
            _ if self.at_number() => {
                code.push(Op::Push(self.integer()?));
                Op::LogValue
            }
            _ if self.at("VAL") || self.word().as_str().len() == 1 => {
                self.factor(&mut code, 0)?;
                Op::LogValue
            }
            _ => return Err(self.unexpected("a text in quotes, a number, a variable or `CLOCK`", &["CLOCK"])),
        };
        code.push(last);
        Ok(code)
    }
}

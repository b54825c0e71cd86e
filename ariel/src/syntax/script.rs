//! The top level of a script.

use std::path::Path;

use super::{
    ast::{Guard, Reference, Script},
    declarations::OPENERS,
    lexer::{Kind, Word},
    parser::{Parser, Reported},
    sections::ACTIONS,
};
use crate::{
    diagnostic::{Diagnostic, Span},
    wording::{brief, nearest},
};

impl Parser<'_> {
    pub(crate) fn script(&mut self) -> Script {
        while !self.at_end() {
            if self.eat_symbol(';') {
                continue;
            }
            let start = self.token.span;
            self.mend_keyword(&["IF"]);
            let outcome = if self.at("IF") {
                self.section(1).map(|section| self.script.sections.push(section))
            } else if self.at_declaration() {
                self.declaration()
            } else {
                Err(self.misplaced())
            };
            if outcome.is_err() {
                self.recover(start, |parser| parser.at("IF") || parser.at_declaration());
            }
        }
        std::mem::take(&mut self.script)
    }

    /// Reads a guard from a text of its own, with the constants and names of the script.
    pub(crate) fn lone_guard(&mut self, name: &Path, text: &str) -> Option<(Guard<Reference>, Span)> {
        self.turn_to(name, text);
        let (start, bracketed) = (self.token.span, self.eat_symbol('['));
        let guard = self.guard().ok()?;
        if bracketed {
            self.expect_symbol(']').ok()?;
        }
        if !self.at_end() {
            self.unexpected("`AND`, `OR` or the end of the guard", &["AND", "OR"]);
        }
        Some((guard?, start.to(self.last)))
    }

    /// Reports a misspelling of one of `keywords` and reads it as that, so that the sections keep their shape.
    pub(super) fn mend_keyword(&mut self, keywords: &[&'static str]) {
        if self.token.kind != Kind::Word || self.at_section_word() || self.at_declaration() {
            return;
        }
        let (word, next) = (self.word(), self.peek());
        let guarded = next.kind == Kind::Symbol('[');
        let suits = |keyword: &&str| {
            if matches!(*keyword, "IF" | "ELIF") { guarded } else { next.starts_line || next.kind == Kind::End }
        };
        if let Some(keyword) = nearest(word.as_str(), keywords.iter().copied().filter(suits)) {
            let message = format!("ARIEL has no `{}`", brief(self.out.text(self.token.span)));
            let error = Diagnostic::error("syntax", self.token.span, message);
            self.out.push(error.help(format!("did you mean `{keyword}`?")));
            self.token.word = Word::new(keyword);
        }
    }

    fn misplaced(&mut self) -> Reported {
        let (span, word) = (self.token.span, self.token.word);
        let (message, help) = match word.as_str() {
            // The rest of a section that a declaration cut short.
            _ if self.cut_short && self.at_section_word() => return Reported,
            "FI" | "ELSE" | "ELIF" | "THEN" => {
                ("has no `IF`", "remove it, or the `FI` that closes its section too early")
            }
            word if ACTIONS.contains(&word) => ("is outside any section", "put it in `IF [ guard ] THEN ... FI`"),
            _ => return self.unexpected("a declaration or `IF`", &[OPENERS, &["IF"]].concat()),
        };
        self.fail(Diagnostic::error("syntax", span, format!("`{}` {message}", word.as_str())).help(help))
    }
}

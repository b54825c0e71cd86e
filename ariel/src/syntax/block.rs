//! Declarations that are a heading and clauses, up to `END`.

use std::collections::BTreeMap;

use super::parser::{Parsed, Parser, Reported};
use crate::diagnostic::{Diagnostic, Span};

/// The clauses that a block has had so far, of those that it may have once.
pub(super) type Seen = BTreeMap<&'static str, Option<Span>>;

impl Parser<'_> {
    /// Reads clauses up to `END`. After a bad one it goes on with the next line, and fails at the end.
    pub(super) fn block(
        &mut self,
        opening: Span,
        closers: &[&str],
        keywords: &[&'static str],
        mut clause: impl FnMut(&mut Self, &'static str, Span) -> Parsed<()>,
    ) -> Parsed<()> {
        let mut outcome = Ok(());
        while !self.eat_end(closers) {
            let start = self.token.span;
            let read = match keywords.iter().find(|keyword| self.at(keyword)) {
                Some(keyword) => {
                    self.advance();
                    self.count_item().and_then(|()| clause(self, keyword, start))
                }
                None if self.eat_symbol(';') || self.eat_symbol(',') => Ok(()),
                None if self.at_end() || self.at("IF") || (self.token.starts_line && self.at_declaration()) => {
                    let error = Diagnostic::error("syntax", opening, "this declaration has no `END`");
                    return Err(self.fail(error.help("close it with `END`")));
                }
                None => {
                    let listed = keywords.iter().map(|keyword| format!("`{keyword}`")).collect::<Vec<_>>().join(", ");
                    Err(self.unexpected(&format!("{listed} or `END`"), &[keywords, &["END"]].concat()))
                }
            };
            if read.is_err() {
                outcome = Err(Reported);
                self.skip_clause(start);
            }
        }
        outcome
    }

    /// The span of a block's heading. After one that is not `sound`, the clauses are still read as the block's own.
    pub(super) fn heading_ends(&mut self, start: Span, sound: bool) -> Span {
        let opening = start.to(self.last);
        if !sound {
            self.skip_clause(start);
        }
        opening
    }

    /// Skips to the next statement, or to an `END` on this line, moving past `start` at least.
    fn skip_clause(&mut self, start: Span) {
        let is_over =
            |parser: &Self| parser.token.starts_line || parser.out.text(parser.last) == ";" || parser.at("END");
        while !self.at_end() && (self.token.span == start || !is_over(self)) {
            self.advance();
        }
    }

    pub(super) fn incomplete(&mut self, opening: Span, lack: &str, help: &str) -> Reported {
        self.fail(Diagnostic::error("declaration", opening, format!("this declaration {lack}")).help(help))
    }
}

//! The parser's place in the text, and its ways of reporting an error and going on.

use std::{collections::BTreeMap, path::Path};

use super::{
    ast::{Script, Sort},
    header::{Constants, Includes},
    lexer::{Kind, Lexer, Token, Word},
};
use crate::{
    diagnostic::{Diagnostic, Diagnostics, Span},
    limits,
    wording::{brief, nearest},
};

/// An error has been reported, and the construct that it is in must be given up.
pub(super) struct Reported;

pub(super) type Parsed<T> = Result<T, Reported>;

pub(crate) struct Parser<'a> {
    lexer: Lexer,
    pub(super) token: Token,
    /// The token before.
    pub(super) last: Span,
    pub(super) out: &'a mut Diagnostics,
    pub(super) includes: &'a mut dyn Includes,
    pub(super) constants: Constants,
    /// Declared names, with what they stand for.
    pub(super) names: BTreeMap<String, (Sort, u32, Span)>,
    pub(super) script: Script,
    /// Counts values that could not be had. Parsing goes on past one, but what it is in is dropped.
    pub(super) gaps: usize,
    /// Operands so far in the `LET` that is being read.
    pub(super) operands: usize,
    /// A declaration inside a section has been reported.
    pub(super) cut_short: bool,
    items: usize,
    expanded: usize,
}

impl<'a> Parser<'a> {
    pub(crate) fn new(path: &Path, text: &str, includes: &'a mut dyn Includes, out: &'a mut Diagnostics) -> Self {
        let (file, text) = out.add_file(path, text);
        let mut lexer = Lexer::new(file, text);
        Self {
            token: lexer.next(),
            lexer,
            last: Span::default(),
            out,
            includes,
            constants: Constants::default(),
            names: BTreeMap::new(),
            script: Script::default(),
            gaps: 0,
            operands: 0,
            cut_short: false,
            items: 0,
            expanded: 0,
        }
    }

    /// Goes on in another text.
    pub(super) fn turn_to(&mut self, name: &Path, text: &str) {
        let (file, text) = self.out.add_file(name, text);
        self.lexer = Lexer::new(file, text);
        self.token = self.lexer.next();
        self.last = Span { end: self.token.span.start, ..self.token.span };
    }

    /// Skips to the next statement at which `resume` holds, moving past `start` at least.
    pub(super) fn recover(&mut self, start: Span, resume: impl Fn(&Self) -> bool) {
        while !self.at_end() {
            let begins_statement = self.token.starts_line || self.out.text(self.last) == ";";
            if begins_statement && self.token.span != start && resume(self) {
                return;
            }
            self.advance();
        }
    }

    pub(super) fn advance(&mut self) -> Span {
        self.last = self.token.span;
        self.token = self.lexer.next();
        self.last
    }

    pub(super) fn peek(&self) -> Token {
        self.lexer.clone().next()
    }

    pub(super) fn at_end(&self) -> bool {
        self.token.kind == Kind::End || self.out.abandoned()
    }

    pub(super) fn word(&self) -> Word {
        self.token.word
    }

    pub(super) fn at(&self, keyword: &str) -> bool {
        self.token.word.as_str() == keyword
    }

    pub(super) fn at_symbol(&self, symbol: char) -> bool {
        self.token.kind == Kind::Symbol(symbol)
    }

    /// Takes the token if it is one of `keywords`.
    pub(super) fn eat(&mut self, keywords: &[&str]) -> bool {
        let found = keywords.contains(&self.token.word.as_str());
        if found {
            self.advance();
        }
        found
    }

    pub(super) fn eat_symbol(&mut self, symbol: char) -> bool {
        let found = self.at_symbol(symbol);
        if found {
            self.advance();
        }
        found
    }

    /// Takes one of `keywords`, of which the first is the usual spelling.
    pub(super) fn expect(&mut self, keywords: &[&str]) -> Parsed<()> {
        if self.eat(keywords) { Ok(()) } else { Err(self.unexpected(&format!("`{}`", keywords[0]), keywords)) }
    }

    pub(super) fn expect_symbol(&mut self, symbol: char) -> Parsed<()> {
        if self.eat_symbol(symbol) { Ok(()) } else { Err(self.unexpected(&format!("`{symbol}`"), &[])) }
    }

    /// Takes one of the keywords in `choices`, and gives what it stands for.
    pub(super) fn choose<T: Copy>(&mut self, expected: &str, choices: &[(&str, T)]) -> Parsed<T> {
        match choices.iter().find(|(keyword, _)| self.at(keyword)) {
            Some((_, choice)) => Ok((self.advance(), *choice).1),
            None => Err(self.unexpected(expected, &choices.iter().map(|(keyword, _)| *keyword).collect::<Vec<_>>())),
        }
    }

    /// Checks that a statement ends here.
    pub(super) fn end_statement(&mut self) -> Parsed<()> {
        let closes = matches!(self.word().as_str(), "FI" | "ELSE" | "ELIF");
        if self.eat_symbol(';') || self.token.starts_line || closes || self.at_end() {
            return Ok(());
        }
        let advice = if self.at_symbol(',') {
            "an action takes one entity: repeat it after a `;`, or declare a group"
        } else {
            "a statement ends at `;` or at the end of its line"
        };
        Err(self.unexpected_with("the end of the statement", &[], advice))
    }

    pub(super) fn fail(&mut self, diagnostic: Diagnostic) -> Reported {
        self.out.push(diagnostic);
        Reported
    }

    /// Reports that the token is not what `expected` describes. It may be a misspelling of one of `keywords`.
    pub(super) fn unexpected(&mut self, expected: &str, keywords: &[&str]) -> Reported {
        let error = self.expected(expected, keywords);
        self.fail(error)
    }

    /// Like [`Self::unexpected`], with `advice` for when the token suggests none better.
    pub(super) fn unexpected_with(&mut self, expected: &str, keywords: &[&str], advice: &str) -> Reported {
        let error = self.expected(expected, keywords);
        self.fail(if error.help.is_some() { error } else { error.help(advice) })
    }

    pub(super) fn expected(&self, expected: &str, keywords: &[&str]) -> Diagnostic {
        let Token { kind, mut span, word, starts_line } = self.token;
        // `T1` is two tokens, and one word to a reader.
        let next = self.peek();
        if kind == Kind::Word && next.kind == Kind::Integer && next.span.start == span.end {
            span = span.to(next.span);
        }
        let text = brief(self.out.text(span));
        let error = |span, message: String| Diagnostic::error("syntax", span, message);
        let found = error(span, format!("expected {expected}, found `{text}`"));
        if let Some(near) = nearest(word.as_str(), keywords.iter().copied()).filter(|_| kind == Kind::Word) {
            return found.help(format!("did you mean `{near}`?"));
        }
        match (kind, self.out.text(span).chars().next().unwrap_or_default()) {
            (Kind::End, _) => error(self.last, format!("expected {expected} after this, and the text ends")),
            (Kind::Unclosed, open) => {
                error(span, format!("this `{open}` is never closed")).help("close it on the same line")
            }
            (Kind::Stray, dash @ ('–' | '—' | '−' | '‑')) => {
                error(span, format!("`{dash}` is a typographic dash")).help("write a plain `-`")
            }
            (Kind::Word, _) if self.constants.has(self.out.text(span)) => {
                found.help(format!("a constant goes in braces: `{{{text}}}`"))
            }
            (Kind::Stray, '&') => found.help("write `AND` or `&&`"),
            (Kind::Stray, '|') => found.help("write `OR` or `||`"),
            (Kind::Stray, stray) => {
                let shown = stray.escape_debug();
                error(span, format!("ARIEL has no use for `{shown}` (U+{:04X})", u32::from(stray))).help("remove it")
            }
            (Kind::Symbol('/'), _) if matches!(next.kind, Kind::Symbol('/' | '*')) => {
                found.help("a comment starts with `#`")
            }
            // What is missing belongs to the line before, whose end is the place to look.
            _ if starts_line && keywords.len() < 3 && self.last != Span::default() => {
                error(self.last, format!("expected {expected} after this"))
                    .related(span, "the next line begins with this")
            }
            _ => found,
        }
    }

    /// Counts one more item towards the script's size. Every list does, so this also ends those of an abandoned script.
    pub(super) fn count_item(&mut self) -> Parsed<()> {
        if self.out.abandoned() {
            return Err(Reported);
        }
        self.items += 1;
        if self.items > limits::ITEMS {
            let error = Diagnostic::limit(self.token.span, "declarations, atoms and actions", limits::ITEMS);
            return Err(self.fail(error.help("one section over a group can take the place of one for each task")));
        }
        Ok(())
    }

    /// Counts the numbers that a range stands for, before they take any memory.
    pub(super) fn count_range(&mut self, len: usize, span: Span) -> Parsed<()> {
        self.expanded += len;
        if len > limits::TASKS {
            return Err(self.fail(Diagnostic::limit(span, "numbers in a range", limits::TASKS).help("check its ends")));
        }
        if self.expanded > limits::EXPANDED {
            return Err(self.fail(Diagnostic::limit(span, "numbers in all ranges and lists", limits::EXPANDED)));
        }
        Ok(())
    }

    pub(super) fn check_depth(&mut self, depth: usize, what: &str) -> Parsed<()> {
        if depth > limits::NESTING {
            return Err(self.fail(Diagnostic::limit(self.token.span, what, limits::NESTING).help("flatten them")));
        }
        Ok(())
    }
}

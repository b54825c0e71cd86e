//! Splits a script into tokens, one at a time.

use crate::{diagnostic::Span, rcode::Relation};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Word,
    Integer,
    Real,
    /// `{NAME}`.
    Constant,
    /// A quoted text, with its quotes.
    Text,
    Relation(Relation),
    Symbol(char),
    /// A quote or brace that its line does not close.
    Unclosed,
    /// A character that ARIEL has no use for.
    Stray,
    End,
}

/// A keyword as it is compared: in capitals, without `_`, `-` and `'`. Longer than any keyword, it is cut.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Word {
    letters: [u8; 24],
    len: u8,
}

impl Word {
    pub(super) fn new(text: &str) -> Self {
        let mut word = Self::default();
        for (slot, letter) in word.letters.iter_mut().zip(text.bytes().filter(u8::is_ascii_alphabetic)) {
            *slot = letter.to_ascii_uppercase();
            word.len += 1;
        }
        word
    }

    pub(super) fn as_str(&self) -> &str {
        str::from_utf8(&self.letters[..usize::from(self.len)]).unwrap_or_default()
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Token {
    pub(super) kind: Kind,
    pub(super) span: Span,
    /// Empty unless it is a word.
    pub(super) word: Word,
    pub(super) starts_line: bool,
}

#[derive(Clone)]
pub(super) struct Lexer {
    file: u32,
    text: std::sync::Arc<str>,
    at: usize,
}

/// Keywords with a hyphen, which is otherwise a minus.
const HYPHENATED: [&str; 6] =
    ["N-VERSION", "ALPHA-COUNT", "TIME-OUT", "PRIMARY-BACKUP", "WEIGHTED-AVERAGE", "END-N-VERSION"];

impl Lexer {
    pub(super) fn new(file: u32, text: std::sync::Arc<str>) -> Self {
        Self { file, text, at: 0 }
    }

    pub(super) fn next(&mut self) -> Token {
        let starts_line = (self.at == 0) | self.skip_blanks();
        let rest = &self.text[self.at..];
        let (kind, len, word) = match rest.chars().next() {
            None => (Kind::End, 0, ""),
            Some('#') => (Kind::Word, "#include".len(), "INCLUDE"),
            Some('&') if rest.starts_with("&&") => (Kind::Word, 2, "AND"),
            Some('|') if rest.starts_with("||") => (Kind::Word, 2, "OR"),
            Some('!') if !rest.starts_with("!=") => (Kind::Word, 1, "NOT"),
            Some(micro @ ('µ' | 'μ')) if rest[micro.len_utf8()..].starts_with(['s', 'S']) => {
                (Kind::Word, micro.len_utf8() + 1, "US")
            }
            Some(first) if first.is_ascii_alphabetic() => {
                let len = word_len(rest);
                (Kind::Word, len, &rest[..len])
            }
            Some(first) => {
                let (kind, len) = other(first, rest);
                (kind, len, "")
            }
        };
        let token =
            Token { kind, span: Span::new(self.file, self.at..self.at + len), word: Word::new(word), starts_line };
        self.at += len;
        token
    }

    /// Skips white space and comments. Returns whether a line ended among them.
    fn skip_blanks(&mut self) -> bool {
        let mut line_ended = false;
        loop {
            let rest = &self.text[self.at..];
            self.at += match rest.chars().next() {
                Some('#') if !is_include(rest) => rest.find('\n').unwrap_or(rest.len()),
                Some(blank) if blank.is_whitespace() || matches!(blank, '\u{200b}' | '\u{feff}') => {
                    line_ended |= blank == '\n';
                    blank.len_utf8()
                }
                _ => return line_ended,
            };
        }
    }
}

fn starts_with_keyword(text: &str, keyword: &str) -> bool {
    text.as_bytes().get(..keyword.len()).is_some_and(|head| head.eq_ignore_ascii_case(keyword.as_bytes()))
}

/// `#include "x.h"` is a statement; `#include the spare` is a comment.
fn is_include(text: &str) -> bool {
    starts_with_keyword(text, "#include")
        && text["#include".len()..].trim_start_matches([' ', '\t', '\u{a0}']).starts_with(['"', '“', '„', '”'])
}

/// Words hold no digits, so that `T3` and `TASK3` read like `TASK 3`.
fn word_len(text: &str) -> usize {
    let joined = HYPHENATED.iter().find(|keyword| starts_with_keyword(text, keyword)).map(|keyword| keyword.len());
    let apostrophe = ["I'M", "I’M"].iter().find(|start| starts_with_keyword(text, start)).map(|start| start.len());
    let from = joined.or(apostrophe).unwrap_or(0);
    from + text.as_bytes()[from..].iter().take_while(|byte| byte.is_ascii_alphabetic() || **byte == b'_').count()
}

fn other(first: char, text: &str) -> (Kind, usize) {
    let digits = |from: usize| from + text.as_bytes()[from..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let fraction = |at: usize| text.as_bytes().get(at) == Some(&b'.') && digits(at + 1) > at + 1;
    let exponent = |at: usize| match text.as_bytes()[at..] {
        [b'e' | b'E', b'0'..=b'9', ..] => digits(at + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits(at + 2),
        _ => at,
    };
    let then_equals = text.as_bytes().get(1) == Some(&b'=');
    match first {
        '0' if starts_with_keyword(text, "0x") && text.as_bytes().get(2).is_some_and(u8::is_ascii_hexdigit) => {
            (Kind::Integer, 2 + text.as_bytes()[2..].iter().take_while(|byte| byte.is_ascii_hexdigit()).count())
        }
        '0'..='9' | '.' if fraction(digits(0)) => (Kind::Real, exponent(digits(digits(0) + 1))),
        '0'..='9' if exponent(digits(0)) > digits(0) => (Kind::Real, exponent(digits(0))),
        '0'..='9' => (Kind::Integer, digits(0)),
        '{' => enclosed(text, first, &['}'], Kind::Constant),
        '"' => match enclosed(text, first, &['"'], Kind::Text) {
            (Kind::Unclosed, _) => enclosed(text, first, &['”'], Kind::Text),
            closed => closed,
        },
        '“' | '„' | '”' => enclosed(text, first, &['”', '“', '"'], Kind::Text),
        '\'' | '‘' => enclosed(text, first, &['\'', '’'], Kind::Text),
        '=' if then_equals => (Kind::Relation(Relation::Equal), 2),
        '!' => (Kind::Relation(Relation::NotEqual), 2),
        '>' if then_equals => (Kind::Relation(Relation::GreaterOrEqual), 2),
        '<' if then_equals => (Kind::Relation(Relation::LessOrEqual), 2),
        '>' => (Kind::Relation(Relation::Greater), 1),
        '<' => (Kind::Relation(Relation::Less), 1),
        '[' | ']' | '(' | ')' | ',' | ';' | '.' | '=' | '+' | '-' | '*' | '/' | '@' | '~' | '$' => {
            (Kind::Symbol(first), 1)
        }
        _ => (Kind::Stray, first.len_utf8()),
    }
}

fn enclosed(text: &str, open: char, closers: &[char], kind: Kind) -> (Kind, usize) {
    let end = text.char_indices().skip(1).find(|(_, c)| *c == '\n' || closers.contains(c));
    match end {
        Some((at, '\n')) => (Kind::Unclosed, at),
        Some((at, close)) => (kind, at + close.len_utf8()),
        None => (Kind::Unclosed, text.len().max(open.len_utf8())),
    }
}

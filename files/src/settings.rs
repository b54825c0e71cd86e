//! TOML files, with errors that point at the line.

use std::{fmt, ops::Range, path::Path, time::Duration};

use serde::de::DeserializeOwned;
use toml::Spanned;

use crate::{FileError, wording::suggest};

/// The largest policy or cluster file.
pub const MAX_BYTES: usize = 4 << 20;

/// Whether `path` is named as a TOML file, in any case.
pub fn is_toml(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
}

/// The text of a TOML file, kept at hand to place errors in it.
#[derive(Debug, Clone, Copy)]
pub struct Settings<'a> {
    path: &'a Path,
    text: &'a str,
}

impl<'a> Settings<'a> {
    /// The file at `path`, whose decoded content is `text`.
    pub fn new(path: &'a Path, text: &'a str) -> Self {
        Self { path, text }
    }

    /// Reads the file into `T`, which should deny unknown fields.
    pub fn parse<T: DeserializeOwned>(self) -> Result<T, FileError> {
        toml::from_str(self.text).map_err(|error| {
            let span = error.span().unwrap_or(0..0);
            let problem = self.word_processor_damage(&span).unwrap_or_else(|| reword(error.message()));
            self.error(span, problem)
        })
    }

    /// An error about the text in `span`.
    pub fn error(self, span: Range<usize>, problem: impl fmt::Display) -> FileError {
        let before = &self.text[..self.text.floor_char_boundary(span.start)];
        let line = before.matches('\n').count() + 1;
        let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
        FileError::at(self.path, line, column, problem)
    }

    /// Reads a duration such as `"30s"`, of at most `longest`.
    pub fn duration(self, value: &Spanned<String>, longest: Duration) -> Result<Duration, FileError> {
        let written = value.get_ref();
        match humantime::parse_duration(written) {
            Ok(duration) if duration <= longest => Ok(duration),
            Ok(_) => Err(self.error(
                value.span(),
                format_args!("`{written}` is too long; the limit is {}", humantime::format_duration(longest)),
            )),
            Err(_) => Err(self.error(
                value.span(),
                format_args!("`{written}` is not a duration; write a number and a unit, as in \"500ms\" or \"30s\""),
            )),
        }
    }

    /// Names a character outside strings and comments that looks like TOML and is not.
    fn word_processor_damage(self, span: &Range<usize>) -> Option<String> {
        let at = self.text.floor_char_boundary(span.start);
        let start = self.text[..at].rfind('\n').map_or(0, |end| end + 1);
        let line = self.text[start..].lines().next()?;
        let mut quote = None;
        for c in line.chars() {
            match (quote, c) {
                (Some(open), '“' | '”' | '‘' | '’') if line.matches(open).count() % 2 == 1 => {
                    return Some(format!("`{c}` is a typographic quote; write a plain `{open}`"));
                }
                (Some(open), _) => quote = (c != open).then_some(open),
                (None, '"' | '\'') => quote = Some(c),
                (None, '#') => break,
                (None, '“' | '”' | '„' | '‘' | '’' | '«' | '»') => {
                    return Some(format!("`{c}` is a typographic quote; write a plain `\"`"));
                }
                (None, '\u{a0}' | '\u{202f}' | '\u{2007}') => {
                    return Some("this line has a no-break space; write a plain space".to_owned());
                }
                (None, _) if !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')) => {
                    return Some(format!("this line has the invisible character U+{:04X}; delete it", u32::from(c)));
                }
                _ => {}
            }
        }
        None
    }
}

/// Puts serde's messages in the words of someone who edits a TOML file.
fn reword(message: &str) -> String {
    let quoted = |text: &'_ str| text.split('`').skip(1).step_by(2).map(str::to_owned).collect::<Vec<_>>();
    for (prefix, noun) in [("unknown field `", "key"), ("unknown variant `", "value")] {
        if let Some((wrong, known)) = message.strip_prefix(prefix).and_then(|rest| rest.rsplit_once("`, expected")) {
            let known = quoted(known);
            return format!("unknown {noun} `{wrong}`; {}", suggest(wrong, known.iter().map(String::as_str)));
        }
    }
    if let Some(key) = message.strip_prefix("missing field ") {
        return format!("the key {key} is missing; add it");
    }
    message
        .trim()
        .replace(
            "invalid type: map, expected a sequence",
            "expected a list; a repeated table takes two brackets, as in [[task]]",
        )
        .replace("expected a sequence", "expected a list in [brackets]")
        .replace("expected u32", "expected a whole number from 0 to 4294967295")
        .replace("expected a string", "expected a string in \"quotes\"")
        .replace("expected a boolean", "expected true or false")
        .replace('\n', "; ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        environment: String,
        delay: Option<Spanned<String>>,
    }

    fn problem(text: &str) -> String {
        Settings::new(Path::new("a.toml"), text).parse::<Sample>().unwrap_err().to_string()
    }

    #[test]
    fn errors_say_where_and_what_to_do() {
        assert_eq!(
            problem("\nenviroment = \"x\""),
            "a.toml:2:1: unknown key `enviroment`; did you mean `environment`?"
        );
        assert_eq!(problem(""), "a.toml:1:1: the key `environment` is missing; add it");
        assert!(problem("environment = “x”").contains("typographic quote"));
        assert!(problem("environment = \"x”").contains("typographic quote"));
        assert!(problem("environment\u{a0}= \"x\"").contains("no-break space"));
    }

    #[test]
    fn durations_need_a_unit_and_have_a_limit() {
        let delay = |written: &str| {
            let text = format!("environment = \"x\"\ndelay = \"{written}\"");
            let settings = Settings::new(Path::new("a.toml"), &text);
            let sample: Sample = settings.parse().unwrap();
            assert_eq!(sample.environment, "x");
            settings.duration(&sample.delay.unwrap(), Duration::from_secs(60)).map_err(|error| error.to_string())
        };
        assert_eq!(delay("1.5s"), Ok(Duration::from_millis(1500)));
        assert!(delay("5").unwrap_err().starts_with("a.toml:2:9: `5` is not a duration"));
        assert!(delay("2m").unwrap_err().contains("the limit is 1m"));
    }
}

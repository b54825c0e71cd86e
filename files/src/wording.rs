//! Parts of messages: text that is safe to show, counts, and suggestions.

use std::borrow::Cow;

/// `text` with everything that could steer a terminal or forge a log line written as an escape. Tabs stay.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers =
        |c: char| (c.is_control() && c != '\t') || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if steers(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    Cow::Owned(shown)
}

/// `count` and `noun`, in the plural if need be.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The end of a sentence about the unknown word `wrong`: the nearest of `known`, else a list of them.
pub fn suggest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 16;
    let known: Vec<&str> = known.into_iter().collect();
    let typed: String = wrong.to_lowercase().chars().take(256).collect();
    let distance = |word: &str| {
        let word = word.to_lowercase();
        let abbreviates = typed.len().min(word.len()) >= 3 && (word.contains(&typed) || typed.contains(&word));
        strsim::osa_distance(&typed, &word).min(if abbreviates { 2 } else { usize::MAX })
    };
    match known.iter().map(|word| (distance(word), word)).min() {
        None => "there are none".to_owned(),
        Some((distance, word)) if distance <= (typed.len() / 3).max(2) => format!("did you mean `{word}`?"),
        Some(_) => {
            let listed: Vec<String> = known.iter().take(LISTED).map(|word| format!("`{word}`")).collect();
            format!("use one of {}{}", listed.join(", "), if known.len() > LISTED { ", ..." } else { "" })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_shown_not_obeyed() {
        assert_eq!(printable("a\x1b[2J\nb\tc\u{202e}é"), "a\\u{1b}[2J\\nb\tc\\u{202e}é");
    }

    #[test]
    fn suggestions_are_near_or_a_list() {
        assert_eq!(suggest("comand", ["id", "command"]), "did you mean `command`?");
        assert_eq!(suggest("grace", ["id", "stop_grace"]), "did you mean `stop_grace`?");
        assert_eq!(suggest("zebra", ["id", "command"]), "use one of `id`, `command`");
    }
}

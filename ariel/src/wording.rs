//! Parts of messages: a suggestion, an excerpt, a list.

use std::fmt;

/// The candidate that `wrong` is most likely a misspelling of.
pub(crate) fn nearest<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Enough for any real header; they keep a hundred misspellings among a huge one quick.
    const SEEN: usize = 50_000;
    const LETTER_PAIRS: usize = 1_000_000;
    if wrong.len() > 80 {
        return None;
    }
    let wrong = wrong.to_uppercase();
    let tolerance = (wrong.len() / 3).clamp(1, 4);
    candidates
        .into_iter()
        .take(SEEN)
        .filter(|candidate| candidate.len().abs_diff(wrong.len()) <= tolerance)
        .take(LETTER_PAIRS / wrong.len().max(16).pow(2))
        .map(|candidate| (strsim::osa_distance(&wrong, &candidate.to_uppercase()), candidate))
        .min()
        .filter(|(distance, _)| *distance <= tolerance && *distance < wrong.len())
        .map(|(_, candidate)| candidate)
}

/// `text` on one line and cut to a length that suits a message.
pub(crate) fn brief(text: &str) -> String {
    const LONGEST: usize = 120;
    let line = head(text).split_whitespace().collect::<Vec<_>>().join(" ");
    let shown = &line[..line.floor_char_boundary(LONGEST)];
    if shown.len() < line.len() || head(text).len() < text.len() { format!("{shown}...") } else { line }
}

/// As much of `text` as [`brief`] looks at.
pub(crate) fn head(text: &str) -> &str {
    &text[..text.floor_char_boundary(512)]
}

/// The first few of `items`, and how many more there are; nothing if there are none.
pub(crate) fn list(mut items: impl Iterator<Item = impl fmt::Display>) -> Option<String> {
    let first: Vec<String> = items.by_ref().take(8).map(|item| item.to_string()).collect();
    match items.count() {
        _ if first.is_empty() => None,
        0 => Some(first.join(", ")),
        more => Some(format!("{} and {more} more", first.join(", "))),
    }
}

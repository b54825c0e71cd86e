//! The little of C's lexical rules that reading constants takes.

pub(super) fn split_name(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()))
}

pub(super) fn unparenthesised(mut text: &str) -> &str {
    text = text.trim();
    while let Some(inner) = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
        text = inner.trim();
    }
    text
}

pub(super) fn c_integer(text: &str) -> Option<i128> {
    let text = text.trim_end_matches(['u', 'U', 'l', 'L']);
    let (radix, digits) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (16, &text[2..]),
        [b'0', b'b' | b'B', ..] => (2, &text[2..]),
        [b'0', _, ..] => (8, text),
        _ => (10, text),
    };
    i128::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with(['+', '-']))
}

/// `text` with comments and line continuations turned into spaces, byte for byte, so that places in it stay the same.
pub(super) fn blank_comments(text: &str) -> String {
    #[derive(Clone, Copy, PartialEq)]
    enum Inside {
        Code,
        Quote(u8),
        LineComment,
        BlockComment,
    }
    let mut bytes = text.as_bytes().to_vec();
    let (mut inside, mut at) = (Inside::Code, 0);
    while at < bytes.len() {
        let (next, len, blank) = match (inside, &bytes[at..]) {
            (_, [b'\\', b'\n', ..]) => (inside, 2, true),
            (_, [b'\\', b'\r', b'\n', ..]) => (inside, 3, true),
            (Inside::BlockComment, [b'*', b'/', ..]) => (Inside::Code, 2, true),
            (Inside::BlockComment, _) => (inside, 1, true),
            (_, [b'\n', ..]) => (Inside::Code, 1, false),
            (Inside::LineComment, _) => (inside, 1, true),
            (Inside::Code, [b'/', b'*', ..]) => (Inside::BlockComment, 2, true),
            (Inside::Code, [b'/', b'/', ..]) => (Inside::LineComment, 2, true),
            (Inside::Code, [quote @ (b'"' | b'\''), ..]) => (Inside::Quote(*quote), 1, false),
            (Inside::Quote(_), [b'\\', _, ..]) => (inside, 2, false),
            (Inside::Quote(open), [close, ..]) if open == *close => (Inside::Code, 1, false),
            _ => (inside, 1, false),
        };
        if blank {
            bytes[at..at + len].fill(b' ');
        }
        (inside, at) = (next, at + len);
    }
    // Comments begin and end at ASCII, so only whole characters were replaced.
    String::from_utf8(bytes).unwrap_or_default()
}

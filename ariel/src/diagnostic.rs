//! What the compiler has to say about a script, and where.

use std::{
    ops::Range,
    path::{Path, PathBuf},
};

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::limits;

/// A stretch of one source file, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Span {
    pub(crate) file: u32,
    pub(crate) start: u32,
    pub(crate) end: u32,
}

impl Span {
    pub(crate) fn new(file: u32, range: Range<usize>) -> Self {
        Self { file, start: range.start as u32, end: range.end as u32 }
    }

    pub(crate) fn to(self, other: Self) -> Self {
        Self { end: other.end.max(self.end), ..self }
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// How much a diagnostic matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Severity {
    /// There is no program.
    Error,
    /// There is a program, but perhaps not the one that was meant.
    Warning,
}

/// One thing wrong with a script.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Diagnostic {
    /// How much it matters.
    pub severity: Severity,
    /// Its kind, as a name that stays the same between releases.
    pub code: &'static str,
    /// The cause.
    pub message: String,
    /// What to do.
    pub help: Option<String>,
    span: Span,
    related: Option<(Span, String)>,
}

impl Diagnostic {
    pub(crate) fn error(code: &'static str, span: Span, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, code, message: message.into(), help: None, span, related: None }
    }

    pub(crate) fn warning(code: &'static str, span: Span, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(code, span, message) }
    }

    /// A bound of [`limits`] was passed.
    pub(crate) fn limit(span: Span, what: &str, limit: impl std::fmt::Display) -> Self {
        Self::error("limit", span, format!("too many {what}: the limit is {limit}"))
    }

    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub(crate) fn related(self, span: Span, label: impl Into<String>) -> Self {
        Self { related: Some((span, label.into())), ..self }
    }
}

/// A stretch of a file as an editor counts: lines and characters from 1, the end exclusive.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it all")]
pub struct Location<'a> {
    pub file: &'a Path,
    pub line: usize,
    pub column: usize,
    pub end_line: usize,
    pub end_column: usize,
}

#[derive(Debug)]
struct File {
    path: PathBuf,
    text: std::sync::Arc<str>,
    line_starts: Vec<u32>,
}

/// The diagnostics of one compilation, with the sources that they point into.
#[derive(Debug, Default)]
pub struct Diagnostics {
    files: Vec<File>,
    list: Vec<Diagnostic>,
    errors: usize,
    warnings: usize,
    abandoned: bool,
}

impl Diagnostics {
    /// Those reported, in the order of the source. There are at most 100 errors and 100 warnings.
    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.list.iter()
    }

    /// How many errors were found. The search ends at 100.
    pub fn errors(&self) -> usize {
        self.errors
    }

    /// How many warnings were found, reported or not.
    pub fn warnings(&self) -> usize {
        self.warnings
    }

    /// Whether a limit, or the number of errors, stopped the compiler before the end of the script.
    pub fn abandoned(&self) -> bool {
        self.abandoned
    }

    /// Where `diagnostic` points.
    pub fn location(&self, diagnostic: &Diagnostic) -> Location<'_> {
        self.locate(diagnostic.span)
    }

    /// A second place that explains `diagnostic`, and what it has to do with it.
    pub fn related<'a>(&'a self, diagnostic: &'a Diagnostic) -> Option<(Location<'a>, &'a str)> {
        diagnostic.related.as_ref().map(|(span, label)| (self.locate(*span), label.as_str()))
    }

    /// All of them for a terminal, each followed by an empty line.
    pub fn render(&self, colour: bool) -> String {
        let renderer = if colour { Renderer::styled() } else { Renderer::plain() };
        let mut rendered = String::new();
        for diagnostic in &self.list {
            let level = if diagnostic.severity == Severity::Error { Level::ERROR } else { Level::WARNING };
            let mut group = Group::with_title(level.primary_title(diagnostic.message.as_str()).id(diagnostic.code));
            group = self.excerpt(group, diagnostic.span, AnnotationKind::Primary, None);
            if let Some((span, label)) = &diagnostic.related {
                group = self.excerpt(group, *span, AnnotationKind::Context, Some(label));
            }
            if let Some(help) = &diagnostic.help {
                // The renderer passes escape codes in messages through, and a help may quote the script.
                group = group.element(Level::HELP.message(help.replace(char::is_control, " ")));
            }
            rendered += &renderer.render(&[group]);
            rendered += "\n\n";
        }
        rendered
    }

    /// Shows the lines of `span` alone: the renderer's work grows with the text that it is given.
    fn excerpt<'a>(&'a self, group: Group<'a>, span: Span, kind: AnnotationKind, label: Option<&'a str>) -> Group<'a> {
        const WIDEST: usize = 4096;
        let file = &self.files[span.file as usize];
        let line = self.line(span) as usize;
        let (start, end) = (span.start as usize, span.end as usize);
        let end = file.text.floor_char_boundary(end.min(start + WIDEST));
        let from = file.line_starts[line - 1] as usize;
        let path = file.path.to_string_lossy();
        if start - from > WIDEST {
            let column = self.locate(span).column;
            return group.element(annotate_snippets::Origin::path(path).line(line).char_column(column));
        }
        let rest = &file.text[end..file.text.floor_char_boundary(end + WIDEST)];
        let to = end + rest.find('\n').unwrap_or(rest.len());
        let mark = kind.span(start - from..end - from).label(label);
        group.element(Snippet::source(&file.text[from..to]).line_start(line).path(path).annotation(mark))
    }

    fn locate(&self, span: Span) -> Location<'_> {
        let file = &self.files[span.file as usize];
        let position = |offset: u32| {
            let line = self.line(Span { start: offset, ..span }) as usize;
            (line, file.text[file.line_starts[line - 1] as usize..offset as usize].chars().count() + 1)
        };
        let ((line, column), (end_line, end_column)) = (position(span.start), position(span.end));
        Location { file: &file.path, line, column, end_line, end_column }
    }

    pub(crate) fn add_file(&mut self, path: &Path, text: &str) -> (u32, std::sync::Arc<str>) {
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at as u32 + 1)).collect();
        let text = std::sync::Arc::<str>::from(text);
        self.files.push(File { path: path.to_owned(), text: text.clone(), line_starts });
        (self.files.len() as u32 - 1, text)
    }

    pub(crate) fn path(&self, file: u32) -> &Path {
        &self.files[file as usize].path
    }

    pub(crate) fn text(&self, span: Span) -> &str {
        &self.files[span.file as usize].text[span.range()]
    }

    pub(crate) fn line(&self, span: Span) -> u32 {
        self.files[span.file as usize].line_starts.partition_point(|start| *start <= span.start) as u32
    }

    pub(crate) fn push(&mut self, diagnostic: Diagnostic) {
        if self.abandoned {
            return;
        }
        if diagnostic.severity == Severity::Error {
            // A bad definition in a header is one error, however often it is used.
            if self.list.iter().any(|other| other.span == diagnostic.span && other.message == diagnostic.message) {
                return;
            }
            self.errors += 1;
            self.abandoned = diagnostic.code == "limit" || self.errors == limits::DIAGNOSTICS;
        } else {
            self.warnings += 1;
            if self.warnings > limits::DIAGNOSTICS {
                return;
            }
        }
        self.list.push(diagnostic);
    }

    pub(crate) fn sort(&mut self) {
        // Headers first: what is wrong in them explains what is wrong in the script.
        self.list.sort_by_key(|diagnostic| (diagnostic.span.file == 0, diagnostic.span.file, diagnostic.span.start));
    }
}

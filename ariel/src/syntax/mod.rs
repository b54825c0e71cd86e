//! From text to a syntax tree.
//!
//! One `parser` takes the tokens of the `lexer`, and each other module adds a part of the grammar to it. A `script` is
//! `declarations` and `sections` (with `guards`), which are made of `values`; `watchdog`, `redundant` and `shared` declare
//! in a `block`. An events file is `events` and `setup`. Constants come from `header`, with `c_text`.

pub(crate) mod ast;
mod block;
mod c_text;
mod declarations;
mod events;
mod guards;
mod header;
mod lexer;
mod parser;
mod redundant;
mod script;
mod sections;
mod setup;
mod shared;
mod values;
mod watchdog;

pub use header::Includes;
pub(crate) use parser::Parser;

//! From text to a syntax tree.

pub(crate) mod ast;
mod c_text;
mod declarations;
mod events;
mod guards;
mod header;
mod lexer;
mod parser;
mod sections;
mod setup;
mod shared;
mod tools;
mod values;

pub use header::Includes;
pub(crate) use parser::Parser;

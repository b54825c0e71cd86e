//! ARIEL through its public interface, a module for each topic.
//!
//! `harness` compiles and plays scripts. `model` is a second implementation of the language, which `agreement` holds
//! the real one to on the scripts that `random` makes.

mod actions;
mod atoms;
mod diagnostics;
mod harness;
mod headers;
mod selections;
mod spelling;
mod warnings;

//! ARIEL through its public interface, a module for each topic.
//!
//! `harness` compiles and plays scripts. `model` is a second implementation of the language, which `agreement` holds
//! the real one to on the scripts that `random` makes, in the syntax of `tree`.

mod actions;
mod agreement;
mod atoms;
mod bytes;
mod declarations;
mod diagnostics;
mod harness;
mod headers;
mod limits;
mod model;
mod random;
mod recording;
mod requirements;
mod selections;
mod simulation;
mod spelling;
mod tree;
mod verify;
mod warnings;

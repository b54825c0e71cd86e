//! Estimates of reliability, held to what can be worked out exactly.
//!
//! `formulas` has the closed forms of redundancy, `model` each rule of the model, and `statistics` the intervals.

mod formulas;
mod harness;
mod model;
mod statistics;

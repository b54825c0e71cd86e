//! The broker: it keeps the applet library, and gives each node the applet that suits its environment now.
//!
//! - `policy` reads one policy; `folder` decides what a scan of the policy folder changes; `watch` says when to scan.
//! - `store` keeps applets, pins and the last good policies in sled.
//! - `catalog` joins them into each environment's list of candidates.
//! - `fleet` is the negotiation with every node, as a state machine.
//! - `hub` holds all that for the gRPC `service`, behind the tokens of `access`; `server` starts and stops it.
#![forbid(unsafe_code)]

mod access;
mod catalog;
mod fleet;
mod folder;
mod hub;
mod policy;
mod server;
mod service;
mod store;
mod watch;

pub use policy::check_policy;
pub use server::{Broker, Options, StartError};

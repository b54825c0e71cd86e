//! The broker: it keeps the applet library, and gives each node the applet that suits its environment now.
//!
//! State machines and sums, which have no sockets and no clock:
//! - `policy` reads policies and their conditions; `selection` chooses a profile from readings; `trial` judges a trial.
//! - `fleet` is the negotiation with this broker's nodes; `census` knows every broker's, and adds up their reports.
//!
//! What is kept:
//! - `store` is sled or etcd. `catalog` makes every change to it, with its audit entries; `notes` are entries that wait.
//!
//! The shells around them:
//! - `hub` holds all that, the part that is not stored in `live`, behind `locks`; and for each node an `outbox`.
//!   Its `clerk` is the thread that waits for the store.
//! - `pilot` acts on readings and trials, and `sharing` joins other brokers through etcd.
//! - `service` is the gRPC methods, and `monitor` the page and the metrics, both behind `access`.
//! - `server` starts and stops it all, as `options` say, and `reload` gives it other keys and certificates.
#![forbid(unsafe_code)]

mod access;
mod catalog;
mod census;
mod clerk;
mod clock;
mod fleet;
mod hub;
mod live;
mod locks;
mod monitor;
mod notes;
mod options;
mod outbox;
mod pilot;
mod policy;
mod reload;
mod selection;
mod server;
mod service;
#[cfg_attr(not(feature = "etcd"), path = "sharing/absent.rs")]
mod sharing;
mod store;
mod trial;

pub use options::{Etcd, Options};
pub use policy::check_policy;
pub use reload::Reloader;
pub use server::{Broker, StartError};

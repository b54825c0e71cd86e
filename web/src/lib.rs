//! What the broker and the nodes share as servers. It is a part of the `rcode` binary, and no interface of its own.
//!
//! - [`listener`]: accepting connections, plain or with TLS.
//! - [`http`]: serving routes on them, within limits.
//! - [`Metrics`]: Prometheus's text format (module `metrics`).
#![forbid(unsafe_code)]
#![doc(hidden)]

pub mod http;
pub mod listener;
mod metrics;

pub use metrics::Metrics;

//! All that one broker knows of one stream.

use std::{sync::Arc, time::Duration};

use rcode_proto::v1;

use crate::clock::{Instant, Moment};

/// What a broker has picked for a node, as in [`v1::FleetNode`]. Many nodes share one.
#[derive(Debug, Default)]
pub(crate) struct Pick {
    pub(crate) assigned: Option<v1::AppletRef>,
    pub(crate) reason: String,
    pub(crate) passed_over: Vec<v1::PassedOver>,
    /// A problem that the broker sees, and the node cannot.
    pub(crate) remark: String,
}

#[derive(Debug, Clone)]
pub(crate) struct Sighting {
    pub(crate) status: Arc<v1::NodeStatus>,
    pub(crate) incarnation: u64,
    pub(crate) opened_unix_ms: u64,
    pub(crate) floors: Arc<[v1::AppletRef]>,
    /// Their ages are as of `reported`.
    pub(crate) reports: Arc<v1::Reports>,
    pub(crate) reported: Instant,
    pub(crate) round_trip: Option<Duration>,
    pub(crate) pick: Arc<Pick>,
    /// As in [`v1::FleetNode`].
    pub(crate) waiting: Arc<str>,
    /// It runs its applet, or there is none that it can run.
    pub(crate) is_settled: bool,
    /// It has moved, or opened another stream, so the end of this one is no loss.
    pub(crate) is_last: bool,
}

impl Sighting {
    pub(crate) fn new(status: v1::NodeStatus, incarnation: u64, now: Moment) -> Self {
        Self {
            status: status.into(),
            incarnation,
            opened_unix_ms: now.unix_ms,
            floors: Arc::default(),
            reports: Arc::default(),
            reported: now.instant,
            round_trip: None,
            pick: Arc::default(),
            waiting: Arc::default(),
            is_settled: false,
            is_last: false,
        }
    }
}

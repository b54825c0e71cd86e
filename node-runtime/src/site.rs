//! Where a node gets its applets: an environment, at some brokers. Versions of two sites do not compare.

use std::fmt;

use rcode_proto::client::BrokerUrl;
use serde::{Deserialize, Serialize};

/// Brokers that a cluster file may list, and addresses that are remembered of one site.
pub(crate) const MAX_BROKERS: usize = 32;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Site {
    pub(crate) environment: String,
    /// Their addresses, the one that was listed last at the end.
    pub(crate) brokers: Vec<String>,
}

impl Site {
    pub(crate) fn new(environment: &str, brokers: &[BrokerUrl]) -> Self {
        let mut site = Self { environment: environment.to_owned(), brokers: Vec::new() };
        site.learn(&brokers.iter().map(BrokerUrl::address).collect::<Vec<_>>());
        site
    }

    /// Whether both are one site. One that has never had a broker goes by its environment alone.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.environment == other.environment
            && (self.brokers.is_empty()
                || other.brokers.is_empty()
                || self.brokers.iter().any(|broker| other.brokers.contains(broker)))
    }

    /// Remembers these addresses as the site's too.
    pub(crate) fn learn(&mut self, brokers: &[String]) {
        for broker in brokers {
            self.brokers.retain(|known| known != broker);
            self.brokers.push(broker.clone());
        }
        self.brokers.drain(..self.brokers.len().saturating_sub(MAX_BROKERS));
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "environment `{}`", self.environment)?;
        self.brokers.last().map_or(Ok(()), |broker| write!(f, " at {broker}"))
    }
}

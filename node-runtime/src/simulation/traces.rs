//! What the nodes of a simulated cluster have told of their recoveries.

use std::collections::BTreeMap;

use rcode_ariel::NodeId;

use crate::{
    task::Incarnation,
    trace::{Key, News, Outcome, Trace},
};

/// The latest trace of each recovery, by the process that followed it.
#[derive(Default)]
pub(super) struct Traces(pub(super) BTreeMap<(NodeId, Incarnation, Key), Trace>);

impl Traces {
    /// Returns false if the news is of a recovery that has ended.
    pub(super) fn hear(&mut self, node: NodeId, incarnation: Incarnation, news: News) -> bool {
        match news {
            News::Trace(trace) => {
                let earlier = self.0.insert((node, incarnation, trace.key), *trace);
                return earlier.is_none_or(|earlier| earlier.outcome == Outcome::UnderWay);
            }
            News::Interrupted => {
                let own = self
                    .0
                    .iter_mut()
                    .filter(|((_, own, _), it)| *own == incarnation && it.outcome == Outcome::UnderWay);
                own.for_each(|(_, trace)| trace.outcome = Outcome::Interrupted);
            }
            News::Began { .. } | News::Took(_) => {}
        }
        true
    }
}

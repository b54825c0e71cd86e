//! Audit entries that wait to be written in a batch: assignments and refusals, which may come by the thousand.

use std::collections::BTreeMap;

use rcode_proto::v1::AuditEntry;

use crate::{
    catalog::{Act, audit::Kind},
    fleet::Delivery,
};

const NODES_TO_AN_ENTRY: usize = 50;
/// Entries that may wait. More are dropped, and counted.
const MAX_WAITING: usize = 20_000;

#[derive(Default)]
pub(crate) struct Notes {
    entries: Vec<AuditEntry>,
    /// The last entry that says the same, but for its nodes.
    alike: BTreeMap<[String; 4], usize>,
    /// The last delivery that began an entry, and that entry. In a switch, thousands in a row are like it.
    last: Option<(Delivery, usize)>,
    dropped: u64,
}

impl Notes {
    pub(crate) fn deliver(&mut self, delivery: Delivery, broker: &str) {
        let Delivery { node, applet, is_refusal, why } = &delivery;
        let name = format!("{}/{} node {}", node.app, node.cluster, node.id);
        if let Some((last, index)) = &self.last
            && (&last.applet, &last.is_refusal, &last.why) == (applet, is_refusal, why)
            && last.node.environment == node.environment
            && let Some(entry) = self.entries.get_mut(*index).filter(|entry| entry.nodes.len() < NODES_TO_AN_ENTRY)
        {
            return entry.nodes.push(name);
        }
        let (kind, who, what) = match is_refusal {
            true => (Kind::Refusal, "a node".to_owned(), format!("{applet} is refused")),
            false => (Kind::Assignment, format!("broker {broker}"), format!("{applet} is assigned")),
        };
        let (act, next) = (Act { who, why: why.to_string() }, self.entries.len());
        self.add(AuditEntry { nodes: vec![name], ..act.entry(kind, &node.environment, what) });
        self.last = (self.entries.len() > next).then_some((delivery, next));
    }

    pub(crate) fn add(&mut self, entry: AuditEntry) {
        let likeness = [&entry.who, &entry.environment, &entry.what, &entry.why].map(String::clone);
        let is_full = self.entries.len() >= MAX_WAITING;
        match self.alike.get(&likeness).and_then(|index| self.entries.get_mut(*index)) {
            Some(last) if entry.nodes.is_empty() => last.times += entry.times,
            Some(last) if last.nodes.len() + entry.nodes.len() <= NODES_TO_AN_ENTRY => last.nodes.extend(entry.nodes),
            _ if is_full => self.dropped += 1,
            _ => {
                self.alike.insert(likeness, self.entries.len());
                self.entries.push(entry);
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn take(&mut self, broker: &str) -> Vec<AuditEntry> {
        let Self { mut entries, dropped, .. } = std::mem::take(self);
        let act = Act { who: format!("broker {broker}"), why: "the store did not take them quickly enough".to_owned() };
        let what = format!("{dropped} assignments and refusals are missing from this log");
        entries.extend((dropped > 0).then(|| act.entry(Kind::Refusal, "", what)));
        entries
    }

    /// Puts back what could not be written, before all that has come since.
    pub(crate) fn restore(&mut self, unwritten: Vec<AuditEntry>) {
        let later = std::mem::take(self);
        self.dropped = later.dropped;
        unwritten.into_iter().chain(later.entries).for_each(|entry| self.add(entry));
    }
}

#[cfg(test)]
mod tests {
    use rcode_proto::v1;

    use super::*;

    #[test]
    fn alike_entries_are_joined_and_what_is_dropped_is_counted() {
        let mut notes = Notes::default();
        for id in 0..120 {
            let node = v1::NodeStatus { id, ..Default::default() }.into();
            notes.deliver(Delivery { node, applet: Default::default(), is_refusal: false, why: "first".into() }, "b");
        }
        let refusal = |why: usize| Act { who: "x".into(), why: why.to_string() }.entry(Kind::Refusal, "", "no".into());
        [0, 0].into_iter().chain(0..MAX_WAITING).for_each(|why| notes.add(refusal(why)));
        let entries = notes.take("b");
        let shapes: Vec<_> = entries.iter().take(5).map(|entry| (entry.nodes.len(), entry.times)).collect();
        assert_eq!(shapes, [(50, 1), (50, 1), (20, 1), (0, 3), (0, 1)]);
        assert_eq!(entries[MAX_WAITING].what, "3 assignments and refusals are missing from this log");
    }
}

//! Heartbeats on their way to watchdogs on other nodes.

use std::collections::BTreeMap;

use rcode_ariel::TaskId;

use crate::{
    task::RunId,
    tom::{Time, Tom},
    toolset::{desk::Desk, parcel::Parcel},
};

/// So many go to one watchdog in its period at most, however fast a task beats.
const PER_PERIOD: u32 = 16;

#[derive(Default)]
pub(super) struct Relays {
    /// When the next may go to each watchdog.
    pauses: Tom<TaskId>,
    /// The last that came in that pause: whose it is, and its time.
    held: BTreeMap<TaskId, ((TaskId, RunId), Time)>,
}

impl Relays {
    pub(super) fn send(&mut self, desk: &mut Desk<'_>, watchdog: TaskId, from: (TaskId, RunId), at: Time) {
        let Some(placed) = desk.office.kit.as_ref().and_then(|kit| kit.watchdogs.get(&watchdog)) else { return };
        let (home, pace) = (placed.home, placed.period());
        if self.pauses.is_pending(watchdog) {
            self.held.insert(watchdog, (from, at));
        } else if desk.is_up(home) {
            self.pauses.once(watchdog, desk.now, pace / PER_PERIOD);
            desk.send(home, Parcel::Beat { watchdog, from, age: desk.now - at, pace });
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.pauses.next_deadline()
    }

    pub(super) fn tick(&mut self, desk: &mut Desk<'_>) {
        while let Some(watchdog) = self.pauses.pop_due(desk.now) {
            if let Some((from, at)) = self.held.remove(&watchdog) {
                self.send(desk, watchdog, from, at);
            }
        }
    }
}

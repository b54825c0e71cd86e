//! The "I'm alive" guard, which tells a hung backbone from a dead node.
//!
//! It counts its own looks, not the time between them, so a node that was frozen as a whole does not blame its backbone.

use rcode_ariel::Timeouts;

use crate::tom::{Time, Tom};

pub(crate) struct Guard {
    tom: Tom<()>,
    timeouts: Timeouts,
    /// Looks since the backbone last cleared the flag.
    looks: u32,
}

impl Guard {
    pub(crate) fn new(timeouts: Timeouts, now: Time) -> Self {
        let mut tom = Tom::default();
        tom.cyclic((), now, timeouts.alive_set / Self::LOOKS);
        Self { tom, timeouts, looks: 0 }
    }

    /// Looks within `I'M_ALIVE_SET_TIMEOUT`.
    const LOOKS: u32 = 4;

    /// The backbone has shown that it is alive. Its time starts again.
    pub(crate) fn clear(&mut self, now: Time) {
        self.looks = 0;
        self.tom.renew((), now);
    }

    pub(crate) fn retime(&mut self, timeouts: Timeouts, now: Time) {
        if timeouts != self.timeouts {
            *self = Self::new(timeouts, now);
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.tom.next_deadline()
    }

    /// Whether the next look may find it silent for too long.
    pub(crate) fn is_last_look(&self) -> bool {
        self.looks + 1 >= Self::LOOKS
    }

    /// Returns whether the backbone has been silent for too long.
    pub(crate) fn tick(&mut self, now: Time) -> bool {
        self.looks += u32::from(self.tom.pop_due(now).is_some());
        let hung = self.looks >= Self::LOOKS;
        if hung {
            self.clear(now);
        }
        hung
    }
}

//! The backbone's time-outs as a consistent set: those that a script gives, and the rest chosen to suit them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::{BackboneTimer, Declaration, Micros};

const SEND: Duration = Duration::from_millis(60);
const RECEIVE: Duration = Duration::from_millis(300);
const TEIF: Duration = Duration::from_millis(100);
const SHORTEST: Duration = Duration::from_millis(1);

/// A value for each [`BackboneTimer`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "BackboneTimer explains each")]
pub struct Timeouts {
    pub mia_send: Duration,
    pub mia_recv: Duration,
    pub taia_send: Duration,
    pub taia_recv: Duration,
    pub teif: Duration,
    pub alive_clear: Duration,
    pub alive_set: Duration,
    pub request_db: Duration,
    pub reply_db: Duration,
    pub mid: Duration,
}

/// Why time-outs do not go together.
pub(crate) struct Inconsistent {
    /// Those involved, the most likely culprit first.
    pub(crate) timers: Vec<BackboneTimer>,
    pub(crate) message: String,
    pub(crate) help: &'static str,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self::complete(|_| None)
    }
}

impl Timeouts {
    /// The longer of the periods at which manager and assistants speak.
    pub fn beat(&self) -> Duration {
        self.mia_send.max(self.taia_send)
    }

    /// The longest silence after which a node is taken for dead.
    pub fn patience(&self) -> Duration {
        self.mia_recv.max(self.taia_recv) + self.teif
    }

    pub(crate) fn of<'a>(declarations: impl IntoIterator<Item = &'a Declaration>) -> Result<Self, Inconsistent> {
        let mut given = [None; BackboneTimer::ALL.len()];
        for declaration in declarations {
            if let Declaration::Timeout { timer, after } = *declaration {
                if Duration::from(after) < SHORTEST {
                    let message = format!("`{timer}` ({after}) is shorter than 1 MS");
                    return Err(Inconsistent { timers: vec![timer], message, help: "no scheduler keeps up with that" });
                }
                given[timer as usize] = Some(Duration::from(after));
            }
        }
        let timeouts = Self::complete(|timer| given[timer as usize]);
        timeouts.check().map(|()| timeouts)
    }

    fn complete(given: impl Fn(BackboneTimer) -> Option<Duration>) -> Self {
        use BackboneTimer as T;
        // A sign of life comes five times within the wait for it, unless the script says otherwise.
        let pair = |send, receive| match (given(send), given(receive)) {
            (Some(send), receive) => (send, receive.unwrap_or(send * 5)),
            (None, Some(receive)) => (receive / 5, receive),
            (None, None) => (SEND, RECEIVE),
        };
        let ((mia_send, mia_recv), (taia_send, taia_recv)) =
            (pair(T::MiaSend, T::MiaRecv), pair(T::TaiaSend, T::TaiaRecv));
        let (beat, quickest) = (mia_send.max(taia_send), mia_recv.min(taia_recv));
        let teif = given(T::Teif).unwrap_or(TEIF.max(beat * 5 / 3));
        let alive_set = given(T::AliveSet).or(given(T::AliveClear).map(|clear| clear * 4)).unwrap_or(quickest * 4 / 5);
        Self {
            mia_send,
            mia_recv,
            taia_send,
            taia_recv,
            teif,
            alive_clear: given(T::AliveClear).unwrap_or(alive_set / 4),
            alive_set,
            request_db: given(T::RequestDb).unwrap_or(((mia_recv + teif) * 2).max(Duration::from_secs(1))),
            reply_db: given(T::ReplyDb).unwrap_or(teif + beat),
            mid: given(T::Mid).unwrap_or(teif + beat),
        }
    }

    fn check(&self) -> Result<(), Inconsistent> {
        use BackboneTimer as T;
        let shown = |time: Duration| Micros(time.as_micros() as u64);
        for (sending, period, expecting, wait) in [
            (T::MiaSend, self.mia_send, T::MiaRecv, self.mia_recv),
            (T::TaiaSend, self.taia_send, T::TaiaRecv, self.taia_recv),
            (T::AliveClear, self.alive_clear, T::AliveSet, self.alive_set),
        ] {
            if wait <= period {
                return Err(Inconsistent {
                    timers: vec![expecting, sending],
                    message: format!(
                        "`{expecting}` ({}) is not longer than `{sending}` ({})",
                        shown(wait),
                        shown(period)
                    ),
                    help: "a healthy node would be suspected; wait for three or more signs of life",
                });
            }
        }
        for (expecting, wait) in [(T::MiaRecv, self.mia_recv), (T::TaiaRecv, self.taia_recv)] {
            if self.alive_set >= wait + self.teif {
                let (guard, verdict) = (shown(self.alive_set), shown(wait + self.teif));
                return Err(Inconsistent {
                    timers: vec![T::AliveSet, T::AliveClear, expecting, T::Teif],
                    message: format!(
                        "`{}` ({guard}) is not shorter than `{expecting}` and `{}` together ({verdict})",
                        T::AliveSet,
                        T::Teif
                    ),
                    help: "a node would be taken for dead before its guard could say that only its backbone hangs",
                });
            }
        }
        Ok(())
    }
}

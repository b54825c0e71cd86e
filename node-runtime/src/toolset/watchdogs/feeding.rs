//! Heartbeats, from wherever they come.

use std::{sync::Arc, time::Duration};

use rcode_ariel::TaskId;
use rcode_sdk::{Address, Error, ErrorKind};

use super::{STALL, Timer, Watchdogs};
use crate::{
    task::{Remark, RunId},
    tom::Time,
    toolset::{
        desk::{Desk, unknown},
        interface::{Errand, Pulse, Purpose},
    },
};

impl Watchdogs {
    /// A heartbeat of a local task, for all that watch it.
    pub(in crate::toolset) fn beat(&mut self, desk: &mut Desk<'_>, task: TaskId, at: Time) {
        let Some(heart) = self.hearts.get_mut(&task) else { return };
        (heart.has_beaten, heart.probe_failure) = (true, None);
        heart.set_relay(false);
        let from = (task, heart.run);
        self.watchers(task).into_iter().for_each(|id| self.feed(desk, id, from, at, Duration::ZERO));
    }

    /// The SDK is about to beat through `pulse`.
    pub(in crate::toolset) fn attach(&mut self, desk: &mut Desk<'_>, task: TaskId, pulse: Arc<dyn Pulse>) {
        self.hearts.entry(task).and_modify(|heart| heart.pulse = Some(pulse));
        self.beat(desk, task, desk.now);
    }

    /// A heartbeat for one watchdog, or for each of a group.
    pub(in crate::toolset) fn feed_named(
        &mut self,
        desk: &mut Desk<'_>,
        from: (TaskId, RunId),
        to: Address,
    ) -> Result<(), Error> {
        let kit = desk.kit()?;
        let mut ids = match to {
            Address::Any(id) if kit.watchdogs.contains_key(&TaskId(id)) => vec![TaskId(id)],
            _ => desk.group(to).unwrap_or_default(),
        };
        ids.retain(|id| kit.watchdogs.contains_key(id));
        let (Address::Any(number) | Address::Group(number)) = to else { return Err(unknown("such watchdog")) };
        if ids.is_empty() {
            return Err(unknown(format_args!("watchdog, or group of watchdogs, {number}")));
        }
        let watches = |id: &TaskId| kit.watchdogs[id].declared.watches;
        if let Some((id, other)) = ids.iter().find_map(|id| Some((id, watches(id).filter(|task| *task != from.0)?))) {
            let text = format_args!("watchdog {} watches {other}, and no other task may feed it", id.0);
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        for id in ids {
            if self.watchdogs.contains_key(&id) {
                self.feed(desk, id, from, desk.now, Duration::ZERO)
            } else {
                self.relays.send(desk, id, from, desk.now)
            }
        }
        Ok(())
    }

    /// `pace` is zero, unless another node has passed the heartbeat on.
    pub(in crate::toolset) fn feed(
        &mut self,
        desk: &mut Desk<'_>,
        id: TaskId,
        from: (TaskId, RunId),
        at: Time,
        pace: Duration,
    ) {
        let Some(watchdog) = self.watchdogs.get_mut(&id).filter(|watchdog| watchdog.order.is_some()) else { return };
        let (watched, period) = (watchdog.placed.declared.watches, watchdog.placed.period());
        if (watched.is_some() && watchdog.subject != Some(from)) || at < watchdog.beaten {
            return;
        }
        let is_late = std::mem::take(&mut watchdog.misses) > 0 || !self.tom.is_pending(Timer::Deadline(id));
        let met = if is_late { 0 } else { ((at - watchdog.credited).as_micros() / period.as_micros()) as u32 };
        watchdog.credited = if is_late { at } else { watchdog.credited + period * met };
        (watchdog.subject, watchdog.beaten, watchdog.pace, watchdog.is_reprieved) = (Some(from), at, pace, false);
        let is_local = |task: &TaskId| desk.host.run(*task).is_some();
        let (local, is_home) = (watched.filter(is_local), watchdog.placed.home == desk.me());
        if met > 0 && (watched.is_none() || local.is_some()) {
            desk.praise(local.unwrap_or(id), met.into());
        }
        if std::mem::take(&mut watchdog.owes_news) {
            desk.host.note(local.unwrap_or(id), Remark::Fed(id), desk.now);
        }
        self.tom.once(Timer::Deadline(id), at, self.period(id));
        if !is_home {
            self.relays.send(desk, id, from, at);
        }
    }

    pub(in crate::toolset) fn probed(
        &mut self,
        desk: &mut Desk<'_>,
        task: TaskId,
        run: RunId,
        failure: Option<String>,
    ) {
        let Some(heart) = self.hearts.get_mut(&task).filter(|heart| heart.run == run) else { return };
        heart.is_probing = false;
        match failure {
            None => self.beat(desk, task, desk.now),
            failure => heart.probe_failure = failure,
        }
    }

    pub(super) fn probe(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        let Some(period) = self.shortest_period(task).filter(|_| desk.is_wanted(task) && super::has_probe(desk, task))
        else {
            return;
        };
        let Some(heart) = self.hearts.get_mut(&task).filter(|heart| desk.host.is_live(task, heart.run)) else { return };
        if !std::mem::replace(&mut heart.is_probing, true) {
            desk.run(Purpose::Probe(task, heart.run), Errand::Probe(task, period));
        }
        self.tom.once(Timer::Probe(task), desk.now, (period / 3).max(STALL));
    }

    /// Takes a heartbeat from the pulse of the task that a watchdog watches, if there is a new one.
    pub(super) fn feel(&mut self, desk: &mut Desk<'_>, id: TaskId) {
        let Some(task) = self.watchdogs.get(&id).and_then(|watchdog| watchdog.placed.declared.watches) else { return };
        if let Some(at) = self.hearts.get_mut(&task).and_then(|heart| heart.feel(desk.now)) {
            self.beat(desk, task, at);
        }
    }
}

//! Deadlines: which of them are misses, and which are the node's own fault.

use std::time::Duration;

use rcode_ariel::TaskId;

use super::{STALL, Timer, Watchdog, Watchdogs};
use crate::{task::Remark, tom::Time, toolset::desk::Desk};

/// So many periods in a row are an error each. After them the wait doubles, up to a minute.
const PROMPT_MISSES: u32 = 10;
const SLOWEST_MISSES: Duration = Duration::from_secs(60);

impl Watchdogs {
    fn expire(&mut self, desk: &mut Desk<'_>, id: TaskId) {
        // So that a heartbeat that was on time, and is only now seen, is not taken for a late one.
        self.tom.once(Timer::Deadline(id), desk.now, Duration::ZERO);
        let before = self.watchdogs[&id].beaten;
        self.feel(desk, id);
        if self.watchdogs[&id].beaten != before {
            return;
        }
        if let Some(left) = self.excused_for(id, desk.now) {
            return self.tom.once(Timer::Deadline(id), desk.now, left);
        }
        let (period, watchdog) = (self.period(id), &self.watchdogs[&id]);
        if desk.now < self.rejoined && watchdog.subject.is_some_and(|(task, _)| desk.host.run(task).is_none()) {
            return self.tom.once(Timer::Deadline(id), self.rejoined, period);
        }
        let (watched, misses) = (watchdog.placed.declared.watches, watchdog.misses.saturating_add(1));
        let heart = watched.and_then(|task| self.hearts.get(&task));
        let excused = heart.filter(|heart| desk.now - heart.excused_until < period);
        let time = match excused.and_then(|heart| heart.excuse) {
            Some(excuse) => excuse.to_owned(),
            None => humantime::format_duration(period).to_string(),
        };
        let mut text = format!("no heartbeat for watchdog {} within {time}", id.0);
        if let Some(failure) = heart.and_then(|heart| heart.probe_failure.as_ref()) {
            text += &format!("; its probe {failure}");
        }
        if watchdog.placed.home == desk.me() {
            self.alarm(desk, id, text);
        }
        self.watchdogs.entry(id).and_modify(|watchdog| watchdog.misses = misses);
        let slowed = period.saturating_mul(1 << misses.saturating_sub(PROMPT_MISSES - 1).min(30));
        match watched {
            Some(_) => self.tom.once(Timer::Deadline(id), desk.now, slowed.min(SLOWEST_MISSES).max(period)),
            None => self.tom.delete(Timer::Deadline(id)),
        }
    }

    pub(super) fn alarm(&mut self, desk: &mut Desk<'_>, id: TaskId, text: String) {
        let Some(watchdog) = self.watchdogs.get_mut(&id) else { return };
        watchdog.owes_news = true;
        let local = watchdog.placed.declared.watches.filter(|task| desk.host.run(*task).is_some());
        let miss = Remark::Missed { watchdog: id, order: watchdog.order, suspect: watchdog.subject, text };
        desk.host.note(local.unwrap_or(id), miss, desk.now);
    }

    pub(super) fn make_round(&mut self, desk: &mut Desk<'_>) {
        let me = desk.me();
        let of_interest = self.watchdogs.iter().filter(|(_, it)| it.owes_news || it.misses > 0 || it.placed.home != me);
        for id in of_interest.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.feel(desk, id);
            let Watchdog { placed, subject: Some(from), beaten, misses, .. } = &self.watchdogs[&id] else { continue };
            let from = *from;
            if placed.home == me {
                continue;
            } else if self.excused_for(id, desk.now).is_some() || (*misses == 0 && self.period(id) > placed.period()) {
                // The other node knows nothing of a daemon's pause, or of the slower pace to which it is held.
                self.relays.send(desk, id, from, desk.now);
            } else if desk.now - *beaten + self.round > placed.period() * 3 / 4 {
                // The next round would be too late for the other node, so the next heartbeat is to be sent at once.
                self.hearts.get(&from.0).into_iter().for_each(|heart| heart.set_relay(true));
                self.feel(desk, id);
            }
        }
    }

    /// The tasks may have been stopped together with the node, so that time is not held against them.
    fn make_up_for(&mut self, desk: &mut Desk<'_>, stall: Duration) {
        let timeouts = desk.office.kit.as_ref().map(|kit| kit.program.timeouts());
        if let Some(timeouts) = timeouts.filter(|timeouts| stall > timeouts.patience() / 2) {
            self.rejoined = desk.now + timeouts.request_db;
        }
        self.watchdogs.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.feel(desk, id));
        for (id, watchdog) in self.watchdogs.iter_mut().filter(|(_, watchdog)| watchdog.beaten + stall <= desk.now) {
            let (timer, period) = (Timer::Deadline(*id), watchdog.placed.period());
            let Some(left) = self.tom.deadline(timer).map(|deadline| (deadline + stall) - desk.now) else { continue };
            let anew = stall > period / 8 && !std::mem::replace(&mut watchdog.is_reprieved, true);
            self.tom.once(timer, desk.now, if anew { left.max(period) } else { left });
        }
    }

    pub(in crate::toolset) fn next_deadline(&self) -> Option<Time> {
        self.tom.next_deadline().into_iter().chain(self.relays.next_deadline()).min()
    }

    pub(in crate::toolset) fn tick(&mut self, desk: &mut Desk<'_>) {
        let lateness = self.next_deadline().map_or(Duration::ZERO, |due| desk.now - due);
        if lateness > STALL {
            self.make_up_for(desk, lateness);
        }
        while let Some(timer) = self.tom.pop_due(desk.now) {
            match timer {
                Timer::Round => self.make_round(desk),
                Timer::Deadline(id) => self.expire(desk, id),
                Timer::Probe(task) => self.probe(desk, task),
            }
        }
        self.relays.tick(desk);
    }
}

//! What a daemon says by systemd's protocol: its heartbeats, and the times at which none is due.

use std::time::Duration;

use rcode_ariel::TaskId;

use super::{STALL, Timer, Watchdogs, heart::Stage};
use crate::{
    tom::Time,
    toolset::{desk::Desk, interface::Notification},
};

impl Watchdogs {
    pub(in crate::toolset) fn notified(&mut self, desk: &mut Desk<'_>, task: TaskId, notification: Notification) {
        let (Some(heart), Some(placement)) = (self.hearts.get_mut(&task), desk.office.layout.tasks.get(&task)) else {
            return;
        };
        let now = desk.now;
        match notification {
            Notification::Ready | Notification::Ping => {
                if notification == Notification::Ready && heart.stage == Stage::Reloading {
                    heart.stage = Stage::Running;
                }
                if heart.stage == Stage::Running {
                    heart.excused_until = now;
                    heart.excuse = None;
                }
                heart.note_notification(now);
                return self.beat(desk, task, now);
            }
            Notification::Trigger => return self.trigger(desk, task),
            // Each stage has its time once, however often it is announced.
            Notification::Reloading if heart.stage == Stage::Running => {
                heart.stage = Stage::Reloading;
                heart.excuse(now + placement.start_grace, "its `start_grace` after RELOADING=1");
            }
            Notification::Stopping if heart.stage != Stage::Stopping => {
                heart.stage = Stage::Stopping;
                heart.excuse(now + placement.stop_grace, "its `stop_grace` after STOPPING=1");
                if desk.host.is_live(task, heart.run) {
                    desk.tell(format!("{task} says that it is stopping"));
                }
            }
            Notification::Reloading | Notification::Stopping => {}
            Notification::Extend(time) => {
                heart.excuse(now + time, "the time that it had asked for");
                desk.host.extend_grace(task, time, now);
            }
            Notification::Period(period) => {
                heart.own_period = Some(if period.is_zero() { period } else { period.max(STALL) });
                for id in self.armed_watchers(task) {
                    self.arm(desk, id);
                }
            }
        }
        // A watchdog on another node may be close to its deadline.
        for id in self.armed_watchers(task) {
            if let Some(from) = self.watchdogs[&id].subject.filter(|_| self.watchdogs[&id].placed.home != desk.me()) {
                self.relays.send(desk, id, from, now);
            }
        }
    }

    /// A task asks to be taken for hung.
    fn trigger(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        for id in self.armed_watchers(task) {
            self.alarm(desk, id, format!("it has triggered watchdog {} itself", id.0));
        }
    }

    fn armed_watchers(&self, task: TaskId) -> Vec<TaskId> {
        self.watchers(task).into_iter().filter(|id| self.tom.is_pending(Timer::Deadline(*id))).collect()
    }

    /// How much longer the task that watchdog `id` watches owes it no heartbeat, if it owes none now.
    pub(super) fn excused_for(&self, id: TaskId, now: Time) -> Option<Duration> {
        let watchdog = &self.watchdogs[&id];
        if self.is_turned_off(watchdog) {
            return Some(watchdog.placed.period());
        }
        let heart = self.hearts.get(&watchdog.placed.declared.watches?)?;
        Some(heart.excused_until - now).filter(|left| !left.is_zero())
    }

    /// Whether the task has said that it is stopping.
    pub(in crate::toolset) fn is_stopping(&self, task: TaskId) -> bool {
        self.hearts.get(&task).is_some_and(|heart| heart.stage == Stage::Stopping)
    }

    /// Whether the task has chosen its own period.
    pub(in crate::toolset) fn has_own_period(&self, task: TaskId) -> bool {
        self.hearts.get(&task).is_some_and(|heart| heart.own_period.is_some())
    }
}

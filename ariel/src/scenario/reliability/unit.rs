//! What is really so of one task in a mission, whatever the database believes.

use super::{
    Model,
    hazard::{Fault, Hazard},
    plant::Part,
};

/// As on a live node: after a run shorter than this, the next waits.
const HEALTHY_RUN: f64 = 1.0;
/// The first such wait, which doubles each time, and the longest.
const BACKOFF: (f64, f64) = (0.05, 3.2);
const NEVER: f64 = f64::INFINITY;

#[derive(Clone, Copy)]
enum Process {
    Off,
    Starting {
        until: f64,
    },
    Live {
        since: f64,
        judged: f64,
    },
    /// It is restarted in vain over and over, and those restarts are not played.
    Looping {
        since: f64,
    },
}

pub(super) struct Unit<'a> {
    pub(super) part: &'a Part,
    model: &'a Model,
    hazard: Hazard,
    fault: Option<Fault>,
    process: Process,
    /// When its fault next shows.
    shows: f64,
    /// How often its fault has shown since anything new happened.
    repeats: u32,
    backoff: f64,
    held_until: f64,
}

impl<'a> Unit<'a> {
    pub(super) fn new(part: &'a Part, model: &'a Model, hazard: Hazard, running: bool) -> Self {
        let process = if running { Process::Live { since: 0.0, judged: 0.0 } } else { Process::Off };
        Self { part, model, hazard, fault: None, process, shows: NEVER, repeats: 0, backoff: 0.0, held_until: 0.0 }
    }

    pub(super) fn is_live(&self) -> bool {
        matches!(self.process, Process::Live { .. })
    }

    pub(super) fn is_sound(&self) -> bool {
        self.fault.is_none()
    }

    /// The time from one futile restart to the next.
    fn lap(&self) -> f64 {
        BACKOFF.1 + self.model.startup
    }

    fn ready_at(&self) -> f64 {
        match (self.process, self.fault) {
            (Process::Starting { until }, _) => until,
            (Process::Looping { since }, Some(fault)) => since + fault.starts * self.lap(),
            _ => NEVER,
        }
    }

    /// When something next happens to it.
    pub(super) fn due(&self) -> f64 {
        self.hazard.next.min(self.shows).min(self.ready_at())
    }

    /// Takes the good judgements that it has earned since it was last asked.
    pub(super) fn judgements(&mut self, now: f64) -> u64 {
        let Process::Live { judged, .. } = &mut self.process else { return 0 };
        let count = ((now - *judged) / self.part.period).floor().max(0.0);
        *judged += count * self.part.period;
        if self.fault.is_some_and(|fault| fault.detected) { 0 } else { count as u64 }
    }

    /// Completes a start that is due, and takes a fault that is due. Returns whether it took one.
    pub(super) fn advance(&mut self, now: f64) -> bool {
        if self.ready_at() <= now {
            let starts = if matches!(self.process, Process::Looping { .. }) { NEVER } else { 1.0 };
            self.fault =
                self.fault.filter(|it| it.starts > starts).map(|it| Fault { starts: it.starts - starts, ..it });
            self.process = Process::Live { since: now, judged: now };
            self.show_at(now);
        }
        if self.hazard.next > now {
            return false;
        }
        let fault = self.hazard.strike(self.model);
        let is_permanent = fault.starts == NEVER;
        if self.fault.is_some() || !(self.is_live() || self.model.hot_spares && is_permanent) {
            return false;
        }
        if is_permanent {
            self.hazard.next = NEVER;
        }
        self.fault = Some(Fault { wrong: fault.wrong && self.part.vote.is_some(), ..fault });
        self.show_at(now);
        true
    }

    fn show_at(&mut self, time: f64) {
        if self.is_live() && self.fault.is_some_and(|fault| fault.detected) {
            self.shows = self.shows.min(time);
        }
    }

    /// Its fault, if that shows now. A crash ends the process, and a wrong answer comes again with the next request.
    pub(super) fn symptom(&mut self, now: f64, patience: u32) -> Option<Fault> {
        let fault = self.fault.filter(|_| self.shows <= now)?;
        (self.shows, self.repeats) = (NEVER, self.repeats.saturating_add(1));
        if !fault.wrong {
            self.halt(now);
        } else if self.repeats <= patience {
            self.show_at(now + self.model.request_every);
        }
        Some(fault)
    }

    pub(super) fn halt(&mut self, now: f64) {
        self.catch_up(now);
        if let Process::Live { since, .. } = self.process {
            let is_short = now - since < HEALTHY_RUN;
            self.backoff = if is_short { (self.backoff * 2.0).clamp(BACKOFF.0, BACKOFF.1) } else { 0.0 };
            self.held_until = now + self.backoff;
        }
        (self.process, self.shows) = (Process::Off, NEVER);
    }

    pub(super) fn launch(&mut self, now: f64, patience: u32) {
        self.halt(now);
        self.process = if self.repeats > patience && self.fault.is_some() {
            Process::Looping { since: now }
        } else {
            Process::Starting { until: self.held_until.max(now) + self.model.startup }
        };
    }

    /// Something new has happened, so the script may answer an old fault differently.
    pub(super) fn remind(&mut self, now: f64) {
        self.repeats = 0;
        self.catch_up(now);
        self.show_at(now + self.model.request_every);
    }

    /// Counts the restarts that were not played, and goes back to playing them.
    fn catch_up(&mut self, now: f64) {
        let lap = self.lap();
        if let (Process::Looping { since }, Some(fault)) = (self.process, &mut self.fault) {
            let laps = ((now - since) / lap).floor();
            fault.starts -= laps;
            self.process = Process::Starting { until: since + (laps + 1.0) * lap };
        }
    }
}

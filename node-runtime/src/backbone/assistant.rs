//! An assistant: it keeps a copy of the ledger, reports to the manager, and watches it.

use std::time::Duration;

use rcode_ariel::NodeId;

use super::{
    message::{AppletReport, Body, Lead, Mia, Stamp, Taia},
    station::Station,
    succession::{Change, Vacancy},
    timer::Timer,
};
use crate::tom::Time;

pub(super) struct Assistant {
    pub(super) manager: NodeId,
    /// The stamp of the manager's last MIA.
    mia: Time,
    behind: bool,
    /// The manager is gathering, and this node's ledger is newer than its own.
    offering: bool,
    /// The revision up to which orders may be carried out; none until the manager's ledger is here.
    safe: Option<u64>,
    settled: bool,
    /// The manager should hear from it before the next beat.
    pub(super) has_news: bool,
    told: AppletReport,
}

impl Assistant {
    pub(super) fn begin(station: &mut Station, manager: NodeId, stamp: Stamp, mia: Mia) -> Self {
        station.tom.delete_all(Timer::belongs_to_role);
        station.tom.cyclic(Timer::TaiaSend, station.now, station.timeouts.taia_send);
        station.tell(format!("following node {} as manager, in epoch {}", manager.0, mia.epoch.number));
        station.review_tasks();
        let told = AppletReport::default();
        let mut assistant = Self {
            manager,
            mia: stamp.time,
            behind: false,
            offering: false,
            safe: None,
            settled: false,
            has_news: true,
            told,
        };
        assistant.mia(station, stamp, mia);
        assistant
    }

    /// An MIA from its own manager.
    pub(super) fn mia(&mut self, station: &mut Station, stamp: Stamp, mia: Mia) {
        if mia.epoch < station.accepted {
            return;
        }
        (station.accepted, station.promised, self.mia) = (mia.epoch, Some(self.manager), stamp.time);
        (self.behind, self.offering) = (false, false);
        // A manager that was not leading this node may have passed over its reports.
        if self.safe.is_none() {
            station.repeat_observations();
        }
        let mut granted = None;
        match mia.lead {
            Lead::Gathering(version) => {
                (self.offering, self.safe, self.has_news) = (station.ledger.version() > version, None, true);
            }
            Lead::Inviting => (self.safe, self.has_news) = (None, true),
            Lead::Leading { delta, .. } if !station.ledger.takes(&delta) => {
                (self.behind, self.safe, self.has_news) = (true, None, true)
            }
            Lead::Leading { delta, committed, lease, settled } => {
                if delta.version != station.ledger.version() {
                    self.has_news = true;
                    station.apply(*delta);
                }
                // The manager and this node make two copies. Only a majority of four nodes or more takes a third.
                self.safe =
                    Some(if station.layout.quorum() <= 2 { station.ledger.version().revision } else { committed });
                (self.settled, granted) = (settled, lease);
            }
        }
        if self.safe.is_some() {
            station.grant(granted, self.settled);
        }
        if station.retime() {
            station.tom.set_deadline(Timer::TaiaSend, station.now, station.timeouts.taia_send);
        }
        station.tom.delete(Timer::Teif(self.manager));
        station.once(Timer::MiaRecv, station.timeouts.mia_recv);
        if station.layout.quorum() > 1 {
            station.once(Timer::Promise, station.layout.promise());
        }
    }

    /// The manager is suspected. If its guard does not speak for it soon, it is dead.
    pub(super) fn suspect(&self, station: &mut Station, wait: Duration) {
        station.tom.delete(Timer::MiaRecv);
        if !station.tom.is_pending(Timer::Teif(self.manager)) {
            station.once(Timer::Teif(self.manager), wait);
        }
    }

    pub(super) fn timer(&mut self, station: &mut Station, timer: Timer) -> Option<Change> {
        match timer {
            Timer::TaiaSend => {
                self.has_news = true;
                station.repeat_observations();
            }
            Timer::MiaRecv => self.suspect(station, station.timeouts.teif),
            Timer::Teif(manager) => {
                station.warn(format!("the manager, node {}, is silent; electing another", manager.0));
                return Some(Change::Seek(Vacancy::Lost(manager)));
            }
            _ => {}
        }
        None
    }

    pub(super) fn advance(&mut self, station: &mut Station) {
        if let Some(safe) = self.safe {
            station.follow_applets();
            station.deliver(safe);
        }
        if std::mem::take(&mut self.has_news) || station.holdings.report() != self.told {
            let report = station.report(self.safe.is_some() && !self.settled);
            self.told = report.applets.clone();
            let taia = Taia {
                epoch: station.accepted,
                mia: self.mia,
                version: station.ledger.version(),
                behind: self.behind,
                ledger: std::mem::take(&mut self.offering).then(|| station.ledger.delta(None)),
                report,
            };
            station.send(self.manager, Body::Taia(Box::new(taia)));
        }
    }
}

//! Memory, descriptors, threads and disk, read at each settling, and whether they are flat.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
};

use crate::{
    cluster::{Cluster, ELDERS, NODES},
    processes,
};

/// The stated bound of a node's `incidents.log`, which grows to that and is then written anew.
const HISTORY_BYTES: u64 = 8 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Gauge {
    /// KiB that no file backs. A page that keepers share counts once.
    Memory,
    Descriptors,
    Threads,
    /// KiB that a data folder takes up, without `incidents.log`.
    Disk,
    /// KiB of `incidents.log`.
    History,
}

impl Gauge {
    /// By how much a series that begins at `level` may rise and count as flat.
    fn slack(self, level: u64) -> u64 {
        match self {
            Self::Memory | Self::Disk => 32 + level / 20,
            Self::Descriptors | Self::Threads => 2,
            Self::History => u64::MAX,
        }
    }
}

#[derive(Default)]
pub(crate) struct Gauges {
    series: BTreeMap<(Gauge, String), Vec<u64>>,
    /// Whose each series is, since a process that was replaced would hide its leak.
    pids: BTreeMap<String, Vec<u32>>,
}

impl Gauges {
    /// Reads every data folder, and the processes that live long: the elders, their keepers, and perhaps the broker.
    pub(crate) fn read(&mut self, Cluster { site, .. }: &Cluster, with_broker: bool) {
        let all = processes::of(site);
        for node in ELDERS {
            let pid = site.nodes[&node].pid();
            self.read_processes(&format!("node {node}"), &[pid]);
            self.read_processes(&format!("keepers of node {node}"), &processes::keepers(&all, pid));
        }
        if with_broker {
            self.read_processes("broker", &[site.broker.as_ref().unwrap().pid()]);
        }
        self.read_folder("broker", &site.path("broker"));
        for node in NODES {
            self.read_folder(&format!("node {node}"), &site.path(&format!("node{node}")));
            let history = fs::metadata(site.path(&format!("node{node}/incidents.log"))).map_or(0, |it| it.len());
            assert!(history <= HISTORY_BYTES, "the history of node {node} has {history} bytes");
            self.note(Gauge::History, &format!("node {node}"), history >> 10);
        }
    }

    pub(crate) fn read_processes(&mut self, who: &str, pids: &[u32]) {
        assert_eq!(self.pids.entry(who.to_owned()).or_insert(pids.to_vec()), pids, "{who}: not the same processes");
        let field = |pid: &u32, file: &str, name: &str| -> u64 {
            let status = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
            status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok()).unwrap()
        };
        // The least of several, since each call that is under way has a connection.
        let open = |pid: &u32| (0..5).map(|_| fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64).min();
        self.note(
            Gauge::Memory,
            who,
            pids.iter()
                .map(|pid| field(pid, "smaps_rollup", "Pss_Anon:") + field(pid, "smaps_rollup", "SwapPss:"))
                .sum(),
        );
        self.note(Gauge::Descriptors, who, pids.iter().filter_map(open).sum());
        self.note(Gauge::Threads, who, pids.iter().map(|pid| field(pid, "status", "Threads:")).sum());
    }

    pub(crate) fn read_folder(&mut self, who: &str, folder: &Path) {
        self.note(Gauge::Disk, who, blocks(folder) / 2);
    }

    fn note(&mut self, gauge: Gauge, who: &str, value: u64) {
        self.series.entry((gauge, who.to_owned())).or_default().push(value);
    }

    /// The series of these gauges that are not flat.
    pub(crate) fn rising(&self, judged: &[Gauge]) -> Vec<String> {
        let series = self.series.iter().filter(|((gauge, _), _)| judged.contains(gauge));
        let rising = series.filter_map(|((gauge, who), values)| match levels(values) {
            // In the first quarter, buffers and caches find their sizes.
            Some([_, early, _, late]) if late.saturating_sub(early) <= gauge.slack(early) => None,
            Some([_, early, _, late]) => Some(format!("{gauge:?} of {who} rose from {early} to {late}: {values:?}")),
            None => Some(format!("{gauge:?} of {who} has too few readings")),
        });
        rising.collect()
    }

    /// A line for each process or folder.
    pub(crate) fn print(&self) {
        println!("medians of each quarter of the run; memory, disk and history in KiB");
        for who in BTreeSet::from_iter(self.series.keys().map(|(_, who)| who)) {
            let own = self.series.iter().filter(|((_, whose), _)| whose == who);
            let own = own.filter_map(|((gauge, _), values)| Some(format!("{gauge:?} {:?}", levels(values)?)));
            println!("  {who}: {}", Vec::from_iter(own).join(", "));
        }
    }
}

/// The median of each quarter of a series.
fn levels(values: &[u64]) -> Option<[u64; 4]> {
    let median = |quarter: usize| {
        let mut part = values[values.len() * quarter / 4..values.len() * (quarter + 1) / 4].to_vec();
        part.sort_unstable();
        part[(part.len() - 1) / 2]
    };
    (values.len() >= 4).then(|| std::array::from_fn(median))
}

/// Of 512 bytes. A file may go while it is looked at.
fn blocks(path: &Path) -> u64 {
    let entries = fs::read_dir(path).into_iter().flatten().flatten().filter(|it| it.file_name() != "incidents.log");
    fs::symlink_metadata(path).map_or(0, |it| it.blocks()) + entries.map(|it| blocks(&it.path())).sum::<u64>()
}

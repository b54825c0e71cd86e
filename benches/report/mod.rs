//! What the benchmarks share: choosing their parts, finding their peers, and printing figures against targets.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::{path::PathBuf, time::Duration};

/// Whether `cargo bench` asks for `part`. `cargo test --all-targets` runs benchmarks too, and asks for none.
pub(crate) fn is_chosen(part: &str) -> bool {
    let (flags, parts): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|argument| argument.starts_with('-'));
    flags.iter().any(|flag| flag == "--bench") && (parts.is_empty() || parts.iter().any(|name| name == part))
}

/// Where a peer's program is. Without it there is nothing to compare, so the run ends.
pub(crate) fn peer(program: &str, package: &str) -> PathBuf {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&folders).map(|folder| folder.join(program)).find(|path| path.is_file()).unwrap_or_else(
        || {
            eprintln!("error: `{program}` is not on the PATH; install Debian's `{package}`");
            std::process::exit(1)
        },
    )
}

/// The times that one kind of work took.
#[derive(Clone, Default)]
pub(crate) struct Times(pub(crate) Vec<Duration>);

impl Times {
    /// By nearest rank, so the 99th of fewer than 100 is the worst.
    pub(crate) fn percentile(&self, percent: usize) -> Duration {
        let mut times = self.0.clone();
        *times.select_nth_unstable((self.0.len() * percent).div_ceil(100) - 1).1
    }

    pub(crate) fn median(&self) -> Duration {
        self.percentile(50)
    }

    /// The ratio of the medians.
    pub(crate) fn over(&self, other: &Self) -> f64 {
        self.median().div_duration_f64(other.median())
    }

    pub(crate) fn print(&self, what: &str) {
        let (median, high, count) = (self.median(), self.percentile(99), self.0.len());
        println!("  {what:<58} median {median:>9.2?}   99th percentile {high:>9.2?}   of {count}");
    }
}

impl FromIterator<Duration> for Times {
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Self {
        Self(Vec::from_iter(times))
    }
}

pub(crate) fn heading(work: &str) {
    println!("\n{work}");
}

/// A figure that has no target.
pub(crate) fn figure(what: &str, value: impl std::fmt::Display) {
    println!("  {what:<58} {value}");
}

/// A figure, mostly a ratio, that should not be above `limit`.
pub(crate) fn verdict(what: &str, value: f64, limit: f64) {
    figure(what, format!("{value:.3}, against at most {limit:.3}: {}", if value <= limit { "met" } else { "MISSED" }));
}

/// What processes have in memory, in kB.
#[derive(Clone, Copy, Default)]
pub(crate) struct Memory {
    /// Each resident page, divided by the number of processes that share it.
    pub(crate) proportional: u64,
    /// Of that, what is no file's, and so cannot be dropped.
    pub(crate) anonymous: u64,
}

impl Memory {
    pub(crate) fn of(pids: &[u32]) -> Self {
        let rollups = Vec::from_iter(
            pids.iter().map(|pid| std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap()),
        );
        let sum = |field: &str| {
            let lines = rollups.iter().flat_map(|rollup| rollup.lines());
            lines.filter_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB")?.parse::<u64>().ok()).sum()
        };
        Self { proportional: sum("Pss:"), anonymous: sum("Pss_Anon:") }
    }

    pub(crate) fn print(self, what: &str) {
        let [all, anonymous] = [self.proportional, self.anonymous].map(|kilobytes| kilobytes as f64 / 1024.0);
        figure(what, format!("{all:.1} MiB, of which {anonymous:.1} MiB anonymous"));
    }
}

/// How long the present threads of these processes have run.
pub(crate) fn processor_time(pids: &[u32]) -> Duration {
    let threads = pids.iter().flat_map(|pid| std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten());
    let counts = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
    counts.map(|line| Duration::from_nanos(line.split(' ').next().unwrap().parse().unwrap())).sum()
}

mod figures;
mod plot;
mod report;

use std::{
    collections::BTreeSet,
    num::{NonZeroU32, NonZeroUsize},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

use rcode_ariel::{
    TaskId,
    reliability::{Model, Refusal, Study},
};
use rcode_files::{FileError, durable};

use self::report::Report;
use crate::{
    failure::Usage,
    script::{Script, SettingArgs},
    terminal::{remark, say, say_json},
    values::task_id,
    words::counted,
};

/// In seconds.
const PROGRESS_EVERY: u64 = 5;

#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    group = clap::ArgGroup::new("faults").required(true),
    group = clap::ArgGroup::new("losses"),
    after_help = "A time is written as in 500ms, 90min, 1000h, 30d or 1.5y; a rate as in 0.001/h, 2/30d or 500FIT; a \
    share as in 0.9 or 90%.\n\nExample:\n  \
    rcode reliability applets/restart.ariel applets/failover.ariel --mtbf 1000h --mission 30d --transient 80% --svg plot.svg"
)]
pub(crate) struct Args {
    /// The scripts, or applets; the others are compared with the first
    #[arg(required = true, value_name = "SCRIPT")]
    scripts: Vec<PathBuf>,
    /// How long the service should last
    #[arg(long, value_name = "TIME", value_parser = figures::time)]
    mission: f64,
    /// Draw the chances over time into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the outcome as JSON, with the curves
    #[arg(long)]
    json: bool,
    #[command(flatten, next_help_heading = "Faults")]
    faults: FaultArgs,
    /// The service is up while this many of the tasks in --of work
    #[arg(long, value_name = "N", requires = "of", help_heading = "Service")]
    need: Option<NonZeroUsize>,
    /// The tasks for --need, as in T1,T2,T3
    #[arg(long, value_name = "TASK", value_delimiter = ',', value_parser = task_id, requires = "need")]
    #[arg(help_heading = "Service")]
    of: Vec<TaskId>,
    /// The service is up while this guard holds; may be given several times
    #[arg(long, value_name = "GUARD", allow_hyphen_values = true, help_heading = "Service")]
    always: Vec<String>,
    #[command(flatten, next_help_heading = "Service")]
    timing: TimingArgs,
    #[command(flatten)]
    setting: SettingArgs,
    /// How many missions to try; four times as many halve the intervals
    #[arg(long, value_name = "N", default_value = "10000", value_parser = clap::value_parser!(u32).range(1..))]
    #[arg(help_heading = "Runs")]
    runs: u32,
    /// The same seed gives the same output
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Runs")]
    seed: u64,
    /// How many threads to use [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024), help_heading = "Runs")]
    threads: Option<u16>,
    /// Fail if the runs take longer than this
    #[arg(long, value_name = "TIME", default_value = "2min", value_parser = figures::time, help_heading = "Runs")]
    max_time: f64,
}

#[derive(clap::Args)]
struct FaultArgs {
    /// How often each task has a fault
    #[arg(long, group = "faults", value_parser = figures::rate)]
    rate: Option<f64>,
    /// The same, as the mean time between faults
    #[arg(long, group = "faults", value_name = "TIME", value_parser = figures::rate_of_mean)]
    mtbf: Option<f64>,
    /// The share of faults that a restart can cure
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = figures::share)]
    transient: f64,
    /// The chance that one restart cures such a fault
    #[arg(long, value_name = "SHARE", default_value = "1", value_parser = figures::share)]
    cure: f64,
    /// The share of faults that raise an error
    #[arg(long, value_name = "SHARE", default_value = "1", value_parser = figures::share)]
    coverage: f64,
    /// The share of a voting member's faults that are wrong answers, and not crashes
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = figures::share)]
    wrong: f64,
    /// The error code of a crash
    #[arg(long, default_value_t = 1)]
    code: i64,
    /// Whether a task that does not run can break too
    #[arg(long, value_enum, default_value_t = Spares::Hot)]
    spares: Spares,
    /// How often each node is lost [default: never]
    #[arg(long, group = "losses", value_name = "RATE", value_parser = figures::rate)]
    node_rate: Option<f64>,
    /// The same, as the mean time between losses
    #[arg(long, group = "losses", value_name = "TIME", value_parser = figures::rate_of_mean)]
    node_mtbf: Option<f64>,
    /// How long a lost node stays away [default: for ever]
    #[arg(long, requires = "losses", value_name = "TIME", value_parser = figures::time)]
    node_repair: Option<f64>,
}

#[derive(clap::Args)]
struct TimingArgs {
    /// The longest interruption that is not a failure
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = figures::time)]
    outage: f64,
    /// How long a task takes to start
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = figures::time)]
    startup: f64,
    /// The time between the requests to a redundant task, each of which judges its members
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = figures::time)]
    request_every: f64,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Spares {
    Hot,
    Cold,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let mut study = self.study()?;
        let mut scripts = Vec::new();
        for path in &self.scripts {
            let Script { program, invariants, .. } = Script::load(path, &self.always)?;
            study.setting = self.setting.load(&program)?;
            scripts.push((program, invariants));
        }
        let (began, reports) = (Instant::now(), AtomicU64::new(0));
        let estimates = study.estimate(&scripts, |done| {
            let spent = began.elapsed();
            let due = spent.as_secs() / PROGRESS_EVERY;
            if due > reports.load(Relaxed) && due > reports.fetch_max(due, Relaxed) {
                remark(&format!("{done} of {} runs after {} s", self.runs, spent.as_secs()));
            }
            spent.as_secs_f64() < self.max_time
        });
        let estimates = estimates.map_err(|refusal| self.explain(refusal))?;
        let report = Report { study: &study, scripts: &self.scripts, names: self.names(), estimates };
        // First, so that a mistake in the plot's path does not cost the figures.
        let said = if self.json { say_json(&report.json()) } else { say(&report.text()) };
        if let Some(path) = &self.svg {
            let is_plot = || path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
            let advice = "it is there, and is not an .svg file; choose another name for the plot";
            anyhow::ensure!(!path.exists() || is_plot(), "{}: {advice}", path.display());
            durable::replace(path, plot::draw(&report).as_bytes(), durable::PUBLIC)?;
        }
        said
    }

    fn study(&self) -> Result<Study, Usage> {
        let Self { faults, timing, .. } = self;
        let mut model = Model::new(faults.rate.or(faults.mtbf).unwrap_or_default(), self.mission);
        (model.transient, model.cure, model.coverage) = (faults.transient, faults.cure, faults.coverage);
        (model.wrong, model.code, model.hot_spares) = (faults.wrong, faults.code, faults.spares == Spares::Hot);
        model.node_rate = faults.node_rate.or(faults.node_mtbf).unwrap_or_default();
        model.node_repair = faults.node_repair;
        (model.outage, model.startup, model.request_every) = (timing.outage, timing.startup, timing.request_every);
        let mut study = Study::new(model);
        let of: BTreeSet<_> = self.of.iter().copied().collect();
        if let Some(need) = self.need.filter(|need| need.get() > of.len()) {
            return Err(Usage(format!("--need {need} is more than the {} in --of", counted(of.len(), "task"))));
        }
        study.need = self.need.map(|need| (need.get(), of));
        (study.runs, study.seed) = (NonZeroU32::new(self.runs).unwrap_or(study.runs), self.seed);
        let threads = self.threads.and_then(|count| NonZeroUsize::new(count.into()));
        study.threads = threads.or(std::thread::available_parallelism().ok()).unwrap_or(study.threads);
        Ok(study)
    }

    fn explain(&self, refusal: Refusal) -> anyhow::Error {
        match refusal {
            Refusal::Script(index, problem) => FileError::new(&self.scripts[index], problem).into(),
            Refusal::Abandoned(done) => anyhow::anyhow!(
                "only {done} of {} runs were done in {}; raise --max-time, or lower --runs or --mission",
                self.runs,
                figures::show_time(self.max_time)
            ),
            refusal => Usage(refusal.to_string()).into(),
        }
    }

    /// Each file's stem, or its whole path if another has the same stem.
    fn names(&self) -> Vec<String> {
        let is_unique = |path: &Path| self.scripts.iter().filter(|it| it.file_stem() == path.file_stem()).count() == 1;
        let names =
            self.scripts.iter().map(|path| path.file_stem().filter(|_| is_unique(path)).unwrap_or(path.as_ref()));
        names.map(|name| name.to_string_lossy().into_owned()).collect()
    }
}

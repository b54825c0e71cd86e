//! Programs that run once and within a time: hooks, commands for nodes, probes, metrics and acceptance tests.

use std::{
    fs::File,
    io::{self, Seek, Write},
    os::{fd::AsRawFd, unix::process::ExitStatusExt},
    path::Path,
    time::Duration,
};

use rcode_files::{FileError, describe};
use rustix::fs::{MemfdFlags, memfd_create};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

use super::{checkpoint::Checkpoints, probe};
use crate::{
    config::{Probe, Programs},
    resolver::Resolver,
    supervision::{Job, JobError, Jobs, Program, run_detached},
    toolset::{Errand, Exit},
};

/// Hooks that may run at once; and as many metrics and tests.
const AT_ONCE: usize = 16;
/// Metrics and tests that may run or wait.
const JUDGING: usize = 4096;
const POWER_TIMEOUT: Duration = Duration::from_secs(60);
/// Of what one writes.
const LOGGED_LINES: usize = 20;

/// What the cluster file gives the errands. One that has begun ends with what it began with.
pub(crate) struct Repertoire {
    programs: Programs,
    checkpoints: Checkpoints,
}

impl Repertoire {
    /// Also puts back the state folders of unfinished tries, unless the `earlier` one has them. This blocks.
    pub(crate) fn open(data: &Path, programs: Programs, earlier: Option<&Self>) -> Result<Self, FileError> {
        let none = Default::default();
        let in_use = earlier.map_or(&none, |earlier| &earlier.programs.states);
        Ok(Self {
            checkpoints: Checkpoints::open(data.join("checkpoints"), programs.states.clone(), in_use)?,
            programs,
        })
    }
}

pub(super) struct Errands {
    jobs: Jobs,
    resolver: Resolver,
    hooks: Semaphore,
    judges: Semaphore,
    judging: Semaphore,
}

impl Errands {
    pub(super) fn new(jobs: Jobs) -> Self {
        Self {
            jobs,
            resolver: Resolver::default(),
            hooks: Semaphore::new(AT_ONCE),
            judges: Semaphore::new(AT_ONCE),
            judging: Semaphore::new(JUDGING),
        }
    }

    /// An error goes on a sentence that names the program.
    pub(super) async fn run(&self, repertoire: &Repertoire, errand: Errand) -> Result<Exit, String> {
        let (programs, unlisted) = (&repertoire.programs, || "is not in this node's cluster file".to_owned());
        match errand {
            Errand::Hook(hook, arguments) => {
                let (program, limit) = programs.hooks.get(&hook).ok_or_else(unlisted)?;
                let (mut job, _place) = (job(program, *limit), self.hooks.acquire().await);
                job.program.arguments.extend(arguments.iter().map(i64::to_string));
                logged(&format!("hook {hook}"), self.execute(job).await, true)
            }
            Errand::Power(power, node) => {
                let program = programs.powers.get(&(power, node)).ok_or_else(unlisted)?;
                let ending = timeout(POWER_TIMEOUT, run_detached(program, self.jobs.open_files)).await;
                let status =
                    ending.map_err(|_| "has not ended within a minute")?.map_err(|why| format!("has failed: {why}"))?;
                Ok(Exit {
                    status: status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)),
                    ..Exit::default()
                })
            }
            Errand::Probe(task, limit) => self.probe(programs.probes.get(&task).ok_or_else(unlisted)?, limit).await,
            Errand::Measure(name, answers) => {
                let (program, limit) = programs.metrics.get(&name).ok_or_else(unlisted)?;
                let (mut job, _place) = (job(program, *limit), self.turn_to_judge().await?);
                let files = [in_memory(&answers[0])?, in_memory(&answers[1])?];
                job.program.arguments.extend(files.iter().map(path_of));
                logged(&format!("metric {name}"), self.execute(job).await, false)
            }
            Errand::Test { test, member, request, answer, timeout: limit } => {
                let program = programs.tasks.get(&test).ok_or_else(unlisted)?;
                // A short time-out is meant for a member that is running, not for a program that has to start.
                let (mut job, _place) = (job(program, limit.max(Duration::from_secs(5))), self.turn_to_judge().await?);
                let files = [in_memory(&request)?, in_memory(&answer)?];
                job.input = Some(in_memory(&[&answer, &b"\n"[..]].concat())?);
                let variables = [
                    ("RCODE_TASK_ID", member.0.to_string()),
                    ("RCODE_REQUEST_FILE", path_of(&files[0])),
                    ("RCODE_ANSWER_FILE", path_of(&files[1])),
                ];
                job.program.env.extend(variables.map(|(name, value)| (name.to_owned(), value)));
                logged(&format!("test {}", test.0), self.execute(job).await, true)
            }
            Errand::Checkpoint(task, step) => repertoire.checkpoints.take(task, step).await.map(|()| Exit::default()),
        }
    }

    async fn turn_to_judge(&self) -> Result<[SemaphorePermit<'_>; 2], String> {
        let waiting = self.judging.try_acquire().map_err(|_| format!("is not run, since {JUDGING} others wait"))?;
        Ok([waiting, self.judges.acquire().await.map_err(|error| error.to_string())?])
    }

    async fn probe(&self, probe: &Probe, limit: Duration) -> Result<Exit, String> {
        let outcome = match probe {
            Probe::Tcp(address) => {
                timeout(limit, async { probe::connect(&self.resolver, address).await.map(drop) }).await
            }
            Probe::Http(url) => timeout(limit, probe::get(&self.resolver, url)).await,
            Probe::Command(program) => {
                let (exit, errors) = self.execute(Job { is_repeated: true, ..job(program, limit) }).await?;
                let said: String =
                    String::from_utf8_lossy(&errors).lines().next().unwrap_or_default().chars().take(200).collect();
                let failure =
                    format!("exited with status {}{}{said}", exit.status, if said.is_empty() { "" } else { ": " });
                Ok(if exit.status == 0 { Ok(()) } else { Err(failure) })
            }
        };
        outcome.unwrap_or_else(|_| Err(too_slow(limit))).map(|()| Exit::default())
    }

    async fn execute(&self, job: Job) -> Outcome {
        let limit = job.limit;
        match self.jobs.run(job).await {
            Ok(ended) => Ok((Exit { status: ended.status, output: ended.output.into() }, ended.errors)),
            Err(JobError::TooSlow) => Err(too_slow(limit) + ", and is killed"),
            Err(JobError::Failed(why)) => Err(format!("has failed: {why}")),
        }
    }
}

/// How a program ended, and what it wrote to its standard error.
type Outcome = Result<(Exit, Vec<u8>), String>;

fn job(program: &Program, limit: Duration) -> Job {
    Job { program: program.clone(), input: None, limit, is_repeated: false }
}

fn too_slow(limit: Duration) -> String {
    format!("has not ended within {}", humantime::format_duration(limit))
}

fn logged(mark: &str, outcome: Outcome, with_output: bool) -> Result<Exit, String> {
    let (exit, errors) = outcome?;
    let texts = [if with_output { &exit.output[..] } else { &[] }, &errors].map(String::from_utf8_lossy);
    texts.iter().flat_map(|text| text.lines()).take(LOGGED_LINES).for_each(|line| tracing::info!("[{mark}] {line}"));
    Ok(exit)
}

fn in_memory(bytes: &[u8]) -> Result<File, String> {
    let make = || {
        let mut file = File::from(memfd_create("rcode-answer", MemfdFlags::CLOEXEC)?);
        file.write_all(bytes).and_then(|()| file.rewind()).map(|()| file)
    };
    make().map_err(|error: io::Error| format!("cannot be given its input: {}", describe(&error)))
}

/// A path by which a child reads it, for as long as this process holds it.
fn path_of(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}

//! Runs the program of an errand to its end or its time limit, and leaves none of its processes behind.

use std::{io, os::unix::process::ExitStatusExt, time::Duration};

use rcode_files::describe;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    process::{Child, Command},
    signal::unix::{SignalKind, signal},
    time::timeout,
};

use crate::{supervision::Program, toolset::Exit};

/// So much is kept of what it writes to each pipe.
const OUTPUT_BYTES: u64 = 16 << 10;

/// How a program ended, and what it wrote to its standard error.
pub(super) type Outcome = Result<(Exit, Vec<u8>), String>;

/// A program that is killed with its group if the node stops first.
struct Group(Child);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(leader) = unreaped(&self.0) {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
}

/// Until it is reaped, its number cannot be a stranger's.
fn unreaped(child: &Child) -> Option<Pid> {
    Pid::from_raw(child.id()? as i32)
}

/// Runs it to its end or its `limit`, and then kills what is left of its group.
pub(super) async fn execute(program: &Program, mut command: Command, limit: Duration) -> Outcome {
    let mut group = Group(command.spawn().map_err(|error| unstartable(program, &error))?);
    let child = &mut group.0;
    let (output, errors) = (child.stdout.take(), child.stderr.take());
    let (mut kept_output, mut kept_errors) = (Vec::new(), Vec::new());
    let ended = {
        let mut reading = std::pin::pin!(async {
            tokio::join!(keep(output, &mut kept_output), keep(errors, &mut kept_errors));
        });
        let mut ending = std::pin::pin!(end_with_group(child, limit));
        tokio::select! {
            () = &mut reading => ending.await,
            // One that has left the group may hold the pipes.
            ended = &mut ending => (ended, timeout(Duration::from_millis(50), reading).await).0,
        }
    };
    Ok((Exit { output: kept_output.into(), ..ended? }, kept_errors))
}

async fn end_with_group(child: &mut Child, limit: Duration) -> Result<Exit, String> {
    let Some(leader) = unreaped(child) else { return end_of(child).await };
    let ended = async {
        let mut endings = signal(SignalKind::child()).ok();
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        while let (Ok(None), Some(endings)) = (waitid(WaitId::Pid(leader), peek), &mut endings) {
            endings.recv().await;
        }
    };
    let is_in_time = timeout(limit, ended).await.is_ok();
    let _ = kill_process_group(leader, Signal::KILL);
    if is_in_time { end_of(child).await } else { Err(too_slow(limit) + ", and is killed") }
}

pub(super) async fn end_of(child: &mut Child) -> Result<Exit, String> {
    let status = child.wait().await.map_err(|error| format!("is lost: {}", describe(&error)))?;
    Ok(Exit { status: status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)), ..Exit::default() })
}

async fn keep(pipe: Option<impl AsyncRead + Unpin>, kept: &mut Vec<u8>) {
    if let Some(mut pipe) = pipe {
        let _ = (&mut pipe).take(OUTPUT_BYTES).read_to_end(kept).await;
        let _ = tokio::io::copy(&mut pipe, &mut tokio::io::sink()).await;
    }
}

pub(super) fn too_slow(limit: Duration) -> String {
    format!("has not ended within {}", humantime::format_duration(limit))
}

pub(super) fn unstartable(program: &Program, error: &io::Error) -> String {
    format!("has failed: {}", program.unstartable(error).text)
}

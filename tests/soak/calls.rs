//! Voted calls through every node, for as long as the soak lasts.

use std::{
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
    time::Duration,
};

use rcode_ariel::TaskId;

use crate::{
    cluster::{DOUBLER, NODES},
    harness::Site,
};

/// Between one caller's calls.
const PACE: Duration = Duration::from_millis(100);
/// Beyond the time after which a node gives a call up.
const HUNG: Duration = Duration::from_secs(60);

#[derive(Debug, Default, Clone)]
pub(crate) struct Tally {
    pub(crate) right: u64,
    /// The node said that there is no answer.
    pub(crate) refused: u64,
    /// The node that was asked was dead or frozen.
    pub(crate) unheard: u64,
    /// Wrong answers, and calls that never ended or were given up for silence.
    pub(crate) wrong: Vec<String>,
    /// Of each node: its right answers since its last failure, and what that was.
    pub(crate) streaks: [(u64, String); NODES.end as usize],
}

/// The callers stop when this is dropped.
pub(crate) struct Calls {
    tally: Arc<Mutex<Tally>>,
    over: Arc<AtomicBool>,
    callers: Vec<JoinHandle<()>>,
}

impl Calls {
    pub(crate) fn start(site: &Site) -> Self {
        let mut calls = Self { tally: Arc::default(), over: Arc::default(), callers: Vec::new() };
        for node in NODES {
            let (data, tally, over) = (site.path(&format!("node{node}")), calls.tally.clone(), calls.over.clone());
            calls.callers.push(std::thread::spawn(move || keep_calling(node, &data, &tally, &over)));
        }
        calls
    }

    /// So that a caller that is stuck cannot pass on the strength of earlier answers.
    pub(crate) fn begin_streaks(&self) {
        self.tally.lock().unwrap().streaks.fill((0, "none has ended".to_owned()));
    }

    /// The counts so far, or else the wrong answers.
    pub(crate) fn tally(&self) -> Result<Tally, String> {
        let tally = self.tally.lock().unwrap().clone();
        if tally.wrong.is_empty() { Ok(tally) } else { Err(tally.wrong.join("; ")) }
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        self.over.store(true, Ordering::Relaxed);
        self.callers.drain(..).for_each(|caller| drop(caller.join()));
    }
}

fn keep_calling(node: u32, data: &Path, tally: &Mutex<Tally>, over: &AtomicBool) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    // No two calls have the same answer, so one that goes to the wrong call shows.
    for number in (u64::from(node)..).step_by(NODES.len()).take_while(|_| !over.load(Ordering::Relaxed)) {
        let call = rcode_node::call(data, TaskId(DOUBLER), number.to_string().into());
        let outcome = runtime.block_on(async { tokio::time::timeout(HUNG, call).await });
        let mut guard = tally.lock().unwrap();
        let Tally { right, refused, unheard, wrong, streaks } = &mut *guard;
        let streak = &mut streaks[node as usize];
        match outcome {
            Ok(Ok(Ok(answer))) if answer == (2 * number).to_string().as_bytes() => {
                (*right, streak.0) = (*right + 1, streak.0 + 1);
            }
            Ok(Ok(Ok(answer))) => {
                wrong.push(format!("node {node} gave {} for twice {number}", String::from_utf8_lossy(&answer)));
            }
            Ok(Ok(Err(why))) if why.contains("no verdict came in time") => {
                wrong.push(format!("node {node} waited in vain for the verdict on {number}"));
            }
            Ok(Ok(Err(why))) => (*refused, *streak) = (*refused + 1, (0, why)),
            Ok(Err(why)) => (*unheard, *streak) = (*unheard + 1, (0, why.to_string())),
            Err(_) => wrong.push(format!("node {node} never ended the call of {number}")),
        }
        drop(guard);
        std::thread::sleep(PACE);
    }
}

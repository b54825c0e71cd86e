//! What a supervisor of ten sleeping tasks costs.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    report::{Memory, figure, heading, verdict},
    supervisors::Supervisor,
};

const TASKS: usize = 10;
const SPAN: Duration = Duration::from_secs(10);

/// Its memory, and the percentage of a core that it takes. It has restarted a task, so that code counts too.
fn measure(name: &str, mut supervisor: Supervisor) -> (Memory, f64) {
    supervisor.kill(1);
    // Until threads that were needed only at the start have ended.
    sleep(Duration::from_secs(11));
    let pids = supervisor.processes();
    let (before, began) = (crate::report::processor_time(&pids), Instant::now());
    sleep(SPAN);
    let share = 100.0 * (crate::report::processor_time(&pids) - before).div_duration_f64(began.elapsed());
    let memory = Memory::of(&pids);
    memory.print(&format!("{name}: memory of its {} processes", pids.len()));
    figure(&format!("{name}: percent of a core"), format!("{share:.3}"));
    (memory, share)
}

pub(crate) fn run() {
    heading("Idle, with ten tasks");
    let (theirs, _) = measure("supervisord", Supervisor::supervisord(TASKS));
    let (ours, share) = measure("rcode", Supervisor::rcode(1, TASKS));
    verdict("memory, over supervisord's", ours.proportional as f64 / theirs.proportional as f64, 1.0 / 3.0);
    figure("anonymous memory, over supervisord's", format!("{:.3}", ours.anonymous as f64 / theirs.anonymous as f64));
    verdict("percent of a core", share, 1.0);
}

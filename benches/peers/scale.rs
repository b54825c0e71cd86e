//! Whether ten times the tasks, and ten times the kills, take more than ten times as long.

use std::{thread::sleep, time::Duration};

use crate::{
    report::{Memory, Times, heading, verdict},
    supervisors::Supervisor,
};

const ROUNDS: usize = 40;

pub(crate) fn run() {
    let mut nodes = [100, 1000].map(|tasks| (Supervisor::rcode(1, tasks), tasks / 10, Times::default()));
    for _ in 0..ROUNDS {
        for (node, kills, times) in &mut nodes {
            sleep(Duration::from_millis(300));
            times.0.push(node.kill(*kills));
        }
    }
    heading("From the first SIGKILL of many until the last replacement is in main");
    for (node, kills, times) in &nodes {
        times.print(&format!("{kills} of {} tasks", node.tasks.len()));
        Memory::of(&node.processes()).print("  memory of the node and its keepers");
    }
    verdict("ten times as many, over the fewer", nodes[1].2.over(&nodes[0].2), 10.0);
}

//! Any bytes decode or are refused, and what the verifier passes runs within its bound, and replays from its
//! recording.
//!
//!     cargo fuzz run -s none decoder -- -max_total_time=600
#![no_main]

use std::sync::Arc;

use rcode_ariel::{Cluster, Database, NodeId, Program, Recording, Rint, Snapshot, TaskId, replay};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(program) = Program::decode(bytes).map(Arc::new) else { return };
    assert_eq!(program.encode(), bytes);
    program.listing("one\ntwo\nthree");
    program.timeouts();
    let _ = program.fits(&Cluster::default());

    // The bound is for the tasks and nodes that the program names, so the database holds just those.
    let requirements = program.requirements();
    let named = |heading| {
        let names = requirements.iter().filter(move |(own, _)| *own == heading).flat_map(|(_, names)| names);
        names.map(|name| name[1..].parse::<u32>().expect("an id follows the letter"))
    };
    let nodes: Vec<_> = named("nodes").map(NodeId).collect();
    let mut hosts = nodes.iter().copied().cycle();
    let mut database = Database::new(named("tasks").map(|id| (TaskId(id), hosts.next())), nodes.iter().copied());

    let mut rint = Rint::new(Arc::clone(&program));
    for round in 0..3 {
        for task in named("tasks").skip(round).step_by(2) {
            database.report_error(TaskId(task), round as i64);
            database.report_phase(TaskId(task), 1);
        }
        nodes.iter().skip(round).take(1).for_each(|node| database.report_down(*node));
        let (mut snapshots, mut actions) = (Vec::new(), Vec::new());
        while snapshots.is_empty() || rint.paused() {
            rint = Rint::recall(Arc::clone(&program), &rint.memory());
            snapshots.push(Snapshot::of(&rint, &database));
            actions.extend(rint.run(&mut database).steps.iter().map(|step| step.action.to_string()));
        }
        assert!(actions.len() as u64 <= program.bound().actions);
        assert_eq!(replay(&program, &Recording::of(&snapshots, "one\ntwo").scenario), Ok(actions));
    }
});

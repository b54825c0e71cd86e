//! How long the compiler, RINT and the explorer take: `cargo bench -p rcode-ariel`.

use std::sync::Arc;

use divan::{Bencher, black_box};
use rcode_ariel::{Database, Explorer, Program, Rint, TaskId, compile};

fn main() {
    divan::main();
}

fn program(script: &str) -> Program {
    let compiled = compile("bench.ariel".as_ref(), script, &mut |_: &_| Err("no headers".into()));
    assert_eq!(compiled.diagnostics.render(false), "");
    compiled.program.expect("there are no errors")
}

/// Ten lines for each task: its declaration, and a section that restarts it or calls in its neighbour.
fn script(tasks: u32) -> String {
    let lines = |task| {
        let (node, next) = (task % 4, (task + 1) % tasks);
        format!(
            "TASK {task} = \"worker{task}\" IS NODE {node}
             IF [ TRANSIENT T{task} AND ERRN(T{task}) < 5 ] THEN
                 RESTART T{task}
             ELIF [ FAULTY T{task} OR PHASE(T{task}) == 9 ] THEN
                 STOP T{task}
                 IF [ RUNNING T{next} ] THEN
                     SEND 7 @1
                 FI
             FI
             # The end of task {task}.\n"
        )
    };
    (0..tasks).map(lines).collect()
}

#[divan::bench(args = [10_000, 100_000], sample_count = 20)]
fn compile_lines(bencher: Bencher, lines: u32) {
    let script = script(lines / 10);
    bencher.bench(|| program(black_box(&script)));
}

/// An error, and the run in which one of ten sections restarts its task.
#[divan::bench]
fn run_ten_sections(bencher: Bencher) {
    let mut rint = Rint::new(program(&script(10)).into());
    let database = Database::new((0..10).map(|task| (TaskId(task), None)), []);
    bencher.with_inputs(|| database.clone()).bench_local_refs(|database| {
        database.report_error(TaskId(5), 1);
        assert_eq!(rint.run(database).steps.len(), 1);
    });
}

#[divan::bench(args = [false, true], sample_count = 5)]
fn verify_double_faults_of_twenty_tasks(bencher: Bencher, bursts: bool) {
    let program = Arc::new(program(&script(20)));
    let mut explorer = Explorer::default();
    explorer.bursts = bursts;
    bencher.bench(|| assert!(explorer.explore(&program, |_| {}).complete));
}

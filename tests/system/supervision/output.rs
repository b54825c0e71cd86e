//! Standard error that is slow, non-blocking, full or never read.

use std::{
    fs,
    io::{self, PipeReader, Read},
    process::Stdio,
};

use crate::harness::{Daemon, Site, each, is_alive, task, task_in, wait_until, worker};

#[test]
fn output_is_marked_and_whole_and_a_reader_that_stalls_does_not_stall_recovery() {
    let mut site = Site::running(1, &worker(1, 0));
    site.await_run(1, 1);
    site.switch("calm").ok();
    site.stop_node(0);
    let flood = |id, stream| {
        task(
            id,
            0,
            &format!("exec >&{stream}; seq 200000; printf 'last\\033[2J'; touch written-{id}; exec sleep 1000"),
            "",
        )
    };
    site.configure(1, &(worker(1, 0) + &flood(2, 2) + &flood(3, 1)));
    let mut node = Daemon::start(site.node_command(0).stderr(Stdio::piped()));
    site.await_run(2, 1);
    site.await_run(1, 2);
    (0..3).for_each(|_| assert!(is_alive(site.kill_and_await_restart(1))));
    // The node holds no queue: the task waits.
    let written = || [2, 3].map(|id| site.path(&format!("written-{id}")).exists());
    assert_eq!(written(), [false; 2]);
    let mut stderr = node.0.stderr.take().unwrap();
    let reader = std::thread::spawn(move || {
        let mut all = String::new();
        stderr.read_to_string(&mut all).map(|_| all)
    });
    wait_until("all is written", || written() == [true; 2]);
    assert_eq!(node.stop(), Some(0));
    let log = reader.join().unwrap().unwrap();
    let expected = (1..=200_000).map(|number| number.to_string()).chain(["last\\u{1b}[2J".to_owned()]);
    for mark in ["[task 2] ", "[task 3] "] {
        assert!(log.lines().filter_map(|line| line.strip_prefix(mark)).eq(expected.clone()), "{mark}");
    }
}

/// A pipe that is full, and whose writing end does not block.
fn full_pipe() -> (PipeReader, Stdio) {
    let (reader, writer) = io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&writer, true).unwrap();
    while rustix::io::write(&writer, b"\n").is_ok() {}
    (reader, writer.into())
}

#[test]
fn no_line_is_lost_on_a_standard_error_or_output_that_does_not_block() {
    let site = Site::new();
    site.configure(1, &task(1, 0, "seq 20000; echo done > done; exec sleep 1000", ""));
    let (reader, writer) = full_pipe();
    let node = Daemon::start(site.node_command(0).stderr(writer));
    site.await_status(Some(0), "the task runs", |status| task_in(status, 1)["state"] == "running");
    let reading = std::thread::spawn(move || io::read_to_string(reader).unwrap());
    wait_until("all is written", || site.path("done").exists());
    assert_eq!(node.stop(), Some(0));
    let log = reading.join().unwrap();
    assert!(log.lines().filter_map(|line| line.strip_prefix("[task 1] ")?.parse::<u32>().ok()).eq(1..=20000));
    assert!(log.contains("T1 started"), "the node's own lines are lost");

    let (reader, writer) = full_pipe();
    let mut command = Daemon::start(site.command(&["check", "applets/restart.ariel"]).stdout(writer));
    let waits = || fs::read_to_string(format!("/proc/{}/wchan", command.pid())).is_ok_and(|call| call.contains("poll"));
    // Not every kernel says where a process waits.
    (0..200).take_while(|_| !waits()).for_each(|_| std::thread::sleep(std::time::Duration::from_millis(5)));
    assert_eq!(io::read_to_string(reader).unwrap().trim(), site.run(&["check", "applets/restart.ariel"]).ok().trim());
    assert_eq!(command.wait(), Some(0));
}

#[test]
fn lines_that_cannot_be_written_are_counted_once_that_works_again() {
    let site = Site::new();
    let script = "seq 100000 >&2; touch done; while sleep 0.05; do echo more >&2; done";
    site.configure(1, &task(1, 0, script, ""));
    // A named pipe fails each write for as long as it has no reader, as a full disk would.
    rustix::fs::mkfifoat(rustix::fs::CWD, site.path("log"), 0o600.into()).unwrap();
    let reader = fs::File::options().read(true).write(true).open(site.path("log")).unwrap();
    let writer = fs::File::options().write(true).open(site.path("log")).unwrap();
    drop(reader);
    let _node = Daemon::start(site.node_command(0).stderr(writer));
    wait_until("the task goes on", || site.path("done").exists());
    let _reader = site.spawn("copy", &mut site.program("cat", &["log"]));
    site.await_log("copy", "lines of T1 were dropped: standard error could not be written");
    site.await_log("copy", "log lines were dropped");
}

#[test]
fn crash_loops_keep_no_descriptors_for_a_log_that_nobody_reads() {
    const LOOPS: u32 = 20;
    let mut site = Site::scripted(1, &worker(1, 0), "IF [ FAULTY T* ] THEN RESTART @1 FI");
    site.await_run(1, 1);
    site.stop_node(0);
    let loops = (2..2 + LOOPS).map(|id| task(id, 0, "echo out; echo errors >&2; exit 3", ""));
    site.configure(1, &(worker(1, 0) + &loops.collect::<String>()));
    let (reader, writer) = full_pipe();
    // All that a node of this size asks for.
    let limit = format!("ulimit -n {}; exec \"$0\" \"$@\"", 8 * (LOOPS + 1) + 4 + 64);
    let plain = site.node_command(0);
    let mut command = site.program("sh", &["-c", &limit]);
    let node = Daemon::start(command.arg(plain.get_program()).args(plain.get_args()).stderr(writer));
    drop(command);
    (2..2 + LOOPS).for_each(|id| assert!(site.await_run(id, 8) > 0));
    site.kill_and_await_restart(1);
    let status = site.status(Some(0));
    assert!(
        each(&status["nodes"][0]["tasks"]).skip(1).all(|task| task["last_error"] == "exited with status 3"),
        "{status}"
    );
    let reading = std::thread::spawn(move || io::read_to_string(reader).unwrap());
    assert_eq!(node.stop(), Some(0));
    assert!(reading.join().unwrap().contains("the standard output of an earlier run of T2 was dropped"));
}

//! What a node's launcher leaves behind reaches neither the node nor its programs.

use crate::harness::{Outcome, Signal, Site, signal, wait_for, worker};

/// Prints what it has inherited. No shell comes first, since one may clean up.
const REPORT: &str = r#"
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
int main(int count, char **words) {
    char line[256];
    int has_stray = fcntl(47, F_GETFD) >= 0 || getenv("LISTEN_FDS") || getenv("JOURNAL_STREAM");
    FILE *status = fopen("/proc/self/status", "r"), *report = fopen(words[1], "w");
    while (fgets(line, sizeof line, status))
        if (!strncmp(line, "SigBlk", 6) || !strncmp(line, "SigIgn", 6)) fputs(line, report);
    fprintf(report, "stray: %d\n", has_stray);
}"#;

#[test]
fn signals_descriptors_and_variables_of_the_launcher_are_not_passed_on() {
    let mut site = Site::new();
    site.write("careless.c", include_str!("careless.c"));
    site.write("report.c", REPORT);
    for name in ["careless", "report"] {
        Outcome::of(&mut site.program("cc", &["-o", name, &format!("{name}.c")])).ok();
    }
    let rest = "[[task]]\nid = 2\nnode = 0\noneshot = true\ncommand = [\"./report\", \"of-task\"]\n\
                [[hook]]\nid = 1\ncommand = [\"./report\", \"of-hook\"]\n";
    site.configure(1, &(worker(1, 0) + rest));
    site.write("cluster.toml", site.read("cluster.toml") + "reboot = [\"./report\", \"of-reboot\"]\n");
    site.start_broker();
    site.write("restart.ariel", "IF [ FAULTY T1 ] THEN CALL 1; RESTART T1; REBOOT N0 FI");
    site.publish("restart.ariel").ok();
    let (plain, mut command) = (site.node_command(0), site.program("./careless", &[]));
    command.arg(plain.get_program()).args(plain.get_args()).env("LISTEN_FDS", "1").env("JOURNAL_STREAM", "8:9");
    site.nodes.insert(0, site.spawn("node0", &mut command));
    site.await_applet("restart", 1);
    site.nodes[&0].signal(Signal::HUP);
    site.await_log("node0", "reloaded the cluster file");
    signal(site.await_run(1, 1), Signal::KILL);
    for name in ["of-task", "of-hook", "of-reboot"] {
        let report = wait_for(name, || Some(site.read(name)).filter(|report| report.contains("stray")));
        assert_eq!(report, "SigBlk:\t0000000000000000\nSigIgn:\t0000000000000000\nstray: 0\n", "{name}");
    }
    site.stop_node(0);
}

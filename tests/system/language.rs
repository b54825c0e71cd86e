//! The commands for scripts.

use std::{io::Write, process::Stdio};

use serde_json::{Value, json};

use crate::harness::{Site, each, spare, worker};

#[test]
fn check_goes_through_every_file_and_places_errors_for_editors() {
    let site = Site::new();
    site.write("ids.h", "#define WORKER 1\n#define RATE 1.5\n");
    site.write("bad.ariel", "INCLUDE \"ids.h\"\nIF [ FAULTY T{WROKER} ] THEN\n  SEND {RATE} T1\nFI\n");
    site.write("warned.ariel", "IF [ FAULTY T1 ] THEN CALL 1 FI\n");
    let files = ["check", "bad.ariel", "lost.ariel", "warned.ariel", "policies/plant.toml", "cluster.toml"];
    let plain = site.run(&files);
    assert_eq!(plain.stdout, "checked 5 files: 3 errors, 1 warning\n");
    assert!(plain.fails(1, "--> bad.ariel:2:14").contains("did you mean `{WORKER}`?"));
    let outcome = site.run(&[&files[..], &["--json"]].concat());
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    let places: Value =
        each(&report["diagnostics"]).map(|found| json!([found["severity"], found["file"], found["line"]])).collect();
    assert_eq!(
        places,
        json!([
            ["error", "ids.h", 2],
            ["error", "bad.ariel", 2],
            ["error", "lost.ariel", null],
            ["warning", "warned.ariel", 1]
        ])
    );
    assert_eq!((outcome.code, outcome.stderr.as_str()), (Some(1), ""));
    site.run(&["check", "warned.ariel"]).ok();
    site.run(&["check", "warned.ariel", "--deny-warnings"]).fails(1, "never-retired");
}

#[test]
fn a_cluster_file_is_not_taken_for_a_policy_because_of_a_task_s_variables() {
    let site = Site::new();
    site.configure(1, &(worker(1, 0) + "[task.env]\nprofile = \"fast\"\ndefault_port = \"80\"\n"));
    assert_eq!(site.run(&["check", "cluster.toml"]).ok(), "checked 1 file: 0 errors, 0 warnings\n");
}

/// `text` as people and their tools save it.
fn forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.trim_end().chars().map(|c| c as u8).collect(),
    ]
}

#[test]
fn files_mean_the_same_in_every_encoding_and_compile_to_the_same_bytes() {
    let site = Site::new();
    site.configure(1, &(worker(1, 0) + &spare(2, 0)));
    let clean = [
        ("ids.h", "/* café */\n#define\tSPARE\t2\n".to_owned()),
        (
            "a.ariel",
            "INCLUDE \"ids.h\" # café\nIF\t[ FAULTY T1 AND NOT STARTED T{SPARE} ] THEN STOP T1; LOG \"é\" FI\n"
                .to_owned(),
        ),
        ("events", "# café\nerror T1\n".to_owned()),
        ("expected", "> error T1\nSTOP T1\nLOG \"é\"\n".to_owned()),
        ("cluster.toml", format!("# café\n{}", site.read("cluster.toml"))),
        ("policies/plant.toml", format!("# café\n{}", site.read("policies/plant.toml"))),
        ("release.pub", site.read("release.pub")),
        ("cluster.secret", site.read("cluster.secret")),
    ];
    clean.iter().for_each(|(name, text)| site.write(name, text));
    site.run(&["compile", "a.ariel", "-o", "clean.applet"]).ok();
    for form in 0..4 {
        clean.iter().for_each(|(name, text)| site.write(name, &forms(text)[form]));
        site.run(&["check", "policies/plant.toml"]).ok();
        site.run(&["simulate", "a.ariel", "--events", "events", "--expect", "expected", "--cluster", "cluster.toml"])
            .ok();
        site.run(&["compile", "a.ariel"]).ok();
        assert_eq!(std::fs::read(site.path("a.applet")).unwrap(), std::fs::read(site.path("clean.applet")).unwrap());
    }
}

#[test]
fn simulate_reads_standard_input_and_fails_with_a_diff() {
    let site = Site::new();
    site.write("expected", "> error T1\nSTOP T1\n");
    let mut command =
        site.command(&["simulate", "applets/restart.ariel", "--events", "-", "--expect", "expected", "--trace"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"error T1").unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("FAULTY T* is true: T1 has error 1 pending"));
    assert!(
        output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("-STOP T1\n+RESTART T1\n")
    );
}

#[test]
fn a_finding_of_verify_replays_in_simulate() {
    let site = Site::new();
    let verify =
        ["verify", "applets/failover.ariel", "--waiting", "T2", "--always", "RUNNING T1", "--out", "found", "--json"];
    let outcome = site.run(&verify);
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert!(
        outcome.code == Some(1) && report["complete"] == true && report["findings"][0]["kind"] == "invariant",
        "{report}"
    );
    let replayed = site
        .run(&["simulate", "applets/failover.ariel", "--events", report["findings"][0]["file"].as_str().unwrap()])
        .ok();
    assert!(replayed.starts_with("> waiting T2\n> error T1\nSTOP T1\n"), "{replayed}");
    let bounded = site.run(&["verify", "applets/restart.ariel", "--max-states", "2"]);
    assert!(bounded.code == Some(1) && bounded.stdout.contains("stopped at the bound of 2 states"), "{bounded:?}");
}

#[test]
fn listing_and_inspect_show_the_code_beside_its_source() {
    let site = Site::new();
    let listing = site.run(&["compile", "applets/restart.ariel", "--listing", "-o", "r.applet"]).ok();
    assert!(
        listing
            .lines()
            .any(|line| line.starts_with("0000  TEST FAULTY T*") && line.ends_with("3 | IF [ FAULTY T* ] THEN")),
        "{listing}"
    );
    assert!(site.run(&["inspect", "r.applet"]).ok().ends_with(&listing));
    let report: Value = serde_json::from_str(&site.run(&["inspect", "applets/failover.ariel", "--json"]).ok()).unwrap();
    assert_eq!(report["requires"]["tasks"], json!(["T1", "T2"]));
}

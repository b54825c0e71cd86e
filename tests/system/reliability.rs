//! `rcode reliability`. The model itself is held to its formulas in the language's own tests.

use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Outcome, Site, each, spare, worker};

const BOTH: &str =
    "applets/restart.ariel applets/failover.ariel --mtbf 1000h --mission 30d --transient 50% --runs 2000";

fn run(site: &Site, line: &str) -> Outcome {
    site.run(&["reliability"].into_iter().chain(line.split_whitespace()).collect::<Vec<_>>())
}

fn report(site: &Site, line: &str) -> Value {
    serde_json::from_str(&run(site, &format!("{line} --json")).ok()).unwrap()
}

#[track_caller]
fn holds(interval: &Value, exact: f64) {
    let [low, high] = ["low", "high"].map(|bound| interval[bound].as_f64().unwrap());
    assert!((low..=high).contains(&exact) && high - low < 0.06, "{exact} is not in {interval}");
}

#[test]
fn json_has_each_chance_with_its_curve_and_its_gain() {
    let report = report(&Site::new(), BOTH);
    let (r, scripts) = ((-0.72_f64).exp(), &report["scripts"]);
    assert!((report["single_unit"].as_f64().unwrap() - r).abs() < 1e-12);
    holds(&scripts[0]["chance"], r.sqrt());
    holds(&scripts[0]["curve"][50], r.powf(0.25));
    // The first task must have no fault at all, or the hot spare no permanent one.
    holds(&scripts[1]["gain"], r * (1.0 - r.sqrt()));
    let told: Value = each(scripts).map(|it| json!([it["name"], it["spares"], it["curve"][100]["time_s"]])).collect();
    assert_eq!(told, json!([["restart", [2], 2_592_000.0], ["failover", [2], 2_592_000.0]]));
}

#[test]
fn a_seed_gives_the_same_bytes_on_any_number_of_threads() {
    let site = Site::new();
    let output = |more| (run(&site, &format!("{BOTH} --json --svg plot.svg {more}")).ok(), site.read("plot.svg"));
    let first = output("--threads 1 --seed 7");
    assert!(first == output("--threads 7 --seed 7"));
    assert!(report(&site, BOTH)["scripts"] != report(&site, &format!("{BOTH} --seed 7"))["scripts"]);
}

#[test]
fn a_cluster_file_gives_the_spares_and_the_nodes_that_fail() {
    let site = Site::new();
    site.configure(2, &(worker(1, 0) + &spare(2, 1)));
    let line =
        "applets/restart.ariel applets/failover.ariel --cluster cluster.toml --rate 0 --node-rate 1/y --mission 1y";
    let (report, r) = (report(&site, &format!("{line} --runs 2000")), (-1.0_f64).exp());
    holds(&report["scripts"][0]["chance"], r);
    holds(&report["scripts"][1]["chance"], 2.0 * r - r * r);
}

#[test]
fn the_plot_escapes_names_and_stays_finite_at_the_extremes() {
    let site = Site::new();
    site.write("<a&b>\u{1b}.ariel", site.read("applets/restart.ariel"));
    for figures in ["--rate 0 --mission 1ms", "--rate 1000/s --mission 1000y", "--rate 1e-300/y --mission 1s"] {
        run(&site, &format!("<a&b>\u{1b}.ariel {figures} --runs 1 --svg plot.svg")).ok();
        let plot = site.read("plot.svg");
        assert!(plot.contains("&lt;a&amp;b&gt;") && !plot.contains(['\u{1b}']), "{plot}");
        assert!(!plot.contains("NaN") && !plot.contains("inf,") && !plot.contains("\"inf"), "{plot}");
    }
}

#[test]
fn the_plot_in_the_manual_is_what_its_command_draws() {
    let (site, root) = (Site::new(), Path::new(env!("CARGO_MANIFEST_DIR")));
    let read = |name| std::fs::read_to_string(root.join(name)).unwrap();
    let page = read("docs/reliability.md");
    for (name, rest) in page.split("```ariel ").skip(1).filter_map(|block| block.split_once('\n')) {
        site.write(name, rest.split_once("```").unwrap().0);
    }
    let command = page.lines().find(|line| line.ends_with("--svg reliability.svg")).unwrap();
    run(&site, command.strip_prefix("$ rcode reliability").unwrap()).ok();
    assert!(site.read("reliability.svg") == read("docs/reliability.svg"), "draw it again: {command}");
}

#[test]
fn mistakes_say_what_to_write_and_long_work_is_cut_short() {
    let site = Site::new();
    for (figures, code, message) in [
        ("--mission 30d", 2, "--rate"),
        ("--rate 0.001 --mission 30d", 2, "as in 0.001/h"),
        ("--rate 1/h --mtbf 1h --mission 30d", 2, "cannot be used with"),
        ("--mtbf 1h --mission 30", 2, "a number and a unit"),
        ("--mtbf 1h --mission 0s", 2, "the mission must be from 1 ms to 1000 years"),
        ("--rate 1e300/s --mission 1h", 2, "the rate of faults must be"),
        ("--mtbf 1h --mission 1h --coverage NaN", 2, "as in 0.9 or 90%"),
        ("--mtbf 1h --mission 1h --need 2 --of T1,T1", 2, "more than the 1 task in --of"),
        ("--mtbf 1h --mission 1h --need 2 --of T1,T2", 1, "failover.ariel: the service (2 of T1, T2) is down before"),
        ("--mtbf 1h --mission 1h --node-mtbf 1y", 1, "give a cluster file"),
        ("--mtbf 1h --mission 1h --runs 1 --svg applets/restart.ariel", 1, "is not an .svg file"),
        ("--mtbf 1h --mission 1h --runs 1 --svg lost/plot.svg", 1, "lost/plot.svg"),
        ("--mtbf 1min --mission 1000y --transient 1 --max-time 100ms", 1, "only 0 of 10000 runs were done in 0.1s"),
    ] {
        run(&site, &format!("applets/failover.ariel {figures}")).fails(code, message);
    }
}

//! Commands, flags, files, JSON fields, routes and metrics are still as the release had them.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{
    Version::{self, New, Old},
    comparison::{await_kept, losses},
    old_site, outputs, release,
};
use crate::{
    harness::{Site, puppet, spare, wait_until, worker},
    monitor::get,
};

const LISTINGS: [&str; 12] = [
    "status --json",
    "status --json --node node0",
    "events --json",
    "events --json --node node0",
    "replay applets/failover.ariel --json",
    "profile explain plant --json",
    "applet list --json",
    "applet show restart@1 --source",
    "trial list --json",
    "token list --json",
    "log --kind publish --json",
    "log --kind switch --json",
];
/// Times, processes and whatever comes of a site's keys and addresses; then sentences.
const VARYING: &str = "age_ms round_trip_us unix_ms time when published issued started recovery_us us revision sequence \
                       value score_now pid id digest signers fingerprint cluster broker brokers who \
                       reason detail because what why";

/// For each metric its type, and the values of its labels.
fn metrics(address: &str, token: &str) -> Value {
    let mut metrics = json!({});
    for line in get(address, "/metrics", token.trim()).1.lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
            metrics[name]["type"] = json!(kind);
        } else if let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#')) {
            let labels = labels.split_once('}').unwrap().0.split(',');
            for (label, value) in labels.map(|pair| pair.split_once('=').unwrap()) {
                let varies = matches!(label, "cluster" | "version");
                metrics[name]["labels"][label][if varies { "any" } else { value }] = json!(true);
            }
        }
    }
    metrics
}

/// A site on which the `commands` have done one of everything.
fn tour(broker: Version, node: Version, commands: Version) -> Site {
    let mut site = old_site();
    let [broker_http, node_http] = [6, 5].map(|index| site.addresses[index].to_string());
    site.configure(1, &["allow_injection = true\n", &worker(1, 0), &spare(2, 0), &puppet(9, 0, "")].concat());
    site.edit("policies/plant.toml", "# when = \"emi > 0.7", "when = \"emi > 0.7 || round_trip_ms < 0");
    site.write(
        "restart.ariel",
        "WATCHDOG 10 WATCHES T9 HEARTBEATS EVERY 600 S END; STABLE MEMORY 1 CONFIRMATIONS 1 END
         IF [ FAULTY T1 ] THEN RESTART T1 FI",
    );
    broker.on(&mut site).start_broker_with(&["--http", &broker_http]);
    let mut command = node.on(&mut site).node_command(0);
    site.nodes.insert(0, site.spawn("node0", command.args(["--http", &node_http])));
    commands.on(&mut site);
    for line in ["publish restart.ariel --key release.key", "publish applets/failover.ariel --key release.key"] {
        site.rcode(line).ok();
    }
    site.await_applet("restart", 1);
    for line in [
        "reading set plant emi 0.1 --ttl 1h",
        "profile switch plant storm --wait",
        "profile auto plant --wait",
        "profile switch plant calm --wait",
        "compile applets/failover.ariel -o signed.applet",
        "sign signed.applet --key release.key --version 2",
        "publish signed.applet",
        "applet diff restart@1 applets/restart.ariel",
        "applet rollback failover@1 --key release.key",
        "trial start applets/failover.ariel --key release.key",
        "trial promote failover",
        "token create roof --role sensor",
        "token rotate roof",
        "token create ops --role admin",
        "token revoke ops",
        "export all.backup",
        "import all.backup",
        "trial start restart.ariel --key release.key",
    ] {
        site.rcode(line).ok();
    }
    site.await_applet("restart", 2);
    site.await_run(1, 1);
    for line in ["heartbeat", "write 1 key kept", "send 9 hello"] {
        site.begin(9, &format!("{} task {line}", site.binary)).outcome().ok();
    }
    assert_eq!(site.begin(9, &format!("{} task read 1 key", site.binary)).outcome().ok(), "kept\n");
    site.rcode("inject crash T1 --node node0").ok();
    site.await_status(None, "the broker has heard of the recovery", |status| {
        status["trials"][0]["tried"]["recovered"] == 1 && status["nodes"][0]["round_trip_us"].is_number()
    });
    wait_until("the broker has the incident", || {
        site.listing(&["events"], None)["incidents"][0]["outcome"] == "recovered"
    });
    site
}

fn look(site: &Site) -> Value {
    let mut seen = outputs(site, &LISTINGS);
    let incident = seen["events --json"]["incidents"][0]["id"].as_str().unwrap().to_owned();
    seen["explain"] = site.listing(&["explain", &incident], None);
    let [broker_http, node_http] = [6, 5].map(|index| site.addresses[index].to_string());
    let token = site.read("broker/read.token");
    seen["broker's metrics"] = metrics(&broker_http, &token);
    seen["node's metrics"] = metrics(&node_http, &site.read("node0/metrics.token"));
    for route in ["/", "/api/me", "/api/overview", "/api/clusters", "/api/incidents", "/api/applets", "/api/log"] {
        seen[route] = json!(get(&broker_http, route, token.trim()).0);
    }
    seen
}

#[test]
#[ignore = "builds the last release"]
fn each_stage_of_an_upgrade_gives_the_json_and_the_metrics_that_the_release_gave() {
    let released = look(&tour(Old, Old, Old));
    let counts = ["broker's metrics", "node's metrics"].map(|key| released[key].as_object().unwrap().len());
    assert!(counts.iter().all(|count| *count >= 15), "{released:#}");
    for (broker, node, commands) in [(New, Old, Old), (New, New, Old), (New, New, New), (Old, New, Old)] {
        let site = tour(broker, node, commands);
        let stage = format!("{broker:?} broker, {node:?} node, {commands:?} commands");
        await_kept(&stage, &released, &Vec::from_iter(VARYING.split_whitespace()), || look(&site));
    }
}

/// The flags and the variables that the help of a command names, and the same of the commands below it.
fn help(site: &Site, command: &str) -> Value {
    let text = site.rcode(&format!("{command} --help")).ok();
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_');
    let is_flag = |word: &&str| word.starts_with('-') && word.ends_with(|c: char| c.is_ascii_alphanumeric());
    let offered = text.split("\nExample").next().unwrap();
    let names: BTreeSet<_> = words.filter(|word| is_flag(word) || word.starts_with("RCODE_")).collect();
    let mut found: Value = names.into_iter().filter(|name| offered.contains(name)).map(|name| (name, true)).collect();
    let listed = text.split("Commands:\n").nth(1).unwrap_or_default().split("\n\n").next().unwrap();
    let below = listed.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in below.filter(|name| !["", "help"].contains(name)) {
        found[name] = help(site, &format!("{command} {name}"));
    }
    found
}

#[test]
#[ignore = "builds the last release"]
fn every_command_and_flag_is_still_there() {
    let mut site = old_site();
    let released = help(&site, "");
    assert_eq!(released["trial"]["start"]["--share"], true, "{released:#}");
    assert_eq!(losses(&released, &help(New.on(&mut site), ""), &[]), [""; 0]);
}

#[test]
#[ignore = "builds the last release"]
fn the_release_s_scripts_applets_policies_and_cluster_files_keep_their_meaning() {
    let mut site = old_site();
    let source = &release::build().source;
    let files = |folder: &str| source.join(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut lines = Vec::new();
    for script in files("applets").filter(|path| path.extension().unwrap() == "ariel") {
        let name = script.file_stem().unwrap().to_str().unwrap();
        for extension in ["ariel", "events"] {
            std::fs::copy(script.with_extension(extension), site.path(&format!("{name}.{extension}"))).unwrap();
        }
        site.rcode(&format!("compile {name}.ariel -o {name}.applet")).ok();
        for file in [format!("{name}.ariel"), format!("{name}.applet")] {
            lines.push(format!("simulate {file} --events {name}.events"));
            lines.push(format!("check {file} --json"));
        }
        lines.push(format!("inspect {name}.applet --json"));
    }
    let clusters = files("examples").map(|folder| folder.join("cluster.toml")).filter(|path| path.exists());
    for (number, file) in files("policies").chain(clusters).enumerate() {
        std::fs::copy(file, site.path(&format!("{number}.toml"))).unwrap();
        lines.push(format!("check {number}.toml --json"));
    }
    lines.push("verify failover.ariel --json".to_owned());
    lines.push("reliability restart.ariel failover.ariel --mtbf 1000h --mission 30d --json".to_owned());
    let lines = Vec::from_iter(lines.iter().map(String::as_str));
    let released = outputs(&site, &lines);
    assert!(lines.len() >= 60);
    assert_eq!(losses(&released, &outputs(New.on(&mut site), &lines), &["states"]), [""; 0]);
}

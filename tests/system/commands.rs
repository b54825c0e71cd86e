//! A new user's first commands.

use crate::harness::{Outcome, RCODE, Signal, Site, signal, task_in};

#[test]
fn the_demo_tells_its_story_and_cleans_up() {
    let site = Site::empty();
    let story = Outcome::of(site.command(&["demo"]).env("TMPDIR", site.path("")).env("PATH", "")).ok();
    for part in [
        "kill to restart: ",
        "the reading 0.9 switches the profile to storm",
        "switch to running: ",
        "kill to takeover: ",
        "it was altered",
        "kill to new manager: ",
        "Every step happened",
    ] {
        assert!(story.contains(part), "{story}");
    }
    assert_eq!((site.processes(), site.path("").read_dir().unwrap().count()), (vec![], 0));
}

#[test]
fn an_interrupted_demo_cleans_up_too() {
    let site = Site::empty();
    let mut demo = site.spawn("demo", site.command(&["demo"]).env("TMPDIR", site.path("")));
    site.await_log("demo", "2. ");
    demo.signal(Signal::INT);
    assert_eq!((demo.wait(), site.processes(), site.path("").read_dir().unwrap().count()), (Some(1), vec![], 1));
}

#[test]
fn the_commands_that_init_prints_work_as_they_stand() {
    let site = Site::empty();
    let (broker, node) = (site.broker_address.to_string(), site.addresses[0].to_string());
    let said = site.run(&["init", "my site's", "--broker-address", &broker, "--node-address", &node]).ok();
    let commands: Vec<_> = said.lines().filter_map(|line| line.strip_prefix("  ")).collect();
    let (switch, start) = commands.split_last().unwrap();
    let path =
        format!("{}:{}", std::path::Path::new(RCODE).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let shell = |script: String| {
        let mut command = site.program("sh", &["-ec", &script]);
        command.env("PATH", &path).env_remove("RCODE_BROKER").env_remove("RCODE_TOKEN_FILE");
        command
    };
    // Pasted all at once, with the two servers' pids noted.
    let script = start.join("\n").replace(" &\n", " & echo $! >> ../servers\n");
    let outcome = site.spawn("starter", &mut shell(script)).wait();
    let stop = Servers(site.pids("servers"));
    assert_eq!((outcome, stop.0.len()), (Some(0), 2), "{}", site.read("starter.log"));
    let status = || {
        serde_json::from_str(&site.run(&["status", "--json", "--node", "my site's/node0"]).stdout).unwrap_or_default()
    };
    let running = |id: u32, restarts: u32| {
        crate::harness::wait_for("the task runs", || {
            let status: serde_json::Value = status();
            let task = task_in(&status, id);
            task["pid"].as_u64().filter(|_| {
                task["restarts"] == restarts && task["state"] == "running" && status["nodes"][0]["applet"].is_string()
            })
        }) as u32
    };
    let first = running(1, 0);
    signal(first, Signal::KILL);
    let second = running(1, 1);
    assert!(
        Outcome::of(&mut shell([start[0], start[1], switch].join("\n"))).ok().contains("failover@1 runs on 1 node")
    );
    signal(second, Signal::KILL);
    assert!(first != second && running(2, 0) != second);
    site.await_log("starter", "[task 2] taking over");
}

#[test]
fn every_command_has_a_man_page_and_completions() {
    let site = Site::empty();
    site.run(&["man", "man/man1"]).ok();
    let page = |name: &str| site.read(&format!("man/man1/{name}.1"));
    assert!(page("rcode").contains("rcode\\-task(1)"), "{}", page("rcode"));
    let switch = page("rcode-profile-switch");
    for part in ["\\-\\-wait", "RCODE_BROKER", ".SH EXAMPLES\n.EX\nrcode profile switch plant storm \\-\\-wait\n"] {
        assert!(switch.contains(part), "{part} is not in {switch}");
    }
    site.run(&["man", "man/man1/rcode.1"]).fails(1, "cannot make a folder of it");
    for shell in ["zsh", "fish", "bash"] {
        site.write("completions", site.run(&["completions", shell]).ok());
        assert!(site.read("completions").contains("token-file"), "{shell}");
    }
    let ask = ". ./completions; COMP_WORDS=(rcode profile sw) COMP_CWORD=2; _rcode rcode sw profile; echo $COMPREPLY";
    assert_eq!(Outcome::of(&mut site.program("bash", &["-c", ask])).ok(), "switch\n");
}

/// Processes that a shell left in the background.
struct Servers(Vec<u32>);

impl Drop for Servers {
    fn drop(&mut self) {
        self.0.iter().for_each(|pid| signal(*pid, Signal::TERM));
    }
}

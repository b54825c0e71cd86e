//! The five nodes, their tasks and their applets.

use std::{collections::BTreeMap, fs, ops::Range, path::Path};

use serde_json::{Value, json};

use crate::harness::{Site, compile, wait_for};

pub(crate) const NODES: Range<u32> = 0..5;
/// These are frozen and never killed, so that a leak in them or their keepers has the whole run to show.
pub(crate) const ELDERS: [u32; 2] = [0, 4];
/// The N-version task. It doubles numbers.
pub(crate) const DOUBLER: u32 = 20;
/// Two tasks that are each other's spare.
pub(crate) const PAIR: [u32; 2] = [31, 33];
pub(crate) const PROFILES: [&str; 2] = ["calm", "storm"];
const FILLER: u32 = 40;

/// While `lying-ID` has a divisor of the request, it gives the same wrong answer as any other liar, and notes that.
const LIAR: &str = "while read -r x; do read -r n < lying-$RCODE_TASK_ID; \
                    if [ ${n:-0} != 0 ] && [ $((x % n)) = 0 ]; then echo $x >> lies; echo 7; else echo $((x * 2)); fi; done";
/// The versions that can lie. Unless task 3 does too, they are no majority of the first three, nor of all five.
pub(crate) const LIARS: [u32; 2] = [2, 4];

/// The slowest that the default lease allows, which leaves unoptimised nodes some time for the calls.
const BEAT: &str = "MIA_SEND_TIMEOUT = 100 MS\nTAIA_SEND_TIMEOUT = 100 MS";
const SECTIONS: &str = "
LOGICAL 7 IS TASK [1,5], TASK [10,14] END LOGICAL
IF [ FAULTY G7 ] THEN RESTART @1 FI
IF [ FAULTY T31 AND RUNNING N3 ] THEN STOP T31; START T33 ELIF [ FAULTY T31 ] THEN RESTART T31 FI
IF [ FAULTY T33 AND RUNNING N1 ] THEN STOP T33; START T31 ELIF [ FAULTY T33 ] THEN RESTART T33 FI
IF [ ERRT(T40) == 5 ] THEN SEND 1 T40; REMOVE ANY T40 ELIF [ FAULTY T40 ] THEN RESTART T40 FI
";

/// Each task, with its node and command: on every node a version and a worker, then the pair and the filler.
pub(crate) fn tasks() -> impl Iterator<Item = (u32, u32, Value)> {
    let actor = |part| json!(["./actor", part]);
    let version = move |node| if ELDERS.contains(&node) { actor("version") } else { json!(["sh", "-c", LIAR]) };
    let each = NODES.flat_map(move |node| [(1 + node, node, version(node)), (10 + node, node, actor("worker"))]);
    each.chain(PAIR.map(|task| (task, task - 30, actor("worker")))).chain([(FILLER, 0, actor("filler"))])
}

/// What differs from one applet to the next.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Strategy {
    pub(crate) manager: u32,
    pub(crate) versions: u32,
    pub(crate) heartbeat_ms: u32,
}

impl Strategy {
    pub(crate) const fn managed_by(manager: u32) -> Self {
        Self { manager, versions: 3, heartbeat_ms: 1500 }
    }

    pub(crate) fn script(self) -> String {
        let Self { manager, versions, heartbeat_ms } = self;
        let versions: String = (1..=versions).map(|task| format!("VERSION {task} IS TASK {task}\n")).collect();
        let watchdogs: String = (10..15)
            .chain(PAIR)
            .map(|task| format!("WATCHDOG 1{task} WATCHES TASK {task} HEARTBEATS EVERY {heartbeat_ms} MS END\n"))
            .collect();
        format!(
            "{BEAT}\nDEFINE {manager} = MANAGER\nN-VERSION TASK {DOUBLER}\n{versions}TIMEOUT 1 S\nEND\n{watchdogs}{SECTIONS}"
        )
    }
}

pub(crate) struct Cluster {
    pub(crate) site: Site,
    /// Each profile has one applet, of its own name.
    profile: &'static str,
    versions: BTreeMap<&'static str, u32>,
}

impl Cluster {
    pub(crate) fn start(partition: &str) -> Self {
        let site = Site::new();
        compile(&site, "tests/soak/actor.c", "a", "actor");
        let tasks = tasks().map(|(id, node, command)| {
            let autostart = id != PAIR[1];
            format!("[[task]]\nid = {id}\nnode = {node}\ncommand = {command}\nautostart = {autostart}\nstop_grace = \"1s\"\n")
        });
        site.configure(NODES.end, &format!("partition = \"{partition}\"\n{}", tasks.collect::<String>()));
        let profiles =
            PROFILES.map(|name| format!("[[profile]]\nname = \"{name}\"\napplets = {{ app = [\"{name}\"] }}\n"));
        site.write(
            "policies/plant.toml",
            format!("environment = \"plant\"\ndefault = \"calm\"\n{}", profiles.concat()),
        );
        let mut cluster = Self { site, profile: PROFILES[0], versions: BTreeMap::new() };
        cluster.set_lying(&[2, 3, 4], 0);
        cluster.start_broker();
        for profile in PROFILES {
            cluster.publish(profile, &Strategy::managed_by(4).script());
        }
        NODES.for_each(|node| cluster.site.start_node(node));
        cluster
    }

    /// With an audit log that is full within a minute or two.
    pub(crate) fn start_broker(&mut self) {
        self.site.start_broker_with(&["--audit-entries", "30"]);
    }

    pub(crate) fn publish(&mut self, profile: &'static str, script: &str) {
        let file = format!("{profile}.ariel");
        self.site.write(&file, script);
        self.site.publish(&file).ok();
        *self.versions.entry(profile).or_default() += 1;
    }

    pub(crate) fn switch(&mut self, profile: &'static str) {
        self.site.run(&["profile", "switch", "plant", profile]).ok();
        self.profile = profile;
    }

    /// The name and version that every node should come to run.
    pub(crate) fn applet(&self) -> (&'static str, u32) {
        (self.profile, self.versions[self.profile])
    }

    /// Has these versions lie about each multiple of `divisor`, or with 0 stop lying.
    pub(crate) fn set_lying(&self, tasks: &[u32], divisor: u32) {
        tasks.iter().for_each(|task| self.site.write(&format!("lying-{task}"), format!("{divisor}\n")));
    }

    pub(crate) fn lies(&self) -> usize {
        self.site.read("lies").lines().count()
    }

    /// Fills the incident histories of the elders and of the broker, which would take the faults most of a day. From
    /// then on each new incident pushes out an old one, and growth is a leak.
    pub(crate) fn fill_histories(&mut self) {
        self.site.write("filling", "");
        // The filler's own node last, since it is the quicker manager for the broker's longer history.
        for node in ELDERS.into_iter().rev() {
            self.publish(self.profile, &Strategy::managed_by(node).script());
            self.site.await_manager(node);
            self.await_turnover(&["--node", &format!("node{node}")], &["-n", "1"]);
        }
        self.await_turnover(&[], &["--all"]);
        fs::remove_file(self.site.path("filling")).unwrap();
    }

    /// Waits until the first incident of a listing has been pushed out, for as long as new ones come.
    fn await_turnover(&self, whose: &[&str], which: &[&str]) {
        let first = |which: &[&str]| {
            let listing = self.site.run(&[&["events", "--json"], whose, which].concat()).ok();
            Some(serde_json::from_str::<Value>(&listing).unwrap()["incidents"][0]["id"].as_str()?.to_owned())
        };
        let (old, mut newest) = (wait_for("an incident", || first(which)), String::new());
        loop {
            let explained = self.site.run(&[&["explain", &old], whose].concat());
            if explained.code != Some(0) {
                return drop(explained.fails(1, "no incident"));
            }
            newest = wait_for("another incident", || first(&["-n", "1"]).filter(|id| *id != newest));
            std::thread::sleep(std::time::Duration::from_secs(2));
        }
    }
}

/// A failure after half an hour may not come again, so its logs are kept whole.
impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("soak-{}", std::process::id()));
            let _ = fs::create_dir_all(&folder);
            logs().for_each(|log| drop(fs::copy(self.site.path(&log), folder.join(log))));
            println!("the logs are in {}", folder.display());
        }
    }
}

pub(crate) fn logs() -> impl Iterator<Item = String> {
    NODES.map(|node| format!("node{node}.log")).chain(["broker.log".to_owned()])
}

//! A site in a temporary folder, on a loopback address of its own. When it is dropped, no process of it may be left.

mod process;
mod puppet;

use std::{
    collections::BTreeMap,
    fs,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::atomic::{AtomicU8, Ordering},
    time::{Duration, Instant},
};

pub(crate) use process::{Daemon, Outcome, Stat, is_alive, marked, signal};
pub(crate) use puppet::puppet;
pub(crate) use rustix::process::Signal;
use serde_json::Value;

pub(crate) const RCODE: &str = env!("CARGO_BIN_EXE_rcode");
/// A shell command that notes its pid where [`Site::runs`] finds it.
pub(crate) const ANNOUNCE: &str = "echo $$ >> runs-$RCODE_TASK_ID";
const PATIENCE: Duration = Duration::from_secs(60);

/// The binary that was built, unless `RCODE_TEST_BINARY` has the whole path of another `rcode`.
pub(crate) fn binary() -> String {
    std::env::var("RCODE_TEST_BINARY").unwrap_or_else(|_| RCODE.to_owned())
}

/// Waits until `look` finds something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "this did not happen: {what}");
        std::thread::sleep((began.elapsed() / 50).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// A `[[task]]` that announces itself and then runs `script` in a shell. `keys` are further lines.
pub(crate) fn task(id: u32, node: u32, script: &str, keys: &str) -> String {
    let command = serde_json::json!(["sh", "-c", format!("{ANNOUNCE}; {script}")]);
    format!("[[task]]\nid = {id}\nnode = {node}\ncommand = {command}\n{keys}\n")
}

pub(crate) fn worker(id: u32, node: u32) -> String {
    task(id, node, "exec sleep 1000", "")
}

pub(crate) fn spare(id: u32, node: u32) -> String {
    task(id, node, "exec sleep 1000", "autostart = false")
}

/// A tree of the sources, and the folder of what cargo has made of them.
pub(crate) struct Build {
    pub(crate) source: PathBuf,
    pub(crate) output: PathBuf,
}

impl Build {
    pub(crate) fn current() -> Self {
        Self { source: env!("CARGO_MANIFEST_DIR").into(), output: Path::new(RCODE).parent().unwrap().to_owned() }
    }

    /// Compiles one of its files against its C library with this `extension`.
    pub(crate) fn compile(&self, site: &Site, file: &str, extension: &str, program: &str) {
        let library = self.output.join("deps/librcode_c").with_extension(extension);
        let mut command = site.program("cc", &["-Wall", "-Wextra", "-Werror", "-o", program, "-I"]);
        Outcome::of(command.args([self.source.join("sdk/include"), self.source.join(file), library]).arg("-lm")).ok();
    }
}

/// [`Build::compile`] of the current build.
pub(crate) fn compile(site: &Site, file: &str, extension: &str, program: &str) {
    Build::current().compile(site, file, extension, program);
}

pub(crate) fn each(list: &Value) -> std::slice::Iter<'_, Value> {
    list.as_array().map_or([].iter(), |list| list.iter())
}

pub(crate) fn node_in(status: &Value, id: u32) -> &Value {
    each(&status["nodes"]).find(|node| node["id"] == id).unwrap_or(&Value::Null)
}

pub(crate) fn task_in(status: &Value, id: u32) -> &Value {
    each(&status["nodes"]).flat_map(|node| each(&node["tasks"])).find(|task| task["id"] == id).unwrap_or(&Value::Null)
}

pub(crate) struct Site {
    /// The `rcode` that runs whatever is started next.
    pub(crate) binary: String,
    pub(crate) broker: Option<Daemon>,
    pub(crate) nodes: BTreeMap<u32, Daemon>,
    pub(crate) broker_address: SocketAddr,
    pub(crate) addresses: Vec<SocketAddr>,
    ip: Ipv4Addr,
    folder: tempfile::TempDir,
}

impl Site {
    /// The files of `rcode init`, and nothing running.
    pub(crate) fn new() -> Self {
        Self::with_binary(binary())
    }

    /// Like [`Self::new`], with the whole path of another `rcode`.
    pub(crate) fn with_binary(binary: String) -> Self {
        let mut site = Self::empty();
        site.binary = binary;
        let (broker, node) = (site.broker_address.to_string(), site.addresses[0].to_string());
        site.run(&["init", ".", "--broker-address", &broker, "--node-address", &node]).ok();
        site
    }

    pub(crate) fn empty() -> Self {
        static SITES: AtomicU8 = AtomicU8::new(1);
        // No other test or program binds this address, so a port that is free now stays free.
        let [_, _, high, low] = std::process::id().to_be_bytes();
        let ip = Ipv4Addr::new(127, high | 0x80, low, SITES.fetch_add(1, Ordering::Relaxed));
        let mut addresses: Vec<_> = [(); 8]
            .map(|()| TcpListener::bind((ip, 0)).unwrap())
            .iter()
            .map(|port| port.local_addr().unwrap())
            .collect();
        let folder = tempfile::tempdir().unwrap();
        let broker_address = addresses.pop().unwrap();
        Self { binary: binary(), broker: None, nodes: BTreeMap::new(), broker_address, addresses, ip, folder }
    }

    /// A broker with the starter's applets, and `nodes` nodes that have agreed on a manager and run `restart@1`.
    pub(crate) fn running(nodes: u32, rest: &str) -> Self {
        let mut site = Self::new();
        site.configure(nodes, rest);
        site.start_broker();
        site.publish("applets/restart.ariel").ok();
        site.publish("applets/failover.ariel").ok();
        site.start_cluster(nodes, "restart");
        site
    }

    /// Like [`Self::running`], with `script` as the only applet.
    pub(crate) fn scripted(nodes: u32, rest: &str, script: &str) -> Self {
        let mut site = Self::new();
        site.configure(nodes, rest);
        site.start_broker();
        site.write("restart.ariel", script);
        site.publish("restart.ariel").ok();
        site.start_cluster(nodes, "restart");
        site
    }

    /// Starts so many nodes, and waits until they have agreed on a manager and run version 1 of `applet`.
    #[track_caller]
    pub(crate) fn start_cluster(&mut self, nodes: u32, applet: &str) {
        (0..nodes).for_each(|id| self.start_node(id));
        self.await_applet(applet, 1);
        self.await_manager(nodes - 1);
    }

    /// Makes `NAME.so` of C `source`, for `LD_PRELOAD`.
    pub(crate) fn compile_shim(&self, name: &str, source: &str) {
        let (file, library) = (format!("{name}.c"), format!("{name}.so"));
        self.write(&file, source);
        Outcome::of(&mut self.program("cc", &["-shared", "-fPIC", "-Wall", "-Werror", "-o", &library, &file])).ok();
    }

    pub(crate) fn ip(&self) -> Ipv4Addr {
        self.ip
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// The whole lines of a file that tasks add to.
    pub(crate) fn lines(&self, name: &str) -> Vec<String> {
        self.read(name).split_inclusive('\n').filter_map(|line| Some(line.strip_suffix('\n')?.to_owned())).collect()
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    #[track_caller]
    pub(crate) fn edit(&self, name: &str, old: &str, new: &str) {
        assert!(self.read(name).contains(old), "{name} lacks {old}");
        self.write(name, self.read(name).replacen(old, new, 1));
    }

    /// Writes the cluster file. `rest` is further keys, then the tasks.
    pub(crate) fn configure(&self, nodes: u32, rest: &str) {
        let mut file = format!(
            "app = \"app\"\nenvironment = \"plant\"\nbrokers = [\"http://{}\"]\ntoken_file = \"broker/node.token\"\n\
             trust = [\"release.pub\"]\nsecret_file = \"cluster.secret\"\n{rest}\n",
            self.broker_address
        );
        for id in 0..nodes {
            file += &format!("[[node]]\nid = {id}\naddress = \"{}\"\n", self.addresses[id as usize]);
        }
        self.write("cluster.toml", file);
    }

    pub(crate) fn program(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.folder.path()).stdin(Stdio::null()).env_remove("RUST_LOG");
        command
            .env("RCODE_BROKER", format!("http://{}", self.broker_address))
            .env("RCODE_TOKEN_FILE", "broker/admin.token");
        // So that tasks find `rcode task`.
        let path = format!("{}:{}", self.binary.trim_end_matches("/rcode"), std::env::var("PATH").unwrap());
        command.env(process::MARK, self.folder.path()).env("PATH", path);
        command
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        self.program(&self.binary, arguments)
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(arguments))
    }

    /// Starts a process whose output is added to `NAME.log`.
    pub(crate) fn spawn(&self, name: &str, command: &mut Command) -> Daemon {
        let log = fs::File::options().create(true).append(true).open(self.path(&format!("{name}.log"))).unwrap();
        Daemon::start(command.stdout(log.try_clone().unwrap()).stderr(log))
    }

    pub(crate) fn broker_command(&self) -> Command {
        let mut command = self.command(&["broker", "--data", "broker", "--policies", "policies", "--listen"]);
        let keys = self.folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        command
            .arg(self.broker_address.to_string())
            .arg("--trust")
            .args(keys.filter(|path| path.extension().is_some_and(|it| it == "pub")));
        command
    }

    /// Starts a broker that trusts every `*.pub` in the folder.
    pub(crate) fn start_broker(&mut self) {
        self.start_broker_with(&[]);
    }

    pub(crate) fn start_broker_with(&mut self, arguments: &[&str]) {
        self.broker = None;
        let starts = self.read("broker.log").matches("listening on").count();
        self.broker = Some(self.spawn("broker", self.broker_command().args(arguments)));
        wait_until("the broker listens", || self.read("broker.log").matches("listening on").count() > starts);
    }

    pub(crate) fn node_command(&self, id: u32) -> Command {
        self.command(&["node", "--config", "cluster.toml", "--id", &id.to_string(), "--data", &format!("node{id}")])
    }

    /// Starts a node, killing first the one that runs.
    pub(crate) fn start_node(&mut self, id: u32) {
        self.nodes.remove(&id);
        self.nodes.insert(id, self.spawn(&format!("node{id}"), &mut self.node_command(id)));
    }

    #[track_caller]
    pub(crate) fn stop_node(&mut self, id: u32) {
        assert_eq!(self.nodes.remove(&id).unwrap().stop(), Some(0));
    }

    pub(crate) fn publish(&self, file: &str) -> Outcome {
        self.run(&["publish", file, "--key", "release.key"])
    }

    /// Publishes `script` as the next version of the default profile's applet, and waits until all run it.
    #[track_caller]
    pub(crate) fn deploy(&self, script: &str) {
        self.write("restart.ariel", script);
        self.publish("restart.ariel").ok();
        self.switch("calm").ok();
    }

    pub(crate) fn switch(&self, profile: &str) -> Outcome {
        self.run(&["profile", "switch", "plant", profile, "--wait"])
    }

    /// The broker's status, or with `node` that node's; null if it does not answer.
    pub(crate) fn status(&self, node: Option<u32>) -> Value {
        self.listing(&["status"], node)
    }

    /// The same for any command that has `--json` and `--node`.
    pub(crate) fn listing(&self, arguments: &[&str], node: Option<u32>) -> Value {
        let mut command = self.command(arguments);
        command.arg("--json").args(node.iter().flat_map(|id| ["--node".to_owned(), format!("node{id}")]));
        serde_json::from_str(&Outcome::of(&mut command).stdout).unwrap_or_default()
    }

    #[track_caller]
    pub(crate) fn await_status(&self, node: Option<u32>, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || Some(self.status(node)).filter(&condition))
    }

    /// Waits until the broker has every node that was started on this applet.
    #[track_caller]
    pub(crate) fn await_applet(&self, name: &str, version: u32) -> Value {
        let runs = |node: &Value| node["connected"] == true && node["applet"] == name && node["version"] == version;
        self.await_status(None, &format!("all run {name}@{version}"), |status| {
            self.nodes.keys().all(|id| runs(node_in(status, *id)))
        })
    }

    /// Waits until every node that was started has `manager` as such, and the others as assistants.
    #[track_caller]
    pub(crate) fn await_manager(&self, manager: u32) {
        let role = |id: u32| if id == manager { "manager" } else { "assistant" };
        for id in self.nodes.keys() {
            self.await_status(Some(*id), &format!("node {id} has node {manager} as manager"), |status| {
                self.nodes.keys().all(|other| node_in(status, *other)["role"] == role(*other))
            });
        }
    }

    #[track_caller]
    pub(crate) fn await_log(&self, name: &str, text: &str) {
        wait_until(&format!("{name} logs `{text}`"), || self.read(&format!("{name}.log")).contains(text));
    }

    /// The pid of each run of a task so far.
    pub(crate) fn runs(&self, task: u32) -> Vec<u32> {
        self.pids(&format!("runs-{task}"))
    }

    pub(crate) fn pids(&self, file: &str) -> Vec<u32> {
        self.lines(file).iter().filter_map(|line| line.parse().ok()).collect()
    }

    /// The pid of run `number`, from 1, once it has begun.
    #[track_caller]
    pub(crate) fn await_run(&self, task: u32, number: usize) -> u32 {
        wait_for(&format!("run {number} of task {task}"), || self.runs(task).get(number - 1).copied())
    }

    /// Kills the task's present run, and returns the pid of the next.
    #[track_caller]
    pub(crate) fn kill_and_await_restart(&self, task: u32) -> u32 {
        let runs = wait_for("the task runs", || {
            Some(self.runs(task)).filter(|runs| runs.last().is_some_and(|pid| is_alive(*pid)))
        });
        signal(runs[runs.len() - 1], Signal::KILL);
        self.await_run(task, runs.len() + 1)
    }

    /// Every living process that was started for this site, or by one that was.
    pub(crate) fn processes(&self) -> Vec<u32> {
        marked(self.folder.path())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        (self.broker, self.nodes) = (None, BTreeMap::new());
        let began = Instant::now();
        while !self.processes().is_empty() && began.elapsed() < PATIENCE / 4 {
            std::thread::sleep(Duration::from_millis(5));
        }
        let left = self.processes();
        left.iter().for_each(|pid| signal(*pid, Signal::KILL));
        if std::thread::panicking() {
            for name in ["broker", "node0", "node1", "node2", "node3", "node4"] {
                let log = self.read(&format!("{name}.log"));
                eprintln!("--- {name}\n{}", &log[log.ceil_char_boundary(log.len().saturating_sub(6000))..]);
            }
        } else {
            assert_eq!(left, [0; 0], "processes outlived their nodes");
        }
    }
}

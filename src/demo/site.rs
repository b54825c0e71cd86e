//! The demo's processes and their folder.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use rcode_proto::{Applet, SigningKey, client::BrokerUrl, v1};
use rustix::process::{self, Pid, Signal, WaitOptions, kill_process};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::UdpSocket,
    process::{Child, Command},
    time::{sleep, sleep_until, timeout},
};

use super::{BYSTANDER, SPARE, WORKER};
use crate::{admin::Admin, keys, script::Script, starter, systemd, terminal::remark, words::quoted};

/// How long any step may take.
const PATIENCE: Duration = Duration::from_secs(20);
/// A task that has run this long is restarted without backing off.
const HEALTHY: Duration = Duration::from_millis(1050);

/// A run of a task, as it announced itself.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) pid: u32,
    since: Instant,
}

pub(super) struct Site {
    folder: tempfile::TempDir,
    rcode: PathBuf,
    /// Each task says here that it has entered `main`.
    hellos: UdpSocket,
    unclaimed: BTreeMap<u32, Run>,
    url: String,
    /// Where the monitor is to listen, and then its URL.
    monitor: Option<String>,
    broker: Option<Child>,
    nodes: BTreeMap<u32, Child>,
}

impl Site {
    pub(super) async fn new(monitor: Option<SocketAddr>) -> anyhow::Result<Self> {
        // The keepers of the node that is killed come here, so that none is left for a careless init to reap.
        process::set_child_subreaper(Some(process::getpid()))?;
        Ok(Self {
            folder: tempfile::Builder::new()
                .prefix("rcode-demo-")
                .tempdir()
                .context("cannot make a temporary folder")?,
            rcode: std::env::current_exe()?,
            hellos: UdpSocket::bind("127.0.0.1:0").await?,
            unclaimed: BTreeMap::new(),
            url: String::new(),
            monitor: monitor.map(|address| address.to_string()),
            broker: None,
            nodes: BTreeMap::new(),
        })
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.rcode);
        command.args(arguments).current_dir(&self.folder).stdin(Stdio::null()).kill_on_drop(true);
        // In a group of its own, so that Ctrl-C reaches the demo alone, and that stops the others in order.
        command
            .process_group(0)
            .env_remove(systemd::SOCKET)
            .env("RCODE_BROKER", &self.url)
            .env("RCODE_TOKEN_FILE", "broker/admin.token");
        command
    }

    fn daemon(&self, name: &str, arguments: &[&str]) -> anyhow::Result<Child> {
        let log = File::create(self.folder.path().join(format!("{name}.log")))?;
        Ok(self.command(arguments).stdout(Stdio::piped()).stderr(log).spawn()?)
    }

    /// Runs a command as an operator would, and returns what it printed.
    pub(super) async fn rcode(&self, arguments: &[&str]) -> anyhow::Result<String> {
        let output = self.command(arguments).output().await?;
        ensure!(
            output.status.success(),
            "`rcode {}` failed: {}",
            arguments.join(" "),
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// `failover` is the script for profile storm.
    pub(super) async fn start(&mut self, failover: &str) -> anyhow::Result<()> {
        starter::write_common(self.folder.path())?;
        fs::write(self.folder.path().join("applets/failover.ariel"), failover)?;
        let policy = self.folder.path().join("policies/plant.toml");
        let waits = if self.monitor.is_some() { "leave_after = \"5s\"\n" } else { "" };
        fs::write(&policy, fs::read_to_string(&policy)?.replace("# when =", &format!("{waits}when =")))?;
        let mut arguments = Vec::from_iter(
            "broker --listen 127.0.0.1:0 --data broker --policies policies --trust release.pub".split(' '),
        );
        arguments.extend(self.monitor.iter().flat_map(|address| ["--http", address]));
        let broker = self.broker.insert(self.daemon("broker", &arguments)?);
        let mut lines = BufReader::new(broker.stdout.take().context("the broker has no output")?).lines();
        // Each of its lines ends in a URL.
        for url in [&mut self.url].into_iter().chain(&mut self.monitor) {
            let line = timeout(PATIENCE, lines.next_line()).await.ok().and_then(|line| line.ok()?);
            line.context("the broker did not start")?.rsplit(' ').next().unwrap_or_default().clone_into(url);
        }
        for script in ["applets/restart.ariel", "applets/failover.ariel"] {
            self.rcode(&["publish", script, "--key", "release.key"]).await?;
        }
        fs::write(self.folder.path().join("cluster.toml"), self.cluster_file()?)?;
        for id in 0..3 {
            let name = format!("node{id}");
            self.nodes.insert(
                id,
                self.daemon(&name, &["node", "--config", "cluster.toml", "--id", &id.to_string(), "--data", &name])?,
            );
        }
        Ok(())
    }

    pub(super) fn monitor(&self) -> &str {
        self.monitor.as_deref().unwrap_or_default()
    }

    pub(super) fn admin_token(&self) -> anyhow::Result<String> {
        Ok(rcode_files::secret::read_token(&self.folder.path().join("broker/admin.token"))?)
    }

    /// A line for a shell, after which commands reach this broker.
    pub(super) fn exports(&self) -> String {
        format!(
            "export RCODE_BROKER={} RCODE_TOKEN_FILE={}",
            self.url,
            quoted(&self.folder.path().join("broker/admin.token"))
        )
    }

    /// As node 0 sees it; empty if that does not answer.
    pub(super) async fn cluster(&self) -> Vec<v1::NodeStatus> {
        rcode_node::query_status(&self.folder.path().join("node0")).await.unwrap_or_default()
    }

    fn cluster_file(&self) -> anyhow::Result<String> {
        let mut file = format!(
            "app = 'demo'\nenvironment = 'plant'\nbrokers = ['{}']\ntoken_file = 'broker/node.token'\ntrust = ['release.pub']\nsecret_file = 'cluster.secret'\ncluster = 'east'\nallow_injection = true\n",
            self.url
        );
        // On a loopback address of its own, no other program takes a port between its choice and its use.
        let [_, a, b, c] = std::process::id().to_be_bytes();
        let free = [(); 3].map(|()| TcpListener::bind((std::net::Ipv4Addr::new(127, a | 64, b, c), 0)));
        let command =
            serde_json::json!([self.rcode.to_string_lossy(), "demo", "--task", self.hellos.local_addr()?.to_string()]);
        for ((node, listener), (task, name)) in
            free.into_iter().enumerate().zip([(WORKER, "worker"), (SPARE, "spare"), (BYSTANDER, "bystander")])
        {
            file += &format!("[[node]]\nid = {node}\naddress = '{}'\n", listener?.local_addr()?);
            file += &format!(
                "[[task]]\nid = {task}\nname = '{name}'\nnode = {node}\ncommand = {command}\nautostart = {}\n",
                task != SPARE
            );
        }
        Ok(file)
    }

    /// Waits for the next run of `task`.
    pub(super) async fn started(&mut self, task: u32) -> anyhow::Result<Run> {
        loop {
            if let Some(run) = self.unclaimed.remove(&task) {
                return Ok(run);
            }
            let mut hello = [0; 32];
            let len = timeout(PATIENCE, self.hellos.recv(&mut hello))
                .await
                .map_err(|_| anyhow!("task {task} did not start"))??;
            let numbers = str::from_utf8(&hello[..len]).ok().and_then(|hello| hello.split_once(' '));
            let run = numbers.and_then(|(task, pid)| {
                Some((task.parse().ok()?, Run { pid: pid.parse().ok()?, since: Instant::now() }))
            });
            self.unclaimed.extend(run);
        }
    }

    /// Whether `task` has had a run that nothing waited for.
    pub(super) fn has_started(&self, task: u32) -> bool {
        self.unclaimed.contains_key(&task)
    }

    /// Kills `victim`, and times the next run of `successor`.
    pub(super) async fn kill_and_await(&mut self, victim: Run, successor: u32) -> anyhow::Result<(Run, Duration)> {
        sleep_until((victim.since + HEALTHY).into()).await;
        // Anyone can send a datagram, so the pid is killed only if one of our nodes has it too.
        let ours = |nodes: &[v1::NodeStatus]| {
            nodes.iter().flat_map(|node| &node.tasks).any(|task| task.pid == Some(victim.pid))
        };
        self.await_cluster("status shows the task", ours).await?;
        ensure!(!self.has_started(successor), "task {successor} started before the kill");
        let killed = Instant::now();
        signal(victim.pid, Signal::KILL)?;
        self.started(successor).await.map(|run| (run, run.since - killed))
    }

    /// Waits until node 0's view of the cluster meets `condition`.
    pub(super) async fn await_cluster(
        &self,
        what: &str,
        condition: impl Fn(&[v1::NodeStatus]) -> bool,
    ) -> anyhow::Result<()> {
        let met = async {
            while !Some(self.cluster().await).is_some_and(|nodes| nodes.len() == 3 && condition(&nodes)) {
                sleep(Duration::from_millis(2)).await;
            }
        };
        timeout(PATIENCE, met).await.map_err(|_| anyhow!("this did not happen: {what}"))
    }

    /// Returns the broker's refusal.
    pub(super) async fn publish_tampered(&self) -> anyhow::Result<Option<String>> {
        let path = |name: &str| self.folder.path().join(name);
        let content = v1::AppletContent {
            name: "failover".into(),
            version: 2,
            ..Script::load(&path("applets/failover.ariel"), &[])?.content()
        };
        let mut file =
            Applet::seal(&content, Some(&keys::read(&path("release.key"), SigningKey::from_pem)?))?.file().to_vec();
        let code = file
            .windows(content.rcode.len())
            .position(|bytes| content.rcode == bytes)
            .context("the applet lacks its r-code")?;
        file[code + content.rcode.len() / 2] ^= 1;
        let token = self.admin_token()?;
        let url: BrokerUrl = self.url.parse().map_err(anyhow::Error::msg)?;
        let mut broker = Admin::new(&url, url.connect(&token).await.map_err(anyhow::Error::msg)?);
        match broker
            .call(async |client| client.publish(v1::PublishRequest { file: file.into(), ..Default::default() }).await)
            .await
        {
            Err(refused) if refused.code == tonic::Code::InvalidArgument => Ok(Some(refused.to_string())),
            outcome => Ok(outcome.map(|_| None)?),
        }
    }

    pub(super) async fn kill_broker(&mut self) -> anyhow::Result<()> {
        Ok(self.broker.as_mut().context("there is no broker")?.kill().await?)
    }

    pub(super) async fn kill_node(&mut self, id: u32) -> anyhow::Result<()> {
        Ok(self.nodes.get_mut(&id).context("there is no such node")?.kill().await?)
    }

    pub(super) fn show_logs(&self) {
        for name in ["broker", "node0", "node1", "node2"] {
            if let Ok(log) = fs::read_to_string(self.folder.path().join(format!("{name}.log"))) {
                remark(&format!("--- the log of {name}\n{log}"));
            }
        }
    }

    pub(super) async fn close(self) -> anyhow::Result<()> {
        let children: Vec<Child> = self.nodes.into_values().chain(self.broker).collect();
        children.iter().filter_map(Child::id).for_each(|pid| drop(signal(pid, Signal::TERM)));
        for mut child in children {
            if timeout(PATIENCE, child.wait()).await.is_err() {
                child.kill().await?;
            }
        }
        let orphans = async {
            while process::wait(WaitOptions::NOHANG).is_ok() {
                sleep(Duration::from_millis(1)).await;
            }
        };
        let _ = timeout(PATIENCE, orphans).await;
        self.folder.close().context("cannot remove the demo's folder")
    }
}

fn signal(pid: u32, signal: Signal) -> anyhow::Result<()> {
    Ok(kill_process(Pid::from_raw(pid.try_into()?).context("0 is no pid")?, signal)?)
}

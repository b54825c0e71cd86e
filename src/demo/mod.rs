//! `rcode demo`: the whole story, on real processes. Each step is checked, and fails the demo if it does not happen.

mod serve;
mod site;

use std::{
    net::{SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use rcode_proto::v1;
use site::Site;
use tokio_stream::StreamExt;

use crate::{
    runtime::block_on,
    signals,
    terminal::say,
    values::{ListenAddress, listen_address},
};

const WORKER: u32 = 1;
const SPARE: u32 = 2;
const BYSTANDER: u32 = 3;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rcode demo\n  rcode demo --serve")]
pub(crate) struct Args {
    /// Keep it running with faults arriving, and print the address of its monitor
    #[arg(long)]
    serve: bool,
    /// Where that monitor listens, on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", requires = "serve", value_parser = listen_address)]
    http: ListenAddress,
    /// Be one of the demo's tasks: say so to this address, and wait
    #[arg(long, hide = true)]
    task: Option<SocketAddr>,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self.task {
            Some(demo) => be_a_task(demo),
            None => block_on(run(self.serve.then(|| self.http.resolve("--http")).transpose()?)),
        }
    }
}

fn be_a_task(demo: SocketAddr) -> anyhow::Result<()> {
    let hello = format!("{} {}", std::env::var("RCODE_TASK_ID")?, std::process::id());
    UdpSocket::bind((demo.ip(), 0))?.send_to(hello.as_bytes(), demo)?;
    loop {
        std::thread::park();
    }
}

/// With the address of a `monitor`, it serves.
async fn run(monitor: Option<SocketAddr>) -> anyhow::Result<()> {
    let mut interruptions = signals::stops()?.merge(signals::hangups()?);
    let mut site = Site::new(monitor).await?;
    let outcome = tokio::select! {
        outcome = async { if monitor.is_some() { serve::serve(&mut site).await } else { story(&mut site).await } } => {
            outcome.inspect_err(|_| site.show_logs())
        }
        _ = interruptions.next() => monitor.map(drop).context("interrupted"),
    };
    site.close().await?;
    let opening = if monitor.is_some() { "" } else { "Every step happened. " };
    outcome.and_then(|()| say(&format!("\n{opening}The processes are stopped and their files removed.")))
}

fn result(text: &str, took: Duration) -> anyhow::Result<()> {
    say(&format!("   {text}: {:.1} ms", took.as_secs_f64() * 1e3))
}

async fn story(site: &mut Site) -> anyhow::Result<()> {
    say("1. A broker starts, two signed applets are published, and three nodes negotiate theirs.")?;
    let began = Instant::now();
    site.start(include_str!("../../applets/failover.ariel")).await?;
    let (worker, bystander) = (site.started(WORKER).await?, site.started(BYSTANDER).await?);
    site.await_cluster("all three run restart@1 under node 2", |nodes| {
        all_run(nodes, "restart") && role(nodes, 2) == "manager"
    })
    .await?;
    result("node 2 is the manager, and all run restart@1, the applet of profile calm", began.elapsed())?;

    say(&format!("2. The worker on node 0 (pid {}) is killed.", worker.pid))?;
    let (worker, took) = site.kill_and_await(worker, WORKER).await?;
    result(&format!("RINT on node 2 restarts it as pid {}; kill to restart", worker.pid), took)?;

    say("3. A sensor reports interference, and then that it has passed. Profile storm has the condition `emi > 0.7`.")?;
    for (emi, profile, applet) in [("0.9", "storm", "failover"), ("0.2", "calm", "restart")] {
        let began = Instant::now();
        site.rcode(&["reading", "set", "plant", "emi", emi]).await?;
        site.await_cluster(&format!("all three run {applet}@1"), |nodes| all_run(nodes, applet)).await?;
        let text =
            format!("the reading {emi} switches the profile to {profile}, and all run {applet}@1; reading to running");
        result(&text, began.elapsed())?;
    }

    say("4. An operator pins profile storm, while the tasks keep running.")?;
    let began = Instant::now();
    let switched = site.rcode(&["profile", "switch", "plant", "storm", "--wait"]).await?;
    let took = began.elapsed();
    ensure!(switched.contains("failover@1 runs on 3 nodes"), "the switch did not reach all three nodes: {switched}");
    result("all three nodes have verified, saved and swapped to failover@1; switch to running", took)?;

    say(&format!("5. The worker (pid {}) is killed again.", worker.pid))?;
    let (spare, took) = site.kill_and_await(worker, SPARE).await?;
    result(&format!("this time its spare on node 1 takes over as pid {}; kill to takeover", spare.pid), took)?;
    site.await_cluster("the worker is stopped and the bystander untouched", |nodes| {
        task(nodes, WORKER).state == "stopped" && task(nodes, BYSTANDER).pid == Some(bystander.pid)
    })
    .await?;
    say(&format!("   the worker stays stopped, and the task on node 2 still has pid {}", bystander.pid))?;

    say("6. One bit of a signed applet is changed, and it is sent to the broker.")?;
    let began = Instant::now();
    result(&site.publish_tampered().await?.context("the broker accepted a tampered applet")?, began.elapsed())?;

    say(&format!("7. The broker is killed, and then the spare (pid {}).", spare.pid))?;
    site.kill_broker().await?;
    let (spare, took) = site.kill_and_await(spare, SPARE).await?;
    result(&format!("recovery needs no broker: it is restarted as pid {}; kill to restart", spare.pid), took)?;

    say("8. Node 2, the manager, is killed, and then the spare once more.")?;
    let began = Instant::now();
    site.kill_node(2).await?;
    site.await_cluster("node 1 takes over", |nodes| role(nodes, 1) == "manager" && role(nodes, 2) == "down").await?;
    result("node 1 is elected, and carries on from the replicated database; kill to new manager", began.elapsed())?;
    let (spare, took) = site.kill_and_await(spare, SPARE).await?;
    site.await_cluster("the counts go on", |nodes| task(nodes, SPARE).restarts == 2).await?;
    if site.has_started(WORKER) {
        bail!("the worker was started again after it had been replaced");
    }
    result(&format!("the spare is restarted as pid {}; kill to restart", spare.pid), took)
}

fn all_run(nodes: &[v1::NodeStatus], name: &str) -> bool {
    nodes.iter().all(|node| node.applet.as_ref().is_some_and(|applet| applet.name == name))
}

fn role(nodes: &[v1::NodeStatus], id: u32) -> &str {
    nodes.iter().find(|node| node.id == id).map_or("", |node| &node.role)
}

fn task(nodes: &[v1::NodeStatus], id: u32) -> v1::TaskStatus {
    nodes.iter().flat_map(|node| &node.tasks).find(|task| task.id == id).cloned().unwrap_or_default()
}

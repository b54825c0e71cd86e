//! Each supervisor, set up to restart copies of `task.c` whenever they end.

use std::{
    collections::VecDeque,
    os::unix::{fs::symlink, net::UnixDatagram},
    process::Command,
    thread::sleep,
    time::Duration,
};

use rcode_sdk::wire::monotonic;

use crate::{
    harness::{Daemon, Outcome, RCODE, Signal, Site, signal},
    report::peer,
};

/// How long a task has run before it is killed, in microseconds. After less, some supervisors back off.
const AGE: u64 = 1_500_000;

/// Waits for its child and starts another, which is the least that any supervisor must do.
const LOOP: &str = r#"#include <sys/wait.h>
#include <unistd.h>
int main(int count, char **arguments) {
    for (;; wait(0))
        if (!vfork()) _exit(execv(arguments[1], arguments + 1));
}"#;

/// A task's word that it has got somewhere, and when.
#[derive(Clone, Copy)]
pub(crate) struct News {
    pub(crate) pid: u32,
    pub(crate) at: u64,
}

pub(crate) struct Supervisor {
    /// Those of a peer. Their tasks outlive them.
    daemons: Vec<Daemon>,
    /// The tasks that run, oldest first.
    pub(crate) tasks: VecDeque<News>,
    socket: UnixDatagram,
    _services: Option<tempfile::TempDir>,
    pub(crate) site: Site,
}

impl Supervisor {
    pub(crate) fn empty() -> Self {
        let site = Site::new();
        let socket = UnixDatagram::bind(site.path("news")).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let supervisor = Self { daemons: Vec::new(), tasks: VecDeque::new(), socket, _services: None, site };
        supervisor.compile("task", include_str!("task.c"));
        supervisor
    }

    fn compile(&self, name: &str, source: &str) {
        self.site.write("source.c", source);
        Outcome::of(&mut self.site.program("cc", &["-O2", "-o", name, "source.c"])).ok();
    }

    fn spawn(&self, name: &str, mut command: Command) -> Daemon {
        self.site.spawn(name, command.env("BENCH_SOCKET", self.site.path("news")))
    }

    pub(crate) fn await_tasks(mut self, count: usize) -> Self {
        self.tasks = (0..count).map(|_| self.hear()).collect();
        self
    }

    /// The tasks are on node 0, which is an assistant unless it is alone. They are restarted by `restart.ariel`.
    pub(crate) fn rcode(nodes: u32, tasks: usize) -> Self {
        let mut supervisor = Self::empty();
        let entries = (1..=tasks).map(|id| format!("[[task]]\nid = {id}\nnode = 0\ncommand = [\"./task\"]\n"));
        supervisor.start_cluster(nodes, &String::from_iter(entries), "applets/restart.ariel");
        supervisor.await_tasks(tasks)
    }

    /// `script` must be named `restart.ariel`.
    pub(crate) fn start_cluster(&mut self, nodes: u32, tasks: &str, script: &str) {
        self.site.configure(nodes, tasks);
        self.site.start_broker();
        self.site.publish(script).ok();
        // As on a machine of its own, a node shares no pages of its program with the broker.
        std::fs::copy(RCODE, self.site.path("rcode")).unwrap();
        for id in 0..nodes {
            let mut command = self.site.program("./rcode", &[]);
            command.args(self.site.node_command(id).get_args());
            self.site.nodes.insert(id, self.spawn(&format!("node{id}"), command));
        }
        self.site.await_applet("restart", 1);
        self.site.await_manager(nodes - 1);
    }

    /// At its quickest: `run` is the program itself and no script, and the state files are in memory.
    pub(crate) fn runit(tasks: usize) -> Self {
        let (mut supervisor, services) = (Self::empty(), tempfile::tempdir_in("/dev/shm").unwrap());
        for number in 0..tasks {
            let service = services.path().join(number.to_string());
            std::fs::create_dir(&service).unwrap();
            symlink(supervisor.site.path("task"), service.join("run")).unwrap();
            let command =
                supervisor.site.program(peer("runsv", "runit").to_str().unwrap(), &[service.to_str().unwrap()]);
            supervisor.daemons.push(supervisor.spawn("runsv", command));
        }
        supervisor._services = Some(services);
        supervisor.await_tasks(tasks)
    }

    pub(crate) fn supervisord(tasks: usize) -> Self {
        let mut supervisor = Self::empty();
        let file = format!(
            "[supervisord]\nnodaemon = true\nchildlogdir = %(here)s\n\
             [program:task]\ncommand = %(here)s/task\nautorestart = true\n\
             numprocs = {tasks}\nprocess_name = %(process_num)d\n"
        );
        supervisor.site.write("supervisord.conf", file);
        let program = peer("supervisord", "supervisor");
        let command = supervisor.site.program(program.to_str().unwrap(), &["-c", "supervisord.conf"]);
        supervisor.daemons.push(supervisor.spawn("supervisord", command));
        supervisor.await_tasks(tasks)
    }

    pub(crate) fn bare_loop(tasks: usize) -> Self {
        let mut supervisor = Self::empty();
        supervisor.compile("loop", LOOP);
        let daemons = (0..tasks).map(|_| supervisor.spawn("loop", supervisor.site.program("./loop", &["./task"])));
        supervisor.daemons = daemons.collect();
        supervisor.await_tasks(tasks)
    }

    pub(crate) fn hear(&self) -> News {
        let mut bytes = [[0; 8]; 2];
        self.socket.recv(bytes.as_flattened_mut()).expect("a task reports");
        let [pid, at] = bytes.map(u64::from_ne_bytes);
        News { pid: pid as u32, at }
    }

    /// Kills the `count` oldest tasks at once. Returns the time until as many have reported.
    pub(crate) fn kill(&mut self, count: usize) -> Duration {
        sleep(Duration::from_micros((self.tasks[count - 1].at + AGE).saturating_sub(monotonic())));
        let killed = monotonic();
        self.tasks.drain(..count).for_each(|task| signal(task.pid, Signal::KILL));
        let successors = Vec::from_iter((0..count).map(|_| self.hear()));
        self.tasks.extend(&successors);
        Duration::from_micros(successors.iter().map(|task| task.at - killed).max().unwrap())
    }

    /// Its own processes: neither the tasks nor a broker.
    pub(crate) fn processes(&self) -> Vec<u32> {
        let others =
            Vec::from_iter(self.tasks.iter().map(|task| task.pid).chain(self.site.broker.iter().map(Daemon::pid)));
        self.site.processes().into_iter().filter(|pid| !others.contains(pid)).collect()
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        if !std::mem::take(&mut self.daemons).is_empty() {
            self.tasks.iter().for_each(|task| signal(task.pid, Signal::KILL));
        }
    }
}

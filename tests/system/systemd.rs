//! A broker and a node under a service manager, whose socket is the test's.

use std::{
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    process::Command,
};

use crate::harness::{Signal, Site, signal, task, wait_for, wait_until, worker};

const BEAT: &str = "WATCHDOG=1";

struct Manager {
    socket: UnixDatagram,
    name: String,
}

impl Manager {
    /// A `name` that begins with @ is abstract.
    fn new(site: &Site, name: &str) -> Self {
        let path = site.path(name).to_str().unwrap().to_owned();
        let (address, name) = match name.starts_with('@') {
            true => (SocketAddr::from_abstract_name(&path), format!("@{path}")),
            false => (SocketAddr::from_pathname(&path), path),
        };
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self { socket, name }
    }

    fn over(&self, mut command: Command) -> Command {
        command.env("NOTIFY_SOCKET", &self.name).env("WATCHDOG_USEC", "40000").env_remove("WATCHDOG_PID");
        command
    }

    fn take(&self) -> Option<String> {
        let mut datagram = [0; 256];
        self.socket.recv(&mut datagram).ok().map(|length| String::from_utf8(datagram[..length].to_vec()).unwrap())
    }

    fn rest(&self) -> Vec<String> {
        std::iter::from_fn(|| self.take()).collect()
    }

    #[track_caller]
    fn next(&self) -> String {
        wait_for("the manager is told something", || self.take())
    }

    /// The next message that is no beat.
    #[track_caller]
    fn news(&self) -> String {
        wait_for("the manager has news", || std::iter::from_fn(|| self.take()).find(|said| said != BEAT))
    }

    #[track_caller]
    fn await_beats(&self, count: usize) {
        (0..count).for_each(|_| assert_eq!(self.next(), BEAT));
    }

    #[track_caller]
    fn await_reload(&self) {
        let said = self.news();
        let micros = said.strip_prefix("RELOADING=1\nMONOTONIC_USEC=").and_then(|micros| micros.parse::<u64>().ok());
        assert!(micros > Some(0), "{said}");
        assert_eq!(self.news(), "READY=1");
    }
}

#[test]
fn a_broker_says_when_it_serves_reloads_and_stops() {
    let site = Site::new();
    let manager = Manager::new(&site, "manager");
    let mut broker = site.spawn("broker", &mut manager.over(site.broker_command()));
    assert_eq!(manager.next(), "READY=1");
    std::net::TcpStream::connect(site.broker_address).unwrap();
    manager.await_beats(3);
    // A reload that is refused ends too.
    for key in [site.read("release.pub"), "no key".to_owned()] {
        site.write("release.pub", key);
        broker.signal(Signal::HUP);
        manager.await_reload();
    }
    assert!(site.status(None)["problems"][0].as_str().unwrap().contains("the reload is refused"));
    manager.rest();
    broker.signal(Signal::TERM);
    assert_eq!((manager.news(), broker.wait()), ("STOPPING=1".to_owned(), Some(0)));
}

#[test]
fn a_node_is_ready_without_a_broker_and_says_that_it_stops_before_its_tasks_have() {
    let site = Site::new();
    let stubborn = task(1, 0, "trap '' TERM; touch deaf; exec sleep 1000", "stop_grace = \"1h\"");
    site.configure(2, &stubborn);
    let manager = Manager::new(&site, "@manager");
    let mut node = site.spawn("node0", &mut manager.over(site.node_command(0)));
    assert_eq!(manager.next(), "READY=1");
    assert_eq!(site.status(Some(0))["nodes"][0]["id"], 0);
    wait_until("the task ignores SIGTERM", || site.path("deaf").exists());
    manager.rest();
    node.signal(Signal::TERM);
    assert_eq!(manager.news(), "STOPPING=1");
    manager.await_beats(3);
    signal(site.await_run(1, 1), Signal::KILL);
    assert_eq!(node.wait(), Some(0));
}

#[test]
fn a_daemon_that_cannot_start_is_never_ready() {
    let site = Site::new();
    let _taken = [site.broker_address, site.addresses[0]].map(|address| std::net::TcpListener::bind(address).unwrap());
    let manager = Manager::new(&site, "manager");
    for command in [site.broker_command(), site.node_command(0)] {
        assert_eq!(site.spawn("daemon", &mut manager.over(command)).wait(), Some(1));
    }
    assert_eq!(manager.rest(), [""; 0]);
}

#[test]
fn no_program_of_a_node_gets_its_manager_and_a_reboot_keeps_it() {
    let mut site = Site::new();
    let note = |name: &str| format!("env > {name}.new; mv {name}.new {name}.env");
    let shell = |name: &str| serde_json::json!(["sh", "-c", note(name)]);
    let probe = format!("probe = {{ command = {} }}", shell("probe"));
    let watched = task(1, 0, &format!("{}; exec sleep 1000", note("task")), &probe);
    site.configure(1, &format!("{watched}[[hook]]\nid = 1\ncommand = {}\n", shell("hook")));
    site.start_broker();
    let manager = Manager::new(&site, "manager");
    let mut command = manager.over(site.program("sh", &["-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\""]));
    command.arg(crate::harness::RCODE).args(site.node_command(0).get_args());
    site.nodes.insert(0, site.spawn("node0", &mut command));
    assert_eq!(manager.next(), "READY=1");
    site.write(
        "restart.ariel",
        "WATCHDOG 10 WATCHES TASK 1 HEARTBEATS EVERY 4 S END WATCHDOG\nIF [ FAULTY T1 ] THEN CALL 1; REBOOT N0 FI",
    );
    site.publish("restart.ariel").ok();
    wait_until("the probe has run", || site.path("probe.env").exists());
    manager.rest();
    let first = site.await_run(1, 1);
    signal(first, Signal::KILL);
    manager.await_reload();
    manager.await_beats(3);
    let own = [first, site.await_run(1, 2)].map(|pid| format!("WATCHDOG_PID={pid}"));
    for program in ["task", "hook", "probe"] {
        let environment = site.read(&format!("{program}.env"));
        let is_leak = |line: &&str| {
            let is_own = program == "task" && own.iter().any(|own| own == line);
            line.ends_with(&manager.name)
                || (line.starts_with("WATCHDOG_PID=") && !is_own)
                || *line == "WATCHDOG_USEC=40000"
        };
        assert!(environment.contains("RCODE_TEST_SITE="), "the {program} did not run");
        assert_eq!(environment.lines().find(is_leak), None, "in the {program}");
    }
}

#[test]
fn a_manager_that_is_deaf_or_absent_or_not_its_own_holds_up_nothing() {
    let mut site = Site::running(1, &worker(1, 0));
    let manager = Manager::new(&site, "manager");
    let filler = UnixDatagram::unbound().unwrap();
    filler.set_nonblocking(true).unwrap();
    while filler.send_to(BEAT.as_bytes(), &manager.name).is_ok() {}
    for socket in [site.path("nobody").to_str().unwrap(), "vsock:2:9", &manager.name] {
        site.stop_node(0);
        let runs = site.runs(1).len();
        let mut command = manager.over(site.node_command(0));
        site.nodes.insert(0, site.spawn("node0", command.env("NOTIFY_SOCKET", socket).env("WATCHDOG_PID", "1")));
        site.await_run(1, runs + 1);
        site.kill_and_await_restart(1);
    }
    site.await_log("node0", "NOTIFY_SOCKET is ignored: it must be an absolute path");
    // What it could not say is not lost, and the watchdog is not its own.
    assert_eq!(manager.news(), "READY=1");
    site.kill_and_await_restart(1);
    site.stop_node(0);
    assert_eq!(manager.rest(), ["STOPPING=1"]);
}

#[test]
#[ignore = "needs ptrace"]
#[allow(unsafe_code, reason = "only ptrace stops one thread of a process")]
fn a_daemon_whose_main_loop_hangs_feeds_no_watchdog() {
    let site = Site::new();
    let daemons = [("broker", site.broker_command()), ("node0", site.node_command(0))].map(|(name, command)| {
        let manager = Manager::new(&site, &format!("@{name}"));
        let daemon = site.spawn(name, &mut manager.over(command));
        assert_eq!(manager.next(), "READY=1");
        (manager, daemon)
    });
    for [(manager, daemon), (clock, _)] in [[&daemons[0], &daemons[1]], [&daemons[1], &daemons[0]]] {
        // SAFETY: these requests take no memory of ours, and the thread is of a child of this process.
        let trace = |request| unsafe { libc::ptrace(request, daemon.pid() as libc::pid_t, 0_usize, 0_usize) };
        assert_eq!([libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT].map(trace), [0, 0]);
        let stat = format!("/proc/{}/stat", daemon.pid());
        wait_until("its main thread has stopped", || std::fs::read_to_string(&stat).unwrap().contains(") t "));
        let _ = (manager.rest(), clock.rest());
        clock.await_beats(20);
        assert_eq!((manager.rest(), trace(libc::PTRACE_DETACH)), (vec![], 0));
        manager.await_beats(3);
    }
}

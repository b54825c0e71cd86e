//! Names and addresses do not split a cluster.

use std::{fs, net::TcpListener, process::Command};

use crate::harness::{Outcome, Signal, Site, spare, task, task_in, wait_until, worker};

const NAMES: [&str; 2] = ["east", "west"];

/// Two nodes that the cluster file calls by name.
fn named(rest: &str) -> Site {
    let site = Site::new();
    site.compile_shim("names", include_str!("names.c"));
    site.configure(2, rest);
    for name in NAMES {
        site.edit("cluster.toml", &format!("address = \"{}", site.ip()), &format!("address = \"{name}"));
        for machine in 0..2 {
            site.write(&format!("hosts-{machine}/{name}"), site.ip().to_string());
        }
    }
    site
}

fn on_machine(site: &Site, machine: u32, mut command: Command) -> Command {
    command.env("LD_PRELOAD", site.path("names.so")).env("MACHINE", machine.to_string());
    command
}

fn start(site: &mut Site, id: u32) {
    site.nodes.remove(&id);
    let node = site.spawn(&format!("node{id}"), &mut on_machine(site, id, site.node_command(id)));
    site.nodes.insert(id, node);
}

#[test]
fn a_cluster_forms_again_while_its_name_server_hangs() {
    let mut site = named(&(worker(1, 0) + &spare(2, 1)));
    (0..2).for_each(|id| start(&mut site, id));
    site.await_manager(1);
    for id in 0..2 {
        let saved = || site.read(&format!("node{id}/addresses.json"));
        wait_until("the addresses are saved", || saved().matches(&site.ip().to_string()).count() == 2);
    }
    site.write("slow", "");
    start(&mut site, 0);
    site.await_log("node1", "node 0 has rejoined after a restart");
    // As after a power cut.
    site.nodes.clear();
    (0..2).for_each(|id| start(&mut site, id));
    site.await_manager(1);
}

#[test]
fn a_peer_is_found_at_its_new_address() {
    let mut site = named(&worker(1, 0));
    (0..2).for_each(|id| start(&mut site, id));
    site.await_manager(1);
    site.stop_node(0);
    let elsewhere = Site::empty();
    (0..2).for_each(|machine| site.write(&format!("hosts-{machine}/east"), elsewhere.ip().to_string()));
    start(&mut site, 0);
    site.await_log("node1", "node 0 has rejoined after a restart");
    site.await_log("node0", &format!("listens on {}:", elsewhere.ip()));
}

#[test]
fn the_broker_and_a_probed_server_are_reached_while_the_name_server_hangs() {
    let mut site = Site::new();
    site.compile_shim("names", include_str!("names.c"));
    let server = TcpListener::bind(site.addresses[3]).unwrap();
    let probe = format!("start_grace = '20s'\nprobe = {{ tcp = 'hub:{}' }}", site.addresses[3].port());
    site.configure(1, &task(1, 0, "exec sleep 1000", &probe));
    site.edit("cluster.toml", &format!("http://{}", site.ip()), "http://localhost");
    ["hub", "localhost"].iter().for_each(|name| site.write(&format!("hosts-0/{name}"), site.ip().to_string()));
    site.start_broker();
    start(&mut site, 0);
    site.deploy("WATCHDOG 10 WATCHES T1 HEARTBEATS EVERY 1500 MS ON ERROR RESTART END");
    site.await_applet("restart", 1);
    server.accept().unwrap();
    site.write("slow", "");
    site.start_broker();
    site.await_applet("restart", 1);
    server.set_nonblocking(true).unwrap();
    while server.accept().is_ok() {}
    (0..6).for_each(|_| wait_until("it is probed", || server.accept().is_ok()));
    assert_eq!((site.runs(1).len(), &task_in(&site.status(Some(0)), 1)["errors"]), (1, &0.into()));
}

#[test]
fn listen_is_where_a_node_binds_and_does_not_change_at_a_reload() {
    let mut site = Site::new();
    site.configure(1, &worker(1, 0));
    let (own, listen) = (site.addresses[0], site.addresses[3]);
    site.edit("cluster.toml", &format!("\"{own}\""), &format!("'forwarded.invalid:7500'\nlisten = '{listen}'"));
    site.start_node(0);
    site.await_log("node0", &format!("listens on {listen}"));
    site.await_run(1, 1);
    site.edit("cluster.toml", &listen.to_string(), &own.to_string());
    site.nodes[&0].signal(Signal::HUP);
    site.await_log("node0", "`listen` cannot change while the node runs");
    site.edit("cluster.toml", &own.to_string(), "7500");
    site.run(&["check", "cluster.toml"]).fails(1, "`7500` is not an address");
}

#[test]
fn a_name_that_is_not_found_yet_is_worth_another_try_and_a_wrong_id_is_not() {
    let site = named("");
    fs::remove_file(site.path("hosts-0/east")).unwrap();
    let run = |command: Command| Outcome::of(&mut on_machine(&site, 0, command));
    let broker = |flag: &str, address: &str| {
        let line = format!("broker --data broker --policies policies --trust release.pub {flag} {address}");
        run(site.command(&Vec::from_iter(line.split(' '))))
    };
    broker("--listen", "east:7400").fails(1, "cannot listen on east:7400: its name is not found");
    broker("--http", "east:7401").fails(1, "give --http an address");
    broker("--listen", "east").fails(2, "write a host and a port");
    run(site.node_command(0)).fails(1, "its name is not found");
    run(site.node_command(7)).fails(2, "it has no node 7");
}

#[test]
#[ignore = "needs root and iproute2, for a network namespace"]
fn nodes_meet_although_each_machine_has_its_own_name_on_loopback() {
    let mut site = named(&(worker(1, 0) + &spare(2, 1)));
    let network = "ip link set lo up && ip addr add 10.9.0.1/24 dev lo && echo made && exec sleep 1000";
    let holder = site.spawn("network", &mut site.program("unshare", &["-n", "sh", "-c", network]));
    site.await_log("network", "made");
    for id in 0..2 {
        site.write(&format!("hosts-{id}/{}", NAMES[id]), "127.0.1.1");
        site.write(&format!("hosts-{id}/{}", NAMES[1 - id]), "10.9.0.1");
        let mut command = site.program("nsenter", &["-t", &holder.pid().to_string(), "-n", &site.binary]);
        command.args(site.node_command(id as u32).get_args());
        let node = site.spawn(&format!("node{id}"), &mut on_machine(&site, id as u32, command));
        site.nodes.insert(id as u32, node);
    }
    site.await_manager(1);
    site.await_log("node0", "is 127.0.1.1:");
    site.await_log("node0", "listens on every address");
}

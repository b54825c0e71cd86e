//! systemd's protocol, as daemons use it.

use std::os::{
    linux::net::SocketAddrExt,
    unix::net::{SocketAddr, UnixDatagram},
};

use super::{RESTART, await_beats, beating, watchdog, watchdog_in};
use crate::harness::{Site, is_alive, node_in, task, task_in, wait_for};

/// Task 1 is a daemon, for which the test speaks. Task 2 only measures the time.
fn daemon(script: &str, keys: &str, home: u32) -> Site {
    let daemon = task(1, 0, &format!("{script}; echo $NOTIFY_SOCKET >> sockets; exec sleep 1000"), keys);
    let watchdog = format!("TASK 10 IS NODE {home}\n") + &watchdog(10, 1, "1500 MS", "");
    let site = Site::scripted(home + 1, &(daemon + &beating(2, 0, "true")), &(watchdog + RESTART));
    site.await_status(Some(home), "it is watched", |status| watchdog_in(status, 10)["state"] == "armed");
    site
}

fn notify(site: &Site, datagram: &str) {
    let name = wait_for("it names its socket", || site.lines("sockets").first().cloned());
    let address = SocketAddr::from_abstract_name(&name[1..]).unwrap();
    UnixDatagram::unbound().unwrap().send_to_addr(datagram.as_bytes(), &address).unwrap();
}

/// After `pause`, a silence of two periods is no error. After `resume` it is.
fn assert_excuses(pause: &str, resume: &str) {
    for home in 0..2 {
        let site = daemon(":", "start_grace = '10m'", home);
        notify(&site, &format!("WATCHDOG=1\n{pause}"));
        await_beats(&site, 2, 32);
        assert_eq!(site.runs(1).len(), 1, "{pause}, watched from node {home}");
        assert!(!node_in(&site.status(Some(0)), 0)["problems"].to_string().contains("watchdog"));
        notify(&site, resume);
        site.await_run(1, 2);
    }
}

#[test]
fn no_heartbeat_is_due_while_a_daemon_reloads() {
    assert_excuses("RELOADING=1\nMONOTONIC_USEC=5", "READY=1\r\n");
}

#[test]
fn a_daemon_may_ask_for_time() {
    assert_excuses("EXTEND_TIMEOUT_USEC=600000000", "WATCHDOG=1\0");
}

#[test]
fn a_daemon_may_set_its_own_period() {
    assert_excuses("WATCHDOG_USEC=600000000", "WATCHDOG_USEC=100000");
}

#[test]
fn a_daemon_may_turn_its_watchdog_off() {
    assert_excuses("WATCHDOG_USEC=0", "WATCHDOG_USEC=100000");
}

#[test]
fn a_daemon_that_says_that_it_stops_has_its_stop_grace_and_no_more() {
    let site = daemon(":", "start_grace = '10m'\nstop_grace = '10s'", 0);
    notify(&site, "READY=1\nSTOPPING=1");
    await_beats(&site, 2, 32);
    assert_eq!((site.runs(1).len(), &task_in(&site.status(Some(0)), 1)["state"]), (1, &"stopping".into()));
    site.await_run(1, 2);
    site.await_log("node0", "T1 says that it is stopping");
    site.await_log("node0", "no heartbeat for watchdog 10 within its `stop_grace` after STOPPING=1");
}

#[test]
fn a_daemon_that_is_told_to_stop_may_ask_for_time() {
    let site = daemon("trap '' TERM", "start_grace = '10m'\nstop_grace = '3s'", 0);
    let pid = site.await_run(1, 1);
    notify(&site, "WATCHDOG=trigger");
    site.await_status(Some(0), "it is told to stop", |status| task_in(status, 1)["state"] == "stopping");
    notify(&site, "EXTEND_TIMEOUT_USEC=10000000");
    await_beats(&site, 2, 35);
    assert!(is_alive(pid));
    site.await_run(1, 2);
}

#[test]
fn the_variables_tell_a_daemon_from_its_forked_child() {
    let site = daemon("echo $WATCHDOG_PID $SYSTEMD_EXEC_PID ${#INVOCATION_ID} >> told", "start_grace = '10m'", 0);
    let pid = site.await_run(1, 1);
    assert_eq!(wait_for("it is told", || site.lines("told").pop()), format!("{pid} {pid} 32"));
}

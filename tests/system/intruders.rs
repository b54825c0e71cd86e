//! What does not have the cluster secret changes nothing.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
};

use crate::harness::{Site, is_alive, node_in, worker};

/// Sends `bytes` to a node, and waits until it hangs up.
fn offer(site: &Site, node: usize, bytes: &[u8]) {
    let mut socket = TcpStream::connect(site.addresses[node]).unwrap();
    let _ = (socket.write_all(bytes), socket.shutdown(Shutdown::Write), socket.read_to_end(&mut Vec::new()));
}

#[test]
fn garbage_and_oversized_messages_change_nothing_and_are_logged_at_a_bounded_rate() {
    let site = Site::running(2, &worker(1, 0));
    let (mut random, began) = (fastrand::Rng::with_seed(1), std::time::Instant::now());
    let idle: Vec<_> = (0..300).map(|_| TcpStream::connect(site.addresses[1]).unwrap()).collect();
    for len in [0, 1, 47, 48, 49, 5000].repeat(50).into_iter().chain([40 << 20]) {
        let mut garbage = vec![0xFF; len];
        random.fill(&mut garbage[..len.min(4000)]);
        offer(&site, 1, &garbage);
    }
    drop(idle);
    site.kill_and_await_restart(1);
    site.await_log("node1", "refused 127.");
    let log = site.read("node1.log");
    assert!(
        log.matches("refused 127.").count() as u64 <= 1 + began.elapsed().as_secs() / 10 && !log.contains("is down"),
        "{log}"
    );
}

#[test]
fn a_recorded_stream_cannot_be_played_again() {
    let mut site = Site::running(2, &worker(1, 0));
    // Node 1 reaches node 0 through a tap, which records an order to restart the task, and the node's farewell.
    let (tap, target, recording) =
        (TcpListener::bind((site.ip(), 0)).unwrap(), site.addresses[0], Arc::new(Mutex::new(Vec::new())));
    site.write(
        "tapped.toml",
        site.read("cluster.toml").replace(&target.to_string(), &tap.local_addr().unwrap().to_string()),
    );
    let recorded = Arc::clone(&recording);
    let tapping = std::thread::spawn(move || {
        let (mut near, mut far, mut buffer) = (tap.accept().unwrap().0, TcpStream::connect(target).unwrap(), [0; 4096]);
        let (mut back, mut forth) = (near.try_clone().unwrap(), far.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut forth, &mut back));
        while let Ok(len @ 1..) = near.read(&mut buffer) {
            recorded.lock().unwrap().extend_from_slice(&buffer[..len]);
            far.write_all(&buffer[..len]).unwrap();
        }
    });
    site.stop_node(1);
    site.nodes.insert(
        1,
        site.spawn("node1", &mut site.command(&["node", "--config", "tapped.toml", "--id", "1", "--data", "node1"])),
    );
    site.await_manager(1);
    let pid = site.kill_and_await_restart(1);
    site.stop_node(1);
    tapping.join().unwrap();
    let before = site.await_status(Some(0), "node 0 is alone", |status| node_in(status, 1)["role"] == "down");

    let recording = recording.lock().unwrap();
    assert!(recording.len() > 1000 && !String::from_utf8_lossy(&recording).contains("epoch"));
    offer(&site, 0, &recording);
    site.await_log("node0", "it sent a forged or replayed message");
    assert!(is_alive(pid) && site.status(Some(0))["nodes"][1] == before["nodes"][1]);
}

#[test]
fn a_peer_with_another_secret_does_not_join_and_is_told_why() {
    let mut site = Site::running(2, &worker(1, 0));
    let pid = site.await_run(1, 1);
    site.stop_node(1);
    site.write("cluster.secret", "another secret, and long enough to be one");
    site.start_node(1);
    site.await_log("node0", "it does not have this cluster's secret");
    let status = site.await_status(Some(1), "it says why", |status| {
        status["nodes"][0]["problems"].to_string().contains("same secret_file")
    });
    assert!(node_in(&status, 0)["role"] != "manager" && node_in(&status, 0)["role"] != "assistant");
    site.await_status(Some(0), "it stays down", |status| node_in(status, 1)["role"] == "down");
    assert!(is_alive(pid));
}

//! The example with no rcode at all: a message is one datagram, and a heartbeat is nothing.

#[path = "../../../examples/mail-sorter/bins.rs"]
mod bins;
#[path = "../../../examples/mail-sorter/farmer.rs"]
mod farmer;
#[path = "../../../examples/mail-sorter/worker.rs"]
mod worker;

use std::{
    cell::Cell,
    io,
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use rcode_sdk::MessageKind;

struct Message {
    from: Option<u32>,
    kind: MessageKind,
    body: Vec<u8>,
}

struct Task {
    socket: UdpSocket,
    /// The farmer's, and then each worker's.
    addresses: Vec<SocketAddr>,
    /// The script's answer to the farmer's question who is there.
    answer: Cell<Option<Message>>,
}

impl Task {
    fn heartbeat(&self) -> io::Result<()> {
        Ok(())
    }

    fn phase(&self, _: i64) -> io::Result<()> {
        self.answer.set(Some(Message { from: None, kind: MessageKind::Warning, body: b"WARN 1 T1 T2 T3".into() }));
        Ok(())
    }

    fn send(&self, to: u32, body: String) -> io::Result<()> {
        self.socket.send_to(body.as_bytes(), self.addresses[to as usize]).map(drop)
    }

    fn receive(&self, _: Option<u32>, timeout: Option<Duration>) -> io::Result<Option<Message>> {
        let (answer, mut bytes) = (self.answer.take(), [0; 64]);
        if answer.is_some() || timeout == Some(Duration::ZERO) {
            return Ok(answer);
        }
        let (len, sender) = self.socket.recv_from(&mut bytes)?;
        let from = self.addresses.iter().position(|address| *address == sender).map(|id| id as u32);
        Ok(Some(Message { from, kind: MessageKind::Data, body: bytes[..len].into() }))
    }
}

pub(super) fn play(id: usize, work: Duration, addresses: &[&str]) -> anyhow::Result<()> {
    let addresses = addresses.iter().map(|address| address.parse()).collect::<Result<Vec<_>, _>>()?;
    let task = Task { socket: UdpSocket::bind(addresses[id])?, addresses, answer: Cell::default() };
    println!("{id} is ready");
    if id == 0 { farmer::run(&task, work) } else { worker::run(&task, work) }
}

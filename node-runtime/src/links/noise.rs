//! One authenticated, encrypted stream of messages between two nodes: the Noise protocol over TCP.
//!
//! Both ends add a fresh key to the cluster secret in each handshake, so nothing recorded can be played again, and
//! within a stream each frame is bound to its place.

use std::io;

use serde::{Serialize, de::DeserializeOwned};
use snow::{HandshakeState, TransportState};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_SHA256";
const PROLOGUE: &[u8] = b"rcode backbone";
const TAG_BYTES: usize = 16;
const FRAME_BYTES: usize = u16::MAX as usize;
/// An ephemeral key and a tag.
const HANDSHAKE_BYTES: usize = 48;
/// Room for the whole ledger of the largest cluster.
pub(super) const MAX_MESSAGE_BYTES: usize = 32 << 20;

pub(super) struct Stream {
    socket: BufReader<TcpStream>,
    cipher: TransportState,
}

fn invalid(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

impl Stream {
    /// Shakes hands, as the end that dialled or the end that answered.
    pub(super) async fn open(socket: TcpStream, key: &[u8; 32], dialled: bool) -> io::Result<Self> {
        let mut handshake = handshake(key, dialled).map_err(|_| invalid("the handshake cannot begin"))?;
        let (mut socket, mut message) = (BufReader::with_capacity(4096, socket), [0; HANDSHAKE_BYTES + TAG_BYTES]);
        let foreign = |_| invalid("it does not have this cluster's secret");
        while !handshake.is_handshake_finished() {
            if handshake.is_my_turn() {
                let len = handshake.write_message(&[], &mut message).map_err(foreign)?;
                socket.write_all(&message[..len]).await?;
            } else {
                socket.read_exact(&mut message[..HANDSHAKE_BYTES]).await?;
                handshake.read_message(&message[..HANDSHAKE_BYTES], &mut []).map_err(foreign)?;
            }
        }
        Ok(Self { socket, cipher: handshake.into_transport_mode().map_err(foreign)? })
    }

    pub(super) async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.send_bytes(&serde_json::to_vec(message)?).await
    }

    /// A message goes in frames of up to 64 KiB, each after its length. The first that is not full ends it.
    pub(super) async fn send_bytes(&mut self, message: &[u8]) -> io::Result<()> {
        const PLAIN: usize = FRAME_BYTES - TAG_BYTES;
        if message.len() > MAX_MESSAGE_BYTES {
            return Err(invalid("a message is larger than 32 MiB"));
        }
        for part in message.chunks(PLAIN).chain(message.len().is_multiple_of(PLAIN).then_some(&[][..])) {
            let mut frame = vec![0; 2 + part.len() + TAG_BYTES];
            let len =
                self.cipher.write_message(part, &mut frame[2..]).map_err(|_| invalid("a frame cannot be sealed"))?;
            frame[..2].copy_from_slice(&(len as u16).to_be_bytes());
            self.socket.write_all(&frame).await?;
        }
        Ok(())
    }

    /// The next message, of at most `limit` bytes; none if this release cannot read it.
    pub(super) async fn receive<T: DeserializeOwned>(&mut self, limit: usize) -> io::Result<Option<T>> {
        Ok(serde_json::from_slice(&self.receive_bytes(limit).await?).ok())
    }

    pub(super) async fn receive_bytes(&mut self, limit: usize) -> io::Result<Vec<u8>> {
        let mut message = Vec::new();
        loop {
            let mut frame = vec![0; usize::from(self.socket.read_u16().await?)];
            let start = message.len();
            if start + frame.len() > limit + TAG_BYTES {
                return Err(invalid("it sent a message that is too large"));
            }
            self.socket.read_exact(&mut frame).await?;
            message.resize(start + frame.len(), 0);
            let len = self
                .cipher
                .read_message(&frame, &mut message[start..])
                .map_err(|_| invalid("it sent a forged or replayed message"))?;
            message.truncate(start + len);
            if frame.len() < FRAME_BYTES {
                return Ok(message);
            }
        }
    }

    /// Completes when the other end closes. On a stream that we dialled, it says nothing after its greeting.
    pub(super) async fn closed(&mut self) {
        let _ = self.socket.read_u8().await;
    }
}

fn handshake(key: &[u8; 32], dialled: bool) -> Result<HandshakeState, snow::Error> {
    let builder = snow::Builder::new(PATTERN.parse()?).psk(0, key)?.prologue(PROLOGUE)?;
    if dialled { builder.build_initiator() } else { builder.build_responder() }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    async fn pair(keys: [u8; 2]) -> (io::Result<Stream>, io::Result<Stream>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let dialled = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let answered = listener.accept().await.unwrap().0;
        let keys = keys.map(|byte| [byte; 32]);
        tokio::join!(Stream::open(dialled, &keys[0], true), Stream::open(answered, &keys[1], false))
    }

    #[tokio::test]
    async fn messages_of_every_size_around_a_frame_arrive_whole() {
        let (Ok(mut sender), Ok(mut receiver)) = pair([1, 1]).await else { panic!("no handshake") };
        for len in [0, 65_516, 65_517, 65_518, 131_036, 200_000] {
            let text = "x".repeat(len);
            let (sent, received) = tokio::join!(sender.send(&text), receiver.receive::<String>(1 << 20));
            assert!(sent.is_ok() && received.unwrap() == Some(text), "{len}");
        }
    }

    #[tokio::test]
    async fn an_oversized_message_is_refused_before_it_is_read() {
        let (Ok(mut sender), Ok(mut receiver)) = pair([1, 1]).await else { panic!("no handshake") };
        sender.send(&"x".repeat(2000)).await.unwrap();
        assert!(receiver.receive::<String>(1000).await.unwrap_err().to_string().contains("too large"));
    }

    #[tokio::test]
    async fn another_secret_gets_no_stream() {
        let (dialled, answered) = pair([1, 2]).await;
        assert!(dialled.is_err() && answered.err().unwrap().to_string().contains("secret"));
    }
}

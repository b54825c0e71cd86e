//! Accepting connections, plain or with TLS. Each shakes hands by itself, so a slow one holds up no other.

use std::{
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{Semaphore, mpsc, watch},
    time::{sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, rustls::ServerConfig, server::TlsStream};
use tokio_stream::wrappers::ReceiverStream;

/// Connections that may wait to be accepted: after a restart, a whole fleet comes at once.
const BACKLOG: u32 = 4096;
/// Connections that may be shaking hands at once, and for how long.
const HANDSHAKES: (usize, Duration) = (4096, Duration::from_secs(10));
/// Failures are logged at most once in this time.
const QUIET: Duration = Duration::from_secs(10);

/// Gives the listener and its address, which for port 0 has a free one.
pub fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let bound = socket.local_addr()?;
    Ok((socket.listen(BACKLOG)?, bound))
}

/// Connections that have shaken hands. It listens until this is dropped.
pub type Incoming<T> = ReceiverStream<io::Result<T>>;

/// A connection that never says a word is dropped here; HTTP/2's keepalive would wait for it for ever.
pub fn plain(listener: TcpListener) -> Incoming<TcpStream> {
    accept(listener, |stream| async { stream.peek(&mut [0]).await.map(|_| stream) })
}

/// Each connection gets the `config` of its moment, and is to speak `protocol`.
pub fn secure(
    listener: TcpListener,
    config: watch::Receiver<Arc<ServerConfig>>,
    protocol: &'static [u8],
) -> Incoming<TlsStream<TcpStream>> {
    accept(listener, move |stream| {
        let mut config = ServerConfig::clone(&config.borrow());
        config.alpn_protocols = vec![protocol.to_vec()];
        TlsAcceptor::from(Arc::new(config)).accept(stream)
    })
}

fn accept<T: Send + 'static, F: Future<Output = io::Result<T>> + Send + 'static>(
    listener: TcpListener,
    shake: impl Fn(TcpStream) -> F + Send + 'static,
) -> Incoming<T> {
    let ((ready, incoming), shaking) = (mpsc::channel(64), Arc::new(Semaphore::new(HANDSHAKES.0)));
    let last_complaint = Arc::new(std::sync::Mutex::new(None::<Instant>));
    let complain = move |what: String, error: &io::Error| {
        let mut last = last_complaint.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        if last.is_none_or(|last| last.elapsed() > QUIET) {
            *last = Some(Instant::now());
            tracing::warn!("{what}: {error}");
        }
    };
    let dropped = ready.clone();
    let listen = async move {
        while let Ok(turn) = Arc::clone(&shaking).acquire_owned().await {
            let (stream, from) = match listener.accept().await {
                Ok(accepted) => accepted,
                // Out of descriptors, most likely.
                Err(error) => {
                    complain("cannot accept a connection".to_owned(), &error);
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let _ = stream.set_nodelay(true);
            let (shaken, ready, complain) = (timeout(HANDSHAKES.1, shake(stream)), ready.clone(), complain.clone());
            tokio::spawn(async move {
                match shaken.await {
                    Ok(Ok(connection)) => drop(ready.send(Ok(connection)).await),
                    Ok(Err(error)) => complain(format!("a connection from {} failed", from.ip()), &error),
                    Err(_) => {}
                }
                drop(turn);
            });
        }
    };
    tokio::spawn(async move {
        tokio::select! {
            () = listen => {}
            () = dropped.closed() => {}
        }
    });
    incoming.into()
}

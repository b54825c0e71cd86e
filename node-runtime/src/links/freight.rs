//! The connections that carry the toolset's packets. They are apart from the backbone's, so that a large message never
//! delays a beat, and are dialled only when there is something to send.

use std::{io, sync::Arc};

use rcode_ariel::NodeId;
use tokio::sync::mpsc;

use super::{REDIAL, Shared, noise::Stream};
use crate::toolset::{Input, Packet};

/// Packets that wait are sent as one message, up to about this size.
const BATCH_BYTES: usize = 256 << 10;

impl Shared {
    pub(super) async fn haul(self: Arc<Self>, node: NodeId, address: String, mut queue: mpsc::Receiver<Packet>) {
        while let Some(first) = queue.recv().await {
            // The backbone's link reports what is wrong, and the courier repeats what is dropped.
            let Ok(mut stream) = self.connect(node, &address, true).await else {
                tokio::time::sleep(REDIAL.1 / 20).await;
                while queue.try_recv().is_ok() {}
                continue;
            };
            let mut next = Some(first);
            while let Some(packet) = next {
                let mut batch = postcard::to_allocvec(&packet).unwrap_or_default();
                while batch.len() < BATCH_BYTES
                    && let Ok(packet) = queue.try_recv()
                {
                    batch = postcard::to_extend(&packet, batch).unwrap_or_default();
                }
                if stream.send_bytes(&batch).await.is_err() {
                    break;
                }
                next = tokio::select! { biased; next = queue.recv() => next, () = stream.closed() => None };
            }
        }
    }

    /// Takes in one message of packets. Returns whether this release could read it.
    pub(super) async fn unload(&self, stream: &mut Stream, limit: usize) -> io::Result<bool> {
        let batch = stream.receive_bytes(limit).await?;
        let mut rest = &batch[..];
        while !rest.is_empty() {
            let Ok((packet, after)) = postcard::take_from_bytes(rest) else { return Ok(false) };
            let _ = self.packets.send(Input::Packet(packet)).await;
            rest = after;
        }
        Ok(true)
    }
}

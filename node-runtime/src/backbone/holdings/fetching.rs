//! Getting an applet's file from a peer, part by part, and giving one.

use rcode_ariel::NodeId;
use rcode_proto::{Digest, MAX_APPLET_BYTES};

use super::{Download, FETCH_RETRY};
use crate::backbone::{
    Output,
    message::{Body, Chunk},
    station::Station,
    timer::Timer,
};

/// Small enough that signs of life never wait long behind one.
const CHUNK_BYTES: usize = 24 << 10;

impl Station {
    pub(super) fn fetch(&mut self, wanted: Option<(Digest, Option<NodeId>)>) {
        self.holdings.download.take_if(|download| wanted.is_none_or(|(digest, _)| digest != download.digest));
        let Some((digest, first)) = wanted else { return self.tom.delete(Timer::Fetch) };
        let fresh = self.holdings.download.is_none();
        let download =
            self.holdings.download.get_or_insert(Download { digest, bytes: Vec::new(), tries: 0, examining: false });
        if download.examining || (!fresh && self.tom.is_pending(Timer::Fetch)) {
            return;
        }
        let up = self.ledger.nodes().keys().copied().filter(|node| self.ledger.is_up(*node));
        let sources: Vec<_> = first.into_iter().chain(up).filter(|node| *node != self.me).collect();
        let source = sources.get(download.tries % sources.len().max(1)).copied();
        download.tries += 1;
        // Peers' files for one applet may differ in their signatures, so parts from two cannot be joined.
        download.bytes.clear();
        self.once(Timer::Fetch, FETCH_RETRY.max(self.timeouts.beat()));
        source.into_iter().for_each(|source| self.send(source, Body::Want { digest, offset: 0 }));
    }

    pub(in crate::backbone) fn serve_chunk(&mut self, to: NodeId, digest: Digest, offset: usize) {
        let Some(file) = self.holdings.find(&digest).map(|applet| applet.signed.file()) else { return };
        let bytes = file.iter().skip(offset).take(CHUNK_BYTES).copied().collect();
        self.send(to, Body::Chunk(Box::new(Chunk { digest, offset, total: file.len(), bytes })));
    }

    pub(in crate::backbone) fn take_chunk(&mut self, from: NodeId, chunk: Chunk) {
        let expected = |download: &&mut Download| {
            (download.digest, download.bytes.len()) == (chunk.digest, chunk.offset) && !download.examining
        };
        let Some(download) =
            self.holdings.download.as_mut().filter(expected).filter(|_| chunk.total <= MAX_APPLET_BYTES)
        else {
            return;
        };
        download.bytes.extend(chunk.bytes);
        download.examining = download.bytes.len() >= chunk.total;
        if download.examining {
            self.outputs.push(Output::Examine(chunk.digest, std::mem::take(&mut download.bytes).into()));
        } else {
            let offset = download.bytes.len();
            self.tom.renew(Timer::Fetch, self.now);
            self.send(from, Body::Want { digest: chunk.digest, offset });
        }
    }
}

//! The method `Negotiate`, as HTTP has it.
//!
//! tonic's generated server would give each stream two buffers of 8 KiB, and keep the outgoing one at the size of the
//! largest applet that it has ever carried. Here all streams share one copy of an applet.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{BufMut, Bytes};
use hyper::{
    HeaderMap, Request, Response,
    body::{Body, Frame},
    header::CONTENT_TYPE,
};
use prost::{Message as _, length_delimiter_len};
use rcode_proto::v1::{self, broker_message::Message, negotiation_server::SERVICE_NAME};
use tonic::{
    Status, Streaming,
    codec::BufferSettings,
    codegen::{self, BoxFuture},
    metadata::GRPC_CONTENT_TYPE,
    server::NamedService,
};
use tonic_prost::ProstDecoder;

use super::Service;
use crate::{access::Caller, outbox::Outbox};

const PATH: &str = "/rcode.v1.Negotiation/Negotiate";
/// The largest offer or status from a node.
const MAX_NODE_MESSAGE_BYTES: usize = 16 << 20;
/// What is set aside for a node's next message. A digest that is kept holds on to the buffer that it came in.
const BUFFER_BYTES: usize = 64;
/// A file up to this size is copied, which costs less than a frame of its own.
const COPIED_BYTES: usize = 4 << 10;
/// gRPC's flag for no compression, and then four bytes of length.
const PREFIX_BYTES: usize = 5;
/// Protobuf's keys of `BrokerMessage.assignment` and `Assignment.file`.
const KEYS: (u8, u8) = (1 << 3 | 2, 3 << 3 | 2);

#[derive(Clone)]
pub(super) struct Streams(pub(super) Arc<Service>);

impl NamedService for Streams {
    const NAME: &str = SERVICE_NAME;
}

impl codegen::Service<Request<tonic::body::Body>> for Streams {
    type Response = Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<tonic::body::Body>) -> Self::Future {
        let service = Arc::clone(&self.0);
        Box::pin(async move { Ok(answer(&service, request).await.unwrap_or_else(Status::into_http)) })
    }
}

async fn answer(service: &Service, request: Request<tonic::body::Body>) -> Result<Response<tonic::body::Body>, Status> {
    if request.uri().path() != PATH {
        return Err(Status::unimplemented("this broker has no such method"));
    }
    let request = tonic::Request::from_http(request);
    let (caller, decoder) = (Caller::of(&request)?.clone(), ProstDecoder::new(BufferSettings::new(BUFFER_BYTES, 0)));
    let incoming = Streaming::new_request(decoder, request.into_inner(), None, Some(MAX_NODE_MESSAGE_BYTES));
    let outbox = Some(service.negotiate(caller, incoming).await?);
    let mut response = Response::new(tonic::body::Body::new(Outgoing { outbox, rest: None }));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    Ok(response)
}

struct Outgoing {
    /// None after the trailers.
    outbox: Option<Arc<Outbox>>,
    /// Of the message that has been begun.
    rest: Option<Bytes>,
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if let Some(rest) = self.rest.take() {
            return Poll::Ready(Some(Ok(Frame::data(rest))));
        }
        let Some(outbox) = &self.outbox else { return Poll::Ready(None) };
        let frame = match ready!(outbox.poll_next(context)).map(encode) {
            Some((start, rest)) => {
                self.rest = rest;
                Frame::data(start)
            }
            None => {
                self.outbox = None;
                let mut trailers = HeaderMap::new();
                let _ = Status::ok("").add_header(&mut trailers);
                Frame::trailers(trailers)
            }
        };
        Poll::Ready(Some(Ok(frame)))
    }
}

/// The bytes of a gRPC message. A large file is its last field, so that it can follow the others without a copy.
fn encode(mut message: Message) -> (Bytes, Option<Bytes>) {
    let begin = |length: usize, room: usize| {
        let mut start = Vec::with_capacity(PREFIX_BYTES + room);
        start.put_u8(0);
        start.put_u32(length as u32);
        start
    };
    if let Message::Assignment(assignment) = &mut message
        && assignment.file.len() > COPIED_BYTES
    {
        let (inner, file) = (assignment.encoded_len(), std::mem::take(&mut assignment.file));
        let length = 1 + length_delimiter_len(inner) + inner;
        let mut start = begin(length, length - file.len());
        // A vector takes all that is put in it.
        start.push(KEYS.0);
        let _ = prost::encode_length_delimiter(inner, &mut start).and(assignment.encode(&mut start));
        start.push(KEYS.1);
        let _ = prost::encode_length_delimiter(file.len(), &mut start);
        return (start.into(), Some(file));
    }
    let whole = v1::BrokerMessage { message: Some(message) };
    let length = whole.encoded_len();
    let mut start = begin(length, length);
    let _ = whole.encode(&mut start);
    (start.into(), None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_assignment_of_any_size_decodes_and_a_large_file_is_not_copied() {
        for size in [0, 100, COPIED_BYTES, COPIED_BYTES + 1, 16_370, 16_384, 3 << 20] {
            let (file, applet) = (Bytes::from(vec![7; size]), Some(v1::AppletRef::default()));
            let message =
                Message::Assignment(v1::Assignment { number: 3, applet, file: file.clone(), profile: "p".into() });
            let (start, rest) = encode(message.clone());
            assert_eq!(rest.as_ref().map(|rest| rest.as_ptr()), (size > COPIED_BYTES).then_some(file.as_ptr()));
            let bytes = [start, rest.unwrap_or_default()].concat();
            let (prefix, body) = bytes.split_at(PREFIX_BYTES);
            assert_eq!(prefix, &(body.len() as u64).to_be_bytes()[3..]);
            assert_eq!(v1::BrokerMessage::decode(body).unwrap().message, Some(message));
        }
    }
}

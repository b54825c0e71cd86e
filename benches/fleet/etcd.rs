//! The peer: one etcd with its default settings, and watchers of one key.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use prost::{Message, bytes::Bytes};
use tokio::runtime::Runtime;
use tokio_stream::StreamExt;
use tonic::{Request, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

use crate::{
    arrivals::{Arrivals, PAYLOAD_BYTES},
    harness::{Daemon, Site, wait_for},
    report,
};

const KEY: &str = "applet";

// Of etcd's messages, the fields that are used here.

#[derive(Message)]
struct PutRequest {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "vec", tag = "2")]
    value: Vec<u8>,
}

#[derive(Message)]
struct WatchRequest {
    #[prost(message, required, tag = "1")]
    create_request: WatchCreateRequest,
}

#[derive(Message)]
struct WatchCreateRequest {
    #[prost(string, tag = "1")]
    key: String,
}

#[derive(Message)]
struct WatchResponse {
    #[prost(bool, tag = "3")]
    created: bool,
    #[prost(message, repeated, tag = "11")]
    events: Vec<Event>,
}

#[derive(Message)]
struct Event {
    #[prost(message, required, tag = "2")]
    kv: KeyValue,
}

#[derive(Message)]
struct KeyValue {
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

pub(crate) struct Etcd {
    pub(crate) server: Daemon,
    client: Grpc<Channel>,
    arrivals: Arrivals,
}

async fn connect(url: &str) -> Option<Grpc<Channel>> {
    let mut client = Grpc::new(Channel::from_shared(url.to_owned()).unwrap().connect().await.ok()?);
    client.ready().await.ok().map(|()| client)
}

impl Etcd {
    /// With its data in the `site`'s folder, and each of its `watchers` on a connection of its own.
    pub(crate) fn start(site: &Site, runtime: &Runtime, watchers: usize) -> Self {
        let [url, peers] = [1, 2].map(|at| format!("http://{}", site.addresses[at]));
        let mut command = site.program(report::peer("etcd", "etcd-server").to_str().unwrap(), &["--data-dir", "etcd"]);
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        let server = site.spawn("etcd", command.args(["--initial-cluster", &format!("default={peers}")]));
        let (client, arrivals) = (wait_for("etcd listens", || runtime.block_on(connect(&url))), Arrivals::of(watchers));
        for _ in 0..watchers {
            let mut events = runtime.block_on(async {
                let create = WatchRequest { create_request: WatchCreateRequest { key: KEY.to_owned() } };
                let requests = Request::new(tokio_stream::once(create).chain(tokio_stream::pending()));
                let (method, codec) = ("/etcdserverpb.Watch/Watch", ProstCodec::<_, WatchResponse>::new());
                let mut client = connect(&url).await.unwrap();
                let mut events = client.streaming(requests, method.parse().unwrap(), codec).await.unwrap().into_inner();
                assert!(events.message().await.unwrap().unwrap().created);
                events
            });
            let counter = Arc::clone(&arrivals.counter);
            runtime.spawn(async move {
                while let Ok(Some(response)) = events.message().await {
                    response.events.iter().for_each(|event| counter.count(&event.kv.value));
                }
            });
        }
        Self { server, client, arrivals }
    }

    /// From just before a put until the last watcher has the value.
    pub(crate) fn deliver(&mut self, runtime: &Runtime) -> Duration {
        let value = std::iter::repeat_with(|| fastrand::u8(..)).take(PAYLOAD_BYTES).collect();
        let request = Request::new(PutRequest { key: KEY.to_owned(), value });
        let began = Instant::now();
        runtime.block_on(async {
            self.client.ready().await.unwrap();
            let method = "/etcdserverpb.KV/Put".parse().unwrap();
            self.client.unary(request, method, ProstCodec::<_, ()>::new()).await.unwrap();
        });
        self.arrivals.last() - began
    }
}

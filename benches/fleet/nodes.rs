//! A broker, and its nodes in this process. Each is a cluster of one node and ten tasks.

use std::{
    sync::{Arc, Barrier},
    time::{Duration, Instant},
};

use rcode_node::{Options, bare_node};
use rcode_proto::{
    Applet, SigningKey,
    client::{BrokerUrl, Connection},
    v1::{self, admin_client::AdminClient},
};
use tokio::runtime::{Builder, Runtime};

use crate::{
    arrivals::{Arrivals, PAYLOAD_BYTES},
    harness::{Site, worker},
};

/// Each has an applet of its name. They are more than a node keeps, so taken in turn, each must be sent every time.
const PROFILES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
const TASKS: std::ops::RangeInclusive<u32> = 1..=10;

pub(crate) struct Fleet {
    /// The nodes' streams.
    pub(crate) runtime: Runtime,
    /// The one thread on which they verify and save.
    workshop: Runtime,
    admin: AdminClient<Connection>,
    arrivals: Arrivals,
    nodes: usize,
    round: usize,
    /// In memory: a real node has a disk to itself, and thousands that sync to one would measure only that.
    folders: tempfile::TempDir,
    pub(crate) site: Site,
}

/// A script with a section for each task, and a comment that brings its signed applet to the payload's size.
fn script(name: &str) -> String {
    let section =
        |id| format!("IF [ FAULTY T{id} ] THEN\n    RESTART T{id}\n    REMOVE ANY T{id} FROM ERRORLIST\nFI\n");
    let (sections, key) = (String::from_iter(TASKS.map(section)), SigningKey::generate().unwrap());
    let padded = |bytes: usize| format!("{sections}# {}\n", name.repeat(bytes));
    let size = |source: String| {
        let program = rcode_ariel::compile(name.as_ref(), &source, &mut |_: &_| Err(String::new())).program.unwrap();
        let rcode = program.encode().into();
        let content = v1::AppletContent { name: name.to_owned(), version: 1, rcode_version: 1, rcode, source };
        Applet::seal(&content, Some(&key)).unwrap().file().len()
    };
    padded(PAYLOAD_BYTES - size(padded(0)))
}

impl Fleet {
    /// The broker, which no node has called yet.
    pub(crate) fn prepare(nodes: usize) -> Self {
        let mut site = Site::new();
        site.configure(1, &String::from_iter(TASKS.map(|id| worker(id, 0))));
        let profiles = PROFILES.map(|name| format!("[[profile]]\nname = '{name}'\napplets = {{ app = ['{name}'] }}\n"));
        site.write("policies/plant.toml", format!("environment = 'plant'\ndefault = 'a'\n{}", profiles.concat()));
        site.start_broker();
        for name in PROFILES {
            site.write(&format!("{name}.ariel"), script(name));
            site.publish(&format!("{name}.ariel")).ok();
        }
        let runtime = Runtime::new().unwrap();
        let url: BrokerUrl = format!("http://{}", site.broker_address).parse().unwrap();
        let connection = runtime.block_on(url.connect(site.read("broker/admin.token").trim())).unwrap();
        Self {
            runtime,
            workshop: Builder::new_multi_thread().worker_threads(1).build().unwrap(),
            admin: AdminClient::new(connection).max_decoding_message_size(usize::MAX),
            arrivals: Arrivals::of(nodes),
            nodes,
            round: 0,
            folders: tempfile::tempdir_in("/dev/shm").unwrap(),
            site,
        }
    }

    pub(crate) fn broker(&self) -> u32 {
        self.site.broker.as_ref().unwrap().pid()
    }

    /// Lets all the nodes call at once. Returns the time until each has acknowledged its first applet.
    pub(crate) fn connect(&mut self) -> Duration {
        let node = |number: usize| {
            let (cluster, counter) = (format!("site{number}"), Arc::clone(&self.arrivals.counter));
            let options = Options::new(self.site.path("cluster.toml"), 0, self.folders.path().join(&cluster));
            bare_node(&options, cluster, move |file| counter.count(file)).unwrap()
        };
        let (nodes, began) = (Vec::from_iter((0..self.nodes).map(node)), Instant::now());
        for (stream, work) in nodes {
            self.runtime.spawn(stream);
            self.workshop.spawn(work);
        }
        self.arrivals.last();
        self.await_acknowledgements() - began
    }

    /// From just before a switch until the last node has the applet. No node verifies it until then: on machines of
    /// their own, the first to have it would take no time from the last.
    pub(crate) fn deliver(&mut self) -> Duration {
        let gate = Arc::new(Barrier::new(2));
        let held = Arc::clone(&gate);
        self.workshop.spawn(async move { (held.wait(), held.wait()) });
        gate.wait();
        let began = self.switch();
        let took = self.arrivals.last() - began;
        gate.wait();
        self.await_acknowledgements();
        took
    }

    /// From just before a switch until the broker says that all nodes run the applet, as `--wait` asks it.
    pub(crate) fn swap(&mut self) -> Duration {
        let began = self.switch();
        let took = self.await_acknowledgements() - began;
        self.arrivals.last();
        took
    }

    fn profile(&self) -> String {
        PROFILES[self.round % PROFILES.len()].to_owned()
    }

    fn switch(&mut self) -> Instant {
        self.round += 1;
        let (environment, profile) = ("plant".to_owned(), Some(self.profile()));
        let (request, began) =
            (v1::SwitchProfileRequest { environment, profile, ..Default::default() }, Instant::now());
        self.runtime.block_on(self.admin.switch_profile(request)).unwrap();
        began
    }

    fn await_acknowledgements(&mut self) -> Instant {
        let profile = self.profile();
        let request =
            v1::AwaitProfileRequest { environment: "plant".to_owned(), profile: profile.clone(), timeout_ms: 60_000 };
        let nodes = self.runtime.block_on(self.admin.await_profile(request)).unwrap().into_inner().nodes;
        let ended = Instant::now();
        let settled = nodes.into_iter().filter(|node| node.waiting.is_empty());
        let running = settled.filter_map(|node| node.status?.applet).filter(|applet| applet.name == profile);
        assert_eq!(running.count(), self.nodes, "all nodes run the profile's applet");
        ended
    }
}

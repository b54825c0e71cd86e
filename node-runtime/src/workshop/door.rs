//! The way into the toolset, and back to whoever waits for its reply.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

use rcode_sdk::wire::Reply;
use tokio::sync::{mpsc, oneshot};

use crate::{
    locks::lock,
    toolset::{Client, Input},
};

#[derive(Default)]
struct Clients {
    count: u64,
    waiting: HashMap<u64, oneshot::Sender<Reply>>,
}

#[derive(Clone)]
pub(crate) struct Door {
    inputs: mpsc::Sender<Input>,
    clients: Arc<Mutex<Clients>>,
}

impl Door {
    pub(crate) fn new() -> (Self, mpsc::Receiver<Input>) {
        let (inputs, receiver) = mpsc::channel(256);
        (Self { inputs, clients: Arc::default() }, receiver)
    }

    pub(crate) fn inputs(&self) -> mpsc::Sender<Input> {
        self.inputs.clone()
    }

    pub(super) async fn tell(&self, input: Input) {
        let _ = self.inputs.send(input).await;
    }

    /// Hands in the input that is made for a new client.
    pub(crate) async fn ask(&self, input: impl FnOnce(Client) -> Input) -> (Client, oneshot::Receiver<Reply>) {
        let (sender, reply) = oneshot::channel();
        let client = {
            let clients = &mut *self.clients();
            clients.count += 1;
            clients.waiting.insert(clients.count, sender);
            Client(clients.count)
        };
        self.tell(input(client)).await;
        (client, reply)
    }

    pub(super) fn reply(&self, client: Client, reply: Reply) {
        let _ = self.clients().waiting.remove(&client.0).map(|sender| sender.send(reply));
    }

    fn clients(&self) -> MutexGuard<'_, Clients> {
        lock(&self.clients)
    }
}

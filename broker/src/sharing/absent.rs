//! What stands for `sharing` in a build without etcd.

use std::sync::Arc;

use tokio::sync::Notify;

use crate::{Etcd, Options, hub::Hub, store::Store};

pub(crate) enum Peers {}

impl Peers {
    pub(crate) async fn run(&self, _: &Hub) {
        match *self {}
    }

    pub(crate) async fn reload(&self) -> Result<(), String> {
        match *self {}
    }

    pub(crate) async fn leave(&self) {
        match *self {}
    }
}

pub(crate) fn open(_: &Options, _: &Etcd, _: Arc<Notify>) -> Result<(Box<dyn Store>, String, Peers), String> {
    Err("this rcode was built without etcd; build it with `--features etcd`".to_owned())
}
